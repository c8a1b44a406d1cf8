"""Positions that are mistyped, rough or unknown; a lab that is disturbed; and a calibration's own recording."""

import json
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import rishil
from calibration.calibration_kit import NEAR, simulator, small_scene
from devices.device_kit import command_here
from rishil.calibration.causes import POSITIONS
from rishil.calibration.fit import declared_fit
from rishil.calibration.pose import wave_at
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.measurement import model_of
from rishil.model.notice import codes_of

slow = pytest.mark.slow
SPOTS = np.array([(-0.8, 1.2, -0.4), (0.5, 1.8, 0.45), (0.0, 0.9, 0.2)])
DELAY_S = 20e-9
TONE = scene_from_toml(template("lab"), "lab")
SWEPT = TONE.replace(
    band={"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 21},
    simulation={"receiver_antenna": "omni", "delay_s": DELAY_S},
)


def calibrated(scene, told=SPOTS, truly=SPOTS, spoil=lambda slot, sample: sample, **options):
    places, slots = iter(truly), iter(range(10**6))
    with simulator(scene) as (board, receiver):
        spoilt = SimpleNamespace(measure=lambda: spoil(next(slots), receiver.measure()), clock=receiver.clock)
        return rishil.calibrate(scene, board, spoilt, told, move=lambda _: receiver.move_to(next(places)), **options)


def later_fixes(scene, count):
    """Their errors in m, and whether each is trusted and holds the truth in its 95 % ellipsoid."""
    errors, inside = [], []
    for seed, user in enumerate(np.random.default_rng(0).uniform((-1, 0.8, -0.5), (1, 2.2, 0.5), (count, 3))):
        with simulator(trial := scene.replace(simulation={"seed": seed, "user_m": user.tolist()})) as devices:
            fix = rishil.run(trial, *devices, seed=seed)
        errors.append(np.linalg.norm(error := fix.position_m - user))
        inside.append(fix.trusted and error @ np.linalg.solve(fix.covariance_m2, error) < 7.81)
    return np.array(errors), np.array(inside)


def mistyped(number, axis, error_m):
    told = SPOTS.copy()
    told[number, axis] += error_m
    return told


def test_the_slopes_of_a_wave_match_finite_differences():
    survey = SimpleNamespace(number=0, known=True, position_m=SPOTS[0], profiles=[])
    fit = declared_fit(model_of(SWEPT).panels[0], SWEPT.surface.wiring, [survey], 0.003, 0.0)
    slopes = np.vstack(wave_at(fit, SPOTS[0])[1:])
    for slope, step in zip(slopes, 1e-6 * np.eye(len(fit.pose)), strict=True):
        ahead, behind = (wave_at(replace(fit, pose=s), SPOTS[0] + s[POSITIONS])[0] for s in (step, -step))
        assert slope[:-1] == pytest.approx((ahead - behind)[:-1] / 2e-6, abs=1e-5)
        assert slope[-1] == pytest.approx((ahead - behind)[-1] / 2e-6, abs=0.03)  # it is the mean over the elements


def test_a_typo_is_named_and_corrected_and_the_recording_takes_the_right_positions(tmp_path):
    found = calibrated(SWEPT, mistyped(1, 0, 0.12), out=tmp_path / "rec")
    assert found.trusted
    assert codes_of(found.warnings)[0] == "position_corrected"
    assert "position 2" in found.warnings[0]
    assert found.positions_m == pytest.approx(SPOTS, abs=0.006)
    assert rishil.calibrate_file(SWEPT, tmp_path / "rec").as_dict() == found.as_dict()
    frames = rishil.load_recording(tmp_path / "rec").frames()
    assert np.array([frame.position_m for frame in frames]) == pytest.approx(mistyped(1, 0, 0.12))
    again = rishil.calibrate_file(SWEPT, tmp_path / "rec", SPOTS)
    assert (again.trusted, again.warnings) == (True, [])
    with pytest.raises(rishil.InputError, match="made at 3 position"):
        rishil.calibrate_file(SWEPT, tmp_path / "rec", SPOTS[:2])


@slow
@pytest.mark.parametrize(
    ("scene", "told"),
    [
        (SWEPT, mistyped(0, 0, 1.6)),
        (SWEPT, mistyped(2, 1, -0.04)),
        (SWEPT, SPOTS + np.random.default_rng(1).normal(0, 0.02, (3, 3))),
        (TONE, mistyped(2, 2, 0.12)),
        (TONE, SPOTS + np.random.default_rng(2).normal(0, 0.02, (3, 3))),
    ],
    ids=["sign", "small typo", "rough", "typo at one frequency", "rough at one frequency"],
)
def test_wrong_positions_are_named_and_later_fixes_hold_the_truth(scene, told):
    found = calibrated(scene, told)
    assert found.trusted
    assert {"position_corrected", "rough_positions"} & set(codes_of(found.warnings))
    assert not found.changes.keys() & {"surface.pitch_m", "base_station_m"}
    assert later_fixes(found.scene, 5)[1].mean() >= 0.8


def test_a_position_in_centimetres_is_refused_before_a_slot_is_played():
    with pytest.raises(rishil.InputError, match="in metres"):
        calibrated(SWEPT, SPOTS * [[1], [100], [1]], spoil=pytest.fail)


def test_positions_in_the_wrong_order_are_refused():
    found = calibrated(SWEPT, SPOTS[[1, 0, 2]])
    assert (found.trusted, codes_of(found.warnings)[0]) == (False, "positions_disagree")


@slow
def test_six_unknown_positions_give_honest_fixes():
    truly = [*SPOTS, (0.2, 0.5, -0.1), (-0.6, 2.8, 0.3), (0.9, 1.3, -0.3)]
    results = []
    for board in range(5):
        found = calibrated(SWEPT.replace(simulation={"fault_seed": board}), [None] * 6, truly)
        assert found.trusted
        assert "no_known_position" in codes_of(found.warnings)
        results.append(later_fixes(found.scene, 3))
    errors_m, inside = np.hstack(results)
    assert np.median(errors_m) < 0.025
    assert inside.mean() > 0.85


def test_the_command_adds_unknown_stops_to_a_known_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rishil.save_scene(SWEPT, "swept.toml")
    rishil.save_scene(TONE, "tone.toml")
    command = partial(command_here, capsys, "calibrate", "--at=-0.8,1.2,-0.4", "--unknown", 2, "--slots", 900)
    found = json.loads(command("swept.toml", "--json").out)
    assert (found["trusted"], len(found["positions_m"])) == (True, 3)
    assert found["delay_s"] == pytest.approx(DELAY_S, abs=0.05e-9)
    assert "add a [band]" in command("tone.toml", status=2).err


def passer_by(slot, sample):
    if not 500 < slot < 590:
        return sample
    scattered = 0.3 * np.abs(sample).mean() * np.exp(0.2j * slot - 2.5j * np.arange(len(sample)))
    return sample * (1 - 0.4 * np.sin(np.pi * (slot - 500) / 90)) + scattered


@pytest.mark.parametrize(
    ("simulation", "spoil", "left_out"),
    [
        ({"station_antenna": "omni", "slot_s": 0.02}, lambda slot, sample: sample, False),
        pytest.param({}, lambda slot, sample: sample * (2j if slot > 230 else 1), True, marks=slow),
        ({}, passer_by, True),
    ],
    ids=["phase noise on a strong static path", "gain step", "passer-by"],
)
def test_an_ordinary_lab_does_not_spoil_it(simulation, spoil, left_out):
    drift = {"phase_noise_deg": 0.3, "phase_walk_deg": 2, "stuck_fraction": 0.01, "station_error_m": 0}
    found = calibrated(SWEPT.replace(simulation=drift | simulation), spoil=spoil)
    assert (found.trusted, found.lag_slots) == (True, 0)
    assert set(codes_of(found.warnings)) - {"phase_noise"} == ({"slots_left_out"} if left_out else set())
    assert found.delay_s == pytest.approx(DELAY_S, abs=0.015e-9)
    assert found.tolerances["element_deg"] < 3


def test_a_resumed_recording_calibrates_though_its_parts_differ_in_phase(tmp_path):
    scene, played = small_scene(static_path=0.3), []
    profiles = np.random.default_rng(0).integers(4, size=(200, 12, 12))

    def record(phase):
        def measure():
            played.append(None)
            return float("nan") if len(played) > 290 and phase == 1 else phase * receiver.measure()

        with simulator(scene) as (board, receiver):
            real = SimpleNamespace(measure=measure)
            rishil.record(scene, board, real, profiles, tmp_path / "rec", at=NEAR, move=receiver.move_to, resume=True)

    with pytest.raises(rishil.DeviceError):
        record(1)
    record(-1)
    found = rishil.calibrate_file(scene, tmp_path / "rec")
    assert (found.trusted, list(found.changes), found.warnings) == (True, ["unknowns.static_path"], [])


@pytest.mark.parametrize(
    "scene",
    [small_scene(lag_slots=1), small_scene("continuous", slot_s=0.02, lag_s=0.02, turn_deg=[1, 0, 0])],
    ids=["queue", "continuous"],
)
def test_a_recording_of_one_position_gives_the_same_calibration_again(scene, tmp_path):
    found = calibrated(scene, NEAR[:1], NEAR, out=tmp_path / "rec")
    assert found.lag_slots == 1
    assert rishil.calibrate_file(scene, tmp_path / "rec").as_dict() == found.as_dict()


def test_an_interrupted_calibration_keeps_its_finished_positions(tmp_path):
    with pytest.raises(rishil.DeviceError):
        calibrated(small_scene(), NEAR, NEAR, lambda slot, y: y if slot < 420 else np.nan, out=tmp_path / "rec")
    found = rishil.calibrate_file(small_scene(), tmp_path / "rec")
    assert found.trusted
    assert found.positions_m == pytest.approx(np.array(NEAR[:2]))
    assert {"ended_early", "fixes_left_out"} <= set(codes_of(found.warnings))
