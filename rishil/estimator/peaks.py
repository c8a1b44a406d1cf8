"""From the search's candidates to the likelihood's peaks, by Levenberg-Marquardt steps inside the domain."""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.model.arrays import Array, BoolArray, IntArray, RealArray

SMALLEST_COST = 1e-11  # no fit is taken to be better than 110 dB, where single precision ends
_GIVE_UP_LOG_ODDS = 12.0  # a candidate is dropped once three more steps like its last would leave it this far behind
_FIRST_DAMPING = 0.25  # a first step then turns the phases by at most 1 rad RMS
_MERGE_RAD = 0.05  # a candidate that lands this near a better one, in RMS phase, would end at the same peak
_SAME_PEAK_RAD = 0.1
_CHUNK_VALUES = 2**21  # hypotheses times samples in memory at once
_EYE3 = np.eye(3)


@dataclass(frozen=True, eq=False)
class Peaks:
    hypotheses: RealArray  # (K, H)
    cost: RealArray  # (K,)
    gradient: RealArray  # (K, H): downhill, half the cost's
    hessian: RealArray  # (K, H, H): half the cost's, by Gauss-Newton

    def __getitem__(self, which: slice | Array) -> "Peaks":
        return Peaks(*(values[which] for values in vars(self).values()))

    def log_odds(self, dof: float) -> RealArray:
        """Each peak against the first, with the noise level integrated out, (K,)."""
        return max(dof, 1) / 2 * np.log(self.cost[0] / self.cost)


