"""Measured or ray-traced channels from a file, which stand for the leg between the elements and the user."""

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from rishil.files.array_files import read_arrays
from rishil.files.arrays import MAX_INFLATED_BYTES, Variable
from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.simulation import Simulation
from rishil_sim.hardware import Hardware, Point

_SHAPES = "elements_m (M, 3), frequencies_hz (F,), positions_m (P, 3) and channels (P, F, M)"
_NAMES = ("elements_m", "frequencies_hz", "positions_m", "channels")

_POSITION_TOLERANCE_M = 0.005  # a position that is typed in whole centimetres still finds its entry
_ELEMENT_TOLERANCE = 0.05  # of the pitch: passes rounded coordinates, and catches a wrong pitch or centre
_FREQUENCY_TOLERANCE_HZ = 1e5  # this shifts the phase of a path of 10 m by only 1.2 degrees


@dataclass(frozen=True, eq=False)
class Replay:
    name: str
    elements_m: RealArray  # (M, 3)
    frequencies_hz: RealArray  # (F,)
    positions_m: RealArray  # (P, 3)
    channels: ComplexArray  # (P, F, M), in any unit
    chosen: int  # `replay_position`

    @property
    def default_place(self) -> Point:
        return tuple(self.positions_m[self.chosen].tolist())

    def leg(self, surface: Hardware, place: Point, frequencies_hz: RealArray | float) -> ComplexArray:
        """The file's field at the surface's elements, (F, M) or (M,), in 1/m.

        The file's unit is unknown, so its RMS at this position is set to that of free space, 1 / range. The scene's
        power and noise figure then set the signal-to-noise ratio as they do without a file.
        """
        channel = self.channels[self._position(place)].astype(complex)
        if not channel.any():
            raise InputError(f"{self.name}: the channels at ({_text(place)}) are all zero; choose another position")
        scale = np.sqrt(np.mean(np.abs(channel) ** 2)) * math.dist(place, surface.centre_m)
        return channel[self._frequencies(frequencies_hz)][..., self._elements(surface)] / scale

    def _position(self, place: Point) -> int:
        distances_m = np.linalg.norm(self.positions_m - place, axis=1)
        # A file may hold one position twice, and then `replay_position` tells them apart.
        nearest = self.chosen if distances_m[self.chosen] == distances_m.min() else int(distances_m.argmin())
        if distances_m[nearest] > _POSITION_TOLERANCE_M:
            raise InputError(
                f"{self.name} has no channel for a user at ({_text(place)}); the nearest of its {len(distances_m)} "
                f"position(s) is number {nearest}, at ({_text(self.positions_m[nearest])}). Put the user there"
            )
        return nearest

    def _frequencies(self, wanted_hz: RealArray | float) -> IntArray:
        nearest, misses_hz = _nearest(self.frequencies_hz[:, None], np.asarray(wanted_hz)[..., None])
        if misses_hz.max() > _FREQUENCY_TOLERANCE_HZ:
            raise InputError(
                f"{self.name} has no channel at {np.ravel(wanted_hz)[misses_hz.argmax()]:.10g} Hz; it holds "
                f"{len(self.frequencies_hz)} frequencies from {self.frequencies_hz.min():.10g} to "
                f"{self.frequencies_hz.max():.10g} Hz. Choose the carrier, or the [band], among them"
            )
        return nearest

    def _elements(self, surface: Hardware) -> IntArray:
        nearest, misses_m = _nearest(self.elements_m, surface.unmoved_m)
        misses_m[~surface.described.present.ravel()] = 0
        if misses_m.max() > _ELEMENT_TOLERANCE * min(surface.described.pitch_m):
            worst = int(misses_m.argmax())
            row, column = divmod(worst, surface.described.columns)
            raise InputError(
                f"{self.name} has no element at ({_text(surface.unmoved_m[worst])}), where the surface has row {row}, "
                f"column {column}; its {len(self.elements_m)} elements reach from ({_text(self.elements_m.min(0))}) "
                f"to ({_text(self.elements_m.max(0))}). Match `rows`, `columns`, `pitch_m` and the pose to them"
            )
        return nearest


def open_replay(simulation: Simulation) -> Replay | None:
    """The file that `replay` names, checked; None if it names none."""
    if not simulation.replay:
        return None
    path, chosen = Path(simulation.replay), simulation.replay_position or 0
    if path.suffix.lower() != ".npz":
        raise InputError(f"`replay` must name an .npz file with {_SHAPES}, not {path}")
    try:
        status = path.stat()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read {path}, which `replay` under [simulation] names: {reason}") from None
    elements_m, frequencies_hz, positions_m, channels = _read(path, (status.st_mtime_ns, status.st_size))
    if chosen >= len(positions_m):
        raise InputError(f"`replay_position` is {chosen}, but {path} holds positions 0 to {len(positions_m) - 1}")
    return Replay(str(path), elements_m, frequencies_hz, positions_m, channels, chosen)


@lru_cache(maxsize=1)
def _read(path: Path, _version: tuple[int, int]) -> tuple[Array, ...]:
    """The arrays in the order of `_NAMES`. `_version` keeps the cache from serving a file that has changed since."""
    arrays = read_arrays(path, _choose, MAX_INFLATED_BYTES)
    for name, array in arrays.items():
        if array.dtype.kind not in ("iufc" if name == "channels" else "iuf") or not np.isfinite(array).all():
            raise InputError(f"{path}: `{name}` must hold finite {'complex' if name == 'channels' else 'real'} numbers")
    return tuple(arrays[name] if name == "channels" else arrays[name].astype(float) for name in _NAMES)


def _choose(variables: dict[str, Variable]) -> dict[str, Variable]:
    if lacking := [name for name in _NAMES if name not in variables]:
        raise InputError(f"it lacks `{lacking[0]}`; a file to replay holds {_SHAPES}")
    *shapes, channels = (variables[name].shape for name in _NAMES)
    if len(channels) != 3 or 0 in channels or shapes != [(channels[2], 3), (channels[1],), (channels[0], 3)]:
        found = ", ".join(f"{name} {variables[name].shape}" for name in _NAMES)
        raise InputError(f"its shapes are {found}, but a file to replay holds {_SHAPES}")
    return {name: variables[name] for name in _NAMES}


def _nearest(known: RealArray, wanted: RealArray) -> tuple[IntArray, RealArray]:
    """For each of `wanted`, (..., D), the number of the nearest row of `known`, (K, D), and its distance."""
    from scipy.spatial import KDTree

    distances, numbers = KDTree(known).query(wanted)
    return np.asarray(numbers), np.asarray(distances)


def _text(point: Point | RealArray) -> str:
    return ", ".join(f"{x:g}" for x in np.round(point, 6) + 0.0)
