"""Sweeps from radios that share no clock, brought to one phase, delay and gain.

    y_tf = a_t · exp(−j d_f δ_t) · m_tf + n_tf

The complex gain a_t and the delay δ_t, in metres, are new in each slot t, and d_f is the wavenumber less the band's
middle. The channel m is the static path plus whatever is known so far of the path through the surface. Arrays are
(F, T): frequencies by slots. A hole in the band is zero throughout.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray, energy, phasor

_OVERSAMPLING = 4  # trial delays in a resolution cell, which starts Newton's method well within the main lobe
_NEWTON_STEPS = 3  # the error falls from an eighth of a cell to rounding
_ROUNDS = 3  # of aligning the slots to their mean
_MOST_SHAPES = 4  # the static path, the surface's, the error of the delay, and the strongest echo
_SHAPE_SLOTS = 256  # enough to tell those shapes
_ABOVE_NOISE = 1.2  # times the largest singular value that noise alone gives
_USUAL_NOISE_POINTS = 8  # the other slots' noise level counts as this many of a slot's own values
_LEAST_NOISE = 1e-10  # of a sweep's power, so that rounding error does not weight the slots of a noiseless simulation


@dataclass(frozen=True, eq=False)
class Aligned:
    """Slots on one clock, and an estimate of them without noise: `shapes @ coefficients`."""

    sweeps: ComplexArray  # (F, T)
    gains: RealArray  # (T,): |a_t|. Sweeps times gains have the same noise in every slot
    shapes: ComplexArray  # (F, R)
    coefficients: ComplexArray  # (R, T)

    @property
    def channel(self) -> ComplexArray:
        return self.shapes @ self.coefficients

    @property
    def cost(self) -> float:
        return float(energy((self.sweeps - self.channel).T) @ self.gains**2)

    @property
    def static(self) -> ComplexArray:
        """The mean of the estimate over the slots, (F,)."""
        return self.shapes @ self.coefficients.mean(1)


def align(sweeps: ComplexArray, channel: ComplexArray, detuning: RealArray) -> tuple[ComplexArray, ComplexArray]:
    """`sweeps` with each slot's delay undone, and the gains a, (T,), that then fit `channel`, (F, T) or (F, 1), best.

    The delay is the peak of |Σ_f conj(m_tf) · y_tf · exp(j d_f δ)|, anywhere within the band's period.
    """
    products, count = np.ascontiguousarray((sweeps * channel.conj()).T), _OVERSAMPLING * len(detuning)
    step_m = 2 * np.pi / (detuning[1] - detuning[0]) / count
    delays_m = step_m * np.abs(np.fft.ifft(products.astype(np.complex64), count)).argmax(1)
    moments = np.stack([np.ones_like(detuning), 1j * detuning, -(detuning**2)], axis=1)
    for _ in range(_NEWTON_STEPS):
        level, slope, bend = ((products * phasor(delays_m[:, None] * detuning)) @ moments).T
        curvature = (level.conj() * bend).real + np.abs(slope) ** 2
        delays_m -= np.clip((level.conj() * slope).real / np.minimum(curvature, -1e-300), -step_m, step_m)
    undelayed = sweeps * phasor(detuning[:, None] * delays_m)
    return undelayed, (undelayed * channel.conj()).sum(0) / (energy(channel.T) + 1e-300)


def to_channel(sweeps: ComplexArray, shapes: ComplexArray, coefficients: ComplexArray, detuning: RealArray) -> Aligned:
    """Sweeps of even noise, aligned to the channel `shapes @ coefficients`."""
    undelayed, gains = align(sweeps, shapes @ coefficients, detuning)
    return Aligned(undelayed / np.where(gains == 0, np.inf, gains), np.abs(gains), shapes, coefficients)


def to_static_path(sweeps: ComplexArray, detuning: RealArray) -> tuple[Aligned, float]:
    """Sweeps aligned to their own mean, with no model of the surface; and the energy that the mean leaves unexplained.

    Each slot is scaled to even noise, whatever its gain was, and all of them to unit energy. The mean's own delay
    means nothing, so it is put at zero.
    """
    sweeps = sweeps / np.sqrt(energy(sweeps.T) + 1e-300)
    some = sweeps[:, :: -(-sweeps.shape[1] // 32)]
    spectra = np.abs(some)  # these show no phase or delay, so they pick a typical slot to begin with
    static = some[:, [(spectra.mean(1) @ spectra).argmax()]]
    for _ in range(_ROUNDS):
        undelayed, gains = align(sweeps, static, detuning)
        sweeps = undelayed * phasor(-np.angle(gains))
        static = sweeps.mean(1, keepdims=True)
    sweeps = sweeps * phasor(_mean_delay_m(static[:, 0], detuning) * detuning)[:, None]

    shapes, noise = _shapes_and_noise(sweeps)
    sweeps = sweeps / np.sqrt(noise)
    sweeps /= np.linalg.norm(sweeps) or 1.0
    coefficients = shapes.conj().T @ sweeps
    first = np.linalg.svd(coefficients, full_matrices=False)[1][0]
    return Aligned(sweeps, sweeps.any(0).astype(float), shapes, coefficients), max(1 - float(first) ** 2, 0.0)


def _mean_delay_m(sweep: ComplexArray, detuning: RealArray) -> float:
    """The middle of the delay profile, from the phase between neighbours. Unlike the profile's peak, it hardly moves
    when slots are added. The peak only picks among its aliases, where holes set the neighbours further apart."""
    step, gaps = detuning[1] - detuning[0], np.diff(np.flatnonzero(sweep))
    gap, count = np.bincount(gaps).argmax() if len(gaps) else 1, _OVERSAMPLING * len(sweep)
    peak_m = 2 * np.pi / step * np.fft.fftfreq(count)[np.abs(np.fft.ifft(sweep, count)).argmax()]
    sweep = sweep * phasor(peak_m * detuning)
    return float(peak_m - np.angle(np.vdot(sweep[:-gap], sweep[gap:])) / (gap * step))


def _shapes_and_noise(sweeps: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """The shapes over the band, (F, R), that stand out from the noise in sweeps of unit energy; and each slot's noise
    level, (T,), from what the strongest shapes leave. A damaged packet thus gets next to no weight."""
    some = sweeps[:, :: -(-sweeps.shape[1] // _SHAPE_SLOTS)]
    points, slots = max(int(some.any(1).sum()), 1), some.shape[1]
    shapes, sizes, _ = np.linalg.svd(some, full_matrices=False)
    shapes = shapes[:, : max(min(_MOST_SHAPES, points // 2, slots // 4), 1)]
    left = energy((sweeps - shapes @ (shapes.conj().T @ sweeps)).T) + _LEAST_NOISE
    usual, spare = np.median(left), max(points - shapes.shape[1], 1)
    largest = np.sqrt(usual / spare) * (np.sqrt(points) + np.sqrt(slots))
    count = max(int((sizes[: shapes.shape[1]] > _ABOVE_NOISE * largest).sum()), 1)
    return shapes[:, :count], (spare * left + _USUAL_NOISE_POINTS * usual) / (spare + _USUAL_NOISE_POINTS)
