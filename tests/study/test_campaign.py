"""`study --stops`: measuring at surveyed stops, resuming, and scoring again."""

import io
import json
import os
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import rishil
from processes import started as started_process
from rishil_sim.study import Campaign, folder, run_campaign, score_campaign
from rishil_sim.study.campaign import StoredCampaign
from scenes import cli, cli_json, rms
from study.study_kit import SMALL, command, command_json, small_file, started, table, wait_until

STOPS = [[0.2, 1.0, 0.1], [-0.2, 1.2, 0.0], [0.0, 1.1, -0.1]]
OWN = """
import numpy as np
import rishil

def noise(scene, slots, seed):
    assert not scene.simulation.user_m
    return np.random.default_rng(seed).integers(4, size=(slots, 8, 12))

def aimed(scene, slots, seed, at, radius):
    return rishil.design(scene, at, radius, slots, "directional", seed)

def short(scene, slots, seed):
    return noise(scene, slots - 1, seed)

def broken(*arguments):
    return 1 / 0

def ours(scene, states, samples, times_s, at, radius):
    return rishil.locate(scene, states, samples, times_s, at, radius)

def middle(scene, states, samples):
    return 0, 1, 0

def lost(scene, states, samples):
    return None
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder with a scene, three stops and the user's own functions. Figures are left to the slow test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rishil.report.canvas.rendered", lambda *_: b"")
    small_file(tmp_path)
    Path("own.py").write_text(OWN)
    rows = [f"{name},{x},{y},{z}" for name, (x, y, z) in zip(("=door", "desk", "mid"), STOPS, strict=True)]
    Path("stops.csv").write_text("\n".join(["stop,x_m,y_m,z_m", *rows]))
    return "study", "small.toml", "--stops", "stops.csv", "--slots", 16, "--out", "lab"


def test_own_methods_and_estimators_beside_ours(here):
    np.save("fixed.npy", np.random.default_rng(0).integers(4, size=(24, 8, 12)))
    rows = command_json(*here, "--method", "directional,own.py:aimed,own.py:noise,fixed.npy", "--radius", 0.2)
    assert [(row["slots"], row["stops"], row["trusted"]) for row in rows] == [(16, 3, 1)] * 3 + [(24, 3, 1)]
    assert rows[0]["peb_m"] == rows[1]["peb_m"]  # both got the same prior and seed
    trials = table(Path("lab/trials.csv"))
    assert [trial["stop"] for trial in trials[:3]] == ["'=door", "desk", "mid"]
    assert sorted(trial["turn"] for trial in trials[::3]) == ["1", "2", "3", "4"]
    for trial, stop in zip(trials[:3], STOPS, strict=True):
        (fix,) = rishil.locate_file(Path("lab", trial["recording"]))
        assert float(trial["error_m"]) == pytest.approx(np.linalg.norm(fix.position_m - stop))
    assert rows[0]["rmse_m"] == pytest.approx(rms([float(trial["error_m"]) for trial in trials[:3]]))

    again = ("study", "small.toml", "--recordings", "lab")
    assert command_json(*again) == rows
    assert command_json(*again, "--estimator", "own.py:ours")[2]["rmse_m"] == pytest.approx(rows[2]["rmse_m"], rel=1e-3)
    guess = command_json(*again, "--estimator", "own.py:middle")[0]
    assert (guess["rmse_m"], guess["coverage"]) == (pytest.approx(rms([0.05**0.5, 0.08**0.5, 0.02**0.5])), None)
    Path("moved.toml").write_text(SMALL.replace("[1, 1.5, 0]", "[1.1, 1.5, 0]"))
    assert command_json("study", "moved.toml", "--recordings", "lab")[0]["rmse_m"] > 2 * rows[0]["rmse_m"]
    Path("swept.toml").write_text(SMALL + "[band]\nstart_hz = 5.4e9\nstop_hz = 5.6e9\npoints = 3\n")
    with pytest.raises(rishil.InputError, match=r"\[band\] is not the one"):
        command("study", "swept.toml", "--recordings", "lab")
    for name, message in (("lost", "must return a finite position"), ("broken", "ZeroDivisionError")):
        with pytest.raises(rishil.InputError, match=message):
            command(*again, "--estimator", f"own.py:{name}")


def test_simulated_trials_take_own_methods_and_estimators_too(here):
    study = ("study", "small.toml", "--method", "own.py:noise", "--radius", 0.2, "--trials", 3)
    (ours,), (own,) = command_json(*study), command_json(*study, "--estimator", "own.py:middle")
    assert ours["rmse_m"] < 3 * ours["peb_m"] and own["rmse_m"] == pytest.approx(0.05**0.5)


def test_each_method_takes_each_turn_equally_often(here):
    campaign = Campaign(rishil.load_scene("small.toml"), STOPS * 20, ["best", "random", "paper"], trials=2)
    rounds = np.reshape([[play.method for play in campaign.plays(campaign.settings(), n)] for n in range(60)], (-1, 3))
    assert all(Counter(turn) == dict.fromkeys(campaign.methods, 40) for turn in rounds.T)
    assert len(set(map(tuple, rounds))) == 6


def test_a_failed_device_costs_only_the_fix_under_way(here):
    scene, visited = rishil.load_scene("small.toml"), []
    campaign = Campaign(scene, STOPS, ["random", "directional"], [16], radius_m=0.2)

    class Receiver:
        left = 16 * 3 + 5

        def measure(self):
            self.left -= 1
            if self.left == -1:
                raise OSError("unplugged")
            return simulated.measure()

    def move(position):
        visited.append(position.tolist())
        simulated.move_to(position)
        with pytest.raises(rishil.InputError, match="being written"):
            run_campaign(campaign, board, simulated, "lab", overwrite=True)

    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as simulated:
        with pytest.raises(rishil.DeviceError, match="unplugged"):
            run_campaign(campaign, board, receiver := Receiver(), "lab", move=move)
        assert [result.labels["stops"] for result in score_campaign("lab")] == [1, 1]
        with pytest.raises(rishil.InputError, match="one part would be simulated"):
            run_campaign(campaign, board, simulated, "lab")
        results = run_campaign(campaign, board, receiver, "lab", move=move)
    assert visited == [STOPS[0], STOPS[1], STOPS[1], STOPS[2]] and receiver.left == -1 - 3 * 16
    assert [result.figures["trusted"] for result in results] == [1, 1]
    assert rishil.load_recording(next(Path("lab/interrupted-1").glob("*-meta"))).finished()[0] == 5


def test_a_person_is_asked_for_each_move(here, monkeypatch, capsys):
    Path("devices.py").write_text(
        "import random\nclass Board:\n def apply(self, states): pass\nclass Radio:\n def measure(self): "
        "return complex(random.random(), 1)\n"
    )
    study = (*here, "--method", "random", "--board", "devices.py:Board", "--receiver", "devices.py:Radio")
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n"))
    with pytest.raises(rishil.InputError, match="input ended"):
        command(*study)
    assert "stop 2 of 3: desk\nPut the receiver at (-0.2000, 1.2000, 0.0000) m" in capsys.readouterr().err
    assert list(map(len, StoredCampaign.load("lab").remaining())) == [0, 1, 1]


def test_another_study_never_destroys_measurements(here):
    command(*here, "--method", "own.py:noise")
    first = {path.name: path.read_bytes() for path in Path("lab/recordings").iterdir()}
    with pytest.raises(rishil.InputError, match="has other methods"):
        command(*here, "--method", "random")
    Path("own.py").write_text(OWN.replace("integers(4", "integers(2"))
    with pytest.raises(rishil.InputError, match="your own method was edited"):
        command(*here, "--method", "own.py:noise")
    command("study", "small.toml", "--method", "random", "--trials", 1, "--out", "lab", "--overwrite")
    assert first == {path.name: path.read_bytes() for path in Path("lab/replaced-1/recordings").iterdir()}
    assert score_campaign("lab/replaced-1")[0].figures["trials"] == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--method papre", "did you mean 'paper'"),
        ("--method none.csv", "cannot read none.csv"),
        ("--method own.py:short", "asked for 16 profiles, and gave 15"),
        ("--method own.py:broken", "own.py:broken failed: ZeroDivisionError"),
        ("--estimator own.py:np", "is a function in that file"),
        ("--hook own.py:nothing", "unknown name"),
        ("--accuracy -1", "accuracy"),
        ("--radius 0.1 --scatter 0.2", "must not exceed"),
        ("--column x_m=x_mm --column y_m=y_mm", "stop =door: .* outside the scene's"),
        ("--power 0", "--power is for simulated trials"),
        ("--recordings lab", "--slots cannot change"),
    ],
)
def test_a_mistake_is_named_before_the_first_move(here, arguments, message):
    with pytest.raises(rishil.InputError, match=message):
        command(*here, *arguments.split())
    assert not Path("lab/recordings").exists()


def test_both_bounds_are_named(here):
    Path("loose.toml").write_text(SMALL + "[tolerances]\nturn_deg = 1\n")
    scene, study = rishil.load_scene("loose.toml"), ("study", "loose.toml", "--method", "best", "--trials", 2)
    (row,), (designed,) = command_json(*study), command_json("design", "loose.toml", "--at", "0.2,1,0.1")
    exact = rishil.bound(rishil.load_scene("small.toml"), STOPS[0])
    assert rishil.bound(scene, STOPS[0], tolerances=False) == pytest.approx(exact)
    for figures in (row, designed):
        assert figures["noise_bound_m"] == pytest.approx(exact)
        assert figures["hybrid_bound_m"] == figures["limit_m"] == pytest.approx(rishil.bound(scene, STOPS[0]))
    assert exact < row["rmse_m"] < row["hybrid_bound_m"]
    assert all(name in command(*study).splitlines()[0] for name in ("noise-only bound", "hybrid bound"))


BENCH = """
import json, sys, rishil
from pathlib import Path
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.world import World

