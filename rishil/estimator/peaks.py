"""From the search's candidates to the likelihood's peaks, by damped Gauss-Newton inside the domain."""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.search import candidates, is_small
from rishil.model.arrays import Array

SMALLEST_COST = 1e-11  # no fit is taken to be better than 110 dB, where single precision ends
_HOPELESS = 12.0  # log-likelihood below the best at which a candidate is given up
_LEAP_RAD = 0.5  # about as far as a first-order model of the patterns holds
_LANDING_RAD = 0.05
_STENCIL = 0.6 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]])  # in radii, along right and up
_EYE3, _EYE4 = np.eye(3), np.eye(4)


@dataclass(frozen=True, eq=False)
class Peaks:
    hypotheses: Array  # (K, 4)
    cost: Array  # (K,)
    gradient: Array  # (K, 4): downhill, half the cost's
    hessian: Array  # (K, 4, 4): half the cost's, by Gauss-Newton
    residual: Array  # (K, n)
    slopes: Array  # (K, 4, n)

    def __getitem__(self, which: slice | Array) -> "Peaks":
        return Peaks(*(values[which] for values in vars(self).values()))

    def log_odds(self, dof: float) -> Array:
        """Each peak against the first, with the noise level integrated out, (K,)."""
        return max(dof, 1) / 2 * np.log(self.cost[0] / self.cost)


def evaluate(likelihood: Likelihood, hypotheses: Array, real: type) -> Peaks:
    residual, slopes = likelihood.linearize(hypotheses, real)
    cost = np.vecdot(residual, residual) + SMALLEST_COST
    for panel in likelihood.panels:
        cost[~panel.faces(hypotheses[:, :3])] += 2  # worse than any position in front
    return Peaks(hypotheses, cost, np.matvec(slopes, residual), slopes @ slopes.mT, residual, slopes)


def with_turns(likelihood: Likelihood, points: Array) -> Array:
    """Hypotheses (K, 4) at `points`, each with the frequency offset that suits it best."""
    if not likelihood.max_turn:
        return np.column_stack([points, np.zeros(len(points))])
    panel = likelihood.panels[0]
    patterns = panel.steering(points, np.float32) @ likelihood.weights[np.float32][:, panel.span].T
    return np.column_stack([points, likelihood.scores(patterns)[2]])


def starts_for(likelihood: Likelihood, domain: Domain) -> Array:
    """Hypotheses (K, 4) worth climbing from, for one surface."""
    (panel,) = likelihood.panels
    if is_small(likelihood, panel, domain):
        lit = with_turns(likelihood, domain.pull_in(domain.centre_m + domain.radius_m * _STENCIL @ panel.axes[:2]))
        fitting = lit[:0]
    else:
        fitting, lit = candidates(likelihood, panel, domain, 48 if likelihood.dof < 12 else 24)
    once = _leapt(likelihood, domain, lit)
    return np.concatenate([fitting, once[-1:], _leapt(likelihood, domain, once)])


def _leapt(likelihood: Likelihood, domain: Domain, hypotheses: Array) -> Array:
    step = likelihood.leap(hypotheses)
    phase = np.sqrt(np.vecdot(step, np.matvec(phase_metric(likelihood, hypotheses)[:, :3, :3], step)))
    step = bent(likelihood, hypotheses, step / np.maximum(phase / _LEAP_RAD, 1)[:, None])
    return np.column_stack([domain.pull_in(hypotheses[:, :3] + step), hypotheses[:, 3]])


def climb(likelihood: Likelihood, domain: Domain, starts: Array, exact: bool = False) -> Peaks:
    """Follow each start (K, 4) uphill, and return the distinct peaks, best first.

    Single precision finds a peak to a tenth of its width; `exact` goes on to about a thousandth.
    """
    real, tolerance, rounds = (np.float64, 1e-4, 40) if exact else (np.float32, 1e-2, 20)
    peaks = evaluate(likelihood, starts.copy(), real)
    damping = np.full(len(starts), 0.25)  # a first step turns the phases by at most 1 rad RMS
    dof = max(likelihood.dof, 1)
    moving = np.arange(len(starts))
    for done in range(rounds):
        now = peaks[moving]
        metric = phase_metric(likelihood, now.hypotheses)
        step = _step(likelihood, domain, now, now.hessian + (damping[moving] * now.cost)[:, None, None] * metric)
        gain = np.vecdot(step, now.gradient)
        keep = gain > tolerance * now.cost / dof + (0 if exact else SMALLEST_COST)
        moved = _advance(likelihood, domain, now.hypotheses, step)
        peaks.hypotheses[moving[~keep]] = moved[~keep]  # so short a step needs no second look
        if done:
            hoped = np.maximum(now.cost - 3 * gain, SMALLEST_COST)
            keep &= dof / 2 * np.log(hoped / peaks.cost.min()) < _HOPELESS
        if len(starts) > 1:  # one that heads for a better one need not arrive
            keep &= ~_twins(moved, moving, peaks, metric, _LANDING_RAD)
        if not keep.any():
            break
        moving = moving[keep]
        tried = evaluate(likelihood, moved[keep], real)
        better = tried.cost <= peaks.cost[moving]
        damping[moving] *= np.where(better, 0.3, 10 + 1 / np.sqrt(tried.cost))
        for kept, new in zip(vars(peaks).values(), vars(tried).values(), strict=True):
            kept[moving[better]] = new[better]
    if len(starts) == 1:
        return peaks
    peaks = peaks[np.argsort(peaks.cost, kind="stable")]
    metric = phase_metric(likelihood, peaks.hypotheses)
    return peaks[~_twins(peaks.hypotheses, np.arange(len(starts)), peaks, metric, 0.1)]


