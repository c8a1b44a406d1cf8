"""The coarse search at one frequency: the cells of the grid that are worth refining.

A cell's score is the energy that its pattern g = W b(p) explains, |gᴴy|² / gᴴg. A small search computes that in every
cell, at the cost of one pass over the grid for each slot. A large one projects the samples back onto the elements,
z = Wᴴy, so that one pass gives gᴴy = bᴴz everywhere, and computes the exact score for a shortlist only.
"""

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.grid import SKETCH_ROWS, Grid, check_work, grid_of, plan_search, within_one_cell
from rishil.estimator.lattice import Lattice
from rishil.estimator.likelihood import Likelihood
from rishil.model.arrays import IntArray, RealArray, energy, orthonormal
from rishil.model.panel import Panel

_SCORED_VALUES = 2**21  # cells times trial offsets in memory at once
_STEERING_VALUES = 2**15  # points times elements that fit the processor's cache
_LEAST_POINTS = 8  # with fewer in a matrix product, reading the weights takes most of its time
_GRID_LOSS = 0.55  # seen from the nearest cell, a peak keeps at least this share of its height
_USUAL_GRID_LOSS = 0.65  # and nearly always this share
_ABOVE_NOISE_LOG_ODDS = 2.5  # the weakest peak at which a cold start aims its slots
_CELLS_PER_PEAK = 6  # about how many cells around one peak stay above that share
_BRIGHT_PEAKS = 4  # a beam with a null on the user has up to four lobes
_BRIGHT_SHARE = 0.2  # of the highest matched power: cells above this belong to the beam
_BEAM_CELLS = 4  # a designed beam reaches about this far from its brightest cell
_BRIGHT_LIST_SHARE = 0.3  # of a shortlist goes to the brightest cells, which is enough to hold a designed beam


def candidates(likelihood: Likelihood, panel: Panel, domain: Domain, most: int) -> tuple[RealArray, RealArray]:
    """Values (K, H) at the best local maxima of the explained energy; and at those of the matched power |gᴴy|²,
    followed by the middle of the brightest beam.

    Designed profiles put a null on the user, and the explained energy then has a peak too sharp for any grid. The
    matched power shows where they point.
    """
    grid, slots = grid_of(panel, domain, likelihood.grid_density), len(likelihood.slots)
    if plan_search(grid, slots, len(likelihood.offsets_hz), power_only=likelihood.power_only):
        cells = _shortlist(likelihood, panel, grid)
        explained, matched, offsets_hz = _scores_at(likelihood, panel, grid.lattice.points_m(cells))
    else:
        cells, (explained, matched, offsets_hz) = grid.indices, scan(likelihood, panel, grid)
    fitting, bright = local_maxima(grid.lattice, cells, explained, most), bright_maxima(grid.lattice, cells, matched)
    fitting = _worth_refining(likelihood, len(grid.indices), fitting, explained)
    middle = beam_middle(grid.lattice, cells, matched, likelihood.grid_density)
    points = np.vstack([grid.lattice.points_m(cells[np.append(fitting, bright)]), middle])
    values = likelihood.values_of(domain.pull_in(points), offsets_hz[np.r_[fitting, bright, bright[0]]])
    return values[: len(fitting)], values[len(fitting) :]


def _worth_refining(likelihood: Likelihood, cells: int, peaks: IntArray, explained: RealArray) -> IntArray:
    """`peaks`, unless even the best is no higher than noise. Then only those that may hide a signal between cells.

    Among N cells, noise reaches a log odds, dof / 2 · ln(cost before / cost after), of about ln N.
    """
    log_odds = np.log(cells) + _ABOVE_NOISE_LOG_ODDS
    least = -likelihood.null_cost * np.expm1(-2 * log_odds / max(likelihood.dof, 1))
    if explained[peaks[0]] > least:
        return peaks
    return peaks[: max(1, np.count_nonzero(explained[peaks] > _USUAL_GRID_LOSS * least))]


def is_small(likelihood: Likelihood, panel: Panel, domain: Domain) -> bool:
    """Whether the fit can do without a search. From magnitudes it never can."""
    return not likelihood.power_only and within_one_cell(panel, domain)


def cell_count(panel: Panel, domain: Domain, density: int) -> int:
    """How many places the search can tell apart: its cells, with the rings at their usual spacing."""
    grid = grid_of(panel, domain, density)
    return round(len(grid.indices) * grid.lattice.coarsening)


