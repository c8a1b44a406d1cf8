"""How well a position explains the samples at one frequency, by variable projection.

    y_t = exp(j θ τ_t) · (Σ_s β_s g_st(p) + static) + noise

For a given position the gains β and the static path are linear unknowns, so they are fitted out by least squares, and
only the position is searched. A hypothesis is H = 4 numbers: the position p in m, and the turn θ in rad that a
frequency offset causes from the middle of the slots to their end (τ runs from about −1 to 1). K hypotheses are handled
at once. `wideband.py` extends this to sweeps, and `power.py` to magnitudes.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rishil.model.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    RealArray,
    energy,
    orthonormal,
    phasor,
    project_out,
    real_gram,
)
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.nuisances import nuisances_of
from rishil.model.panel import Panel, observable_directions
from rishil.model.prior import Motion
from rishil.model.profiles import Slots

_TURN_STEP_RAD = 0.9  # leaves at most 7 % of a peak's height between two trial offsets
_MAX_TURNS = 4096  # trial offsets; more than this, and than four a slot, means that a unit is wrong
_NEWTON_STEPS = 4  # from half a trial step away, these reach rounding error


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The model around one hypothesis, for n real values: Q frequencies by T slots, and two for a complex sample.

    A relative error e_m in one element's signal changes value (q, t) by levers[q, t] · w_tm · steering[q, m] · e_m.
    """

    signal: RealArray  # (n,): the fitted paths through the surfaces
    residual: RealArray  # (n,)
    slopes: RealArray  # (H, n): of the model, with the linear unknowns fitted out
    linear: RealArray  # (k, n): what the linear unknowns can add, apart from the static path
    levers: list[ComplexArray]  # (Q, T) for each surface
    steering: list[ComplexArray]  # (Q, its elements) for each surface


