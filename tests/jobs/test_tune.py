"""`tune`, and the focus that `run` and `track` leave on. benchmarks/tune.py has the figures over many seeds."""

from itertools import islice

import numpy as np
import pytest

import rishil
from jobs.job_kit import BAND, NO_WALLS, Bench, lab
from rishil.estimator.kriging import Kriging
from scenes import USER, paper_scene, signal

SCRAMBLED = {"element_error_deg": 180}
SMALL = {"rows": 8, "columns": 8}


def tuned_on(scene, slots, power_only=False, **options):
    bench = Bench(scene, power_only)
    tuned = rishil.tune(scene, bench, bench, slots, **options)
    assert len(bench.played) == bench.readings == tuned.slots <= slots
    assert np.array_equal(bench.played[-1], tuned.states)
    return bench, tuned


@pytest.mark.parametrize(
    ("scene", "slots", "power_only", "method", "within_db"),
    [
        (lab(), 48, False, "focus", 0.5),
        (lab(), 96, True, "focus", 0.5),
        (lab(frequency_offset_hz=4).replace(unknowns={"max_frequency_offset_hz": 5}), 64, False, "focus", 0.5),
        (lab().replace(region=None), 96, False, "focus", 0.5),
        (lab(**SCRAMBLED).replace(surface=SMALL), 96, False, "model-free", 1),
        pytest.param(lab().replace(band=BAND), 48, False, "focus", 0.5, marks=pytest.mark.slow),
        pytest.param(lab(**SCRAMBLED), 384, False, "model-free", 1, marks=pytest.mark.slow),
        pytest.param(lab(**SCRAMBLED), 384, True, "model-free", 1, marks=pytest.mark.slow),
    ],
)
def test_tune_comes_close_to_the_best_profile(scene, slots, power_only, method, within_db):
    bench, tuned = tuned_on(scene, slots, power_only)
    reached_db = bench.power_db()
    assert bench.best_db() - reached_db < within_db
    assert tuned.method == method
    assert tuned.gain_db == pytest.approx(reached_db - bench.power_db(0 * tuned.states), abs=0.5)
    assert bool(tuned.warnings) == (method == "model-free")


@pytest.mark.parametrize("power_only", [False, True])
def test_the_minimum_is_a_null_or_as_low_as_the_surface_can_reach(power_only):
    """With a horn, the surface can cancel the rest of the signal. Without one, it can only focus against it."""
    bench, tuned = tuned_on(lab(receiver_antenna="horn"), 96, power_only, minimize=True)
    assert bench.power_db() < bench.power_db(0 * tuned.states) - 25
    bench, tuned = tuned_on(lab(), 96, power_only, minimize=True)
    assert bench.power_db() < bench.best_db(min) + 2


def test_greedy_tries_each_working_group_once_and_never_loses():
    scene = lab(noise=False).replace(surface={**SMALL, "group": [2, 2], "missing": [[0, 0], [0, 1], [1, 0], [1, 1]]})
    bench, tuned = tuned_on(scene, 20, method="greedy")
    assert np.any(bench.played, 0).sum() == 60
    assert tuned.power_db == tuned.powers_db.max() > tuned.plain_db


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("slots", [4, 5, 12])
def test_a_small_budget_holds_on_a_continuous_surface_with_groups(slots, minimize):
    scene = paper_scene("continuous", surface={**SMALL, "group": [2, 2]})
    _, tuned = tuned_on(scene, slots, minimize=minimize)
    assert np.allclose(abs(tuned.states), 1) and (tuned.states[::2] == tuned.states[1::2]).all()


def test_two_surfaces_are_tuned_in_phase():
    one = {**SMALL, "bits": 2}
    scene = paper_scene(tx_power_dbm=45).replace(surface=[one, {**one, "position_m": [1.3, 0, 0.2]}])
    with rishil.open_board("sim", scene) as a, rishil.open_board("sim", scene, 1) as b:
        tuned = rishil.tune(scene, [a, b], rishil.open_receiver("sim", scene), 64, at=USER, radius=0.3)
    reached, ideal = (
        signal(scene, tuple(1j ** s[None] for s in each), USER) for each in (tuned.states, rishil.focus(scene, USER))
    )
    assert abs(reached) > 0.94 * abs(ideal)


