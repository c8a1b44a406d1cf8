"""`record`: passes, labels, and going on after a stop."""

import os
from pathlib import Path

import numpy as np
import pytest
import sigmf

import rishil
from jobs.job_kit import BAND, NO_WALLS, Bench, command, json_lines, lab
from processes import started, wait_until
from scenes import rishil_command

PATTERNS = np.random.default_rng(0).integers(2, size=(60, 16, 16))
# Each start has a new phase, as a radio has. At the reading that the file `stop` names, it waits to be killed.
OWN_DEVICES = """
import cmath, pathlib, time, rishil
from rishil_sim.world import World
world, stop = World(rishil.load_scene("scene.toml")), pathlib.Path("stop")
phase = cmath.exp(2j if stop.exists() else 0)

class Board:
    def apply(self, states):
        world.hold(states)

class Receiver:
    count = 0
    def measure(self):
        self.count += 1
        if stop.exists() and self.count > int(stop.read_text()):
            stop.unlink()
            time.sleep(100)
        with open("readings", "a") as log:
            log.write(".")
        return world.measure() * phase
"""


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_killed_recording_is_resumed_exported_and_located(capsys):
    scene = lab(receiver_antenna="horn")
    rishil.save_scene(scene, "scene.toml")
    Path("mine.py").write_text(OWN_DEVICES)
    Path("patterns.txt").write_text("".join(f"0x{np.packbits(p).tobytes().hex()}\n" for p in PATTERNS))
    Path("stop").write_text("30")
    line = "record scene.toml patterns.txt --board mine.py:Board --receiver mine.py:Receiver --out mine"
    with started(rishil_command(*line.split())) as running:  # which kills it at the end
        wait_until(lambda: not Path("stop").exists() or running.poll() is not None)
    assert "--resume" in command(capsys, line, status=2).err
    for _ in range(2):  # the second time, nothing is left to do
        command(capsys, f"{line} --resume")
    assert len(Path("readings").read_text()) == 60

    (frame,) = rishil.load_recording("mine").frames()
    assert np.array_equal(frame.slots.profiles, PATTERNS.reshape(60, -1))
    assert frame.parts.tolist() == [0] * 30 + [1] * 30 and not frame.warnings
    assert (np.diff(frame.slots.times_s) > 0).all()
    sigmf.sigmffile.fromfile("mine.sigmf-meta").validate()
    command(capsys, "export mine --out mine.csv")
    (fix,) = json_lines(capsys, "locate scene.toml mine.csv")
    assert fix["trusted"]
    assert np.linalg.norm(np.subtract(fix["position_m"], scene.simulation.user_m[0])) < 0.15


@pytest.mark.parametrize("band", [None, BAND])
@pytest.mark.parametrize("torn_bytes", [0, 2, 40])
def test_passes_go_on_after_ctrl_c_and_a_torn_write(band, torn_bytes):
    scene, moves = lab(noise=False).replace(band=band), []
    job = {"profiles": PATTERNS[:3], "repeats": 2, "angles_deg": [-10, 0, 10], "move": moves.append}
    with pytest.raises(KeyboardInterrupt) as stopped:
        rishil.record(scene, bench := Bench(scene, fail_at=8), bench, out="r", **job)
    assert "8 finished slots are in r.sigmf-meta" in stopped.value.__notes__[0]
    os.truncate("r.sigmf-meta", Path("r.sigmf-meta").stat().st_size - torn_bytes)

    frames = list(rishil.record(scene, bench := Bench(scene), bench, out="r", resume=True, **job).frames())
    assert bench.readings == 10 + (torn_bytes == 40)
    assert moves == [-10, 0, 0, 10]
    assert [frame.angle_deg for frame in frames] == [-10, 0, 10]
    for frame in frames:
        assert frame.profile_labels == list("123123")
        np.testing.assert_allclose(frame.slots.samples, frames[0].slots.samples)
    sigmf.sigmffile.fromfile("r.sigmf-meta").validate()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"profiles": PATTERNS[1:5]}, "other profiles"),
        ({"repeats": 2}, "other repeats"),
        ({"scene": lab().replace(base_station_m=[1, 2, 0])}, "another scene"),
        ({"overwrite": True}, "not both"),
    ],
)
def test_another_job_is_not_resumed(change, message):
    bench = Bench(lab(), fail_at=2, failure=OSError("unplugged"))
    job = {"scene": lab(), "board": bench, "receiver": bench, "profiles": PATTERNS[:4], "out": "r", "resume": True}
    with pytest.raises(rishil.DeviceError):
        rishil.record(**job)
    before = Path("r.sigmf-meta").read_bytes()
    with pytest.raises(rishil.InputError, match=message):
        rishil.record(**job | change)
    assert Path("r.sigmf-meta").read_bytes() == before


def test_a_fan_peaks_at_the_receiver_in_each_place(capsys):
    rishil.save_scene(lab(**NO_WALLS).replace(region=None), "scene.toml")
    command(capsys, "record scene.toml --fan -30:10:10 --at 1,1.732,0 --at 0,2,0 --out fan")
    frames = list(rishil.load_recording("fan").frames())
    assert [frame.position_m.tolist() for frame in frames] == [[1, 1.732, 0], [0, 2, 0]]
    assert [f.profile_labels[abs(f.slots.samples).argmax()] for f in frames] == ["az -30 el 0", "az 0 el 0"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--fan 0:100:50", 2, "from -90 to 90"),
        ("--fan 0:10:0", 2, "START:STOP:STEP"),
        ("--fan 0 --repeats 100000000", 2, "too many slots"),
        ("--fan 0 --angles 0:360:45", 2, "in front of the surface"),
        ("--fan 0 --angles 0,10 --hook hook.py:turn", 3, "the move to 0.0 failed: OSError: stalled"),
        ("gone.txt", 2, "cannot read gone.txt"),
    ],
)
def test_record_refuses_and_leaves_no_file(capsys, arguments, status, message):
    rishil.save_scene(lab(), "scene.toml")
    Path("hook.py").write_text("def turn(angle_deg):\n    raise OSError('stalled')\n")
    assert message in command(capsys, f"record scene.toml {arguments}", status).err
    assert not list(Path().glob("*.sigmf-*"))


def test_run_plays_the_user_s_own_profiles():
    bench = Bench(scene := lab(receiver_antenna="horn"))
    assert rishil.run(scene, bench, bench, plan=PATTERNS.astype(float)).slots == 60
    assert np.array_equal(bench.played, PATTERNS)


def test_a_positive_angle_turns_the_surface_clockwise_from_above_as_the_help_says(capsys):
    """A receiver that stands still then goes anticlockwise about z in the surface's own frame."""
    scene, angle = lab(**NO_WALLS), np.radians(30)
    turned = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    beams = np.array([rishil.focus(scene, way @ [0, 2, 0]) for way in (turned, turned.T)])
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        (frame,) = rishil.record(scene, board, receiver, beams, "r", angles_deg=[30]).frames()
    assert abs(frame.slots.samples[0]) > 2 * abs(frame.slots.samples[1])
    assert "clockwise" in command(capsys, "record --help").out
