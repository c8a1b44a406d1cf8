"""Gradient projection, time sharing, and `method="paper"`."""

import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import rishil
from rishil.model.fisher import peb
from rishil.model.measurement import model_of
from rishil.model.spherical import only_panel
from rishil.optimizer.feasible import nearest
from rishil.optimizer.paper import desired_beams, feasible_beams, ideal_beams
from rishil.optimizer.paper_variants import constrain_then_optimize, optimize_then_constrain
from rishil.optimizer.projection import points_around, project
from rishil.optimizer.sharing import beam_signals, best_split, rounded_split
from scenes import ROOT, USER, paper_scene, signal

NEAR = np.array([1.0, 1.0, 1.0])
FLAT = {"min_m": [-4, 1, 1], "max_m": [4, 9, 1]}
TABLE = {"states": [[-1, 10], [-4, 130], [-2, 250]]}
SCENES = {
    "any phase": paper_scene("continuous"),
    "1 bit": paper_scene(1),
    "table": paper_scene(surface=TABLE),
    "stuck": paper_scene(surface={"stuck": [[i, i, 1] for i in range(32)]}),
    "groups": paper_scene(surface={"group": [2, 2]}),
    "columns": paper_scene(surface={"group": "columns"}, region=FLAT),
    "flat": paper_scene(region=FLAT),
    "row": paper_scene(surface={"rows": 1, "columns": 64}, region=FLAT),
    "static": paper_scene(unknowns={"static_path": True}),
}
every_scene = pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)


def distinct(plan):
    return len(np.unique(plan.profiles, axis=0))


def test_the_ideal_beams_are_orthogonal_and_three_have_a_null_at_the_user():
    scene = paper_scene("continuous")
    beams = ideal_beams(only_panel(model_of(scene)), USER)
    np.testing.assert_allclose(beams @ beams.conj().T, 1024 * np.eye(4), atol=1e-8)
    received = np.abs(signal(scene, beams, USER))
    assert (received[1:] < 1e-9 * received[0]).all()


@pytest.mark.parametrize("name", ["any phase", "1 bit", "table", "stuck", "groups"])
def test_projection_fits_the_pattern_better_than_the_phases_alone(name):
    scene = SCENES[name]
    panel = only_panel(model_of(scene))
    beams, points = ideal_beams(panel, USER), points_around(panel, USER)

    def pattern(weights):  # from the reference channel, without its path loss
        return np.array([signal(scene, weights, point) * np.linalg.norm(point) for point in points]).T

    def misfit(profiles):
        pairs = zip(pattern(model_of(scene).responses(profiles)), pattern(beams), strict=True)
        return np.array([np.linalg.lstsq(have[:, None], want)[1][0] for have, want in pairs])

    profiles = project(model_of(scene), beams, points)
    ratios = misfit(profiles) / misfit(nearest(panel, beams))
    assert ratios.max() < 1
    assert ratios.min() < (0.9 if name == "stuck" else 0.7)  # no step removes what stuck elements radiate
    if scene.continuous:
        np.testing.assert_allclose(np.abs(profiles), 1)


@every_scene
def test_the_method_is_no_worse_than_either_way_to_make_beams_feasible(scene):
    panel, desired = only_panel(model_of(scene)), desired_beams(model_of(scene), NEAR)
    plan = rishil.design(scene, NEAR, method="paper")
    assert rishil.bound(scene, NEAR) < plan.peb_m < np.inf
    for beams in (nearest(panel, desired), project(model_of(scene), desired, points_around(panel, NEAR))):
        weights = model_of(scene).responses(beams)
        counts = best_split(beam_signals(model_of(scene), weights, NEAR), 40)
        assert plan.peb_m <= peb(model_of(scene), weights.repeat(counts, 0), NEAR[None])[0] * (1 + 1e-6)


@every_scene
def test_both_orders_work_and_optimizing_last_is_no_worse(scene):
    early, late = constrain_then_optimize(model_of(scene), USER, 40), optimize_then_constrain(model_of(scene), USER, 40)
    assert (early.shares.sum(), late.shares.sum()) == pytest.approx((40, 40))
    whole = rishil.design(scene, USER, method="paper").peb_m
    assert early.signals.peb_m(early.shares) <= whole * (1 + 1e-5)
    assert whole <= late.signals.peb_m(rounded_split(late.shares, 40)) * (1 + 1e-6) < np.inf


