"""Restricted maximum likelihood (REML) for a residual r with the covariance

    C = known + v_noise · I + Σ_i v_i · K_i

The residual is given in m coordinates that the fitted unknowns cannot reach. A component K_i is used only if the
residual asks for it, so that white noise stays white.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from rishil.model.arrays import RealArray

NOISE = "noise"
_FURTHER_LOG_ODDS = 3.0  # once the noise is known not to be white, a further component needs odds of 20 to 1
_WORTH_FITTING = 2.0  # standard deviations of the score test; the likelihood ratio then decides
_WORTH_TRYING_AS_NOISE = 0.5  # likewise; an error that makes up all of the apparent noise scores only about 1.4
_SHARE_OF_NOISE = 0.8  # of the noise's power, which such an error is first given
_CONVERGED_LOG_ODDS = 0.02
_MOST_STEPS = 30
_PRIOR_GRID = np.geomspace(1e-4, 1, 5)  # of the largest variance
_CONDITION = 1e-12  # the noise is at least this share of the whole covariance, which keeps that invertible


@dataclass(frozen=True, eq=False)
class Components:
    variances: dict[str, float]  # v by name, with `NOISE` among them
    dof: dict[str, float]  # v_i · trace(C⁻¹ K_i): how many of the m values tell each variance
    precision: RealArray  # C⁻¹, (m, m)
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class Residual:
    values: RealArray  # (m,)
    known: RealArray  # (m, m)
    kernels: Mapping[str, RealArray]  # each (m, m), with the identity under `NOISE`
    least_noise: float
    like_noise: tuple[str, ...] = ()  # the kernels that reach nearly every value


def white_noise(values: RealArray, level: float) -> Components:
    count = len(values)
    log_likelihood = -(count * np.log(level) + values @ values / level) / 2
    return Components({NOISE: level}, {NOISE: count}, np.eye(count) / level, float(log_likelihood))


def select_components(
    residual: Residual,
    start: Mapping[str, float],
    first_log_odds: float,
    always: Mapping[str, float] | None = None,
    settled: bool = False,
) -> Components:
    """Stepwise selection from the variances `start`: add what the residual asks for, and drop what it does not need.
    The first component beside the noise must raise the log-likelihood by `first_log_odds`. The components of `always`
    start from those variances, and are never dropped. `settled` says that `start` was selected from nearly the same
    residual, so that none of it is dropped unless another component comes in."""
    always = dict(always or {})
    best = _maximise(residual, always | (dict(start) or {NOISE: float(np.mean(residual.values**2))}))
    untried = [name for name in residual.kernels if name not in best.variances]
    while untried:
        scores = {name: _score_test(residual, best, name) for name in untried}
        name = max(untried, key=lambda name: scores[name][0])
        if scores[name][0] >= _WORTH_FITTING:
            first = best.variances | {name: scores[name][1]}
        elif swap := _in_place_of_noise(
            residual, best, [name for name in untried if scores[name][0] > _WORTH_TRYING_AS_NOISE]
        ):
            name, first = swap
        else:
            break
        untried.remove(name)
        tried = _maximise(residual, first)
        needed = first_log_odds if len(best.variances) == 1 else _FURTHER_LOG_ODDS
        best = tried if tried.log_likelihood > best.log_likelihood + needed else best
    if settled and best.variances.keys() == start.keys():
        return best
    for name in sorted(best.variances.keys() - {NOISE, *always}, key=lambda name: (best.dof[name], name)):
        tried = _maximise(residual, {key: value for key, value in best.variances.items() if key != name})
        best = tried if tried.log_likelihood > best.log_likelihood - _FURTHER_LOG_ODDS else best
    return best


def with_expected(residual: Residual, fit: Components, name: str, largest: float) -> Components:
    """`fit` with a further component that the residual does not ask for, but does not rule out either.

    Its variance is the geometric mean of its posterior, under a prior that is uniform in the logarithm up to `largest`.
    """

    def given(variance: float) -> Components:
        known = residual.known + variance * residual.kernels[name]
        return _maximise(replace(residual, known=known), dict(fit.variances))

    variances = largest * _PRIOR_GRID
    log_odds = np.array([given(variance).log_likelihood for variance in variances])
    expected = float(np.exp(np.average(np.log(variances), weights=np.exp(log_odds - log_odds.max()))))
    rest = given(expected)
    dof = expected * float(np.vdot(rest.precision, residual.kernels[name]))
    return Components(rest.variances | {name: expected}, rest.dof | {name: dof}, rest.precision, fit.log_likelihood)


def _in_place_of_noise(residual: Residual, fit: Components, names: list[str]) -> tuple[str, dict[str, float]] | None:
    """The first of `names` that fits better as most of the noise, with those variances. The score test looks only at
    small variances, and misses an error that reaches nearly every value and has been taken for noise."""
    noise = fit.variances[NOISE]
    for name in (name for name in names if name in residual.like_noise):
        size = np.trace(residual.kernels[name]) / len(residual.values)
        variances = fit.variances | {NOISE: (1 - _SHARE_OF_NOISE) * noise, name: _SHARE_OF_NOISE * noise / size}
        if _maximise(residual, dict(variances), steps=1).log_likelihood > fit.log_likelihood:
            return name, variances
    return None


def _score_test(residual: Residual, fit: Components, name: str) -> tuple[float, float]:
    """Rao's score for a further component, in standard deviations, and the variance after one scoring step."""
    whitened, trace = fit.precision @ residual.values, np.vdot(fit.precision, residual.kernels[name])
    excess = whitened @ residual.kernels[name] @ whitened - trace
    if excess < _WORTH_TRYING_AS_NOISE * trace * np.sqrt(2 / len(whitened)):  # the curvature is at least trace² / m
        return 0.0, 0.0
    product = fit.precision @ residual.kernels[name]
    curvature = np.vdot(product, product.T) + 1e-100
    return float(excess / np.sqrt(2 * curvature)), float(excess / curvature)


