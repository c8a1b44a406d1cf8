"""The measurement model: one frozen object, built from a `Scene` at the API's edge, on which all mathematics works.

For slot t and frequency f, with the user at p:

    y_tf = exp(j 2π Δf t) · (Σ_surfaces β_f · Σ_m w̃_tm · c_m · b_mf(p) + s_f) + n_tf

`Panel` gives the weights w̃ and c · b, `blocks.py` names the unknowns, and `forward.py` predicts y and its slopes.
A scene without a band has one frequency, the carrier. The model holds no
address and nothing of `[simulation]`, so whatever is given only the model cannot see the truth.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rishil.model.arrays import Array, BoolArray, ComplexArray, RealArray
from rishil.model.calibrated import CalibrationRecord
from rishil.model.errors import InputError
from rishil.model.panel import Panel, panels_of
from rishil.model.plausibility import scene_warnings
from rishil.model.scene import SPEED_OF_LIGHT_M_S, Region, Scene, Unknowns
from rishil.model.tolerances import Tolerances

_FARTHEST_M = 1e8  # ten times the largest coordinate that a scene may hold
_last: "tuple[Scene, Model] | None" = None


@dataclass(frozen=True, eq=False)
class Model:
    panels: tuple[Panel, ...]
    wavelength_m: float  # at the carrier
    symbol_snr: float  # Es / N0
    region: Region | None
    free_axes: list[int]  # the coordinates that the region does not fix
    unknowns: Unknowns
    frequencies_hz: RealArray  # (F,), evenly spaced: the band's, or the carrier alone
    delay_s: float | None  # all delay beyond free space; None if it is unknown
    tolerances: Tolerances
    calibration: CalibrationRecord | None
    warnings: tuple[str, ...]  # about the scene itself, for every plan and fix to repeat
    holes: tuple[int, ...] = ()  # the frequencies, by index, that carry nothing

    @property
    def used(self) -> BoolArray:
        """(F,): which frequencies are not holes."""
        used = np.ones(len(self.frequencies_hz), bool)
        used[list(self.holes)] = False
        return used

    def with_holes_of(self, samples: Array) -> "Model":
        """The model in which a frequency that is zero in all of `samples`, (T, F), is a hole too."""
        used = self.used & samples.reshape(len(samples), -1).any(0)
        if used.sum() in (0, 1, len(used) - len(self.holes)):
            return self
        return replace(self, holes=tuple(np.flatnonzero(~used).tolist()))

    @property
    def wavenumbers(self) -> RealArray:
        """k = 2π f / c, (F,) in rad/m."""
        return 2 * np.pi / SPEED_OF_LIGHT_M_S * self.frequencies_hz

    @property
    def wideband(self) -> bool:
        return len(self.frequencies_hz) > 1

    @property
    def extra_path_m(self) -> float | None:
        """`delay_s` as a length."""
        return None if self.delay_s is None else self.delay_s * SPEED_OF_LIGHT_M_S

    @property
    def elements(self) -> int:
        return self.panels[-1].span.stop

    @property
    def continuous(self) -> bool:
        return self.panels[0].alphabet is None

    @property
    def stored_profiles(self) -> int:
        """The most distinct profiles that a plan may have."""
        return min(panel.stored_profiles for panel in self.panels)

    def responses(self, profiles: Array, dtype: type = np.complex128) -> ComplexArray:
        """The complex weights w̃, (T, M), that the surfaces really hold for profiles (T, M), coupling included."""
        parts = [panel.responses(profiles[:, panel.span], dtype) for panel in self.panels]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def in_front(self, points: RealArray) -> BoolArray:
        """Whether each of `points`, (N, 3), faces every surface."""
        return np.logical_and.reduce([panel.faces(points) for panel in self.panels])

    def in_region(self, points: RealArray) -> BoolArray:
        if self.region is None:
            return np.ones(len(points), bool)
        inside: Any = (points >= self.region.min_m) & (points <= self.region.max_m)
        return inside.all(1)


def model_of(scene: Scene) -> Model:
    """A scene is frozen, and a loop passes the same one again and again, so the last model is kept."""
    global _last
    if (last := _last) is None or last[0] is not scene:
        last = _last = scene, _built(scene)
    return last[1]


def _built(scene: Scene) -> Model:
    band, free = scene.band, scene.unknowns.free_running
    wavelength_m = SPEED_OF_LIGHT_M_S / band.start_hz if band and band.points == 1 else scene.wavelength_m
    return Model(
        panels=panels_of(scene, wavelength_m),
        wavelength_m=wavelength_m,
        symbol_snr=scene.symbol_snr,
        region=scene.region,
        free_axes=scene.free_axes,
        # Each slot's own phase covers any frequency offset, and its own delay any known one.
        unknowns=scene.unknowns.model_copy(update={"max_frequency_offset_hz": 0.0}) if free else scene.unknowns,
        frequencies_hz=band.frequencies_hz if band else np.array([scene.carrier_hz]),
        delay_s=band.delay_s if band and band.points > 1 and not scene.unknowns.hide_phase else None,
        tolerances=scene.tolerances or Tolerances(),
        calibration=scene.calibration,
        warnings=scene_warnings(scene),
        holes=tuple(sorted(set(band.holes or ()))) if band else (),
    )


def as_points(model: Model, value: Any, name: str = "at") -> RealArray:
    """One position or several as (N, 3), each checked to lie in front of every surface."""
    try:
        points = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points) or not np.abs(points).max() < _FARTHEST_M:
        raise InputError(f"`{name}` must be three finite coordinates in metres, such as 1,2,1, not {value!r:.80}")
    if not (front := model.in_front(points)).all():
        where = ", ".join(f"{x:g}" for x in points[np.argmin(front)])
        raise InputError(f"`{name}` ({where}) is behind the surface; it must lie on the side that `normal` points to")
    return points
