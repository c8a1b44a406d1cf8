"""Several users and several surfaces, through the commands."""

import json

import numpy as np
import pytest

from scenes import paper_file
from study.study_kit import command, command_json, small_file, started

USERS = [[1, 2, 1], [-1, 2.5, 0], [0, 3.5, -1]]
TWO_SURFACES = """
carrier_hz = 28e9
base_station_m = [5, 5, 0]
tx_power_dbm = 26
[[surface]]
rows = 16
columns = 16
bits = 2
position_m = [-2, 0, 0]
[[surface]]
rows = 16
columns = 24
bits = 1
position_m = [2, 0, 0]
normal = [-0.3, 1, 0]
[region]
min_m = [-2, 2, -1]
max_m = [2, 6, 1]
"""


def each(flag, places):
    return [word for place in places for word in (flag, ",".join(map(str, place)))]


def assert_found(fixes, users, within_m):
    assert [(fix["fix"], fix["trusted"]) for fix in fixes] == [(str(n + 1), True) for n in range(len(users))]
    np.testing.assert_allclose([fix["position_m"] for fix in fixes], users, atol=within_m)


def assert_replayed(fixes, recording):
    again = command_json("locate", f"{recording}.sigmf-meta")
    np.testing.assert_allclose(*([fix["position_m"] for fix in some] for some in (fixes, again)), atol=1e-6)


def test_three_users_share_a_plan_and_a_recording(tmp_path):
    scene, plan = paper_file(tmp_path), tmp_path / "plan.json"
    command("design", scene, *each("--at", USERS), "--radius", 0.05, "--out", plan)
    fixes = command_json("run", scene, "--plan", plan, "--out", tmp_path / "rec")
    assert_found(fixes, USERS, 0.06)
    assert_replayed(fixes, tmp_path / "rec")


def test_each_at_has_a_simulated_user_unless_user_says_otherwise(tmp_path):
    run = ("run", paper_file(tmp_path), *each("--at", USERS), "--radius", 0.1)
    assert_found(command_json(*run, *["--receiver", "sim"] * 3), USERS, 0.08)
    assert_found(command_json(*run, *each("--user", USERS[1:2])), USERS[1:2], 0.08)


def test_two_surfaces_design_run_and_replay(tmp_path):
    scene, plan, user = small_file(tmp_path, TWO_SURFACES), tmp_path / "plan.json", [[0.5, 4.5, 0.2]]
    (design,) = command_json("design", scene, *each("--at", user), "--radius", 0.05, "--out", plan)
    for name, how in (("planned", ["--plan", plan]), ("cold", each("--user", user))):
        fixes = command_json("run", scene, *how, "--out", tmp_path / name)
        assert_found(fixes, user, 6 * design["peb_m"])
        assert_replayed(fixes, tmp_path / name)


def test_two_boards_and_two_receivers_in_another_process(tmp_path):
    scene, users = small_file(tmp_path, TWO_SURFACES), [[0.5, 4.5, 0.2], [-1, 3, -0.5]]
    with started("emulate", scene, "--board", "zmq", *each("--user", users), "--json") as server:
        addresses = json.loads(server.stdout.readline())
        devices = [word for kind in ("board", "receiver") for a in addresses[f"{kind}s"] for word in (f"--{kind}", a)]
        fixes = command_json("run", scene, *devices, *each("--at", users), "--radius", 0.1, "--out", tmp_path / "rec")
    assert_found(fixes, users, 0.02)
    assert_replayed(fixes, tmp_path / "rec")


def test_a_study_has_a_row_for_each_user_of_a_schedule(tmp_path):
    arguments = (*each("--user", USERS), "--method", "best", "--trials", 2)
    shared, apart = (command_json("study", paper_file(tmp_path), *arguments, *more) for more in (["--together"], []))
    assert [[row["x_m"], row["y_m"], row["z_m"], row["users"]] for row in shared] == [[*user, 3] for user in USERS]
    for one, other in zip(shared, apart, strict=True):
        assert one["limit_m"] == pytest.approx(other["limit_m"])
        assert one["peb_m"] > other["peb_m"] and one["rmse_m"] < 3 * one["peb_m"]
