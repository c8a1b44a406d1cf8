"""The spherical Fisher information and the semidefinite program."""

import cvxpy as cp
import numpy as np
import pytest

import rishil
from rishil.model.fisher import information, peb
from rishil.model.measurement import model_of
from rishil.model.spherical import (
    cartesian_information,
    from_spherical,
    jacobian,
    only_panel,
    spherical_information,
    to_spherical,
)
from rishil.optimizer import sdp
from rishil.optimizer.paper import ideal_beams
from rishil.optimizer.paper_variants import unconstrained
from rishil.optimizer.sharing import BeamSignals
from scenes import USER, paper_scene, signal

FLAT = {"min_m": [-4, 1, 1], "max_m": [4, 9, 1]}
TURNED = {"position_m": [-2, 0.5, 0.2], "normal": [0.6, 0.8, 0], "up": [0, 0, 1], "rows": 12}


def random_weights(scene, slots=12):
    return np.exp(2j * np.pi * np.random.default_rng(0).random((slots, scene.elements)))


def test_the_angles_are_the_papers():
    panel = only_panel(model_of(paper_scene()))
    expected = [np.sqrt(6), np.arctan2(2, 1), np.arccos(1 / np.sqrt(6))]
    np.testing.assert_allclose(to_spherical(panel, USER), expected)
    np.testing.assert_allclose(from_spherical(panel, np.array(expected)), USER)


def test_the_jacobian_equals_finite_differences():
    panel = only_panel(model_of(paper_scene(surface=TURNED)))
    steps = [to_spherical(panel, USER + h) - to_spherical(panel, USER - h) for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jacobian(panel, USER), np.transpose(steps) / 2e-6, atol=1e-8)


def test_the_spherical_information_gives_the_bounds_of_the_reference_channel():
    scene = paper_scene("continuous", surface=TURNED)
    panel, weights = only_panel(model_of(scene)), random_weights(scene)
    centre, mean = to_spherical(panel, USER), signal(scene, weights, USER)
    ahead, behind = (
        np.array([signal(scene, weights, from_spherical(panel, centre + h)) for h in sign * 1e-7 * np.eye(3)])
        for sign in (1, -1)
    )
    rows = np.vstack([(ahead - behind) / 2e-7, mean, 1j * mean]).view(float)
    expected = (np.linalg.pinv(rows)[:, :3] ** 2).sum(0) / 2
    found = np.linalg.inv(spherical_information(model_of(scene), weights, USER)).diagonal()[:3]
    np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.parametrize(
    "changes", [{}, {"surface": TURNED}, {"unknowns": {"static_path": True, "max_frequency_offset_hz": 2}}]
)
def test_through_the_jacobian_it_is_the_cartesian_information(changes):
    scene = paper_scene("continuous", **changes)
    weights = random_weights(scene)
    found = np.linalg.inv(cartesian_information(model_of(scene), weights, USER))[:3, :3]
    np.testing.assert_allclose(found, np.linalg.inv(information(model_of(scene), weights, USER[None])[0]), rtol=1e-5)


def test_the_unreduced_program_has_the_same_value():
    """Over every M x M covariance, from finite differences of the reference channel."""
    scene = paper_scene("continuous", surface={"rows": 3, "columns": 4, "pitch_m": 0.02})
    user, size, slots = np.array([0.02, 0.06, 0.03]), scene.elements, 10
    each = np.eye(size)
    mean = signal(scene, each, user)
    slopes = np.array([signal(scene, each, user + h) - signal(scene, each, user - h) for h in 1e-7 * np.eye(3)]) / 2e-7
    unit = np.linalg.norm(slopes) / 3
    rows = np.vstack([slopes / unit, np.outer([1, 1j], mean / np.linalg.norm(mean))])
    covariance, variances = cp.Variable((size, size), hermitian=True), cp.Variable((3, 1))
    fisher = cp.real(rows @ covariance @ rows.conj().T)
    constraints = [covariance >> 0, cp.real(cp.trace(covariance)) == size]
    constraints += [cp.bmat([[fisher, e.T], [e, variances[k : k + 1]]]) >> 0 for k, e in enumerate(np.eye(5)[:3, None])]
    value = cp.Problem(cp.Minimize(cp.sum(variances)), constraints).solve(solver=cp.CLARABEL)
    assert unconstrained(model_of(scene), user, slots).peb_m == pytest.approx(
        np.sqrt(value / (2 * slots)) / unit, rel=1e-4
    )


