"""Fixes where the model is not exact: a taper, unequal elements, stated tolerances, and mistakes of the first day.
benchmarks/benches.py has the full table."""

import numpy as np
import pytest

import rishil
from calibration.calibration_kit import fixes
from rishil.estimator.variance_components import NOISE, Residual, select_components
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from scenes import USER, mahalanobis2, noise, paper_scene, signal, warned

DESK = scene_from_toml(template("lab"), "lab").replace(simulation={"room": None})


def cold_starts(scene, low, high, count):
    """Each on another board and at another place. Gives the median error, and checks that the fixes are honest."""
    errors, stated, inside = [], [], []
    for seed in range(count):
        user = np.random.default_rng(seed).uniform(low, high)
        trial = scene.replace(simulation={"user_m": user.tolist(), "seed": seed, "fault_seed": seed})
        fix = rishil.run(trial, rishil.open_board("sim", trial), rishil.open_receiver("sim", trial), seed=seed)
        errors.append(np.linalg.norm(fix.position_m - user))
        stated.append(fix.sigma_m)
        inside += [mahalanobis2(fix, user) < 7.815] * fix.trusted
    assert len(inside) >= 0.9 * count
    assert np.mean(inside) >= 0.85
    assert np.median(stated) < 4 * np.median(errors)
    return np.median(errors)


@pytest.mark.parametrize("taper_db", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_taper_that_the_scene_does_not_state_costs_little(taper_db):
    assert cold_starts(paper_scene(simulation={"taper_db": taper_db}), USER - 0.15, USER + 0.15, 50) < 0.007


def test_stated_tolerances_cover_unequal_elements_and_the_tape_measure():
    assert cold_starts(DESK, (-1, 0.8, -0.5), (1, 2.2, 0.5), 30) < 0.07


def test_a_misfit_far_beyond_the_tolerances_is_untrusted():
    scene = DESK.replace(simulation={"element_error_deg": 25})
    tight = {"element_deg": 2, "element_db": 0.1, "coupling": 0.01}
    assert all(not fix.trusted and warned(fix, "far beyond") for fix in fixes(scene.replace(tolerances=tight), 10))
    assert all(fix.trusted for fix in fixes(scene.replace(tolerances={"element_deg": 25}), 3))


def test_a_cold_start_through_two_modules_resolves_their_grating_lobes():
    scene = paper_scene(surface={"rows": 16, "columns": 32, "modules": [1, 2], "module_gap_m": [0.1, 0]})
    assert all(fix.trusted and np.linalg.norm(fix.position_m - USER) < 0.04 for fix in fixes(scene, 4, slots=64))


def measured(scene, user=USER):
    plan = rishil.design(scene, None, method="random")
    return plan.states, 10 * signal(scene, plan.weights, user) + noise(np.random.default_rng(0), plan.slots)


@pytest.mark.parametrize(("slot", "degrees"), [(20, 180), (12, 90), (30, -60)])
def test_a_phase_jump_is_named_with_its_slot(slot, degrees):
    scene = paper_scene()
    states, samples = measured(scene)
    assert not warned(rishil.locate(scene, states, samples), "phase jump")
    samples[slot:] *= np.exp(1j * np.radians(degrees))
    fix = rishil.locate(scene, states, samples)
    assert warned(fix, "phase jump")
    assert warned(fix, f"after slot {slot},")
    assert not fix.trusted or mahalanobis2(fix, USER) < 16.27


def test_a_receiver_just_outside_the_region_is_named():
    scene = paper_scene(region={"min_m": (-1, 1, -1), "max_m": (0.7, 4, 1.5)})
    fix = rishil.locate(scene, *measured(scene))
    assert not fix.trusted
    assert fix.warnings[0].startswith("outside")


@pytest.mark.parametrize(
    ("changes", "key"),
    [({"surface": {"pitch_m": 0.054}}, "pitch_m"), ({"base_station_m": (500, 500, 0)}, "base_station_m")],
)
def test_sizes_in_the_wrong_unit_are_questioned_by_name(changes, key):
    assert warned(rishil.design(paper_scene(**changes), USER), f"check the units: `{key}`")
    assert not warned(rishil.design(paper_scene(), USER), "check the units")


@pytest.mark.parametrize("variance", [0, 30])
def test_reml_finds_a_variance_that_is_there_and_no_other(variance):
    rng, count = np.random.default_rng(0), 200
    factors = {name: rng.standard_normal((count, 60)) / np.sqrt(60) for name in ("there", "absent")}
    kernels = {NOISE: np.eye(count)} | {name: factor @ factor.T for name, factor in factors.items()}
    found = []
    for _ in range(10):
        values = 2 * rng.standard_normal(count) + np.sqrt(variance) * factors["there"] @ rng.standard_normal(60)
        found.append(select_components(Residual(values, np.zeros((count, count)), kernels, 1e-9), {}, 5).variances)
    assert np.mean([each[NOISE] for each in found]) == pytest.approx(4, rel=0.15)
    assert np.mean([each.get("there", 0) for each in found]) == pytest.approx(variance, rel=0.2)
    assert sum("absent" in each for each in found) <= 1