class Likelihood:
    """A cost is a squared residual, with the samples scaled to unit energy.

    `motion` moves the user during the slots, and widens the offsets that are tried by its Doppler shift.
    """

    fineness = 1  # of the search's grid
    # One frequency is a band of one point. `WidebandLikelihood` says what these four mean.
    node_ratios: RealArray = np.ones(1)
    polynomials: RealArray = np.ones((1, 1))
    gain_shape: ComplexArray = np.ones(1, complex)
    ignored_cost = 0.0

    def __init__(self, model: Model, slots: Slots, motion: Motion | None = None) -> None:
        self.model = model
        self.panels: Sequence[Panel] = model.panels
        self.weights = _in_both_precisions(model.responses(slots.profiles))
        self._lines = {panel.span.start: _line_of(panel, slots.profiles) for panel in self.panels}
        self.samples = _unit_energy(slots.samples.T if model.wideband else slots.samples.ravel())  # slots run last

        self.nuisances = nuisances_of(model, len(slots), slots.times_s, None if slots.times_s is None else motion)
        self.tau, self.half_span_s = self.nuisances.tau, self.nuisances.half_span_s
        self.max_turn = self.nuisances.max_turn
        self.limits = np.array([self.max_turn])  # each number of a hypothesis after the position lies within ± these
        moves = motion is not None and slots.times_s is not None and motion.velocity_m_s.any()
        self.velocity_m_s = motion.velocity_m_s if motion and moves else None

        self.turns = self._trial_turns()
        self.trials = self.nuisances.less_static(self._unturned(self.samples, self.turns))
        self._unexplained = energy(self.trials.reshape(len(self.turns), -1))
        self.null_cost = float(self._unexplained.min())  # with no path through the surface
        unknowns = 2 * (len(self.panels) + len(self.nuisances.static_rows)) + len(model.free_axes) + (self.max_turn > 0)
        self.dof = 2 * len(slots) - unknowns  # real numbers left over to tell the noise level

    @property
    def switched_together(self) -> int:
        """How many elements hold the same state in every slot: a group, or a whole row or column."""
        counts = []
        for panel in self.panels:
            line = self._lines[panel.span.start]
            side = None if line is None else int(np.abs(panel.axes[:2] @ line).argmax())
            counts.append(panel.block[0] * panel.block[1] if side is None else panel.shape[side])
        return min(counts)

    def changed(self, **attributes: Any) -> Self:
        """A copy with other attributes, which shares the rest."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def through(self, surfaces: Sequence[Panel]) -> Self:
        """The likelihood in which the other surfaces are noise."""
        return self.changed(panels=tuple(surfaces))

    def with_gains(self, gains: ComplexArray, gain_shape: ComplexArray) -> Self:
        """The likelihood of a bench with these further gains, (M,) over the elements and (Q,) over the band."""
        return self.changed(weights=_in_both_precisions(self.weights[np.float64] * gains), gain_shape=gain_shape)

    def scores(self, patterns: ComplexArray) -> tuple[RealArray, RealArray, RealArray]:
        """For one surface's patterns g, (N, T): the energy explained, |gᴴy|² / gᴴg; the matched power |gᴴy|²,
        which is high where the profiles point; and the best turn. Each is (N,)."""
        patterns = self.nuisances.less_static(patterns)
        matched = np.abs(patterns @ self.trials.conj().T.astype(patterns.dtype)) ** 2
        explained = matched / np.maximum(energy(patterns), 1e-12)[:, None]
        if len(self.turns) == 1:
            return explained[:, 0], matched[:, 0], np.zeros(len(patterns))
        explained += (self.null_cost - self._unexplained).astype(explained.dtype)
        best = explained.argmax(1)
        return explained.max(1), matched[np.arange(len(best)), best], self.turns[best]

    def hypotheses_at(self, points: RealArray) -> RealArray:
        """Hypotheses (K, H) at `points`, (K, 3), with the other numbers that suit the first surface's path best."""
        if not self.max_turn:
            return np.column_stack([points, np.zeros(len(points))])
        panel = self.panels[0]
        patterns = panel.steering(points, np.float32) @ self.weights[np.float32][:, panel.span].T
        return np.column_stack([points, self.scores(patterns)[2]])

    def competing(self, hypotheses: RealArray) -> BoolArray:
        """(K, K): which hypotheses try to explain the same arrival, so that only the better one matters."""
        return np.ones((len(hypotheses),) * 2, bool)

    def linearize(self, hypotheses: RealArray, real: type = np.float64) -> tuple[RealArray, RealArray]:
        """Residuals (K, n) and the model's slopes (K, H, n), in real numbers, with the linear unknowns fitted out."""
        residual, slopes, _, _ = self._fit(hypotheses, real)
        return residual.view(float), slopes.view(float)

    def linear_model(self, hypothesis: RealArray) -> LinearModel:
        (residual,), (slopes,), units, gains = self._fit(hypothesis[None], np.float64)
        levers: list[ComplexArray] = []
        steering: list[ComplexArray] = []
        for panel, (gain,) in zip(self.panels, gains, strict=True):
            at_nodes = [panel.at(panel.wavenumber * ratio) for ratio in self.node_ratios]
            steering.append(np.vstack([node.steering(hypothesis[None, :3], np.float32) for node in at_nodes]))
            levers.append(np.outer(gain * self._path_factors(panel, hypothesis[None])[0], np.ones(len(self.tau))))
        linear = np.vstack([*units, *(1j * unit for unit in units)])
        signal = self.nuisances.less_static(self.observed(hypothesis[None])).ravel() - residual
        return LinearModel(
            signal.view(float), residual.view(float), slopes.view(float), linear.view(float), levers, steering
        )

    def linear_fit_step(self, hypotheses: RealArray) -> RealArray:
        """The step (K, 3) to the best fit of y ∝ g + D · step, for one surface, with D = ∂g/∂p.

        Designed profiles put a null beside the user, where the gain fits to zero and Gauss-Newton stalls. In the
        real coordinates x = (1, step), the fit is a Rayleigh quotient of rank two, whose maximum has a closed form.
        """
        g, derivative = self._patterns(self.panels[0], hypotheses, np.float32)
        columns = np.concatenate([g[:, None], derivative[:, :3]], axis=1)
        gram = real_gram(columns)
        gram += (1e-12 * np.trace(gram, axis1=1, axis2=2) + 1e-30)[:, None, None] * np.eye(4)
        observed = self.nuisances.less_static(self.observed(hypotheses)).reshape(len(g), -1, 1)
        matched = (columns.conj() @ observed).view(float)
        solved = np.linalg.solve(gram, matched)
        x = (solved @ np.linalg.eigh(matched.mT @ solved)[1][:, :, 1:])[:, :, 0]
        return x[:, 1:] / np.where(np.abs(x[:, :1]) > 1e-30, x[:, :1], np.inf)

    def constant_log_odds(self, residual: RealArray) -> float:
        """For a static path that the scene does not list, from the residual (n,) of a `LinearModel`."""
        values = residual.view(complex).reshape(-1, len(self.tau))
        share = float(energy(values.sum(1)) / (len(self.tau) * (residual @ residual) + 1e-30))
        return -self.dof / 2 * float(np.log(max(1 - share, 1e-12)))

    def _fit(
        self, hypotheses: RealArray, real: type
    ) -> tuple[ComplexArray, ComplexArray, list[ComplexArray], list[ComplexArray]]:
        """The residuals (K, n/2) and slopes (K, H, n/2); orthonormal vectors that span the patterns; each gain (K,)."""
        count = len(hypotheses)
        patterns = [self._patterns(panel, hypotheses, real) for panel in self.panels]
        observed = self.observed(hypotheses)
        varying = self.nuisances.less_static(observed).reshape(count, -1)
        units = orthonormal([g for g, _ in patterns])
        residual = project_out(units, varying[:, None])[:, 0]
        slopes = np.zeros((count, hypotheses.shape[1], varying.shape[1]), complex)
        fitted = varying - residual
        gains: list[ComplexArray] = []
        for (g, derivative), unit in zip(patterns[::-1], units[::-1], strict=True):  # back-substitution
            size = np.vecdot(unit, g)
            gains.insert(0, np.vecdot(unit, fitted) / np.where(size == 0, np.inf, size.real))
            fitted = fitted - gains[0][:, None] * g
            slopes[:, : derivative.shape[1]] += gains[0][:, None, None] * derivative
        if self.max_turn:
            slopes[:, 3] = self.nuisances.offset_slope(observed - residual.reshape(observed.shape)).reshape(count, -1)
        return residual, project_out(units, slopes), units, gains

    def observed(self, hypotheses: RealArray) -> ComplexArray:
        """The samples with each hypothesis's frequency offset undone, (K, ..., T)."""
        return self._unturned(self.samples, hypotheses[:, 3])

    def _path_factors(self, panel: Panel, hypotheses: RealArray) -> ComplexArray:
        """What multiplies a surface's pattern at each frequency, (K, Q), apart from its gain and `gain_shape`."""
        return np.ones((len(hypotheses), 1), complex)

    def _patterns(self, panel: Panel, hypotheses: RealArray, real: type) -> tuple[ComplexArray, ComplexArray]:
        """g, (K, T), and ∂g/∂p in the scene's axes, (K, 3, T), each less its static part."""
        seen, directions = panel.seen(self.weights[real], hypotheses[:, :3])
        g, derivative = seen[:, 0], observable_directions(directions, self._lines[panel.span.start]).mT @ seen[:, 1:]
        if self.velocity_m_s is not None:
            g = g + (self.velocity_m_s @ derivative) * (self.tau * self.half_span_s)
        return self.nuisances.less_static(g), self.nuisances.less_static(derivative)

    def _trial_turns(self) -> RealArray:
        steps = int(np.ceil(self.max_turn / _TURN_STEP_RAD))
        if 2 * steps > max(_MAX_TURNS, 4 * len(self.tau)):
            offset_hz = self.max_turn / (2 * np.pi * self.half_span_s)
            raise InputError(
                f"an offset of up to {offset_hz:g} Hz over {2 * self.half_span_s:g} s is too much to search; "
                "lower max_frequency_offset_hz, or check that the times are in seconds"
            )
        turns = np.linspace(-self.max_turn, self.max_turn, 2 * steps + 1)
        return np.append(turns, self._static_turn(turns)) if self.model.unknowns.static_path and steps else turns

    def _static_turn(self, turns: RealArray) -> float:
        """The turn that best explains the samples as a static path alone, by Newton's method from the best of `turns`.
        That path may dwarf the surface's, and then what the even trial steps leave of it hides the peak."""
        series = self.samples.reshape(-1, len(self.tau))
        turn = turns[energy(phasor(-turns[:, None] * self.tau) @ series.T).argmax()]
        for _ in range(_NEWTON_STEPS):
            unturned = series * phasor(-turn * self.tau)
            aligned = unturned.sum(1).conj() @ unturned
            step = aligned.imag @ self.tau / max(aligned.real @ self.tau**2, 1e-30)
            turn += np.clip(step, -_TURN_STEP_RAD / 2, _TURN_STEP_RAD / 2)
        return float(np.clip(turn, -self.max_turn, self.max_turn))

    def _unturned(self, series: ComplexArray, turns: RealArray) -> ComplexArray:
        if not self.max_turn:
            return np.broadcast_to(series, (len(turns), *series.shape))
        return series * phasor(-turns[:, None] * self.tau).reshape(len(turns), *[1] * (series.ndim - 1), -1)


def _in_both_precisions(weights: ComplexArray) -> dict[type, Array]:
    """By real type: the search runs in single precision, and the last steps in double."""
    return {np.float64: weights, np.float32: weights.astype(np.complex64)}


def _unit_energy(samples: ComplexArray) -> ComplexArray:
    parts = np.ascontiguousarray(samples, complex).view(float)
    parts = parts / (np.abs(parts).max() or 1.0)  # squaring raw samples could overflow
    return (parts / (np.linalg.norm(parts) or 1.0)).view(complex)


def _line_of(panel: Panel, profiles: Array) -> RealArray | None:
    """If every profile has identical rows, or columns, the surface acts as a line: this is the line's direction."""
    grid = profiles[:, panel.span].reshape(-1, *panel.shape)
    for side, line in enumerate((grid[:, :1], grid[:, :, :1])):
        if (grid[0] == line[0]).all() and (grid == line).all():
            return panel.axes[side]
    return None
