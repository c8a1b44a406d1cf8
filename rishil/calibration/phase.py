"""What the reference slots show: the phase between the oscillators, slot by slot, and when the bench was disturbed."""

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from rishil.model.arrays import BoolArray, ComplexArray, IntArray, RealArray, energy, phasor

_MOST_CYCLES = 16  # of phase in one slot; this bounds the search for an offset
_SEGMENT = 24  # reference slots over which the offset is taken to be steady
_MOST_SEGMENTS = 16
_MEMORIES = (1, 2, 4, 8, 16, 48, 160, 1000, 1e9)  # in slots: from free oscillators to locked ones
_ALIAS_PENALTY = 0.05  # of the unexplained power, for each cycle a slot
_MATCHED_SLOTS = 128  # enough for a first offset, which `tracked_phase` then refines
_JUMP = 30.0  # times the median squared step between reference slots; phase noise reaches this once in 2,000 steps
_LEAST_JUMP = 0.05  # of the squared step between two random profiles: a smaller jump does no harm


def period_of(times_s: RealArray) -> float:
    return max(float(np.median(np.diff(times_s))), 1e-9)


def mixers(offsets_hz: RealArray, times_s: RealArray) -> ComplexArray:
    """exp(−j 2π f t), (offsets, T): each row takes one frequency offset out of the samples."""
    return phasor(-2 * np.pi * offsets_hz[:, None] * times_s)


def trial_offsets(period_s: float, slots: int, declared_hz: float) -> tuple[RealArray, float]:
    """Frequencies in Hz that are fine enough for `slots` slots, and their step. Each one's aliases are among them."""
    cycles = int(np.clip(np.ceil(declared_hz * period_s), 2, _MOST_CYCLES))
    step = 1 / (4 * slots * period_s)
    return np.arange(-4 * slots * cycles, 4 * slots * cycles + 1) * step, step


def offset_of_pilots(
    pilots: ComplexArray, times_s: RealArray, period_s: float, slots: int, declared_hz: float
) -> float:
    """The offset in Hz of the samples of one repeated profile, spread over `slots` slots: the peak of their averaged
    periodogram, Σ_segments |Σ_t y_t exp(−j 2π f t)|²."""
    segments = np.array_split(np.arange(len(pilots)), max(1, len(pilots) // _SEGMENT))
    trials, _ = trial_offsets(period_s, slots // len(segments), declared_hz)
    power, total = np.zeros(len(trials)), 1e-30
    for part in segments[:: max(1, len(segments) // _MOST_SEGMENTS)]:
        power += np.abs(mixers(trials, times_s[part] - times_s[part[0]]) @ pilots[part]) ** 2 / len(part)
        total += float(energy(pilots[part]))
    # Evenly spaced slots cannot tell an offset from its aliases, and the smallest serves as well as any.
    penalty = _ALIAS_PENALTY * (1 - power.max() / total) + 1e-3
    return float(trials[np.argmax(power * (1 - penalty * np.abs(trials * period_s)))])


def offset_of_signal(sweeps: ComplexArray, signal: ComplexArray, times_s: RealArray, declared_hz: float) -> float:
    """The offset in Hz under which the expected `signal` (T,) and a constant fit `sweeps` (T, F) best."""
    sweeps, signal, times_s = sweeps[:_MATCHED_SLOTS], signal[:_MATCHED_SLOTS], times_s[:_MATCHED_SLOTS]
    trials, step = trial_offsets(period_of(times_s), 4 * len(times_s), declared_hz)
    trials = trials[np.abs(trials) <= declared_hz + step]
    mixing = mixers(trials, times_s)
    units = np.linalg.qr(np.column_stack([np.ones(len(signal)), signal]))[0].T
    return float(trials[np.argmax(sum(energy((mixing * unit.conj()) @ sweeps) for unit in units))])


def tracked_phase(pilots: ComplexArray, times_s: RealArray, offset_hz: float) -> tuple[RealArray, float]:
    """The phase (T,) of `pilots`, whose magnitudes are their weights, and its mean rate in Hz.

    This is an exponential smoother that leaves out the slot itself, so that the phase takes up none of that slot's own
    error. Its memory is chosen by cross-validation: long for locked oscillators, short for free ones.
    """
    steady = 2 * np.pi * offset_hz * times_s
    pilots = pilots * phasor(-steady)
    size = next_fast_len(2 * len(pilots))
    spectrum, apart = fft(pilots, size), np.minimum(np.arange(size), size - np.arange(size))

    def smoothed(memory: float) -> RealArray:
        return np.angle(ifft(spectrum * fft(np.exp(-apart / memory) * (apart > 0)))[: len(pilots)])

    rest = np.unwrap(max(map(smoothed, _MEMORIES), key=lambda phase: np.vdot(phasor(phase), pilots).real))
    # The line is fitted to the slots' own phases, because smoothing flattens a slope.
    own = rest + np.angle(pilots * phasor(-rest))
    weights = np.abs(pilots) + 1e-30
    centred = times_s - np.average(times_s, weights=weights)
    slope = (weights * centred) @ own / ((weights * centred) @ centred + 1e-30)
    return steady + rest, offset_hz + float(slope) / (2 * np.pi)


def steady_stretches(sweeps: ComplexArray, gate: ComplexArray, fitted: BoolArray) -> IntArray:
    """The number of each slot's stretch, (T,). One ends wherever the reading of the reference profile jumps, as at a
    step of the receiver's gain or when someone walks by. Slots within a jump get −1. `sweeps` have no offset left."""
    references = np.flatnonzero(~fitted)
    jumped = np.zeros(len(references) - 1, bool)
    for readings in (sweeps, sweeps @ gate[:, None]):  # the whole channel, and the surface's path with less noise
        steps, usual = (energy(np.diff(readings[mask], axis=0)) for mask in (~fitted, fitted))
        jumped |= steps > max(_JUMP * np.median(steps), _LEAST_JUMP * np.median(usual))
    jumps = np.flatnonzero(jumped)
    slots = np.arange(len(fitted))
    begun, ended = np.searchsorted(references[jumps], slots), np.searchsorted(references[jumps + 1], slots, "right")
    return np.where(begun == ended, begun, -1)
