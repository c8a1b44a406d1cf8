import json
import os
import signal as signals
import subprocess
import tracemalloc
from itertools import islice

import numpy as np
import pytest

import rishil
from rishil.api.stored import located_frames
from scenes import USER, cli_json, mahalanobis2, noise, paper_file, paper_scene, rishil_command, rms, signal

WALK = {"circle": {"centre_m": [0, 3, 0.5], "radius_m": 0.95, "speed_m_s": 1}, "slot_s": 1e-4}


class Bench:
    """A board and a receiver on the tests' own channel, with a clock of their own and slots near 20 ms."""

    def __init__(self, scene, user, seed, gain=1.0, static=0.0, offset_hz=0.0):
        self.scene, self.user, self.gain, self.static, self.offset_hz = scene, user, gain, static, offset_hz
        self.rng, self.clock, self.time_s, self.slots = np.random.default_rng([seed, 1]), self, 0.0, 0

    def now(self):
        return self.time_s

    def apply(self, states):
        self.time_s += self.rng.uniform(0.015, 0.025)
        self.weights = np.exp(2j * np.pi * states / self.scene.surface.state_count)

    def measure(self):
        self.slots += 1
        clean = self.gain * signal(self.scene, self.weights[None], self.user)[0] + self.static
        return 1e-7 * (clean * np.exp(2j * np.pi * self.offset_hz * self.time_s) + noise(self.rng, 1)[0])


def cold_starts(scene, y, trials, slots=40, **channel):
    """The RMSE over the limit, and the fixes with their truths."""
    users = np.array([1, y, 1]) + np.random.default_rng(y).uniform(-0.2, 0.2, (trials, 3))
    benches = [Bench(scene, user, seed, **channel) for seed, user in enumerate(users)]
    fixes = [rishil.run(scene, bench, bench, slots=slots, seed=seed) for seed, bench in enumerate(benches)]
    assert all(bench.slots == slots for bench in benches)
    ratios = [
        np.linalg.norm(f.position_m - u) / rishil.bound(scene, u, slots) for f, u in zip(fixes, users, strict=True)
    ]
    return rms(ratios), list(zip(fixes, users, strict=True))


def test_a_cold_start_finds_the_user():
    ratio, fixes = cold_starts(paper_scene(), 2, 12)
    assert ratio < 2.5  # random profiles give 35
    assert all(fix.trusted for fix, _ in fixes)


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "y", "most"), [(2, 2, 1.7), (2, 10, 1.9), (1, 2, 2.4)])
def test_a_cold_start_is_near_the_limit(bits, y, most):
    assert cold_starts(paper_scene(bits), y, 500)[0] <= most


def test_a_cold_start_copes_with_a_static_path_and_an_offset():
    scene = paper_scene(unknowns={"static_path": True, "max_frequency_offset_hz": 4})
    ratio, fixes = cold_starts(scene, 2, 10, slots=64, static=125j, offset_hz=-3.7)
    assert ratio < 3
    assert all(fix.trusted and fix.frequency_offset_hz == pytest.approx(-3.7, abs=0.01) for fix, _ in fixes)


@pytest.mark.parametrize("trials", [2, pytest.param(25, marks=pytest.mark.slow)])
def test_a_fading_signal_is_not_trusted_beyond_its_worth(trials):
    faded = [pair for db in (-15, -20, -25) for pair in cold_starts(paper_scene(), 2, trials, gain=10 ** (db / 20))[1]]
    assert sum(fix.trusted and mahalanobis2(fix, user) > 16.27 for fix, user in faded) <= trials // 25
    assert not any(fix.trusted for fix, _ in cold_starts(paper_scene(), 2, trials, gain=0)[1])


def test_until_stops_early_and_not_too_early():
    scene = paper_scene()
    for until in (0.03, 0.008):
        bench = Bench(scene, USER, 0)
        fix = rishil.run(scene, bench, bench, slots=200, until=until)
        assert fix.trusted
        assert until / 2 < fix.sigma_m <= until
        assert fix.slots == bench.slots < 50


@pytest.mark.parametrize("slots", [4, 5, 9])
def test_a_small_budget_is_kept(slots):
    bench = Bench(paper_scene(), USER, 0)
    assert rishil.run(paper_scene(), bench, bench, slots=slots).slots == bench.slots == slots


def test_a_wrong_hint_is_given_up():
    bench = Bench(paper_scene(), USER, 0)
    fix = rishil.run(paper_scene(), bench, bench, at=(-2, 6, -1))
    assert fix.trusted
    assert np.linalg.norm(fix.position_m - USER) < 0.03


def test_power_alone_gives_a_fix_and_names_its_ambiguity():
    class Meter(Bench):
        power_only = True

        def measure(self):
            return abs(super().measure())

    meter = Meter(paper_scene(), USER, 0)
    fix = rishil.run(paper_scene(), meter, meter, slots=64)
    assert fix.trusted
    assert mahalanobis2(fix, USER) < 16.27
    assert fix.sigma_m < 0.02
    head_on = paper_scene(1, base_station_m=[0, 200, 0], tx_power_dbm=50, unknowns={"power_only": True})
    plan, user = rishil.design(head_on, slots=100, method="random"), np.array([2, 12, 1])
    fix = rishil.locate(head_on, plan.states, abs(signal(head_on, plan.weights, user) + noise(meter.rng, 100)))
    assert not fix.trusted
    assert "power alone is ambiguous" in fix.warnings[0]


