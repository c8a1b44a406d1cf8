"""All profiles optimised together, on the board's own states.

At an optimum each profile is the board's nearest answer to its own downhill direction. So every profile keeps a wish,
the board answers it, and the wish drifts toward the direction that those answers give, for a few points of the prior
at a time. Time and memory are linear in elements and in slots.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, energy
from rishil.model.measurement import Model
from rishil.optimizer.feasible import answer
from rishil.optimizer.objective import LEAST_GAIN_SHARE, descent, targets_at

BATCH = 24
_MOMENTUM = 0.5
_WORST_RATE = 0.3
_WORST_POWER = 3


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    points: Array  # (N, 3): they stand for the prior
    counts: Array  # (D,): how often each profile is sent
    static: bool
    worst: bool = False
    spent: Array | None = None  # (T, M): weights of the slots already played
    floor: float = LEAST_GAIN_SHARE


def refine(problem: Problem, wishes: list[Array], rates: Array, enough: float = 0.0) -> tuple[list[Array], float]:
    """Improve each surface's wishes (D, M), one step for each of `rates`, and return them with their cost in m².

    With at most `BATCH` points the cost is exact: the best step is kept, and a cost below `enough` ends the search.
    """
    model, points, counts = problem.model, problem.points, problem.counts.astype(float)
    surfaces, free = model.panels, len(counts)
    whole = len(points) <= BATCH
    spent = None if problem.spent is None else [problem.spent[:, panel.span] for panel in surfaces]
    if problem.spent is not None:
        counts = np.concatenate([counts, np.ones(len(problem.spent))])
    stress = np.zeros(len(points))  # the log of each point's weight in the worst case
    drift = [np.zeros(1, np.complex64) for _ in surfaces]
    best = wishes, np.inf
    for step, rate in enumerate(rates.tolist()):
        if step == 0 or not whole:
            chosen = np.arange(len(points)) if whole else (step * BATCH + np.arange(BATCH)) % len(points)
            targets = targets_at(model, points[chosen])
            before = [] if spent is None else [targets.seen(spent)]
        seen = targets.seen([answer(panel, wish) for panel, wish in zip(surfaces, wishes, strict=True)])
        costs, pull, share = descent(targets, np.concatenate([seen, *before], 3), counts, problem.static, problem.floor)
        cost = float(costs.max() if problem.worst else costs.mean())
        if cost < best[1] or not whole:
            best = wishes, cost
        if step == len(rates) - 1 or (whole and cost < enough):
            break
        if problem.worst and whole:  # weight builds up on the points that stay behind
            stress += _WORST_RATE * np.clip(np.log(costs / costs.mean()), -2, 2)
            pull *= np.exp(stress - stress.max())[:, None, None, None]
        elif problem.worst:  # each point is seen once, so a high power of the cost stands in for its maximum
            pull *= ((costs / costs.max()) ** _WORST_POWER)[:, None, None, None]
        pull = pull[..., :free] / costs.max()
        pull[:, :, 0] *= np.minimum(1, share / (2 * rate))[..., None]  # a weak gain beam is stiff, so it moves slower
        pull /= np.abs(pull).max((0, 2), keepdims=True) + 1e-200
        wishes = [_unit(wish) for wish in wishes]
        for s, wanted in enumerate(targets.wishes(pull)):
            drift[s] = _MOMENTUM * drift[s] + rate * (_unit(wanted) - wishes[s])
            wishes[s] += drift[s]
    return best


def _unit(rows: Array) -> Array:
    return rows * (1 / np.sqrt(energy(rows) + 1e-30))[:, None]
