"""The fit of a window: its route and its gains, by generalized least squares under the clutter's covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rishil.estimator.clutter import Clutter
from rishil.estimator.motion import ROUTE, shares_of
from rishil.estimator.solver import Linearized, Problem, solve
from rishil.estimator.window import Window, gain_shapes
from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray, energy
from rishil.model.blocks import PATH, Block, Blocks, Effect, path_length
from rishil.model.imperfections import correlated_errors, element_deviations

GAIN, GAIN_SHAPE = "log_gain", "gain_shape"

_CONVERGED = 60.0  # χ² of a step, which is still taken. The next batch's fit goes on from there
_MOST_STEPS = 4
# The clutter is learnt from the slots that are fitted, which flatters the fit in proportion to the values that it uses.
_OVERFIT = 2.2
_GAIN_SHAPE = 0.1  # standard deviation of each of its coefficients
# The log gain's drift over half a window: at rest, and for each radian that the route spans from the surface.
_DRIFT, _DRIFT_PER_RAD = 0.003, 0.2
# A precision in 1/m² that only keeps the steps finite where the samples tell nothing. A phase is worth 1 / k of range.
_LOOSE = 0.03


@dataclass(frozen=True, eq=False)
class RouteFit:
    window: Window
    clutter: Clutter
    knots: IntArray
    blocks: Blocks
    slopes: ComplexArray  # (Q, T, H), whitened
    covariance: RealArray  # (H, H), from the clutter and the priors
    offset_hz: float | None

    @cached_property
    def whitened(self) -> tuple[ComplexArray, ComplexArray]:
        """The signal and the residual, (Q, T) each."""
        signal = self.window.signal
        both = self.clutter.whitened(np.stack([signal, self.window.observed - signal], 2))
        return both[:, :, 0], both[:, :, 1]

    @cached_property
    def snr(self) -> float:
        """The signal over the clutter, in a slot."""
        return float(energy(self.whitened[0].ravel())) / len(self.window)

    @cached_property
    def leverages(self) -> RealArray:
        """How many complex values of each of the clutter's components the fit has used up, (Q,)."""
        parts = np.concatenate([self.slopes.real, self.slopes.imag], 1).reshape(-1, self.blocks.size)
        return np.vecdot(parts @ self.covariance, parts).reshape(len(self.slopes), -1).sum(1)

    @cached_property
    def absorbed(self) -> ComplexArray:
        """The covariance over the band, (Q, Q), of the clutter that this fit took for signal."""
        variances = self.leverages / len(self.window) * self.clutter.white
        return self.clutter.components.conj().T * variances @ self.clutter.components

    def strength(self, last: int) -> tuple[complex, float]:
        """The gain that the last slots show, over the fitted one; and the signal's whitened energy in them."""
        own = self.clutter.whitened(self.window.signal[:, -last:, None], len(self.window))[:, :, 0]
        size = float(energy(own.ravel())) + 1e-30
        return 1 + complex(np.vdot(own, self.whitened[1])) / size, size

    def at(self, times_s: RealArray) -> RealArray:
        """The places, (N, 3)."""
        return shares_of(self.window.times_s[self.knots], times_s).T @ self.window.places_m[self.knots]

    def spread(self, time_s: float, scatter: float = 0.0) -> tuple[RealArray, RealArray]:
        """The covariance (3, 3) of the place at a time, in two parts: from clutter and motion, and from the bench.

        The second follows each error of the elements' signals through the fit. Those errors are the same in every
        slot, so no number of slots lessens it. `scatter` is a variance of the elements' gains beyond the stated one.
        """
        window, own = self.window, self.blocks.at[ROUTE]
        shares = shares_of(window.times_s[self.knots], np.array([time_s]))[:, 0]
        with_values = self.covariance[:, own].reshape(self.blocks.size, -1, 3).mT @ shares  # (H, 3)
        noise = with_values[own].reshape(-1, 3, 3).T @ shares
        by_amplitude, by_phase = self.by_element(self.slopes @ (2 * with_values))
        nepers, radians = element_deviations(window.model.tolerances)
        shared = correlated_errors(window.model, shares @ window.places_m[self.knots])
        moves = by_amplitude @ shared.real.T + by_phase @ shared.imag.T
        bench = (nepers**2 + scatter / 2) * by_amplitude @ by_amplitude.T + moves @ moves.T
        return (1 + _OVERFIT * self.leverages.sum() / len(window)) * (noise + noise.T) / 2, bench + (
            radians**2 + scatter / 2
        ) * by_phase @ by_phase.T

    def by_element(self, rows: ComplexArray) -> tuple[RealArray, RealArray]:
        """The slopes (N, M) of Re(rowsᴴ · whitened samples) in each element's log amplitude, and in its phase."""
        window, weighted, parts = self.window, self.clutter.weighted(rows).conj(), []
        for panel, scale in zip(window.model.panels, window.own_paths[1], strict=True):
            own = weighted * scale[:, :, None]
            both = np.concatenate([own, own * (window.nodes.wavenumbers / panel.wavenumber)[:, None, None]], 2)
            elements = window.elements[:, :, panel.span].reshape(-1, panel.elements)
            parts.append(both.transpose(2, 1, 0).reshape(both.shape[2], -1).astype(np.complex64) @ elements)
        by_amplitude, by_phase = np.split(np.hstack(parts).astype(complex), 2)
        return by_amplitude.real, -by_phase.imag


