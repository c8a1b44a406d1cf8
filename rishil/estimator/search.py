"""The coarse search: the likelihood in every cell of the grid, and the peaks there that are worth refining."""

import math

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.grid import Grid, grid_of, too_large
from rishil.estimator.likelihood import Likelihood
from rishil.model.arrays import Array
from rishil.model.limits import MAX_SEARCH_WORK
from rishil.model.panel import Panel

_SMALL_RAD = 1.05  # RMS phase from the middle to the wall of a ball that is searched without a grid
_TILE_VALUES = 2**21  # the most pattern values in memory at once
_BRIGHT = 0.2  # of the highest matched power
_GRID_LOSS = 0.55  # a peak may look this much lower from the nearest cell


def scan(likelihood: Likelihood, panel: Panel, grid: Grid) -> tuple[Array, ...]:
    """`Likelihood.scores` in every cell of the grid."""
    weights = likelihood.weights[np.float32][:, panel.span]
    slots, trials = len(weights), len(likelihood.turns)
    if slots * (10 * len(grid.tiles) * panel.elements + len(grid.cells) * trials) > MAX_SEARCH_WORK:
        raise too_large(f"{MAX_SEARCH_WORK:.0e} operations")
    weights = np.ascontiguousarray(weights.T)
    scores, pending, most = [], [], max(1, _TILE_VALUES // max(slots, trials))
    for part in panel.chunks(len(grid.tiles)):
        tiles = grid.tiles[part]
        steering = panel.steering(np.array([tile.middle_m for tile in tiles]), np.float32)
        for tile, focus in zip(tiles, steering, strict=True):
            focused = (weights * focus[:, None]).reshape(panel.shape[0], -1)
            by_row = (tile.along_rows @ focused).reshape(-1, panel.shape[1], slots)
            pending.append((tile.along_columns @ by_row).reshape(-1, slots)[tile.kept])
            if sum(map(len, pending)) >= most // 32 or tile is grid.tiles[-1]:
                patterns, pending = np.concatenate(pending), []
                scores += [likelihood.scores(patterns[i : i + most]) for i in range(0, len(patterns), most)]
    return tuple(np.concatenate(column) for column in zip(*scores, strict=True))


def is_small(likelihood: Likelihood, panel: Panel, domain: Domain) -> bool:
    """Whether the domain lies within about one cell, so that a grid would tell nothing."""
    if not domain.has_ball or likelihood.fineness > 1:
        return False
    nearest = math.dist(domain.centre_m, panel.centre_m) - domain.radius_m
    return domain.radius_m * (panel.tilt_rad + 2) < _SMALL_RAD * nearest


def candidates(likelihood: Likelihood, panel: Panel, domain: Domain, most: int) -> tuple[Array, Array]:
    """Hypotheses (K, 4) at the best local maxima of the explained energy, and at those of the matched power."""
    grid = grid_of(panel, domain, likelihood.fineness)
    explained, matched, turns = scan(likelihood, panel, grid)
    fitting, lit = local_maxima(grid, explained, most), local_maxima(grid, matched, 4)
    points, middle = grid.points_m[np.append(fitting, lit)], beam_middle(grid, panel, matched, likelihood.fineness)
    hypotheses = np.column_stack([domain.pull_in(np.vstack([points, middle])), turns[np.r_[fitting, lit, lit[0]]]])
    return hypotheses[: len(fitting)], hypotheses[len(fitting) :]


def beam_middle(grid: Grid, panel: Panel, matched: Array, fineness: int) -> Array:
    """A designed beam is broad and may be hollow, with the user in its middle, not at its brightest cell."""
    top = matched.argmax()
    bright = np.flatnonzero(matched >= _BRIGHT * matched[top])
    bright = bright[(np.abs(grid.cells[bright, 1:] - grid.cells[top, 1:]) <= 4 * fineness).all(1)]
    return np.average(grid.points_m[bright], 0, (matched[bright] + 1e-30) / panel.ranges(grid.points_m[bright]))


def local_maxima(grid: Grid, score: Array, most: int) -> Array:
    best = np.argpartition(-score, min(6 * most, len(score) - 1))[: 6 * most]
    best = best[np.argsort(-score[best], kind="stable")]
    best = best[score[best] >= score[best[0]] - (1 - _GRID_LOSS) * abs(score[best[0]])]
    beside = np.ones((len(best), len(best)), bool)
    for steps in grid.cells[best].T:
        beside &= np.abs(steps[:, None] - steps) <= 1
    return best[~np.tril(beside, -1).any(1)][:most]


def cell_count(panel: Panel, domain: Domain, fineness: int) -> int:
    """About how many cells the search tries."""
    return len(grid_of(panel, domain, fineness).cells)
