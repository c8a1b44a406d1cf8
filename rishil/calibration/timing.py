"""When a change of profile reaches the samples, and how fast their phase turns. No model of the surface is needed."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, energy, phasor

TAPS = 6
_CLEAR = 14.0  # a tap's power over its variance; noise reaches this about once in 10⁵ tries
_LEAST_SHARE = 0.005  # of the main tap
_MOST_TURNS = 16  # a slot


@dataclass(frozen=True)
class StepResponse:
    main: int  # how many slots late most of a change arrives
    last: int  # and the last of it
    snr: float  # of the main tap
    period_s: float

    @property
    def heard(self) -> bool:
        return self.snr > _CLEAR


@dataclass(frozen=True)
class Timing:
    """What the probes found."""

    first: StepResponse  # with the scene's own `settle_s`
    wait_s: float = 0.0  # beyond `settle_s`, for a change to arrive in full
    behind: int = 0  # slots of lag that no waiting removes


def step_response(signs: Array, samples: Array, times_s: Array, declared_hz: float) -> StepResponse:
    """Fit y_t = exp(j 2π f t) · (slow_t + Σ_l h_l · signs_(t−l)), where `signs`, ±1, chose between two profiles."""
    period_s = period_of(times_s)
    y, t = scaled(samples)[TAPS - 1 :], times_s[TAPS - 1 :] - times_s[TAPS - 1]
    taps = np.array([signs[TAPS - 1 - lag : len(signs) - lag] for lag in range(TAPS)], float)
    columns = np.vstack([taps, np.vander(np.linspace(-1, 1, len(y)), 3).T])

    unit = np.linalg.qr(columns.T)[0]
    trials, step = trial_offsets(period_s, len(y), declared_hz)
    for _ in range(3):
        unturned = y * phasor(-2 * np.pi * trials[:, None] * t)
        best = int(np.argmax(energy(unturned @ unit)))
        trials, step = trials[best] + np.linspace(-step, step, 21), step / 10
    y = unturned[best]

    # A wandering phase on a strong static path is white only in differences.
    variance, h, spread = min(_regress(columns, y), _regress(np.diff(columns), np.diff(y)), key=lambda fit: fit[0])
    power = np.abs(h[:TAPS]) ** 2
    snr = power / np.maximum(variance * spread[:TAPS], 1e-20)
    main = int(np.argmax(power))
    clear = np.flatnonzero((snr > _CLEAR) & (power > _LEAST_SHARE**2 * power[main]))
    return StepResponse(main, int(clear.max(initial=main)), float(snr[main]), period_s)


def period_of(times_s: Array) -> float:
    return max(float(np.median(np.diff(times_s))), 1e-9)


def trial_offsets(period_s: float, slots: int, declared_hz: float) -> tuple[Array, float]:
    """Frequencies fine enough for `slots` slots, and their step. Each one's aliases are among them."""
    turns = int(np.clip(np.ceil(declared_hz * period_s), 2, _MOST_TURNS))
    step = 1 / (4 * slots * period_s)
    return np.arange(-4 * slots * turns, 4 * slots * turns + 1) * step, step


def scaled(samples: Array) -> Array:
    parts = np.ascontiguousarray(samples).view(float)
    return (parts / (np.abs(parts).max() or 1.0)).view(complex)


def _regress(columns: Array, y: Array) -> tuple[float, Array, Array]:
    """The residual's variance, the coefficients, and their variances for a residual of variance 1."""
    inverse = np.linalg.pinv(columns.T)
    coefficients = inverse @ y
    variance = float(energy(y - coefficients @ columns)) / (len(y) - len(columns))
    return variance, coefficients, (inverse**2).sum(1)
