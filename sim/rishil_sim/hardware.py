"""A surface as it really is: the scene's description, with the faults of `[simulation]` on top."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.section import parse
from rishil.model.simulation import Simulation
from rishil.model.surface import Surface
from rishil.model.wiring import Wiring

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Hardware:
    """M elements, row by row as seen from the front."""

    described: Surface
    centre_m: Array  # (3,)
    normal: Array  # (3,)
    offsets_m: Array  # (M, 3), from the centre
    gains: Array  # (M,) complex: how each element departs from the rest
    table: Array | None  # the response of each state; None if continuous
    stuck: Array  # element numbers
    stuck_at: Array  # their responses
    wiring: Wiring

    def reflection(self, states: Array) -> Array:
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

    def at_rest(self) -> Array:
        responses = np.full(len(self.gains), 0j if self.table is None else self.table[0])
        responses[self.stuck] = self.stuck_at
        return responses


def hardware(scene: Scene) -> list[Hardware]:
    simulation = scene.simulation
    if len(simulation.surface) not in (0, len(scene.surfaces)):
        raise InputError(f"[simulation.surface] must be given once for each of the {len(scene.surfaces)} surface(s)")
    # What changes from trial to trial is left out of the key, so that a Monte Carlo study builds its board once.
    faults = simulation.model_copy(update={"seed": 0, "user_m": (), "path_m": (), "frequency_offset_hz": 0.0})
    return [_built(s.model_copy(update={"board": None}), faults, i) for i, s in enumerate(scene.surfaces)]


@lru_cache(maxsize=16)
def _built(described: Surface, faults: Simulation, index: int) -> Hardware:
    surface = described
    if faults.surface and (given := faults.surface[index].given):
        try:
            if "states" in given and len(given["states"]) != described.state_count:
                raise InputError(f"states: expected {described.state_count or 'none'}, as in [surface]")
            surface = parse(Surface, {**dict(described), **({"bits": None} if "states" in given else {}), **given})
        except InputError as error:
            raise InputError(f"[simulation.surface]: {error}") from None
    # A stream for each fault, so that switching one on leaves the others as they were.
    states_rng, stuck_rng, gains_rng = (np.random.default_rng([faults.fault_seed, index, k, 0xFA]) for k in range(3))

    table = _table(surface)
    if table is not None:
        errors = states_rng.standard_normal((2, len(table)))
        errors -= errors.mean(1, keepdims=True)  # what all states share is no error
        table = table * _factor(errors / errors.std(1, keepdims=True), faults.state_error_db, faults.state_error_deg)
    levels = np.exp(2j * np.pi * np.arange(64) / 64) if table is None else table
    chosen = stuck_rng.permutation(surface.elements)[: round(faults.stuck_fraction * surface.elements)]
    stuck = dict(zip(chosen.tolist(), stuck_rng.integers(len(levels), size=len(chosen)).tolist(), strict=True))
    stuck |= {row * surface.columns + column: state for row, column, state in surface.stuck}

    normal = np.array(surface.normal) / np.linalg.norm(surface.normal)
    up = surface.up - normal * (normal @ np.array(surface.up))
    normal, up = (_turned(axis, np.radians(faults.turn_deg)) for axis in (normal, up / np.linalg.norm(up)))
    across = (np.arange(surface.columns) - (surface.columns - 1) / 2) * surface.pitch_m[0]
    down = ((surface.rows - 1) / 2 - np.arange(surface.rows)) * surface.pitch_m[1]
    spread = gains_rng.standard_normal((2, surface.elements))
    return Hardware(
        described=described,
        centre_m=np.add(surface.position_m, faults.shift_m),
        normal=normal,
        offsets_m=(across[None, :, None] * np.cross(up, normal) + down[:, None, None] * up).reshape(-1, 3),
        gains=_factor(spread, faults.element_error_db, faults.element_error_deg),
        table=table,
        stuck=np.array(list(stuck), int),
        stuck_at=levels[list(stuck.values())],
        wiring=surface.wiring,
    )


def _table(surface: Surface) -> Array | None:
    if surface.states:
        return _factor(np.array(surface.states).T, 1, 1)
    count = surface.state_count
    return None if count is None else np.exp(2j * np.pi * np.arange(count) / count)


def _factor(sizes: Array, db: float, deg: float) -> Array:
    return 10 ** (sizes[0] * db / 20) * np.exp(1j * np.radians(sizes[1] * deg))


def _turned(vector: Array, turn_rad: Array) -> Array:
    """Rodrigues' formula."""
    if not (angle := np.linalg.norm(turn_rad)):
        return vector
    axis = turn_rad / angle
    along = axis * (axis @ vector)
    return along + (vector - along) * np.cos(angle) + np.cross(axis, vector) * np.sin(angle)
