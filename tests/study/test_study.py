import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest, bootstrap

import rishil
from rishil_sim.study import Study, run_study
from rishil_sim.study.summary import summarise
from rishil_sim.study.trials import OUTCOME
from scenes import paper_file, rms
from study.study_kit import SMALL, command, command_json, small_file, table


def columns(rows, *names):
    return np.array([[float(row[name]) for name in names] for row in rows])


def test_a_bare_study_is_the_cold_start(tmp_path):
    (row,) = command_json("study", paper_file(tmp_path), "--user", "1,2,1", "--trials", 10)
    assert (row["method"], row["radius_m"], row["trials"], row["slots"]) == ("adaptive", None, 10, 40)
    assert row["limit_m"] == pytest.approx(rishil.bound(rishil.load_scene(tmp_path / "scene.toml"), (1, 2, 1)))
    assert row["limit_m"] / 2 < row["rmse_m"] < 3 * row["limit_m"]


def test_the_rmse_meets_the_peb_and_falls_with_the_power(tmp_path):
    arguments = ("--method", "random", "--radius", 0.2, "--power", "0,20", "--trials", 60)
    weak, strong = command_json("study", small_file(tmp_path), *arguments)
    for row in (weak, strong):
        assert row["rmse_m"] == pytest.approx(row["peb_m"], rel=0.3)
        assert row["coverage"] > 0.85
    assert weak["rmse_m"] == pytest.approx(10 * strong["rmse_m"], rel=0.05)  # the same noise, 20 dB apart


