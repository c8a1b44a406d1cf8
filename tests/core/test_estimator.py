import numpy as np
import pytest

import rishil
from scenes import USER, cli_json, mahalanobis2, noise, paper_scene, rms, shared, signal, warned


def measured(scene, plan, user=USER, seed=0):
    return signal(scene, plan.weights, user) + noise(np.random.default_rng(seed), plan.slots)


@pytest.mark.parametrize("method", ["paper", "best"])
@pytest.mark.parametrize("bits", [1, 2])
def test_rmse_meets_the_peb_and_the_ellipsoid_holds_the_truth(bits, method):
    scene, rng = paper_scene(bits), np.random.default_rng(bits)
    plan = rishil.design(scene, USER, method=method)
    clean = signal(scene, plan.weights, USER)
    fixes = [
        rishil.locate(scene, plan.states, (clean + noise(rng, 40)) * 10 ** rng.uniform(-12, 9), at=USER, radius=0.3)
        for _ in range(300)
    ]
    assert rms([np.linalg.norm(fix.position_m - USER) for fix in fixes]) == pytest.approx(plan.peb_m, rel=0.15)
    assert 0.90 <= np.mean([mahalanobis2(fix, USER) < 7.815 for fix in fixes]) <= 0.98
    assert np.mean([fix.trusted for fix in fixes]) >= 0.99


@pytest.mark.parametrize("scale", [1e-200, 1e-9j, 1e200])
def test_the_scale_of_the_samples_changes_nothing(scale):
    scene = paper_scene()
    plan = rishil.design(scene, USER)
    plain, scaled = (rishil.locate(scene, plan.states, measured(scene, plan) * s) for s in (1, scale))
    np.testing.assert_allclose(scaled.position_m, plain.position_m, atol=1e-5)
    np.testing.assert_allclose(scaled.covariance_m2, plain.covariance_m2, rtol=1e-2)


@pytest.mark.parametrize("method", ["paper", "best", "random"])
@pytest.mark.parametrize("bits", [1, 2, "continuous"])
def test_noiseless_samples_give_the_exact_position_from_the_whole_region(bits, method):
    scene = paper_scene(bits)
    for user in np.random.default_rng(3).uniform(scene.region.min_m, scene.region.max_m, (4, 3)):
        plan = rishil.design(scene, user, method=method)
        fix = rishil.locate(scene, plan.weights, signal(scene, plan.weights, user))
        np.testing.assert_allclose(fix.position_m, user, atol=1e-5)
        assert fix.trusted


def test_a_flat_region_a_static_path_and_an_offset_are_all_fitted():
    unknowns = {"static_path": True, "max_frequency_offset_hz": 4}
    scene = paper_scene(region={"min_m": [-4, 1, 1], "max_m": [4, 9, 1]}, unknowns=unknowns)
    plan = rishil.design(scene, USER, radius=0.3)
    times = np.cumsum(np.random.default_rng(0).uniform(0.015, 0.025, 40))
    fix = rishil.locate(scene, plan.states, (measured(scene, plan) + 120) * np.exp(2j * np.pi * 3.3 * times), times)
    assert fix.trusted
    assert fix.position_m[2] == 1
    assert not fix.covariance_m2[2].any()
    assert fix.frequency_offset_hz == pytest.approx(3.3, abs=0.01)
    assert np.linalg.norm(fix.position_m - USER) < 4 * plan.peb_m


@pytest.mark.parametrize("samples", [noise(np.random.default_rng(0), 40), np.zeros(40), np.ones(40)])
@pytest.mark.parametrize("static", [False, True])
def test_no_signal_is_untrusted(samples, static):
    scene = paper_scene(unknowns={"static_path": static})
    fix = rishil.locate(scene, rishil.design(scene, method="random").states, samples)
    assert not fix.trusted
    assert warned(fix, "no signal")
    assert 1 < fix.sigma_m < 100


@pytest.mark.parametrize("slots", [1, 2, 3])
def test_too_few_slots_are_untrusted(slots):
    scene = paper_scene()
    plan = rishil.design(scene, method="random")
    fix = rishil.locate(scene, plan.states[:slots], measured(scene, plan)[:slots])
    assert not fix.trusted
    assert warned(fix, "too few slots")


def test_one_profile_repeated_is_untrusted():
    scene = paper_scene()
    plan = rishil.design(scene, USER)
    samples = signal(scene, plan.weights[[0] * 40], USER) + 100 + noise(np.random.default_rng(0), 40)
    assert not rishil.locate(scene, plan.states[[0] * 40], samples).trusted


