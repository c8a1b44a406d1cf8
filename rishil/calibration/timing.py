"""The receiver's lag: when a change of profile reaches the samples. No model of the surface is needed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rishil.calibration.phase import mixers, period_of, trial_offsets
from rishil.calibration.survey import normalised, principal_component
from rishil.model.arrays import ComplexArray, IntArray, RealArray, energy
from rishil.model.errors import InputError
from rishil.model.profiles import Slots

_TAPS = 6  # a probe of 40 slots supports no more
_CLEAR_SNR = 14.0  # a tap's power over its variance; noise reaches this about once in 10⁵ tries
_LEAST_SHARE = 0.005  # of the main tap's amplitude: a smaller remainder is not worth a longer wait


@dataclass(frozen=True)
class StepResponse:
    main: int  # how many slots late most of a change arrives
    last: int  # how many slots late the last of it arrives
    snr: float  # of the main tap
    period_s: float

    @property
    def detected(self) -> bool:
        return self.snr > _CLEAR_SNR


@dataclass(frozen=True)
class Timing:
    first: StepResponse | None = None  # with the scene's own `settle_s`; None if the samples come from a file
    wait_s: float = 0.0  # beyond `settle_s`, for a change to arrive in full
    behind: int = 0  # slots of lag that no waiting removes

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Timing":
        """From `asdict` of one, as a recording holds it."""
        try:
            first = stored["first"]
            response = StepResponse(
                int(first["main"]), int(first["last"]), float(first["snr"]), float(first["period_s"])
            )
            return cls(response, float(np.clip(stored["wait_s"], 0, 1e3)), range(_TAPS).index(stored["behind"]))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the recording's account of the receiver's lag is damaged ({error!r})") from None


def step_response(signs: IntArray, slots: Slots, declared_hz: float) -> StepResponse:
    """Fit y_t = exp(j 2π f t) · (slow_t + Σ_l h_l · signs_(t−l)) by least squares, with a grid search over f.

    `signs`, ±1, chose between two profiles, and slow_t is a parabola that stands for the static path.
    """
    assert slots.times_s is not None  # the loop times every slot
    period_s, times_s = period_of(slots.times_s), slots.times_s[_TAPS - 1 :] - slots.times_s[_TAPS - 1]
    sweeps = normalised(slots.samples)[_TAPS - 1 :]
    taps = np.array([signs[_TAPS - 1 - lag : len(signs) - lag] for lag in range(_TAPS)], float)
    columns = np.vstack([taps, np.vander(np.linspace(-1, 1, len(sweeps)), 3).T])

    samples, units = principal_component(sweeps), np.linalg.qr(columns.T)[0]
    trials, step = trial_offsets(period_s, len(samples), declared_hz)
    for _ in range(3):  # each grid is ten times finer
        mixing = mixers(trials, times_s)
        best = int(np.argmax(energy((samples * mixing) @ units)))
        trials, step = trials[best] + np.linspace(-step, step, 21), step / 10
    steady = sweeps * mixing[best, :, None]
    # Over a band the static path has a spectrum of its own. Without that spectrum, its phase noise is gone too.
    static = steady.mean(0) / (np.linalg.norm(steady.mean(0)) or 1.0)
    choices = steady - steady.mean(0), steady - np.outer(steady @ static.conj(), static)
    return max((_response(columns, principal_component(each), period_s) for each in choices), key=lambda r: r.snr)


def _response(columns: RealArray, samples: ComplexArray, period_s: float) -> StepResponse:
    # A wandering phase on a strong static path is white only in differences.
    fits = _regress(columns, samples), _regress(np.diff(columns), np.diff(samples))
    variance, coefficients, spread = min(fits, key=lambda fit: fit[0])
    power = np.abs(coefficients[:_TAPS]) ** 2
    snr = power / np.maximum(variance * spread[:_TAPS], 1e-20)
    main = int(np.argmax(power))
    clear = np.flatnonzero((snr > _CLEAR_SNR) & (power > _LEAST_SHARE**2 * power[main]))
    return StepResponse(main, int(clear.max(initial=main)), float(snr[main]), period_s)


def _regress(columns: RealArray, samples: ComplexArray) -> tuple[float, ComplexArray, RealArray]:
    """The residual's variance, the coefficients, and their variances for a residual of variance 1."""
    inverse = np.linalg.pinv(columns.T)
    coefficients = inverse @ samples
    variance = float(energy(samples - coefficients @ columns)) / (len(samples) - len(columns))
    return variance, coefficients, (inverse**2).sum(1)
