"""The geometry that `getRISModuleInfo` reports for an XRifle's modules, compared with the scene's.

tlkcore 2.5.1 documents `edge_gap_size` in micrometres, as in [49100, 50500, 49760, 49840]. It labels `element_spacing`
as millimetres, but its example, [5400, 5400], is in micrometres too. Because of that conflict the spacing is read in
whichever unit makes it a possible pitch, and what cannot be read as numbers is not compared.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rishil.model.errors import InputError
from rishil.model.notice import Notice
from rishil.model.scene import Scene

_PITCH_TOLERANCE = 0.02  # relative; it passes a pitch that was rounded to two digits
_PITCH_WAVELENGTHS = (0.1, 2.0)  # any real surface's pitch is within these, in just one of the units
_MICROMETRE = 1e-6
_WIDEST_EDGE_M = 0.5  # edges that would be wider in the spacing's unit are in the documented one
_REMEDY = "correct [surface], or set `check_geometry = false` under [board] if you have measured it"


def compare_geometry(board: str, module: Mapping[str, Any], size: tuple[int, int], scene: Scene) -> list[str]:
    """Refuses a scene that these modules, each of `size` elements, cannot make up. Returns warnings."""
    surface = scene.surface
    grid = surface.rows // size[0], surface.columns // size[1]
    pitch_m, edges_m = _lengths_m(module, scene.wavelength_m)
    # Sorted, because it is not known which of two values is the horizontal one.
    if pitch_m and not np.allclose(sorted(surface.pitch_m), pitch_m, rtol=_PITCH_TOLERANCE, atol=0):
        raise InputError(
            f"{board} reports a pitch of {_pair(pitch_m)} m, but `pitch_m` is {_pair(surface.pitch_m)}; {_REMEDY}"
        )
    if surface.modules and surface.modules != grid:
        raise InputError(
            f"{board} has modules of {size[0]} x {size[1]} elements, so `modules` is {list(grid)}, "
            f"not {list(surface.modules)}; {_REMEDY}"
        )
    warnings: list[str] = []
    for count, gap_m, step_m in zip(grid[::-1], surface.module_gap_m or (0, 0), surface.pitch_m, strict=True):
        if count == 1 or not edges_m:
            continue
        # An edge may be counted from the outer element's centre or from its side, which differ by half a pitch.
        least_m, touching_m = 2 * min(edges_m) - step_m, 2 * max(edges_m)
        stated = f"{board} reports edges that put touching modules about {touching_m:.3g} m apart"
        if gap_m < (1 - _PITCH_TOLERANCE) * least_m:
            raise InputError(
                f"{stated}, but the scene has {gap_m:g} m between them; set `modules = {list(grid)}` and "
                "`module_gap_m` under [surface] as measured, or `check_geometry = false` under [board]"
            )
        if gap_m > touching_m + step_m:
            warnings = [
                Notice(
                    "module_gap",
                    f"module gap: {stated}, and `module_gap_m` has {gap_m:g} m; check that they are mounted so",
                )
            ]
    return warnings


def _lengths_m(module: Mapping[str, Any], wavelength_m: float) -> tuple[tuple[float, float] | None, list[float]]:
    """The smaller and the larger pitch, and the widths of the edges."""
    spacings, edges = _numbers(module.get("element_spacing")), _numbers(module.get("edge_gap_size"))
    pitch_m, edge_unit_m = None, _MICROMETRE
    for unit_m in (_MICROMETRE, 1e-3, 1) if spacings else ():
        if _PITCH_WAVELENGTHS[0] < spacings[0] * unit_m / wavelength_m < _PITCH_WAVELENGTHS[1]:
            pitch_m = min(spacings) * unit_m, max(spacings) * unit_m
            edge_unit_m = unit_m if max(edges, default=0) * unit_m <= _WIDEST_EDGE_M else _MICROMETRE
    return pitch_m, [edge * edge_unit_m for edge in edges]


def _numbers(value: object) -> list[float]:
    try:
        numbers = np.array(list(value.values()) if isinstance(value, Mapping) else value, float).ravel()
    except (TypeError, ValueError):
        return []
    return numbers.tolist() if np.isfinite(numbers).all() else []


def _pair(values: tuple[float, float]) -> str:
    return f"{values[0]:.4g}" if values[0] == values[1] else f"[{values[0]:.4g}, {values[1]:.4g}]"
