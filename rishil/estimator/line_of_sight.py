"""The free-space channel to a known position, fitted to the slots."""

import numpy as np

from rishil.estimator.solver import Linearized, Problem, solve
from rishil.model.arrays import ComplexArray, RealArray, energy, phasor
from rishil.model.blocks import Block, Blocks, Effect
from rishil.model.element_channel import ElementChannel, free_space_gains, sampled_frequencies
from rishil.model.measurement import Model
from rishil.model.profiles import Slots

_START_PHASES = 8  # of the surface's path against the static one; the nearest is within 23 degrees
_STEPS, _TOLERANCE = 30, 0.01  # a few paths converge in under ten steps
_RIDGE = 1e-9  # magnitudes leave the overall phase free, so the Hessian alone is singular


def fit_line_of_sight(model: Model, slots: Slots, position_m: RealArray) -> ElementChannel:
    """The free-space channel to a position, with each surface's gain and the static path fitted by least squares.

    This gives the overall phase at which a focused beam adds to the static path.
    """
    weights, samples = model.responses(slots.profiles), slots.samples.reshape(len(slots), -1)
    gains = np.stack([free_space_gains(model, panel, position_m) for panel in model.panels], -1)  # (M, F, surfaces)
    gains /= np.abs(gains).max() or 1
    coherent = has_phase(model, slots)
    if not coherent:
        gains = gains[:, [gains.shape[1] // 2]]
    paths = np.moveaxis(np.tensordot(weights, gains, 1), 1, 0)
    paths = np.concatenate([np.ones_like(paths[..., :1]), paths], -1)  # (F, T, 1 + surfaces)
    if coherent:
        fitted = np.einsum("fkt,tf->fk", np.linalg.pinv(paths), samples[:, sampled_frequencies(model)])
    else:
        fitted = _fit_magnitudes(paths[0], np.sqrt(energy(samples)))[None]
    return ElementChannel((gains * fitted[:, 1:]).sum(-1), fitted[:, 0])


def has_phase(model: Model, slots: Slots) -> bool:
    """A frequency offset turns the phase by an unknown amount while the next slots are being worked out."""
    magnitudes = slots.power_only or model.unknowns.power_only or not slots.samples.imag.any()
    return not (magnitudes or model.unknowns.max_frequency_offset_hz > 0)


def _fit_magnitudes(paths: ComplexArray, magnitudes: RealArray) -> ComplexArray:
    """The c, (K,), that minimises ‖ |paths · c| − magnitudes ‖, from several relative phases."""
    count, norms = paths.shape[1], np.maximum(np.linalg.norm(paths, axis=0), np.finfo(float).eps)
    scale = float(np.linalg.norm(magnitudes)) or 1.0
    columns = (paths[:, :, None] / norms[:, None] * [1, 1j]).reshape(len(paths), -1)  # for Re c and Im c in turn

    def linearize(values: RealArray) -> Linearized:
        predicted = values @ columns.T
        residual = magnitudes / scale - np.abs(predicted)
        slopes = (phasor(-np.angle(predicted))[:, :, None] * columns).real
        hessian = slopes.mT @ slopes + _RIDGE * np.eye(2 * count)
        return energy(residual) + _RIDGE**2, np.vecmat(residual, slopes), hessian

    starts = phasor(2 * np.pi * np.outer(np.arange(_START_PHASES), np.arange(count)) / _START_PHASES) / np.sqrt(count)
    problem = Problem(Blocks(Block("gains", 2 * count, Effect.ELEMENTS)), linearize, max(len(paths) - 2 * count, 1))
    peaks = solve(problem, starts.view(float), _TOLERANCE, _STEPS)
    return peaks.values[np.argmin(peaks.cost)].view(complex) * scale / norms
