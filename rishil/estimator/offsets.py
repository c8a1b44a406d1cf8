"""The frequency offsets that a search tries."""

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray, energy, phasor
from rishil.model.errors import InputError
from rishil.model.nuisances import Nuisances

_OFFSET_STEP_RAD = 0.9  # at the last slot; leaves at most 7 % of a peak's height between two trial offsets
_MOST_OFFSETS = 4096  # more trials than this, and than four a slot, means that a unit is wrong


def trial_offsets(samples: ComplexArray, nuisances: Nuisances) -> RealArray:
    """Offsets in Hz, (R,), for `samples`, (F, T)."""
    most_hz, half_span_s = nuisances.max_offset_hz, nuisances.half_span_s
    step_hz = _OFFSET_STEP_RAD / (2 * np.pi * half_span_s)
    steps = int(np.ceil(most_hz / step_hz))
    if 2 * steps > max(_MOST_OFFSETS, 4 * samples.shape[1]):
        raise InputError(
            f"an offset of up to {most_hz:g} Hz over {2 * half_span_s:g} s is too much to search; "
            "lower max_frequency_offset_hz, or check that the times are in seconds"
        )
    trials = np.linspace(-most_hz, most_hz, 2 * steps + 1)
    if not (len(nuisances.static_rows) and steps):
        return trials
    # A static path may dwarf the surface's, and then what the even steps leave of it hides the peak. So one more
    # trial best explains the samples as a static path alone. Four Newton steps reach rounding error.
    rad_per_hz = 2 * np.pi * nuisances.times_s
    best = trials[energy(phasor(-trials[:, None] * rad_per_hz) @ samples.T).argmax()]
    for _ in range(4):
        (steady,) = less_offsets(samples, nuisances, np.array([best]))
        aligned = steady.sum(1).conj() @ steady
        step = aligned.imag @ rad_per_hz / max(aligned.real @ rad_per_hz**2, 1e-30)
        best += np.clip(step, -step_hz / 2, step_hz / 2)
    return np.append(trials, np.clip(best, -most_hz, most_hz))


def less_offsets(samples: ComplexArray, nuisances: Nuisances, offsets_hz: RealArray) -> ComplexArray:
    """The samples with each offset undone, (R, F, T)."""
    if not nuisances.max_offset_hz:
        return samples[None]
    return samples * phasor(-2 * np.pi * offsets_hz[:, None, None] * nuisances.times_s)
