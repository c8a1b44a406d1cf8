"""A fix whose bench has changed is untrusted, or honest, and names the cause. benchmarks/integrity.py has the table."""

import numpy as np
import pytest

import rishil
from rishil.estimator.alternatives import EVEN_LOG_ODDS, Alternative, freed_log_odds, weighed
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.notice import Notice, codes_of
from scenes import mahalanobis2, paper_scene

SWEEP = {"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 21}
LAB = scene_from_toml(template("lab"), "lab")
CABLE_S = 20e-9


@pytest.fixture(scope="module")
def swept():
    scene = LAB.replace(band=SWEEP, simulation={"receiver_antenna": "omni", "delay_s": CABLE_S, "slot_s": 1e-3})
    places = [(-0.8, 1.2, -0.4), (0.5, 1.8, 0.45), (0.0, 0.9, 0.2)]
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        return rishil.calibrate(scene, board, receiver, places, 768).scene


def fix_at(scene, user, seed=0, **truth):
    scene = scene.replace(simulation={"user_m": list(map(float, user)), "seed": seed, **truth})
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        return rishil.run(scene, board, receiver, seed=seed)


def users(count):
    return enumerate(np.random.default_rng(0).uniform((-1, 0.8, -0.5), (1, 2.2, 0.5), (count, 3)))


def first_code(fix):
    return codes_of(fix.warnings)[0]


@pytest.mark.parametrize("user", [(0.5, 4.7, 0), (2.6, 2, 0.2)])
def test_a_receiver_outside_the_region_is_named_with_its_place(swept, user):
    fix = fix_at(swept, user)
    assert (fix.trusted, first_code(fix)) == (False, "outside")
    assert mahalanobis2(fix, user) < 16


@pytest.mark.parametrize("change_s", [0.5e-9, -0.5e-9, 12e-9])
def test_a_changed_cable_is_named(swept, change_s):
    for seed, user in users(2):
        fix = fix_at(swept, user, seed, delay_s=CABLE_S + change_s)
        assert "has a cable changed?" in fix.warnings[0]
        assert not fix.trusted or np.linalg.norm(fix.position_m - user) < 5 * fix.sigma_m


@pytest.mark.slow
@pytest.mark.parametrize("loss_db", [6, 10])
def test_a_mirror_image_in_a_wall_does_not_mislead(swept, loss_db):
    named = 0
    for seed, (_, y, z) in users(4):
        room = swept.simulation.room.model_dump() | {"min_m": (-0.8, -0.3, -1.2)}
        fix = fix_at(swept, (-0.6, y, z), seed, room=room, line_of_sight_loss_db=loss_db)
        assert not fix.trusted or np.linalg.norm(fix.position_m - (-0.6, y, z)) < 5 * fix.sigma_m
        named += "reflection" in codes_of(fix.warnings)
    assert named >= 2


def test_slight_drift_costs_neither_trust_nor_accuracy(swept):
    drift = {"phase_noise_deg": 0.1, "phase_walk_deg": 2, "slot_s": 0.02}
    fixes = [(fix_at(swept, user, seed, **drift), user) for seed, user in users(8)]
    assert all(fix.trusted and mahalanobis2(fix, user) < 16 for fix, user in fixes)
    assert np.median([np.linalg.norm(fix.position_m - user) for fix, user in fixes]) < 0.005


@pytest.mark.parametrize("way_m", [(0.1, 0.05, 0), (0.2, 0.3, 0)])
def test_a_receiver_that_is_carried_through_a_room_is_named(swept, way_m):
    for seed, user in users(2):
        fix = fix_at(swept, user, seed, path_m=[(0, *user), (0.04, *user + way_m)])
        assert first_code(fix) == "moved"


def test_a_receiver_that_moved_is_given_its_way():
    start, end = np.array([1, 2, 1]), np.array([1.03, 2, 0.98])
    fix = fix_at(paper_scene(), start, path_m=[(0, *start), (0.04, *end)], slot_s=1e-3)
    assert first_code(fix) == "moved"
    assert float(fix.warnings[0].split("about ")[1].split(" mm")[0]) == pytest.approx(36, rel=0.3)


def test_a_gain_step_is_named_with_its_size():
    scene = paper_scene()
    states = rishil.design(scene, None, method="random").states
    samples = rishil.predict(scene, states, at=(1, 2, 1))
    samples = samples * np.where(np.arange(40) < 25, 1, 0.5) + np.random.default_rng(0).normal(
        0, 0.001 * samples.std(), 40
    )
    assert "gain step: the level changes by -6.0 dB after slot 25" in rishil.locate(scene, states, samples).warnings[0]


@pytest.mark.parametrize(("shift", "deviation"), [(0.15, 0.02), (0.01, 0.02), (1.0, 2.0)])
def test_the_bayes_factor_agrees_with_an_integral(shift, deviation):
    sizes = np.linspace(-3, 3, 60001)
    prior = np.exp(-(sizes**2) / 2 / 0.3**2)
    free = np.average(np.exp(-((shift - sizes) ** 2) / 2 / deviation**2), weights=prior)
    assert freed_log_odds(shift, deviation, 0.3) == pytest.approx(np.log(free) + shift**2 / 2 / deviation**2, abs=1e-6)


@pytest.mark.parametrize(
    ("log_odds", "trusted", "variance"), [(0, True, 0), (EVEN_LOG_ODDS, True, 0.5), (30, False, 1)]
)
def test_an_alternative_widens_a_fix_by_its_probability(log_odds, trusted, variance):
    fix, other = (rishil.Fix(np.array([x, 2.0, 0]), 1e-6 * np.eye(3), True, []) for x in (0, 1))
    both = weighed(fix, Alternative(Notice("delay", "delay"), other, log_odds))
    assert both.trusted == trusted
    assert both.covariance_m2.diagonal() == pytest.approx([variance + 1e-6, 1e-6, 1e-6])


@pytest.mark.parametrize("slots", [1, 2, 3, 5, 9])
@pytest.mark.parametrize("band", [None, SWEEP | {"delay_s": 0}])
def test_very_few_slots_of_noise_are_untrusted(slots, band):
    scene, rng = LAB.replace(band=band), np.random.default_rng(slots)
    samples = rng.standard_normal((slots, 21 if band else 1, 2)).view(complex).reshape((slots, 21) if band else slots)
    assert not rishil.locate(scene, rng.integers(2, size=(slots, 16, 16)), samples, 0.02 * np.arange(slots)).trusted
