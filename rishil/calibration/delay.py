"""Calibration over a band: the direct path is cut out of each sweep by its delay, and that delay is measured.

Delays are path lengths in m. Frequencies a step Δf apart tell a length only modulo c / Δf, the period.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import ifft

from rishil.estimator.arrivals import WEAKEST_ARRIVAL
from rishil.model.arrays import BoolArray, ComplexArray, RealArray, energy, phasor
from rishil.model.panel import Panel

_OVERSAMPLING = 16  # points of a delay profile in each cell of resolution
_ABOVE_FLOOR = 4.0  # how far an arrival must stand above the median of the profile
_EARLIEST = 0.4  # of the period: how long before the strongest arrival the first may come
_PROFILE_SLOTS = 256  # enough to average a delay profile
_INTERFERENCE_MARGIN = 3.0  # a dozen reference slots can understate the interference by this factor
_LOAD = 0.03  # of all that varies, added to C: a path that differs this much from the model is then not cancelled


def period_m(wavenumbers: RealArray) -> float:
    return float(2 * np.pi / (wavenumbers[1] - wavenumbers[0]))


def direct_path_gate(
    sweeps: ComplexArray, fitted: BoolArray, wavenumbers: RealArray, panel: Panel
) -> tuple[ComplexArray, float]:
    """Weights (F,) that pass the first strong arrival of what the profiles change in `sweeps`, (T, F); and its length.

    They are a Hann window around the carrier, no wider than leaves the whole aperture within one cell of delay. What
    varies in the reference slots, which are not `fitted`, is interference, such as phase noise on a strong static path.
    The weights are the minimum variance distortionless response to it: C⁻¹ a / (aᴴ C⁻¹ a) for its covariance C.
    """
    radius_m = max(np.linalg.norm(panel.offsets_m, axis=0).max(), 1e-9)
    apart = np.abs(wavenumbers - panel.wavenumber)
    inside = apart <= apart.min() + np.pi / radius_m
    window = np.zeros(len(wavenumbers))
    window[inside] = _hann(inside.sum())
    window /= window.sum()
    if inside.sum() == 1:
        return window + 0j, 0.0
    some, references = (
        each - each.sum(0) / max(len(each), 1) for each in (sweeps[mask][:_PROFILE_SLOTS] for mask in (fitted, ~fitted))
    )
    power, interference = (_delay_profile(each * window).sum(0) / max(len(each), 1) for each in (some, references))
    # Where the interference hides every arrival, the small second term decides.
    length_m = _first_arrival(np.maximum(power - _INTERFERENCE_MARGIN * interference, 0) + 1e-6 * power) * period_m(
        wavenumbers
    )
    root, undo = np.sqrt(window), phasor(wavenumbers * length_m)
    rows = references * undo * root / np.sqrt(max(len(references), 1))
    gram = rows @ rows.conj().T
    load = _LOAD * energy(some * root).mean() + np.median(np.linalg.eigvalsh(gram) if len(rows) else 0) + 1e-30
    weights = root - rows.conj().T @ np.linalg.solve(gram + load * np.eye(len(rows)), rows @ root)
    return weights / (weights @ root) * root * undo, length_m


def excess_paths_m(matched: Sequence[ComplexArray], wavenumbers: RealArray, near_m: float) -> RealArray:
    """For each position, how much longer the direct path is than the geometry says.

    `matched` has each position's correlation (F,) of the samples with the model, free-space path included. The first
    arrival is sought in the sum of their delay profiles, where echoes do not line up, and each position then takes its
    own nearest peak. Of the lengths that are a period apart, the one within half a period of `near_m` is given.
    """
    profiles = np.array([_delay_profile(spectrum * _hann(len(spectrum))) for spectrum in matched])
    common = _first_arrival((profiles / (profiles.max(1, keepdims=True) + 1e-300)).sum(0))
    shares = np.array([_nearest_peak(profile, common) for profile in profiles])
    period = period_m(wavenumbers)
    return (shares - np.round(common - near_m / period)) * period


def _hann(count: int) -> RealArray:
    return np.hanning(count + 2)[1:-1]


def _delay_profile(spectrum: ComplexArray) -> RealArray:
    """|Σ_f y_f exp(j k_f L)|², for lengths L evenly spread over one period."""
    return np.abs(ifft(spectrum, _OVERSAMPLING * spectrum.shape[-1])) ** 2


def _first_arrival(power: RealArray) -> float:
    """The first strong peak of a delay profile, as a share of the period."""
    strongest = int(np.argmax(power))
    least = min(max(WEAKEST_ARRIVAL * power[strongest], _ABOVE_FLOOR * np.median(power)), power[strongest])
    before = np.arange(strongest - int(_EARLIEST * len(power)), strongest + 1)
    peaks = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1)) & (power >= least)
    return _nearest_peak(power, before[np.argmax(peaks[before])] / len(power))


def _nearest_peak(power: RealArray, share: float) -> float:
    """Climb from a share of the period to a peak, and place it between the points by a parabola."""
    index = round(share * len(power))
    while True:
        left, middle, right = power.take([index - 1, index, index + 1], mode="wrap")
        if middle >= max(left, right):
            return float(index + (right - left) / (2 * (2 * middle - left - right) + 1e-300)) / len(power)
        index += 1 if right > left else -1
