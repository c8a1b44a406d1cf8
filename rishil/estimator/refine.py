"""The last step of a fit: generalized least squares (GLS) under the errors that the scene states or the residual shows.

The search assumes white noise. A real bench adds model error, which is far from white, and designed profiles are
sensitive to it. Each round linearizes the model, estimates the residual's covariance by REML, and takes a Gauss-Newton
step weighted by it. A taper and the gain's shape can be large, so their estimates are put into the model for the next
round. If the scene states no tolerances and the residual is white, the peak stands as the search found it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.error_model import (
    ECHOES,
    GAIN_SHAPE,
    NOISY,
    SCATTER,
    SMOOTH,
    TAPER,
    ErrorModel,
    error_model,
    gain_shape_modes,
    taper_modes,
)
from rishil.estimator.likelihood import Likelihood, LinearModel
from rishil.estimator.peaks import phase_metric, problem_of
from rishil.estimator.solver import SMALLEST_COST, Linearized, Problem, Stop, solve
from rishil.estimator.variance_components import (
    NOISE,
    Components,
    Residual,
    select_components,
    white_noise,
    with_expected,
)
from rishil.model.arrays import Array, BoolArray, RealArray, energy
from rishil.model.blocks import Block, Blocks, Effect

LEAST_DOF = 3  # real values that must be left over to tell the noise level
_MISFIT_LOG_ODDS = 5.0  # white noise gets past this about once in 400 fixes
_MISFIT_LOG_ODDS_WITH_TOLERANCES = 3.0  # the bench is known to be imperfect
_USUAL_GAIN_SHAPE = 0.1  # where its estimate starts; no gain is flat over a band, so it is always estimated
_MOST_ROUNDS = 8
_CONVERGED = 0.002  # χ² of a step: 5 % of a standard deviation, so that rounded copies of a file give the same fix
_SETTLED = 0.02  # change in the taper or the gain's shape, as a relative error
_LARGEST_STEP_RAD = 0.3  # RMS phase within which the linearization holds
_STALE = 0.07  # RMS, of the slopes; the fix then moves by a few hundredths of its deviation
_RAD_PER_NEPER = 0.6  # a taper stays linear for half a neper


@dataclass(frozen=True, eq=False)
class Solution:
    """What a fit found. `solution[name]` gives a block's values."""

    likelihood: Likelihood  # with the fitted taper and gain shape
    found: Mapping[str, RealArray]  # the coefficients of those two
    values: RealArray  # (H,)
    free: BoolArray  # (H,): the values that were fitted
    local: LinearModel
    errors: ErrorModel
    residual: RealArray  # (S,), in the basis of `errors`, before the taper and the gain's shape were fitted
    components: Components
    white: bool  # the search's own assumption holds
    stopped: Stop = Stop.CONVERGED

    def __getitem__(self, name: str) -> RealArray:
        return self.found[name] if name in self.found else self.likelihood.blocks.get(self.values, name)

    @property
    def position_m(self) -> RealArray:
        return self.likelihood.blocks.position(self.values)

    @property
    def measured_and_fitted(self) -> tuple[Array, Array]:
        return self.likelihood.measured_and_fitted(self.values)

    @cached_property
    def own_covariance(self) -> RealArray:
        """Of the residual, (S, S), without the stated errors that only move the peak."""
        estimated = (v * self.errors.kernels[name] for name, v in self.components.variances.items())
        return sum(estimated, self.errors.stated_elements)

    @cached_property
    def covariance(self) -> RealArray:
        return self.own_covariance + self.errors.stated_shared

    def estimator(self, rows: slice, covariance: RealArray) -> RealArray:
        """The GLS weights A, (rows, S): those rows of the residual, less what the later rows predict of them."""
        rest = slice(rows.stop, None)
        weights = np.eye(len(covariance))[rows]
        if not self.white:
            weights[:, rest] = -np.linalg.solve(covariance[rest, rest], covariance[rest, rows]).T
        return weights

    def normal_equations(self, covariance: RealArray) -> tuple[RealArray, RealArray]:
        """The information (H, H) about the values, priors included, and the score (H,): information · step = score."""
        information, to_score = self._weighted_slopes(covariance)
        if (precision := self.likelihood.blocks.precision) is None:
            return information, to_score @ self.residual
        return information + precision, to_score @ self.residual - precision @ self.values

    def bench_share(self) -> RealArray:
        """B, (H, H): of the values' covariance Σ, the part Σ B Σ comes from errors of the bench, which more slots do
        not average away. The rest comes from noise."""
        to_score = self._weighted_slopes(self.covariance)[1]
        noise = sum(v * self.errors.kernels[name] for name, v in self.components.variances.items() if name in NOISY)
        bench = self.covariance - noise
        return to_score @ bench @ to_score.T

    def _weighted_slopes(self, covariance: RealArray) -> tuple[RealArray, RealArray]:
        weights = self.estimator(self.errors.slopes, covariance)
        slopes = (self.local.slopes * self.free[:, None]) @ self.errors.basis[self.errors.slopes].T
        weighted = np.linalg.solve(weights @ covariance @ weights.T, slopes.T).T
        return weighted @ slopes.T, weighted @ weights

    def dof(self, rows: slice, covariance: RealArray) -> float:
        """How many values tell the variance of these rows, by Satterthwaite's formula: 1 / Σ share_i² / dof_i."""
        if self.white:
            return max(self.likelihood.dof, 1)
        weights = self.estimator(rows, covariance)
        solved = np.linalg.solve(weights @ covariance @ weights.T, weights)
        doubt = 1 / max(len(self.components.precision), 1)
        shares = {
            name: v * np.vdot(solved, weights @ self.errors.kernels[name]) / max(len(weights), 1)
            for name, v in self.components.variances.items()
        }
        return 1 / max(doubt, sum(share**2 / max(self.components.dof[name], 1) for name, share in shares.items()))


