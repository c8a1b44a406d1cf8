"""A plan, and what a recording needs to stand alone, as plain arrays for MATLAB, Octave and scipy."""

import io
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.io import savemat

from rishil.estimator.fix import Fix
from rishil.model.arrays import Array, RealArray
from rishil.model.measurement import model_of
from rishil.model.panel import Panel
from rishil.model.profiles import per_surface
from rishil.model.scene import Scene
from rishil.model.surface import Surface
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
            "elements_m": _elements_m(panel).reshape(*panel.shape, 3),
        }
        if not scene.continuous:
            own["states"] = states.astype(float)  # MATLAB's integers round and saturate in arithmetic
        arrays |= {f"{name}_{number}" if len(scene.surfaces) > 1 else name: array for name, array in own.items()}
    savemat(file := io.BytesIO(), arrays, do_compression=True)
    return file.getvalue()


def scene_arrays(scene: Scene, layout: tuple[int, ...]) -> dict[str, Any]:
    """All that the measurement model takes from the scene. What belongs to the elements has the `layout` of one slot's
    states, (rows, columns) or (M,). What belongs to the surfaces has a row for each. NaN stands for "not given"."""
    model = model_of(scene)
    panels, delay_s = model.panels, scene.band.delay_s if scene.band else None
    responses = np.full((len(panels), max(surface.state_count or 0 for surface in scene.surfaces)), np.nan, complex)
    for row, panel in zip(responses, panels, strict=True):
        if panel.alphabet is not None:
            row[: len(panel.alphabet)] = panel.alphabet
    parts = [_of_elements(*pair, number) for number, pair in enumerate(zip(scene.surfaces, panels, strict=True))]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {
        **{name: array.reshape(*layout, *array.shape[1:]) for name, array in joined.items()},
        "responses": responses if len(panels) > 1 else responses[0],
        "base_station_m": np.array(scene.base_station_m, float),
        "wavelength_m": model.wavelength_m,
        "delay_s": np.nan if delay_s is None else delay_s,
        "surface_centre_m": np.array([panel.centre_m for panel in panels], float),
        "surface_normal": np.array([panel.axes[2] for panel in panels]),
        "element_pattern": np.array([panel.element_pattern for panel in panels], float),
        "coupling": np.array([panel.coupling for panel in panels]),
        "scene_json": json.dumps(scene.as_dict()),
    }


def fix_arrays(labels: Sequence[str], fixes: Sequence[Fix | None]) -> dict[str, Any]:
    """A row for each fix, and NaN where the slots gave none."""
    missing = Fix(np.full(3, np.nan), np.full((3, 3), np.nan), False, [])
    filled = [fix or missing for fix in fixes]
    return {
        "fix_label": np.array(labels),
        "fix_position_m": np.array([fix.position_m for fix in filled]),
        "fix_covariance_m2": np.array([fix.covariance_m2 for fix in filled]),
        "fix_trusted": np.array([fix.trusted for fix in filled]),
        "fix_offset_hz": np.array([fix.frequency_offset_hz or 0.0 for fix in filled]),
    }


def _of_elements(surface: Surface, panel: Panel, number: int) -> dict[str, Array]:
    """One value for each element. Whole numbers are floats, for MATLAB's sake, and count from 0."""
    row, column = np.divmod(np.arange(panel.elements), surface.columns)
    high, wide = panel.module_shape
    stuck = np.full(panel.elements, np.nan)
    stuck[panel.stuck[0]] = panel.stuck[1]
    return {
        "elements_m": _elements_m(panel),
        "element_gains": panel.present * (surface.measured.complex_gains if surface.measured else 1 + 0j),
        "element_present": panel.present,
        "element_stuck": stuck,
        "element_surface": np.full(panel.elements, float(number)),
        "element_module": (row // high * (surface.columns // wide) + column // wide).astype(float),
        "element_row": row.astype(float),
        "element_column": column.astype(float),
    }


def _elements_m(panel: Panel) -> RealArray:
    return panel.centre_m + panel.offsets_m.T @ panel.axes[:2]
