"""The bench as it really is: the scene's description, with the faults of `[simulation]` on top."""

import cmath
import math
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.section import parse
from rishil.model.simulation import Simulation
from rishil.model.surface import Surface
from rishil.model.wiring import Wiring

Point = tuple[float, ...]  # x, y, z in m

_STUCK_PHASES = 64  # a stuck element of a continuous surface takes one of this many phases
_TAPER_OFFSET = 0.3  # in half widths: how far from the centre a horn that is aimed by eye may put its peak


class _Fault(IntEnum):
    """Each fault has a random stream of its own, so that switching one on leaves the others as they were."""

    STATES = 0
    STUCK = 1
    GAINS = 2
    TURN = 3
    STATION = 4
    COUPLING = 5
    TAPER = 6


@dataclass(frozen=True, eq=False)
class Hardware:
    """One surface of M elements, row by row as seen from the front."""

    described: Surface
    centre_m: RealArray  # (3,)
    normal: RealArray  # (3,), towards the users
    offsets_m: RealArray  # (M, 3), from the centre
    squared_offsets_m2: RealArray  # (M,)
    unmoved_m: RealArray  # (M, 3): where the elements are before the surface is turned and shifted
    gains: ComplexArray  # (M,): how each element departs from the rest; zero where one is missing
    taper: RealArray  # (M,): the amplitude with which each is lit, beyond what the antennas and distances explain
    element_pattern: float  # q in an amplitude of cos^q on each leg
    amplitude_spread: bool  # whether each element has the path loss of its own distance, or that of the centre
    coupling: complex  # the share of its reflection that an element passes to each neighbour
    table: ComplexArray | None  # the response of each state; None if continuous
    stuck: IntArray  # element numbers
    stuck_at: ComplexArray  # their responses
    wiring: Wiring

    def reflection(self, states: Array) -> ComplexArray:
        """The responses (M,) to what a board decoded, in its own order and codes."""
        rows, columns = self.described.rows, self.described.columns
        if states.shape in (self.described.wiring.wire_shape(rows, columns), self.wiring.wire_shape(rows, columns)):
            states = self.wiring.from_wire(states, rows, columns)
        if states.shape != (rows, columns):
            raise InputError(f"states have shape {states.shape}, but the surface is {rows} x {columns}")
        if self.table is None:
            responses = states.ravel().astype(complex)
        elif states.dtype.kind not in "biu" or states.min() < 0 or states.max() >= len(self.table):
            raise InputError(f"states must be whole numbers from 0 to {len(self.table) - 1}")
        else:
            responses = self.table.take(states.ravel())
        responses[self.stuck] = self.stuck_at
        return responses

    def at_rest(self) -> ComplexArray:
        """The responses (M,) before any profile is set."""
        responses = np.full(len(self.gains), 0j if self.table is None else self.table[0])
        responses[self.stuck] = self.stuck_at
        return responses

    def from_neighbours(self, fields: ComplexArray) -> ComplexArray:
        """For each element, the sum of `fields` (..., M) over its four neighbours. None lies across a module's edge."""
        high, wide = self.described.module_shape
        grid = fields.reshape(-1, high, self.described.columns // wide, wide)
        total = np.zeros_like(grid)
        total[:, :-1] = grid[:, 1:]
        total[:, 1:] += grid[:, :-1]
        total[..., :-1] += grid[..., 1:]
        total[..., 1:] += grid[..., :-1]
        return total.reshape(fields.shape)


def hardware(scene: Scene) -> list[Hardware]:
    """Each surface as built. Equal surfaces and faults give the same object, so it can key a cache."""
    simulation = scene.simulation
    if len(simulation.surface) not in (0, len(scene.surfaces)):
        raise InputError(f"[simulation.surface] must be given once for each of the {len(scene.surfaces)} surface(s)")
    # What changes from trial to trial is left out of the key, so that a Monte Carlo study builds its board once.
    faults = simulation.model_copy(update={"seed": 0, "user_m": (), "path_m": (), "frequency_offset_hz": 0.0})
    beliefs = {"board": None, "measured": None}
    return [_built(surface.model_copy(update=beliefs), faults, index) for index, surface in enumerate(scene.surfaces)]


def true_station(scene: Scene) -> Point:
    """Where the base station really is."""
    faults = scene.simulation
    station: Point = faults.base_station_m or scene.base_station_m
    if not faults.station_error_m:
        return station
    error_m = faults.station_error_m * _stream(faults, 0, _Fault.STATION).standard_normal(3)
    return tuple((station + error_m).tolist())


@lru_cache(maxsize=16)
def _built(described: Surface, faults: Simulation, index: int) -> Hardware:
    surface = _true_surface(described, faults, index)
    table = _state_table(surface, faults, _stream(faults, index, _Fault.STATES))
    stuck, stuck_at = _stuck_elements(surface, table, faults.stuck_fraction, _stream(faults, index, _Fault.STUCK))

    turn_deg = faults.turn_deg + (faults.turn_error_deg or 0) * _stream(faults, index, _Fault.TURN).standard_normal(3)
    axes = _axes(surface)
    turned = np.array([_turned(axis, np.radians(turn_deg)) for axis in axes])
    layout_m = _layout(surface)

    errors = _stream(faults, index, _Fault.GAINS).standard_normal((2, surface.elements))
    coupling_deg = faults.coupling_deg
    if coupling_deg is None:
        coupling_deg = _stream(faults, index, _Fault.COUPLING).uniform(0, 360)
    return Hardware(
        described=described,
        centre_m=np.add(surface.position_m, faults.shift_m),
        normal=turned[2],
        offsets_m=np.asfortranarray(layout_m @ turned[:2]),  # each coordinate contiguous, for quick products
        squared_offsets_m2=(layout_m**2).sum(1),
        unmoved_m=surface.position_m + layout_m @ axes[:2],
        gains=_polar(errors[0] * faults.element_error_db, errors[1] * faults.element_error_deg)
        * surface.present.ravel(),
        taper=_taper(layout_m, faults, _stream(faults, index, _Fault.TAPER)),
        element_pattern=faults.element_pattern or surface.element_pattern or 0.0,
        amplitude_spread=faults.amplitude_spread or surface.element_pattern is not None,
        coupling=cmath.rect(faults.coupling or 0.0, math.radians(coupling_deg)),
        table=table,
        stuck=stuck,
        stuck_at=stuck_at,
        wiring=surface.wiring,
    )


def _stream(faults: Simulation, surface: int, fault: _Fault) -> np.random.Generator:
    return np.random.default_rng([faults.fault_seed, surface, fault.value, 0xFA])


def _true_surface(described: Surface, faults: Simulation, index: int) -> Surface:
    """`[surface]` with the keys of `[simulation.surface]` in place of its own."""
    given = faults.surface[index].given if faults.surface else {}
    if not given:
        return described
    try:
        if "states" in given and len(given["states"]) != described.state_count:
            raise InputError(f"states: expected {described.state_count or 'none'}, as in [surface]")
        return parse(Surface, {**dict(described), **({"bits": None} if "states" in given else {}), **given})
    except InputError as error:
        raise InputError(f"[simulation.surface]: {error}") from None


def _state_table(surface: Surface, faults: Simulation, rng: np.random.Generator) -> ComplexArray | None:
    """The response of each state, with errors of exactly the stated RMS. None for a continuous surface."""
    count = surface.state_count
    if count is None:
        return None
    table = _polar(*np.array(surface.states).T) if surface.states else np.exp(2j * np.pi * np.arange(count) / count)
    errors = rng.standard_normal((2, count))
    errors -= errors.mean(1, keepdims=True)  # what all states share is no error
    errors /= errors.std(1, keepdims=True)
    return table * _polar(errors[0] * faults.state_error_db, errors[1] * faults.state_error_deg)


def _stuck_elements(
    surface: Surface, table: ComplexArray | None, fraction: float, rng: np.random.Generator
) -> tuple[IntArray, ComplexArray]:
    """The numbers and responses of the stuck elements: a random `fraction`, and those that `surface` lists."""
    levels = np.exp(2j * np.pi * np.arange(_STUCK_PHASES) / _STUCK_PHASES) if table is None else table
    chosen = rng.permutation(surface.elements)[: round(fraction * surface.elements)]
    states = dict(zip(chosen.tolist(), rng.integers(len(levels), size=len(chosen)).tolist(), strict=True))
    states |= {row * surface.columns + column: state for row, column, state in surface.stuck}
    return np.array(list(states), int), levels[list(states.values())]


def _axes(surface: Surface) -> RealArray:
    """Unit vectors to the right, up and along the normal, as the rows of (3, 3)."""
    normal = np.array(surface.normal) / np.linalg.norm(surface.normal)
    up = surface.up - normal * (normal @ np.array(surface.up))
    up /= np.linalg.norm(up)
    return np.array([np.cross(up, normal), up, normal])


def _layout(surface: Surface) -> RealArray:
    """Each element's place to the right of the centre and above it, (M, 2) in m."""

    def along(count: int, module: int, pitch_m: float, gap_m: float) -> RealArray:
        steps = np.full(count, pitch_m)
        steps[::module] += gap_m
        places = np.cumsum(steps)
        return places - (places[0] + places[-1]) / 2

    (high, wide), gaps_m = surface.module_shape, surface.module_gap_m or (0.0, 0.0)
    right = along(surface.columns, wide, surface.pitch_m[0], gaps_m[0])
    down = along(surface.rows, high, surface.pitch_m[1], gaps_m[1])
    return np.stack(np.meshgrid(right, -down), axis=-1).reshape(-1, 2)


def _taper(layout_m: RealArray, faults: Simulation, rng: np.random.Generator) -> RealArray:
    """A Gaussian beam: the level is −taper_db · |u − u₀|² dB, where u runs from −1 to 1 between opposite edges."""
    half_widths_m = layout_m.max(0)
    peak = faults.taper_centre or rng.uniform(-_TAPER_OFFSET, _TAPER_OFFSET, 2)
    places = layout_m / np.where(half_widths_m > 0, half_widths_m, 1)
    return 10 ** (-(faults.taper_db or 0) * ((places - peak) ** 2).sum(1) / 20)


def _polar(db: RealArray, deg: RealArray) -> ComplexArray:
    return np.asarray(10 ** (db / 20) * np.exp(1j * np.radians(deg)), complex)


def _turned(vector: RealArray, turn_rad: RealArray) -> RealArray:
    """`vector` rotated by the rotation vector `turn_rad`, with Rodrigues' formula."""
    if not (angle := np.linalg.norm(turn_rad)):
        return vector
    axis = turn_rad / angle
    along = axis * (axis @ vector)
    return along + (vector - along) * np.cos(angle) + np.cross(axis, vector) * np.sin(angle)
