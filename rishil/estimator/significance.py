"""Tests of a refined fit: against no signal, against rival peaks, and against what the scene says of its own errors."""

from dataclasses import replace

import numpy as np

from rishil.estimator.detection import RIVAL_LOG_ODDS, detect, false_alarm_threshold
from rishil.estimator.domain import Domain
from rishil.estimator.error_model import COUPLING, ECHOES, NOISY, SCATTER, SMOOTH, TAPER
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import phase_metric
from rishil.estimator.refine import Solution, refine
from rishil.estimator.solver import SMALLEST_COST, Peaks, Stop
from rishil.model.arrays import BoolArray, RealArray, symmetric_eigen
from rishil.model.blocks import PATH
from rishil.model.imperfections import element_deviations
from rishil.model.tolerances import Tolerances

_KNOWN_ARRIVAL_LOG_ODDS = 3.0  # an arrival that is certain needs 20 to 1 on its direction, not the usual 400 to 1
_LARGEST_TAPER = 0.5  # RMS nepers, about 15 dB from the middle to the edge; a larger one is no antenna's pattern
_MOST_RIVALS, _MOST_REFINED_RIVALS = 6, 3  # these bound the time: refining a rival costs as much as the fix
_SAME_LOBE_RAD = 0.5  # RMS phase; model error can split one lobe into two peaks, which are no rivals
_RIVAL_STEP_RAD = 0.3  # how far a rival may move to suit the weighted fit
_STRAY_LOG_ODDS = 9.0  # 8000 to 1; below this, the whole region is searched as well as the prior
_LEAST_EIGENVALUE = 1e-9  # of the mean one; repeated profiles give zeros
_RATIOS = np.geomspace(1e-2, 1e10, 37)[:, None]  # of a stray signal to the noise


def significance(fit: Solution, domain: Domain) -> float:
    """The log odds of the peak against no path from there, beyond what chance gives somewhere in the domain.

    A channel that only happens to resemble this position leaves a residual like element scatter, so the gain must stand
    out from the model error as well as from the noise. A sweep tells the two apart, since model error has the path's
    own delay. Its peak must stand out from the noise at every delay, but from the model error at this one only.
    """
    likelihood, threshold = fit.likelihood, false_alarm_threshold(fit.likelihood, domain)
    if fit.white:
        cost = float(fit.local.residual @ fit.local.residual)
        return detect(likelihood, domain, max(cost - likelihood.ignored_cost, 0) + SMALLEST_COST)[0]
    excess = _gain_log_odds(fit) - threshold
    if not likelihood.model.wideband:
        return excess
    variances = {name: v for name, v in fit.components.variances.items() if name in (*NOISY, ECHOES)}
    in_noise = replace(
        fit,
        errors=replace(fit.errors, stated_elements=0 * fit.errors.stated_elements),
        components=replace(fit.components, variances=variances),
    )
    at_one_delay = excess + np.log(len(likelihood.model.frequencies_hz)) + _KNOWN_ARRIVAL_LOG_ODDS
    return float(max(excess, min(at_one_delay, _gain_log_odds(in_noise) - threshold)))


def _gain_log_odds(fit: Solution) -> float:
    """With Z the squared gain over its variance, Student's dof / 2 · ln(1 + Z / dof)."""
    errors, covariance = fit.errors, fit.own_covariance
    weights = fit.estimator(errors.linear, covariance)
    gains = weights @ errors.basis @ (fit.local.signal + fit.local.residual)
    rest = fit.residual[errors.unfitted]
    level = (rest @ fit.components.precision @ rest + SMALLEST_COST) / len(rest)  # 1 if the covariance is right
    dof = fit.dof(errors.linear, covariance)
    statistic = gains @ np.linalg.solve(weights @ covariance @ weights.T, gains) / level
    return float(dof / 2 * np.log1p(statistic / dof))


def unexplained_error(fit: Solution) -> float:
    """The RMS relative error of an element's signal that the residual shows beyond the stated tolerances."""
    variances, kernels = dict(fit.components.variances), fit.errors.kernels
    taper = variances.get(TAPER, 0.0)
    if COUPLING in variances:  # where neighbours nearly always share a state, even a large κ adds little
        variances[COUPLING] *= min(1, kernels[COUPLING].trace() / (4 * kernels[SCATTER].trace() + 1e-100))
    total = _element_variance(*(variances.get(name, 0.0) for name in (SCATTER, COUPLING, SMOOTH)))
    return float(np.sqrt(total + (taper if taper > _LARGEST_TAPER**2 else 0)))


def stated_error(tolerances: Tolerances) -> float:
    """The same measure for the tolerances."""
    scatter = float(np.square(element_deviations(tolerances)).sum())
    return float(np.sqrt(_element_variance(scatter, tolerances.coupling**2, np.radians(tolerances.smooth_deg) ** 2)))


def _element_variance(scatter: float, coupling: float, smooth: float) -> float:
    """An element has four neighbours, and a smooth error is in both amplitude and phase."""
    return scatter + 4 * coupling + 2 * smooth


