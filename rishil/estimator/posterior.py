"""What the slots so far say about the position, in the form that the next design needs."""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import Peaks, bent, climb, phase_metric
from rishil.estimator.surfaces import find_peaks, heard
from rishil.estimator.verdict import RIVAL_LOG_ODDS, chance
from rishil.model.arrays import Array

_WIDER = 1.5  # draws are this much wider than the curvature says, since few slots tell the noise level


@dataclass(frozen=True, eq=False)
class Posterior:
    likelihood: Likelihood
    domain: Domain
    peaks: Peaks  # those not ruled out, best first
    margin: float  # log odds of the best against noise, beyond what chance gives somewhere in the domain
    contrast: float  # ln(cost without the surface / cost with it)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Positions (count, 3). Every peak has at least one, so that the next slots can rule it out."""
        peaks, dof = self.peaks, max(self.likelihood.dof, 1)
        odds = np.exp(peaks.log_odds(dof) / 2)
        which = np.append(np.arange(len(odds)), rng.choice(len(odds), count, p=odds / odds.sum()))[:count]
        # The metric keeps a coordinate that the data leave open within the phase turn of one beam.
        precision = peaks.hessian * (dof / peaks.cost / _WIDER**2)[:, None, None]
        precision = precision + phase_metric(self.likelihood, peaks.hypotheses)
        free = np.flatnonzero(np.append(self.domain.extent_m, self.likelihood.max_turn))
        values, axes = np.linalg.eigh(precision[:, free[:, None], free])
        normal = rng.standard_normal((count, len(free)))
        steps = np.zeros((count, 4))
        steps[:, free] = np.matvec(axes[which], normal / np.sqrt(np.maximum(values, 1e-12))[which])
        centres = peaks.hypotheses[which, :3]
        return self.domain.stop_inside(centres, bent(self.likelihood, centres, steps[:, :3]))


def searched(likelihood: Likelihood, domain: Domain, earlier: Posterior | None) -> Posterior:
    """The posterior from a search of the whole domain."""
    starts = None if earlier is None else _starts(likelihood, earlier)
    return _posterior(likelihood, domain, find_peaks(likelihood, domain, starts))


def followed(likelihood: Likelihood, earlier: Posterior) -> Posterior:
    """The posterior from the earlier peaks alone: quick, and right if one of them was the user."""
    return _posterior(likelihood, earlier.domain, climb(likelihood, earlier.domain, _starts(likelihood, earlier)))


def _starts(likelihood: Likelihood, earlier: Posterior) -> Array:
    starts = earlier.peaks.hypotheses.copy()
    starts[:, 3] *= likelihood.half_span_s / earlier.likelihood.half_span_s  # the same offset, over a longer time
    return starts


def _posterior(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> Posterior:
    likelihood, peaks = heard(likelihood, domain, peaks)
    contrast = float(np.log(max(likelihood.null_cost / peaks.cost[0], 1)))
    margin = likelihood.dof / 2 * contrast - chance(likelihood, domain)
    return Posterior(likelihood, domain, peaks[peaks.log_odds(likelihood.dof) > -RIVAL_LOG_ODDS][:16], margin, contrast)
