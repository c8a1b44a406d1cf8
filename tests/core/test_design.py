import numpy as np
import pytest

import rishil
from rishil.model.measurement import model_of
from rishil.model.prior import draw
from rishil.optimizer.objective import cost_and_descent, targets_at
from scenes import USER, cli_json, noise, paper_file, paper_scene, rms, signal

STUCK = [[row, (7 * row) % 32, 1] for row in range(32)]
LOPSIDED = {"states": [[-5.1, -170], [-1.8, -20], [-3, 95]]}
SIDE_BY_SIDE = [{"rows": 32, "columns": 32, "bits": 2, "position_m": [x, 0, 0]} for x in (-2, 2)]


def errors(scene, plan, users, **prior):
    rng = np.random.default_rng(7)
    measured = [signal(scene, plan.weights, user) + noise(rng, plan.slots) for user in users]
    fixes = [rishil.locate(scene, plan.weights, samples, **prior) for samples in measured]
    assert np.mean([fix.trusted for fix in fixes]) > 0.97
    return [np.linalg.norm(fix.position_m - user) for fix, user in zip(fixes, users, strict=True)]


@pytest.mark.parametrize("static", [False, True])
def test_the_objective_is_the_peb_and_its_direction_is_the_gradient(static):
    scene, rng = paper_scene("continuous", unknowns={"static_path": static}), np.random.default_rng(0)
    plan = rishil.design(scene, USER, slots=9, method="random")
    targets = targets_at(model_of(scene), USER[None])
    seen, counts = targets.project([plan.profiles]), np.ones(9)
    assert cost_and_descent(targets, seen, counts, static, 0)[0] == pytest.approx(plan.peb_m**2, rel=1e-3)
    change = 1e-5 * noise(rng, 36).reshape(seen.shape)
    counts = rng.integers(1, 4, 9).astype(float)
    (up,), (down,) = (cost_and_descent(targets, seen + sign * change, counts, static, 0)[0] for sign in (1, -1))
    pull = cost_and_descent(targets, seen, counts, static, 0)[1]
    assert (up - down) / 2 == pytest.approx(-2 * np.vdot(pull, change).real, rel=1e-4)


@pytest.mark.parametrize(
    ("bits", "slots", "most"),
    [("continuous", 40, 1.25), (2, 40, 1.39), (1, 40, 1.96), ("continuous", 4, 1.25), (2, 4, 1.42), (1, 4, 2.02)],
)
def test_a_point_design_is_near_the_limit(bits, slots, most):
    scene = paper_scene(bits)
    for y in range(2, 16):
        ratio = rishil.design(scene, (1, y, 1), slots=slots, seed=y).peb_m / rishil.bound(scene, (1, y, 1), slots)
        assert 1 < ratio <= most


@pytest.mark.parametrize(
    ("bits", "y", "radius", "most_m"), [(2, 2, 0.15, 0.010), (2, 2, 0.5, 0.025), (2, 5, 0.5, 0.125), (1, 2, 0.5, 0.036)]
)
@pytest.mark.parametrize("users", [0, pytest.param(400, marks=pytest.mark.slow)])
def test_a_ball_design_and_its_estimator(bits, y, radius, most_m, users):
    scene = paper_scene(bits)
    plan = rishil.design(scene, (1, y, 1), radius)
    fresh = draw(model_of(scene), plan.prior, 1000, np.random.default_rng(1))
    bound_m = rms(plan.peb_at(fresh))
    assert bound_m <= most_m
    if users:
        assert rms(errors(scene, plan, fresh[:users], at=(1, y, 1), radius=radius)) == pytest.approx(bound_m, rel=0.2)


@pytest.mark.parametrize(
    ("changes", "at", "radius", "slots"),
    [
        ({}, (1, 5, 1), 0, 40),
        ({}, (3.2, 7.7, -0.4), 0, 200),  # with many slots, the paper's design starves the gain and comes close
        ({"surface": {"bits": 1, "rows": 16, "columns": 16}}, (2, 8.3, 0.8), 0, 40),  # and here it rounds luckily
        ({"surface": {"bits": 1}}, (-2, 2, 0), 0, 40),  # the mirror direction
        ({"surface": {"bits": 3, "rows": 6, "columns": 9}}, (0.1, 1, 0), 0, 7),
        ({"surface": LOPSIDED, "unknowns": {"static_path": True}}, USER, 0, 17),
        ({"surface": LOPSIDED, "unknowns": {"static_path": True}}, USER, 0.1, 12),
        ({"surface": {"stuck": STUCK, "group": [2, 2]}}, USER, 0, 20),
        ({"surface": {"stored_profiles": 6}}, USER, 0.05, 40),
        ({"region": {"min_m": [-4, 1, 1], "max_m": [4, 9, 1]}}, USER, 0, 8),
        ({"unknowns": {"power_only": True}}, USER, 0.1, 40),
    ],
)
def test_best_is_never_worse_and_repeats_with_its_seed(changes, at, radius, slots):
    scene = paper_scene(**changes)
    best = rishil.design(scene, at, radius, slots, seed=3)
    assert best.slots == slots
    np.testing.assert_array_equal(best.states, rishil.design(scene, at, radius, slots, seed=3).states)
    for method in ("paper", "random", "directional"):
        assert best.rms_peb_m <= rishil.design(scene, at, radius, slots, method, seed=3).rms_peb_m


