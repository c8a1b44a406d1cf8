"""`open_bench`, `predict` and `peb`, and the two examples that use them."""

import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import rishil
from jobs.job_kit import BAND, Bench, command, lab
from scenes import ROOT, USER, paper_scene

SMALL = {"rows": 8, "columns": 8}


def random_states(count, side=8, states=2):
    return np.random.default_rng(0).integers(states, size=(count, side, side))


@pytest.mark.parametrize("band", [None, {"start_hz": 27e9, "stop_hz": 29e9, "points": 5, "delay_s": 3e-9}])
def test_predict_is_the_simulated_world_up_to_one_gain(band):
    scene = paper_scene(simulation={"noise": False, "user_m": USER.tolist()}).replace(surface=SMALL, band=band)
    states, devices = random_states(12, states=4), Bench(scene)
    with rishil.open_bench(scene, devices, devices) as bench:
        samples = np.array([bench.measure(each) for each in states])
    predicted = rishil.predict(scene, states, at=USER)
    gain = np.vdot(predicted, samples) / np.vdot(predicted, predicted)
    np.testing.assert_allclose(gain * predicted, samples, rtol=1e-6)
    both = rishil.predict(scene, states, at=[(0, 1, 0), USER])
    np.testing.assert_allclose(both[1], predicted)
    np.testing.assert_allclose(rishil.predict(scene, states[3], at=USER), predicted[3])


def test_a_gain_of_one_focuses_to_the_number_of_elements():
    scene = paper_scene("continuous").replace(surface=SMALL)
    assert abs(rishil.predict(scene, rishil.focus(scene, USER), USER)) == pytest.approx(64)


def test_peb_is_the_plan_s_and_infinite_for_one_profile():
    plan = rishil.design(scene := paper_scene(), USER, slots=12, method="random")
    assert rishil.peb(scene, plan.states, USER) == plan.peb_m > rishil.bound(scene, USER, 12)
    assert rishil.peb(scene, plan.states[0], USER) == np.inf
    with pytest.raises(rishil.InputError, match="shape"):
        rishil.peb(scene, random_states(3), USER)


def test_the_bench_waits_for_the_surface_to_settle():
    states, samples = random_states(6), []
    for settling_s in (0, 0.01):
        scene = lab(noise=False, settling_s=settling_s).replace(surface=SMALL, board={"settle_s": 0.2})
        with rishil.open_bench(scene, devices := Bench(scene), devices) as bench:
            samples.append([bench.measure(each) for each in states])
    np.testing.assert_allclose(*samples, rtol=1e-6)


@pytest.mark.parametrize("band", [None, BAND])
def test_a_resumed_bench_has_its_slots_labels_and_values(tmp_path, band):
    scene, states = lab().replace(surface=SMALL, band=band), random_states(5)
    devices = Bench(scene, fail_at=4, failure=OSError("unplugged"))
    with rishil.open_bench(scene, devices, [devices, devices], tmp_path / "r", resume=True) as bench:
        first = [bench.measure(states[0], "<a>", 2.5), bench.measure(states[1], value=lambda: len(devices.played))]
        with pytest.raises(rishil.DeviceError, match="unplugged"):
            bench.measure(states[2])
    with pytest.raises(rishil.InputError, match="closed"):
        bench.measure(states[2])
    devices = Bench(scene)
    with pytest.raises(rishil.InputError, match="exists"):
        rishil.open_bench(scene, devices, [devices, devices], tmp_path / "r")
    with pytest.raises(rishil.InputError, match="number of receivers"):
        rishil.open_bench(scene, devices, devices, tmp_path / "r", resume=True)
    with rishil.open_bench(scene, devices, [devices, devices], tmp_path / "r", resume=True) as bench:
        np.testing.assert_array_equal(bench.samples, first)
        with pytest.raises(ZeroDivisionError):
            bench.measure(states[2], value=lambda: 1 / 0)
        assert (bench.labels, bench.values) == (["<a>", "2", "3"], [2.5, 2, None])
        assert np.array_equal(bench.states, states[:3]) and (np.diff(bench.times_s, axis=0) > 0).all()
    frame, _ = rishil.load_recording(tmp_path / "r").frames()
    assert frame.profile_labels == bench.labels and frame.parts.tolist() == [0, 0, 1] and not frame.warnings
    np.testing.assert_array_equal(frame.slots.samples, bench.samples[:, 0])


@pytest.mark.slow
def test_the_genetic_search_survives_a_kill(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command(capsys, "init --preset lab")
    data, deadline = Path("genetic.sigmf-data"), time.monotonic() + 60
    with subprocess.Popen([sys.executable, ROOT / "examples/genetic_search.py"]) as process:
        while not (data.exists() and data.stat().st_size > 1600) and time.monotonic() < deadline:
            time.sleep(0.002)
        process.kill()
    (before,) = rishil.load_recording("genetic").frames()
    assert 100 <= len(before.slots) < 1500
    names = runpy.run_path(ROOT / "examples/genetic_search.py")
    assert np.array_equal(names["bench"].samples[: len(before.slots)], before.slots.samples)
    assert rishil.load_recording("genetic").finished()[0] == 1500
    assert float(capsys.readouterr().out.split()[0]) > 6


@pytest.mark.slow
def test_the_own_estimator_is_near_the_bound(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command(capsys, "init")
    names = runpy.run_path(ROOT / "examples/own_estimator.py")
    assert names["error_m"] < 3 * names["bound_m"] < 0.1


def test_the_recording_has_a_report_in_a_scene_with_no_region(tmp_path, capsys):
    devices = Bench(scene := lab().replace(surface=SMALL, region=None))
    with rishil.open_bench(scene, devices, devices, tmp_path / "r") as bench:
        for states in random_states(3):
            bench.measure(states)
    command(capsys, ["report", tmp_path / "r", "--out", tmp_path / "r.html"])
    assert "3 slots: 3 profiles" in (tmp_path / "r.html").read_text(encoding="utf-8")
