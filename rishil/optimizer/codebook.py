"""The codebook: a lookup table with a design for each cell of the region."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.model.arrays import Array, IntArray, RealArray, phasor
from rishil.model.errors import InputError
from rishil.model.measurement import Model, as_points, model_of
from rishil.model.prior import Prior
from rishil.model.profiles import STATE
from rishil.model.scene import Scene
from rishil.model.surface import Surface
from rishil.optimizer.best import profiles_for
from rishil.optimizer.cells import cell_points, coordinates, cover_region
from rishil.optimizer.design import check_budget
from rishil.optimizer.joint import BATCH
from rishil.optimizer.plan import Plan

MAX_BYTES = 240 * 2**20
MAX_CELLS = 50_000
SPACING = 0.75  # over cells a whole beam wide, the PEB is a quarter higher
_REACH = 0.53  # of the spacing: a design serves this far from its cell's centre, so neighbours overlap
_STEPS = 30  # twice as many gain nothing on a cell
_PHASE_BITS = 8  # for a continuous surface; the rounding costs 0.003 % in PEB


@dataclass(frozen=True, eq=False)
class Codebook:
    """A plan for every cell of a scene's region. `rishil codebook` writes one, and `load_codebook` reads it."""

    scene: Scene = field(repr=False)
    slots: int
    spacing: float
    seed: int
    centres_m: RealArray = field(repr=False)  # (cells, 3)
    packed: IntArray = field(repr=False)  # (cells, bytes), each row from `pack`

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
        return Plan(self.scene, self.profiles(points[0]), Prior(points), "codebook", self.seed, [*self.model.warnings])

    def profiles(self, position: RealArray) -> Array:
        """(slots, M) for a position (3,); outside the region, those of the nearest cell."""
        return unpack(self.scene, self.packed[self.cell(position)], self.slots)

    def cell(self, position: RealArray) -> int:
        return int(np.abs(self._centres - coordinates(self.model, position[None])).max(0).argmin())

    def check(self, scene: Scene) -> None:
        """Refuse a scene in which these plans would aim wrongly."""
        ours, theirs = _design_inputs(self.scene), _design_inputs(scene)
        if differing := [key for key in ours if key in theirs and not _alike(ours[key], theirs[key])]:
            raise InputError(
                f"the codebook was made for another scene: they differ in {', '.join(differing[:4])}; "
                "make one for this scene with `rishil codebook`"
            )

    def check_covers(self, points: RealArray) -> None:
        if not (inside := self.model.in_region(points)).all():
            raise InputError(
                f"{points[~inside][0].tolist()} is outside the [region] that the codebook covers; "
                "design for it, or make a codebook for a larger region"
            )

    @cached_property
    def _centres(self) -> RealArray:
        return coordinates(self.model, self.centres_m)


@dataclass(frozen=True, eq=False)
class CodebookWork:
    """A codebook still to be designed. Its jobs, one a cell, are picklable and may run anywhere in any order."""

    scene: Scene
    slots: int
    spacing: float
    seed: int

    @cached_property
    def centres_m(self) -> RealArray:
        return cell_centres(self.scene, self.slots, self.spacing)

    def jobs(self) -> list[Callable[[], bytes]]:
        return [
            partial(design_cell, self.scene, centre, self.slots, self.spacing, self.seed, number)
            for number, centre in enumerate(self.centres_m)
        ]

    def assemble(self, results: Sequence[bytes]) -> Codebook:
        packed = np.frombuffer(b"".join(results), np.uint8).reshape(len(self.centres_m), -1)
        return Codebook(self.scene, int(self.slots), float(self.spacing), self.seed, self.centres_m, packed)