world = World(rishil.load_scene("scene.toml"))
with emulated_bench(world, "opensourceris", "vna") as bench:
    print(json.dumps([bench.boards[0], bench.receivers[0]]), flush=True)
    while True:
        world.move(0, json.loads(Path("go").read_text()))
        Path("arrived").write_text("")
"""
HOOK = """
from pathlib import Path

def move(position):
    Path("go").write_text(str(position.tolist()))
    Path("arrived").read_text()
    with open("moves.log", "a") as log:
        print(position.tolist(), file=log)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal and named pipes")
def test_a_campaign_on_emulated_devices_is_killed_halfway_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init", "analyzer", "--out", "scene.toml")
    stops = np.random.default_rng(0).uniform([-0.8, 0.9, -0.4], [0.5, 2, 0.4], (20, 3)).round(3)
    np.savetxt("stops.csv", stops, "%g", ",", header="x_m,y_m,z_m", comments="")
    Path("hook.py").write_text(HOOK)
    for name in ("go", "arrived"):
        os.mkfifo(name)
    with started_process([sys.executable, "-c", BENCH]) as bench:
        board, receiver = json.loads(bench.stdout.readline())
        study = ("study", "scene.toml", "--stops", "stops.csv", "--method", "best,paper,random,directional")
        study += ("--slots", 16, "--board", board, "--receiver", receiver, "--hook", "hook.py:move", "--out", "lab")
        with started(*study) as first:
            wait_until(lambda: first.poll() is not None or len([*Path("lab/recordings").glob("stop011-*-meta")]) > 1)
            assert first.poll() is None, first.stderr.read()
        finished = {path: path.read_bytes() for path in sorted(Path("lab/recordings").glob("stop*"))[:80]}
        rows = cli_json(*study)
    assert Path("moves.log").read_text().splitlines() == [
        str(stop) for stop in [*stops.tolist()[:11], *stops.tolist()[10:]]
    ]
    assert finished == {path: path.read_bytes() for path in finished}
    assert [(row["method"], row["trials"]) for row in rows] == [(name, 20) for name in study[5].split(",")]
    assert rows[0]["median_m"] < min(0.03, rows[2]["median_m"]) and rows[0]["coverage"] > 0.8
    assert all(
        row[f"{name}_low_m"] < row[f"{name}_m"] < row[f"{name}_high_m"] for row in rows for name in ("p90", "rmse")
    )

    assert cli_json("study", "scene.toml", "--recordings", "lab", "--out", "again") == rows
    for name in folder.OUTPUTS:
        data = Path("lab", name).read_bytes()
        assert data.startswith(b"%PDF") if name.endswith("pdf") else data == Path("again", name).read_bytes()
