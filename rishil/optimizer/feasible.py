"""From wished-for element responses to profiles that the board can hold."""

from functools import lru_cache

import numpy as np

from rishil.model.arrays import Array
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.profiles import STATE

_SECTORS = 4096
_PHASES = (np.arange(_SECTORS) + 0.5) * 2 * np.pi / _SECTORS - np.pi


def nearest(panel: Panel, wishes: Array) -> Array:
    """The profiles (T, M) that maximise Re Σ conj(wish) · w, with groups and stuck elements respected.

    Only a wish's phase matters, so weak states are not preferred where a beam is weak: energy is worth more.
    """
    if panel.block != (1, 1):
        wishes = _pooled(panel, wishes)
    if panel.alphabet is None:
        size = np.abs(wishes)
        return np.where(size > 0, wishes / np.maximum(size, 1e-30), 1)
    sector = np.arctan2(wishes.imag, wishes.real)
    sector *= _SECTORS / (2 * np.pi)
    sector += _SECTORS / 2
    states = _best_states(panel).take(sector.astype(np.intp), mode="clip")
    if panel.block == (1, 1):
        states[:, panel.stuck[0]] = panel.stuck[1]
    return states


def nearest_profiles(model: Model, wishes: Array) -> Array:
    """`nearest` on every surface of the scene."""
    parts = [nearest(panel, wishes[:, panel.span]) for panel in model.panels]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def answer(panel: Panel, wishes: Array) -> Array:
    """The weights (T, M), in single precision, that the surface really holds for `wishes`."""
    return panel.responses(nearest(panel, wishes), np.complex64)


@lru_cache(maxsize=16)
def rounding_loss(panel: Panel) -> float:
    """The factor on the PEB when evenly spread phases are rounded to the states: 1.11 at 2 bits, π/2 at 1 bit."""
    if panel.alphabet is None:
        return 1.0
    kept = abs(np.mean(np.exp(-1j * _PHASES) * panel.alphabet[_best_states(panel)]))
    return float(panel.elements / max(kept * (panel.elements - panel.stuck.shape[1]), 1e-9))


@lru_cache(maxsize=16)
def _best_states(panel: Panel) -> Array:
    assert panel.alphabet is not None
    return (np.exp(-1j * _PHASES)[:, None] * panel.alphabet).real.argmax(1).astype(STATE)


def _pooled(panel: Panel, wishes: Array) -> Array:
    """Each element gets the sum of the wishes of its group's working elements."""
    (rows, columns), (high, wide) = panel.shape, panel.block
    wishes = wishes.copy()
    wishes[:, panel.stuck[0]] = 0
    blocks = wishes.reshape(-1, rows // high, high, columns // wide, wide)
    return np.broadcast_to(blocks.sum((2, 4), keepdims=True), blocks.shape).reshape(len(wishes), -1)