def best_fit(
    likelihood: Likelihood, domain: Domain, peaks: Peaks, best: Peaks
) -> tuple[Solution, RealArray, RealArray]:
    """The refined fit from `best`, or from a rival peak if that is better; the other peaks (K, H); and their log odds
    against it, (K,).

    The search ranks its peaks in white noise. Under model error, a rival that survives the quick comparison is refined
    with errors of its own, and the two are compared by their restricted likelihoods.
    """
    fit = refine(likelihood, domain, best.values[0], Stop(best.stopped[0]))
    values = peaks.values.copy()
    log_odds = _rival_log_odds(fit, peaks) if len(values) > 1 else np.full(1, -np.inf)
    if fit.white:
        return fit, values, log_odds
    for index in np.argsort(-log_odds)[:_MOST_REFINED_RIVALS]:
        if log_odds[index] < -RIVAL_LOG_ODDS:
            break
        rival = refine(likelihood, domain, values[index])
        lead = _log_likelihood(rival, len(fit.residual)) - _log_likelihood(fit, len(fit.residual))
        if lead > 0:
            fit, rival, log_odds = rival, fit, log_odds - lead
        values[index] = rival.values
        log_odds[index] = -abs(lead) if _in_other_lobes(fit, rival.values[None])[0] else -np.inf
    return fit, values, log_odds


def _log_likelihood(fit: Solution, count: int) -> float:
    """For this many values, since the fits of a long run may each look at a slightly different number of them."""
    return fit.components.log_likelihood * count / len(fit.residual)


def _in_other_lobes(fit: Solution, values: RealArray) -> BoolArray:
    metric, apart = phase_metric(fit.likelihood, fit.values[None])[0], values - fit.values
    if PATH in fit.likelihood.blocks:  # all of them belong to one arrival
        fit.likelihood.blocks.get(apart, PATH)[:] = 0
    return np.vecdot(apart @ metric, apart) > _SAME_LOBE_RAD**2


def _rival_log_odds(fit: Solution, peaks: Peaks) -> RealArray:
    """Each of the search's peaks against the fit, (K,). The fit's own peak may get any value.

    Under model error, a rival is fitted to first order with the same weights, and compared by its weighted residual.
    """
    likelihood, errors = fit.likelihood, fit.errors
    if fit.white:
        cost = max(float(fit.local.residual @ fit.local.residual) - likelihood.ignored_cost, 0) + SMALLEST_COST
        return max(likelihood.dof, 1) / 2 * np.log(cost / peaks.cost)
    log_odds = np.full(len(peaks.cost), -np.inf)
    others = np.flatnonzero(_in_other_lobes(fit, peaks.values))[:_MOST_RIVALS]
    if not len(others):
        return log_odds
    whitening = np.linalg.inv(np.linalg.cholesky(fit.own_covariance))
    whitened_basis = whitening @ errors.basis
    smooth_part = whitening @ (fit.residual - errors.basis @ fit.local.residual)

    def weighted_cost(values: RealArray) -> float:
        local = likelihood.linear_model(values)
        residual = whitened_basis @ local.residual + smooth_part
        design = whitened_basis @ np.vstack([local.slopes[fit.free], local.linear]).T
        normal = design.T @ design
        count = fit.free.sum()
        normal[:count, :count] += phase_metric(likelihood, values[None])[0][np.ix_(fit.free, fit.free)] / (
            _RIVAL_STEP_RAD**2
        )
        step = np.linalg.solve(normal + np.diag(1e-13 * normal.diagonal() + 1e-30), design.T @ residual)
        return float(np.sum((residual - design @ step) ** 2)) + SMALLEST_COST

    costs = np.array([weighted_cost(values) for values in peaks.values[others]])
    log_odds[others] = len(fit.components.precision) / 2 * np.log(weighted_cost(fit.values) / costs)
    return log_odds


def rules_out_stray_signal(fit: Solution) -> bool:
    """Whether the fit is far more likely than a signal from some unrelated place that happens to resemble it.

    Such a signal is a random channel: it has the covariance I + ratio · K, with K that of element scatter. The fit
    has one variance for the values that it explains, and another for the rest. Each cost is −2 ln likelihood.
    """
    errors = fit.errors
    samples = errors.basis @ (fit.local.signal + fit.local.residual)
    if len(samples[errors.unfitted]) == 0 or fit.local.residual @ fit.local.residual < SMALLEST_COST:
        return True
    parts, count = (samples[: errors.unfitted.start], samples[errors.unfitted]), len(samples)
    to_beat = sum(len(part) * np.log(np.mean(part**2) + 1e-40) for part in parts if len(part)) + 2 * _STRAY_LOG_ODDS
    kernel = errors.kernels[SCATTER]
    kernel = kernel * count / (kernel.trace() + 1e-100) + _LEAST_EIGENVALUE * np.eye(count)
    # No eigenvalue exceeds the Frobenius norm. That bounds the cost at every ratio, which is enough for a strong fix.
    if np.linalg.slogdet(kernel)[1] + count * np.log(np.mean(samples**2) / np.linalg.norm(kernel) + 1e-40) > to_beat:
        return True
    values, axes = symmetric_eigen(kernel)
    variances = 1 + _RATIOS * np.maximum(values, _LEAST_EIGENVALUE)
    levels = ((samples @ axes) ** 2 / variances).mean(1)
    return bool((np.log(variances).sum(1) + count * np.log(levels + 1e-40)).min() > to_beat)
