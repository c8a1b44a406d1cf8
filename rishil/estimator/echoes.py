"""The alternative in which the fix is a reflection, or is pulled aside by one, and the direct path is earlier."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from rishil.estimator.alternatives import EVEN_LOG_ODDS, Alternative, Case, agree, searched
from rishil.estimator.arrivals import precedes, sweeps_of
from rishil.estimator.detection import false_alarm_threshold
from rishil.estimator.error_model import TAPER
from rishil.estimator.likelihood import Likelihood, energy_along
from rishil.estimator.peaks import phase_metric
from rishil.estimator.power import likelihood_of
from rishil.estimator.two_paths import TwoPaths, two_paths
from rishil.estimator.verdict import place
from rishil.model.arrays import ComplexArray, RealArray, energy, phasor
from rishil.model.blocks import PATH, POSITION
from rishil.model.display import rough
from rishil.model.notice import Notice

_WEAKEST_DIRECT_PATH = 10 ** (-15 / 10)  # of the later path's power; errors of the states make false sources below this
_WORTH_A_FIT = 10 ** (-22 / 10)  # of the fix's power; the lab leaves -28 dB, and a path 10 dB weaker at least -17 dB
_MERGED_TAPER = 0.1  # RMS nepers; a second path within the beam passes for a taper, and an antenna's is smaller
_SPLIT_RAD = 0.8  # RMS phase between the fix and each start of a pair: about a quarter of the beam's width
_RESIDUAL_STARTS = 4
_MOST_SAMPLES = 2**15  # each start holds ten arrays of the samples' size
_SHARE_OF_RESOLUTION = 0.02  # how far further echoes bias the difference of two delays


def earlier_path(case: Case) -> Alternative | None:
    """Set free that one path made the fix: fit two, and take the earlier."""
    own, model = case.verdict, case.likelihood.model
    if not (model.wideband and case.coherent) or len(model.panels) > 1 or own.excess_log_odds < 0:
        return None
    likelihood, values = _steady(case)
    sweeps = likelihood.nuisances.less_static(likelihood.samples)
    signal = sweeps_of(likelihood, values)
    gain = np.vdot(signal, sweeps) / (energy(signal).sum() + 1e-30)
    residual, tapered = sweeps - gain * signal, own.fit.components.variances.get(TAPER, 0.0) > _MERGED_TAPER**2
    if not tapered and _early_power(likelihood, values, residual) < _WORTH_A_FIT * abs(gain) ** 2:
        return None
    pair = two_paths(likelihood, case.domain, _starts(case, likelihood, values, residual))
    if pair.powers[0] < _WEAKEST_DIRECT_PATH * pair.powers[1] or not precedes(likelihood, *pair.values):
        return None
    left = sweeps - pair.sweeps.sum(0)
    level = max(energy_along(each, left) for each in pair.sweeps) / likelihood.dof + 1e-30
    explained = max(energy(residual).sum() - energy(left).sum(), 0.0)
    found = likelihood.dof / 2 * np.log1p(explained / (level * likelihood.dof))
    found += 2 * EVEN_LOG_ODDS - false_alarm_threshold(likelihood, case.domain)
    covariance, ahead_m, lead = _spread(likelihood, case, pair, level)
    position = likelihood.blocks.position(pair.values[0])
    if agree(position - own.fix.position_m, own.fix.covariance_m2 + covariance):
        return None
    weaker_db = 10 * np.log10(pair.powers[1] / pair.powers[0])
    cause = (
        f"reflection: the samples hold two paths. The one from {place(position)} is {rough(ahead_m)} shorter and "
        f"{abs(weaker_db):.0f} dB {'weaker' if weaker_db > 0 else 'stronger'} than the other, so it is likely the "
        "receiver; clear the line of sight, move away from walls, and end [region] at them"
    )
    other = replace(own.fix, position_m=position, covariance_m2=own.fix.covariance_m2 + covariance, trusted=False)
    return Alternative(Notice("reflection", cause), other, min(found, float(log_ndtr(lead) - log_ndtr(-lead))))


def _steady(case: Case) -> tuple[Likelihood, RealArray]:
    """The likelihood of the slots with their fitted phases undone, and the fix's values in it. It thins a long run."""
    fit, model = case.verdict.fit, case.likelihood.model
    slots = case.likelihood.slots
    slots = replace(slots, samples=slots.samples * fit.likelihood.slot_phasors(-fit.values[None]).T)
    steady = replace(model, unknowns=model.unknowns.model_copy(update={"max_frequency_offset_hz": 0.0}))
    likelihood = likelihood_of(steady, slots[:: max(1, min(slots.samples.size // _MOST_SAMPLES, len(slots) // 40))])
    return likelihood, likelihood.blocks.packed(fit.likelihood.blocks.named(fit.values))[0]


def _early_power(likelihood: Likelihood, values: RealArray, residual: ComplexArray) -> float:
    """The power |β|² of the strongest source that `residual`, (F, T), can hold before the fix's delay, or within half a
    cell after it.

    A source that the profiles do not aim at gives each slot Σ_m |w_m b_m|² times that, on average. The median over the
    slots passes over the model error of those that are aimed at the fix. Noise sets the level of the quietest delay.
    """
    points, point = len(residual), likelihood.blocks.position(values[None])
    undelayed = residual * phasor(likelihood.path_m(values[None]) * likelihood.detuning)[:, None]
    profile = np.median(np.abs(np.fft.ifft(undelayed, 2 * points, axis=0)) ** 2, axis=1) * 4 / np.log(2)
    each = np.mean(np.abs(likelihood.weights[np.float32]) ** 2 @ np.abs(likelihood.panels[0].steering(point)[0]) ** 2)
    return float((max(*profile[:2], *profile[-points // 2 :]) - np.quantile(profile, 0.25)) / each)


def _starts(case: Case, likelihood: Likelihood, values: RealArray, residual: ComplexArray) -> RealArray:
    """Pairs (K, 2, H): the fix split in two along each side of the surface, and the fix with each of the best peaks of
    what it leaves."""
    blocks, panel, point = likelihood.blocks, likelihood.panels[0], likelihood.blocks.position(values)
    (range_m,), (frame,) = panel.rays(point[None])
    ray, *sides = frame @ panel.axes
    steps = np.zeros((4, blocks.size))
    ahead_m = likelihood.resolution_m / 8
    blocks.position(steps)[:] = (
        _SPLIT_RAD * range_m / panel.tilt_rad * np.vstack([sides, -np.array(sides)]) - ahead_m * ray
    )
    if PATH in blocks:
        blocks.get(steps, PATH)[:] = -ahead_m
    starts = [np.stack([values + steps, values - steps], axis=1)]
    rest = likelihood_of(likelihood.model, replace(likelihood.slots, samples=residual.T))
    if (peaks := searched(rest, case.domain)) is not None:
        near = rest.later_m(peaks.values, values[None])[:, 0] < likelihood.resolution_m
        others = peaks.values[near][:_RESIDUAL_STARTS]
        starts.append(np.stack([others, np.broadcast_to(values, others.shape)], axis=1))
    return np.concatenate(starts)


def _spread(likelihood: Likelihood, case: Case, pair: TwoPaths, level: float) -> tuple[RealArray, float, float]:
    """The earlier position's covariance (3, 3), and how much shorter its path is: in m, and in deviations."""
    blocks = likelihood.blocks.within(POSITION, case.domain.low_m, case.domain.high_m)
    free, size = np.tile(blocks.free, 2), blocks.size
    precision = pair.curvature / level
    for part, metric in zip((slice(size), slice(size, None)), phase_metric(likelihood, pair.values), strict=True):
        precision[part, part] += metric  # what the data leave open stays within a beam
    covariance = np.zeros(precision.shape)
    covariance[np.ix_(free, free)] = np.linalg.inv(precision[np.ix_(free, free)])
    nudged = 1e-4 * np.eye(size)
    slopes = [(likelihood.path_m(each + nudged) - likelihood.path_m(each[None])) / 1e-4 for each in pair.values]
    by_values = np.concatenate([-slopes[0], slopes[1]])
    ahead_m = float(likelihood.later_m(pair.values[1:], pair.values[:1])[0, 0])
    deviation_m = np.sqrt(by_values @ covariance @ by_values + (_SHARE_OF_RESOLUTION * likelihood.resolution_m) ** 2)
    return covariance[blocks.at[POSITION], blocks.at[POSITION]], ahead_m, float(ahead_m / deviation_m)
