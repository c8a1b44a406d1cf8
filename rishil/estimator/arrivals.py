"""Which of a sweep's peaks is the direct path: the first strong arrival, which need not be the strongest."""

from dataclasses import replace

import numpy as np

from rishil.estimator.detection import false_alarm_threshold
from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.solver import SMALLEST_COST, Peaks
from rishil.estimator.starts import sweep_patterns
from rishil.model.arrays import ComplexArray, RealArray, energy, phasor
from rishil.model.quadrature import band_nodes

WEAKEST_ARRIVAL = 10 ** (-12 / 10)  # of the strongest single path's power; the sidelobes of a delay lie below it
_EARLIER_LOG_ODDS = -2.0  # an earlier arrival is preferred a little before it is certain, so that slots get aimed at it
_GAIN_DEGREES = 7  # polynomials over the band that remove a stronger path, whatever the shape of its gain


def first_arrival(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> tuple[Likelihood, Peaks]:
    """The peaks at the direct path's delay, with costs that leave out the energy at other delays.

    Echoes and noise elsewhere in the sweep say nothing about this path. The cost that is kept is the residual that
    has the path's own dependence on frequency, so a sweep is then judged as one sample a slot would be.
    """
    if len(likelihood.panels) == 1:
        peaks = peaks[likelihood.competing(peaks.values)[_direct(likelihood, domain, peaks)]]
    left, _, units, _ = likelihood.projected(peaks.values[:1], np.float32)
    residual, signal = (series.reshape(len(likelihood.nodes), -1) for series in (left, np.sum(units, axis=0)))
    ignored = max(float(peaks.cost[0]) - _energy_along(signal, residual) - SMALLEST_COST, 0.0)
    likelihood = likelihood.changed(
        ignored_cost=likelihood.ignored_cost + ignored, null_cost=likelihood.null_cost - ignored
    )
    return likelihood, replace(peaks, cost=peaks.cost - ignored)


def _direct(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> int:
    """The index of the earliest peak that is strong, and that still stands out once the stronger ones are removed.

    The removal, as in the CLEAN algorithm, keeps a sidelobe of a strong path from passing for an arrival.
    """
    later_m = likelihood.later_m(peaks.values, peaks.values[:1])[:, 0]
    earlier = np.flatnonzero(later_m < -likelihood.resolution_m / 2)
    if not len(earlier):
        return 0
    threshold = false_alarm_threshold(likelihood, domain)
    remaining = likelihood.nuisances.less_static(likelihood.samples * likelihood.slot_phasors(-peaks.values[:1]))
    direct, strongest = 0, 0.0
    for index in (0, *earlier):
        signal = _signal(likelihood, peaks.values[index])
        gain = np.vdot(signal, remaining) / (energy(signal).sum() + 1e-30)
        explained = abs(gain) ** 2 * energy(signal).sum()
        log_energy_ratio = np.log1p(explained / (_energy_along(signal, remaining - gain * signal) + SMALLEST_COST))
        stands_out = likelihood.dof / 2 * log_energy_ratio - threshold > _EARLIER_LOG_ODDS
        if index == 0:
            strongest = abs(gain) ** 2
        elif not stands_out or abs(gain) ** 2 < WEAKEST_ARRIVAL * strongest:
            continue
        remaining = _without_path(likelihood, remaining, signal)
        direct = index if later_m[index] < later_m[direct] else direct
    return int(direct)


def _signal(likelihood: Likelihood, values: RealArray) -> ComplexArray:
    """The sweeps (F, T) of a path with a gain of 1."""
    (pattern,) = sweep_patterns(likelihood, likelihood.blocks.position(values[None]))
    return pattern * phasor(-likelihood.path_m(values[None]) * likelihood.detuning)[:, None]


def _without_path(likelihood: Likelihood, sweeps: ComplexArray, signal: ComplexArray) -> ComplexArray:
    """`sweeps` less the best fit of `signal` times a smooth gain."""
    shapes = band_nodes(likelihood.model, _GAIN_DEGREES).gate
    gains = np.linalg.lstsq(shapes * energy(signal) @ shapes.T, shapes @ np.vecdot(signal, sweeps))[0] @ shapes
    return sweeps - gains[:, None] * signal


def _energy_along(signal: ComplexArray, residual: ComplexArray) -> float:
    """Σ_t |ĝ_tᴴ r_t|², with ĝ_t the unit vector along slot t's `signal`. Both are (frequencies, T)."""
    return float((np.abs(np.vecdot(signal.T, residual.T)) ** 2 / (energy(signal.T) + 1e-30)).sum())