def phase_metric(likelihood: Likelihood, hypotheses: Array) -> Array:
    """stepᵀ · metric · step is about the mean squared phase, in rad², by which a step turns the elements, (K, 4, 4)."""
    metric = np.zeros((len(hypotheses), 4, 4))
    metric[:, 3, 3] = 1 / 3
    for panel in likelihood.panels:
        offset = hypotheses[:, :3] - panel.centre_m
        square = np.vecdot(offset, offset)[:, None, None] + 1e-12
        radial = offset[:, :, None] * offset[:, None] / square
        metric[:, :3, :3] += (panel.tilt_rad**2 + 1) / square * (_EYE3 - radial)
        metric[:, :3, :3] += (panel.curvature_rad_m**2 / square + 1e-6) / square * radial
    return metric


def _twins(places: Array, which: Array, peaks: Peaks, metric: Array, within_rad: float) -> Array:
    """Whether each of `places`, (K, 4), which belong to `peaks[which]`, lies on top of a better peak."""
    apart = places[:, None] - peaks.hypotheses
    near = np.vecdot(apart @ metric, apart) < within_rad**2
    rank = peaks.cost.argsort(kind="stable").argsort()
    return (near & (rank < rank[which, None])).any(1)


def bounds(likelihood: Likelihood, domain: Domain) -> tuple[Array, Array]:
    return np.array([*domain.low_m, -likelihood.max_turn]), np.array([*domain.high_m, likelihood.max_turn])


def _step(likelihood: Likelihood, domain: Domain, peaks: Peaks, curvature: Array) -> Array:
    """The Newton step (K, 4), held to each wall of the domain that it touches and pushes against."""
    low, high = bounds(likelihood, domain)
    at_low, at_high = peaks.hypotheses <= low + 1e-9, peaks.hypotheses >= high - 1e-9
    sides = np.zeros((len(curvature), 4, 2))
    sides[:, :, 0], outward = peaks.gradient, sides[:, :, 1]
    outward[:, :3] = (peaks.hypotheses[:, :3] - domain.centre_m) / domain.radius_m
    on_sphere = np.vecdot(outward, outward) > 1 - 1e-6
    held = at_low & at_high
    curvature = curvature * (1 + 1e-14 * _EYE4)  # never singular to rounding
    while True:  # each pass holds at least one more of the four coordinates
        free = ~held
        system = np.where(free[:, :, None] & free[:, None], curvature, _EYE4)
        solved = np.linalg.solve(system, sides * free[:, :, None])
        step = solved[:, :, 0]
        if on_sphere.any():
            push, give = (outward[:, None] @ solved)[:, 0].T
            step = step - (on_sphere * np.maximum(push, 0) / np.maximum(give, 1e-100))[:, None] * solved[:, :, 1]
        blocked = free & ((at_low & (step < 0)) | (at_high & (step > 0)))
        if not blocked.any():
            return step
        held = held | blocked


def bent(likelihood: Likelihood, hypotheses: Array, step: Array) -> Array:
    """The step (K, 3) as taken in direction and 1/range, where the likelihood is nearly quadratic: the same line,
    longer outward and shorter inward."""
    if len(likelihood.panels) > 1:
        return step
    offset = hypotheses[:, :3] - likelihood.panels[0].centre_m
    return step / np.maximum(1 - np.vecdot(offset, step) / (np.vecdot(offset, offset) + 1e-12), 0.1)[:, None]


def _advance(likelihood: Likelihood, domain: Domain, hypotheses: Array, step: Array) -> Array:
    """Take the step, but stop at the first wall. Clipping it would throw the direction off for the range's sake."""
    step = np.concatenate([bent(likelihood, hypotheses, step[:, :3]), step[:, 3:]], axis=1)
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
