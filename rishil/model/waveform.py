"""What a transmitter sends for a software-defined receiver: a line at each frequency of the band, or a plain tone."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene

TONE_RATE_HZ = 2e6  # the lowest rate that a HackRF has
TONE_SHARE = 1 / 8  # of the rate: how far from a tone the radios are tuned, to keep it clear of their leaks at DC

_FEWEST_LINES = 4  # a slot's own phase, delay and gain take three real numbers
_OVERSAMPLING = 1.2  # keeps the lines inside a radio's filters; 53 subcarriers of Wi-Fi then take its 20 MS/s
_SPARE_STEPS = 2  # the least that a user's rate must leave empty, since the band's edges show the carrier offset
_PEAK = 0.8  # of full scale, which leaves room for the overshoot of a radio's interpolation
_LONGEST_PERIOD = 1 << 24  # samples: a file of 128 MB

# The receiver works out the same phases as the writer of the file did, so these two belong to the file's format.
_ROUNDS = 100  # later rounds gain under 0.1 dB
_ENVELOPE_POINTS = 8  # for each point of the band, so that no peak hides between samples


@dataclass(frozen=True)
class Waveform:
    """x(t) = Σ_k lines[k] · exp(j 2π offsets_hz[k] t), sent by a radio that is tuned to `tuning_hz`."""

    sample_rate_hz: float
    tuning_hz: float
    offsets_hz: RealArray  # (points,), evenly spaced
    lines: ComplexArray  # (points,), of magnitude 1, and 0 at the band's holes

    @property
    def step_hz(self) -> float:
        return float(self.offsets_hz[1] - self.offsets_hz[0])

    def period(self) -> ComplexArray:
        """Samples that can be repeated without a seam, with a peak just below 1."""
        grid_hz = self.step_hz / 4 if len(self.lines) > 1 else abs(self.offsets_hz[0])  # every line is a multiple
        # At an odd rate this moves the lines by a few parts in a million, as a crystal's error does.
        ratio = Fraction(self.sample_rate_hz / grid_hz).limit_denominator(10_000)
        if ratio.numerator > _LONGEST_PERIOD:
            raise InputError("the waveform's period is too long; make `sample_rate_hz` a multiple of the band's step")
        spectrum = np.zeros(ratio.numerator, complex)
        spectrum[np.round(self.offsets_hz / grid_hz).astype(int) * ratio.denominator] = self.lines
        samples = np.fft.ifft(spectrum)
        return samples * (_PEAK / np.abs(samples).max())


def waveform_of(scene: Scene, sample_rate_hz: float | None = None) -> Waveform:
    """The waveform of a scene. Its lines and its tuning do not depend on the rate, so the two radios' may differ."""
    if sample_rate_hz is not None and not 0 < sample_rate_hz < math.inf:
        raise InputError(f"sample_rate_hz must be a positive number, not {sample_rate_hz!r}")
    if not (band := scene.band):
        rate_hz = sample_rate_hz or TONE_RATE_HZ
        below_hz = TONE_SHARE * rate_hz
        return Waveform(rate_hz, scene.carrier_hz + below_hz, np.array([-below_hz]), np.ones(1, complex))
    if len(band.used) < _FEWEST_LINES:
        raise InputError(f"radios need a [band] with at least {_FEWEST_LINES} points in use, or no [band] for one tone")
    rate_hz = sample_rate_hz or 8 * math.ceil(_OVERSAMPLING * band.points / 8) * band.step_hz
    if rate_hz < (least_hz := (band.points + _SPARE_STEPS) * band.step_hz) * (1 - 1e-9):
        raise InputError(
            f"the [band] needs at least {least_hz:g} samples a second, and `sample_rate_hz` is {rate_hz:g}; "
            "raise it, or narrow the band"
        )
    # A quarter of a step off the middle, neither a radio's leak at DC nor a line's mirror image falls on a line.
    tuning_hz = (band.start_hz + band.stop_hz) / 2 + band.step_hz / 4
    return Waveform(rate_hz, tuning_hz, band.frequencies_hz - tuning_hz, _low_crest(band.points, band.used))


def _low_crest(points: int, used: list[int]) -> ComplexArray:
    """Newman's phases π k² / K, improved by making the envelope and then the spectrum flat in turn."""
    lines = np.zeros(points, complex)
    k = np.arange(len(used))
    # The cubic term breaks the symmetry, which rounding errors would otherwise break differently on each machine.
    lines[used] = np.exp(1j * (np.pi * k**2 / len(k) + (k / len(k)) ** 3))
    for _ in range(_ROUNDS):
        envelope = np.fft.ifft(lines, _ENVELOPE_POINTS * points)
        # The floor keeps an exact zero of the envelope from taking its phase from rounding errors.
        flat = envelope / np.maximum(np.abs(envelope), 0.1 * np.abs(envelope).mean())
        lines[used] = np.exp(1j * np.angle(np.fft.fft(flat)[used]))
    return lines
