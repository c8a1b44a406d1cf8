"""The unknowns that are projected out: the static path, and each slot's phase, delay and gain where the radios share
no clock. Also the limit of the frequency offset."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, ComplexArray, RealArray, orthonormal, symmetric_eigen
from rishil.model.measurement import Model
from rishil.model.prior import Motion

_HIDDEN = 1e-9  # a change of the static path that keeps less of its energy than this does not show


def less_constant(series: Array, counts: RealArray | None = None) -> Array:
    """`series`, (..., T), less its mean over the slots, which is all that a static path can add.
    `counts`, (T,), says how often each slot is played."""
    series = series - series[..., :1]  # a constant becomes exactly zero, not rounding error to be fitted
    return series - (series.mean(-1) if counts is None else series @ counts / counts.sum())[..., None]


@dataclass(frozen=True, eq=False)
class Nuisances:
    times_s: RealArray  # (T,), from the slots' mean time
    half_span_s: float
    max_offset_hz: float
    static_rows: RealArray  # (S, T), orthonormal: the series that a static path can be made of. S = 0 if there is none

    def less_static(self, series: Array) -> Array:
        """What is left of `series`, (..., T), once the static path is fitted out."""
        if len(self.static_rows) < 2:
            return less_constant(series) if len(self.static_rows) else series
        series, rows = series - series[..., :1], self.static_rows.astype(series.real.dtype)
        return series - series @ rows.T @ rows


def nuisances_of(model: Model, slots: int, times_s: RealArray | None = None, motion: Motion | None = None) -> Nuisances:
    """Without `times_s` the slots are a second apart. `motion` adds the user's Doppler shift to the offset."""
    times = np.arange(slots, dtype=float) if times_s is None else times_s
    times, half_span_s = times - times.mean(), float(np.ptp(times)) / 2 or 1.0
    doppler_hz = motion.max_speed_m_s / model.wavelength_m if motion else 0.0
    offset_hz = model.unknowns.max_frequency_offset_hz + doppler_hz
    if times_s is None and offset_hz:
        offset_hz = 0.5  # with no clock, any phase from one slot to the next is possible
    rows = np.full((int(model.unknowns.static_path), slots), slots**-0.5)
    if len(rows) and doppler_hz:
        rows = _slow_series(times / half_span_s, 2 * np.pi * doppler_hz * half_span_s)
    return Nuisances(times, half_span_s, offset_hz, rows)


def _slow_series(tau: RealArray, most_rad: float) -> RealArray:
    """Orthonormal polynomials that follow exp(j θ τ) for |θ| up to `most_rad`: a moving user gives the static path a
    Doppler shift of its own. At most half the slots go to them, which profiles sent with their opposites can spare."""
    count = max(1, min(int(np.ceil(1.2 * most_rad)) + 3, (len(tau) - 1) // 2 - 1))
    return np.linalg.qr(np.polynomial.legendre.legvander(tau, count - 1))[0].T.copy()


@dataclass(frozen=True, eq=False)
class SweepNuisances:
    """What radios that share no clock hide: a change of each slot's phase, gain and delay, and of the static path.

    Series are (..., D, T), in orthonormal coordinates over the band, of which the first P span all slots' directions.
    A change of all slots alike could belong to either kind, so the static path is held in those three directions.
    """

    gains: RealArray  # (T,): a series times these has even noise
    directions: ComplexArray  # (T, 3, P), orthonormal in each slot as real vectors
    static_rows: RealArray  # (S, T · 2 P), orthonormal: what shows of the static path's changes
    static_changes: ComplexArray  # (S, P): the change that gives each row

    def mean(self, series: ComplexArray) -> ComplexArray:
        return series @ (self.gains**2 / (self.gains @ self.gains + 1e-300))

    def less_mean(self, series: ComplexArray) -> ComplexArray:
        """`visible`, for coordinates beyond the first P."""
        return (series - self.mean(series)[..., None]) * self.gains

    def visible(self, series: ComplexArray) -> ComplexArray:
        """What is left of `series`, weighted to even noise, once all of these unknowns are fitted out."""
        inner, seen = self.directions.shape[2], np.empty(series.shape, complex)
        rows = _less_directions(series[..., :inner, :] * self.gains, self.directions)
        rows -= rows @ self.static_rows.T @ self.static_rows
        seen[..., :inner, :] = rows.view(complex).reshape(*series.shape[:-2], len(self.gains), inner).mT
        seen[..., inner:, :] = self.less_mean(series[..., inner:, :])
        return seen

    def static_change(self, series: ComplexArray) -> ComplexArray:
        """The change of the static path, (P,), that best explains `series`, (P, T)."""
        return _less_directions(series * self.gains, self.directions)[0] @ self.static_rows.T @ self.static_changes


def sweep_directions(sweeps: ComplexArray, sloped: ComplexArray) -> ComplexArray:
    """(T, 3, P): where a gain, a phase and a delay move each of `sweeps`, (T, P). `sloped` are those sweeps times the
    wavenumber less the band's middle."""
    moves = [np.ascontiguousarray(each, complex).view(float) for each in (sweeps, 1j * sweeps, 1j * sloped)]
    return np.stack(orthonormal(moves), axis=1).view(complex)


def behind_static_m(model: Model, points: RealArray) -> float:
    """The most by which a path through an element is longer than the straight ray from the station to `points`."""
    straight_m = np.linalg.norm(points - model.panels[0].source_m, axis=1)
    return max(
        float((panel.free_path_m(points) - straight_m).max() + 2 * np.linalg.norm(panel.offsets_m, axis=0).max())
        for panel in model.panels
    )


def visible_share(model: Model, point: RealArray) -> float:
    """The most of a slot's energy that can show against that ray: 1 − |mean of exp(j k ΔL) over the band|²."""
    if not (model.unknowns.free_running and model.wideband):
        return 1.0
    phases = np.outer(np.linspace(0, behind_static_m(model, point[None]), 32), model.wavenumbers[model.used])
    return float(1 - np.abs(np.exp(1j * phases).mean(1)).min() ** 2)


def sweep_nuisances(sweeps: ComplexArray, sloped: ComplexArray, gains: RealArray) -> SweepNuisances:
    """`sweeps` and `sloped` are (P, T)."""
    directions = sweep_directions(sweeps.T, sloped.T)
    (held,) = sweep_directions(sweeps.mean(1)[None], sloped.mean(1)[None]).view(float)
    changes = np.ascontiguousarray(np.linalg.svd(held)[2][3:]).view(complex)
    rows = _less_directions(changes[:, :, None] * gains, directions)
    squares, axes = symmetric_eigen(rows @ rows.T)
    kept = squares > _HIDDEN * (gains @ gains)
    mixes = axes[:, kept].T / np.sqrt(squares[kept])[:, None]
    return SweepNuisances(gains, directions, mixes @ rows, mixes @ changes)


def _less_directions(series: ComplexArray, directions: ComplexArray) -> RealArray:
    """`series`, (..., P, T), without each slot's directions, as real rows (C, T · 2 P)."""
    units = directions.view(float)
    by_slot = np.ascontiguousarray(series.reshape(-1, *series.shape[-2:]).transpose(2, 0, 1), complex).view(float)
    by_slot = by_slot - by_slot @ units.mT @ units
    return np.ascontiguousarray(by_slot.swapaxes(0, 1)).reshape(by_slot.shape[1], units[:, 0].size)