def test_a_grating_lobe_is_a_rival():
    scene = paper_scene(surface={"rows": 8, "columns": 8, "pitch_m": [0.0107, 0.005]}, tx_power_dbm=35)
    plan = rishil.design(scene, method="random")
    fix = rishil.locate(scene, plan.states, measured(scene, plan, np.array([2.5, 4.33, 0])))
    assert not fix.trusted
    assert warned(fix, "rival peak")


def test_a_far_user_has_a_bearing_but_no_range():
    scene, user = paper_scene(), np.array([1.0, 14.0, 1.0])
    plan = rishil.design(scene, method="random")
    fixes = [rishil.locate(scene, plan.states, measured(scene, plan, user, seed)) for seed in range(20)]
    assert all(warned(fix, "range is not resolved") for fix in fixes)
    assert sum(mahalanobis2(fix, user) < 16.27 for fix in fixes) >= 19


def test_identical_rows_leave_the_elevation_open():
    scene = paper_scene(surface={"group": "columns"})
    plan = rishil.design(scene, method="random")
    fix = rishil.locate(scene, plan.states, measured(scene, plan, np.array([1.0, 4.0, 0.03])))
    assert warned(fix, "elevation is not resolved")


@pytest.mark.parametrize("method", ["paper", "best"])
@pytest.mark.slow
def test_a_user_outside_the_prior_is_never_a_trusted_wrong_fix(method):
    scene, rng = paper_scene(), np.random.default_rng(5)
    plan = rishil.design(scene, USER, method=method)
    for seed in range(30):
        user = USER + rng.uniform(-0.9, 0.9, 3)
        fix = rishil.locate(scene, plan.states, measured(scene, plan, user, seed), at=USER, radius=0.1)
        assert np.linalg.norm(fix.position_m - USER) <= 0.1 + 1e-9
        assert not fix.trusted or mahalanobis2(fix, user) < 25


def test_a_receiver_one_slot_behind_is_named():
    scene = paper_scene()
    plan = rishil.design(scene, USER)
    fix = rishil.locate(scene, plan.states, np.roll(measured(scene, plan), 1), at=USER, radius=0.1)
    assert not fix.trusted
    assert warned(fix, "receiver lag")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": [np.nan] * 8}, "NaN or infinite in slot 0"),
        ({"samples": [1] * 7}, "one value a slot"),
        ({"states": np.zeros((8, 32, 31), int)}, r"needs \(slots, 32, 32\)"),
        ({"states": np.full((8, 32, 32), 4)}, "from 0 to 3"),
        ({"at": (1, -2, 1)}, "behind the surface"),
        ({"at": (1, 40, 1), "radius": 1}, "outside the scene's"),
        ({"radius": 1}, "need `at`"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(rishil.RishilError, match=message):
        rishil.locate(paper_scene(), **{"states": np.zeros((8, 32, 32), int), "samples": [1] * 8, **change})


def test_bearings_through_a_real_surface():
    fixes = cli_json("locate", shared("measured/tx_120_VV.toml"), shared("measured/tx_120_VV.csv"))
    truth = np.loadtxt(shared("measured/tx_120_VV.truth.csv"), delimiter=",", skiprows=1)
    found = np.array([fix["position_m"] for fix in fixes])
    errors = np.degrees(np.arctan2(found[:, 0], found[:, 1]) - np.arctan2(truth[:, 1], truth[:, 2]))
    assert [fix["fix"] for fix in fixes] == [str(i) for i in range(1, 51)]
    assert np.median(np.abs(errors)) <= 1.5
    assert rms(errors) <= 3
    assert all(any("range is not resolved" in warning for warning in fix["warnings"]) for fix in fixes)


def test_a_static_path_or_an_offset_that_the_scene_leaves_out_is_named():
    scene, times = paper_scene(), np.arange(40) * 0.02
    plan = rishil.design(scene, USER, 0.05)
    clean = signal(scene, plan.weights, USER) + noise(np.random.default_rng(0), 40)
    assert rishil.locate(scene, plan.states, clean, at=USER, radius=0.05).warnings == []
    for constant in (3, 80j, -800):
        fix = rishil.locate(scene, plan.states, clean + constant, at=USER, radius=0.05)
        assert any("static_path = true" in warning for warning in fix.warnings)
    narrow = scene.replace(unknowns={"max_frequency_offset_hz": 0.18})
    fix = rishil.locate(narrow, plan.states, clean * np.exp(2j * np.pi * 0.2 * times), times, at=USER, radius=0.05)
    assert not fix.trusted
    assert "max_frequency_offset_hz" in fix.warnings[0]