@pytest.mark.parametrize(
    ("changes", "user"),
    [
        ({}, USER),
        ({}, [30, 400, -5]),
        ({"surface": TURNED}, USER),
        ({"region": FLAT}, USER),
        ({"region": FLAT, "surface": {"rows": 1}}, USER),
        ({"unknowns": {"static_path": True}}, [0.01, 0.05, 0.02]),
    ],
)
def test_the_full_program_meets_the_closed_form(changes, user):
    scene, user = paper_scene(**changes), np.array(user, float)
    full, diagonal = unconstrained(model_of(scene), user, 40), unconstrained(model_of(scene), user, 40, diagonal=True)
    assert full.peb_m == pytest.approx(rishil.bound(scene, user, 40), rel=1e-5)
    assert full.shares.sum() == pytest.approx(40)
    assert diagonal.peb_m >= full.peb_m * (1 - 1e-5)
    np.testing.assert_allclose(diagonal.matrix, np.diag(diagonal.shares), atol=1e-12)


def test_profiles_with_the_covariance_found_have_the_peb_reported():
    scene = paper_scene("continuous")
    mixture = unconstrained(model_of(scene), USER, 40)
    weights = np.linalg.cholesky(mixture.matrix).T @ ideal_beams(only_panel(model_of(scene)), USER)
    assert np.vdot(weights, weights).real == pytest.approx(40 * scene.elements)
    assert peb(model_of(scene), weights, USER[None])[0] == pytest.approx(mixture.peb_m, rel=1e-6)


@pytest.mark.parametrize("diagonal", [False, True])
def test_transmit_power_scales_the_peb_and_leaves_the_mixture(diagonal):
    weak, strong = (unconstrained(model_of(paper_scene(tx_power_dbm=dbm)), USER, 40, diagonal) for dbm in (-100, 140))
    np.testing.assert_array_equal(weak.matrix, strong.matrix)
    assert weak.peb_m / strong.peb_m == pytest.approx(1e12)


def graded(scale):
    """J = scale · diag(λ₂, 100 λ₃, 10⁴ λ₄), whose best shares are (0, 100, 10, 1) / 111."""
    return BeamSignals(np.eye(4, dtype=complex)[:1], np.sqrt(scale) * np.diag([0, 1, 10, 100 + 0j])[1:], 1.0)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1, 1e6, 1e12])
def test_a_badly_scaled_program_has_its_known_answer(scale):
    mixture = sdp.best_mixture(graded(scale), 111, diagonal=True)
    np.testing.assert_allclose(mixture.shares, [0, 100, 10, 1], atol=0.02)
    assert mixture.peb_m**2 * scale * 111 == pytest.approx(1.2321, rel=1e-6)


@pytest.mark.parametrize("answer", [(np.eye(4) / 4, 1.2321), (None, np.nan)])
def test_a_wrong_or_missing_answer_is_tried_again_and_never_returned(monkeypatch, answer):
    real, answers = sdp._solve, [answer]
    monkeypatch.setattr(sdp, "_solve", lambda *given: answers.pop() if answers else real(*given))
    assert sdp.best_mixture(graded(1), 1, diagonal=True).peb_m ** 2 == pytest.approx(1.2321, rel=1e-5)
    monkeypatch.setattr(sdp, "_solve", lambda *given: answer)
    with pytest.raises(rishil.RishilError, match="recomputation"):
        sdp.best_mixture(graded(1), 1, diagonal=True)


def test_a_single_row_cannot_fix_three_coordinates():
    assert unconstrained(model_of(paper_scene(surface={"rows": 1})), USER, 40).peb_m == np.inf
