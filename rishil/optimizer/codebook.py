"""The lookup table: cells that cover the region, a design for each, and the cell of a position.

Cells are about `spacing` wide in `coordinates`, where a unit is a beam's width or a step in inverse range.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.model.arrays import Array, phasor
from rishil.model.errors import InputError
from rishil.model.measurement import Model, as_points, model_of
from rishil.model.prior import Prior, draw
from rishil.model.profiles import STATE
from rishil.model.scene import Scene
from rishil.optimizer.best import profiles_for
from rishil.optimizer.design import check_budget
from rishil.optimizer.joint import BATCH
from rishil.optimizer.plan import Plan

MAX_BYTES = 240 * 2**20
MAX_CELLS = 50_000
SPACING = 0.75  # over cells a whole beam wide, the PEB is a quarter higher
_RING_RAD = 0.67  # RMS phase over the surface for a unit of inverse range; a beam's width in one cosine gives 1.8
_SLACK = 0.2  # a cell may be this share over the spacing before it is split
_REACH = 0.53  # of the spacing: a design serves this far from its cell's centre, so neighbours overlap
_STEPS = 30  # twice as many gain nothing on a cell
_DEPTH = 0.15  # of the range. Over more, a design would serve only the far end, where the PEB is largest
_PHASE_BITS = 8  # for a continuous surface; the rounding costs 0.003 % in PEB


@dataclass(frozen=True, eq=False)
class Codebook:
    """A plan for every cell of a scene's region. `rishil codebook` writes one, and `load_codebook` reads it."""

    scene: Scene = field(repr=False)
    slots: int
    spacing: float
    seed: int
    centres_m: Array = field(repr=False)  # (cells, 3)
    packed: Array = field(repr=False)  # (cells, bytes), each row from `pack`

    @cached_property
    def model(self) -> Model:
        return model_of(self.scene)

    def __len__(self) -> int:
        return len(self.centres_m)

    def plan(self, at: ArrayLike) -> Plan:
        """The plan of the cell that holds `at`."""
        points = as_points(self.model, at)
        if len(points) > 1:
            raise InputError("a codebook's plan serves one position; `rishil.design` serves several")
        self.check_covers(points)
        return Plan(self.scene, self.profiles(points[0]), Prior(points), "codebook", self.seed)

    def profiles(self, position: Array) -> Array:
        """(slots, M) for a position (3,); outside the region, those of the nearest cell."""
        return unpack(self.scene, self.packed[self.cell(position)], self.slots)

    def cell(self, position: Array) -> int:
        return int(np.abs(self._centres - coordinates(self.model, position[None])).max(0).argmin())

    def check(self, scene: Scene) -> None:
        """Refuse a scene in which these plans would aim wrongly."""
        ours, theirs = _essence(self.scene), _essence(scene)
        if differing := [key for key in ours if key in theirs and not _alike(ours[key], theirs[key])]:
            raise InputError(
                f"the codebook was made for another scene: they differ in {', '.join(differing[:4])}; "
                "make one for this scene with `rishil codebook`"
            )

    def check_covers(self, points: Array) -> None:
        if not (inside := self.model.in_region(points)).all():
            raise InputError(
                f"{points[~inside][0].tolist()} is outside the [region] that the codebook covers; "
                "design for it, or make a codebook for a larger region"
            )

    @cached_property
    def _centres(self) -> Array:
        return coordinates(self.model, self.centres_m)


def coordinates(model: Model, points: Array) -> Array:
    """(3 · surfaces, N) for points (N, 3): each surface's two direction cosines in beam widths, then each one's
    inverse range in rings."""
    cosines, rings = [], []
    for panel in model.panels:
        local = panel.axes @ (points - panel.centre_m).T
        inverse = 1 / np.maximum(np.sqrt((local * local).sum(0)), 1e-9)
        cosines.append(local[:2] * inverse / panel.beam_width[:, None])
        rings.append(inverse[None] * (panel.curvature_rad_m / _RING_RAD))
    return np.concatenate(cosines + rings)


