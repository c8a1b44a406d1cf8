"""What a cold start knows of one user, and what that user needs from the next batch of slots.

A user passes through three stages: *probed for*, with random profiles; *aimed at*, once a peak is promising; and
*confirmed*, once slots aimed at that peak have come back strong. A peak that fails the test sends the user back.
"""

import numpy as np
from scipy.linalg import norm

from rishil.estimator.domain import domain_of
from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.estimator.posterior import Posterior, followed, refined, searched
from rishil.estimator.power import likelihood_of
from rishil.estimator.search import cell_count
from rishil.model.arrays import RealArray
from rishil.model.measurement import Model
from rishil.model.prior import Prior, draw
from rishil.model.profiles import Slots, join
from rishil.optimizer.best import NARROW_RAD, phase_spread
from rishil.optimizer.design import least_slots

DRAWS = 24  # positions that stand for the posterior in a design
_PRIOR_DRAWS = 192  # and for a prior or the region, which are far wider
_PEAK_DRAWS = 72  # of those, for probes; at 0 dBm on the paper's scene this raises trusted fixes from 65 to 83 %
_CONFIRMED_LOG_ODDS = 8.0  # 3000 to 1 beyond a detection
_LOG_RATIO_SLACK = 1.0  # aimed slots may fit this much worse than probes, since model error grows with the signal
_NOISE_GROWTH = 2.0  # in RMS; the level that a few probes tell is rarely too low by this much
_BROAD_RAD = 3.0  # a prior that spans this much RMS phase gains little from a design, and is probed
_SAME_PEAK_RAD = 0.5
_HINT_RADII = 0.9  # a peak further from a hint than this leans on the wall of its ball

# Each batch costs a search or a design. A batch of probes adds a third to the slots so far, which is about what takes
# a peak from the level of noise to promising. A batch that tests a promising peak adds a fifth.
_PROBE_GROWTH, _TEST_GROWTH = 3, 5
_LEAST_BATCH, _LEAST_AIMED = 2, 4
# Among many cells and delays, some fit a few slots by accident, and a search spends its time on those. So the first
# search waits for more slots: 7 on the paper's scene, where two searches in three found nothing in 5.
_FEW_CELLS, _SLOTS_PER_LOG_CELLS, _SLOTS_PER_LOG_DELAYS = 1800, 1.5, 0.4
_MOST_WAIT = 1 / 3  # of the slots that the run has to spare
_TRACKING_PROBES = 2  # times the usual first batch, for the one early search of a lost track's frame