def cell_centres(scene: Scene, slots: int, spacing: float) -> RealArray:
    """The centres (cells, 3), once the arguments and the codebook's size are checked."""
    if scene.region is None:
        raise InputError("a codebook covers the scene's [region], and this scene has none; add one")
    if not 0.1 <= spacing <= 100:
        raise InputError(f"the spacing must be from 0.1 to 100 beam widths, not {spacing}")
    model = model_of(scene)
    check_budget(model, slots)
    most = min(MAX_CELLS, MAX_BYTES // packed_bytes(scene, slots))
    if (centres := cover_region(model, spacing, most)) is None:
        raise InputError(
            f"this codebook needs more than the limit of {most:,} cells ({MAX_BYTES // 2**20} MiB at most); "
            "shrink the [region], raise --spacing or lower --slots"
        )
    return centres


def design_cell(scene: Scene, centre: RealArray, slots: int, spacing: float, seed: int, number: int) -> bytes:
    """The packed plan of cell `number`. It allows for a moving user, so that tracking can play it too."""
    model, rng = model_of(scene), np.random.default_rng([seed, number])
    points = cell_points(model, centre, spacing * _REACH, BATCH * _STEPS, rng)
    return pack(scene, profiles_for(model, points, slots, rng, moving=True, steps=_STEPS))


def packed_bytes(scene: Scene, slots: int) -> int:
    return _bits(scene) * -(-slots * scene.elements // 8)


def pack(scene: Scene, profiles: Array) -> bytes:
    """Profiles (T, M) as bit planes, the lowest first."""
    if scene.continuous:
        profiles = np.rint(np.angle(profiles) / (2 * np.pi) * 2**_PHASE_BITS).astype(STATE)
    return b"".join(np.packbits(profiles.ravel() >> bit & 1).tobytes() for bit in range(_bits(scene)))


def unpack(scene: Scene, packed: IntArray, slots: int) -> Array:
    planes = np.asarray(packed, np.uint8).reshape(_bits(scene), -1)
    states, *higher = np.unpackbits(planes, axis=1, count=slots * scene.elements)
    for bit, plane in enumerate(higher, 1):
        states += plane * np.uint8(1 << bit)
    states = states.reshape(slots, -1)
    return phasor(states * (2 * np.pi / 2**_PHASE_BITS)) if scene.continuous else states.astype(STATE)


def _bits(scene: Scene) -> int:
    return max(((surface.state_count or 2**_PHASE_BITS) - 1).bit_length() for surface in scene.surfaces)


def _design_inputs(scene: Scene) -> dict[str, Any]:
    """What plans depend on, by the scene file's names.

    Power, wiring, addresses and `[simulation]` play no part. Nor do `[tolerances]`, a band's number of points or the
    value of its delay: under other values a plan is a little less than the best, but it still aims rightly.
    """
    model = model_of(scene)
    inputs = {
        "the number of surfaces": len(scene.surfaces),
        "the carrier": scene.wavelength_m,
        "base_station_m": scene.base_station_m,
        "[region]": scene.region and (scene.region.min_m, scene.region.max_m),
        "[band]": scene.band and (scene.band.start_hz, scene.band.stop_hz),
        "whether [band] has delay_s": model.delay_s is not None,
        **{f"[unknowns] {key}": value for key, value in scene.unknowns},
    }
    for number, (surface, panel) in enumerate(zip(scene.surfaces, model.panels, strict=True), 1):
        own = {key: getattr(surface, key) for key in ("rows", "columns", "pitch_m", "position_m", "stored_profiles")}
        own |= {"normal or up": panel.axes, "bits or states": panel.alphabet, "group": panel.block}
        own |= {"stuck": sorted(surface.stuck), "element_pattern": surface.element_pattern}
        own["modules or module_gap_m"] = _gaps(surface)
        own["outline or missing"] = panel.present
        own["calibrated elements"] = surface.measured and np.append(surface.measured.complex_gains, panel.coupling)
        name = "surface" if len(scene.surfaces) == 1 else f"surface {number}"
        inputs |= {f"[{name}] {key}": value for key, value in own.items()}
    return inputs


def _gaps(surface: Surface) -> list[float]:
    """The number of gaps between modules and their width, horizontally and then vertically."""
    (down, across), widths = surface.modules or (1, 1), surface.module_gap_m or (0, 0)
    return [
        value for gaps in zip((across - 1, down - 1), widths, strict=True) for value in (gaps if all(gaps) else (0, 0))
    ]


def _alike(one: Any, other: Any) -> bool:
    if one is None or other is None:
        return one is other
    return np.shape(one) == np.shape(other) and bool(np.allclose(one, other, rtol=1e-9, atol=1e-12))
