import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

import rishil
from scenes import ROOT, cli, cli_json, paper_file, rishil_command

posix = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")


@contextmanager
def emulating(scene, *arguments):
    with subprocess.Popen(rishil_command("emulate", scene, "--json", *arguments), stdout=subprocess.PIPE) as server:
        try:
            addresses = json.loads(server.stdout.readline())
            yield ["--board", addresses["board"], "--receiver", addresses["receiver"]]
        finally:
            server.kill()


@pytest.fixture
def scene(tmp_path):
    return paper_file(tmp_path)


def test_the_demo_finds_the_user(tmp_path):
    (fix,) = cli_json("demo", cwd=tmp_path)
    assert fix["trusted"]
    assert np.linalg.norm(np.subtract(fix["position_m"], [1, 2, 1])) == pytest.approx(fix["error_m"])
    assert fix["error_m"] < 6 * fix["bound_m"] < 0.022


@pytest.mark.parametrize(
    ("preset", "kind"),
    [
        pytest.param("paper", "serial", marks=posix),
        ("paper", "zmq"),
        pytest.param("opensourceris", "opensourceris", marks=posix),
    ],
)
def test_a_fix_across_processes_and_again_from_its_recording(tmp_path, preset, kind):
    cli("init", preset, cwd=tmp_path)
    with emulating(tmp_path / "scene.toml", "--board", kind, "--user", "-0.5,1.5,0.2") as devices:
        (fix,) = cli_json("run", "scene.toml", *devices, "--at", "-0.5,1.5,0.2", cwd=tmp_path)
    assert fix["trusted"]
    assert np.linalg.norm(np.subtract(fix["position_m"], [-0.5, 1.5, 0.2])) < 0.03
    (recording,) = tmp_path.glob("*.sigmf-meta")  # real devices are recorded even without --out
    assert cli_json("locate", recording) == [fix]


def test_every_finished_slot_survives_kill_9(tmp_path, scene):
    scene.write_text(scene.read_text() + "[board]\nsettle_s = 0.05\n")
    data = tmp_path / "r.sigmf-data"
    with emulating(scene, "--board", "zmq") as devices:
        command = rishil_command("run", scene, *devices, "--at", "1,2,1", "--slots", 400, "--out", data)
        with subprocess.Popen(command) as running:
            deadline = time.monotonic() + 60
            while not (data.exists() and data.stat().st_size >= 16 * 12) and time.monotonic() < deadline:
                time.sleep(0.01)
            running.kill()
    (frame,) = rishil.load_recording(data).frames()
    assert 11 <= data.stat().st_size // 16 - 1 <= len(frame.slots) < 400
    (fix,) = cli_json("locate", data)
    assert np.linalg.norm(np.subtract(fix["position_m"], [1, 2, 1])) < 0.2


def test_a_designed_plan_is_played(tmp_path, scene):
    (designed,) = cli_json("design", scene, "--at", "1,3,1", "--slots", 16, "--out", tmp_path / "p.json")
    (fix,) = cli_json("run", scene, "--plan", tmp_path / "p.json", "--user", "1,3,1")
    assert fix["slots"] == 16
    assert fix["error_m"] < 4 * designed["peb_m"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("run scene.toml --user 1,-2,1", 2, "behind the surface"),
        ("design scene.toml --at 1,-2,1", 2, "behind the surface"),
        ("design scene.toml --at 1,2", 2, "three coordinates"),
        ("run scene.toml --slots 2", 2, "too few slots"),
        ("locate scene.toml short.csv", 2, "length is 4, but the scene has 1024"),
        ("locate scene.toml nan.csv", 2, "NaN"),
        ("locate gone.sigmf-meta", 2, "cannot read"),
        ("run scene.toml --board serial:no-such-port", 3, "no-such-port"),
        ("init", 2, "exists"),
    ],
)
def test_an_error_is_one_plain_message(tmp_path, scene, arguments, status, message):
    (tmp_path / "short.csv").write_text("pattern,re,im\n0123,1,0\n")
    (tmp_path / "nan.csv").write_text(f"pattern,re,im\n{'0' * 1024},nan,0\n")
    done = cli(*arguments.split(), cwd=tmp_path, status=status)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


def test_a_board_that_does_not_match_the_scene_is_refused(tmp_path, scene):
    other = tmp_path / "other.toml"
    other.write_text(scene.read_text().replace("rows = 32", "rows = 16"))
    with emulating(other, "--board", "zmq") as devices:
        assert "16" in cli("run", scene, *devices, cwd=tmp_path, status=2).stderr


def test_help_imports_no_numerics():
    code = "import sys, rishil.cli.app as app; app.build(); print({'numpy', 'cvxpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).strip() == "set()"


@pytest.mark.slow
@pytest.mark.timeout(900)
@posix
def test_the_demo_runs_from_a_wheel_and_from_git_in_a_new_environment(tmp_path):
    def call(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=800)

    call(sys.executable, "-m", "venv", "env")
    call("env/bin/pip", "wheel", "-q", "--no-deps", "-w", "dist", ROOT)
    for source in (next((tmp_path / "dist").glob("*.whl")), f"git+{ROOT.as_uri()}"):
        call("env/bin/pip", "install", "-q", "--no-compile", source)
        assert json.loads(call("env/bin/rishil", "demo", "--json"))["trusted"]
        assert not [path for name in ("sim", "drivers") for path in tmp_path.glob(f"env/lib/*/site-packages/{name}")]
        call("env/bin/pip", "uninstall", "-qy", "rishil")
