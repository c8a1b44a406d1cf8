"""The static path, which is linear in the samples and is projected out; and the limit of the frequency offset."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, RealArray
from rishil.model.measurement import Model
from rishil.model.prior import Motion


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
