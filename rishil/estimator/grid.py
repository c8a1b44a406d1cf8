"""The cells of the coarse search, over the two direction cosines and 1/range.

Cells are grouped in tiles. Within one, the steering vector is the exact one at the tile's middle times a plane wave
along each side of the surface, so a tile's patterns are two small matrix products.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from rishil.estimator.domain import Domain
from rishil.model.arrays import Array, phasor
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SEARCH_CELLS, MAX_SEARCH_WORK
from rishil.model.measurement import Model
from rishil.model.panel import Panel

_RING_ERROR_RAD = 0.15  # RMS phase error over the surface, halfway between two rings
_TILE_ERROR_RAD = 0.25  # and at the edge of a tile
_QUICK_ELEMENTS = 4096  # up to here, building the grid tells its size soon enough


@dataclass(frozen=True, eq=False)
class Tile:
    middle_m: Array  # (3,)
    along_columns: Array  # (cells across, columns): plane waves
    along_rows: Array  # (cells down, rows)
    kept: Array  # which of the tile's cells meet the domain


@dataclass(frozen=True, eq=False)
class Grid:
    tiles: list[Tile]
    cells: Array  # (N, 3): ring, and steps along up and right
    points_m: Array  # (N, 3)


def too_large(what: str) -> InputError:
    return InputError(f"the search is over the limit of {what}; shrink the [region], or give a prior (`at`, `radius`)")


def check_search(model: Model, domain: Domain, slots: int, power_only: bool = False) -> None:
    """Refuse a search that is too large before anything is built for it. Tiles are counted from a sample of cells."""
    for panel in model.panels if model.elements > _QUICK_ELEMENTS else ():
        edges, (us, half_u), (vs, half_v) = _steps(panel, domain, 1 + (power_only or model.unknowns.power_only))
        rays, spread, visible = _rays(panel, us[:: len(us) // 48 + 1], vs[:: len(vs) // 48 + 1], half_u, half_v)
        tiles = []
        for ring in range(0, len(edges) - 1, len(edges) // 48 + 1):
            met = visible & ~np.isnan(domain.along(panel.centre_m, rays, 1 / edges[ring], 1 / edges[ring + 1], spread))
            across, down = (max(int(n), 1) for n in _tile_cells(panel, edges[ring : ring + 2].mean(), half_u, half_v))
            tiles.append(met.mean() * len(us) * len(vs) / (across * down))
        if max(slots, 40) * 10 * np.mean(tiles) * (len(edges) - 1) * panel.elements > MAX_SEARCH_WORK:
            raise too_large(f"{MAX_SEARCH_WORK:.0e} operations")


@lru_cache(maxsize=8)
def grid_of(panel: Panel, domain: Domain, fineness: int) -> Grid:
    edges, (us, half_u), (vs, half_v) = _steps(panel, domain, fineness)
    rays, spread, visible = _rays(panel, us, vs, half_u, half_v)
    waves = [_plane_waves(panel, us, 0), _plane_waves(panel, vs, 1)]
    tiles, cells, points = [], [], []
    for ring in range(len(edges) - 1):
        inverse_range = edges[ring : ring + 2].mean()
        ranges = domain.along(panel.centre_m, rays, 1 / edges[ring], 1 / edges[ring + 1], spread)
        kept = (visible & ~np.isnan(ranges)).reshape(len(vs), len(us))
        most_across, most_down = _tile_cells(panel, inverse_range, half_u, half_v)
        for down in _runs(np.asarray(kept.any(1)), most_down):
            for across in _runs(np.asarray(kept[down].any(0)), most_across):
                local = np.flatnonzero(kept[down, across])
                row, column = np.divmod(local, across.stop - across.start)
                row, column = row + down.start, column + across.start
                index = row * len(us) + column
                middle = np.argmin((us[column] - us[column].mean()) ** 2 + (vs[row] - vs[row].mean()) ** 2)
                ray = rays[index[middle]]
                shift = [_plane_waves(panel, np.array([ray @ panel.axes[axis]]), axis).conj() for axis in (0, 1)]
                middle_m = panel.centre_m + ray / inverse_range
                tiles.append(Tile(middle_m, waves[0][across] * shift[0], waves[1][down] * shift[1], local))
                cells.append(np.column_stack([np.full(len(local), ring), row, column]))
                points.append(panel.centre_m + rays[index] * ranges[index, None])
        if len(tiles) * panel.elements * 40 > MAX_SEARCH_WORK / 10:
            raise too_large(f"{MAX_SEARCH_WORK:.0e} operations")
    if not tiles:
        raise InputError("no part of the prior and the region lies in front of the surface")
    return Grid(tiles, np.concatenate(cells).astype(np.int32), np.concatenate(points))


def _steps(panel: Panel, domain: Domain, fineness: int) -> tuple[Array, tuple[Array, float], tuple[Array, float]]:
    """The rings' edges in 1/range, and `_cosines` along right and up."""
    near, far = domain.ranges(panel)
    rings = int(np.ceil((1 / near - 1 / far) * fineness * panel.curvature_rad_m / (2 * _RING_ERROR_RAD))) or 1
    (us, half_u), (vs, half_v) = (_cosines(panel, domain, axis, fineness) for axis in (0, 1))
    if rings * len(us) * len(vs) > MAX_SEARCH_CELLS:
        raise too_large(f"{MAX_SEARCH_CELLS:,} cells")
    return np.linspace(1 / near, 1 / far, rings + 1), (us, half_u), (vs, half_v)


