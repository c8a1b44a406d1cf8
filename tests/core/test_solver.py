"""Blocks of unknowns, the forward model's slopes, and the solver."""

import numpy as np
import pytest

import rishil
from rishil.estimator.locate import estimate
from rishil.estimator.solver import Problem, Stop, solve
from rishil.model import blocks
from rishil.model.arrays import symmetric_eigen
from rishil.model.blocks import Block, Blocks, Effect
from rishil.model.forward import surface_path
from rishil.model.measurement import model_of
from rishil.model.prior import Prior
from rishil.model.profiles import as_slots
from rishil.model.quadrature import gate_nodes
from scenes import USER, mahalanobis2, noise, paper_scene, signal

BAND = {"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 11}


@pytest.mark.parametrize("band", [None, BAND, BAND | {"delay_s": 2e-9}])
@pytest.mark.parametrize("moving", [False, True])
def test_slopes_match_finite_differences(band, moving):
    model = model_of(paper_scene(band=band, surface={"element_pattern": 0.5}))
    weights = np.exp(2j * np.pi * np.random.default_rng(0).random((6, model.elements)))
    unknowns = Blocks(
        *[blocks.velocity(np.arange(6) * 0.02, -5, 5)] * moving,
        blocks.position(),
        *[blocks.path_length()] * (band == BAND),
    )
    values = unknowns.packed({blocks.POSITION: USER, blocks.VELOCITY: (0.4, -0.7, 0.2), blocks.PATH: 9.0})

    def path(at):
        return surface_path(model, model.panels[0], weights, unknowns, at, gate_nodes(model))

    steps = 1e-7 * np.eye(unknowns.size)
    differences = (path(values + steps)[:, 0] - path(values - steps)[:, 0]) / 2e-7
    for slope, difference in zip(path(values)[0, 1:], differences, strict=True):
        assert np.abs(slope - difference).max() < 1e-5 * np.abs(difference).max()


def test_one_more_block_fits_a_velocity_within_a_fix():
    scene, times = paper_scene(tx_power_dbm=35), (np.arange(60) - 29.5) * 1e-3
    velocity = np.array([0.5, -0.1, -0.25])
    plan = rishil.design(scene, USER, 0.3, slots=60, method="random")
    walked = [signal(scene, w[None], USER + velocity * t)[0] for w, t in zip(plan.weights, times, strict=True)]
    slots = as_slots(scene, plan.states, walked + noise(np.random.default_rng(2), 60), times)

    fix = estimate(model_of(scene), slots, Prior(USER[None], 0.3), more=[blocks.velocity(times, -2, 2)])
    assert fix.trusted and mahalanobis2(fix, USER) < 16
    assert np.linalg.norm(fix.velocity_m_s - velocity) < 0.05


def test_the_solver_keeps_to_bounds_and_priors_and_says_why_it_stopped():
    def linearize(values):  # χ² = |values − 2|²
        return ((values - 2) ** 2).sum(1), 2 - values, np.tile(np.eye(3), (len(values), 1, 1))

    unknowns = Blocks(
        Block("free", 1, Effect.ELEMENTS),
        Block("bounded", 1, Effect.ELEMENTS, low=-1, high=1),
        Block("with a prior", 1, Effect.ELEMENTS, precision=3.0),
    )
    found = solve(Problem(unknowns, linearize), np.zeros((1, 3)), 1e-9, 10)
    assert found.values[0] == pytest.approx([2, 1, 0.5]) and found.stopped[0] == Stop.CONVERGED
    assert solve(Problem(unknowns, linearize), np.zeros((1, 3)), 1e-9, 1).stopped[0] == Stop.OUT_OF_STEPS


def test_more_slots_lessen_the_noise_but_not_the_bench():
    scene = paper_scene(tolerances={"turn_deg": 0.3})
    parts = []
    for slots in (40, 160):
        plan = rishil.design(scene, USER, 0.3, slots=slots, method="random")
        samples = signal(scene, plan.weights, USER) + noise(np.random.default_rng(3), slots)
        fix = rishil.locate(scene, plan.states, samples, at=USER, radius=0.5)
        parts.append((np.trace(fix.covariance_m2 - fix.bench_covariance_m2), np.trace(fix.bench_covariance_m2)))
    (noise_few, bench_few), (noise_many, bench_many) = parts
    assert 0 < noise_many < noise_few / 2.5 and bench_many > 0.6 * bench_few > 0


def test_a_failure_of_linear_algebra_is_no_traceback(monkeypatch):
    def fails(*_, **__):
        raise np.linalg.LinAlgError("did not converge")

    scene = paper_scene()
    plan = rishil.design(scene, USER, 0.3, slots=20, method="random")
    monkeypatch.setattr(np.linalg, "eigh", fails)
    assert symmetric_eigen(np.array([[2.0, 1], [1, 2]]))[0] == pytest.approx([1, 3])
    with pytest.raises(rishil.RishilError, match="cannot be fitted"):
        rishil.locate(scene, plan.states, signal(scene, plan.weights, USER))
