"""From the search's candidates to the likelihood's peaks inside the domain."""

from dataclasses import replace
from functools import partial

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.solver import SMALLEST_COST, Peaks, Problem, solve
from rishil.model.arrays import BoolArray, IntArray, RealArray
from rishil.model.blocks import PATH, POSITION

_GIVE_UP_LOG_ODDS = 12.0  # a candidate is dropped once three more steps like its last would leave it this far behind
_FIRST_DAMPING = 0.25  # a first step then changes the phases by at most 1 rad RMS
_SAME_PEAK_RAD = 0.1  # RMS phase; a candidate that lands within half of this from a better one would end there too


def problem_of(likelihood: Likelihood, domain: Domain, real: type = np.float64) -> Problem:
    """The fit in white noise, in the precision `real`."""
    return Problem(
        likelihood.blocks.within(POSITION, domain.low_m, domain.high_m),
        partial(likelihood.linearize, real=real),
        max(likelihood.dof, 1) * len(likelihood.samples),
        partial(phase_metric, likelihood),
        domain if domain.has_ball else None,
        partial(in_inverse_range, likelihood),
    )


def evaluate(likelihood: Likelihood, values: RealArray, real: type) -> Peaks:
    return Problem(likelihood.blocks, partial(likelihood.linearize, real=real), max(likelihood.dof, 1)).at(values)


def climb(
    likelihood: Likelihood, domain: Domain, starts: RealArray, exact: bool = False, useful_cost: float = np.inf
) -> Peaks:
    """Follow each start (K, H) uphill, and return the distinct peaks, best first.

    Single precision finds a peak to a tenth of its width; `exact` goes on to about a thousandth. The climb ends
    early once no start is likely to get below `useful_cost`.
    """
    real, tolerance, steps = (np.float64, 1e-4, 40) if exact else (np.float32, 1e-2, 20)
    problem = problem_of(likelihood, domain, real)

    def promising(
        peaks: Peaks, moving: IntArray, moved: RealArray, gain: RealArray, metric: RealArray, done: int
    ) -> BoolArray:
        keep = gain > (0 if exact else SMALLEST_COST)
        if len(starts) == 1:
            return keep
        if done:
            hoped = np.maximum(peaks.cost[moving] - 3 * gain, SMALLEST_COST)
            keep &= min(hoped.min(), peaks.cost.min()) < useful_cost
            best = np.where(likelihood.competing(peaks.values)[moving], peaks.cost, np.inf).min(1)
            keep &= best / problem.noise(best) / 2 * np.log(hoped / best) < _GIVE_UP_LOG_ODDS
        return keep & ~_on_better_peak(moved, moving, peaks, metric, _SAME_PEAK_RAD / 2)

    peaks = solve(problem, starts, tolerance, steps, _FIRST_DAMPING, promising=promising)
    if len(starts) == 1:
        return peaks
    peaks = peaks[np.argsort(peaks.cost, kind="stable")]
    metric = phase_metric(likelihood, peaks.values)
    return peaks[~_on_better_peak(peaks.values, np.arange(len(starts)), peaks, metric, _SAME_PEAK_RAD)]


def climb_in_place(likelihood: Likelihood, starts: RealArray) -> Peaks:
    """Fit all but the position, which the starts (K, H) share. The best comes first."""
    place = tuple(likelihood.blocks.position(starts[0]).tolist())
    problem = replace(problem_of(likelihood, Domain(place, place)), curved=None)
    peaks = solve(problem, starts, 1e-4, 40, _FIRST_DAMPING)
    return peaks[np.argsort(peaks.cost, kind="stable")]


def phase_metric(likelihood: Likelihood, values: RealArray) -> RealArray:
    """stepᵀ · metric · step is about the mean squared phase, in rad², by which a step changes the signal of one element
    in one slot at one frequency, (K, H, H)."""
    blocks, points = likelihood.blocks, likelihood.blocks.position(values)
    metric = np.zeros((len(values), blocks.size, blocks.size))
    if blocks.phases is not None:
        metric += blocks.phases @ blocks.phases.T / blocks.phases.shape[1]
    per_path, own = likelihood.band_variance, metric[:, blocks.at[POSITION], blocks.at[POSITION]]
    if PATH in blocks:
        metric[:, blocks.at[PATH], blocks.at[PATH]], per_path = per_path, 0.0
    for panel in likelihood.panels:
        offset = points - panel.centre_m
        square = np.vecdot(offset, offset)[:, None, None] + 1e-12
        radial = offset[:, :, None] * offset[:, None] / square
        own += (panel.tilt_rad**2 + 1) / square * (np.eye(3) - radial)
        own += ((panel.curvature_rad_m**2 / square + 1e-6) / square + per_path) * radial
    if blocks.motion is not None:  # along the last surface's ray, a motion also changes the carrier's phase
        gram = np.einsum("htx,gty->hgxy", blocks.motion, blocks.motion) / blocks.motion.shape[1]
        metric += np.einsum("hgxy,kxy->khg", gram, own + likelihood.nodes.centre**2 * radial)
    return metric


def in_inverse_range(likelihood: Likelihood, values: RealArray, step: RealArray) -> RealArray:
    """The step (K, H) with its position's part taken in direction and 1/range, where the likelihood is nearly
    quadratic: the same line, longer outward and shorter inward. Where delay or a second surface gives the range, the
    step stays as it is."""
    if len(likelihood.panels) > 1 or likelihood.model.delay_s is not None:
        return step
    step, position = step.copy(), likelihood.blocks.position
    offset, move = position(values) - likelihood.panels[0].centre_m, position(step)
    move /= np.maximum(1 - np.vecdot(offset, move) / (np.vecdot(offset, offset) + 1e-12), 0.1)[:, None]
    return step


def _on_better_peak(
    places: RealArray, which: IntArray, peaks: Peaks, metric: RealArray, within_rad: float
) -> BoolArray:
    """Whether each of `places`, (K, H), which belong to `peaks[which]`, lies on top of a better peak."""
    apart = places[:, None] - peaks.values
    near = np.vecdot(apart @ metric, apart) < within_rad**2
    rank = peaks.cost.argsort(kind="stable").argsort()
    return (near & (rank < rank[which, None])).any(1)
