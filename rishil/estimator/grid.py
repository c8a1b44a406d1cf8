"""The grid of one search, and the one estimate of its work, by which a search is both planned and refused."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.lattice import Lattice, lattice_of, too_large
from rishil.estimator.tiles import ELEMENTWISE_WORK, PHASOR_WORK, Sector, sector_patterns, sector_work, sectors_of
from rishil.model.arrays import ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SEARCH_CELLS, MAX_SEARCH_WORK, MAX_SLOT_NODES, check_slots, most_slots
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.quadrature import gate_nodes

SKETCH_ROWS = 2  # random mixes of the profiles, which tell roughly how brightly they light each cell
# The best of the cells are then scored exactly. At 16 slots the true one is among 500 even on 256 x 256 elements.
_SHORTLIST_SHARE, _SHORTEST_LIST, _LONGEST_LIST = 0.02, 150, 500
_QUICK_WORK = 3 * 10**7  # a few milliseconds: below this, every cell is scored exactly
_LEAST_SAVING = 1.5  # and also where a shortlist, which can miss, would not cut the work by this factor
LEAST_DELAYS = 6  # path lengths tried in a band: one arrival and its flanks, or the best guesses in noise
_MOST_DELAYS = 256  # enough for every strong echo of a room over an octave
_ONE_CELL_RAD = 1.05  # RMS phase from the middle to the wall of a ball from which the fit finds its own way
_TILT_FLOOR_RAD = 2.0  # keeps such a ball to about half its range, however small the surface
_SQUINT_RAD = 0.6  # RMS phase over the surface at a sub-band's edge, in the worst direction: a loss of 11 % on average


@dataclass(frozen=True, eq=False)
class Grid:
    lattice: Lattice
    sectors: list[Sector]
    indices: IntArray  # (N,): the cells that meet the domain, in the order of `patterns`
    fixed_work: int
    row_work: int  # for each row of weights

    @property
    def cells(self) -> IntArray:
        """Ring, row and column, (N, 3)."""
        return self.lattice.steps(self.indices)

    @property
    def points_m(self) -> RealArray:
        return self.lattice.points_m(self.indices)

    @property
    def shortlist_size(self) -> int:
        return int(np.clip(_SHORTLIST_SHARE * len(self.indices), _SHORTEST_LIST, _LONGEST_LIST))

    def patterns(self, panel: Panel, weights: ComplexArray) -> Iterator[ComplexArray]:
        """Σ_m w_jm · b_m for every cell, (N, J), in pieces. `panel` may be at a lower frequency than the grid's."""
        weights = np.ascontiguousarray(weights, np.complex64)
        for sector in self.sectors:
            yield from sector_patterns(panel, sector, weights)

    def work(self, rows: int, trials: int = 1) -> int:
        """Of `patterns` for so many rows, and of correlating each cell's pattern with `trials` series."""
        return self.fixed_work + rows * self.row_work + len(self.indices) * trials * (rows + ELEMENTWISE_WORK)

    def pointwise_work(self, points: int, rows: int) -> int:
        """Of the patterns at so many points, each from its own steering vector."""
        return points * self.lattice.panel.elements * (PHASOR_WORK + rows)


@lru_cache(maxsize=8)
def grid_of(panel: Panel, domain: Domain, density: int) -> Grid:
    lattice, sectors, work = lattice_of(panel, domain, density), [], np.zeros(2, int)
    for sector in sectors_of(lattice):
        sectors.append(sector)
        work += sector_work(panel, sector)
        check_work(work[0] + (1 + SKETCH_ROWS) * work[1])  # no search costs less, so a refusal comes early
    if not sectors:
        raise InputError("no part of the prior and the region lies in front of the surface")
    return Grid(lattice, sectors, np.concatenate([sector.cells for sector in sectors]), *work.tolist())


def check_work(work: int) -> None:
    if work > MAX_SEARCH_WORK:
        raise too_large(f"{MAX_SEARCH_WORK:.0e} operations")


def plan_search(grid: Grid, slots: int, trials: int, power_only: bool) -> bool:
    """At one frequency: whether to shortlist cells by back-projection, rather than score them all. Magnitudes cannot
    be projected back. `trials` counts the frequency offsets. Raises if the work is over the limit."""
    exact = grid.work(slots, trials)
    shortlisted = grid.work(trials + SKETCH_ROWS) + grid.pointwise_work(grid.shortlist_size, slots)
    shortlist = not power_only and exact > max(_QUICK_WORK, _LEAST_SAVING * shortlisted)
    check_work(shortlisted if shortlist else exact)
    return shortlist


def plan_band_search(grid: Grid, slots: int, trials: int, bands: int) -> int:
    """The most path lengths to try under each of `trials` frequency offsets, in so many sub-bands. Raises if even
    `LEAST_DELAYS` are over the limit."""
    delays = _MOST_DELAYS // trials
    while delays > LEAST_DELAYS and len(grid.indices) * trials * delays > MAX_SEARCH_CELLS // 4:
        delays //= 2
    delays = max(delays, LEAST_DELAYS)
    if len(grid.indices) * trials * delays > 2 * MAX_SEARCH_CELLS:
        raise too_large(f"{2 * MAX_SEARCH_CELLS:,} cells times delays")
    check_work(bands * grid.work(slots, trials * delays))
    return delays


def most_slots_of_fix(model: Model) -> int:
    most = most_slots(model.elements, len(model.frequencies_hz))
    return min(most, MAX_SLOT_NODES // len(gate_nodes(model))) if model.wideband else most


def check_search(model: Model, domain: Domain, slots: int, power_only: bool = False) -> None:
    """Refuse a search that is too large before any slot is played for it. The grid is kept for the search itself.

    The number of trial offsets depends on the slots' times, so only the search can count those.
    """
    check_slots(slots, model.elements, least=0, points=len(model.frequencies_hz))
    if slots > (most := most_slots_of_fix(model)):
        raise InputError(f"too many slots: {slots}; the limit for a fix over this band is {most}")
    power_only = power_only or model.unknowns.power_only
    try:
        for panel in model.panels:
            if model.wideband:
                grid = grid_of(panel.at(model.wavenumbers[-1]), domain, 1)
                plan_band_search(grid, slots, 1, len(sub_bands(panel, model.wavenumbers)))
            elif power_only or not within_one_cell(panel, domain):
                plan_search(grid_of(panel, domain, 1 + power_only), slots, 1, power_only)
    except InputError as error:  # a wrong unit is a common cause
        raise InputError("; ".join([str(error), *model.warnings])) from None


def within_one_cell(panel: Panel, domain: Domain) -> bool:
    """Whether the domain is so small that a grid would tell nothing."""
    nearest_m = math.dist(domain.centre_m, panel.centre_m) - domain.radius_m
    return domain.has_ball and domain.radius_m * (panel.tilt_rad + _TILT_FLOOR_RAD) < _ONE_CELL_RAD * nearest_m


def sub_bands(panel: Panel, wavenumbers: RealArray) -> list[slice]:
    """Equal parts of the band, each so narrow that the steering vector at its middle serves all of it."""
    path_spread_m = panel.offsets_m.std(1).max() + panel.source_path_m.std()
    count = int(np.clip(np.ceil(np.ptp(wavenumbers) / 2 * path_spread_m / _SQUINT_RAD), 1, len(wavenumbers)))
    return [slice(i * len(wavenumbers) // count, (i + 1) * len(wavenumbers) // count) for i in range(count)]
