"""The cells of the coarse search, evenly spaced in the two direction cosines (u, v) and in 1/range.

A cell is named by its ring (a step in 1/range), row (in v, along `up`) and column (in u, along `right`), or by one
flat index over those three.
"""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.domain import Domain
from rishil.model.arrays import BoolArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SEARCH_CELLS, MAX_SEARCH_DIRECTIONS
from rishil.model.panel import Panel

_RING_ERROR_RAD = 0.15  # RMS phase over the surface, halfway between two rings: a 2 % loss
_CHEAP_CELLS = 50_000  # beyond this many, the rings are set further apart
_MOST_COARSENING = 3.0  # the loss between rings is then 18 %, the same as between two rows or columns
_GRAZING = 0.9995  # the largest sine of an angle from the normal, so that every cell lies in front of the surface


def too_large(limit: str) -> InputError:
    return InputError(f"the search is over the limit of {limit}; shrink the [region], or give a prior (`at`, `radius`)")


@dataclass(frozen=True, eq=False)
class Lattice:
    panel: Panel
    edges: RealArray  # (rings + 1,): 1/range in 1/m, nearest first
    us: RealArray  # (columns,)
    vs: RealArray  # (rows,)
    entry_m: RealArray  # (rows, columns): the range at which each direction enters the domain
    exit_m: RealArray  # and leaves it; less than `entry_m` if it misses
    coarsening: float  # how many times further apart the rings are than in a small search

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.edges) - 1, len(self.vs), len(self.us)

    @property
    def spacing(self) -> RealArray:
        """From one ring, row and column to the next, (3,)."""
        return np.array([self.edges[0] - self.edges[1], self.vs[1] - self.vs[0], self.us[1] - self.us[0]])

    def meets_domain(self, rings: slice, rows: slice, columns: slice) -> BoolArray:
        near_m, far_m = (1 / edges[rings, None, None] for edges in (self.edges[:-1], self.edges[1:]))
        return np.maximum(self.entry_m[rows, columns], near_m) <= np.minimum(self.exit_m[rows, columns], far_m)

    def steps(self, cells: IntArray) -> IntArray:
        """Ring, row and column, (N, 3), of flat indices."""
        return np.column_stack(np.unravel_index(cells, self.shape))

    def points_m(self, cells: IntArray) -> RealArray:
        """The middle of the part of each cell that meets the domain, (N, 3)."""
        ring, row, column = np.unravel_index(cells, self.shape)
        nearest = np.minimum(1 / self.entry_m[row, column], self.edges[ring])
        farthest = np.maximum(1 / self.exit_m[row, column], self.edges[ring + 1])
        return (
            self.panel.centre_m + _rays(self.panel, self.us[column], self.vs[row]) * 2 / (nearest + farthest)[:, None]
        )


def lattice_of(panel: Panel, domain: Domain, density: int) -> Lattice:
    """`density` divides every step: a squared pattern, for power readings, needs 2."""
    near_m, far_m = domain.ranges(panel)
    rings = (1 / near_m - 1 / far_m) * density * panel.curvature_rad_m / (2 * _RING_ERROR_RAD)
    spans = [_cosine_span(panel, domain, axis, density) for axis in (0, 1)]
    directions = spans[0][2] * spans[1][2]
    coarsening = float(np.clip(np.sqrt(rings * directions / density**3 / _CHEAP_CELLS), 1, _MOST_COARSENING))
    count = max(int(np.ceil(rings / coarsening)), 1)
    if count * directions > MAX_SEARCH_CELLS:
        raise too_large(f"{MAX_SEARCH_CELLS:,} cells")
    if directions > MAX_SEARCH_DIRECTIONS:
        raise too_large(f"{MAX_SEARCH_DIRECTIONS:,} directions")
    us, vs = (low + width * (np.arange(cells) + 0.5) / cells for low, width, cells in spans)
    entry_m, exit_m = _ranges_in_domain(panel, domain, us, vs)
    edges = np.linspace(1 / near_m, 1 / far_m, count + 1)
    return Lattice(panel, edges, us, vs, entry_m, exit_m, max(float(np.ceil(rings)) / count, 1))


def _cosine_span(panel: Panel, domain: Domain, axis: int, density: int) -> tuple[float, float, int]:
    """The least direction cosine along one side of the panel, the span, and the number of cells half a beam apart."""
    low, high = -1.0, 1.0
    towards = domain.centre_m - panel.centre_m
    if (distance := np.linalg.norm(towards)) > domain.radius_m:
        angle = np.arccos(np.clip(towards @ panel.axes[axis] / distance, -1, 1))
        cone = np.arcsin(domain.radius_m / distance)
        low, high = np.cos(min(angle + cone, np.pi)), np.cos(max(angle - cone, 0))
    # Modules with a gap between them make narrower lobes than a filled aperture of their width. The RMS width tells.
    rms_aperture_m = np.sqrt(12) * panel.offsets_m[axis].std()
    beams_per_cosine = max(1 / panel.beam_width[axis], rms_aperture_m * panel.wavenumber / (2 * np.pi))
    return low, max(high - low, 1e-9), max(int(np.ceil(2 * density * (high - low) * beams_per_cosine - 1e-9)), 3)


def _rays(panel: Panel, u: RealArray, v: RealArray) -> RealArray:
    """Unit vectors (N, 3) in the scene's axes. Cosines beyond the horizon are drawn in to it."""
    sine = np.hypot(u, v)
    inward = np.minimum(1, _GRAZING / np.maximum(sine, 1e-9))
    return np.column_stack([u * inward, v * inward, np.sqrt(1 - (sine * inward) ** 2)]) @ panel.axes


def _ranges_in_domain(panel: Panel, domain: Domain, us: RealArray, vs: RealArray) -> tuple[RealArray, RealArray]:
    """For each direction, the first and last range r at which centre + r · ray is within half a cell of the domain.
    This is the slab test of a ray against a box, and then against the prior's ball."""
    u, v = (mesh.ravel() for mesh in np.meshgrid(us, vs))
    halves = np.array([us[1] - us[0], vs[1] - vs[0]]) / 2
    rays, sine, half = _rays(panel, u, v), np.hypot(u, v), np.hypot(*halves)
    half_depth = np.sqrt(1 - np.clip(sine - half, 0, 1) ** 2) - np.sqrt(1 - np.minimum(sine + half, 1) ** 2)
    slack = np.abs(halves * panel.axes[:2].T).sum(1) + np.abs(half_depth[:, None] * panel.axes[2])  # a metre of range
    first, last = np.full(len(rays), 1e-30), np.where(sine < 1 + half / 2, np.inf, -np.inf)
    for slope, room in ((rays + slack, domain.low_m - panel.centre_m), (slack - rays, panel.centre_m - domain.high_m)):
        crossing = room / np.where(slope == 0, 1e-30, slope)  # each face asks for r · slope ≥ room
        first = np.maximum(first, np.where(slope >= 0, crossing, -np.inf).max(1))
        last = np.minimum(last, np.where(slope < 0, crossing, np.inf).min(1))
    if domain.has_ball:
        towards = domain.centre_m - panel.centre_m
        closest = rays @ towards
        radius = domain.radius_m + (np.linalg.norm(towards) + domain.radius_m) * np.linalg.norm(slack, axis=1)
        square = radius**2 - (towards @ towards - closest**2)
        half_chord = np.where(square >= 0, np.sqrt(np.abs(square)), -np.inf)
        first, last = np.maximum(first, closest - half_chord), np.minimum(last, closest + half_chord)
    return first.reshape(len(vs), len(us)), last.reshape(len(vs), len(us))
