"""A plan as a .mat file, for MATLAB, Octave and scipy."""

import io
import json
from typing import Any

import numpy as np
from scipy.io import savemat

from rishil.model.measurement import model_of
from rishil.model.profiles import per_surface
from rishil.optimizer.plan import Plan

_FORMAT, _VERSION = "rishil-plan", 1


def mat_file(plan: Plan) -> bytes:
    """Plain arrays only. Elements are as seen from the front, whatever the wiring; with several surfaces, each one's
    arrays end in its number."""
    scene, centres = plan.scene, plan.prior.centres_m
    arrays: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": float(_VERSION),
        "method": plan.method,
        "wavelength_m": scene.wavelength_m,
        "base_station_m": np.array(scene.base_station_m, float),
        "at_m": np.zeros((0, 3)) if centres is None else centres,
        "radius_m": plan.prior.radius_m,
        "peb_m": plan.peb_m,
        "scene_json": json.dumps(scene.as_dict()),
    }
    shaped = zip(
        per_surface(scene, plan.profiles), per_surface(scene, model_of(scene).responses(plan.profiles)), strict=True
    )
    for number, (panel, (states, weights)) in enumerate(zip(model_of(scene).panels, shaped, strict=True), 1):
        own = {
            "weights": weights,
            "elements_m": (panel.centre_m + panel.offsets_m.T @ panel.axes[:2]).reshape(*panel.shape, 3),
        }
        if not scene.continuous:
            own["states"] = states.astype(float)  # MATLAB's integers round and saturate in arithmetic
        arrays |= {f"{name}_{number}" if len(scene.surfaces) > 1 else name: array for name, array in own.items()}
    savemat(file := io.BytesIO(), arrays, do_compression=True)
    return file.getvalue()
