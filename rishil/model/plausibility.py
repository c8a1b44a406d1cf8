"""Warnings about a scene that is valid, but probably not what its author meant."""

from itertools import product

import numpy as np

from rishil.model.arrays import RealArray
from rishil.model.notice import Notice
from rishil.model.scene import SPEED_OF_LIGHT_M_S, Scene

_LOWEST_CARRIER_HZ = 3e7  # below this, a half-wavelength element is over 5 m wide
_PITCH_WAVELENGTHS = (0.02, 4.0)  # published surfaces lie between 0.1 and 1
_FARTHEST_STATION_M = 100.0  # a bench's station, written in centimetres, is at least about this far
_FARTHEST_REGION_M = 1000.0


def scene_warnings(scene: Scene) -> tuple[str, ...]:
    """A trusted calibration has checked the sizes, so they are no longer questioned."""
    checked = scene.calibration is not None and scene.calibration.trusted
    return (*(() if checked else _unit_warnings(scene)), *_alias_warnings(scene), *_state_warnings(scene))


def _unit_warnings(scene: Scene) -> list[str]:
    found = []
    if scene.carrier_hz < _LOWEST_CARRIER_HZ:
        found.append(f"`carrier_hz` is only {scene.carrier_hz:g}; it is in hertz, so 5.5 GHz is 5.5e9")
    for surface in scene.surfaces:
        spaced = [p for p, count in zip(surface.pitch_m, (surface.columns, surface.rows), strict=True) if count > 1]
        for pitch_m in spaced:
            if not _PITCH_WAVELENGTHS[0] <= (wavelengths := pitch_m / scene.wavelength_m) <= _PITCH_WAVELENGTHS[1]:
                found.append(f"`pitch_m` is {wavelengths:.3g} wavelengths; it is in metres, and the carrier in hertz")
                break
        if (distance := np.linalg.norm(np.subtract(scene.base_station_m, surface.position_m))) > _FARTHEST_STATION_M:
            found.append(f"`base_station_m` is {distance:.0f} m from the surface; it is in metres, not cm or mm")
    if scene.region and (farthest := _range_limits(scene)[:, 1].max()) > _FARTHEST_REGION_M:
        found.append(f"the [region] reaches {farthest:.0f} m from the surface; it is in metres, not cm or mm")
    return [Notice("scene_units", f"check the units: {text}") for text in dict.fromkeys(found)]


def _alias_warnings(scene: Scene) -> list[str]:
    """Frequencies Δf apart cannot tell two paths whose lengths differ by c / Δf."""
    if not (scene.band and scene.band.step_hz and scene.region):
        return []
    span_m = float(np.ptp(_range_limits(scene), axis=1).max())
    period_m, needed_hz = SPEED_OF_LIGHT_M_S / scene.band.step_hz, SPEED_OF_LIGHT_M_S / span_m
    if period_m >= span_m:
        return []
    points = int(np.ceil((scene.band.stop_hz - scene.band.start_hz) / needed_hz)) + 1
    return [
        Notice(
            "coarse_band",
            f"coarse band: with a step of {scene.band.step_hz / 1e6:.4g} MHz, ranges {period_m:.3g} m apart alias, "
            f"and the region spans {span_m:.3g} m; use a step of at most {needed_hz / 1e6:.3g} MHz, or {points} points",
        )
    ]


def _state_warnings(scene: Scene) -> list[str]:
    return [
        Notice(
            "states_vary",
            f"the states vary over the band: at {hz / 1e9:.4g} GHz, a focus gives {loss_db:.1f} dB less than the "
            "carrier's states predict; designs, bounds and fixes use only those, while `tune` measures the whole band",
        )
        for hz, loss_db in dict.fromkeys(surface.states_worst for surface in scene.surfaces if surface.states_worst)
        if scene.band and scene.band.start_hz <= hz <= scene.band.stop_hz
    ]


def _range_limits(scene: Scene) -> RealArray:
    """The least and the largest distance from each surface to the region, (S, 2) in m."""
    assert scene.region is not None
    low, high = scene.region.min_m, scene.region.max_m
    centres = np.array([surface.position_m for surface in scene.surfaces])
    corners = np.array(list(product(*zip(low, high, strict=True))))
    nearest = np.linalg.norm(np.clip(centres, low, high) - centres, axis=1)
    return np.column_stack([nearest, np.linalg.norm(corners - centres[:, None], axis=2).max(1)])
