"""Finding the pilot tone and mixing it down. Frequencies are in cycles a sample, so no sample rate is needed."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import fft

from rishil.model.arrays import ComplexArray, RealArray

SIGMAS = 4.0  # a tone's true frequency is taken to lie within so many standard deviations of the estimate
_FALSE_LINE = 14.0  # −ln of the probability that noise makes a line somewhere in a spectrum
_DYNAMIC_RANGE = 1e-7  # of power; below it lie the window's sidelobes and rounding
_DC_BINS = 4  # half the width of a line under the window
_FLOOR_BINS = 128  # over which the noise floor is a median: wide against a line, narrow against a filter
_FOLLOW_BINS = 8  # how far a tone may drift from one slot to the next
_FALSE_ROUND = 0.01  # the probability that a free-running tone is taken to be at a round frequency
_LARGEST_DENOMINATOR = 1024  # of a round fraction of the sample rate
_ROUND_STEP, _ROUND_STEP_HZ = 1e-4, 100.0  # other round frequencies: in cycles a sample, and in hertz
_NOISE_BLOCKS = 32  # in each part of a slot; their differences give the noise near the tone
_PHASE_BLOCKS = 64  # for the frequency's fit: each is short enough that an error of 1.5 bins barely shifts its phase
_PILE_UP = 4  # how many times more values lie at the extreme than at the next level, in clipped samples


class Tone(NamedTuple):
    frequency: float
    sigma: float  # its standard deviation


def find(samples: ComplexArray, near: float | None = None) -> Tone | None:
    """The line nearest to `near`, or else the strongest. Radios leak at DC, so that is the last choice."""
    lines, bin_width = find_lines(samples), 1 / len(samples)
    if near is None or not is_at_dc(near, len(samples)):
        away = lines[np.abs(lines) > _DC_BINS * bin_width]
        lines = away if len(away) or near is not None else lines
    if near:  # while the tone is weak, a distant spur must not stand in for it
        lines = lines[np.abs(lines - near) < max(abs(near) / 2, _FOLLOW_BINS * bin_width)]
    if not len(lines):
        return None
    if near is not None:  # but not a sideband that happens to be a little nearer than its line
        lines = lines[np.abs(lines - near) <= 2 * np.abs(lines - near).min() + _DC_BINS * bin_width]
    return _refine(samples, lines[0])


def find_new(samples: ComplexArray, known: RealArray) -> Tone | None:
    """The strongest line that is neither at DC nor at one of the `known` frequencies."""
    new = [line for line in find_lines(samples) if not any(is_at_dc(line - old, len(samples)) for old in (0, *known))]
    return _refine(samples, new[0]) if new else None


def is_at_dc(frequency: float, count: int) -> bool:
    return abs(frequency) * count <= _DC_BINS


def follow(samples: ComplexArray, frequency: float) -> float | None:
    """Where a tone that was last at `frequency` has drifted to, if it shows in these few samples."""
    tone = find(samples, frequency)
    return tone.frequency if tone and abs(tone.frequency - frequency) * len(samples) < _FOLLOW_BINS else None


def round_value(tone: Tone, stated: float | None, rate_hz: float | None) -> float | None:
    """The exact frequency, if the tone is at one too round to be a coincidence: then both ends share an oscillator."""
    within = SIGMAS * tone.sigma
    finest = 2 * within / _FALSE_ROUND
    # There are 0.3 q² fractions with a denominator up to q.
    denominator = max(1, min(int(finest**-0.5), _LARGEST_DENOMINATOR))
    values = [stated, float(Fraction(tone.frequency).limit_denominator(denominator))]
    for step in (_ROUND_STEP, _ROUND_STEP_HZ / (rate_hz or np.inf)):
        values += [round(tone.frequency / step) * step] if step > finest else []
    return next((value for value in values if value is not None and abs(value - tone.frequency) < within), None)


def carrier(first: int, count: int, frequency: float) -> ComplexArray:
    """exp(j 2π f n) for n from `first`: its phase depends on n alone, so it is continuous from slot to slot."""
    return np.exp(2j * np.pi * (first * frequency % 1 + frequency * np.arange(count)))


def amplitudes(samples: ComplexArray, first: int, frequency: float, parts: int) -> tuple[ComplexArray, float]:
    """Least squares for x_n = a exp(j 2π f n) + leak, with n from `first`.

    Returns a, (parts,), for each of `parts` equal parts of the samples, and the noise variance of one such a.
    """
    length = len(samples) // parts
    x = samples[: parts * length].astype(complex)
    wave = carrier(first, len(x), frequency).reshape(parts, length)
    x = x.reshape(parts, length)
    if abs(frequency) * length >= 1:  # any closer, and the leak cannot be told from the tone
        x, wave = x - x.mean(1, keepdims=True), wave - wave.mean(1, keepdims=True)
    energy = np.vecdot(wave, wave).real
    fitted = np.vecdot(wave, x) / energy
    # A filtered or oversampled stream has more noise near the tone than its total power suggests.
    blocks = min(_NOISE_BLOCKS, length)
    rest = ((x - fitted[:, None] * wave) * wave.conj())[:, : length - length % blocks].reshape(parts, blocks, -1)
    # For Gaussian noise, the median of |difference|² is 2 ln 2 times a block's variance.
    steps = np.abs(np.diff(rest.mean(2))) ** 2
    return fitted, float(np.median(steps) / (2 * np.log(2) * blocks))


def is_clipped(samples: ComplexArray) -> bool:
    """Whether I or Q piles up at its extreme, whatever the full scale is."""
    values = np.abs(np.ascontiguousarray(samples).view(np.float32))
    at_top = values == values.max()
    below = values[~at_top]
    return bool(below.size and at_top.sum() > _PILE_UP * max(2, (below == below.max()).sum()))


def spectrum(samples: ComplexArray) -> RealArray:
    """Magnitudes under a Blackman-Harris window, whose sidelobes are 92 dB down."""
    x = np.linspace(0, 2 * np.pi, len(samples), endpoint=False, dtype=np.float32)
    window = 0.35875 - 0.48829 * np.cos(x) + 0.14128 * np.cos(2 * x) - 0.01168 * np.cos(3 * x)
    return np.abs(fft.fft(samples * window)).astype(float)


def find_lines(samples: ComplexArray) -> RealArray:
    """The frequencies that stand out of the noise around them, strongest first: a constant false alarm rate detector.

    A bin of noise exceeds k times its mean with probability exp(−k), and that mean is the median / ln 2.
    """
    power = spectrum(samples) ** 2
    width = min(_FLOOR_BINS, len(power))
    floor = np.median(np.resize(power, (-(-len(power) // width), width)), axis=1) / np.log(2)
    # The higher of its neighbours' too, so that the edge of a filter or the skirt of a line is no line.
    floor = np.max([floor, np.roll(floor, 1), np.roll(floor, -1), np.full_like(floor, np.median(floor))], axis=0)
    least = np.repeat(floor, width)[: len(power)] * (_FALSE_LINE + np.log(len(power)))
    bins = np.flatnonzero(power > np.maximum(least, _DYNAMIC_RANGE * power.max()))
    around = np.take(power, bins[:, None] + np.arange(-_DC_BINS, _DC_BINS + 1), mode="wrap")
    bins = bins[power[bins] >= around.max(1)]
    return (bins[np.argsort(-power[bins])] / len(power) + 0.5) % 1 - 0.5


def _refine(samples: ComplexArray, frequency: float) -> Tone:
    """Maximum likelihood near a bin: the shift δ that maximises |Σ_b m_b exp(−j 2π δ n_b)| over block means m_b.

    A grid of 1/16 bin is followed by three Gauss-Newton steps on the phases. Their scatter about the fit, phase noise
    included, sets sigma.
    """
    blocks = min(_PHASE_BLOCKS, len(samples))
    length = len(samples) // blocks
    x = samples[: blocks * length].astype(complex)
    if not is_at_dc(frequency, len(x)):
        x -= x.mean()
    means = (x * carrier(0, len(x), -frequency)).reshape(blocks, length).mean(1)
    n = 2 * np.pi * length * (np.arange(blocks) - (blocks - 1) / 2)
    trials = np.linspace(-1.5, 1.5, 49) / len(x)
    shift = trials[np.argmax(np.abs(np.exp(-1j * trials[:, None] * n) @ means))]
    for _ in range(3):
        rotated = means * np.exp(-1j * shift * n)
        phases = (rotated / (rotated.mean() or 1)).imag
        shift += n @ phases / (n @ n)
    return Tone(float(frequency + shift), float(np.sqrt((phases.var() + 1e-12) / (n @ n))))
