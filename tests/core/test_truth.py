"""Errors wherever the truth is known: `run`, `locate`, `report` and `track`."""

import math
from pathlib import Path

import numpy as np
import pytest

import rishil
from study.study_kit import SMALL, command, command_json, small_file

HERE, THERE = [0.2, 1.0, 0.1], [-0.2, 1.2, 0.0]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_file(tmp_path)


def test_a_run_keeps_its_truth_for_locate_export_and_report():
    taped = ("--accuracy", 0.005)  # wider than the noise, so that chance does not put the right position outside
    (right,) = command_json("run", "small.toml", "--truth", "0.2,1,0.1", *taped, "--out", "right")
    (wrong,) = command_json("run", "small.toml", "--truth", "0.2,1,0.15", *taped, "--out", "wrong")
    assert (right["inside"], wrong["inside"], wrong["truth_m"]) == (True, False, [0.2, 1, 0.15])
    assert wrong["error_m"] == pytest.approx(math.dist(wrong["position_m"], [0.2, 1, 0.15]))
    command("export", "wrong", "--out", "wrong.csv")
    again = command_json("locate", "small.toml", "right", "wrong", "wrong.csv", *taped)
    assert [(fix["file"], fix["inside"]) for fix in again] == [("right", True), ("wrong", False), ("wrong.csv", False)]
    assert [fix["error_m"] for fix in again] == pytest.approx([right["error_m"]] + [wrong["error_m"]] * 2, abs=1e-4)
    assert command_json("locate", "wrong", "--accuracy", 0.03)[0]["inside"]
    assert command_json("locate", "wrong", "--truth", "0.2,1,0.1", *taped)[0]["inside"]
    printed = command("locate", "right", "wrong")
    assert "OUTSIDE the 95 % ellipsoid" in printed and "2 fixes against the truth" in printed
    command("report", "wrong")
    assert "OUTSIDE the 95 % ellipsoid" in Path("wrong.html").read_text()


def test_each_pass_of_record_has_its_own_error():
    np.save("p.npy", np.random.default_rng(0).integers(4, size=(40, 8, 12)))
    command("record", "small.toml", "p.npy", "--at", "0.2,1,0.1", "--at", "-0.2,1.2,0", "--out", "r")
    fixes = rishil.locate_file("r")
    assert [fix.score.error_m for fix in fixes] == [
        pytest.approx(math.dist(fix.position_m, truth)) for fix, truth in zip(fixes, (HERE, THERE), strict=True)
    ]


def test_a_file_with_no_positions_has_no_errors():
    command("run", "small.toml", "--slots", 16, "--out", "r")
    assert "error_m" not in command_json("locate", "r")[0]
    with pytest.raises(rishil.InputError, match="--truth takes"):
        command("locate", "r", "--truth", "1,2")
    Path("swept.toml").write_text(SMALL + "[band]\nstart_hz = 5.4e9\nstop_hz = 5.6e9\npoints = 3\n")
    with pytest.raises(rishil.InputError, match=r"another \[band\]"):
        command("locate", "swept.toml", "r")


def test_a_track_is_scored_against_a_path_with_times():
    Path("walk.toml").write_text(SMALL.replace("user_m = [0.2, 1, 0.1]", f"path_m = {[[0, *HERE], [2.5, *THERE]]}"))
    Path("path.csv").write_text("time_s,x_m,y_m,z_m\n0,0.2,1,0.1\n2.5,-0.2,1.2,0\n")
    track = ("track", "walk.toml", "--at", "0.2,1,0.1", "--radius", 0.1, "--fixes", 6, "--rate", 4)
    by_simulator, by_path = command_json(*track), command_json(*track, "--truth", "path.csv", "--out", "r")
    errors = [fix["error_m"] for fix in by_path]
    assert errors == pytest.approx([fix["error_m"] for fix in by_simulator], abs=1e-6)
    assert [fix["error_m"] for fix in command_json("locate", "r", "--truth", "path.csv")] == pytest.approx(
        errors, abs=2e-3
    )
    Path("late.csv").write_text("time_s,x_m,y_m,z_m\n0.6,0,1,0\n9,0,1,0\n")
    late = command_json("locate", "r", "--truth", "late.csv")
    assert ["error_m" in fix for fix in late] == [fix["time_s"] >= 0.6 for fix in late] != [True] * 6