def _rays(panel: Panel, us: Array, vs: Array, half_u: float, half_v: float) -> tuple[Array, Array, Array]:
    """For each pair of cosines: the direction, half a cell along each axis of the scene, and whether it is real."""
    u, v = (mesh.ravel() for mesh in np.meshgrid(us, vs))
    lean = np.hypot(u, v)
    half = np.hypot(half_u, half_v)
    inward = np.minimum(1, 0.9995 / np.maximum(lean, 1e-9))
    depth = np.sqrt(1 - (lean * inward) ** 2)
    rays = np.column_stack([u * inward, v * inward, depth]) @ panel.axes
    half_depth = np.sqrt(1 - np.clip(lean - half, 0, 1) ** 2) - np.sqrt(1 - np.minimum(lean + half, 1) ** 2)
    spread = np.abs([half_u, half_v] * panel.axes[:2].T).sum(1) + np.abs(half_depth[:, None] * panel.axes[2])
    return rays, spread, lean < 1 + half / 2


def _tile_cells(panel: Panel, inverse_range: float, half_u: float, half_v: float) -> tuple[float, float]:
    """The most cells across and down a tile."""
    width = 2 * _TILE_ERROR_RAD / max(1.5 * panel.curvature_rad_m * inverse_range, 1e-9)
    return min(width / (2 * half_u), 64), min(width / (2 * half_v), 64)


def _cosines(panel: Panel, domain: Domain, axis: int, fineness: int) -> tuple[Array, float]:
    """Cell centres at most half a beam apart along one side of the panel, and half their spacing."""
    low, high = -1.0, 1.0
    towards = domain.centre_m - panel.centre_m
    if (distance := np.linalg.norm(towards)) > domain.radius_m:
        angle = np.arccos(np.clip(towards @ panel.axes[axis] / distance, -1, 1))
        cone = np.arcsin(domain.radius_m / distance)
        low, high = np.cos(min(angle + cone, np.pi)), np.cos(max(angle - cone, 0))
    count = max(int(np.ceil(2 * fineness * (high - low) / panel.beam_width[axis] - 1e-9)), 3)
    half = max(high - low, 1e-12) / count / 2
    return low + half * (1 + 2 * np.arange(count)), half


def _plane_waves(panel: Panel, cosines: Array, axis: int) -> Array:
    columns = panel.shape[1]
    offsets = panel.offsets_m[0, :columns] if axis == 0 else panel.offsets_m[1, ::columns]
    return phasor((panel.wavenumber * cosines[:, None] * offsets).astype(np.float32))


def _runs(used: Array, longest: float) -> list[slice]:
    """Equal runs that cover the used cells."""
    where = np.flatnonzero(used)
    if not len(where):
        return []
    count = int(np.ceil((where[-1] + 1 - where[0]) / max(int(longest), 1)))
    bounds = (where[0] + np.arange(count + 1) * (where[-1] + 1 - where[0]) // count).tolist()
    return [slice(a, b) for a, b in pairwise(bounds) if used[a:b].any()]