def evaluate(likelihood: Likelihood, hypotheses: RealArray, real: type) -> Peaks:
    size, parts = max(1, _CHUNK_VALUES // likelihood.samples.size), []
    for start in range(0, len(hypotheses), size):
        residual, slopes = likelihood.linearize(hypotheses[start : start + size], real)
        parts.append((np.vecdot(residual, residual), np.matvec(slopes, residual), slopes @ slopes.mT))
    cost, gradient, hessian = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    cost = np.maximum(cost - likelihood.ignored_cost, 0) + SMALLEST_COST
    for panel in likelihood.panels:
        cost[~panel.faces(hypotheses[:, :3])] += 2  # worse than any position in front, which costs at most 1
    return Peaks(hypotheses, cost, gradient, hessian)


def climb(
    likelihood: Likelihood, domain: Domain, starts: RealArray, exact: bool = False, useful_cost: float = np.inf
) -> Peaks:
    """Follow each start (K, H) uphill, and return the distinct peaks, best first.

    Single precision finds a peak to a tenth of its width; `exact` goes on to about a thousandth. The climb ends
    early once no start is likely to get below `useful_cost`.
    """
    real, tolerance, rounds = (np.float64, 1e-4, 40) if exact else (np.float32, 1e-2, 20)
    peaks = evaluate(likelihood, starts.copy(), real)
    damping = np.full(len(starts), _FIRST_DAMPING)
    dof = max(likelihood.dof, 1) * len(likelihood.model.frequencies_hz)
    moving = np.arange(len(starts))
    for done in range(rounds):
        now = peaks[moving]
        metric = phase_metric(likelihood, now.hypotheses)
        curvature = now.hessian + (damping[moving] * now.cost)[:, None, None] * metric
        step = newton_step(likelihood, domain, now.hypotheses, now.gradient, curvature)
        gain = np.vecdot(step, now.gradient)
        keep = gain > tolerance * now.cost / dof + (0 if exact else SMALLEST_COST)
        moved = advance(likelihood, domain, now.hypotheses, step)
        peaks.hypotheses[moving[~keep]] = moved[~keep]  # so short a step needs no check
        if len(starts) > 1:
            if done:
                hoped = np.maximum(now.cost - 3 * gain, SMALLEST_COST)
                keep &= min(hoped.min(), peaks.cost.min()) < useful_cost
                best = np.where(likelihood.competing(peaks.hypotheses)[moving], peaks.cost, np.inf).min(1)
                keep &= dof / 2 * np.log(hoped / best) < _GIVE_UP_LOG_ODDS
            keep &= ~_on_better_peak(moved, moving, peaks, metric, _MERGE_RAD)
        if not keep.any():
            break
        moving = moving[keep]
        tried = evaluate(likelihood, moved[keep], real)
        better = tried.cost <= peaks.cost[moving]
        # A step that fails at a low cost went far beyond a sharp peak, so the damping then grows the most.
        damping[moving] *= np.where(better, 0.3, 10 + 1 / np.sqrt(tried.cost))
        for kept, new in zip(vars(peaks).values(), vars(tried).values(), strict=True):
            kept[moving[better]] = new[better]
    if len(starts) == 1:
        return peaks
    peaks = peaks[np.argsort(peaks.cost, kind="stable")]
    metric = phase_metric(likelihood, peaks.hypotheses)
    return peaks[~_on_better_peak(peaks.hypotheses, np.arange(len(starts)), peaks, metric, _SAME_PEAK_RAD)]


def phase_metric(likelihood: Likelihood, hypotheses: RealArray) -> RealArray:
    """stepᵀ · metric · step is about the mean squared phase, in rad², by which a step turns the signal of one element
    in one slot at one frequency, (K, H, H)."""
    count, width = hypotheses.shape
    metric = np.zeros((count, width, width))
    metric[:, 3, 3] = 1 / 3  # the mean of τ²
    per_path = float(likelihood.model.wavenumbers.var()) if likelihood.model.wideband else 0.0
    if width > 4:
        metric[:, 4, 4], per_path = per_path, 0.0
    for panel in likelihood.panels:
        offset = hypotheses[:, :3] - panel.centre_m
        square = np.vecdot(offset, offset)[:, None, None] + 1e-12
        radial = offset[:, :, None] * offset[:, None] / square
        metric[:, :3, :3] += (panel.tilt_rad**2 + 1) / square * (_EYE3 - radial)
        metric[:, :3, :3] += ((panel.curvature_rad_m**2 / square + 1e-6) / square + per_path) * radial
    return metric


def _on_better_peak(
    places: RealArray, which: IntArray, peaks: Peaks, metric: RealArray, within_rad: float
) -> BoolArray:
    """Whether each of `places`, (K, H), which belong to `peaks[which]`, lies on top of a better peak."""
    apart = places[:, None] - peaks.hypotheses
    near = np.vecdot(apart @ metric, apart) < within_rad**2
    rank = peaks.cost.argsort(kind="stable").argsort()
    return (near & (rank < rank[which, None])).any(1)


def bounds(likelihood: Likelihood, domain: Domain) -> tuple[RealArray, RealArray]:
    """The least and the largest value of each number of a hypothesis."""
    return np.concatenate([domain.low_m, -likelihood.limits]), np.concatenate([domain.high_m, likelihood.limits])


def newton_step(
    likelihood: Likelihood, domain: Domain, hypotheses: RealArray, gradient: RealArray, curvature: RealArray
) -> RealArray:
    """curvature⁻¹ · gradient, (K, H), held to each wall of the domain that it touches and pushes against: an active
    set method."""
    low, high = bounds(likelihood, domain)
    at_low, at_high = hypotheses <= low + 1e-9, hypotheses >= high - 1e-9
    sides = np.zeros((*hypotheses.shape, 2))
    sides[:, :, 0], outward = gradient, sides[:, :, 1]
    outward[:, :3] = (hypotheses[:, :3] - domain.centre_m) / domain.radius_m
    on_sphere = np.vecdot(outward, outward) > 1 - 1e-6
    held, identity = at_low & at_high, np.eye(len(low))
    curvature = curvature * (1 + 1e-14 * identity)  # never singular to rounding
    while True:  # each pass holds at least one more coordinate
        free = ~held
        system = np.where(free[:, :, None] & free[:, None], curvature, identity)
        solved = np.linalg.solve(system, sides * free[:, :, None])
        step = solved[:, :, 0]
        if on_sphere.any():  # a Lagrange multiplier takes out the part of the step that would leave the ball
            leaving, response = (outward[:, None] @ solved)[:, 0].T
            step = step - (on_sphere * np.maximum(leaving, 0) / np.maximum(response, 1e-100))[:, None] * solved[:, :, 1]
        blocked = free & ((at_low & (step < 0)) | (at_high & (step > 0)))
        if not blocked.any():
            return step
        held = held | blocked


def in_inverse_range(likelihood: Likelihood, hypotheses: RealArray, step: RealArray) -> RealArray:
    """The step (K, 3) as taken in direction and 1/range, where the likelihood is nearly quadratic: the same line,
    longer outward and shorter inward. Where delay or a second surface gives the range, the step stays as it is."""
    if len(likelihood.panels) > 1 or likelihood.model.delay_s is not None:
        return step
    offset = hypotheses[:, :3] - likelihood.panels[0].centre_m
    return step / np.maximum(1 - np.vecdot(offset, step) / (np.vecdot(offset, offset) + 1e-12), 0.1)[:, None]


def advance(likelihood: Likelihood, domain: Domain, hypotheses: RealArray, step: RealArray) -> RealArray:
    """Take the step, but stop at the first wall. Clipping it would throw the direction off for the range's sake."""
    step = np.concatenate([in_inverse_range(likelihood, hypotheses, step[:, :3]), step[:, 3:]], axis=1)
    low, high = bounds(likelihood, domain)
    moved = hypotheses + step
    if ((low <= moved) & (moved <= high)).all() and domain.in_ball(moved[:, :3]):
        return moved
    room = np.where(step > 0, high - hypotheses, hypotheses - low)
    share = np.where(np.abs(step) > room, room / np.maximum(np.abs(step), 1e-30), 1).min(1)
    if domain.has_ball:
        to_sphere = domain.to_sphere(hypotheses[:, :3], step[:, :3])
        sliding = np.linalg.norm(hypotheses[:, :3] - domain.centre_m, axis=1) ** 2 > (1 - 1e-6) * domain.radius_m**2
        share = np.minimum(share, np.where(sliding & (to_sphere < 1e-3), 1, to_sphere))
    moved = np.clip(hypotheses + share[:, None] * step, low, high)
    moved[:, :3] = domain.pull_in(moved[:, :3])
    return moved