def test_the_plan_fits_the_wiring_and_the_memory():
    plan = rishil.design(paper_scene(surface={"group": [4, 2], "stored_profiles": 7}), USER, 0.1)
    np.testing.assert_array_equal(plan.states, plan.states[:, ::4, ::2].repeat(4, 1).repeat(2, 2))
    assert len(np.unique(plan.profiles, axis=0)) == 7
    stuck = rishil.design(paper_scene(surface={"stuck": STUCK}), USER)
    assert all((stuck.weights[:, row, column] == 1j).all() for row, column, _ in STUCK)


def test_column_wiring_is_said_to_hide_the_elevation_unless_the_height_is_known():
    scene = paper_scene(surface={"group": "columns"})
    plan = rishil.design(scene, (1, 2, 0))
    assert plan.peb_m == np.inf
    assert "elevation is unobservable" in plan.warnings[0]
    flat = rishil.design(scene.replace(region={"min_m": [-4, 1, 0], "max_m": [4, 9, 0]}), (1, 2, 0))
    assert flat.warnings == []
    assert flat.peb_m < 0.02


def test_a_static_path_costs_next_to_nothing():
    with_path = rishil.design(paper_scene(unknowns={"static_path": True}), USER)
    assert with_path.peb_m < 1.01 * rishil.design(paper_scene(), USER).peb_m


def test_the_worst_case_and_a_gaussian_prior_are_served():
    scene = paper_scene()
    mean, worst = (rishil.design(scene, USER, 0.4, worst=flag) for flag in (False, True))
    fresh = draw(model_of(scene), mean.prior, 1000, np.random.default_rng(1))
    assert worst.peb_at(fresh).max() < 0.9 * mean.peb_at(fresh).max()
    cigar = rishil.design(scene, USER, covariance=np.diag([0.2, 0.01, 0.01]) ** 2)
    assert cigar.rms_peb_m < 0.7 * rms(mean.peb_at(draw(model_of(scene), cigar.prior, 400, np.random.default_rng(1))))


@pytest.mark.slow
def test_three_users_share_a_schedule():
    scene, users = paper_scene(), np.array([USER, [-1, 2.5, 0], [0, 3.5, -1]])
    shared = rishil.design(scene, users, worst=True)
    assert shared.peb_m < max(rishil.design(scene, user, slots=14).peb_m for user in users)
    for user in users:
        found = errors(scene, shared, [user] * 100, at=user, radius=0.2)
        assert rms(found) == pytest.approx(shared.peb_at(user)[0], rel=0.2)


@pytest.mark.parametrize("static", [False, True])
def test_two_surfaces_triangulate_through_paths_that_stay_apart(static):
    scene = paper_scene(surface=SIDE_BY_SIDE, unknowns={"static_path": static})
    user = np.array([0, np.sqrt(21), 0])
    plan = rishil.design(scene, user)
    paths = [
        panel.steering(user[None])[0] @ w.reshape(40, -1).T
        for panel, w in zip(model_of(scene).panels, plan.weights, strict=True)
    ]
    assert abs(np.vdot(*paths)) < 1e-9 * np.linalg.norm(paths) ** 2
    assert rishil.bound(scene, user) < plan.peb_m < 1.5 * rishil.bound(scene, user)
    joint = rms(errors(scene, plan, [user] * 60, at=user, radius=0.2))
    assert joint == pytest.approx(plan.peb_m, rel=0.25)
    assert all(joint < rishil.design(scene.replace(surface=[one]), user).peb_m / 3 for one in SIDE_BY_SIDE)


def test_the_command_compares_and_draws(tmp_path):
    arguments = ("--at", "1,2,1", "--radius", 0.15, "--plot", tmp_path / "plan.png")
    (line,) = cli_json("design", paper_file(tmp_path), *arguments)
    assert line["limit_m"] < line["rms_peb_m"] < line["paper_rms_peb_m"] / 2
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
