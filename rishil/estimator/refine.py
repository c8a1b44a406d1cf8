"""The last step of a fit: generalized least squares (GLS) under the errors that the scene states or the residual shows.

The search assumes white noise. A real bench adds model error, which is far from white, and designed profiles are
sensitive to it. Each round linearizes the model, estimates the residual's covariance by REML, and takes a Gauss-Newton
step weighted by it. A taper and the gain's shape can be large, so their estimates are put into the model for the next
round. If the scene states no tolerances and the residual is white, the peak stands as the search found it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.error_model import (
    ECHOES,
    GAIN_SHAPE,
    SCATTER,
    SMOOTH,
    TAPER,
    ErrorModel,
    error_model,
    gain_shape_modes,
    taper_modes,
)
from rishil.estimator.likelihood import Likelihood, LinearModel
from rishil.estimator.peaks import SMALLEST_COST, advance, bounds, newton_step, phase_metric
from rishil.estimator.variance_components import Components, Residual, select_components, white_noise, with_expected
from rishil.model.arrays import BoolArray, RealArray

LEAST_DOF = 3  # real values that must be left over to tell the noise level
_MISFIT_LOG_ODDS = 5.0  # white noise gets past this about once in 400 fixes
_MISFIT_LOG_ODDS_WITH_TOLERANCES = 3.0  # the bench is known to be imperfect
_USUAL_GAIN_SHAPE = 0.1  # where its estimate starts; no gain is flat over a band, so it is always estimated
_MOST_ROUNDS = 8
_CONVERGED = 0.002  # χ² of a step: 5 % of a standard deviation, so that rounded copies of a file give the same fix
_SETTLED = 0.02  # change in the taper or the gain's shape, as a relative error
_LARGEST_STEP_RAD = 0.3  # RMS phase within which the linearization holds
_LARGEST_TAPER_STEP = 0.5  # likewise, in nepers


@dataclass(frozen=True, eq=False)
class Fit:
    likelihood: Likelihood  # with the fitted taper and gain shape
    found: Mapping[str, RealArray]  # the coefficients of those two
    hypothesis: RealArray  # (H,)
    free: BoolArray  # (H,): the numbers of the hypothesis that were fitted
    local: LinearModel
    errors: ErrorModel
    residual: RealArray  # (S,), in the basis of `errors`, before the taper and the gain's shape were fitted
    components: Components
    white: bool  # the search's own assumption holds

    @property
    def own_covariance(self) -> RealArray:
        """Of the residual, (S, S), without the stated errors that only move the peak."""
        estimated = (v * self.errors.kernels[name] for name, v in self.components.variances.items())
        return sum(estimated, self.errors.stated_elements)

    @property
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
        """The information (H, H) about the hypothesis, and the score (H,): information · step = score."""
        weights = self.estimator(self.errors.slopes, covariance)
        slopes = (self.local.slopes * self.free[:, None]) @ self.errors.basis[self.errors.slopes].T
        weighted = np.linalg.solve(weights @ covariance @ weights.T, slopes.T).T
        return weighted @ slopes.T, weighted @ weights @ self.residual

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


def refine(likelihood: Likelihood, domain: Domain, hypothesis: RealArray) -> Fit:
    """The fit near a peak of the white-noise likelihood.

    Smooth errors of phase are allowed for only once the taper has settled. At the white peak the gain's phase may be
    wrong, which would make a taper look like such an error.
    """
    low, high = bounds(likelihood, domain)
    found = {TAPER: np.zeros(len(taper_modes(likelihood))), GAIN_SHAPE: np.zeros(len(gain_shape_modes(likelihood)))}
    fit = _fit_at(likelihood, hypothesis, high > low, found, None, smooth=False)
    if fit.white:
        return fit
    fit = _settled(likelihood, domain, fit)
    fit = _fit_at(fit.likelihood, fit.hypothesis, fit.free, fit.found, fit, smooth=True)
    return _settled(likelihood, domain, fit)


def _settled(likelihood: Likelihood, domain: Domain, fit: Fit) -> Fit:
    """Gauss-Newton rounds from `fit`. `likelihood` is the one without any taper or gain shape."""
    for _ in range(_MOST_ROUNDS):
        step, chi_square = _step(fit, domain)
        changes = {name: _predicted(fit, name, len(values)) - values for name, values in fit.found.items()}
        if chi_square < _CONVERGED and max(map(np.linalg.norm, changes.values())) < _SETTLED:
            break
        phase_rad = np.sqrt(step @ phase_metric(likelihood, fit.hypothesis[None])[0] @ step)
        share = 1 / max(1.0, phase_rad / _LARGEST_STEP_RAD, float(np.linalg.norm(changes[TAPER])) / _LARGEST_TAPER_STEP)
        found = {name: values + share * changes[name] for name, values in fit.found.items()}
        gains = np.exp(found[TAPER] @ taper_modes(likelihood))
        corrected = likelihood.with_gains(gains, 1 + found[GAIN_SHAPE] @ gain_shape_modes(likelihood))
        (moved,) = advance(likelihood, domain, fit.hypothesis[None], share * step[None])
        if not all(panel.faces(moved[:3]) for panel in likelihood.panels):
            break
        fit = _fit_at(corrected, moved, fit.free, found, fit, smooth=SMOOTH in fit.errors.kernels)
    return fit


def _fit_at(
    likelihood: Likelihood,
    hypothesis: RealArray,
    free: BoolArray,
    found: Mapping[str, RealArray],
    earlier: Fit | None,
    smooth: bool,
) -> Fit:
    model, local = likelihood.model, likelihood.linear_model(hypothesis)
    stated = model.tolerances.stated
    may_be_white = not (stated or model.wideband or earlier)
    errors = error_model(likelihood, local, hypothesis[:3], free, smooth)
    residual = errors.basis @ local.residual
    residual += sum(values @ errors.patterns[name] for name, values in found.items() if values.any())
    rest, least_noise = errors.unfitted, SMALLEST_COST / max(likelihood.dof, 1)
    count, cost = len(residual[rest]), float(local.residual @ local.residual)
    level = cost / max(likelihood.dof, 1) + least_noise
    components = white_noise(residual[rest], level)
    white = min(count, likelihood.dof) < LEAST_DOF or (cost < SMALLEST_COST and not stated and earlier is None)
    if not white:
        kernels = {name: kernel[rest, rest].copy() for name, kernel in errors.kernels.items()}
        known = (errors.stated_elements + errors.stated_shared)[rest, rest]
        unfitted = Residual(residual[rest], known, kernels, least_noise, like_noise=(SCATTER, ECHOES))
        selected = select_components(
            unfitted,
            {} if earlier is None else earlier.components.variances,
            _MISFIT_LOG_ODDS_WITH_TOLERANCES if stated else _MISFIT_LOG_ODDS,
            {GAIN_SHAPE: _USUAL_GAIN_SHAPE**2} if model.wideband else None,
        )
        white = may_be_white and len(selected.variances) == 1
        if SCATTER in selected.variances and SMOOTH in kernels and SMOOTH not in selected.variances:
            selected = with_expected(unfitted, selected, SMOOTH, selected.variances[SCATTER])
        components = components if white else selected
    return Fit(likelihood, found, hypothesis, free, local, errors, residual, components, white)


def _step(fit: Fit, domain: Domain) -> tuple[RealArray, float]:
    """The Gauss-Newton step (H,) inside the domain, and the χ² that it gains."""
    information, score = fit.normal_equations(fit.covariance)
    curvature = information + phase_metric(fit.likelihood, fit.hypothesis[None])  # bounds what the data leave open
    (step,) = newton_step(fit.likelihood, domain, fit.hypothesis[None], score[None], curvature)
    return step, float(step @ score)


def _predicted(fit: Fit, name: str, count: int) -> RealArray:
    """The best linear unbiased prediction of one kind of error's coefficients: v · patterns · C⁻¹ r."""
    if name not in fit.components.variances:
        return np.zeros(count)
    rest = fit.errors.unfitted
    whitened = fit.components.precision @ fit.residual[rest]
    return fit.components.variances[name] * fit.errors.patterns[name][:, rest] @ whitened
