"""What each kind of model error would do to the residual at one position, as a covariance.

A long run has too many values for a full covariance, so all is expressed in S orthonormal combinations of them: first
those that the unknowns can change, then single slots and the patterns of the smooth errors. For a usual run at one
frequency these are all the values.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

from rishil.estimator.likelihood import Likelihood, LinearModel
from rishil.estimator.variance_components import NOISE
from rishil.estimator.whitening import echo_whitening
from rishil.model.arrays import Array, BoolArray, ComplexArray, RealArray, energy, phasor
from rishil.model.blocks import PATH
from rishil.model.imperfections import correlated_errors, element_deviations, on_all_surfaces, smooth_modes
from rishil.model.panel import Panel

# The kinds of error whose variance is estimated. Each variance is a mean squared relative error.
SCATTER = "scatter"  # complex, independent from element to element
SMOOTH = "smooth"  # amplitude and phase that vary slowly over the surface
COUPLING = "coupling"  # |κ|²
TAPER = "taper"  # log amplitude over the surface, up to the second degree: the antennas' patterns
GAIN_SHAPE = "gain shape"  # over the band
ECHOES = "echoes"  # from any direction, and at any delay within the gate
# These vary from slot to slot. The phases are in rad², and a walk's variance is what it gains over all slots.
PHASE_NOISE, PHASE_WALK = "phase noise", "phase walk"  # of the whole sample, static path included
STATIC_WALK = "static walk"  # at each node; in the unit of the samples, like the noise
NOISY = (NOISE, PHASE_NOISE, PHASE_WALK, STATIC_WALK)  # the kinds that are new in every fix
DELAY = "delay"  # no kind, but the pattern of 1 m more path, against which a known delay is tested

_TAPER_DEGREE = 2
_GAIN_SHAPE_DEGREE = 3
_SMOOTH_DEGREE, _SMOOTH_DEGREE_ON_A_LINE = 5, 10  # 20 and 10 polynomials; the rest passes for scatter
_WALK_TERMS, _STATIC_WALK_TERMS = 64, 12  # they hold 99 % and 95 % of a walk; the static path has so many at each node
_MOST_PROBES = 192  # single values among the S combinations: they tell a variance to about 10 %
_MOST_BASIS_VALUES = 2**24  # 128 MiB
_DEPENDENT = 1e-9  # a unit row that keeps less than this beyond the others is rounding error


@dataclass(frozen=True, eq=False)
class ErrorModel:
    basis: RealArray  # (S, n), orthonormal
    linear: slice  # of the basis: the rows that the gains can change
    slopes: slice  # those that the blocks can change
    unfitted: slice  # the rest
    kernels: dict[str, RealArray]  # (S, S): the covariance of each kind of error at a variance of 1
    stated_elements: RealArray  # (S, S): from the tolerances of the elements and the coupling
    stated_shared: RealArray  # (S, S): from the tolerances of the station, the pose, the delay and smooth errors
    patterns: dict[str, RealArray]  # (C, S): for a kind that has only C independent errors, what each one adds
    at_slopes: RealArray  # (H, n): the slopes of the model at the values for which all this holds


def taper_modes(likelihood: Likelihood) -> RealArray:
    """The independent log amplitudes of a taper, (C, M)."""
    tapers = []
    for panel in likelihood.panels:
        modes, degrees = smooth_modes(panel)
        modes = modes[degrees <= _TAPER_DEGREE]
        tapers.append(on_all_surfaces(likelihood.model, panel, modes / np.sqrt(max(len(modes), 1))).real)
    return np.concatenate(tapers)


@lru_cache(maxsize=16)
def _smooth_errors(panel: Panel) -> ComplexArray:
    """Independent errors (2 K, M) that add up to an RMS of 1 in amplitude and of 1 in phase.

    The polynomials of degree d hold a power of 1 / d² together, as in a field with an exponential correlation. The
    first two degrees of phase look like a position, so no residual shows them. This spectrum infers their size from
    the degrees that do show. The measured channels of benchmarks/benches.py test it.
    """
    modes, degrees = smooth_modes(panel, _SMOOTH_DEGREE if min(panel.shape) > 1 else _SMOOTH_DEGREE_ON_A_LINE)
    powers = 1 / (degrees**2 * np.bincount(degrees)[degrees])
    modes = modes * np.sqrt(powers / powers.sum())[:, None]
    return np.concatenate([modes, 1j * modes])


def gain_shape_modes(likelihood: Likelihood) -> ComplexArray:
    """The independent shapes of the gain over the band, (C, Q). A linear phase is left out, since that is the delay."""
    shapes = likelihood.nodes.polynomials[1 : _GAIN_SHAPE_DEGREE + 1] / likelihood.nodes.polynomials[0]
    return np.concatenate([shapes, 1j * shapes[1:]])


def error_model(
    likelihood: Likelihood, local: LinearModel, values: RealArray, free: BoolArray, smooth: bool
) -> ErrorModel:
    """`free` marks the values that are fitted. Smooth errors are a kind only with `smooth`."""
    model, tolerances = likelihood.model, likelihood.model.tolerances
    shape, point = likelihood.gain_shape[:, None], likelihood.blocks.position(values)
    series = {TAPER: shape * _response(likelihood, local, taper_modes(likelihood))}
    if model.wideband:
        unshaped = _response(likelihood, local, np.ones((1, model.elements)))
        series[GAIN_SHAPE] = gain_shape_modes(likelihood)[:, :, None] * unshaped
    series[COUPLING] = shape * _coupling_response(likelihood, local)
    if smooth:
        errors = np.concatenate([on_all_surfaces(model, panel, _smooth_errors(panel)) for panel in likelihood.panels])
        series[SMOOTH] = shape * _response(likelihood, local, errors)
    if tolerances.stated:
        series["shared"] = shape * _response(likelihood, local, correlated_errors(model, point))
    if model.wideband and PATH not in likelihood.blocks:
        series[DELAY] = -1j * likelihood.nodes.offsets[:, None] * shape * unshaped
    columns = {name: local.as_values(likelihood.nuisances.less_static(each)) for name, each in series.items()}

    linear = _orthonormal_rows(local.linear)
    fitted = np.vstack([linear, _orthonormal_rows(local.slopes[free])])
    if local.gains[0].shape[0] == 1 and len(local.residual) <= _MOST_PROBES:
        rest = _all_other_values(likelihood, local, fitted)
    else:
        rest = _complement(
            fitted, np.vstack([_probes(likelihood, local), _against_echoes(likelihood, local), *columns.values()])
        )
    basis = np.vstack([fitted, rest])

    patterns = {name: each @ basis.T for name, each in columns.items()}
    kernels: dict[str, RealArray] = {name: each.T @ each for name, each in patterns.items() if name != DELAY}
    if len(basis) and not (likelihood.power_only or model.unknowns.free_running):
        kernels |= _drift_kernels(likelihood, local, values, basis)
    amplitude, phase = _scatter_kernels(likelihood, local, basis)
    kernels |= {NOISE: np.eye(len(basis)), SCATTER: (amplitude + phase) / 2}
    if model.wideband:
        kernels[ECHOES] = _echo_kernel(likelihood, local, basis)
    nepers, radians = element_deviations(tolerances)
    stated = nepers**2 * amplitude + radians**2 * phase + tolerances.coupling**2 * kernels[COUPLING]
    shared = kernels.pop("shared", 0 * stated)
    parts = slice(len(linear)), slice(len(linear), len(fitted)), slice(len(fitted), None)
    return ErrorModel(basis, *parts, kernels, stated, shared, patterns, local.slopes)


def _response(likelihood: Likelihood, local: LinearModel, errors: Array) -> ComplexArray:
    """What relative errors (C, M) add to the samples, (C, Q, T), under a flat gain."""
    total = np.zeros((len(errors), *local.gains[0].shape), complex)
    for panel, gains, steering in zip(likelihood.panels, local.gains, local.steering, strict=True):
        own, weights = errors[:, panel.span].astype(np.complex64), likelihood.weights[np.float32][:, panel.span]
        real, imaginary = (part[:, None] * steering for part in (own.real, 1j * own.imag))
        signals = real + likelihood.node_ratios.astype(np.float32)[:, None] * imaginary if own.imag.any() else real
        total += gains * (signals.reshape(-1, panel.elements) @ weights.T).reshape(total.shape)
    return total


def _coupling_response(likelihood: Likelihood, local: LinearModel) -> ComplexArray:
    """What the real and the imaginary part of each surface's κ add, (2 · surfaces, Q, T), for a mean |κ|² of 1."""
    responses = [
        gains * (steering @ panel.coupling_slope(likelihood.weights[np.float32][:, panel.span]).T)
        for panel, gains, steering in zip(likelihood.panels, local.gains, local.steering, strict=True)
    ]
    return np.concatenate([responses, 1j * np.array(responses)]) / np.sqrt(2)