def _maximise(residual: Residual, variances: dict[str, float], steps: int = _MOST_STEPS) -> Components:
    """MacKay's fixed point: v_i ← v_i · (rᵀ C⁻¹ K_i C⁻¹ r) / trace(C⁻¹ K_i)."""
    values, kernels = residual.values, residual.kernels
    if len(variances) == 1 and not residual.known.any():
        return white_noise(values, max(float(np.mean(values**2)), residual.least_noise))
    last = None
    for _ in range(steps):
        covariance = residual.known + sum(v * kernels[name] for name, v in variances.items() if name != NOISE)
        variances[NOISE] = max(variances[NOISE], residual.least_noise, _CONDITION * float(np.trace(covariance)))
        covariance = covariance + variances[NOISE] * kernels[NOISE]
        precision, log_determinant = _inverted(covariance)
        whitened = precision @ values
        traces = {name: max(float(np.vdot(precision, kernels[name])), 1e-100) for name in variances}
        dof = {name: v * traces[name] for name, v in variances.items()}
        fit = Components(variances, dof, precision, float(-(log_determinant + values @ whitened) / 2))
        if last is not None and abs(fit.log_likelihood - last.log_likelihood) < _CONVERGED_LOG_ODDS:
            break
        last = fit
        variances = {
            name: v * max(float(whitened @ kernels[name] @ whitened), 0.0) / traces[name]
            for name, v in variances.items()
        }
    return fit


def _inverted(covariance: RealArray) -> tuple[RealArray, float]:
    """C⁻¹ and ln det C, from one Cholesky factor."""
    factor, failed = dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    lower = dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = np.ascontiguousarray(lower + lower.T)
    inverse.flat[:: len(inverse) + 1] /= 2
    return inverse, log_determinant
