"""What the slots so far say about the position, in the form that the next design needs: a Gaussian around each peak
of the likelihood (Laplace's approximation)."""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.detection import RIVAL_LOG_ODDS, detect
from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import climb, in_inverse_range, phase_metric
from rishil.estimator.refine import refine
from rishil.estimator.solver import SMALLEST_COST, Peaks
from rishil.estimator.surfaces import direct_paths, find_peaks
from rishil.model.arrays import RealArray
from rishil.model.blocks import POSITION

# From this excess on, aiming slots at the peaks settles them sooner than more probing would. It is below zero, so noise
# sometimes reaches it, and the aimed slots then show that nothing is there.
_PROMISING_LOG_ODDS = -3.5
_WIDENING = 1.5  # draws are this much wider than the curvature says, since few slots tell the noise level poorly
_MOST_PEAKS = 16  # each needs a draw of its own, and a design takes 24 draws


@dataclass(frozen=True, eq=False)
class Posterior:
    likelihood: Likelihood
    domain: Domain
    peaks: Peaks  # those not ruled out, best first
    excess_log_odds: float  # of the best peak, as `detect` defines it
    log_energy_ratio: float

    @property
    def promising(self) -> bool:
        """Whether its peaks are worth aiming at."""
        return self.excess_log_odds > _PROMISING_LOG_ODDS

    @property
    def peaks_m(self) -> RealArray:
        """Their positions, (K, 3)."""
        return self.likelihood.blocks.position(self.peaks.values)

    def draw(self, count: int, rng: np.random.Generator) -> RealArray:
        """Positions (count, 3). Every peak has at least one, so that the next slots can rule it out. The rest are
        shared by the square root of the peaks' odds, which favours rivals for the same reason."""
        peaks, dof = self.peaks, max(self.likelihood.dof, 1)
        odds = np.exp(peaks.log_odds(dof) / 2)
        which = np.append(np.arange(len(odds)), rng.choice(len(odds), count, p=odds / odds.sum()))[:count]
        precision = peaks.hessian * (dof / peaks.cost / _WIDENING**2)[:, None, None]
        # A coordinate that the data leave open is kept within 1 rad of phase, which is about one beam.
        precision = precision + phase_metric(self.likelihood, peaks.values)
        blocks = self.likelihood.blocks
        free = np.flatnonzero(blocks.within(POSITION, self.domain.low_m, self.domain.high_m).free)
        sizes, axes = np.linalg.eigh(precision[:, free[:, None], free])
        normal = rng.standard_normal((count, len(free)))
        steps, centres = np.zeros((count, blocks.size)), peaks.values[which]
        steps[:, free] = np.matvec(axes[which], normal / np.sqrt(np.maximum(sizes, 1e-12))[which])
        moves = blocks.position(in_inverse_range(self.likelihood, centres, steps))
        return self.domain.stop_inside(blocks.position(centres), moves)


def searched(likelihood: Likelihood, domain: Domain, earlier: Posterior | None) -> Posterior:
    """The posterior from a search of the whole domain."""
    starts = None if earlier is None else earlier.peaks.values
    return _posterior(likelihood, domain, find_peaks(likelihood, domain, starts, _PROMISING_LOG_ODDS))


def followed(likelihood: Likelihood, earlier: Posterior) -> Posterior:
    """The posterior from the earlier peaks alone: quick, and right if one of them was the user."""
    return _posterior(likelihood, earlier.domain, climb(likelihood, earlier.domain, earlier.peaks.values))


def refined(posterior: Posterior) -> Posterior:
    """The posterior under model error. White noise takes a taper for noise, and then makes the peak far too wide."""
    likelihood, domain, peaks = posterior.likelihood, posterior.domain, posterior.peaks
    fit = refine(likelihood, domain, peaks.values[0])
    if fit.white:
        return posterior
    cost = float(fit.local.residual @ fit.local.residual) - likelihood.ignored_cost
    cost = float(np.clip(cost, SMALLEST_COST, peaks.cost[0]))
    information, _ = fit.normal_equations(fit.own_covariance)
    peaks = peaks[np.arange(len(peaks.cost))]  # a copy
    peaks.values[0], peaks.cost[0] = fit.values, cost
    peaks.hessian[0] = information * cost / max(likelihood.dof, 1)
    return _from_peaks(likelihood, domain, peaks)


def _posterior(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> Posterior:
    direct, peaks = direct_paths(likelihood, domain, peaks)
    return _from_peaks(direct, domain, peaks)


def _from_peaks(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> Posterior:
    possible = peaks[peaks.log_odds(likelihood.dof) > -RIVAL_LOG_ODDS][:_MOST_PEAKS]
    return Posterior(likelihood, domain, possible, *detect(likelihood, domain, float(peaks.cost[0])))