def _scatter_kernels(likelihood: Likelihood, local: LinearModel, basis: RealArray) -> tuple[RealArray, RealArray]:
    """The covariances (S, S) of independent errors in each element's log amplitude, and in its phase."""
    rows, kernels = local.as_series(basis).conj(), np.zeros((2, len(basis), len(basis)))
    for panel, gains, steering in zip(likelihood.panels, local.gains, local.steering, strict=True):
        weights = likelihood.weights[np.float32][:, panel.span]
        by_slot = (rows * (gains * likelihood.gain_shape[:, None])).astype(np.complex64)
        if len(steering) == 1 and len(weights) <= len(basis):  # it is then quicker to sum over the elements first
            signals = weights * steering
            parts = np.vstack([signals.real, signals.imag], dtype=float)
            gram, real, imag = parts @ parts.T, by_slot[:, 0].real, by_slot[:, 0].imag
            for kernel, mix in zip(kernels, (np.hstack([real, -imag]), np.hstack([imag, real])), strict=True):
                kernel += mix @ gram @ mix.T
            continue
        slopes = np.zeros((2, len(basis), panel.elements), np.float32)
        for node, ratio in enumerate(likelihood.node_ratios.tolist()):
            by_element = by_slot[:, node] @ weights
            by_element *= steering[node]
            slopes[0] += by_element.real
            slopes[1] += ratio * by_element.imag
        for kernel, part in zip(kernels, slopes.astype(float), strict=True):  # in double precision it stays positive
            kernel += part @ part.T
    return kernels[0], kernels[1]


