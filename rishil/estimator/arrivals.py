"""Which of a sweep's peaks is the direct path: the first strong arrival, which need not be the strongest."""

from dataclasses import replace

import numpy as np

from rishil.estimator.detection import false_alarm_threshold
from rishil.estimator.domain import Domain
from rishil.estimator.free_running import FreeRunningLikelihood
from rishil.estimator.likelihood import Likelihood, energy_along
from rishil.estimator.peaks import climb
from rishil.estimator.solver import SMALLEST_COST, Peaks
from rishil.estimator.starts import sweep_patterns
from rishil.estimator.whitening import echo_whitening
from rishil.model.arrays import ComplexArray, RealArray, energy, phasor
from rishil.model.quadrature import band_nodes

WEAKEST_ARRIVAL = 10 ** (-12 / 10)  # of the strongest single path's power; the sidelobes of a delay lie below it
_EARLIER_LOG_ODDS = -2.0  # an earlier arrival is preferred a little before it is certain, so that slots get aimed at it
_DELAY_ERROR = 0.1  # of a cell of delay, as far as a fit among echoes may be off
_GAIN_DEGREES = 7  # polynomials over the band that remove a stronger path, whatever the shape of its gain
_ALIGNMENTS, _SETTLED = 10, 1.0  # rounds at most, and the χ² of the last; two or three unless the static path is weak
_HOPELESS = 0.3  # of the noise in each slot: a path that explains less is not worth a third round
_REALIGNED_PEAKS = 12  # the rivals and the strong arrivals


def first_arrival(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> tuple[Likelihood, Peaks]:
    """The peaks at the direct path's delay, with costs that leave out the energy at other delays.

    Echoes and noise elsewhere in the sweep say nothing about this path. The cost that is kept is the residual that
    has the path's own dependence on frequency, so a sweep is then judged as one sample a slot would be.
    """
    if isinstance(likelihood, FreeRunningLikelihood):
        likelihood, peaks = _aligned_to_best(likelihood, domain, peaks)
    if len(likelihood.panels) == 1:
        peaks = peaks[likelihood.competing(peaks.values)[_direct(likelihood, domain, peaks)]]
    ignored = max(float(peaks.cost[0]) - likelihood.residual_along_path(peaks.values[0]) - SMALLEST_COST, 0.0)
    likelihood = likelihood.changed(
        ignored_cost=likelihood.ignored_cost + ignored, null_cost=likelihood.null_cost - ignored
    )
    return likelihood, replace(peaks, cost=peaks.cost - ignored)


def _aligned_to_best(likelihood: FreeRunningLikelihood, domain: Domain, peaks: Peaks) -> tuple[Likelihood, Peaks]:
    """The search aligned the slots with no model of the surface, which errs where its path is strong."""
    for done in range(_ALIGNMENTS):
        likelihood = likelihood.realigned(peaks.values[0]).realigned(peaks.values[0])
        peaks = climb(likelihood, domain, peaks.values[:_REALIGNED_PEAKS])
        noise = peaks.cost[0] / likelihood.samples.size
        if likelihood.aligned.cost - peaks.cost[0] < _SETTLED * noise or (
            done and likelihood.static_cost - peaks.cost[0] < _HOPELESS * likelihood.dof * noise
        ):
            break
    return likelihood, peaks


def _direct(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> int:
    """The index of the earliest peak that is strong, and that still stands out once the stronger ones are removed.

    The removal, as in the CLEAN algorithm, keeps a sidelobe of a strong path from passing for an arrival.
    """
    later_m = likelihood.later_m(peaks.values, peaks.values[:1])[:, 0]
    earlier = np.flatnonzero(later_m < -likelihood.resolution_m / 2)
    if not len(earlier):
        return 0
    threshold = false_alarm_threshold(likelihood, domain)
    remaining = likelihood.varying(peaks.values[0])
    direct, strongest = 0, 0.0
    for index in (0, *earlier):
        if index and not precedes(likelihood, peaks.values[index], peaks.values[0]):
            continue
        signal = sweeps_of(likelihood, peaks.values[index])
        (gain,), fitted = _fitted(likelihood, remaining, signal, np.ones((1, len(signal))))
        stands_out = index and _log_odds(likelihood, fitted, remaining) - threshold > _EARLIER_LOG_ODDS
        if index == 0:
            strongest = abs(gain) ** 2
        elif not stands_out or abs(gain) ** 2 < WEAKEST_ARRIVAL * strongest:
            continue
        remaining = (
            remaining - _fitted(likelihood, remaining, signal, band_nodes(likelihood.model, _GAIN_DEGREES).gate)[1]
        )
        direct = index if later_m[index] < later_m[direct] else direct
    return int(direct)


def _log_odds(likelihood: Likelihood, fitted: ComplexArray, sweeps: ComplexArray) -> float:
    """For the path `fitted` in `sweeps`, both (F, T). Slots that repeat a profile repeat its echoes, so they count
    only once against those."""
    whitening = None if likelihood.free_running else echo_whitening(likelihood, sweeps - fitted)
    if whitening is not None:
        fitted, sweeps = fitted @ whitening, sweeps @ whitening
        fitted = fitted * np.vdot(fitted, sweeps) / (energy(fitted).sum() + 1e-100)
    ratio = energy(fitted).sum() / (energy_along(fitted, sweeps - fitted) + SMALLEST_COST)
    return likelihood.dof / 2 * float(np.log1p(ratio))


def precedes(likelihood: Likelihood, values: RealArray, other: RealArray) -> bool:
    """Whether the path of `values`, (H,), is the shorter one over every element, as a direct path is against any of its
    echoes. On a wide surface, a path that is shorter only over the centre may just be a part of the other."""
    pair = np.array([values, other])
    beyond_centre_m = likelihood.panels[0].path_differences(likelihood.blocks.position(pair))[0]
    later_m = likelihood.later_m(pair[:1], pair[1:])[0, 0] + beyond_centre_m[0] - beyond_centre_m[1]
    return bool(later_m.max() < _DELAY_ERROR * likelihood.resolution_m)


def sweeps_of(likelihood: Likelihood, values: RealArray) -> ComplexArray:
    """The sweeps (F, T) of a path with a gain of 1."""
    (pattern,) = sweep_patterns(likelihood, likelihood.blocks.position(values[None]))
    return pattern * phasor(-likelihood.path_m(values[None]) * likelihood.detuning)[:, None]


def _fitted(
    likelihood: Likelihood, sweeps: ComplexArray, signal: ComplexArray, shapes: RealArray
) -> tuple[ComplexArray, ComplexArray]:
    """The gains (C,) of `shapes`, (C, F), times `signal` that best fit `sweeps`, and that fit."""
    if likelihood.free_running:  # the two parts of a gain then show differently
        parts = np.array([likelihood.visible(part * shape[:, None] * signal) for shape in shapes for part in (1, 1j)])
        rows = np.ascontiguousarray(parts).reshape(len(parts), -1).view(float)
        solved = np.linalg.lstsq(rows @ rows.T, rows @ sweeps.ravel().view(float))[0]
        return solved.view(complex), np.tensordot(solved, parts, 1)
    gains = np.linalg.lstsq(shapes * energy(signal) @ shapes.T, shapes @ np.vecdot(signal, sweeps))[0]
    return gains, (gains @ shapes)[:, None] * signal
