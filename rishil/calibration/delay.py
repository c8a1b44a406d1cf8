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
_LOAD = 0.03  # of all that varies: a path that differs this much from a pure delay is then not cancelled


def period_m(wavenumbers: RealArray) -> float:
    return float(2 * np.pi / (wavenumbers[1] - wavenumbers[0]))


def direct_path_gate(
    sweeps: ComplexArray, fitted: BoolArray, wavenumbers: RealArray, panel: Panel
) -> tuple[ComplexArray, float]:
    """Weights (F,) that pass the first strong arrival of what the profiles change in `sweeps`, (T, F); and its length.

    They are a Hann window around the carrier, no wider than leaves the whole aperture within one cell of delay. What
    varies in the reference slots, which are not `fitted`, is interference, such as phase noise on a strong static path.
    The weights suppress it.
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
    root = np.sqrt(window)
    steering, load = root * phasor(-wavenumbers * length_m), _LOAD * energy(some * root).mean()
    return root * _distortionless(steering, references * root, load), length_m


def _distortionless(steering: ComplexArray, interference: ComplexArray, load: float) -> ComplexArray:
    """The weights (F,) that sum `steering` to 1, and let the least through of what is like the rows of `interference`:
    the minimum variance distortionless response, C⁻¹ a / (aᴴ C⁻¹ a). `load` and the noise are added to C's diagonal."""
    weights = steering.conj()
    if len(interference):
        _, sizes, axes = np.linalg.svd(interference, full_matrices=False)
        powers = sizes**2 / len(interference)
        weights = weights - (powers / (powers + load + np.median(powers) + 1e-30) * (axes @ weights)) @ axes.conj()
    return weights / (weights @ steering or 1.0)


def direct_paths_m(
    gains: Sequence[ComplexArray],
    wavenumbers: RealArray,
    gates_m: Sequence[float | None],
    free_m: RealArray,
    near_m: float,
) -> RealArray:
    """For each survey, the length of the direct path.

    `gains` has each one's β_f, (F,). The path is the peak of its delay profile that is nearest to `gates_m`,
    or its first arrival where that is None. Of the lengths that are a period apart, those are given that exceed the
    free-space paths `free_m` by about the same, and by no more than half a period from `near_m`.
    """
    period, shares = period_m(wavenumbers), []
    for spectrum, gate_m in zip(gains, gates_m, strict=True):
        profile = _delay_profile(spectrum * _hann(len(spectrum)))
        shares.append(_first_arrival(profile) if gate_m is None else _nearest_peak(profile, gate_m / period))
    excess = np.array(shares) - free_m / period
    common = np.angle(phasor(2 * np.pi * excess).sum()) / (2 * np.pi)
    return (shares - np.round(excess - common) - np.round(common - near_m / period)) * period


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
