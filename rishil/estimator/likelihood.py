"""How well the values of the unknowns explain complex samples, under the model of `rishil.model.forward`.

Each surface's gain β and the static path are linear unknowns, so they are fitted out by least squares. That is
variable projection. The gain is flat over the band here; `refine.py` fits its shape.

Once a path's delay is undone, its signal varies slowly over the band. So the F frequencies are reduced to Q nodes of
Gaussian quadrature, which keep every polynomial of degree below Q. That is a gate in delay around the path, and it
makes the cost of a fit almost independent of F. At one frequency, F = Q = 1. `power.py` does the same for magnitudes.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rishil.estimator.offsets import less_offsets, trial_offsets
from rishil.estimator.solver import SMALLEST_COST, Linearized
from rishil.model.arrays import Array, BoolArray, ComplexArray, RealArray, energy, orthonormal, phasor, project_out
from rishil.model.blocks import OFFSET, PATH, POSITION, Block, Blocks, frequency_offset, path_length, position, velocity
from rishil.model.forward import path_m, surface_path
from rishil.model.measurement import Model
from rishil.model.nuisances import nuisances_of
from rishil.model.panel import Panel
from rishil.model.prior import Motion
from rishil.model.profiles import Slots
from rishil.model.quadrature import gate_nodes

BEHIND_SURFACE = 2.0  # is added to the cost there; a position in front costs at most 1
_CHUNK_VALUES = 2**21  # sets of values times samples in memory at once


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The model around one set of values, for n real numbers: Q nodes by T slots, and two for a complex sample.

    A relative error e_m in one element's signal changes number (q, t) by gains[q, t] · w_tm · steering[q, m] · e_m.
    """

    signal: RealArray  # (n,): the fitted paths through the surfaces
    residual: RealArray  # (n,)
    slopes: RealArray  # (H, n): of the model, with the linear unknowns fitted out
    linear: RealArray  # (k, n): what the linear unknowns can add, apart from the static path
    gains: list[ComplexArray]  # (Q, T) for each surface
    steering: list[ComplexArray]  # (Q, its elements) for each surface

    def as_values(self, series: ComplexArray) -> RealArray:
        """Changes of the samples, (C, Q, T), as rows (C, n). Power readings have one real value a slot, and complex
        samples two."""
        flat = np.ascontiguousarray(series).reshape(len(series), self.gains[0].size)
        return flat.real if flat.shape[1] == len(self.residual) else flat.view(float)

    def as_series(self, values: RealArray) -> ComplexArray:
        """The transpose of `as_values`."""
        flat = values + 0j if values.shape[1] == self.gains[0].size else values.view(complex)
        return flat.reshape(len(values), *self.gains[0].shape)