def _echo_kernel(likelihood: Likelihood, local: LinearModel, basis: RealArray) -> RealArray:
    """The covariance (S, S) of a channel that is independent from element to element and from node to node unless
    the likelihood knows more of its delay."""
    rows, kernel = local.as_series(basis), np.zeros((len(basis), len(basis)))
    for panel, gains in zip(likelihood.panels, local.gains, strict=True):
        weights = likelihood.weights[np.float64][:, panel.span]
        spread = np.linalg.multi_dot([rows.reshape(-1, len(weights)), weights.conj(), weights.T]).reshape(rows.shape)
        if (correlation := likelihood.echo_correlation) is not None:
            spread = correlation @ spread
        kernel += np.mean(np.abs(gains) ** 2) / 2 * local.as_values(spread) @ basis.T
    return (kernel + kernel.T) / 2


def _drift_kernels(
    likelihood: Likelihood, local: LinearModel, values: RealArray, basis: RealArray
) -> dict[str, RealArray]:
    """The covariances (S, S) of what changes from slot to slot. A static path may be far stronger than the surface's,
    and then a drift of a degree is larger than the noise."""
    rows = local.as_series(basis).conj()
    fitted = likelihood.observed(values[None])[0] - local.as_series(local.residual[None])[0]
    by_phase = np.einsum("sqt,qt->st", rows, 1j * fitted).real

    # The Karhunen-Loève expansion of a random walk less its mean: cosines whose sizes fall as 1 / (π n).
    slots = by_phase.shape[1]
    orders = np.arange(1, min(slots, _WALK_TERMS) + 1)
    walk = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(0.5, slots) / slots, orders)) / (np.pi * orders)
    static = (rows.reshape(-1, slots) @ walk[:, :_STATIC_WALK_TERMS].astype(complex)).reshape(len(basis), -1)
    patterns = {PHASE_NOISE: by_phase, PHASE_WALK: by_phase @ walk, STATIC_WALK: static.view(float)}
    return {name: each @ each.T for name, each in patterns.items()}