def fitted(window: Window, clutter: Clutter, route: Block, knots: IntArray) -> RouteFit:
    """The best route near the window's own."""
    model, shapes = window.model, gain_shapes(window.model)
    series, precision = _gain_series(window)
    unknown_delay = model.wideband and model.delay_s is None
    blocks = Blocks(
        route,
        Block(GAIN, len(series), Effect.ELEMENTS, precision=precision),
        Block(GAIN_SHAPE, len(shapes), Effect.ELEMENTS, precision=_GAIN_SHAPE**-2),
        *([path_length()] if unknown_delay else []),  # here it is the change of `extra_m`
    )
    over_band = np.concatenate([shapes, -1j * window.nodes.offsets[None][:unknown_delay]]).T
    loose = np.full(blocks.size, _LOOSE)
    loose[blocks.at[GAIN]] /= window.nodes.centre**2
    assert route.series is not None
    shares, slopes = route.series, np.empty(0, complex)

    spread_shares = np.repeat(shares.T, 3, 1)

    def parts(values: RealArray) -> tuple[RealArray, ComplexArray, RealArray, float]:
        named = blocks.named(values)
        longer_m = float(named[PATH][0]) if unknown_delay else 0.0
        return shares.T @ named[ROUTE].reshape(-1, 3), series.T @ named[GAIN], named[GAIN_SHAPE], longer_m

    def linearize(trial: RealArray) -> Linearized:
        nonlocal slopes
        places_m, log_gains, shape, longer_m = parts(trial[0])
        signals, _, by_place = window.paths(places_m, window.factors(log_gains, shape, longer_m))
        signal = signals.sum(0)[:, :, None]
        columns = [
            np.tile(by_place, len(shares)) * spread_shares,
            np.einsum("sqt,cst->qtc", signals, series),
            signal * over_band[:, None],
            window.observed[:, :, None] - signal,
        ]
        whitened = clutter.whitened(np.concatenate(columns, 2))
        flat, slopes = whitened.reshape(-1, blocks.size + 1), whitened[:, :, :-1]
        real = np.concatenate([flat.real, flat.imag])
        gram = 2 * (real.T @ real)
        return gram[None, -1, -1], gram[None, :-1, -1], gram[None, :-1, :-1] + np.diag(loose)

    flat = series.reshape(len(series), -1)
    gains = np.linalg.solve(
        (flat.conj() @ flat.T).real + 1e-9 * np.diag(precision), (flat.conj() @ window.log_gains.T.ravel()).real
    )
    start = blocks.packed({ROUTE: window.places_m[knots].ravel(), GAIN: gains, GAIN_SHAPE: window.shape})
    peak = solve(Problem(blocks, linearize), start, _CONVERGED, _MOST_STEPS)
    places_m, log_gains, shape, longer_m = parts(peak.values[0])
    found = replace(window, places_m=places_m, log_gains=log_gains, shape=shape, extra_m=window.extra_m + longer_m)
    free = np.outer(blocks.free, blocks.free)
    covariance = np.linalg.inv(np.where(free, peak.hessian[0], np.eye(blocks.size))) * free
    offset_hz = float(blocks.get(peak.values[0], GAIN)[-1]) if model.unknowns.max_frequency_offset_hz else None
    return RouteFit(found, clutter, knots, blocks, slopes, covariance, offset_hz)


def _gain_series(window: Window) -> tuple[ComplexArray, RealArray]:
    """What γ is made of, (C, surfaces, T), and the precision of each part's prior. Each surface has a level, a drift
    of that level, as the antennas' patterns give it, and a phase for each stretch. A frequency offset comes last."""
    times_s, model = window.times_s - window.times_s.mean(), window.model
    angle = np.linalg.norm(np.ptp(window.places_m, axis=0)) / model.panels[0].ranges(window.places_m[-1])
    phases = 1j * (np.unique(window.stretches)[:, None] == window.stretches)
    own = np.vstack([times_s / np.abs(times_s).max(), np.ones(len(window)), phases])
    precision = np.append((_DRIFT + _DRIFT_PER_RAD * angle) ** -2, np.zeros(len(own) - 1))
    surfaces = len(model.panels)
    series: Array = (np.eye(surfaces)[:, None, :, None] * own[:, None]).reshape(-1, surfaces, len(window))
    precision = np.tile(precision, surfaces)
    if most_hz := model.unknowns.max_frequency_offset_hz:
        series = np.concatenate([series, np.broadcast_to(2j * np.pi * times_s, (1, *series.shape[1:]))])
        precision = np.append(precision, most_hz**-2)
    return series, precision
