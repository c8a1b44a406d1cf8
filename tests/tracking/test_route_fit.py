"""The tracker's mathematics, against finite differences, dense formulas and the one forward model."""

from dataclasses import replace

import numpy as np

from rishil.estimator.clutter import learnt, spectra_of
from rishil.estimator.motion import Dynamics, differences, turn_log_odds
from rishil.estimator.window import window_of
from rishil.model.blocks import Blocks, position, velocity
from rishil.model.forward import surface_path
from rishil.model.measurement import model_of
from rishil.model.profiles import Slots
from scenes import USER, paper_scene

TIMES_S = np.arange(8) * 1e-3


def test_a_window_is_the_forward_model_and_has_its_slopes():
    model = model_of(paper_scene(band={"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 11, "delay_s": 0}))
    slots = Slots(np.random.default_rng(0).integers(4, size=(8, 1024)), np.zeros((8, 11), complex), TIMES_S)
    speed, (panel,) = np.array([0.5, -1, 0.3]), model.panels
    places_m = USER + (TIMES_S - TIMES_S.mean())[:, None] * speed
    window = window_of(model, slots, places_m, np.zeros((8, 1), complex), np.zeros(8, int), 0.0)
    blocks = Blocks(position(), velocity(TIMES_S, -2, 2))
    path = surface_path(
        model, panel, model.responses(slots.profiles), blocks, np.append(USER, speed)[None], window.nodes
    )
    ours = window.signal * np.exp(-1j * window.nodes.offsets[:, None] * window.undone_m) / panel.gain(places_m)
    np.testing.assert_allclose(ours * np.exp(1j * window.nodes.centre * panel.ranges(USER)), path[0, 0], atol=2e-3)

    factors = window.factors(window.log_gains, window.shape)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        after, before = (window.paths(places_m + each, factors)[0][0] for each in (step, -step))
        np.testing.assert_allclose(window.slopes[:, :, axis], (after - before) / 2e-6, rtol=1e-4)
    moved = replace(window, places_m=places_m + 1e-3)
    exact = moved.anchored(np.ones(8, bool))
    assert np.abs(moved.signal - exact.signal).max() < 1e-3 * np.abs(exact.signal).max()


def test_clutter_whitens_moving_rays_and_keeps_a_signal_that_alternates():
    rng, times_s, nodes = np.random.default_rng(0), np.arange(40) * 0.02, np.linspace(-1, 1, 6)[:, None]
    rays = 300 * np.exp(1j * (6 * nodes + 40 * times_s)) + 100 * np.exp(1j * (nodes - 25 * times_s))
    noise = rng.normal(size=(6, 40, 2)) @ [1, 1j] / 2**0.5
    clutter = learnt(rays + noise, spectra_of(times_s, 200), np.zeros((6, 6)))
    np.testing.assert_allclose(np.mean(np.abs(clutter.whitened((rays + noise)[:, :, None])) ** 2, (1, 2)), 1)
    signal = np.ones((6, 1)) * (-1.0) ** np.arange(40) + 0j
    assert 0.5 < np.mean(np.abs(clutter.whitened(signal[:, :, None])) ** 2) < 1.5


def test_the_odds_of_a_turn_equal_the_ratio_of_two_evidences():
    rng, dynamics, changes = np.random.default_rng(0), Dynamics(), np.kron(differences(20 * TIMES_S)[1], np.eye(3))
    seen, information = rng.normal(size=24) * 0.01, np.diag(rng.uniform(1e4, 1e5, 24))

    def fit(variances):
        precision = information + changes.T / np.repeat(variances, 3) @ changes
        mean = np.linalg.solve(precision, information @ seen)
        evidence = (mean @ precision @ mean - np.linalg.slogdet(precision)[1] - 3 * np.log(variances).sum()) / 2
        return mean.reshape(8, 3), np.linalg.inv(precision), evidence

    usual = np.full(6, 0.02)
    mean, covariance, evidence = fit(usual)
    found = turn_log_odds(dynamics, 20 * TIMES_S, mean, covariance, np.eye(3) / usual[:, None, None])
    np.testing.assert_allclose(found, [fit(usual + dynamics.turn_variance * each)[2] - evidence for each in np.eye(6)])