class Likelihood:
    """A cost is a squared residual, with the samples, (F, T), scaled to unit energy.

    The unknowns are those that the scene asks for, and any `more`. `motion` moves the user during the slots at a known
    velocity, and widens the offsets that are tried by its Doppler shift.
    """

    power_only = free_running = False
    ignored_cost = 0.0  # energy at other delays, which `arrivals.py` leaves out once it has chosen a path

    def __init__(self, model: Model, slots: Slots, motion: Motion | None = None, more: Sequence[Block] = ()) -> None:
        self.model = model = model.with_holes_of(slots.samples)
        self.slots = slots
        self.panels: Sequence[Panel] = model.panels
        self.weights = _in_both_precisions(model.responses(slots.profiles))
        self._lines = {panel.span.start: _line_of(panel, slots.profiles) for panel in self.panels}
        self.samples = _unit_energy((slots.samples.reshape(len(slots), -1) * model.used).T)

        self.nodes = gate_nodes(model)
        self.gain_shape = np.ones(len(self.nodes), complex)
        self.detuning = model.wavenumbers - model.wavenumbers.mean()  # (F,) in rad/m
        self.band_variance = float(self.detuning @ self.detuning) / len(self.detuning)
        self.period_m = 2 * np.pi / (self.detuning[1] - self.detuning[0]) if model.wideband else np.inf
        self.resolution_m = self.period_m / len(self.detuning)

        self.motion = None if slots.times_s is None else motion
        self.nuisances = nuisances = nuisances_of(model, len(slots), slots.times_s, self.motion)
        blocks = [position()]
        if nuisances.max_offset_hz:
            blocks.append(frequency_offset(nuisances.times_s, nuisances.max_offset_hz))
        if model.wideband and model.delay_s is None:
            blocks.append(path_length())
        if self.motion and self.motion.velocity_m_s.any():
            blocks.append(velocity(nuisances.times_s, self.motion.velocity_m_s, self.motion.velocity_m_s))
        self.blocks = Blocks(*blocks, *more)
        self.fitted_count = int(self.blocks.free.sum()) - 3 + len(model.free_axes)
        # The real numbers left over to tell the noise level, if each slot gave one sample.
        self.dof = 2 * (len(slots) - len(self.panels) - len(nuisances.static_rows)) - self.fitted_count

        self.offsets_hz = trial_offsets(self.samples, nuisances)
        self.trials = nuisances.less_static(less_offsets(self.samples, nuisances, self.offsets_hz))  # (R, F, T)
        self.unexplained = energy(self.trials.reshape(len(self.trials), -1))
        self.null_cost = float(self.unexplained.min())  # with no path through the surface

    @property
    def grid_density(self) -> int:
        """A squared pattern changes twice as fast, so the search's grid must be twice as dense."""
        return 1 + self.power_only

    @property
    def node_ratios(self) -> RealArray:
        """Each node's frequency over the carrier, (Q,)."""
        return self.nodes.wavenumbers / self.model.panels[0].wavenumber

    @property
    def echo_correlation(self) -> ComplexArray | None:
        """Of an echo's values at the nodes, (Q, Q). None if its delay may be any within the gate."""
        return None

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

    def values_of(self, points: RealArray, offsets_hz: RealArray, paths_m: RealArray | None = None) -> RealArray:
        """Values (K, H). `paths_m` lead through the first of `panels`, and count only where the delay is unknown."""
        named = {POSITION: points, OFFSET: offsets_hz[:, None]}
        if PATH in self.blocks and paths_m is not None:
            longer_m = self.model.panels[0].free_path_m(points) - self.panels[0].free_path_m(points)
            named[PATH] = (paths_m + longer_m)[:, None]
        return self.blocks.packed(named)

    def path_m(self, values: RealArray) -> RealArray:
        """The length of the whole path through the first of `panels`, (K,)."""
        return path_m(self.model, self.panels[0], self.blocks, values)

    def later_m(self, values: RealArray, reference: RealArray) -> RealArray:
        """How much longer each path is than each of `reference`. Paths that are a period apart look alike."""
        return self.wrapped_m(self.path_m(values)[:, None] - self.path_m(reference))

    def wrapped_m(self, longer_m: RealArray) -> RealArray:
        """Differences of path length, brought to within half a period of zero."""
        return (longer_m + self.period_m / 2) % self.period_m - self.period_m / 2

    def competing(self, values: RealArray) -> BoolArray:
        """(K, K): which values try to explain the same arrival, so that only the better ones matter."""
        if not self.model.wideband:
            return np.ones((len(values),) * 2, bool)
        return np.abs(self.later_m(values, values)) < self.resolution_m

    def scores(self, patterns: ComplexArray) -> tuple[RealArray, RealArray, RealArray]:
        """At one frequency, for one surface's patterns g, (N, T): the energy explained, |gᴴy|² / gᴴg; the matched
        power |gᴴy|², which is high where the profiles point; and the best offset. Each is (N,)."""
        patterns = self.nuisances.less_static(patterns)
        matched = np.abs(patterns @ self.trials[:, self.model.used.argmax()].conj().T.astype(patterns.dtype)) ** 2
        explained = matched / np.maximum(energy(patterns), 1e-12)[:, None]
        if len(self.trials) == 1:
            return explained[:, 0], matched[:, 0], np.zeros(len(patterns))
        explained += (self.null_cost - self.unexplained).astype(explained.dtype)
        best = explained.argmax(1)
        return explained.max(1), matched[np.arange(len(best)), best], self.offsets_hz[best]

    def linearize(self, values: RealArray, real: type = np.float64) -> Linearized:
        size = max(1, _CHUNK_VALUES // self.samples.size)
        parts = [self._normal_equations(values[start : start + size], real) for start in range(0, len(values), size)]
        cost, gradient, hessian = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        cost = np.maximum(cost - self.ignored_cost, 0) + SMALLEST_COST
        for panel in self.panels:
            cost[~panel.faces(self.blocks.position(values))] += BEHIND_SURFACE
        return cost, gradient, hessian

    def linear_model(self, values: RealArray) -> LinearModel:
        (residual,), (slopes,), units, fitted = self.projected(values[None], np.float64)
        gains, steering = self._elements(values, fitted)
        linear = np.vstack([*units, *(1j * unit for unit in units)])
        signal = self.nuisances.less_static(self.observed(values[None])).ravel() - residual
        return LinearModel(
            signal.view(float), residual.view(float), slopes.view(float), linear.view(float), gains, steering
        )

    def measured_and_fitted(self, values: RealArray) -> tuple[Array, Array]:
        """The samples and the model's, (T,) each. A sweep is reduced to its value at the path's delay."""
        (observed,), (residual,) = self.observed(values[None]), self.projected(values[None], np.float64)[0]
        mean_over_band, phases = self.nodes.polynomials[0], self.slot_phasors(values[None])[0]
        return mean_over_band @ observed * phases, mean_over_band @ (
            observed - residual.reshape(observed.shape)
        ) * phases

    def constant_log_odds(self, residual: RealArray) -> float:
        """For a static path that the scene does not list, from the residual (n,) of a `LinearModel`."""
        values = residual.view(complex).reshape(-1, len(self.slots))
        share = float(energy(values.sum(1)) / (len(self.slots) * (residual @ residual) + 1e-30))
        return -self.dof / 2 * float(np.log(max(1 - share, 1e-12)))

    def residual_along_path(self, values: RealArray) -> float:
        """The energy of the residual that has the path's own dependence on frequency."""
        left, _, units, _ = self.projected(values[None], np.float32)
        return energy_along(*(series.reshape(len(self.nodes), -1) for series in (np.sum(units, axis=0), left)))

    def explained_by_delay(self, patterns: ComplexArray, count: int) -> RealArray:
        """The energy that each of `patterns`, (K, F, T), explains under each trial offset, at `count` path lengths over
        one period: (K, R, count)."""
        spectra = np.einsum("kft,rft->krf", patterns.conj(), self.trials, optimize=self.model.wideband)
        matched = np.abs(np.fft.ifft(spectra, count, norm="forward")) ** 2
        explained = matched / (energy(patterns).sum(1) + 1e-30)[:, None, None]
        return explained + (self.null_cost - self.unexplained)[:, None]

    def visible(self, sweeps: ComplexArray) -> ComplexArray:
        """What the slots can show of a change of the samples, (..., F, T)."""
        return self.nuisances.less_static(sweeps)

    def varying(self, values: RealArray) -> ComplexArray:
        """What the samples show, (F, T), with the phases of `values`, (H,), undone."""
        return self.visible(self.samples * self.slot_phasors(-values[None]))

    def slot_phasors(self, values: RealArray) -> ComplexArray:
        """exp(j φ_t), (K, T)."""
        phases = self.blocks.phases
        return np.ones((len(values), len(self.slots)), complex) if phases is None else phasor(values @ phases)

    def observed(self, values: RealArray) -> ComplexArray:
        """The samples at the nodes, (K, Q, T), with the phases and the delay of each set of values undone."""
        if self.model.wideband:
            undelayed = phasor(self.path_m(values)[:, None, None] * self.detuning) * self.nodes.gate
            gated = (undelayed.reshape(-1, len(self.detuning)) @ self.samples).reshape(len(values), len(self.nodes), -1)
        else:
            gated = np.broadcast_to(self.samples, (len(values), *self.samples.shape))
        return gated if self.blocks.phases is None else gated * self.slot_phasors(-values)[:, None]

    def path(self, panel: Panel, values: RealArray, real: type) -> ComplexArray:
        """`surface_path`, less its static part: (K, 1 + H, Q · T)."""
        undone_m, line = self.path_m(values) if self.model.wideband else 0.0, self._lines[panel.span.start]
        path = surface_path(
            self.model, panel, self.weights[real], self.blocks, values, self.nodes, undone_m, line, not self.motion
        )
        if self.model.wideband:
            path *= self.gain_shape[:, None]
        return self.nuisances.less_static(path).reshape(*path.shape[:2], -1)

    def projected(self, values: RealArray, real: type) -> tuple[Array, Array, list[Array], list[ComplexArray]]:
        """The residuals (K, Q · T) and the model's slopes (K, H, Q · T), with the linear unknowns fitted out;
        orthonormal vectors that span what those can add; and each surface's gain (K,)."""
        paths, observed = [self.path(panel, values, real) for panel in self.panels], self.observed(values)
        varying = self.nuisances.less_static(observed).reshape(len(values), -1)
        units = orthonormal([path[:, 0] for path in paths])
        residual = project_out(units, varying[:, None])[:, 0]
        fitted, slopes = varying - residual, np.zeros_like(paths[0][:, 1:])
        gains: list[ComplexArray] = []
        for path, unit in zip(paths[::-1], units[::-1], strict=True):  # back-substitution
            size = np.vecdot(unit, path[:, 0])
            gains.insert(0, np.vecdot(unit, fitted) / np.where(size == 0, np.inf, size.real))
            fitted = fitted - gains[0][:, None] * path[:, 0]
            slopes += gains[0][:, None, None] * path[:, 1:]
        if self.blocks.phases is not None:
            self._add_phase_slopes(slopes, observed - residual.reshape(observed.shape))
        return residual, project_out(units, slopes), units, gains

    def _elements(self, values: RealArray, fitted: list[ComplexArray]) -> tuple[list[Array], list[Array]]:
        """The `gains` and `steering` of a `LinearModel`, from each surface's fitted gain."""
        point, undone_m = self.blocks.position(values[None]), self.path_m(values[None])
        gains, steering = [], []
        for panel, gain in zip(self.panels, fitted, strict=True):
            delayed = self.nodes.delayed(path_m(self.model, panel, self.blocks, values[None]) - undone_m)
            gains.append(np.outer(gain * delayed, np.ones(len(self.slots))))
            steering.append(panel.steering_over_band(point, self.nodes.wavenumbers, np.float32)[0])
        return gains, steering

    def _add_phase_slopes(self, slopes: ComplexArray, fitted: ComplexArray) -> None:
        assert self.blocks.phases is not None
        rows = np.flatnonzero(self.blocks.phases.any(1))
        own = self.nuisances.less_static(1j * self.blocks.phases[rows, None] * fitted[:, None])
        slopes[:, rows] += own.reshape(*own.shape[:2], -1)

    def _normal_equations(self, values: RealArray, real: type) -> Linearized:
        """Outside the gate there is no path through the surface, but the static path there still tells the phases."""
        cost, gradient, hessian = normal_equations(*self.projected(values, real)[:2])
        if not self.model.wideband:
            return cost, gradient, hessian
        inside = self.observed(values)
        if self.blocks.phases is None:
            return cost + self.unexplained[0] - energy(self.nuisances.less_static(inside)).sum(1), gradient, hessian
        for sign, series in ((1, self.samples * self.slot_phasors(-values)[:, None]), (-1, inside)):
            residual = self.nuisances.less_static(series)
            slopes = np.zeros((*values.shape, series[0].size), complex)
            self._add_phase_slopes(slopes, series - residual)
            more = normal_equations(residual.reshape(len(values), -1), slopes)
            cost, gradient, hessian = cost + sign * more[0], gradient + sign * more[1], hessian + sign * more[2]
        return cost, gradient, hessian


def normal_equations(residual: Array, slopes: Array) -> Linearized:
    residual, slopes = residual.view(float), slopes.view(float)
    return np.vecdot(residual, residual), np.matvec(slopes, residual), slopes @ slopes.mT


def energy_along(signal: ComplexArray, residual: ComplexArray) -> float:
    """Σ_t |ĝ_tᴴ r_t|², with ĝ_t the unit vector along slot t's `signal`. Both are (frequencies, T)."""
    return float((np.abs(np.vecdot(signal.T, residual.T)) ** 2 / (energy(signal.T) + 1e-30)).sum())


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
