"""One sweep from several of the same channel, each with a phase, a delay and a gain of its own. No I/O."""

import numpy as np
from scipy import fft

from rishil.model.arrays import ComplexArray, RealArray

_DELAY_GRID = 8  # points in each delay cell, from which two Newton steps reach the peak
_OUTLIER = 4.0  # times the median misfit; noise alone passes it once in 10,000 sweeps of 5 points


def delays(sweeps: ComplexArray) -> RealArray:
    """For each row y of (S, points), the τ that maximises |Σ_k y_k exp(+j τ k)|, in radians a point."""
    k = np.arange(sweeps.shape[1])
    size = fft.next_fast_len(_DELAY_GRID * len(k))
    tau = 2 * np.pi / size * np.argmax(np.abs(fft.ifft(sweeps, size)), axis=1)
    for _ in range(2):
        s0, s1, s2 = ((sweeps * np.exp(1j * tau[:, None] * k)) @ (k[:, None] ** np.arange(3))).T
        slope, curvature = -(s0.conj() * s1).imag, np.abs(s1) ** 2 - (s0.conj() * s2).real
        tau -= np.clip(slope / np.where(curvature < 0, curvature, -np.inf), -np.pi / size, np.pi / size)
    return tau


def undelayed(sweeps: ComplexArray, tau: RealArray) -> ComplexArray:
    return sweeps * np.exp(1j * tau[:, None] * np.arange(sweeps.shape[1]))


def combined(sweeps: ComplexArray) -> ComplexArray:
    """The mean of (S, points) after turning each to one phase and delay, without those of another shape.

    It has the phase and the delay of the middle sweep. Points that are zero in every sweep stay zero.
    """
    reference = sweeps[len(sweeps) // 2]
    for _ in range(2):  # the second time against the median, in case the middle one was damaged
        aligned = undelayed(sweeps, delays(sweeps * reference.conj()))
        aligned *= np.exp(-1j * np.angle(aligned @ reference.conj()))[:, None]
        shapes = aligned / np.maximum(np.linalg.norm(aligned, axis=1, keepdims=True), np.finfo(float).tiny)
        reference = np.median(shapes.real, axis=0) + 1j * np.median(shapes.imag, axis=0)
    misfits = np.sum(np.abs(shapes - reference) ** 2, axis=1)
    return aligned[misfits <= _OUTLIER * np.median(misfits)].mean(axis=0)
