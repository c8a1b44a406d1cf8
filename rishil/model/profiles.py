"""Profiles and their samples.

Inside rishil, T profiles are one (T, M) array over the elements of all surfaces: integer states, or complex responses
on a continuous surface. Users see (T, rows, columns), and a tuple of such arrays for several surfaces.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rishil.model.arrays import Array
from rishil.model.band import Band
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.scene import Scene
from rishil.model.surface import Surface

States = Array | tuple[Array, ...]  # as users see profiles: (..., rows, columns), and for several surfaces a tuple
STATE = np.int16  # signed, so that a user's `1 - 2 * states` does not wrap


def per_surface(scene: Scene, profiles: Array) -> tuple[Array, ...]:
    """(..., M) as one (..., rows, columns) array for each surface."""
    parts, start = [], 0
    for surface in scene.surfaces:
        own, start = profiles[..., start : start + surface.elements], start + surface.elements
        parts.append(own.reshape(*profiles.shape[:-1], surface.rows, surface.columns))
    return tuple(parts)


def as_states(scene: Scene, profiles: Array) -> States:
    parts = per_surface(scene, profiles)
    return parts if len(parts) > 1 else parts[0]


def as_profiles(scene: Scene, states: Any) -> Array:
    """A user's states, or complex responses, checked and flattened."""
    if states is None:
        raise InputError("`states` is None; for a continuous surface pass `plan.weights`")
    several = len(scene.surfaces) > 1
    if several and (not isinstance(states, tuple | list) or len(states) != len(scene.surfaces)):
        raise InputError(f"`states` must be a tuple with one array for each of the {len(scene.surfaces)} surfaces")
    parts = [_checked(s, part) for s, part in zip(scene.surfaces, states if several else [states], strict=True)]
    if len({(len(part), part.dtype.kind) for part in parts}) > 1:
        raise InputError("`states` must have the same number of slots, and the same type, for every surface")
    return np.hstack(parts) if several else parts[0]


def _checked(surface: Surface, states: Any) -> Array:
    try:
        array = np.asarray(states)
    except ValueError:
        raise InputError("the patterns in `states` differ in length") from None
    if array.shape[1:] not in ((surface.rows, surface.columns), (surface.elements,)):
        raise InputError(
            f"`states` has shape {array.shape}, but this surface needs (slots, {surface.rows}, {surface.columns})"
        )
    check_slots(len(array), surface.elements, why="a fix")
    array = array.reshape(len(array), -1)
    if array.dtype.kind not in "biufc" or (array.dtype.kind in "fc" and not np.isfinite(array).all()):
        raise InputError("`states` must hold finite numbers")
    if array.dtype.kind == "c":
        return array
    if surface.state_count is None:
        raise InputError("a continuous surface takes complex responses, such as `plan.weights`, not real numbers")
    if array.min() < 0 or array.max() >= surface.state_count or (array.dtype.kind == "f" and (array % 1).any()):
        raise InputError(f"`states` must be whole numbers from 0 to {surface.state_count - 1}")
    return array.astype(STATE, copy=False)


@dataclass(frozen=True, eq=False)
class Slots:
    """What one receiver measured."""

    profiles: Array  # (T, M)
    samples: Array  # (T,) complex, in any unit; with a band, (T, F)
    times_s: Array | None = None  # (T,)
    power_only: bool = False  # the samples are magnitudes

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, which: slice | Array) -> "Slots":
        times = None if self.times_s is None else self.times_s[which]
        return replace(self, profiles=self.profiles[which], samples=self.samples[which], times_s=times)


def join(batches: Sequence[Slots]) -> Slots:
    times = [batch.times_s for batch in batches if batch.times_s is not None]
    return Slots(
        np.concatenate([batch.profiles for batch in batches]),
        np.concatenate([batch.samples for batch in batches]),
        np.concatenate(times) if len(times) == len(batches) else None,
        batches[0].power_only,
    )


def as_slots(scene: Scene, states: Any, samples: Any, times_s: Any = None, power_only: bool = False) -> Slots:
    """A user's arrays, checked."""
    profiles = as_profiles(scene, states)
    times = None if times_s is None else _series(times_s, "times_s", float, (len(profiles),))
    values = _series(samples, "samples", complex, (len(profiles), *scene.sample_shape), scene.band)
    return Slots(profiles, values, times, power_only)


def _series(values: Any, name: str, dtype: type, shape: tuple[int, ...], band: Band | None = None) -> Array:
    try:
        series: Array = np.atleast_1d(np.array(values, dtype=dtype, order="C").squeeze())
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be numbers") from None
    series = band.filled(series) if band else series
    if [size for size in series.shape if size != 1] != [size for size in shape if size != 1]:
        remedy = "give one value a slot"
        if len(shape) == 2:
            remedy = f"with this [band], give an array of shape {shape}: slots by frequencies"
        elif name == "samples" and series.ndim == 2 and len(series) == shape[0]:
            remedy += ", or add a [band] to the scene if these are sweeps"
        raise InputError(f"`{name}` has shape {series.shape}, but there are {shape[0]} profiles; {remedy}")
    series = series.reshape(shape)
    if not (finite := np.isfinite(series).reshape(len(series), -1).all(1)).all():
        raise InputError(f"`{name}` is NaN or infinite in slot {np.argmin(finite)}; drop that slot or measure it again")
    return series
