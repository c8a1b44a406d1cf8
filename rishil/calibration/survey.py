"""The samples of one position, and the phase of the oscillators that they ride on.

Most slots hold random profiles. The rest repeat one reference profile, which shows the phase and the noise before
anything is known about the surface.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from rishil.calibration.timing import period_of, scaled, trial_offsets
from rishil.model.arrays import Array, energy, phasor

FIX_SLOTS = 40  # drift matters over the length of one fix
_SEGMENT = 24  # reference slots over which the offset is taken to be steady
_MEMORIES = (1, 2, 4, 8, 16, 48, 160, 1000, 1e9)  # in slots
_FLOOR = 1e-7  # of the surface's power: single precision's share, when there is no noise


@dataclass(frozen=True, eq=False)
class Survey:
    """T slots, of which R are random. G is the number of control lines."""

    position_m: Array
    profiles: Array  # (R, G) states
    random: Array  # (T,) bool
    raw: Array  # (T,) complex
    times_s: Array  # (T,)
    offset_hz: float
    phase: Array  # (T,) rad, of the oscillators
    expected: Array  # (T,) the best account so far of `steady`

    @cached_property
    def steady(self) -> Array:
        """All samples, (T,), as if the oscillators were locked."""
        return self.raw * phasor(-self.phase)

    @cached_property
    def samples(self) -> Array:
        return self.steady[self.random]

    @cached_property
    def power(self) -> float:
        """Of what the model explains by the profiles."""
        return float(self.expected[self.random].var())

    @property
    def floor(self) -> float:
        return _FLOOR * self.power + 1e-24

    @cached_property
    def bearing(self) -> Array:
        return phasor(np.angle(self.expected))

    @cached_property
    def errors(self) -> Array:
        """(T,): real along each expected sample, and imaginary across it."""
        return (self.steady - self.expected) * self.bearing.conj()

    @cached_property
    def along(self) -> float:
        """The variance of the error along a sample, which no phase noise reaches."""
        return float(np.mean(self.errors.real[self.random] ** 2)) + self.floor

    @cached_property
    def across(self) -> Array:
        """The variance of the error across each sample, (T,). Phase noise adds to it in step with the power."""
        powers = np.abs(self.expected) ** 2 + 1e-30
        excess = np.mean(self.errors.imag[self.random] ** 2) - self.along
        return self.along + max(excess, 0) * powers / powers[self.random].mean()

    @property
    def noise(self) -> float:
        """The complex variance of the reference slots, in which no error of the model shows."""
        return 2 * float(self.errors.real[~self.random].var(ddof=1))

    def whiten(self, series: Array) -> Array:
        """Complex (..., R) as real (..., 2 R), in which the errors have a variance of 1."""
        turned = series * self.bearing[self.random].conj()
        return np.concatenate([turned.real / self.along**0.5, turned.imag / self.across[self.random] ** 0.5], -1)

    def expecting(self, random: Array) -> "Survey":
        expected = np.full(len(self.raw), self.steady[~self.random].mean())
        expected[self.random] = random
        return replace(self, expected=expected)

    def followed(self) -> "Survey":
        """With the phase tracked on every slot, now that each one is predicted."""
        phase, offset_hz = _follow(self.raw * self.expected.conj() / self.across, self.times_s, self.offset_hz)
        return replace(self, phase=phase, offset_hz=offset_hz)

    def wander_rad(self) -> float:
        """The RMS departure from a steady offset during one fix, beyond what noise explains; 0 if none is clear."""
        powers = np.abs(self.expected) ** 2 + 1e-30
        phase = self.phase + self.errors.imag / np.sqrt(powers)
        misses, dof = 0.0, 0
        for part in np.array_split(np.arange(len(phase)), max(1, len(phase) // FIX_SLOTS)):
            times, weights = self.times_s[part] - self.times_s[part].mean(), np.sqrt(powers[part])
            line = np.column_stack([weights, weights * times])
            seen = weights * (phase[part] - phase[part[0]])
            misses += float(((seen - line @ np.linalg.lstsq(line, seen)[0]) ** 2).sum())
            dof += len(part) - 2
        excess = misses / dof - self.along
        return float(np.sqrt(excess / powers.mean())) if excess > 9 * self.along / np.sqrt(dof) else 0.0

    def carry_over(self) -> tuple[complex, float]:
        """The share of the previous slot's signal that is left in a sample, and the variance of that estimate."""
        before = (np.roll(self.expected, 1) - self.expected.mean())[1:]
        weight = float(energy(before)) + 1e-30
        return np.vdot(before, (self.steady - self.expected)[1:]) / weight, (self.along + self.across.mean()) / weight


def survey_of(
    position_m: Array, profiles: Array, random: Array, samples: Array, times_s: Array, declared_hz: float
) -> Survey:
    """`profiles`, (R, G), are those of the slots where `random` is True."""
    raw, times_s = scaled(samples), times_s - times_s[0]
    offset_hz = _coarse_offset(raw[~random], times_s[~random], period_of(times_s), len(raw), declared_hz)
    for _ in range(2):
        phase, offset_hz = _follow(raw * ~random, times_s, offset_hz)
    survey = Survey(position_m, profiles, random, raw, times_s, offset_hz, phase, np.zeros_like(raw))
    return survey.expecting(survey.samples.mean())


def _coarse_offset(pilots: Array, times_s: Array, period_s: float, slots: int, declared_hz: float) -> float:
    segments = np.array_split(np.arange(len(pilots)), max(1, len(pilots) // _SEGMENT))
    trials, _ = trial_offsets(period_s, slots // len(segments), declared_hz)
    power, total = np.zeros(len(trials)), 1e-30
    for part in segments[:: max(1, len(segments) // 16)]:
        turns = phasor(-2 * np.pi * trials[:, None] * (times_s[part] - times_s[part[0]]))
        power += np.abs(turns @ pilots[part]) ** 2 / len(part)
        total += float(energy(pilots[part]))
    # Evenly spaced slots cannot tell an offset from its aliases, and the smallest serves as well as any.
    handicap = 0.05 * (1 - power.max() / total) + 1e-3
    return float(trials[np.argmax(power * (1 - handicap * np.abs(trials * period_s)))])


def _follow(pilots: Array, times_s: Array, offset_hz: float) -> tuple[Array, float]:
    """The phase (T,) of `pilots`, whose sizes are their weights, and its mean rate in Hz.

    Each slot's phase comes from its neighbours alone, so that it takes up none of that slot's own error. The memory
    that best predicts the slots in this way is used: long for locked oscillators, short for free ones.
    """
    steady = 2 * np.pi * offset_hz * times_s
    pilots = pilots * phasor(-steady)
    size = next_fast_len(2 * len(pilots))
    spectrum, apart = fft(pilots, size), np.minimum(np.arange(size), size - np.arange(size))

    def neighbours(memory: float) -> Array:
        return np.angle(ifft(spectrum * fft(np.exp(-apart / memory) * (apart > 0)))[: len(pilots)])

    rest = np.unwrap(max(map(neighbours, _MEMORIES), key=lambda phase: np.vdot(phasor(phase), pilots).real))
    # The line is fitted to the slots' own phases: smoothing flattens a slope.
    own = rest + np.angle(pilots * phasor(-rest))
    weights = np.abs(pilots) + 1e-30
    centred = times_s - np.average(times_s, weights=weights)
    slope = (weights * centred) @ own / ((weights * centred) @ centred + 1e-30)
    return steady + rest, offset_hz + float(slope) / (2 * np.pi)
