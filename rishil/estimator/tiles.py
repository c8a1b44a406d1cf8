"""Beamforming over many cells at once: Σ_m w_m · b_m(p) for each row w and each cell's point p.

Two factorizations make that cheap.

- A *tile* is a rectangle of cells in one ring. Within it, b is the exact steering vector of the tile's middle times a
  plane wave along each side of the surface, so the whole tile takes two small matrix products.
- A *sector* is a box of tiles. Near a large surface tiles are small and many. But within one sector a block of
  neighbouring elements acts as one element, so the blocks are summed first, and the tiles work on those sums. This is
  the subaperture step of fast back-projection.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from rishil.estimator.lattice import Lattice
from rishil.model.arrays import BoolArray, ComplexArray, IntArray, RealArray, phasor
from rishil.model.panel import Panel

# Work is counted in the complex multiplications that a matrix product does in the same time, by profiling.
ELEMENTWISE_WORK = 20
PHASOR_WORK = 60
_SECTOR_WORK = 2 * 10**6  # numpy's overhead for one sector's calls

_TILE_ERROR_RAD = 0.25  # RMS phase over the surface at a tile's edge: a 6 % loss. Twice this where rings are coarse
_BLOCK_ERROR_RAD = 0.3  # RMS phase over a block at a sector's edge: a 9 % loss
_BLOCK_SIDES = (2, 3, 4, 6, 8, 12, 16)
_LEAST_SAVING = 2.5  # blocks lose some signal, so they are summed only where that cuts the work by this factor
_LONGEST_TILE = 64  # cells; longer ones waste work on cells outside the domain
_CACHE_VALUES = 2**16  # as many complex numbers as fit the processor's cache
_MOST_VALUES = 2**21  # the most patterns in one piece, unless a single row of cells has more


@dataclass(frozen=True, eq=False)
class Sector:
    """N tiles of equal shape. A focus is three numbers: 1/range, v and u."""

    block: int  # elements along a block's side; 1 if they are not summed
    focus: RealArray  # (3,): the sector's middle
    middles: RealArray  # (N, 3): the mean of each tile's cells that meet the domain
    centres: RealArray  # (N, 3): the mean of all its cells
    spacing: RealArray  # (3,): from cell to cell
    kept: BoolArray  # (N, rows, columns): the cells that meet the domain
    cells: IntArray  # their flat indices in the lattice


@dataclass(frozen=True)
class _BlockChoice:
    side: int  # elements along a block's side
    shape: tuple[int, int, int]  # the most rings, rows and columns in a sector
    blocks: float  # on the surface
    work: float  # for each cell: the part that does not depend on the size of a tile


def sectors_of(lattice: Lattice) -> Iterator[Sector]:
    """Sectors that hold each cell of the domain once."""
    ring, (rings, rows, columns) = 0, lattice.shape
    choices = list(_block_choices(lattice))
    while ring < rings:
        block, (deep, high, wide) = _cheapest_block(lattice, ring, choices)
        slab = slice(ring, min(ring + deep, rings))
        met = lattice.meets_domain(slab, slice(0, rows), slice(0, columns))
        for down, across in product(_runs(met, 1, high), _runs(met, 2, wide)):
            if met[:, down, across].any():
                yield _sector(lattice, block, met[:, down, across], np.array([ring, down.start, across.start]))
        ring = slab.stop


def sector_work(panel: Panel, sector: Sector) -> tuple[int, int]:
    """The work of `sector_patterns`: a fixed part, and a part for each row of weights."""
    tiles, down, across = sector.kept.shape
    rows, columns = (-(-side // sector.block) for side in panel.shape)
    values = tiles * rows * columns + panel.elements * (sector.block > 1)
    products = tiles * across * rows * (columns + down)
    return _SECTOR_WORK + PHASOR_WORK * values, ELEMENTWISE_WORK * (values + 2 * len(sector.cells)) + products


def sector_patterns(panel: Panel, sector: Sector, weights: ComplexArray) -> Iterator[ComplexArray]:
    """Σ_m w_jm · b_m, (cells, J), for `weights` (J, M), in pieces that follow the order of `sector.cells`."""
    sides: list[RealArray] = [offsets.astype(np.float32) for offsets in _side_offsets(panel)]
    values, summed_path = weights.reshape(-1, *panel.shape), None
    if sector.block > 1:
        values = values * _steering(panel, _paths(sides, sector.focus[None]), sector.focus[None])
        for axis, side in enumerate(sides):
            starts = _block_starts(len(side), panel.module_shape[axis], sector.block)
            values = _block_sums(values, starts, axis + 1)
            sides[axis] = np.add.reduceat(side, starts) / np.diff(starts, append=len(side)).astype(np.float32)
        summed_path = _paths(sides, sector.focus[None])
    count, (tiles, down, across) = len(weights), sector.kept.shape
    along_rows, along_columns = (
        phasor(np.outer(side, panel.wavenumber * step * (np.arange(cells) - (cells - 1) / 2)).astype(np.float32))
        for side, step, cells in zip(sides, sector.spacing[1:], (down, across), strict=True)
    )
    together = max(_CACHE_VALUES // max(values.size, count * down * across), 1)
    rows_together = max(_MOST_VALUES // (count * across), 1)
    for part in (slice(start, start + together) for start in range(0, tiles, together)):
        path = _paths(sides, sector.middles[part], sector.centres[part])
        if summed_path is None:
            steering = _steering(panel, path, sector.middles[part])
        else:
            steering = phasor(np.float32(panel.wavenumber) * (summed_path - path))
        by_column = (steering[:, None] * values).reshape(-1, len(sides[1])) @ along_columns
        by_column = by_column.reshape(len(steering), count, len(sides[0]), across).transpose(2, 0, 3, 1)
        by_column = by_column.reshape(len(sides[0]), -1)
        for rows in (slice(start, start + rows_together) for start in range(0, down, rows_together)):
            patterns = (along_rows[:, rows].T @ by_column).reshape(-1, len(steering), across, count)
            yield patterns.swapaxes(0, 1)[sector.kept[part, rows]]


def _side_offsets(panel: Panel) -> tuple[RealArray, RealArray]:
    """Where the rows lie along `up`, and the columns along `right`, in m."""
    return panel.offsets_m[1, :: panel.shape[1]], panel.offsets_m[0, : panel.shape[1]]


def _paths(sides: list[RealArray], foci: RealArray, directions: RealArray | None = None) -> RealArray:
    """δ = |p − p_m| − |p − centre|, (N, rows, columns), at `foci` (N, 3). Given `directions`, also foci, the wavefront
    keeps its curvature but is tilted towards those."""
    z, x = sides[0][:, None], sides[1]
    inverse, v, u = foci.T[:, :, None, None].astype(np.float32)
    excess = (inverse * z - 2 * v) * z + (inverse * x - 2 * u) * x  # (|p − p_m|² − r²) / r
    path: RealArray = excess / (np.sqrt(np.maximum(1 + inverse * excess, 0)) + 1)
    if directions is not None:
        _, more_v, more_u = (directions - foci).T[:, :, None, None].astype(np.float32)
        path -= more_v * z + more_u * x
    return path


def _steering(panel: Panel, path: RealArray, foci: RealArray) -> ComplexArray:
    return panel.phasors(path.reshape(len(path), -1), (1 / foci[:, :1]).astype(np.float32)).reshape(path.shape)


def _block_starts(elements: int, module: int, block: int) -> IntArray:
    """No block spans the gap between two modules."""
    return (np.arange(0, elements, module)[:, None] + np.arange(0, module, block)).ravel()


def _block_sums(values: ComplexArray, starts: IntArray, axis: int) -> ComplexArray:
    """Sums over blocks along axis 1 or 2, as a matrix product, which is several times quicker than `reduceat`."""
    owner = np.searchsorted(starts, np.arange(values.shape[axis]), "right") - 1
    member = (owner == np.arange(len(starts))[:, None]).astype(np.float32)
    return (member @ values.view(np.float32)).view(np.complex64) if axis == 1 else values @ member.T


def _tile_shape(lattice: Lattice, ring: int, sine: float) -> IntArray:
    """The most rows and columns in a tile, at angles from the normal whose sine is up to `sine`.

    A step Δ in a direction cosine changes the wavefront's curvature by an RMS phase of about
    1.5 · curvature · Δ · sine / range, where the sine is that seen from the elements, not from their centre.
    """
    panel, inverse_range = lattice.panel, lattice.edges[ring : ring + 2].mean()
    sine = min(sine + float(np.linalg.norm(panel.offsets_m[:, 0])) * inverse_range / 3, 1)
    allowed_rad = _TILE_ERROR_RAD * min(lattice.coarsening, 2)
    width = 2 * allowed_rad / max(1.5 * panel.curvature_rad_m * inverse_range * sine, 1e-9)
    return np.clip(width / lattice.spacing[1:], 1, _LONGEST_TILE).astype(int)


def _block_choices(lattice: Lattice) -> Iterator[_BlockChoice]:
    """The sector that each size of block allows. It is the same in every ring."""
    panel = lattice.panel
    pitches_m = np.array([np.abs(np.diff(side)).min(initial=np.inf) for side in _side_offsets(panel)])
    for block in _BLOCK_SIDES:
        sides = np.minimum(block, panel.module_shape)
        rms_m = np.where(sides > 1, sides * pitches_m / np.sqrt(12), 1e-9)
        widths = 2 * _BLOCK_ERROR_RAD / (panel.wavenumber * rms_m)  # in v and u
        # An element x off the centre sees a change of 1/range as a change of direction, x times as large.
        depth = (widths / np.maximum(panel.offsets_m.std(1)[::-1], 1e-9)).min()
        shape = np.clip([depth, *widths] / np.maximum(lattice.spacing, 1e-30), 1, lattice.shape).astype(int)
        summing = (panel.elements + _SECTOR_WORK / PHASOR_WORK) / shape.prod()
        work = summing + panel.shape[1] / sides[1] / ELEMENTWISE_WORK
        yield _BlockChoice(block, tuple(shape.tolist()), panel.elements / sides.prod(), work)


def _cheapest_block(lattice: Lattice, ring: int, choices: list[_BlockChoice]) -> tuple[int, tuple[int, int, int]]:
    """The side of a block, and the most rings, rows and columns in a sector, that cost least from `ring` outward."""
    panel, (high, wide) = lattice.panel, _tile_shape(lattice, ring, 0.6).tolist()  # at a typical angle
    best, best_shape = 1, (1, *lattice.shape[1:])
    least = (panel.elements / (high * wide) + panel.shape[1] / ELEMENTWISE_WORK) / _LEAST_SAVING
    for choice in choices:
        work = choice.blocks / (min(high, choice.shape[1]) * min(wide, choice.shape[2])) + choice.work
        if work < least:
            best, best_shape, least = choice.side, choice.shape, work
    return best, best_shape


def _sector(lattice: Lattice, block: int, met: BoolArray, corner: IntArray) -> Sector:
    """Cut a box of cells into tiles. `met` says which meet the domain, and `corner` is its first cell."""
    down, across = _runs(met, 1, met.shape[1])[0], _runs(met, 2, met.shape[2])[0]
    met, corner = met[:, down, across], corner + np.array([0, down.start, across.start])
    origin = np.array([lattice.edges[:2].mean(), lattice.vs[0], lattice.us[0]])
    spacing = lattice.spacing * [-1, 1, 1]
    row, column = np.nonzero(met.any(0))
    sine = np.hypot(lattice.vs[corner[1] + row], lattice.us[corner[2] + column]).max()
    counts = -(-np.array(met.shape[1:]) // _tile_shape(lattice, corner[0], sine))
    high, wide = -(-np.array(met.shape[1:]) // counts)
    padded = np.zeros((len(met), counts[0] * high, counts[1] * wide), bool)
    padded[:, : met.shape[1], : met.shape[2]] = met
    kept = padded.reshape(len(met), counts[0], high, counts[1], wide).swapaxes(2, 3)
    filled = kept.any((3, 4))
    kept, firsts = kept[filled], corner + np.argwhere(filled) * [1, high, wide]
    within = np.column_stack([np.zeros(len(kept)), kept.sum(2) @ np.arange(high), kept.sum(1) @ np.arange(wide)])
    middles = origin + spacing * (firsts + within / kept.sum((1, 2))[:, None])
    centres = origin + spacing * (firsts + np.array([0, high - 1, wide - 1]) / 2)
    flat = np.ravel_multi_index(tuple(firsts.T), lattice.shape)[:, None, None]
    cells = (flat + np.arange(high)[:, None] * lattice.shape[2] + np.arange(wide))[kept].astype(np.int32)
    focus = origin + spacing * (corner + (np.array(met.shape) - 1) / 2)
    return Sector(block, focus, middles, centres, spacing, kept, cells)


def _runs(used: BoolArray, axis: int, longest: int) -> list[slice]:
    """Equal runs along one axis of a box of cells, none longer than `longest`, from the first used cell to the last."""
    where = np.flatnonzero(used.any(tuple(other for other in range(used.ndim) if other != axis)))
    if not len(where):
        return []
    span = where[-1] + 1 - where[0]
    count = -(-span // longest)
    return [slice(*ends) for ends in pairwise((where[0] + np.arange(count + 1) * span // count).tolist())]
