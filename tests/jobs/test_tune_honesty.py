"""`tune` does not lose to the usual searches, and claims only what it got. benchmarks/tune.py has many more seeds."""

from pathlib import Path

import numpy as np
import pytest

import rishil
from jobs.job_kit import Bench, command, json_lines, lab
from rishil.estimator.gain import clearly_above, gain_of
from rishil.estimator.magnitude_fit import _rice

SMALL = {"rows": 8, "columns": 8}
NOISY = {"reading_step_db": 1, "reading_noise_db": 2}
CORNER = {"line_of_sight_loss_db": 40, "direct_loss_db": 20}


def codes(tuned):
    return tuned.as_dict()["warning_codes"]


def test_the_simulator_reads_whole_decibels_round_a_corner():
    open_db, bench = Bench(lab(line_of_sight_loss_db=40)).power_db(), Bench(lab(**CORNER, **NOISY))
    levels_db = 20 * np.log10([abs(bench.measure()) for _ in range(500)])
    assert levels_db == pytest.approx(levels_db.round(), abs=1e-9)
    assert (levels_db.mean(), levels_db.std()) == pytest.approx((bench.power_db(), 2), abs=0.3)
    assert bench.power_db() < open_db - 10


@pytest.mark.slow
@pytest.mark.parametrize("truth", [NOISY, CORNER | NOISY])
def test_it_is_not_behind_the_usual_searches(truth):
    def reached_db(method, seed):
        bench = Bench(scene := lab(**truth, seed=seed, fault_seed=seed), power_only=True)
        rishil.tune(scene, bench, bench, 256, seed, method=method)
        return bench.power_db()

    ours, *others = (np.mean([reached_db(m, s) for s in range(8)]) for m in ("best", "sample-mean", "rows-columns"))
    assert ours > max(others), (ours, others)


@pytest.mark.parametrize("goal", ["power", "null"])
@pytest.mark.parametrize("method", ["rows-columns", "sample-mean"])
def test_the_usual_searches_work(method, goal):
    bench = Bench(scene := lab(static_path=1.3, room=None, noise=False).replace(surface=SMALL), power_only=True)
    tuned = rishil.tune(scene, bench, bench, 200, method=method, goal=goal)
    assert bench.readings == 200 and tuned.method == method and not tuned.warnings
    assert abs(bench.power_db() - bench.best_db(max if goal == "power" else min)) < 1


@pytest.mark.parametrize("ratio", [0.3, 2, 50])
def test_the_linearisation_of_a_magnitude_agrees_with_sampling(ratio):
    y = np.sqrt(ratio) + np.random.default_rng(0).normal(size=(200_000, 2)) @ [1, 1j] / np.sqrt(2)
    slope, offset = np.polyfit(y.real - np.sqrt(ratio), abs(y), 1)
    expected = offset, slope, np.var(abs(y) - slope * y.real), np.mean(abs(y) ** 2)
    assert np.ravel(_rice(np.sqrt([ratio]), np.ones(1))) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("count", [2, 3, 8])
def test_the_error_bar_and_the_test_of_a_gain_hold_their_rates(count):
    rng = np.random.default_rng(0)
    noise_db = 10 * np.log10(rng.exponential(size=(2000, 2, count)))
    assert np.mean([clearly_above(*levels) for levels in noise_db]) < 0.01
    for noise in (0.1, 2):
        true = rng.uniform(0, 9, (500, 2, 1))
        gains = [gain_of(*levels, 1) for levels in (true + noise * rng.normal(size=(500, 2, count))).round()]
        errors = [(g.power_db - g.plain_db - t[1, 0] + t[0, 0]) / g.error_db for g, t in zip(gains, true, strict=True)]
        assert np.mean(np.abs(errors) < 2) > 0.88 and np.median(np.abs(errors)) > 0.15


@pytest.mark.parametrize("factor", [0, 2])
def test_a_transmitter_that_dies_or_a_step_of_gain_is_not_taken_for_a_gain(factor):
    bench, rng = Bench(scene := lab().replace(surface=SMALL)), np.random.default_rng(0)
    bench.measure = lambda: (
        bench.world.signal() * (1 if len(bench.played) < 30 else factor) + rng.normal(size=2) @ [1, 1j]
    )
    tuned = rishil.tune(scene, bench, bench, 48, minimize=not factor)
    true_db = bench.power_db() - bench.power_db(0 * tuned.states)
    assert "unsteady" in codes(tuned)
    assert tuned.gain_db == pytest.approx(true_db, abs=0.2) if factor else "little_gain" in codes(tuned)


@pytest.mark.parametrize(("lag", "power_only"), [(1, False), (2, False), (1, True)])
def test_a_lag_is_named(lag, power_only):
    bench = Bench(scene := lab(lag_slots=lag).replace(surface=SMALL), power_only)
    tuned = rishil.tune(scene, bench, bench, 64)
    assert codes(tuned)[0] == "receiver_lag" and f"{lag} slot" in tuned.warnings[0]
    assert "no_line_of_sight" not in codes(tuned)


def test_noise_alone_gives_no_position_and_a_doubtful_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rishil.save_scene(lab().replace(surface=SMALL, tx_power_dbm=-150), "scene.toml")
    (result,) = json_lines(capsys, "tune scene.toml --minimize --out r")
    assert "little_gain" in result["warning_codes"] and result["position_m"] is None and result["gain_error_db"] > 2
    command(capsys, "report r")
    page = Path("r.html").read_text(encoding="utf-8")
    assert '"lead bad">DOUBTFUL' in page and "little gain" in page and "Goal: the least power" in page
