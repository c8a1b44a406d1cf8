"""The one solver: damped Gauss-Newton steps (Levenberg-Marquardt) on named blocks, from K starts at once.

A problem fits its linear unknowns out before the solver sees it, which is variable projection.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rishil.estimator.domain import Domain
from rishil.model.arrays import Array, BoolArray, IntArray, RealArray
from rishil.model.blocks import Blocks

SMALLEST_COST = 1e-11  # no fit is taken to be better than 110 dB, where single precision ends

Linearized = tuple[RealArray, RealArray, RealArray]  # the cost, gradient and Hessian of `Peaks`


class Stop(IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    GIVEN_UP = 2  # it could not catch up with another start, or had joined one


@dataclass(frozen=True, eq=False)
class Peaks:
    """Where K starts ended."""

    values: RealArray  # (K, H)
    cost: RealArray  # (K,)
    gradient: RealArray  # (K, H): downhill, half the cost's
    hessian: RealArray  # (K, H, H): half the cost's, by Gauss-Newton
    stopped: IntArray  # (K,), each a `Stop`

    def __getitem__(self, which: slice | Array) -> "Peaks":
        return Peaks(*(values[which] for values in vars(self).values()))

    def log_odds(self, dof: float) -> RealArray:
        """Each peak against the first, with the noise level integrated out, (K,)."""
        return max(dof, 1) / 2 * np.log(self.cost[0] / self.cost)


@dataclass(frozen=True, eq=False)
class Problem:
    blocks: Blocks
    linearize: Callable[[RealArray], Linearized]
    # With `dof`, the cost is a squared residual, and so many values tell the noise level. Otherwise it is a χ².
    dof: float | None = None
    # (K, H, H) for values (K, H): what damps a step, and measures its length. The Hessian serves if there is none.
    metric: Callable[[RealArray], RealArray] | None = None
    ball: Domain | None = None  # the position must stay in its ball, as well as within its bounds
    curved: Callable[[RealArray, RealArray], RealArray] | None = None  # a step from values, as it is really taken

    def noise(self, cost: RealArray) -> RealArray:
        """The cost that makes one unit of χ²."""
        return cost / self.dof if self.dof else np.ones(len(cost))

    def at(self, values: RealArray) -> Peaks:
        """`linearize`, with the blocks' priors."""
        cost, gradient, hessian = self.linearize(values)
        if (precision := self.blocks.precision) is not None:
            noise = self.noise(cost)
            pull = noise[:, None] * (values @ precision)
            cost, gradient = cost + np.vecdot(pull, values), gradient - pull
            hessian = hessian + noise[:, None, None] * precision
        return Peaks(values, cost, gradient, hessian, np.full(len(cost), Stop.OUT_OF_STEPS))


def solve(
    problem: Problem,
    starts: RealArray,
    tolerance: float,
    steps: int,
    damping: float = 0.0,
    longest: float = np.inf,
    promising: Callable[[Peaks, IntArray, RealArray, RealArray, RealArray, int], BoolArray] | None = None,
) -> Peaks:
    """Follow each start, (K, H), downhill until a step would gain less χ² than `tolerance`.

    No step is longer than `longest` in the problem's metric. `promising` may end some starts early. It is given all
    peaks, the indices of those that still move, their next values, gains and metrics, and the number of steps so far.
    """
    peaks, dampings, moving = problem.at(starts.copy()), np.full(len(starts), damping), np.arange(len(starts))
    for done in range(steps):
        now = peaks[moving]
        metric = problem.metric(now.values) if problem.metric else now.hessian
        curvature = now.hessian + (dampings[moving] * (now.cost if problem.dof else 1))[:, None, None] * metric
        step = _newton_step(problem, now.values, now.gradient, curvature)
        gain = np.vecdot(step, now.gradient)
        if longest < np.inf:
            step /= np.sqrt(np.maximum(np.vecdot(step, np.matvec(metric, step)) / longest**2, 1))[:, None]
        moved = _advance(problem, now.values, step)
        keep = gain > tolerance * problem.noise(now.cost)
        peaks.values[moving[~keep]], peaks.stopped[moving[~keep]] = moved[~keep], Stop.CONVERGED  # it needs no check
        if promising:
            given_up = keep & ~promising(peaks, moving, moved, gain, metric, done)
            peaks.stopped[moving[given_up]], keep = Stop.GIVEN_UP, keep & ~given_up
        if not keep.any():
            break
        moving, tried = moving[keep], problem.at(moved[keep])
        better = tried.cost <= peaks.cost[moving]
        # A step that fails at a low cost went far beyond a sharp peak, so the damping then grows the most.
        failed = dampings[moving] * (10 + (tried.cost**-0.5 if problem.dof else 0)) + (dampings[moving] == 0)
        dampings[moving] = np.where(better, 0.3 * dampings[moving], failed)
        for kept, new in zip(vars(peaks).values(), vars(tried).values(), strict=True):
            kept[moving[better]] = new[better]
    return peaks


def _newton_step(problem: Problem, values: RealArray, gradient: RealArray, curvature: RealArray) -> RealArray:
    """curvature⁻¹ · gradient, (K, H), held to each bound that it touches and pushes against: an active set method."""
    blocks, (low, high) = problem.blocks, problem.blocks.bounds
    at_low, at_high = values <= low + 1e-9, values >= high - 1e-9
    sides = np.zeros((*values.shape, 2))
    sides[:, :, 0], outward = gradient, sides[:, :, 1]
    if problem.ball:
        blocks.position(outward)[:] = (blocks.position(values) - problem.ball.centre_m) / problem.ball.radius_m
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


def _advance(problem: Problem, values: RealArray, step: RealArray) -> RealArray:
    """Take the step, but stop at the first bound. Clipping it would throw the direction off for the range's sake."""
    blocks, ball, (low, high) = problem.blocks, problem.ball, problem.blocks.bounds
    step = problem.curved(values, step) if problem.curved else step
    moved = values + step
    if ((low <= moved) & (moved <= high)).all() and (not ball or ball.in_ball(blocks.position(moved))):
        return moved
    room = np.where(step > 0, high - values, values - low)
    share = np.where(np.abs(step) > room, room / np.maximum(np.abs(step), 1e-30), 1).min(1)
    if ball:
        points = blocks.position(values)
        to_sphere = ball.to_sphere(points, blocks.position(step))
        sliding = np.linalg.norm(points - ball.centre_m, axis=1) ** 2 > (1 - 1e-6) * ball.radius_m**2
        share = np.minimum(share, np.where(sliding & (to_sphere < 1e-3), 1, to_sphere))
    moved = np.clip(values + share[:, None] * step, low, high)
    if ball:
        blocks.position(moved)[:] = ball.pull_in(blocks.position(moved))
    return moved