def cell_centres(scene: Scene, slots: int, spacing: float) -> Array:
    """(cells, 3). The region is cut along each coordinate in turn, into equal parts about `spacing` wide."""
    if scene.region is None:
        raise InputError("a codebook covers the scene's [region], and this scene has none; add one")
    if not 0.1 <= spacing <= 100:
        raise InputError(f"the spacing must be from 0.1 to 100 beam widths, not {spacing}")
    model = model_of(scene)
    check_budget(model, slots)
    most = min(MAX_CELLS, MAX_BYTES // packed_bytes(scene, slots))
    count = 20_000
    while True:
        points = _spread_over_region(model, count)
        cells = [np.arange(len(points))]
        for values in coordinates(model, points) / spacing:
            cells = [part for cell in cells for part in _split(cell, values[cell])]
            if len(cells) > most:
                raise InputError(
                    f"this codebook needs more than the limit of {most:,} cells ({MAX_BYTES // 2**20} MiB at most); "
                    "shrink the [region], raise --spacing or lower --slots"
                )
        if count >= min(100 * len(cells), 1_000_000):
            return np.array([_middle(model, points[cell]) for cell in cells])
        count = min(150 * len(cells), 1_000_000)


def design_cell(scene: Scene, centre: Array, slots: int, spacing: float, seed: int, number: int) -> bytes:
    """The packed plan of cell `number`. It allows for a moving user, so that tracking can play it too."""
    model, rng = model_of(scene), np.random.default_rng([seed, number])
    points = cell_points(model, centre, spacing * _REACH, BATCH * _STEPS, rng)
    return pack(scene, profiles_for(model, points, slots, rng, moving=True, steps=_STEPS))


def cell_points(model: Model, centre: Array, reach: float, count: int, rng: np.random.Generator) -> Array:
    """`count` positions whose coordinates are within `reach` of the centre's, (count, 3)."""
    distance = min(float(np.linalg.norm(centre - panel.centre_m)) for panel in model.panels)
    free, middle = np.eye(3)[model.free_axes], coordinates(model, centre[None])
    slopes = (coordinates(model, centre + 1e-6 * distance * free) - middle) / (1e-6 * distance * reach)
    # Candidates fill a box around the cell, which is far longer in some directions than in others.
    curvatures, axes = np.linalg.eigh(slopes.T @ slopes / len(model.panels))
    longest = _DEPTH * distance * np.array([1, 4, 4])[: len(free)]
    sides = np.minimum(1.8 / np.sqrt(np.maximum(curvatures, 1e-30)), longest)
    points = centre + (rng.uniform(-1, 1, (8 * count, len(free))) * sides) @ axes.T @ free
    inside = (np.abs(coordinates(model, points) - middle) <= reach).all(0) & model.in_front(points)
    return np.resize(np.vstack([points[inside], centre]), (count, 3))


def packed_bytes(scene: Scene, slots: int) -> int:
    return _bits(scene) * -(-slots * scene.elements // 8)


def pack(scene: Scene, profiles: Array) -> bytes:
    """Profiles (T, M) as bit planes, the lowest first."""
    if scene.continuous:
        profiles = np.rint(np.angle(profiles) / (2 * np.pi) * 2**_PHASE_BITS).astype(STATE)
    return np.packbits(profiles.ravel() >> np.arange(_bits(scene))[:, None] & 1, axis=1).tobytes()


def unpack(scene: Scene, packed: Array, slots: int) -> Array:
    states, *higher = np.unpackbits(packed.reshape(_bits(scene), -1), axis=1, count=slots * scene.elements)
    for bit, plane in enumerate(higher, 1):
        states += plane * np.uint8(1 << bit)
    states = states.reshape(slots, -1)
    return phasor(states * (2 * np.pi / 2**_PHASE_BITS)) if scene.continuous else states.astype(STATE)


def _bits(scene: Scene) -> int:
    return max(((surface.state_count or 2**_PHASE_BITS) - 1).bit_length() for surface in scene.surfaces)


def _spread_over_region(model: Model, count: int) -> Array:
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
        sine, turn = np.sqrt(rng.random(size)), 2 * np.pi * rng.random(size)
        rays = np.column_stack([sine * np.cos(turn), sine * np.sin(turn), np.sqrt(1 - sine**2)]) @ panel.axes
        parts.append(np.clip(panel.centre_m + rays / inverse[:, None], low, high))
        parts = [part[np.linalg.norm(part - panel.centre_m, axis=1) >= closest] for part in parts]
    points = np.concatenate(parts)
    return points[model.in_front(points)]


def _split(members: Array, values: Array) -> list[Array]:
    low, width = values.min(), np.ptp(values)
    if (count := math.ceil(width - _SLACK)) < 2:
        return [members]
    part = np.minimum(((values - low) * (count / width)).astype(int), count - 1)
    order = np.argsort(part, kind="stable")
    return np.split(members[order], np.flatnonzero(np.diff(part[order])) + 1)


def _middle(model: Model, points: Array) -> Array:
    """The position whose largest distance from any of `points`, in cell coordinates, is about the least."""
    values = coordinates(model, points)
    wanted = (values.min(1, keepdims=True) + values.max(1, keepdims=True)) / 2
    # Blends of two members stay in the region, and fill the gaps between them.
    nearest = points[np.argsort(np.abs(values - wanted).max(0), kind="stable")[:16]]
    blends = (nearest[:, None] + nearest).reshape(-1, 3) / 2
    return blends[np.abs(coordinates(model, blends) - wanted).max(0).argmin()]


def _essence(scene: Scene) -> dict[str, Any]:
    """What plans depend on, by the scene file's names. Power, wiring, addresses and `[simulation]` play no part."""
    essence = {
        "the number of surfaces": len(scene.surfaces),
        "the carrier": scene.wavelength_m,
        "base_station_m": scene.base_station_m,
        "[region]": scene.region and (scene.region.min_m, scene.region.max_m),
        **{f"[unknowns] {key}": value for key, value in scene.unknowns},
    }
    for number, (surface, panel) in enumerate(zip(scene.surfaces, model_of(scene).panels, strict=True), 1):
        own = {key: getattr(surface, key) for key in ("rows", "columns", "pitch_m", "position_m", "stored_profiles")}
        own |= {"normal or up": panel.axes, "bits or states": panel.alphabet, "group": panel.block}
        own["stuck"] = sorted(surface.stuck)
        name = "surface" if len(scene.surfaces) == 1 else f"surface {number}"
        essence |= {f"[{name}] {key}": value for key, value in own.items()}
    return essence


def _alike(one: Any, other: Any) -> bool:
    if one is None or other is None:
        return one is other
    return np.shape(one) == np.shape(other) and bool(np.allclose(one, other, rtol=1e-9, atol=1e-12))
