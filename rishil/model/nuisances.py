"""The unknowns that act along the slots: a static path and a frequency offset. The bound, the design and the
likelihood all allow for them through this module."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, ComplexArray, RealArray
from rishil.model.measurement import Model
from rishil.model.prior import Motion


def less_constant(series: Array, counts: RealArray | None = None) -> Array:
    """`series`, (..., T), less its mean over the slots, which is all that a static path can add.
    `counts`, (T,), says how often each slot is played."""
    series = series - series[..., :1]  # a constant becomes exactly zero, not rounding error to be fitted
    return series - (series.mean(-1) if counts is None else series @ counts / counts.sum())[..., None]


@dataclass(frozen=True, eq=False)
class Nuisances:
    """For T slots. An offset Δf turns slot t by θ · τ_t, with θ = 2π Δf · `half_span_s`."""

    tau: RealArray  # (T,): time from the slots' mean, in half spans, so from about −1 to 1
    half_span_s: float
    max_turn: float  # the largest |θ|, in rad
    static_rows: RealArray  # (S, T), orthonormal: the series that a static path can be made of. S = 0 if there is none

    def less_static(self, series: Array) -> Array:
        """What is left of `series`, (..., T), once the static path is fitted out."""
        if len(self.static_rows) < 2:
            return less_constant(series) if len(self.static_rows) else series
        series, rows = series - series[..., :1], self.static_rows.astype(series.real.dtype)
        return series - series @ rows.T @ rows

    def offset_slope(self, signal: ComplexArray) -> ComplexArray:
        """∂signal/∂θ, (..., T), with the static path fitted out."""
        return self.less_static(1j * self.tau * signal)


def nuisances_of(model: Model, slots: int, times_s: RealArray | None = None, motion: Motion | None = None) -> Nuisances:
    """Without `times_s` the slots are evenly spaced. `motion` adds the user's Doppler shift to the offset."""
    times = np.arange(slots, dtype=float) if times_s is None else times_s
    half_span_s = float(np.ptp(times)) / 2 or 1.0
    tau = (times - times.mean()) / half_span_s
    doppler_hz = motion.max_speed_m_s / model.wavelength_m if motion else 0.0
    offset_hz = model.unknowns.max_frequency_offset_hz + doppler_hz
    if times_s is None and offset_hz:
        offset_hz = 0.5  # with no clock, any turn from one slot to the next is possible
    rows = np.full((int(model.unknowns.static_path), slots), slots**-0.5)
    if len(rows) and doppler_hz:
        rows = _slow_series(tau, 2 * np.pi * doppler_hz * half_span_s)
    return Nuisances(tau, half_span_s, 2 * np.pi * offset_hz * half_span_s, rows)


def _slow_series(tau: RealArray, turn: float) -> RealArray:
    """Orthonormal polynomials that follow exp(j θ τ) for |θ| up to `turn`: a moving user gives the static path a
    Doppler shift of its own. At most half the slots go to them, which profiles sent with their opposites can spare."""
    count = max(1, min(int(np.ceil(1.2 * turn)) + 3, (len(tau) - 1) // 2 - 1))
    return np.linalg.qr(np.polynomial.legendre.legvander(tau, count - 1))[0].T.copy()