def test_the_folder_holds_every_trial_and_its_pictures(tmp_path):
    """At this power most fixes are wrong and untrusted; they count all the same."""
    arguments = ("--anywhere", "--method", "random,random-then-paper", "--power", "-70,-10", "--slots", 16)
    command("study", small_file(tmp_path), *arguments, "--trials", 6, "--out", tmp_path / "out")
    rows, trials = table(tmp_path / "out/study.csv"), table(tmp_path / "out/trials.csv")
    assert len(rows) == 4 and {row["format_version"] for row in rows + trials} == {"1"}
    assert float(rows[0]["trusted"]) < 0.5 < float(rows[1]["trusted"])
    for row in rows:
        own = [t for t in trials if (t["method"], t["tx_power_dbm"]) == (row["method"], row["tx_power_dbm"])]
        truths, fixes = (columns(own, *(f"{kind}_{axis}_m" for axis in "xyz")) for kind in ("true", "fix"))
        assert len(np.unique(truths, axis=0)) == 6
        assert (truths >= [-0.5, 0.8, -0.3]).all() and (truths <= [0.5, 1.6, 0.3]).all()
        assert float(row["rmse_m"]) == pytest.approx(rms(np.linalg.norm(fixes - truths, axis=1)))
        assert float(row["rmse_low_m"]) < float(row["rmse_m"]) < float(row["rmse_high_m"])
    for name in ("rmse", "errors", "coverage"):
        assert (tmp_path / f"out/{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_case_keeps_its_figures_in_a_larger_study_and_changes_with_the_seed(tmp_path):
    study = ("study", small_file(tmp_path), "--user", "0,1,0", "--method", "random", "--trials", 3)
    (alone,) = command_json(*study, "--scatter", 0.05)
    larger = command_json(*study, "--scatter", 0.05, "--user", "0.3,1,0", "--bits", "1,2", "--slots", "20,40")
    assert len({row["rmse_m"] for row in larger}) == 8 and alone in larger
    assert command_json(*study, "--scatter", 0.05, "--seed", 1)[0]["rmse_m"] != alone["rmse_m"]


def test_scatter_moves_the_user_and_a_folder_belongs_to_one_study(tmp_path):
    study = ("study", small_file(tmp_path), "--method", "best", "--scatter", 0.02, "--out", tmp_path / "out")
    first = command_json(*study, "--trials", 4)
    truths = columns(table(tmp_path / "out/trials.csv"), "true_x_m", "true_y_m", "true_z_m")
    offsets = np.linalg.norm(truths - [0.2, 1, 0.1], axis=1)
    assert len(set(offsets)) == 4 and offsets.max() <= 0.02
    assert command_json(*study, "--trials", 4) == first
    with pytest.raises(rishil.InputError, match="not from this study"):
        command(*study, "--trials", 2)
    assert len(table(tmp_path / "out/trials.csv")) == 4


def test_the_intervals_equal_scipy_s():
    rng, outcomes = np.random.default_rng(1), np.zeros(200, OUTCOME)
    outcomes["error_m"], outcomes["limit_m"], outcomes["trusted"] = rng.rayleigh(size=200), 2, rng.random(200) < 0.9
    outcomes["distance2"][:10], outcomes["distance2"][10:] = 7.9, 7.7  # the 95 % point in 3D is 7.81
    figures = summarise(outcomes, 3)
    theirs = bootstrap([outcomes["error_m"]], rms, method="percentile", n_resamples=4000).confidence_interval
    assert (figures["rmse_low_m"], figures["rmse_high_m"]) == pytest.approx(theirs, rel=0.015)
    exact = binomtest(int(outcomes["trusted"].sum()), 200).proportion_ci()
    assert (figures["trusted_low"], figures["trusted_high"]) == pytest.approx(exact)
    assert (figures["coverage"], figures["ratio"]) == pytest.approx((0.95, figures["rmse_m"] / 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--method adaptiv", "did you mean 'adaptive'"),
        ("--slots 40,2", "too few slots"),
        ("--slots many", "--slots takes numbers"),
        ("--bits 9", "from 1 to 8"),
        ("--power nan", "tx_power_dbm"),
        ("--user 0,-1,0", "behind the surface"),
        ("--scatter -1", "--scatter"),
        ("--radius -1", "radius"),
        ("--anywhere --user 0,1,0", "leave out --user"),
        ("--anywhere --method paper", "needs a position"),
        ("--trials 3000000", "trials in all"),
        ("--workers 2 --scheduler tcp://127.0.0.1:0", "not both"),
        ("--scheduler tcp://", "HOST:PORT"),
    ],
)
def test_a_mistake_is_named_before_the_work(tmp_path, arguments, message):
    with pytest.raises(rishil.InputError, match=message):
        command("study", small_file(tmp_path), *arguments.split(), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_anywhere_needs_a_region(tmp_path):
    with pytest.raises(rishil.InputError, match=r"no \[region\]"):
        command("study", small_file(tmp_path, SMALL.split("[region]")[0]), "--anywhere")


def test_python_gives_the_command_s_figures_and_resumes_its_folder(tmp_path):
    scene, calls = small_file(tmp_path), []
    arguments = ("--method", "random", "--power", 0, "--slots", 16, "--trials", 6, "--out", tmp_path / "out")
    rows = command_json("study", scene, *arguments)
    places, slots = np.array([[0.2, 1, 0.1]]), np.array([16])
    study = Study(rishil.load_scene(scene), places, methods=["random"], powers_dbm=[0], slots=slots, trials=6)
    assert [result.row for result in run_study(study)] == rows
    run_study(study, out=tmp_path / "out", on_progress=lambda *counts: calls.append(counts))
    assert calls == [(2, 2)]


def test_an_unfinished_study_of_the_first_release_resumes(tmp_path):
    """`stored` holds the first five of ten trials, as the first release left them."""
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path / "out")
    arguments = ("--method", "random", "--power", 0, "--slots", 16, "--trials", 10, "--out", tmp_path / "out")
    command("study", small_file(tmp_path), *arguments)
    errors_m = [row["error_m"] for row in table(tmp_path / "out/trials.csv")]
    assert len(errors_m) == 10 and (errors_m[0], errors_m[4]) == ("0.0018053283842696492", "0.0008837680685330084")


def test_a_tape_measure_s_error_is_the_same_in_each_trial_unless_the_faults_vary(tmp_path):
    scene = rishil.load_scene(small_file(tmp_path)).replace(tx_power_dbm=40, simulation={"turn_error_deg": 1})
    asked = {"places_m": [(0.2, 1, 0.1)], "methods": ["random"], "radius_m": 0.2, "trials": 5}
    (one,), (many,) = (run_study(Study(scene, **asked, vary_faults=vary)) for vary in (False, True))
    assert one.outcomes["fix_m"].std(0).max() < 0.002 < 0.01 < many.outcomes["fix_m"].std(0).max()


def test_users_who_could_be_outside_the_room_are_refused(tmp_path):
    room = "room = { min_m = [-0.3, -1, -1], max_m = [2, 2, 1] }"
    for arguments in (["--anywhere"], ["--scatter", 0.6], ["--user", "-0.4,1,0"]):
        with pytest.raises(rishil.InputError, match=r"outside the .*room"):
            command("study", small_file(tmp_path, SMALL + room), *arguments)