@pytest.mark.parametrize("power_only", [False, True])
def test_a_receiver_that_hears_nothing_gets_a_warning(power_only):
    scene = lab().replace(surface=SMALL)
    bench = Bench(scene, power_only)
    bench.measure = lambda: 0j
    tuned = rishil.tune(scene, bench, bench, 16)
    assert tuned.gain_db == 0 and tuned.warnings[-1].startswith("little gain")


def test_a_static_path_that_the_scene_forgot_does_not_hide_the_receiver():
    _, tuned = tuned_on(lab().replace(unknowns={"static_path": False}), 48)
    assert tuned.method == "focus" and not tuned.warnings


def test_magnitudes_that_are_not_declared_are_named():
    bench = Bench(scene := lab().replace(surface=SMALL))
    bench.measure = lambda: abs(bench.world.measure())
    assert rishil.tune(scene, bench, bench, 12).warnings[0].code == "no_phase"


@pytest.mark.parametrize("power_only", [False, True])
def test_the_first_reading_in_dbm_stops_it(power_only):
    bench = Bench(scene := lab().replace(surface=SMALL), power_only)
    bench.measure = lambda: -47
    with pytest.raises(rishil.InputError, match="looks like decibels"):
        rishil.tune(scene, bench, bench, 12)
    assert len(bench.played) == 1


@pytest.mark.parametrize("band", [None, BAND])
def test_a_round_transmissive_surface_is_focused_and_tuned(band):
    surface = {"transmissive": True, "outline": "round"}
    scene = lab(**NO_WALLS).replace(surface=surface, base_station_m=[1, -1.5, 0], band=band)
    bench, tuned = tuned_on(scene, 48)
    levels_db = bench.power_db(), bench.power_db(rishil.focus(scene, scene.simulation.user_m[0]))
    assert tuned.method == "focus" and min(levels_db) > bench.best_db() - 0.5


@pytest.mark.parametrize("power_only", [False, True])
def test_run_leaves_a_focus_that_adds_to_the_static_path(power_only):
    for seed in range(3):
        bench = Bench(
            scene := paper_scene(unknowns={"static_path": True}, simulation={"static_path": 1, "seed": seed}),
            power_only,
        )
        rishil.run(scene, bench, bench, USER, 0.2, slots=60, focus=True)
        assert bench.readings == 60
        assert bench.power_db() > bench.best_db() - 0.5


def test_track_holds_the_focus_between_fixes_and_after_ctrl_c():
    scene = paper_scene(unknowns={"static_path": True}, simulation={"static_path": 1})
    bench = Bench(scene, fail_at=100)
    fixes = rishil.track(scene, bench, bench, USER, 0.2, focus=True)
    levels_db = [bench.power_db() for _ in islice(fixes, 2)]
    with pytest.raises(KeyboardInterrupt):
        next(fixes)
    assert min(*levels_db, bench.power_db()) > bench.best_db() - 0.5


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_kriging_agrees_with_the_dense_formulas(shape):
    rng = np.random.default_rng(0)
    design, columns, observed = (rng.normal(size=(shape[0], n, 2)) @ [1, 1j] for n in (shape[1], 2, 3))
    kriging = Kriging(design)
    inverse = np.linalg.inv(design @ design.conj().T + kriging.ratio * np.eye(len(design)))
    free = np.linalg.solve(columns.conj().T @ inverse @ columns, columns.conj().T @ inverse @ observed)
    residual = observed - columns @ free
    expected = free, design.conj().T @ inverse @ residual, np.diag(residual.conj().T @ inverse @ residual)
    for got, wanted in zip(kriging.solve(columns, observed), expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-9)
    shown, variances = kriging.left_out(columns, observed)
    covariance, rest = np.linalg.inv(inverse), np.arange(1, len(design))
    system = np.block([[covariance[1:, 1:], columns[rest]], [columns[rest].conj().T, np.zeros((2, 2))]])
    target = np.append(covariance[1:, 0], columns[0].conj())
    shares = np.linalg.solve(system, target)
    np.testing.assert_allclose(shown[0], observed[0] - shares[:-2].conj() @ observed[rest], atol=1e-9)
    assert variances[0] == pytest.approx((covariance[0, 0] - target.conj() @ shares).real)
