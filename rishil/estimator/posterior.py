"""What the slots so far say about the position, in the form that the next design needs: a Gaussian around each peak
of the likelihood (Laplace's approximation)."""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.detection import RIVAL_LOG_ODDS, detect
from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import SMALLEST_COST, Peaks, climb, in_inverse_range, phase_metric
from rishil.estimator.refine import refine
from rishil.estimator.surfaces import direct_paths, find_peaks
from rishil.model.arrays import RealArray

# From this margin on, aiming slots at the peaks settles them sooner than more probing would. It is below zero, so noise
# sometimes reaches it, and the aimed slots then show that nothing is there.
_PROMISING_MARGIN = -3.5
_WIDENING = 1.5  # draws are this much wider than the curvature says, since few slots tell the noise level poorly
_MOST_PEAKS = 16  # each needs a draw of its own, and a design takes 24 draws


@dataclass(frozen=True, eq=False)
class Posterior:
    likelihood: Likelihood
    domain: Domain
    peaks: Peaks  # those not ruled out, best first
    margin: float  # of the best peak, as `detect` defines it
    contrast: float

    @property
    def promising(self) -> bool:
        """Whether its peaks are worth aiming at."""
        return self.margin > _PROMISING_MARGIN

    @property
    def best_m(self) -> RealArray:
        return self.peaks.hypotheses[0, :3]

    def draw(self, count: int, rng: np.random.Generator) -> RealArray:
        """Positions (count, 3). Every peak has at least one, so that the next slots can rule it out. The rest are
        shared by the square root of the peaks' odds, which favours rivals for the same reason."""
        peaks, dof = self.peaks, max(self.likelihood.dof, 1)
        odds = np.exp(peaks.log_odds(dof) / 2)
        which = np.append(np.arange(len(odds)), rng.choice(len(odds), count, p=odds / odds.sum()))[:count]
        precision = peaks.hessian * (dof / peaks.cost / _WIDENING**2)[:, None, None]
        # A coordinate that the data leave open is kept within 1 rad of phase, which is about one beam.
        precision = precision + phase_metric(self.likelihood, peaks.hypotheses)
        free = np.flatnonzero(np.append(self.domain.extent_m, self.likelihood.limits))
        values, axes = np.linalg.eigh(precision[:, free[:, None], free])
        normal = rng.standard_normal((count, len(free)))
        steps = np.zeros((count, peaks.hypotheses.shape[1]))
        steps[:, free] = np.matvec(axes[which], normal / np.sqrt(np.maximum(values, 1e-12))[which])
        centres = peaks.hypotheses[which, :3]
        return self.domain.stop_inside(centres, in_inverse_range(self.likelihood, centres, steps[:, :3]))


def searched(likelihood: Likelihood, domain: Domain, earlier: Posterior | None) -> Posterior:
    """The posterior from a search of the whole domain."""
    starts = None if earlier is None else _starts(likelihood, earlier)
    return _posterior(likelihood, domain, find_peaks(likelihood, domain, starts, _PROMISING_MARGIN))


def followed(likelihood: Likelihood, earlier: Posterior) -> Posterior:
    """The posterior from the earlier peaks alone: quick, and right if one of them was the user."""
    return _posterior(likelihood, earlier.domain, climb(likelihood, earlier.domain, _starts(likelihood, earlier)))


def refined(posterior: Posterior) -> Posterior:
    """The posterior under model error. White noise takes a taper for noise, and then makes the peak far too wide."""
    likelihood, domain, peaks = posterior.likelihood, posterior.domain, posterior.peaks
    fit = refine(likelihood, domain, peaks.hypotheses[0])
    if fit.white:
        return posterior
    cost = float(fit.local.residual @ fit.local.residual) - likelihood.ignored_cost
    cost = float(np.clip(cost, SMALLEST_COST, peaks.cost[0]))
    information, _ = fit.normal_equations(fit.own_covariance)
    peaks = peaks[np.arange(len(peaks.cost))]  # a copy
    peaks.hypotheses[0], peaks.cost[0] = fit.hypothesis, cost
    peaks.hessian[0] = information * cost / max(likelihood.dof, 1)
    return _from_peaks(likelihood, domain, peaks)


def _starts(likelihood: Likelihood, earlier: Posterior) -> RealArray:
    starts = earlier.peaks.hypotheses.copy()
    starts[:, 3] *= likelihood.half_span_s / earlier.likelihood.half_span_s  # the same offset, over a longer time
    return starts


def _posterior(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> Posterior:
    direct, peaks = direct_paths(likelihood, domain, peaks)
    return _from_peaks(direct, domain, peaks)


def _from_peaks(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> Posterior:
    possible = peaks[peaks.log_odds(likelihood.dof) > -RIVAL_LOG_ODDS][:_MOST_PEAKS]
    return Posterior(likelihood, domain, possible, *detect(likelihood, domain, float(peaks.cost[0])))
