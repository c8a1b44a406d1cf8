"""How well a position explains the samples once every linear unknown is fitted out.

    y_t = exp(j θ τ_t) · (Σ_s β_s g_st(p) + static) + noise

A hypothesis is four numbers: the position p in m, and the turn θ in rad that a frequency offset causes from the
middle of the slots to their end (τ runs from about −1 to 1). K hypotheses are handled at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rishil.model.arrays import Array, energy, orthonormal, phasor, project_out, real_gram
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.nuisances import nuisances_of
from rishil.model.panel import Panel, observable_directions
from rishil.model.prior import Motion
from rishil.model.profiles import Slots

_TURN_STEP_RAD = 0.9  # leaves at most 7 % of a peak's height between two trial offsets
_MAX_TURNS = 4096


class Likelihood:
    """Costs are squared residuals, with the samples scaled to unit energy.

    `motion` moves the user during the slots, and widens the offsets that are tried by its Doppler shift.
    """

    fineness = 1  # of the search's grid

    def __init__(self, model: Model, slots: Slots, motion: Motion | None = None) -> None:
        self.panels: Sequence[Panel] = model.panels
        self.static = model.unknowns.static_path
        self.weights: dict[Any, Array] = {np.float64: model.responses(slots.profiles)}
        self.weights[np.float32] = self.weights[np.float64].astype(np.complex64)
        self._blind = {panel: _blind_side(panel, slots.profiles) for panel in self.panels}
        largest = np.abs(slots.samples.view(float)).max() or 1.0  # squaring raw samples could overflow
        samples = (slots.samples.view(float) / largest).view(complex)
        self.samples = samples / (np.linalg.norm(samples) or 1.0)

        self.nuisances = nuisances_of(model, len(slots), slots.times_s, None if slots.times_s is None else motion)
        self.tau, self.half_span_s, self.max_turn = (
            self.nuisances.tau,
            self.nuisances.half_span_s,
            self.nuisances.max_turn,
        )
        self._less_static = self.nuisances.less_static
        moves = motion is not None and slots.times_s is not None and motion.velocity_m_s.any()
        self.velocity_m_s = motion.velocity_m_s if motion and moves else None
        steps = int(np.ceil(self.max_turn / _TURN_STEP_RAD))
        if 2 * steps > max(_MAX_TURNS, 4 * len(slots)):
            offset_hz = self.max_turn / (2 * np.pi * self.half_span_s)
            raise InputError(
                f"an offset of up to {offset_hz:g} Hz over {2 * self.half_span_s:g} s is too much to search; "
                "lower max_frequency_offset_hz, or check that the times are in seconds"
            )
        self.turns = np.linspace(-self.max_turn, self.max_turn, 2 * steps + 1)
        if self.static and steps:
            self.turns = np.append(self.turns, self._static_turn())
        self._trials = self._less_static(self._unturned(self.turns))
        self._unexplained = energy(self._trials)

        self.null_cost = float(self._unexplained.min())  # with no path through the surface
        unknowns = 2 * (len(self.panels) + len(self.nuisances.static_rows)) + len(model.free_axes) + (steps > 0)
        self.dof = 2 * len(slots) - unknowns  # real numbers left over to tell the noise level

    def scores(self, patterns: Array) -> tuple[Array, Array, Array]:
        """For one surface's patterns g, (N, T): the energy explained, |gᴴy|² / gᴴg; the matched power |gᴴy|²,
        which is high where the profiles point; and the best turn. Each is (N,)."""
        patterns = self._less_static(patterns)
        matched = np.abs(patterns @ self._trials.conj().T.astype(patterns.dtype)) ** 2
        explained = matched / np.maximum(energy(patterns), 1e-12)[:, None]
        if len(self.turns) == 1:
            return explained[:, 0], matched[:, 0], np.zeros(len(patterns))
        explained += (self.null_cost - self._unexplained).astype(explained.dtype)
        best = explained.argmax(1)
        return explained.max(1), matched[np.arange(len(best)), best], self.turns[best]

    def linearize(self, hypotheses: Array, real: type = np.float64) -> tuple[Array, Array]:
        """Residuals (K, n) and the model's slopes (K, 4, n), in real numbers, with the linear unknowns fitted out."""
        count = len(hypotheses)
        seen = [self._seen(panel, hypotheses[:, :3], real) for panel in self.panels]
        samples = self._unturned(hypotheses[:, 3])
        centred = self._less_static(samples)
        units = orthonormal([g for g, _ in seen])
        residual = project_out(units, centred[:, None])[:, 0]
        slopes = np.zeros((count, 4, len(self.samples)), complex)
        fitted = centred - residual
        for (g, derivative), unit in zip(seen[::-1], units[::-1], strict=True):  # back-substitution
            size = np.vecdot(unit, g)
            gain = np.vecdot(unit, fitted) / np.where(size == 0, np.inf, size.real)
            fitted = fitted - gain[:, None] * g
            slopes[:, :3] += gain[:, None, None] * derivative
        if self.max_turn:
            slopes[:, 3] = self.nuisances.offset_slope(samples - residual)
        return residual.view(float), project_out(units, slopes).view(float)

    def leap(self, hypotheses: Array) -> Array:
        """The step (K, 3) to the best fit of y ∝ g + D·step, for one surface.

        Designed profiles put a null beside the user, where the gain fits to zero and Gauss-Newton stalls. In the
        real coordinates x = (1, step), the fit is a Rayleigh quotient of rank two, whose top is known in closed form.
        """
        g, derivative = self._seen(self.panels[0], hypotheses[:, :3], np.float32)
        columns = np.concatenate([g[:, None], derivative], axis=1)
        gram = real_gram(columns)
        gram += (1e-12 * np.trace(gram, axis1=1, axis2=2) + 1e-30)[:, None, None] * np.eye(4)
        matched = (columns.conj() @ self._less_static(self._unturned(hypotheses[:, 3]))[:, :, None]).view(float)
        solved = np.linalg.solve(gram, matched)
        x = (solved @ np.linalg.eigh(matched.mT @ solved)[1][:, :, 1:])[:, :, 0]
        return x[:, 1:] / np.where(np.abs(x[:, :1]) > 1e-30, x[:, :1], np.inf)

    def constant_log_odds(self, residual: Array) -> float:
        """For a static path that the scene does not list, from a residual (n,) of `linearize`."""
        values = residual.view(complex)
        share = abs(values.sum()) ** 2 / (len(values) * (residual @ residual) + 1e-30)
        return -self.dof / 2 * float(np.log(max(1 - share, 1e-12)))

    def error_paths(self, hypothesis: Array) -> tuple[Array, Array]:
        """How errors in the elements' responses would show in the residual, (2 M, n), and how the linear unknowns
        would, as real rows."""
        paths = self._less_static(self.weights[np.float32].T).T.conj()
        rows = np.stack([paths, 1j * paths], axis=1).reshape(2 * len(paths), -1)  # Re and Im of each slot
        linear = [self._seen(panel, hypothesis[None, :3], np.float32)[0][0] for panel in self.panels]
        columns = np.vstack([*linear, self.nuisances.static_rows], dtype=complex)
        return np.ascontiguousarray(rows).view(np.float32).T, np.vstack([columns, 1j * columns]).view(float)

    def _seen(self, panel: Panel, points: Array, real: type) -> tuple[Array, Array]:
        """g, (K, T), and ∂g/∂p in the scene's axes, (K, 3, T), each less its static part."""
        seen, directions = panel.seen(self.weights[real], points)
        g, derivative = seen[:, 0], observable_directions(directions, self._blind[panel]).mT @ seen[:, 1:]
        if self.velocity_m_s is not None:
            g = g + (self.velocity_m_s @ derivative) * (self.tau * self.half_span_s)
        return self._less_static(g), self._less_static(derivative)

    def _static_turn(self) -> float:
        """The turn that best explains the samples as a static path alone. That path may dwarf the surface's, and then
        what the even trial steps leave of it hides the peak."""
        turn = self.turns[np.abs(self._unturned(self.turns).sum(1)).argmax()]
        for _ in range(4):
            samples = self._unturned(np.array([turn]))[0]
            aligned = samples * samples.sum().conj()
            step = aligned.imag @ self.tau / max(aligned.real @ self.tau**2, 1e-30)
            turn += np.clip(step, -_TURN_STEP_RAD / 2, _TURN_STEP_RAD / 2)
        return float(np.clip(turn, -self.max_turn, self.max_turn))

    def _unturned(self, turns: Array) -> Array:
        if not self.max_turn:
            return np.broadcast_to(self.samples, (len(turns), len(self.samples)))
        return self.samples * phasor(-turns[:, None] * self.tau)


def _blind_side(panel: Panel, profiles: Array) -> Array | None:
    """If every profile has identical rows, or columns, the surface acts as a line: this is the line's direction."""
    grid = profiles[:, panel.span].reshape(-1, *panel.shape)
    for side, line in enumerate((grid[:, :1], grid[:, :, :1])):
        if (grid[0] == line[0]).all() and (grid == line).all():
            return panel.axes[side]
    return None