def _all_other_values(likelihood: Likelihood, local: LinearModel, fitted: RealArray) -> RealArray:
    """At one frequency: orthonormal rows for all that neither `fitted` nor a static path can change."""
    static = likelihood.nuisances.static_rows[:, None] + 0j
    known = np.vstack([fitted, local.as_values(static), local.as_values(1j * static)])
    return np.linalg.qr(known.T, mode="complete")[0][:, len(known) :].T


def _probes(likelihood: Likelihood, local: LinearModel) -> RealArray:
    """Rows (P, n) that each read one slot. In a sweep they read each surface's path at its own delay, and its slope
    over the band."""
    nodes, slots = local.gains[0].shape
    over_band = np.ones((1, 1))
    if nodes > 1:
        over_band = np.concatenate(
            [likelihood.nodes.polynomials[:2] * phasor(np.angle(each[:, 0])) for each in local.gains]
        )
    if len(local.residual) > nodes * slots:
        over_band = np.concatenate([over_band, 1j * over_band])
    count = min(slots, max(min(_MOST_PROBES, _MOST_BASIS_VALUES // len(local.residual)) // len(over_band), 8))
    chosen = np.zeros((count, slots))
    chosen[np.arange(count), np.arange(count) * slots // count] = 1
    probes = over_band[:, None, :, None] * likelihood.nuisances.less_static(chosen)[:, None]
    return local.as_values(probes.reshape(-1, nodes, slots) + 0j)


def _against_echoes(likelihood: Likelihood, local: LinearModel) -> RealArray:
    """The rows that a fit would use if the residual were noise and echoes alone. Probes read too little of a wide
    band to make them."""
    if not likelihood.model.wideband:
        return local.linear[:0]
    if (whitening := echo_whitening(likelihood, local.as_series(local.residual[None])[0])) is None:
        return local.linear[:0]
    series = local.as_series(np.vstack([local.linear, local.slopes])) @ whitening @ whitening.conj().T
    return local.as_values(likelihood.nuisances.less_static(series))


def _unit_rows(rows: RealArray) -> RealArray:
    return rows / np.sqrt(energy(rows) + 1e-200)[:, None]


def _orthonormal_rows(rows: RealArray) -> RealArray:
    _, sizes, axes = np.linalg.svd(_unit_rows(rows), full_matrices=False)
    return axes[sizes > _DEPENDENT]


def _complement(fitted: RealArray, rows: RealArray) -> RealArray:
    """Orthonormal rows for what `rows` span beyond the orthonormal `fitted`, by a pivoted Cholesky factor."""
    rows = _unit_rows(rows)
    rows = rows - rows @ fitted.T @ fitted
    factor, pivots, rank, _ = dpstrf(rows @ rows.T, tol=1e3 * _DEPENDENT, lower=True)
    if not rank:
        return rows[:0]
    return np.tril(dtrtri(factor[:rank, :rank], lower=True)[0]) @ rows[pivots[:rank] - 1]
