"""The bound, its limit and the design with a band, tolerances and real elements, against an independent signal."""

import numpy as np
import pytest

import rishil
from rishil.model.calibrated import MeasuredElements
from scenes import USER, noise, paper_scene

LIGHT_M_S = 299_792_458.0
NARROW = {"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 21}
OCTAVE = {"start_hz": 20e9, "stop_hz": 40e9, "points": 81}
KNOWN = {"delay_s": 0}
SMALL = {"rows": 8, "columns": 12}
TWO = [{**SMALL, "bits": 2}, {**SMALL, "bits": 2, "position_m": [-3, 3, 0.5], "normal": [1, 0, 0]}]
LAB = {"element_deg": 8, "element_db": 0.5, "coupling": 0.05}
TAPE = {"position_m": 0.005, "turn_deg": 0.3}


def as_built(rows=8, columns=12):
    """A surface with every departure from the paper's."""
    gains = np.exp(0.4 * noise(np.random.default_rng(1), rows * columns))
    layout = {"modules": [1, 2], "module_gap_m": [0.02, 0], "outline": "round", "element_pattern": 1.5}
    return {"rows": rows, "columns": columns, **layout, "measured": MeasuredElements.of(gains, 0.04 - 0.03j)}


def element_places(surface):
    row, column = np.indices((surface.rows, surface.columns)).reshape(2, -1)
    (high, wide), gap = surface.module_shape, surface.module_gap_m or (0, 0)
    across, down = (
        column * surface.pitch_m[0] + column // wide * gap[0],
        row * surface.pitch_m[1] + row // high * gap[1],
    )
    right = np.cross(surface.up, surface.normal)
    return np.outer(across - across.max() / 2, right) - np.outer(down - down.max() / 2, surface.up)


def element_signals(scene, surface, user, station=(0, 0, 0), turn=(0, 0, 0)):
    """Each element's signal (F, M) from exact distances, in units of the noise's standard deviation."""
    frequencies = scene.band.frequencies_hz if scene.band else np.array([scene.carrier_hz])
    offsets = element_places(surface)
    places = surface.position_m + offsets + np.cross(turn, offsets)
    amplitude, path = (LIGHT_M_S / frequencies.mean() / (4 * np.pi)) ** 2, 0
    for end in (user, np.add(scene.base_station_m, station)):
        distances, to_centre = np.linalg.norm(end - places, axis=1), np.subtract(end, surface.position_m)
        path = path + distances
        if surface.element_pattern is None:
            amplitude = amplitude / np.linalg.norm(to_centre)
        else:
            amplitude = amplitude * (abs(to_centre @ surface.normal) / distances) ** surface.element_pattern / distances
    amplitude = amplitude * surface.present.ravel() * (surface.measured.complex_gains if surface.measured else 1)
    return (
        np.sqrt(scene.symbol_snr / len(frequencies))
        * amplitude
        * np.exp(-2j * np.pi * np.outer(frequencies, path) / LIGHT_M_S)
    )


def finite_difference_peb(plan, user):
    """The whole Fisher matrix over every slot and frequency, with every unknown and error as a parameter."""
    scene, model, tolerances = plan.scene, plan.model, plan.model.tolerances
    weights = [model.responses(plan.profiles)[:, panel.span] for panel in model.panels]
    ratios = (model.frequencies_hz / scene.carrier_hz)[:, None]

    def paths(at=user, **errors):
        return [element_signals(scene, s, at, **errors) @ w.T for s, w in zip(scene.surfaces, weights, strict=True)]

    def slopes(name, around):
        return [(sum(paths(**{name: around + h})) - sum(paths(**{name: around - h}))) / 2e-7 for h in 1e-7 * np.eye(3)]

    signal = sum(paths())
    static = [np.outer(one, np.ones(plan.slots)) for one in np.eye(len(signal))] * scene.unknowns.static_path
    free = slopes("at", user) + [part * series for series in paths() + static for part in (1, 1j)]
    free += [1j * np.arange(plan.slots) * signal] * bool(scene.unknowns.max_frequency_offset_hz)
    free += [1j * ratios * signal] * bool(scene.band and scene.band.delay_s is None)
    stated = [tolerances.position_m * slope for slope in slopes("station", np.zeros(3))]
    stated += [np.radians(tolerances.turn_deg) * slope for slope in slopes("turn", np.zeros(3))]
    stated.append(2j * np.pi * scene.carrier_hz * tolerances.delay_s * ratios * signal)
    if tolerances.element_deg:
        b = element_signals(scene, scene.surface, user)
        each = b.T[:, :, None] * weights[0].T[:, None]
        stated += [*(tolerances.element_db / 8.686 * each), *(1j * np.radians(tolerances.element_deg) * ratios * each)]
        coupled = b @ model.panels[0].coupling_slope(weights[0]).T
        stated += [part * tolerances.coupling / np.sqrt(2) * coupled for part in (1, 1j)]
    rows = np.sqrt(2) * np.array(free + stated).reshape(len(free + stated), -1).view(float)
    rows = np.hstack([rows, np.eye(len(rows))[:, len(free) :]])
    sizes = np.linalg.norm(rows, axis=1)
    return np.linalg.norm(np.linalg.pinv(rows / sizes[:, None], rcond=1e-15)[:, :3] / sizes[:3])


CASES = {
    "known delay": {"band": NARROW | KNOWN},
    "unknown delay": {"band": NARROW, "unknowns": {"static_path": True, "max_frequency_offset_hz": 3}},
    "octave": {"band": OCTAVE | KNOWN, "surface": {"rows": 16, "columns": 16}, "unknowns": {"static_path": True}},
    "off the carrier": {"band": {"start_hz": 30e9, "stop_hz": 33e9, "points": 31}, "surface": SMALL},
    "two surfaces": {"band": NARROW, "surface": TWO},
    "as built": {"surface": as_built()},
    "as built, with a band": {"surface": as_built(), "band": NARROW | KNOWN},
    "transmissive": {"surface": {**SMALL, "transmissive": True, "element_pattern": 1}, "base_station_m": [1, -2, 0]},
    "tolerances": {"surface": SMALL, "tolerances": LAB | TAPE, "tx_power_dbm": 60},
    "tolerances, with a band": {
        "surface": SMALL,
        "band": NARROW | KNOWN,
        "tolerances": LAB | TAPE | {"delay_s": 2e-11},
        "unknowns": {"static_path": True},
        "tx_power_dbm": 50,
    },
}


@pytest.mark.parametrize("case", CASES)
def test_the_peb_equals_finite_differences_and_the_best_design_lies_between_the_others_and_the_limit(case):
    scene = paper_scene(**CASES[case])
    best, random = (rishil.design(scene, USER, slots=16, method=method) for method in ("best", "random"))
    for plan in (best, random):
        assert plan.peb_m == pytest.approx(finite_difference_peb(plan, USER), rel=3e-3)
    assert rishil.bound(scene, USER, 16) < best.peb_m < random.peb_m
