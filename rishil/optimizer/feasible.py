"""From desired element responses to profiles that the board can hold."""

from functools import lru_cache

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray, phasor
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.profiles import STATE

_SECTORS = 4096  # of the table from a phase to its best state: 16 to a state on the finest board, of 8 bits
_PHASES = (np.arange(_SECTORS) + 0.5) * 2 * np.pi / _SECTORS - np.pi

# Rounding errors average out like noise only over enough working elements, spread in both directions.
_EVEN_ELEMENTS, _EVEN_SIDE, _EVEN_STUCK_SHARE = 256, 4, 0.1
_HARMONICS = 4  # rounding to more states than this loses too little for the overall phase to matter
_EVEN_HARMONIC = 0.1  # evenly spread phases on 256 elements leave about 0.06


def nearest(panel: Panel, desired: ComplexArray) -> Array:
    """The profiles (T, M) that maximise Re Σ conj(desired) · w, with groups and stuck elements respected.

    Only the desired phase matters, so weak states are not preferred where a beam is weak: energy is worth more.
    """
    if panel.block != (1, 1):
        desired = _summed_over_groups(panel, desired)
    if panel.alphabet is None:
        size = np.abs(desired)
        return np.where(size > 0, desired / np.maximum(size, 1e-30), 1)
    states = _best_states(panel, diamond=True).take(_diamond_sectors(desired), mode="clip")
    if panel.block == (1, 1):
        states[:, panel.stuck[0]] = panel.stuck[1]
    return states


def nearest_phase_shifted(panel: Panel, desired: ComplexArray, which: IntArray, phases: RealArray) -> Array:
    """`nearest` to desired[which] · exp(j phases), (T, M), for a panel without groups. It is many times faster when
    `desired` has few rows, since an overall phase only shifts the table of states."""
    if panel.alphabet is None:
        return nearest(panel, desired)[which] * phasor(phases.astype(np.float32))[:, None]
    sectors = ((np.angle(desired) + np.pi) * (_SECTORS / (2 * np.pi))).astype(np.intp)[which]
    sectors += np.rint(phases * (_SECTORS / (2 * np.pi))).astype(np.intp)[:, None]
    sectors &= _SECTORS - 1
    states = _best_states(panel).take(sectors)
    states[:, panel.stuck[0]] = panel.stuck[1]
    return states


def nearest_profiles(model: Model, desired: ComplexArray) -> Array:
    """`nearest` on every surface of the scene."""
    parts = [nearest(panel, desired[:, panel.span]) for panel in model.panels]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def nearest_weights(panel: Panel, desired: ComplexArray) -> ComplexArray:
    """The weights (T, M), in single precision, that the surface really holds for the `nearest` profiles."""
    return panel.responses(nearest(panel, desired), np.complex64)


@lru_cache(maxsize=16)
def rounding_loss(panel: Panel) -> float:
    """The factor on the PEB when evenly spread phases are rounded to the states: 1.11 at 2 bits, π/2 at 1 bit."""
    if panel.alphabet is None:
        return 1.0
    kept = abs(np.mean(np.exp(-1j * _PHASES) * panel.alphabet[_best_states(panel)]))
    return float(panel.elements / max(kept * (panel.elements - panel.stuck.shape[1]), 1e-9))


def has_many_controls(panel: Panel) -> bool:
    """Whether enough elements work, each with a state of its own, for their rounding errors to average out."""
    elements = np.count_nonzero(panel.present)
    small = elements < _EVEN_ELEMENTS or min(panel.shape) < _EVEN_SIDE
    return not (small or panel.block != (1, 1) or panel.stuck.shape[1] > _EVEN_STUCK_SHARE * elements)


def rounds_evenly(panel: Panel, point: RealArray) -> bool:
    """Whether rounding a beam at `point` acts like noise. It does not on a small or grouped surface, nor near a
    mirror direction, where the beam's phases bunch up and some overall phases round far better than others."""
    if not has_many_controls(panel):
        return False
    if panel.alphabet is None:
        return True
    b = panel.steering(point[None], np.float32)[0]
    if panel.gains is not None:
        b = phasor(np.angle(b[panel.present]))
    # Phases that bunch up at n evenly spaced values show in the mean of bⁿ.
    harmonics = np.cumprod(np.broadcast_to(b, (min(len(panel.alphabet), _HARMONICS), len(b))), axis=0)
    return bool(np.abs(harmonics.sum(1)).max() < _EVEN_HARMONIC * len(b))


def _diamond_sectors(desired: ComplexArray) -> IntArray:
    """Sectors that are evenly spaced along the diamond |Re| + |Im| = 1, not along the circle. They are found about
    four times faster than an arctangent, and this is the inner loop of every design."""
    position = np.abs(desired.real) + np.abs(desired.imag)
    np.divide(desired.real, np.maximum(position, 1e-37, out=position), out=position)
    np.copysign(1 - position, desired.imag, out=position)  # from −2 to 2 as the phase goes from −π to π
    position *= _SECTORS / 4
    position += _SECTORS / 2
    return position.astype(np.intp)


@lru_cache(maxsize=32)
def _best_states(panel: Panel, diamond: bool = False) -> IntArray:
    """For each sector of the circle, or of the `diamond`, the state that reaches farthest in its direction."""
    assert panel.alphabet is not None
    real = 1 - np.abs(_PHASES) * (2 / np.pi)
    directions = real + 1j * np.copysign(1 - np.abs(real), _PHASES) if diamond else np.exp(1j * _PHASES)
    return (directions.conj()[:, None] * panel.alphabet).real.argmax(1).astype(STATE)


def _summed_over_groups(panel: Panel, desired: ComplexArray) -> ComplexArray:
    """Each element gets the sum of the desired responses of its group's working elements."""
    (rows, columns), (high, wide) = panel.shape, panel.block
    desired = desired * panel.present
    desired[:, panel.stuck[0]] = 0
    blocks = desired.reshape(-1, rows // high, high, columns // wide, wide)
    return np.broadcast_to(blocks.sum((2, 4), keepdims=True), blocks.shape).reshape(len(desired), -1)
