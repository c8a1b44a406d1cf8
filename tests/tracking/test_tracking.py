"""A carried receiver in the lab, at a real bench's pace. benchmarks/tracking.py has the figures over more runs."""

import json
from itertools import islice

import numpy as np
import pytest

import rishil
from rishil.api.report import report_html
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.notice import codes_of
from scenes import cli_json, paper_scene

slow = pytest.mark.slow
HORNS = scene_from_toml(template("lab"), "lab").replace(
    tolerances={"position_m": 0, "turn_deg": 0}, simulation={"station_error_m": 0, "turn_error_deg": 0}
)
SWEPT = HORNS.replace(
    band={"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 21, "delay_s": 20e-9},
    simulation={"receiver_antenna": "omni"},
)
CORNERS = np.array([[-0.6, 1.2, 0.2], [0.1, 1.6, -0.1], [-0.3, 2.0, 0.3], [-0.2, 1.1, 0.0], [0.4, 1.9, -0.3]])


def walk(scene, speed_m_s, rest_s=1.0, **simulation):
    """Through `CORNERS`, with a stop at the third."""
    times_s = rest_s + np.append(0, np.cumsum(np.linalg.norm(np.diff(CORNERS, axis=0), axis=1))) / speed_m_s
    path = np.column_stack([np.insert(times_s + 0.4 * (np.arange(5) >= 2), 2, times_s[2]), CORNERS[[0, 1, 2, 2, 3, 4]]])
    return scene.replace(simulation={"path_m": path.tolist(), **simulation})


def follow(scene, count, on_fix=lambda world, fix: None, **options):
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        stream, fixes = rishil.track(scene, board, receiver, **options), []
        for fix in islice(stream, count):
            fixes.append(fix)
            on_fix(receiver.world, fix)
        stream.close()
        return fixes, np.array([fix.position_m - receiver.world.position(0, fix.time_s) for fix in fixes])


def assert_honest(fixes, errors, within_m):
    good = [(fix, error) for fix, error in zip(fixes, errors, strict=True) if fix.trusted]
    median_m = np.median([np.linalg.norm(error) for _, error in good])
    assert len(good) >= 0.9 * len(fixes)
    assert median_m < within_m
    assert np.mean([error @ np.linalg.solve(fix.covariance_m2, error) < 7.81 for fix, error in good]) >= 0.85
    assert np.median([fix.sigma_m for fix, _ in good]) < 4 * median_m


def codes(fixes):
    return {code for fix in fixes for code in codes_of(fix.warnings)}


@pytest.mark.parametrize(
    ("scene", "slots", "count", "within_m"),
    [
        pytest.param(walk(SWEPT, 0.5), 5, 65, 0.015, id="20 ms"),
        pytest.param(walk(SWEPT, 0.5), 1, 170, 0.02, id="every slot", marks=slow),
        pytest.param(walk(SWEPT, 1, slot_s=0.005), 40, 25, 0.012, id="5 ms", marks=slow),
        pytest.param(walk(HORNS, 1, 0.1, slot_s=0.001), 40, 60, 0.12, id="one tone", marks=slow),
    ],
)
def test_a_walker_is_followed_through_turns_and_stops(scene, slots, count, within_m):
    fixes, errors = follow(scene, count, slots=slots)
    assert_honest(fixes[40 // slots :], errors[40 // slots :], within_m)
    assert {fix.slots for fix in fixes} == {slots}
    np.testing.assert_allclose(np.diff([fix.time_s for fix in fixes[-5:]]), slots * scene.simulation.slot_s)


@pytest.mark.parametrize("stated", [True, False])
def test_the_errors_of_the_bench_do_not_average_away(stated):
    scene = HORNS.replace(simulation={"slot_s": 0.001})
    scene = scene if stated else scene.replace(tolerances={"element_deg": 0, "element_db": 0, "coupling": 0})
    fixes, errors = follow(scene, 30)
    # 8 degrees on each of 256 elements leave 9 mrad in the curvature, which is 30 mm of range here.
    assert all(np.trace(fix.bench_covariance_m2) > 0.02**2 for fix in fixes[3:])
    assert all(np.linalg.norm(error) < 3 * fix.sigma_m for fix, error in zip(fixes[3:], errors[3:], strict=True))


def test_a_walker_is_found_and_found_again():
    fixes, errors = follow(walk(SWEPT, 0.3, 0, blockage_s=[[2, 2.5]]), 45, slots=5)
    trusted = np.array([fix.trusted for fix in fixes])
    assert trusted[15:20].all() and not trusted[21:25].any() and trusted[40:].all()
    assert np.linalg.norm(errors[trusted], axis=1).max() < 0.06
    assert {"no_track", "track_lost", "track_found"} <= codes(fixes)


def test_a_stale_prior_is_given_up():
    fixes, errors = follow(SWEPT, 20, slots=5, at=(0.6, 2, -0.4), radius=0.05)
    assert fixes[-1].trusted and np.linalg.norm(errors[-1]) < 0.03


@pytest.mark.slow
def test_a_mirror_image_is_not_followed_while_the_direct_path_is_blocked():
    room = {"min_m": [-1.0, -0.3, -1.2], "max_m": [3.2, 5, 1.7]}  # the region reaches beyond this wall
    scene = SWEPT.replace(simulation={"room": room, "user_m": [-0.7, 2.2, 0.1]})

    def block(world, fix):
        if fix.label in ("15", "55"):
            blocked = scene.replace(simulation={"line_of_sight_loss_db": 40 * (fix.label == "15")})
            other = type(world)(blocked)
            world._channel, world._links = other._channel, {}

    fixes, errors = follow(scene, 75, block, slots=5)
    trusted = np.array([fix.trusted for fix in fixes])
    assert np.linalg.norm(errors[trusted], axis=1).max() < 0.1
    assert "echo" in codes(fixes) and trusted[14] and trusted[-1]


def test_too_fast_a_walker_is_told_what_the_bench_can_follow():
    fixes, _ = follow(walk(HORNS, 1.5), 25, slots=5)
    (warning, *_) = [each for fix in fixes for each in fix.warnings if each.code == "too_fast"]
    assert "at 20 ms a slot this bench follows about 0.43 m/s" in warning and "[band]" in warning
    assert "too_fast" not in codes(follow(walk(HORNS, 0.1), 25, slots=5)[0])


def test_with_focus_the_link_stays_up_and_its_loss_is_reported():
    scene, played = walk(SWEPT, 0.5), []
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        measure, apply, held = receiver.measure, board.apply, []
        board.apply = lambda states: (held.append(states), apply(states))[1]
        receiver.measure = lambda: (played.append((held[-1], receiver.world.position())), measure())[1]
        fixes = list(islice(rishil.track(scene, board, receiver, slots=5, focus=True), 22))
    signals = [rishil.predict(scene, np.array([states, rishil.focus(scene, at)]), at) for states, at in played[60::3]]
    got, best = (np.abs(signals) ** 2).sum(2).T
    assert np.mean(got > best / 4) > 0.9  # a sudden start costs a few slots
    true_db = 10 * np.log10(best.sum() / got.sum())
    assert true_db < 2.5
    assert np.mean([fix.link_loss_db for fix in fixes[12:]]) == pytest.approx(true_db, abs=0.7)


@pytest.mark.parametrize(
    ("scene", "slots"), [(walk(SWEPT, 0.5, 0.5), 3), (paper_scene(unknowns={"power_only": True}), 12)]
)
def test_a_recording_gives_the_same_track_and_no_fix_from_an_unfinished_frame(scene, slots, tmp_path):
    fixes = []
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        measure, left = receiver.measure, iter(range(74))

        def until_ctrl_c():
            if next(left, None) is None:
                raise KeyboardInterrupt
            return measure()

        receiver.measure = until_ctrl_c
        with pytest.raises(KeyboardInterrupt):
            fixes.extend(rishil.track(scene, board, receiver, slots=slots, seed=5, out=tmp_path / "r"))
    assert len(fixes) == 74 // slots and fixes[-1].trusted
    assert [fix.as_dict() for fix in rishil.locate_file(tmp_path / "r")] == [fix.as_dict() for fix in fixes]


@pytest.mark.slow
def test_several_receivers_are_tracked_at_once(tmp_path):
    scene = walk(SWEPT, 0.3, 0, user_m=[[0, 1, 0], [0.5, 2, -0.3]])
    rishil.save_scene(scene, tmp_path / "s.toml")
    devices = ["--board", "sim", "--receiver", "sim", "--receiver", "sim"]
    lines = cli_json("track", tmp_path / "s.toml", *devices, "--slots", 10, "--fixes", 12, "--out", tmp_path / "r")
    assert [(line["fix"], line["receiver"]) for line in lines[-2:]] == [("12.1", 0), ("12.2", 1)]
    assert all(line["trusted"] and line["error_m"] < 0.05 for line in lines[-6:]), json.dumps(lines[-6:])
    assert [fix.position_m.tolist() for fix in rishil.locate_file(tmp_path / "r")] == [x["position_m"] for x in lines]


@pytest.mark.slow
@pytest.mark.parametrize("scene", [SWEPT, HORNS])
def test_a_track_of_single_slots_has_a_report(scene, tmp_path):
    follow(scene, 30, slots=1, out=tmp_path / "r")
    assert "Fix 30" in report_html(tmp_path / "r.sigmf-meta", labels=["1", "30"])


def test_two_surfaces_follow_one_receiver():
    surfaces = [{"rows": 16, "columns": 16, "bits": 2, "position_m": [x, 0, 0]} for x in (-1, 1)]
    circle = {"centre_m": [0, 3, 0.5], "radius_m": 0.95, "speed_m_s": 1}
    scene = paper_scene(surface=surfaces, tx_power_dbm=26, simulation={"circle": circle, "slot_s": 1e-4})
    boards, receiver = [rishil.open_board("sim", scene, i) for i in (0, 1)], rishil.open_receiver("sim", scene)
    fixes = list(islice(rishil.track(scene, boards, receiver), 14))[3:]
    errors = [fix.position_m - receiver.world.position(0, fix.time_s) for fix in fixes]
    assert_honest(fixes, errors, 0.01)


@pytest.mark.parametrize("sample", [lambda rng: 0j, lambda rng: 1e200 * complex(*rng.normal(size=2)), lambda rng: 1j])
def test_samples_that_hold_nothing_give_no_trusted_fix(sample):
    class Dead:
        rng = np.random.default_rng(0)

        def apply(self, states): ...

        def measure(self):
            return sample(self.rng)

    fixes = list(islice(rishil.track(HORNS, Dead(), Dead(), slots=30, rate_hz=None), 4))
    assert not any(fix.trusted for fix in fixes)
    assert all(np.isfinite(fix.position_m).all() for fix in fixes)