def refine(likelihood: Likelihood, domain: Domain, values: RealArray, stopped: Stop = Stop.CONVERGED) -> Solution:
    """The solution near a peak of the white-noise likelihood.

    Smooth errors of phase are allowed for only once the taper has settled. At the white peak the gain's phase may be
    wrong, which would make a taper look like such an error.
    """
    problem = problem_of(likelihood, domain)
    found = {TAPER: np.zeros(len(taper_modes(likelihood))), GAIN_SHAPE: np.zeros(len(gain_shape_modes(likelihood)))}
    fit = _fit_at(likelihood, values, problem.blocks.free, found, None, smooth=False)
    if fit.white:
        return replace(fit, stopped=stopped)
    fit = _reweighted(likelihood, problem, fit)
    fit = _fit_at(fit.likelihood, fit.values, fit.free, fit.found, fit, smooth=True)
    return _reweighted(likelihood, problem, fit, smooth=True)


def _reweighted(likelihood: Likelihood, white: Problem, fit: Solution, smooth: bool = False) -> Solution:
    """Iteratively reweighted least squares from `fit`. `likelihood` is the one without any taper or gain shape.

    Those two are further blocks, whose step leads to their best linear prediction. The weights change from step to
    step, so costs cannot be compared, and every step is taken that stays in front of the surfaces.
    """
    own = slice(white.blocks.size)
    flat = [replace(block, precision=0.0) for block in white.blocks.each]  # `normal_equations` holds their priors
    blocks = Blocks(*flat, *(Block(name, len(each), Effect.ELEMENTS) for name, each in fit.found.items()))
    start = np.concatenate([fit.values, *fit.found.values()])

    def linearize(trial: RealArray) -> Linearized:
        nonlocal fit
        (values,), gradient = trial, np.zeros(trial.shape)
        hessian = _CONVERGED / _SETTLED**2 * np.eye(blocks.size)[None]
        if not all(panel.faces(blocks.position(values)) for panel in likelihood.panels):
            return np.full(1, np.inf), gradient, hessian
        if (values != start).any():
            found = {name: blocks.get(values, name).copy() for name in fit.found}
            gains = np.exp(found[TAPER] @ taper_modes(likelihood))
            corrected = likelihood.with_gains(gains, 1 + found[GAIN_SHAPE] @ gain_shape_modes(likelihood))
            fit = _fit_at(corrected, values[own].copy(), fit.free, found, fit, smooth)
        information, gradient[0, own] = fit.normal_equations(fit.covariance)
        hessian[0, own, own] = information + phase_metric(likelihood, trial[:, own])[0]  # bounds what is left open
        for name, each in fit.found.items():
            gradient[0, blocks.at[name]] = _CONVERGED / _SETTLED**2 * (_predicted(fit, name, len(each)) - each)
        return np.zeros(1), gradient, hessian

    def metric(trial: RealArray) -> RealArray:
        lengths = np.zeros((1, blocks.size, blocks.size))
        lengths[:, own, own] = phase_metric(likelihood, trial[:, own])
        np.fill_diagonal(lengths[0, blocks.at[TAPER], blocks.at[TAPER]], _RAD_PER_NEPER**2)
        return lengths

    problem = replace(white, blocks=blocks, linearize=linearize, dof=None, metric=metric)
    (stopped,) = solve(problem, start[None], _CONVERGED, _MOST_ROUNDS, longest=_LARGEST_STEP_RAD).stopped
    return replace(fit, stopped=Stop(stopped))


