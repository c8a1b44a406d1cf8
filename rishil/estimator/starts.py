"""Where the climb to the likelihood's peaks starts, for one surface."""

import numpy as np

from rishil.estimator.band_search import band_candidates
from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import in_inverse_range, phase_metric
from rishil.estimator.search import candidates, is_small
from rishil.model.arrays import ComplexArray, RealArray, real_gram
from rishil.model.blocks import PATH, POSITION

_LINEAR_RAD = 0.5  # about as far as a first-order model of the patterns holds, in RMS phase
_STENCIL = 0.6 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]])  # in radii, along right and up
_OVERSAMPLING = 8  # of a delay profile; a peak is then at most 0.06 dB above the best sample


def starts_for(likelihood: Likelihood, domain: Domain) -> RealArray:
    """Values (K, H): the best cells of the search, and the places where the profiles point.

    A designed beam has a null beside the user, so a start in such a beam first takes two linear steps.
    """
    (panel,), model = likelihood.panels, likelihood.model
    most = 48 if likelihood.dof < 12 else 24  # with few slots, many places fit about equally well
    if model.wideband:
        weights, sweeps = likelihood.weights[np.float32][:, panel.span], likelihood.trials.mT
        points, paths_m, _, trials = band_candidates(
            panel,
            domain,
            weights,
            sweeps,
            model.wavenumbers,
            likelihood.nuisances.less_static,
            model.extra_path_m,
            most,
        )
        if likelihood.free_running:
            return _at_best_delays(likelihood, points, paths_m)
        fitting = aimed = likelihood.values_of(points, likelihood.offsets_hz[trials], paths_m)
    elif is_small(likelihood, panel, domain):
        aimed = starts_at(likelihood, domain.pull_in(domain.centre_m + domain.radius_m * _STENCIL @ panel.axes[:2]))
        fitting = aimed[:0]
    else:
        fitting, aimed = candidates(likelihood, panel, domain, most)
    once = _stepped(likelihood, domain, aimed)
    return np.concatenate([fitting, once[-1:], _stepped(likelihood, domain, once)])


def starts_at(likelihood: Likelihood, points: RealArray) -> RealArray:
    """Values (K, H) at `points`, (K, 3), with the offset and the delay that suit the first surface's path best."""
    values = likelihood.values_of(points, np.zeros(len(points)))
    if len(likelihood.trials) == 1 and PATH not in likelihood.blocks:
        return values
    paths_m, explained = delay_profiles(likelihood, points)
    if PATH in likelihood.blocks:
        nearest = explained.max(1).argmax(1)
    else:
        nearest = np.rint(likelihood.path_m(values) / likelihood.period_m * len(paths_m)).astype(int) % len(paths_m)
    trial = explained[np.arange(len(points)), :, nearest].argmax(1)
    return likelihood.values_of(points, likelihood.offsets_hz[trial], paths_m[nearest])


def sweep_patterns(likelihood: Likelihood, points: RealArray) -> ComplexArray:
    """g of the first surface at every frequency, (K, F, T), without the path's delay or its static part."""
    panel, nodes = likelihood.panels[0], likelihood.nodes
    weights = likelihood.weights[np.float32][:, panel.span]
    patterns = panel.steering_over_band(points, nodes.wavenumbers, np.float32) @ weights.T
    return (nodes.gate.T * nodes.polynomials[0]) @ likelihood.nuisances.less_static(patterns)


def delay_profiles(likelihood: Likelihood, points: RealArray) -> tuple[RealArray, RealArray]:
    """Path lengths (D,) over one period, and the energy that a path from each point explains at each of them,
    (K, R, D), for R trial offsets. One frequency has one path length."""
    patterns, wideband = sweep_patterns(likelihood, points), likelihood.model.wideband
    count = _OVERSAMPLING * len(likelihood.detuning) if wideband else 1
    paths_m = np.arange(count) * (likelihood.period_m / count if wideband else 0.0)
    return paths_m, likelihood.explained_by_delay(patterns, count)


def _at_best_delays(likelihood: Likelihood, points: RealArray, paths_m: RealArray) -> RealArray:
    """Values for the search's candidates, if the radios share no clock. Aligning the slots hides most of a path that
    is near the static one in delay, which the search ignores. So each delay is scanned again, and the two best peaks
    are kept: such a path looks much the same before the static one as after it."""
    trials_m, explained = delay_profiles(likelihood, points)
    level, period_m = explained[:, 0], likelihood.period_m
    near = np.abs((trials_m - paths_m[:, None] + period_m / 2) % period_m - period_m / 2) < 2 * likelihood.resolution_m
    level = level * (near & (level >= np.roll(level, 1, 1)) & (level >= np.roll(level, -1, 1)))
    delays = np.argsort(-level)[:, :2]
    best = np.argsort(-np.take_along_axis(level, delays, 1), axis=None, kind="stable")[: len(points)]
    return likelihood.values_of(points[best // 2], np.zeros(1), trials_m[delays.ravel()[best]])


def _stepped(likelihood: Likelihood, domain: Domain, values: RealArray) -> RealArray:
    """`values` with the position moved to the best fit of y ∝ g + D · step, where D = ∂g/∂p.

    Designed profiles put a null beside the user, where the gain fits to zero and Gauss-Newton stalls. In the real
    coordinates x = (1, step), the fit is a Rayleigh quotient of rank two, whose maximum has a closed form.
    """
    if likelihood.power_only:  # powers are not linear in the step
        return values
    blocks, path = likelihood.blocks, likelihood.path(likelihood.panels[0], values, np.float32)
    columns = np.concatenate([path[:, :1], path[:, 1:][:, blocks.at[POSITION]]], axis=1)
    gram = real_gram(columns)
    gram += (1e-12 * np.trace(gram, axis1=1, axis2=2) + 1e-30)[:, None, None] * np.eye(4)
    observed = likelihood.nuisances.less_static(likelihood.observed(values)).reshape(len(values), -1, 1)
    matched = (columns.conj() @ observed).view(float)
    solved = np.linalg.solve(gram, matched)
    x = (solved @ np.linalg.eigh(matched.mT @ solved)[1][:, :, 1:])[:, :, 0]
    step = np.zeros(values.shape)
    blocks.position(step)[:] = x[:, 1:] / np.where(np.abs(x[:, :1]) > 1e-30, x[:, :1], np.inf)
    phase = np.sqrt(np.vecdot(step, np.matvec(phase_metric(likelihood, values), step)))
    moved = values + in_inverse_range(likelihood, values, step / np.maximum(phase / _LINEAR_RAD, 1)[:, None])
    blocks.position(moved)[:] = domain.pull_in(blocks.position(moved))
    return moved
