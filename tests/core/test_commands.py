"""The commands that locate, across processes and through their files."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import rishil
from jobs.job_kit import command, json_lines
from processes import started, wait_until
from scenes import ROOT, paper_file, rishil_command

posix = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")


@contextmanager
def emulating(scene, *arguments):
    with started(rishil_command("emulate", scene, "--json", *arguments)) as server:
        addresses = json.loads(server.stdout.readline())
        yield ["--board", addresses["board"], "--receiver", addresses["receiver"]]


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return paper_file(tmp_path)


def test_the_demo_finds_the_user(capsys):
    (fix,) = json_lines(capsys, "demo")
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
def test_a_fix_across_processes_and_again_from_its_recording(tmp_path, scene, capsys, preset, kind):
    command(capsys, f"init {preset} --overwrite")
    with emulating(scene, "--board", kind, "--user", "-0.5,1.5,0.2") as devices:
        (fix,) = json_lines(capsys, f"run scene.toml {' '.join(devices)} --at -0.5,1.5,0.2")
    assert fix["trusted"]
    assert np.linalg.norm(np.subtract(fix["position_m"], [-0.5, 1.5, 0.2])) < 0.03
    (recording,) = tmp_path.glob("*.sigmf-meta")  # real devices are recorded even without --out
    assert json_lines(capsys, f"locate {recording.name}") == [fix]


def test_every_finished_slot_survives_kill_9(tmp_path, scene, capsys):
    scene.write_text(scene.read_text() + "[board]\nsettle_s = 0.05\n")
    data = tmp_path / "r.sigmf-data"
    with (
        emulating(scene, "--board", "zmq") as devices,
        started(rishil_command("run", scene, *devices, "--at", "1,2,1", "--slots", 400, "--out", data)),
    ):
        wait_until(lambda: data.exists() and data.stat().st_size >= 16 * 12)
    (frame,) = rishil.load_recording(data).frames()
    assert 11 <= data.stat().st_size // 16 - 1 <= len(frame.slots) < 400
    (fix,) = json_lines(capsys, f"locate {data.name}")
    assert np.linalg.norm(np.subtract(fix["position_m"], [1, 2, 1])) < 0.2


def test_a_designed_plan_is_played(scene, capsys):
    (designed,) = json_lines(capsys, "design scene.toml --at 1,3,1 --slots 16 --out p.json")
    (fix,) = json_lines(capsys, "run scene.toml --plan p.json --user 1,3,1")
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
def test_an_error_is_one_plain_message(tmp_path, scene, capsys, arguments, status, message):
    (tmp_path / "short.csv").write_text("pattern,re,im\n0123,1,0\n")
    (tmp_path / "nan.csv").write_text(f"pattern,re,im\n{'0' * 1024},nan,0\n")
    said = command(capsys, arguments, status)
    assert message in said.err
    assert (said.out, said.err.count("\n")) == ("", 1)


def test_a_board_that_does_not_match_the_scene_is_refused(tmp_path, scene, capsys):
    other = tmp_path / "other.toml"
    other.write_text(scene.read_text().replace("rows = 32", "rows = 16"))
    with emulating(other, "--board", "zmq") as devices:
        assert "16" in command(capsys, ["run", "scene.toml", *devices], status=2).err


def test_help_imports_no_numerics():
    code = "import sys, rishil.cli.app as app; app.build(); print({'numpy', 'cvxpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).strip() == "set()"


@pytest.mark.slow
def test_the_demo_runs_from_an_install_from_git(tmp_path):
    """.ci/versions installs the wheel with its dependencies; here they come from this environment."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-compile", "--target", "site"]
    subprocess.run([*install, f"git+{ROOT.as_uri()}"], cwd=tmp_path, check=True, timeout=200)
    packages = {path.parent.name for path in tmp_path.glob("site/*/__init__.py")}
    assert packages == {"rishil", "rishil_drivers", "rishil_sim"}
    printed = subprocess.check_output(rishil_command("demo", "--json"), cwd=tmp_path / "site", timeout=100)
    assert json.loads(printed)["trusted"]