def _fit_at(
    likelihood: Likelihood,
    values: RealArray,
    free: BoolArray,
    found: Mapping[str, RealArray],
    earlier: Solution | None,
    smooth: bool,
) -> Solution:
    model, local = likelihood.model, likelihood.linear_model(values)
    stated = model.tolerances.stated
    may_be_white = not (stated or model.wideband or earlier)
    if earlier and _still_holds(earlier, local, smooth):
        errors = earlier.errors
    else:  # a bench that may be white is spared the smooth errors until it shows that it is not
        errors = error_model(likelihood, local, values, free, smooth or not may_be_white)
    residual = errors.basis @ local.residual
    residual += sum(each @ errors.patterns[name] for name, each in found.items() if each.any())
    rest, least_noise = errors.unfitted, SMALLEST_COST / max(likelihood.dof, 1)
    count, cost = len(residual[rest]), float(local.residual @ local.residual)
    level = cost / max(likelihood.dof, 1) + least_noise
    components = white_noise(residual[rest], level)
    white = min(count, likelihood.dof) < LEAST_DOF or (cost < SMALLEST_COST and not stated and earlier is None)
    if not white:
        kernels = {
            name: kernel[rest, rest].copy() for name, kernel in errors.kernels.items() if smooth or name != SMOOTH
        }
        known = (errors.stated_elements + errors.stated_shared)[rest, rest]
        unfitted = Residual(residual[rest], known, kernels, least_noise, like_noise=(SCATTER, ECHOES))
        selected = select_components(
            unfitted,
            {} if earlier is None else earlier.components.variances,
            _MISFIT_LOG_ODDS_WITH_TOLERANCES if stated else _MISFIT_LOG_ODDS,
            {GAIN_SHAPE: _USUAL_GAIN_SHAPE**2} if model.wideband else None,
            settled=earlier is not None and errors is earlier.errors,
        )
        white = may_be_white and len(selected.variances) == 1
        if SCATTER in selected.variances and SMOOTH in kernels and SMOOTH not in selected.variances:
            selected = with_expected(unfitted, selected, SMOOTH, selected.variances[SCATTER])
        components = components if white else selected
    return Solution(likelihood, found, values, free, local, errors, residual, components, white)


def _still_holds(earlier: Solution, local: LinearModel, smooth: bool) -> bool:
    """Whether the slopes have changed so little that the earlier error model, which is costly, serves again. What it
    misses of the model error must stay well below the noise and the echoes."""
    errors, variances = earlier.errors, earlier.components.variances
    noise = sum(variances[name] * errors.kernels[name].trace() for name in variances.keys() & {NOISE, ECHOES})
    change = np.max(energy(local.slopes - errors.at_slopes) / (energy(errors.at_slopes) + 1e-200))
    return (SMOOTH in errors.kernels or not smooth) and change * max(energy(earlier.residual) / noise, 1) < _STALE**2


def _predicted(fit: Solution, name: str, count: int) -> RealArray:
    """The best linear unbiased prediction of one kind of error's coefficients: v · patterns · C⁻¹ r."""
    if name not in fit.components.variances:
        return np.zeros(count)
    rest = fit.errors.unfitted
    whitened = fit.components.precision @ fit.residual[rest]
    return fit.components.variances[name] * fit.errors.patterns[name][:, rest] @ whitened
