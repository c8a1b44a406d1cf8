"""What the program says when it is stopped, when a flag does not apply, and when it cannot write."""

import io
import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

import rishil
from jobs.job_kit import command
from processes import started, wait_until
from scenes import paper_scene, rishil_command

DEVICES = """
import rishil
from rishil_sim.world import World
world = World(rishil.load_scene("scene.toml"))

class Board:
    def apply(self, states):
        world.hold(states)

class Receiver:
    def measure(self):
        print("measuring")
        return world.measure()

class Stopped:
    count = 0
    def measure(self):
        self.count += 1
        if self.count > 5:
            raise KeyboardInterrupt
        return world.measure()
"""
REAL = "--board devices.py:Board --receiver devices.py:Receiver"


@pytest.fixture(autouse=True)
def _bench(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rishil.save_scene(paper_scene(tx_power_dbm=40, surface={"rows": 12, "columns": 12}), "scene.toml")
    Path("devices.py").write_text(DEVICES)


@pytest.mark.parametrize("job", ["run", "tune", "calibrate --at 1,2,1", "record --fan 0:30:5"])
def test_ctrl_c_says_what_was_kept_and_where(capsys, job):
    said = command(capsys, f"{job} scene.toml --board devices.py:Board --receiver devices.py:Stopped", status=130).err
    (path,) = Path().glob("*.sigmf-meta")
    assert f"interrupted\nThe 5 finished slots are in {path}.\n" in said
    assert rishil.load_recording(path).finished()[0] == 5


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C as a signal")
def test_ctrl_c_from_the_terminal_at_any_moment_keeps_what_it_says():
    rishil.save_scene(rishil.load_scene("scene.toml").replace(board={"settle_s": 0.02}), "slow.toml")
    line = rishil_command(*f"run slow.toml --slots 2000 --out r {REAL}".split())
    data, heed = Path("r.sigmf-data"), lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with started(line, stderr=subprocess.PIPE, preexec_fn=heed) as running:
        wait_until(lambda: data.exists() and data.stat().st_size >= 16 * 3)
        running.send_signal(signal.SIGINT)
        said = running.communicate(timeout=100)[1]
    assert running.returncode == 130
    assert said == f"interrupted\nThe {rishil.load_recording('r').finished()[0]} finished slots are in r.sigmf-meta.\n"


def test_ctrl_c_at_the_prompt_says_so_too(capsys, monkeypatch):
    class Terminal(io.StringIO):
        def readline(self):
            if line := super().readline():
                return line
            raise KeyboardInterrupt

    monkeypatch.setattr("sys.stdin", Terminal("\n"))
    said = command(capsys, f"record scene.toml --fan 0,5,10 --angles 0,20 --out r {REAL}", status=130).err
    assert "Turn the table to 20 degrees" in said and "The 3 finished slots are in r.sigmf-meta" in said


def test_ctrl_c_without_a_recording_says_that_nothing_was_kept(capsys, monkeypatch):
    def stop(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("rishil_sim.backend.SimReceiver.measure", stop)
    assert "Nothing was kept" in command(capsys, "run scene.toml", status=130).err


@pytest.mark.parametrize("job", ["run", "track --fixes 2", "tune --slots 32"])
def test_real_devices_question_user_and_the_geometry(capsys, job):
    real = command(capsys, f"{job} scene.toml --at 1,2,1 --user 1,2,1 --json {REAL}")
    assert real.err.count("--user is ignored") == real.err.count("geometry unchecked") == 1
    assert all(line.startswith("{") for line in real.out.splitlines())
    assert command(capsys, f"{job} scene.toml --at 1,2,1 --user 1,2,1").err == ""


def test_a_calibrated_scene_is_not_called_unchecked(capsys):
    rishil.save_scene(rishil.load_scene("scene.toml").replace(calibration={"trusted": True}), "checked.toml")
    assert "unchecked" not in "".join(command(capsys, f"run checked.toml --at 1,2,1 {REAL}"))


def test_a_huge_radius_is_called_too_large(capsys):
    said = command(capsys, "run scene.toml --at 1,2,1 --radius 1e9", status=2).err
    assert "too large" in said and "zero or more" not in said


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rows = 12", "rows = 0", "surface.rows: expected 1 or more, not 0"),
        ("rows = 12", 'rows = "many"', "surface.rows: expected a whole number, not 'many'"),
        ("bits = 2", "states = []", "surface.states: too few values; give at least 2"),
    ],
)
def test_a_scene_error_is_one_finding_in_the_file_s_terms(capsys, old, new, message):
    Path("scene.toml").write_text(Path("scene.toml").read_text().replace(old, new))
    assert command(capsys, "run scene.toml", status=2).err == f"error: scene.toml: {message}\n"


@contextmanager
def disk_full_at(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("sys.dont_write_bytecode", True)  # a cut-off .pyc file would break every later import
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_recording_that_fills_the_disk_says_what_was_kept_and_is_resumed(capsys):
    line = "record scene.toml --fan -40:40:2 --out r"
    with disk_full_at(6000):
        said = command(capsys, line, status=2).err
    kept, _ = rishil.load_recording("r").finished()
    assert 0 < kept < 41 and f"The {kept} finished slots are in r.sigmf-meta" in said and "--out r --resume" in said
    command(capsys, f"{line} --resume")
    assert rishil.load_recording("r").finished()[0] == 41


def test_a_full_disk_leaves_no_half_report(capsys):
    command(capsys, "tune scene.toml --slots 8 --out r")
    before = sorted(Path().iterdir())
    import rishil.report.page  # noqa: F401 - matplotlib may write its font cache

    with disk_full_at(4096):
        said = command(capsys, "report r", status=2).err
    assert "cannot write r.html" in said and sorted(Path().iterdir()) == before
    command(capsys, "report r")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")  # noqa: PTH110
@pytest.mark.parametrize("line", ["--help", "apply scene.toml --state 0 --json"])
def test_a_full_standard_output_is_one_message(line):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            rishil_command(*line.split()), stdout=full, stderr=subprocess.PIPE, text=True, timeout=100
        )
    assert (done.returncode, done.stderr) == (2, "error: cannot write the output: No space left on device\n")
