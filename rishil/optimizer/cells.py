"""The cells of a codebook. They are about `spacing` wide in `coordinates`, whose unit is a beam's width in direction
or a step in inverse range. Unfinished codebooks resume by cell number, so the cells of a scene must never change.
"""

import math

import numpy as np

from rishil.model.arrays import IntArray, RealArray
from rishil.model.measurement import Model
from rishil.model.prior import Prior, draw
from rishil.model.quadrature import at_band_centre

_RING_RAD = 0.67  # RMS phase over the surface for a unit of inverse range; a beam's width in one cosine gives 1.8
_SLACK = 0.2  # a cell may be this share over the spacing before it is split
# Cells are found from positions drawn over the region. There must be enough to a cell to show where its edges are.
_FIRST_DRAWS, _MOST_DRAWS = 20_000, 1_000_000
_LEAST_DRAWS_PER_CELL, _DRAWS_PER_CELL = 100, 150
_BLENDED = 16  # positions nearest to a cell's middle, whose midpoints are the candidates for its centre
_DEPTH = 0.15  # of the range. Over more, a design would serve only the far end, where the PEB is largest
_WIDTH = 4 * _DEPTH  # of the range: bounds a cell sideways, where a small surface's beam would not
_BOX = 1.8  # a little over √3: a cube's corners are that far out along any axis
_CANDIDATES = 8  # for each position wanted, since most of the box lies outside the cell


def coordinates(model: Model, points: RealArray) -> RealArray:
    """(3 · surfaces, N) for points (N, 3): each surface's two direction cosines in beam widths, then each one's
    inverse range in rings."""
    cosines, rings = [], []
    for panel in at_band_centre(model).panels:
        local = panel.axes @ (points - panel.centre_m).T
        inverse = 1 / np.maximum(np.sqrt((local * local).sum(0)), 1e-9)
        cosines.append(local[:2] * inverse / panel.beam_width[:, None])
        rings.append(inverse[None] * (panel.curvature_rad_m / _RING_RAD))
    return np.concatenate(cosines + rings)


def cover_region(model: Model, spacing: float, most: int) -> RealArray | None:
    """The cells' centres (cells, 3), or None if there are more than `most`. The region is cut along each coordinate
    in turn, into equal parts about `spacing` wide."""
    count = _FIRST_DRAWS
    while True:
        points = _spread_over_region(model, count)
        cells: list[IntArray] = [np.arange(len(points))]
        for values in coordinates(model, points) / spacing:
            cells = [part for cell in cells for part in _split(cell, values[cell])]
            if len(cells) > most:
                return None
        if count >= min(_LEAST_DRAWS_PER_CELL * len(cells), _MOST_DRAWS):
            return np.array([_middle(model, points[cell]) for cell in cells])
        count = min(_DRAWS_PER_CELL * len(cells), _MOST_DRAWS)


def cell_points(model: Model, centre: RealArray, reach: float, count: int, rng: np.random.Generator) -> RealArray:
    """`count` positions whose coordinates are within `reach` of the centre's, (count, 3)."""
    distance = min(float(np.linalg.norm(centre - panel.centre_m)) for panel in model.panels)
    free, middle = np.eye(3)[model.free_axes], coordinates(model, centre[None])
    slopes = (coordinates(model, centre + 1e-6 * distance * free) - middle) / (1e-6 * distance * reach)
    # Candidates fill a box around the cell, which is far longer in some directions than in others.
    curvatures, axes = np.linalg.eigh(slopes.T @ slopes / len(model.panels))
    longest = distance * np.array([_DEPTH, _WIDTH, _WIDTH])[: len(free)]
    sides = np.minimum(_BOX / np.sqrt(np.maximum(curvatures, 1e-30)), longest)
    points = centre + (rng.uniform(-1, 1, (_CANDIDATES * count, len(free))) * sides) @ axes.T @ free
    inside = (np.abs(coordinates(model, points) - middle) <= reach).all(0) & model.in_front(points)
    return np.resize(np.vstack([points[inside], centre]), (count, 3))


def _spread_over_region(model: Model, count: int) -> RealArray:
    """Positions that meet every cell. Those close to a surface are tiny, so most points are drawn by direction and
    inverse range; what falls outside the region moves to its wall."""
    assert model.region is not None
    rng, low, high = np.random.default_rng(0), model.region.min_m, model.region.max_m
    parts = [draw(model, Prior(), count // 2, rng)]
    for panel in model.panels:
        size = count // len(model.panels)
        ranges = np.linalg.norm(parts[0] - panel.centre_m, axis=1)
        nearest = np.linalg.norm(np.clip(panel.centre_m, low, high) - panel.centre_m)
        # Like the estimator, this leaves out what is closer than the surface's own corners.
        closest = min(float(np.linalg.norm(panel.offsets_m[:, 0])), ranges.max() / 2)
        inverse = rng.uniform(1 / ranges.max(), 1 / max(float(nearest), closest, ranges.max() * 1e-6), size)
        sine, angle = np.sqrt(rng.random(size)), 2 * np.pi * rng.random(size)
        rays = np.column_stack([sine * np.cos(angle), sine * np.sin(angle), np.sqrt(1 - sine**2)]) @ panel.axes
        parts.append(np.clip(panel.centre_m + rays / inverse[:, None], low, high))
        parts = [part[np.linalg.norm(part - panel.centre_m, axis=1) >= closest] for part in parts]
    points = np.concatenate(parts)
    return points[model.in_front(points)]


def _split(members: IntArray, values: RealArray) -> list[IntArray]:
    """`members` in groups that each span about 1 of their `values`."""
    low, width = values.min(), np.ptp(values)
    if (count := math.ceil(width - _SLACK)) < 2:
        return [members]
    part = np.minimum(((values - low) * (count / width)).astype(int), count - 1)
    order = np.argsort(part, kind="stable")
    return np.split(members[order], np.flatnonzero(np.diff(part[order])) + 1)


def _middle(model: Model, points: RealArray) -> RealArray:
    """The position whose largest distance from any of `points`, in cell coordinates, is about the least."""
    values = coordinates(model, points)
    wanted = (values.min(1, keepdims=True) + values.max(1, keepdims=True)) / 2
    # Blends of two members stay in the region, and fill the gaps between them.
    nearest = points[np.argsort(np.abs(values - wanted).max(0), kind="stable")[:_BLENDED]]
    blends = (nearest[:, None] + nearest).reshape(-1, 3) / 2
    return blends[np.abs(coordinates(model, blends) - wanted).max(0).argmin()]
