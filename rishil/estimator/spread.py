"""How far a peak may be from the truth: the noise level, any misfit of the model, and the covariance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, fdtri

from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import SMALLEST_COST, Peaks
from rishil.model.arrays import Array
from rishil.model.panel import Panel

_MISFIT_LOG_ODDS = 7.0  # white noise gets past this less than once in a thousand fixes
_GROSS_LOG_ODDS = 12.0  # below this the residual is mostly noise, and every value still tells its level
_MISFIT_VALUES = 192  # the most residual values that the test looks at
_MISFIT_RATIOS = np.geomspace(1e-2, 1e10, 37)[:, None]


@dataclass(frozen=True, eq=False)
class Noise:
    """The residual as white noise plus, if `misfit`, errors in the elements' responses."""

    variance: float  # of one real value of the residual
    gradient_covariance: Array  # (4, 4)
    dof: float  # how many independent real values tell its level
    misfit: bool
    certainty: float  # log odds against a signal from some unrelated place that happens to fit


def noise_at(likelihood: Likelihood, peak: Peaks, free: Array) -> Noise:
    """Fit the residual's covariance as σ² (I + ratio · K), with K the covariance that element errors would give.

    Designed profiles are nearly alike, so K is far from white. A wrong model, or a user somewhere else, then leaves
    its trace in a few directions, and would pass for a small white noise.
    """
    (hypothesis,), (residual,), (slopes,) = peak.hypotheses, peak.residual, peak.slopes
    dof, cost = max(likelihood.dof, 1), float(residual @ residual) + SMALLEST_COST
    white = Noise(cost / dof, cost / dof * peak.hessian[0], dof, False, np.inf)
    if cost < 2 * SMALLEST_COST or likelihood.dof < 3:
        return white
    paths, linear = likelihood.error_paths(hypothesis)
    some = slice(_MISFIT_VALUES)
    fitted = np.vstack([slopes[free], linear])[:, some]
    rest = np.linalg.qr(fitted.T, mode="complete")[0][:, len(fitted) :]
    shape = (paths[:, some].T @ paths[:, some]).astype(float)
    scale = np.trace(shape) / len(shape) + 1e-30
    values, axes = np.linalg.eigh(rest.T @ shape @ rest / scale)
    values, squares = np.maximum(values, 1e-9), (residual[some] @ rest @ axes) ** 2 + 1e-40

    variances = 1 + _MISFIT_RATIOS * values
    volumes, levels = np.log(variances).sum(1), (squares / variances).mean(1)
    log_odds = -(volumes + len(values) * np.log(levels / squares.mean())) / 2
    best = log_odds.argmax()

    # A signal from an unrelated place has the covariance K too, and must also supply the energy that was fitted.
    count, unknowns = len(values), free.sum() + 2 * len(likelihood.panels)
    signal = max(likelihood.null_cost / cost - 1, 1e-9) * squares.sum()
    variance = 1 + _MISFIT_RATIOS[:, 0] * max(len(shape) - values.sum(), 0) / unknowns
    level = (count * levels + signal / variance) / (count + unknowns)
    elsewhere = volumes + unknowns * np.log(variance) + (count + unknowns) * np.log(level)
    certainty = float(elsewhere.min() - count * np.log(squares.mean()) - unknowns * np.log(signal / unknowns)) / 2

    white = replace(white, certainty=certainty)
    if log_odds[best] < _MISFIT_LOG_ODDS:
        return white
    through = slopes @ paths.T
    covariance = levels[best] * (slopes @ slopes.T + _MISFIT_RATIOS[best] / scale * through @ through.T)
    if log_odds[best] < _GROSS_LOG_ODDS:
        return replace(white, gradient_covariance=covariance, misfit=True)
    effective = float(variances[best].sum() ** 2 / (variances[best] ** 2).sum())
    return Noise(cost / effective, covariance, effective, True, certainty)


def local_covariance(hessian: Array, noise: Noise, likelihood: Likelihood, domain: Domain) -> Array:
    """The position's covariance (3, 3) from the curvature at a peak, no wider than the domain.

    It is widened for a noise level that few values tell: the 99 % ellipsoids of Student's t and of the Gaussian agree.
    """
    extent = np.append(domain.extent_m, 2 * likelihood.max_turn)
    free = np.ix_(extent > 0, extent > 0)
    dof = max(noise.dof, 2)
    student = 3 * fdtri(3, dof, 0.99) / chdtri(3, 0.01)
    variance = student * noise.variance
    pull = np.diag(variance / (extent[extent > 0] / 2) ** 2 + 1e-15 * np.diag(hessian[free]))
    inverse = np.linalg.inv(hessian[free] + pull)
    covariance = np.zeros((4, 4))
    covariance[free] = inverse @ (student * noise.gradient_covariance[free] + variance * pull) @ inverse
    return (covariance + covariance.T)[:3, :3] / 2


def along_range(position: Array, covariance: Array, noise: Noise, panel: Panel, domain: Domain) -> Array:
    """The error's second moment (3, 3), given that the error is Gaussian in 1/range, not in range.

    A step δ of the Gaussian lands at δ / (1 − s), with s its radial part over the range; this sums over s.
    """
    offset = position - panel.centre_m
    distance = float(np.linalg.norm(offset))
    pull = covariance @ offset / distance**2
    variance = float(offset @ pull) / distance**2
    if variance < 1e-4:
        return covariance
    near, far = domain.ranges(panel)
    sigma = np.sqrt(variance)
    if far - near < 6 * sigma * distance and far < 1.5 * near:
        return covariance  # the domain, not the data, bounds the range
    first, last = max(near / distance, 1 / (1 + 8 * sigma)), min(far / distance, 1 / max(1 - 8 * sigma, 1e-9))
    stretch = np.geomspace(min(first, 1), max(last, 1), 65)
    s = 1 - 1 / stretch
    weight = stretch**2 * (1 + s * s / (noise.dof * variance)) ** (
        -(noise.dof + 1) / 2
    )  # Student's t, and more room far out
    weight *= stretch**2 / weight.sum()
    radial = np.outer(pull, pull) / variance
    return weight.sum() * (covariance - radial) + max(weight @ s**2 / variance, 1) * radial
