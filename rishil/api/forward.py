"""The measurement model, for a user's own estimator or design."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.offline import check_scene
from rishil.model import fisher
from rishil.model.arrays import Array, ComplexArray, phasor
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SLOT_ELEMENTS
from rishil.model.measurement import as_points, model_of
from rishil.model.profiles import as_profiles
from rishil.model.scene import Scene
from rishil.optimizer.plan import distinct_weights

_CHUNK_GAINS = 2**20  # positions times frequencies times elements at once: 16 MB


def predict(scene: Scene, states: Any, at: ArrayLike) -> ComplexArray:
    """The path through the surface to a receiver at `at`, for a gain of 1, with no static path and no noise.

        y_tf = exp(−j (k_f − k_c) L) · Σ_m w̃_tm · c_m · b_mf(p)

    b is the phase of both legs relative to the path through the surface's centre, L is that path's length with the
    band's `delay_s`, and k_c is the band's mean wavenumber. Several surfaces add, each with a gain of 1.

    `states` are (slots, rows, columns), and the result is what `locate` takes: (slots,), or (slots, points) with a
    `[band]`. Several positions, (N, 3), put an axis of length N in front. One profile leaves out the axis of slots.
    """
    model = model_of(check_scene(scene))
    (profiles, single), points, wavenumbers = one_or_many(scene, states), as_points(model, at), model.wavenumbers
    if (size := len(points) * len(profiles) * len(wavenumbers)) > MAX_SLOT_ELEMENTS:
        raise InputError(f"that is {size:,} samples, over the limit of {MAX_SLOT_ELEMENTS:,}; give fewer at a time")
    weights = model.responses(profiles)
    samples = np.zeros((len(points), len(wavenumbers), len(profiles)), complex)
    for panel in model.panels:
        length_m = panel.free_path_m(points) + (model.extra_path_m or 0.0)
        delays = phasor(-np.outer(length_m, wavenumbers - wavenumbers.mean()))
        for near in _runs(len(points), panel.elements * len(wavenumbers)):
            for band in _runs(len(wavenumbers), panel.elements):
                gains = panel.steering_over_band(points[near], wavenumbers[band]) * delays[near, band, None]
                samples[near, band] += np.tensordot(gains, weights[:, panel.span].T, 1)
    shape = (len(points),) * (np.ndim(at) > 1) + (len(profiles),) * (not single) + scene.sample_shape
    return samples.mT.reshape(shape)[()]


def peb(scene: Scene, states: Any, at: ArrayLike) -> float:
    """The position error bound in m of the profiles `states`, (slots, rows, columns), at `at`; at several positions,
    the largest. It is infinite if they leave a coordinate undetermined. `bound` is the least that it can be."""
    model = model_of(check_scene(scene))
    weights, order = distinct_weights(model, one_or_many(scene, states)[0])
    return float(fisher.peb(model, weights, as_points(model, at), order=order).max())


def one_or_many(scene: Scene, states: Any) -> tuple[Array, bool]:
    """A user's profiles, (T, M), and whether they gave a single one of shape (rows, columns)."""
    several = len(scene.surfaces) > 1
    parts = states if several and isinstance(states, tuple | list) else [states]
    try:
        single = [np.shape(part) for part in parts] == [(s.rows, s.columns) for s in scene.surfaces]
    except ValueError:  # rows of unequal length, which `as_profiles` names
        single = False
    if single:
        states = [[part] for part in parts] if several else [states]
    return as_profiles(scene, states), single


def _runs(count: int, gains_each: int) -> list[slice]:
    size = max(_CHUNK_GAINS // gains_each, 1)
    return [slice(start, start + size) for start in range(0, count, size)]