def scan(likelihood: Likelihood, panel: Panel, grid: Grid) -> tuple[RealArray, ...]:
    """`Likelihood.scores` in every cell of the grid."""
    weights = likelihood.weights[np.float32][:, panel.span]
    check_work(grid.work(len(weights), len(likelihood.offsets_hz)))
    size = max(1, _SCORED_VALUES // len(likelihood.offsets_hz))
    scores = [
        likelihood.scores(patterns[start : start + size])
        for patterns in grid.patterns(panel, weights)
        for start in range(0, len(patterns), size)
    ]
    return tuple(np.concatenate(column) for column in zip(*scores, strict=True))


def _scores_at(likelihood: Likelihood, panel: Panel, points: RealArray) -> tuple[RealArray, ...]:
    weights, size = (
        likelihood.weights[np.float32][:, panel.span],
        max(_STEERING_VALUES // panel.elements, _LEAST_POINTS),
    )
    scores = [
        likelihood.scores(panel.steering(points[start : start + size], np.float32) @ weights.T)
        for start in range(0, len(points), size)
    ]
    return tuple(np.concatenate(column) for column in zip(*scores, strict=True))


def _shortlist(likelihood: Likelihood, panel: Panel, grid: Grid) -> IntArray:
    """The cells with the highest |gᴴy|² / gᴴg, by an estimate of gᴴg; and those with the highest |gᴴy|².

    Where the profiles point, even noise gives a high |gᴴy|². For a unit series r drawn at random, |gᴴr|² is gᴴg / T
    on average, so a few such series, projected back like y, show those places. The estimate is their mean in the cell
    plus their mean over all directions, which keeps it steady.
    """
    less_static, weights = likelihood.nuisances.less_static, likelihood.weights[np.float32][:, panel.span]
    trials = likelihood.trials[:, 0] / np.sqrt(energy(likelihood.trials) + 1e-30)
    random = less_static(np.random.default_rng(0).standard_normal((SKETCH_ROWS, 1, 2 * len(weights))).view(complex))
    sketch = np.vstack(orthonormal([trials[:1], *random])[1:])  # without y, which the true cell's g is made of
    rows = np.vstack([sketch, trials]).conj().astype(np.complex64) @ weights
    overall = energy(rows[:SKETCH_ROWS] if panel.gains is None else rows[:SKETCH_ROWS] * panel.gains).sum() + 1e-30
    matched, ratio, done = np.empty(len(grid.indices), np.float32), np.empty(len(grid.indices), np.float32), 0
    for patterns in grid.patterns(panel, rows):
        power, part = np.abs(patterns.T, order="C") ** 2, slice(done, done + len(patterns))
        matched[part] = power[SKETCH_ROWS:].max(0)
        ratio[part], done = matched[part] / (power[:SKETCH_ROWS].sum(0) + overall), part.stop
    bright = int(_BRIGHT_LIST_SHARE * grid.shortlist_size)
    return grid.indices[np.union1d(_highest(ratio, grid.shortlist_size - bright), _highest(matched, bright))]


def local_maxima(lattice: Lattice, cells: IntArray, score: RealArray, most: int) -> IntArray:
    """Which of `cells` score higher than their neighbours, and high enough to hide the best peak. Best first."""
    best = _highest(score, _CELLS_PER_PEAK * most)
    best = best[score[best] >= score[best[0]] - (1 - _GRID_LOSS) * abs(score[best[0]])]
    beside = np.ones((len(best), len(best)), bool)
    for steps in lattice.steps(cells[best]).T:
        beside &= np.abs(steps[:, None] - steps) <= 1
    return best[~np.tril(beside, -1).any(1)][:most]


def bright_maxima(lattice: Lattice, cells: IntArray, matched: RealArray) -> IntArray:
    return local_maxima(lattice, cells, matched, _BRIGHT_PEAKS)


def beam_middle(lattice: Lattice, cells: IntArray, matched: RealArray, density: int) -> RealArray:
    """The centroid (3,) of the brightest beam. A designed beam may be hollow, with the user in its middle."""
    bright = np.flatnonzero(matched >= _BRIGHT_SHARE * matched.max())
    directions = lattice.steps(cells[bright])[:, 1:]
    bright = bright[(np.abs(directions - directions[matched[bright].argmax()]) <= _BEAM_CELLS * density).all(1)]
    points = lattice.points_m(cells[bright])
    return np.average(points, 0, (matched[bright] + 1e-30) / lattice.panel.ranges(points))  # a mean in 1/range


def _highest(score: RealArray, count: int) -> IntArray:
    best = np.argpartition(score, max(len(score) - count, 0))[-count:]
    return best[np.argsort(-score[best], kind="stable")]
