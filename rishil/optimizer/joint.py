"""All profiles optimised together, on the board's own states, by stochastic gradient descent with momentum.

At an optimum, each profile is the feasible one nearest to its own direction of descent. So every profile keeps
unconstrained `desired` responses. The cost is taken for the states nearest to them, and they move toward the direction
of descent there, for a few points of the prior at a time. Time and memory are linear in elements and in profiles.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import ComplexArray, IntArray, RealArray, energy
from rishil.model.measurement import Model
from rishil.optimizer.feasible import nearest_weights
from rishil.optimizer.objective import cost_and_descent, targets_at, values_per_point

BATCH = 24  # points a step
_MOST_BEAM_VALUES = 2**26  # 512 MiB; on the largest surfaces a batch has fewer points
_MOST_SPENT = 512  # of more slots already played, an even sample stands for all
_MOMENTUM = 0.5  # averages the directions of the last two batches or so
_REWEIGHTING_RATE = 0.3  # for the worst case; slow enough for the profiles to follow the weights
_MOST_LOG_RATIO = 2  # a point that one step serves very badly must not take all the weight
_WORST_CASE_POWER = 3  # a higher one would leave a single point of each batch to set the direction


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    points: RealArray  # (N, 3): they stand for the prior
    counts: IntArray  # (D,): how often each profile is sent
    static: bool  # a static path must be told from the signal
    gain_share: float  # about the least share of the energy to keep in the focused beam
    worst: bool = False  # lower the largest cost over the points, not the mean
    spent: ComplexArray | None = None  # (T, M): weights of the slots already played


def batch_size(model: Model) -> int:
    return max(1, min(BATCH, _MOST_BEAM_VALUES // values_per_point(model)))


def refine(
    problem: Problem, desired: list[ComplexArray], rates: RealArray, enough: float = 0.0
) -> tuple[list[ComplexArray], float]:
    """Improve each surface's desired responses (D, M), one step for each of `rates`. Also returns their cost in m².

    With no more points than one batch, the cost is exact: the best step is kept, and a cost below `enough` ends the
    search.
    """
    model, points, counts = problem.model, problem.points, problem.counts.astype(float)
    batch = batch_size(model)
    distinct, exact = len(counts), len(points) <= batch
    spent = None
    if problem.spent is not None and len(problem.spent):
        sample = problem.spent[:: -(-len(problem.spent) // _MOST_SPENT)]
        spent = [sample[:, panel.span] for panel in model.panels]
        counts = np.concatenate([counts, np.full(len(sample), len(problem.spent) / len(sample))])
    log_weights = np.zeros(len(points))
    velocity = [np.zeros(1, np.complex64) for _ in model.panels]
    best = desired, np.inf
    for step, rate in enumerate(rates.tolist()):
        if step == 0 or not exact:
            targets = targets_at(model, points if exact else points[(step * batch + np.arange(batch)) % len(points)])
            earlier = [] if spent is None else [targets.project(spent)]
        weights = [nearest_weights(panel, own) for panel, own in zip(model.panels, desired, strict=True)]
        projections = np.concatenate([targets.project(weights), *earlier], axis=4)
        costs, descent, shares = cost_and_descent(targets, projections, counts, problem.static, problem.gain_share)
        cost = float(costs.max() if problem.worst else costs.mean())
        if cost < best[1] or not exact:
            best = desired, cost
        if step == len(rates) - 1 or (exact and cost < enough):
            break
        descent = descent[..., :distinct]
        if problem.worst and exact:  # multiplicative weights, which build up on the points that stay behind
            log_weights += _REWEIGHTING_RATE * np.clip(np.log(costs / costs.mean()), -_MOST_LOG_RATIO, _MOST_LOG_RATIO)
            descent *= np.exp(log_weights - log_weights.max()).reshape(-1, 1, 1, 1, 1)
        elif problem.worst:  # each point is seen once, so a high power of the cost stands in for its maximum
            descent *= ((costs / costs.max()) ** _WORST_CASE_POWER).reshape(-1, 1, 1, 1, 1)
        # The cost is far more sensitive to a weak focused beam than to the others, so that beam takes shorter steps.
        descent[:, :, :, 0] *= np.minimum(1, shares / (2 * rate))[:, :, None, None]
        descent /= np.abs(descent).max((0, 2, 3), keepdims=True) + 1e-200  # into the range of single precision
        desired = [_unit_rows(own) for own in desired]
        for surface, direction in enumerate(targets.back_project(descent)):
            velocity[surface] = _MOMENTUM * velocity[surface] + rate * (_unit_rows(direction) - desired[surface])
            desired[surface] += velocity[surface]
    return best


def _unit_rows(rows: ComplexArray) -> ComplexArray:
    return rows * (1 / np.sqrt(energy(rows) + 1e-30))[:, None]
