"""Fixes from sweeps: against the bound in free space, among echoes, and on measured data."""

import numpy as np
import pytest

import rishil
from calibration.calibration_kit import fixes
from rishil.api.stored import located_frames
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from scenes import USER, mahalanobis2, noise, paper_scene, rms, shared, signal, warned

BAND = {"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 41}
LIGHT_M_S = 299_792_458


def sweeps(scene, plan, user, delay_s=0.0):
    """The reference channel at each frequency, (slots, points). The points share the slot's energy."""
    hz = scene.band.frequencies_hz
    columns = [signal(scene.replace(carrier_hz=f), plan.weights, user) for f in hz]
    return np.column_stack(columns) * np.exp(-2j * np.pi * hz * delay_s) / np.sqrt(len(hz))


def noisy(clean, rng):
    return clean + noise(rng, clean.size).reshape(clean.shape)


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_the_rmse_meets_the_bound_of_the_band(known):
    scene, rng = paper_scene(band={**BAND, "delay_s": 7e-9 if known else None}), np.random.default_rng(0)
    plan = rishil.design(scene, USER)
    clean = sweeps(scene, plan, USER, 7e-9)
    found = [rishil.locate(scene, plan.states, noisy(clean, rng), at=USER, radius=0.1) for _ in range(120)]
    assert 0.8 < rms([np.linalg.norm(fix.position_m - USER) for fix in found]) / plan.peb_m < 1.15
    assert np.mean([fix.trusted and mahalanobis2(fix, USER) < 7.815 for fix in found]) > 0.88
    assert (plan.peb_m < 0.2 * rishil.bound(paper_scene(), USER)) == known


@pytest.mark.parametrize("delay_s", [0.0, None])
def test_the_direct_path_is_taken_though_later_echoes_are_stronger(delay_s):
    scene = paper_scene(band={**BAND, "delay_s": delay_s})
    plan = rishil.design(scene, None, method="random")
    echoes = [((-2, 3, -1), 2.0, 12e-9), ((2.5, 4, 0.2), 2.5, 20e-9), ((0, 3, 1.5), 2.0, 31e-9)]
    direct = sweeps(scene, plan, USER)
    total = direct.copy()
    for place, strength, later_s in echoes:
        echo = sweeps(scene, plan, np.array(place), later_s)
        total += echo * strength * np.linalg.norm(direct) / np.linalg.norm(echo)
    fix = rishil.locate(scene, plan.states, noisy(10 * total, np.random.default_rng(0)))
    assert np.linalg.norm(fix.position_m - USER) < (0.03 if delay_s == 0 else 0.5)


def test_a_cold_start_over_an_octave_allows_for_the_squint():
    band = {"start_hz": 20e9, "stop_hz": 40e9, "points": 201, "delay_s": 0}
    scene = paper_scene(band=band, region={"min_m": (0.6, 1.6, 0.6), "max_m": (1.3, 2.3, 1.3)}, tx_power_dbm=25)
    (fix,) = fixes(scene.replace(surface={"rows": 16, "columns": 16}), 1)
    assert fix.trusted
    assert np.linalg.norm(fix.position_m - USER) < 0.003


def test_a_step_that_aliases_the_region_names_the_points_that_are_needed():
    scene = paper_scene(band={**BAND, "points": 6, "delay_s": 0})
    (warning,) = [text for text in rishil.design(scene, USER).warnings if text.startswith("coarse band")]
    needed = int(warning.split()[-2])
    span_m = np.linalg.norm([4, 16, 2]) - 1
    assert LIGHT_M_S / (4e8 / (needed - 2)) < span_m < LIGHT_M_S / (4e8 / (needed - 1))
    assert not warned(rishil.design(scene.replace(band={"points": needed}), USER), "coarse band")


@pytest.mark.parametrize("shape", [(8,), (8, 40), (7, 41)])
def test_samples_of_another_shape_are_refused(shape):
    with pytest.raises(rishil.InputError, match="41"):
        rishil.locate(paper_scene(band=BAND), np.zeros((8, 32, 32), int), np.ones(shape))


def test_a_band_rejects_the_echoes_of_a_room_that_an_omni_receiver_gets():
    errors = []
    for seed in range(8):
        user = np.random.default_rng(seed).uniform((-1, 0.8, -0.5), (1, 2.2, 0.5))
        truth = {"receiver_antenna": "omni", "station_error_m": 0, "turn_error_deg": 0, "fault_seed": seed}
        scene = scene_from_toml(template("lab"), "lab").replace(
            band={"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 41, "delay_s": 0},
            simulation={**truth, "user_m": user.tolist()},
        )
        errors.append(np.linalg.norm(fixes(scene, 1)[0].position_m - user))
    assert np.median(errors) < 0.012
    assert max(errors) < 0.025


def test_ranges_through_a_real_surface():
    folder = shared("measured/band")
    found = rishil.calibrate_file(rishil.load_scene(folder / "scene.toml"), folder / "known.csv", accuracy=0.05)
    truths = {f"{label:g}": np.array(at) for label, *at in np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)}
    located = {fix.label: fix for *_, fix in located_frames(folder / "sweeps.csv", found.scene)}
    ranges_m = [abs(np.linalg.norm(fix.position_m) - np.linalg.norm(truths[key])) for key, fix in located.items()]
    bearings = [np.arctan2(*fix.position_m[:2]) - np.arctan2(*truths[key][:2]) for key, fix in located.items()]
    assert (np.percentile(ranges_m, [50, 90]) < [0.09, 0.2]).all()
    assert np.degrees(np.median(np.abs(bearings))) < 1.2
    assert np.mean([fix.trusted for fix in located.values()]) >= 0.9
    assert np.mean([mahalanobis2(fix, truths[key]) < 5.99 for key, fix in located.items()]) >= 0.8
    ((*_, exported),) = located_frames(folder / "exports.csv", found.scene)
    assert exported.position_m == pytest.approx(located[exported.label].position_m, abs=0.01)  # the table is rounded