def test_the_power_only_bound_equals_finite_differences():
    scene = paper_scene(unknowns={"power_only": True})
    plan = rishil.design(scene, USER, method="random")
    slopes = [
        (abs(signal(scene, plan.weights, USER + h)) - abs(signal(scene, plan.weights, USER - h))) / 2e-7
        for h in 1e-7 * np.eye(3)
    ]
    inverse = np.linalg.pinv(np.array([*slopes, abs(signal(scene, plan.weights, USER))]))
    assert plan.peb_m == pytest.approx(np.sqrt((inverse[:, :3] ** 2).sum() / 2), rel=1e-3)


def test_several_users_and_surfaces_run_and_replay(tmp_path):
    surfaces = [{"rows": 16, "columns": 16, "bits": 2, "position_m": [x, 0, 0]} for x in (-1, 1)]
    users = [[1, 2, 1], [-1, 3, 0]]
    scene = paper_scene(surface=surfaces, tx_power_dbm=26, simulation={"user_m": users})
    boards, receivers = (
        [opener("sim", scene, i) for i in (0, 1)] for opener in (rishil.open_board, rishil.open_receiver)
    )
    fixes = rishil.run(scene, boards, receivers, slots=64, out=tmp_path / "r")
    for fix, user, (_, _, again) in zip(fixes, users, located_frames(tmp_path / "r"), strict=True):
        assert fix.trusted
        assert np.linalg.norm(fix.position_m - user) < 0.01
        np.testing.assert_array_equal(again.position_m, fix.position_m)


def test_a_blocked_surface_is_left_out():
    surfaces = [{"rows": 32, "columns": 32, "bits": 2, "position_m": [x, 0, 0]} for x in (0, 3)]
    scene = paper_scene(surface=surfaces)
    plan = rishil.design(scene, USER, 0.1)
    samples = signal(scene, (plan.weights[0], 0 * plan.weights[1]), USER) + noise(np.random.default_rng(0), 40)
    fix = rishil.locate(scene, plan.states, samples, at=USER, radius=0.1)
    assert "surface 2 is not heard" in fix.warnings[0]
    assert mahalanobis2(fix, USER) < 16.27


def follow(count, simulation, **changes):
    scene = paper_scene(simulation=simulation, **changes)
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        fixes = list(islice(rishil.track(scene, board, receiver), count))
        truths = np.array([receiver.world.position(0, fix.time_s) for fix in fixes])
    errors = np.linalg.norm([fix.position_m for fix in fixes] - truths, axis=1)
    return fixes, errors, rms([rishil.bound(scene, truth) for truth in truths])


@pytest.mark.parametrize(
    ("count", "static"), [(40, False), (40, True), pytest.param(1000, False, marks=pytest.mark.slow)]
)
def test_a_walking_user_is_followed(count, static):
    fixes, errors, limit_m = follow(count, {**WALK, "static_path": 0.5 * static}, unknowns={"static_path": static})
    assert all(fix.trusted for fix in fixes)
    assert rms(errors) < 3 * limit_m
    np.testing.assert_allclose(np.diff([fix.time_s for fix in fixes]), 0.04, rtol=1e-6)
    assert np.linalg.norm(fixes[-1].velocity_m_s) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("simulation", "over_s"),
    [
        pytest.param({**WALK, "blockage_s": [[0.3, 1.3]]}, 1.3, marks=pytest.mark.slow),
        ({**WALK, "blockage_s": [[0.3, 0.45]]}, 0.45),
        ({"path_m": [[0, 0, 3, 0], [0.3, 0.3, 3, 0], [0.301, 0.3, 3, 1], [2, 2, 3, 1]], "slot_s": 1e-4}, 0.301),
    ],
)
def test_a_lost_track_says_so_and_is_back_within_three_fixes(simulation, over_s):
    fixes, errors, _ = follow(int(over_s * 25) + 9, simulation)
    trusted, times = np.array([fix.trusted for fix in fixes]), np.array([fix.time_s for fix in fixes])
    assert (errors[trusted] < 0.05).all()
    assert all(fix.warnings[0].startswith("track") for fix in fixes if not fix.trusted)
    assert not trusted[times > 0.3][0]
    assert trusted[times > over_s][2:].all()


def test_slow_frames_are_tracked_by_adapting_within_each():
    fixes, errors, limit_m = follow(6, {"slot_s": 0.02})
    assert all(fix.trusted for fix in fixes)
    assert rms(errors) < 4 * limit_m  # one design for the whole prediction gives 17


@pytest.mark.slow
def test_tracking_keeps_no_history(tmp_path):
    scene = paper_scene(simulation=WALK)
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        stream = rishil.track(scene, board, receiver, out=tmp_path / "r")
        tracemalloc.start()
        held = [tracemalloc.get_traced_memory()[0] for _ in islice(stream, 40)]
        tracemalloc.stop()
        stream.close()
    assert held[-1] - held[15] < 24 * 10_000  # one frame's profiles alone are 80 kB


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.slow
def test_ctrl_c_ends_tracking_with_a_whole_recording(tmp_path):
    command = rishil_command("track", paper_file(tmp_path), "--out", tmp_path / "r")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as running:
        lines = [json.loads(running.stdout.readline()) for _ in range(4)]
        running.send_signal(signals.SIGINT)
        _, complaints = running.communicate(timeout=60)
    assert running.returncode == 0, complaints
    recorded = [frame.recorded for frame in rishil.load_recording(tmp_path / "r").frames()]
    assert [fix["position_m"] for fix in recorded[:4]] == [line["position_m"] for line in lines]
    assert np.linalg.norm(np.subtract(cli_json("locate", tmp_path / "r")[3]["position_m"], USER)) < 0.03
