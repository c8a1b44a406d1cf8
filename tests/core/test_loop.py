import json

import numpy as np
import pytest
import sigmf

import rishil
from rishil.api.stored import located_frames
from rishil_sim.world import World
from scenes import USER, paper_scene


class OwnDevices:
    """A user's own board and receiver in one object. `fault(n)` may replace sample n."""

    def __init__(self, scene, fault=lambda n: None):
        self.world, self.fault, self.calls = World(scene), fault, 0

    def apply(self, states):
        self.world.hold(states)

    def measure(self):
        self.calls += 1
        return self.fault(self.calls) or self.world.measure()


def test_the_recording_is_valid_sigmf_and_gives_the_same_fix(tmp_path):
    scene = paper_scene()
    plan = rishil.design(scene, USER)
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        fix = rishil.run(scene, board, receiver, plan=plan, out=tmp_path / "a.b")
    assert np.linalg.norm(fix.position_m - USER) < 4 * plan.peb_m
    foreign = sigmf.fromfile(tmp_path / "a.b.sigmf-meta")
    foreign.validate()
    for _ in range(2):
        ((_, frame, again),) = located_frames(tmp_path / "a.b")
        np.testing.assert_array_equal(frame.slots.samples, foreign[:])
        np.testing.assert_array_equal(frame.slots.profiles, plan.profiles)
        np.testing.assert_array_equal(again.position_m, fix.position_m)
        meta = tmp_path / "a.b.sigmf-meta"
        meta.write_text(json.dumps(json.loads(meta.read_text()), indent=4))  # as another tool would save it


def test_a_recording_is_not_written_over_unasked(tmp_path):
    scene, out = paper_scene(), tmp_path / "r.sigmf-data"
    out.write_bytes(b"precious")
    rig = OwnDevices(scene)
    with pytest.raises(rishil.InputError, match="exists"):
        rishil.run(scene, rig, rig, at=USER, out=out)
    assert (list(tmp_path.iterdir()), out.read_bytes(), rig.calls) == ([out], b"precious", 0)
    assert rishil.run(scene, rig, rig, at=USER, out=out, overwrite=True).trusted


def test_each_slot_is_on_disk_before_the_next_begins(tmp_path):
    def check(n):
        assert len(json.loads((tmp_path / "r.sigmf-meta").read_text())["annotations"]) == n - 1
        assert (tmp_path / "r.sigmf-data").stat().st_size == 16 * (n - 1)

    rig = OwnDevices(paper_scene(), check)
    rishil.run(paper_scene(), rig, rig, at=USER, out=tmp_path / "r")
    assert rig.calls == 40


def test_a_torn_last_write_costs_one_slot_and_a_changed_sample_is_noticed(tmp_path):
    rig = OwnDevices(paper_scene())
    rishil.run(paper_scene(), rig, rig, at=USER, out=tmp_path / "r")
    meta = tmp_path / "r.sigmf-meta"
    meta.write_bytes(meta.read_bytes()[:-100])
    ((_, _, fix),) = located_frames(meta)
    assert fix.slots == 39
    (tmp_path / "r.sigmf-data").write_bytes(bytes(640))
    with pytest.raises(rishil.InputError, match="checksum"):
        rishil.load_recording(meta)


def test_an_unconfirmed_or_nan_slot_is_played_again():
    class Rebooting(OwnDevices):
        def still_holds(self):
            return self.calls % 7 != 0

    rig = Rebooting(paper_scene(), lambda n: 1e6 if n % 7 == 0 else np.nan if n % 11 == 0 else None)
    fix = rishil.run(paper_scene(), rig, rig, at=USER)
    assert (fix.trusted, fix.slots) == (True, 40)
    assert rig.calls > 48
    assert np.linalg.norm(fix.position_m - USER) < 0.02


def test_a_failing_device_keeps_what_was_measured(tmp_path):
    def unplug(n):
        if n > 25:
            raise OSError("cable pulled")

    rig = OwnDevices(paper_scene(), unplug)
    with pytest.raises(rishil.DeviceError, match=r"receiver failed.*cable pulled") as caught:
        rishil.run(paper_scene(), rig, rig, at=USER, out=tmp_path / "r")
    ((_, _, stored),) = located_frames(tmp_path / "r")
    assert len(caught.value.measured[0]) == stored.slots == 25
    np.testing.assert_array_equal(caught.value.fixes[0].position_m, stored.position_m)


def test_a_receiver_that_gives_only_nan_is_an_error():
    rig = OwnDevices(paper_scene(), lambda n: np.nan)
    with pytest.raises(rishil.DeviceError, match="NaN"):
        rishil.run(paper_scene(), rig, rig)


def test_the_settling_time_passes_before_each_sample(tmp_path):
    scene = paper_scene(board={"settle_s": 0.25}, simulation={"slot_s": 0.1})
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        rishil.run(scene, board, receiver, at=USER, slots=8, out=tmp_path / "r")
    (frame,) = rishil.load_recording(tmp_path / "r").frames()
    np.testing.assert_allclose(frame.slots.times_s, 0.3 + 0.35 * np.arange(8))


def test_the_scene_s_truth_does_not_reach_the_fix():
    fixes = []
    for claimed in ([1, 2, 1], [-3, 9, 0]):
        rig = OwnDevices(paper_scene())
        fixes.append(rishil.run(paper_scene(simulation={"user_m": claimed}), rig, rig))
    np.testing.assert_array_equal(fixes[0].position_m, fixes[1].position_m)


@pytest.mark.parametrize("bits", [1, 6, "continuous"])
def test_a_saved_plan_comes_back_whole(tmp_path, bits):
    plan = rishil.design(paper_scene(bits), USER, radius=0.1, slots=6, method="directional")
    rishil.save_plan(plan, tmp_path / "p.json")
    again = rishil.load_plan(tmp_path / "p.json")
    np.testing.assert_array_equal(again.weights, plan.weights)
    assert (again.scene, again.peb_m, again.prior.radius_m) == (plan.scene, plan.peb_m, 0.1)
    rig = OwnDevices(paper_scene())
    with pytest.raises(rishil.InputError, match="plan does not match the scene"):
        rishil.run(paper_scene(), rig, rig, plan=again)


@pytest.mark.parametrize(
    ("address", "options", "message"),
    [
        ("seral:COM3", {}, "did you mean 'serial'"),
        ("serial:COM3", {"boud": 9600}, "did you mean 'baud'"),
        ("serial:COM3", {"baud": "fast"}, "baud: expected a whole number, not 'fast'"),
        (None, {}, "no board address"),
    ],
)
def test_a_wrong_address_or_option_is_named(address, options, message):
    with pytest.raises(rishil.InputError, match=message):
        rishil.open_board(address, paper_scene(board=options))