class User:
    """With `lost`, the user was not found in the last frame of a track. There is then time for only one search early in
    the frame, and one at its end."""

    def __init__(self, model: Model, prior: Prior, lost: bool = False) -> None:
        self.model, self.prior, self.lost = model, prior, lost
        self.domain = domain_of(model, prior)
        self.measured: Slots | None = None
        self.posterior: Posterior | None = None
        self.aimed = 0  # slots designed for this user since it was last in doubt
        self.model_error = False  # whether the samples have shown any
        self._least_noise = np.inf  # the lowest level of the residual at any look

    @property
    def promising(self) -> bool:
        return self.posterior is not None and self.posterior.promising

    @property
    def confirmed(self) -> bool:
        return self.posterior is not None and self.aimed > 0 and self.posterior.excess_log_odds > _CONFIRMED_LOG_ODDS

    def next_batch(self, spent: int, enough: int) -> int:
        """How many slots to play before the next look. `enough` is the total that the run expects to need."""
        if self.posterior is None:
            return self._first_batch(enough)
        if self.confirmed:  # the aimed slots double, until the posterior is as good as a point to the design
            narrow = phase_spread(self.model, self.posterior.draw(DRAWS, np.random.default_rng(0))) < NARROW_RAD / 2
            return max(enough - spent, _LEAST_BATCH) if narrow else max(_LEAST_AIMED, self.aimed)
        if self.promising:
            count = max(_LEAST_BATCH + (self.posterior.excess_log_odds > 0), spent // _TEST_GROWTH)
        elif self.lost:  # after slots aimed at the prediction, probe; after probes, play out the frame
            probes = _TRACKING_PROBES * self._least_batch()
            return probes if spent < probes else max(enough - spent, _LEAST_BATCH)
        else:
            count = max(_LEAST_BATCH, spent // _PROBE_GROWTH)
        return enough - spent if 0 < enough - spent - count < _LEAST_AIMED else count  # too few would be left to aim

    def targets(self, rng: np.random.Generator) -> RealArray | None:
        """Positions (N, 3) at which the next batch should be accurate, or None if it should probe."""
        if self.posterior is not None:
            return self.posterior.draw(DRAWS, rng) if self.promising else None
        if not self.domain.has_ball:
            return None
        points = draw(self.model, self._domain_prior if self.prior.sharp else self.prior, _PRIOR_DRAWS, rng)
        return points if phase_spread(self.model, points) < _BROAD_RAD else None

    def middle(self, targets: RealArray) -> RealArray:
        return np.array(self.domain.centre_m) if self.posterior is None else targets.mean(0)

    def probe_points(self, rng: np.random.Generator) -> RealArray:
        """Positions (N, 3) that probes should favour: the whole domain, and the peaks so far, however doubtful."""
        points = draw(self.model, self._domain_prior, _PRIOR_DRAWS, rng)
        if self.posterior is not None:
            points[:_PEAK_DRAWS] = self.posterior.draw(_PEAK_DRAWS, rng)
        return points

    def learn(self, batch: Slots, last: bool) -> None:
        """Take in a batch. The `last` needs no posterior, since `fix` makes a search of its own."""
        was_aimed = self.promising or (self.posterior is None and self.domain.has_ball)
        self.aimed = self.aimed + len(batch) if was_aimed else 0
        self.measured = batch if self.measured is None else join([self.measured, batch])
        if last:
            return
        if self.posterior is not None:
            self._least_noise = min(self._least_noise, _noise_level(self.posterior, self.measured[: -len(batch)]))
        likelihood, earlier = likelihood_of(self.model, self.measured, self.prior.motion), self.posterior
        if earlier is not None and was_aimed and len(earlier.likelihood.panels) == len(likelihood.panels):
            self.posterior = followed(likelihood, earlier)
            if self._shows_model_error(self.posterior):
                self.posterior, self.model_error = refined(self.posterior), True
            if _bears_out(self.posterior, earlier):
                return
        self.posterior = searched(likelihood, self.domain, self.posterior)
        if self.prior.sharp and self.domain.has_ball and self.model.region and not _hint_holds(self.posterior):
            self.domain = domain_of(self.model, Prior())
            self.posterior = searched(likelihood, self.domain, self.posterior)
        if earlier is not None:
            moved_rad = phase_spread(self.model, np.array([earlier.peaks_m[0], self.posterior.peaks_m[0]]))
            self.aimed = self.aimed if moved_rad < _SAME_PEAK_RAD else 0

    def fix(self) -> Fix:
        assert self.measured is not None
        starts = self.posterior.peaks_m if self.posterior and self.promising else None
        return estimate(self.model, self.measured, self.prior, starts, diagnose=self.confirmed or not self.lost)

    def _shows_model_error(self, posterior: Posterior) -> bool:
        """Noise keeps its level when slots are aimed at the user, but model error grows with the signal."""
        assert self.measured is not None
        return (
            posterior.excess_log_odds > 0 and _noise_level(posterior, self.measured) > _NOISE_GROWTH * self._least_noise
        )

    @property
    def _domain_prior(self) -> Prior:
        return Prior(np.array([self.domain.centre_m]), self.domain.radius_m) if self.domain.has_ball else Prior()

    def _least_batch(self) -> int:
        """One more slot than a fix needs. A magnitude tells half as much as a complex sample."""
        return least_slots(self.model) * (1 + self.model.unknowns.power_only) + 1

    def _first_batch(self, enough: int) -> int:
        least = self._least_batch()
        if self.domain.has_ball:
            return least
        top = self.model.wavenumbers[-1] if self.model.wideband else self.model.panels[0].wavenumber
        cells = max(cell_count(panel.at(top), self.domain, 1) for panel in self.model.panels)
        wait = _SLOTS_PER_LOG_CELLS * np.log(max(cells / _FEW_CELLS, 1))
        wait += _SLOTS_PER_LOG_DELAYS * np.log(len(self.model.frequencies_hz))
        more = int(min(wait, _MOST_WAIT * max(enough - least, 0)))
        return max(least + more, _TRACKING_PROBES * least * self.lost)


def _noise_level(posterior: Posterior, slots: Slots) -> float:
    """The residual's RMS for each degree of freedom, in the unit of the samples."""
    return float(norm(slots.samples.ravel()) * np.sqrt(posterior.peaks.cost[0] / max(posterior.likelihood.dof, 1)))


def _bears_out(now: Posterior, earlier: Posterior) -> bool:
    """Slots aimed at a true peak are far stronger than probes, and fit about as well."""
    return (
        now.excess_log_odds > max(_CONFIRMED_LOG_ODDS, earlier.excess_log_odds)
        and now.log_energy_ratio > earlier.log_energy_ratio - _LOG_RATIO_SLACK
    )


def _hint_holds(posterior: Posterior) -> bool:
    """A bare `at` is only a hint: it is given up unless a very clear peak lies well within its ball."""
    off_centre_m = np.linalg.norm(posterior.peaks_m[0] - posterior.domain.centre_m)
    return posterior.excess_log_odds > 2 * _CONFIRMED_LOG_ODDS and bool(
        off_centre_m < _HINT_RADII * posterior.domain.radius_m
    )