@pytest.mark.parametrize("slots", [4, 5, 7, 16, 40])
@pytest.mark.parametrize("name", ["any phase", "1 bit", "groups", "flat"])
def test_the_best_split_is_the_best_of_all(name, slots):
    scene = SCENES[name]
    weights = model_of(scene).responses(feasible_beams(model_of(scene), NEAR, slots))
    signals = beam_signals(model_of(scene), weights, NEAR)
    splits = np.diff([(0, *cuts, slots) for cuts in combinations(range(1, slots), 3)])
    least = peb(model_of(scene), weights.repeat(splits[signals.cost(splits).argmin()], 0), NEAR[None])[0]
    assert signals.peb_m(best_split(signals, slots)) == pytest.approx(least, rel=1e-7)


@given(st.lists(st.floats(1e-9, 1), min_size=4, max_size=4), st.integers(4, 1000))
def test_rounding_spends_every_slot_and_sends_every_beam(shares, slots):
    counts = rounded_split(np.array(shares), slots)
    assert counts.sum() == slots
    assert counts.min() >= 1
    assert np.abs(counts - slots * np.array(shares) / sum(shares)).max() <= 3


def test_rounding_is_to_the_nearest():
    assert rounded_split(np.array([2.6, 33.0, 2.3, 2.1]), 40).tolist() == [3, 33, 2, 2]
    with pytest.raises(rishil.InputError, match="at least 4"):
        rounded_split(np.ones(4), 3)


@pytest.mark.parametrize("bits", [1, "continuous"])
def test_power_and_pose_change_nothing_even_with_every_symmetry(bits):
    scene = paper_scene(bits, region=None, base_station_m=[0, 5, 0], surface={"rows": 15, "columns": 15})
    user, turn, shift = np.array([0, 2.0, 0]), Rotation.from_rotvec([1, 2, 0.3]), np.array([10, -30, 7.0])
    pose = {"position_m": list(shift), "normal": list(turn.apply([0, 1, 0])), "up": list(turn.apply([0, 0, 1]))}
    moved = scene.replace(base_station_m=list(turn.apply([0, 5, 0]) + shift), surface=pose, tx_power_dbm=-100)
    there = rishil.design(moved, turn.apply(user) + shift, method="paper")
    assert there.peb_m == pytest.approx(1e6 * rishil.design(scene, user, method="paper").peb_m, rel=1e-6)


def test_stored_profiles_are_honoured_or_the_need_is_named():
    free = rishil.design(SCENES["static"], USER, method="paper")
    tight = rishil.design(SCENES["static"].replace(surface={"stored_profiles": 5}), USER, method="paper")
    assert (distinct(free), distinct(tight), tight.slots) == (8, 5, 40)
    assert tight.peb_m < 1.1 * free.peb_m
    with pytest.raises(rishil.InputError, match="stored_profiles"):
        rishil.design(paper_scene(surface={"stored_profiles": 3}), USER, method="paper")


@pytest.mark.parametrize("slots", [5, 6, 7])
def test_a_static_path_needs_no_more_than_five_slots(slots):
    plan = rishil.design(SCENES["static"], USER, slots=slots, method="paper")
    assert plan.slots == slots
    assert plan.peb_m < 4 * rishil.bound(SCENES["static"], USER, slots)


def test_a_single_row_spends_no_slot_on_a_beam_that_does_not_exist():
    assert distinct(rishil.design(SCENES["row"], USER, method="paper")) == 3
    open_plan = rishil.design(SCENES["row"].replace(region=None), USER, method="paper")
    assert open_plan.peb_m == np.inf
    assert peb(model_of(SCENES["row"]), open_plan.weights.reshape(40, -1), USER[None]) < 1.6 * rishil.bound(
        SCENES["row"], USER
    )


def test_a_large_surface():
    scene = paper_scene(surface={"rows": 128, "columns": 128})
    assert rishil.design(scene, [1, 8, 1], method="paper").peb_m < 1.6 * rishil.bound(scene, [1, 8, 1])


def test_the_method_does_not_import_cvxpy():
    code = (
        "import sys, rishil; scene = rishil.load_scene('rishil/files/scenes/paper.toml');"
        "rishil.design(scene, (1, 2, 1), method='paper'); sys.exit('cvxpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, timeout=100)
