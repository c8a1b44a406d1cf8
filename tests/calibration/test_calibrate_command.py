"""`rishil calibrate`, and the scene file that it writes."""

import json
import os
import select
import subprocess
from functools import partial
from pathlib import Path

import pytest

import rishil
from calibration.calibration_kit import NEAR, small_scene
from devices.device_kit import command_here, posix
from rishil.files.scene import scene_from_toml
from rishil.files.scene_writer import save_scene
from rishil.files.templates import template
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.world import World
from scenes import rishil_command

AT = [f"--at={x},{y},{z}" for x, y, z in NEAR[:2]]
MIRRORED = small_scene().replace(simulation={"surface": {"wiring": {"flip_columns": True}}, "user_m": NEAR[:2]})


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `calibrate` on a mirrored board in this process, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    save_scene(MIRRORED, "scene.toml")
    return partial(command_here, capsys, "calibrate", "scene.toml")


def devices(bench, receivers):
    return ["--board", bench.boards[0], *(f"--receiver={address}" for address in bench.receivers[:receivers])]


def test_it_says_what_it_changed_and_writes_a_new_file(command):
    before = Path("scene.toml").read_text()
    assert "surface.wiring: the board is mirrored left to right" in command(*AT).out
    assert "# surface.wiring: the board is mirrored" in Path("scene-calibrated.toml").read_text()
    new = rishil.load_scene("scene-calibrated.toml")
    assert new.calibration.trusted
    assert 0.05 < new.tolerances.turn_deg < 0.3  # two positions that are good to 3 mm, 0.7 m away
    assert new.replace(calibration=None, tolerances=None) == MIRRORED.replace(
        surface={"wiring": {"flip_columns": True}}
    )
    assert Path("scene.toml").read_text() == before


def test_a_receiver_at_each_position_needs_no_terminal_and_leaves_a_recording(command):
    with emulated_bench(World(MIRRORED), "zmq") as bench:
        found = json.loads(command(*AT, *devices(bench, 2), "--json", "--out", "new.toml").out)
    assert (found["scene"], found["trusted"], list(found["changes"])) == ("new.toml", True, ["surface.wiring"])
    (recording,) = Path().glob("*.sigmf-meta")
    assert len(next(rishil.load_recording(recording).frames()).slots) == found["slots"]


@posix
@pytest.mark.slow
def test_on_a_terminal_it_asks_for_each_move(command):
    world, (keyboard, terminal) = World(MIRRORED), os.openpty()
    with emulated_bench(world, "zmq") as bench:
        words = rishil_command("calibrate", "scene.toml", *AT, *devices(bench, 1))
        with subprocess.Popen(words, stdin=terminal, stderr=terminal, stdout=subprocess.PIPE, text=True) as process:
            try:
                shown, places = b"", iter(NEAR)
                while process.poll() is None:
                    shown += os.read(keyboard, 4096) if select.select([keyboard], [], [], 0.1)[0] else b""
                    if b"press Enter" in shown:
                        world.move(0, next(places))
                        shown = b""
                        os.write(keyboard, b"\n")
                assert "mirrored left to right" in process.stdout.read()
                assert next(places) == NEAR[2]
            finally:
                process.kill()
                os.close(keyboard)
                os.close(terminal)


def test_without_a_terminal_one_real_receiver_cannot_be_carried(command):
    with emulated_bench(World(MIRRORED), "zmq") as bench:
        assert "need a terminal" in command(*AT, *devices(bench, 1), status=2).err


def test_a_receiver_that_fails_keeps_the_finished_slots_and_writes_no_scene(command):
    world, left = World(MIRRORED), list(range(50))
    world.measure = lambda user: left.pop() if left else float("nan")
    with emulated_bench(world, "zmq") as bench:
        assert "50 finished slots" in command(AT[0], *devices(bench, 1), status=3).err
    assert not Path("scene-calibrated.toml").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "give --at"),
        (["--at", "1,2"], "three coordinates"),
        (["--at", "1,-2,1"], "behind the surface"),
        ([*AT, "--slots", "10"], "slots"),
        ([*AT, "--accuracy", "nan"], "accuracy"),
        ([*AT, "--out", "scene.toml"], "exists"),
        ([*AT, "--out", ".", "--overwrite"], "cannot write"),
    ],
)
def test_bad_input_is_named_and_leaves_no_file(command, arguments, words):
    assert words in command(*arguments, status=2).err
    assert [path.name for path in Path().iterdir()] == ["scene.toml"]


@pytest.mark.parametrize(
    "scene",
    [
        *(scene_from_toml(template(name), name) for name in ("paper", "opensourceris", "realistic")),
        small_scene("continuous").replace(wavelength_m=0.0107),
        small_scene(surface={"wiring": {"order": list(range(144))[::-1]}, "stuck": [[i, i, 1] for i in range(12)]}),
        small_scene().replace(
            surface=[dict(small_scene().surface)] * 2, simulation={"surface": [{}, {"up": (1, 0, 9)}]}
        ),
        small_scene().replace(board={"address": 'serial:\\\\.\\COM10"\nx = [\n1\n]', "baud": 9600}),
    ],
)
def test_a_written_scene_reads_back_equal_whatever_its_comments_say(scene, tmp_path):
    save_scene(scene, tmp_path / "s.toml", comments=["a name\ncarrier_hz = 1\r\x00", "long " * 60])
    assert rishil.load_scene(tmp_path / "s.toml") == scene
    assert "\nformat_version = 1\n" in (tmp_path / "s.toml").read_text()
