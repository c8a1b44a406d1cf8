"""The fit of one surface: choose a candidate, then fit phase, states, stuck elements and pose in rounds.

Random profiles make these nearly independent of each other, so a few rounds are enough. Each finding must pass a test
of significance, so that a bench that is as described stays as described. Few slots, or aimed profiles such as a fan of
beams, support the geometry only.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from rishil.calibration.delay import direct_paths_m, period_m
from rishil.calibration.fit import Fit, declared_fit, levels_of
from rishil.calibration.gains import (
    Gains,
    fit_element_pattern,
    rough_gains,
    wavefront,
    wavefront_modes,
    with_smooth_part,
)
from rishil.calibration.mistakes import candidate_fits, penalty, with_first_ranges
from rishil.calibration.pose import PoseEstimate, best_pose, fit_pose, without_needless_rotation
from rishil.calibration.states import Activity, activity, fit_states
from rishil.calibration.survey import Survey, line_of, position_count
from rishil.model.arrays import Array, energy, phasor
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.wiring import Wiring

STUCK_LOG_ODDS = 6.0  # to overturn what the scene says of an element
# Many stuck elements pass for noise at first, and so hide each other: the early rounds need lower odds.
_STUCK_SCHEDULE = (1.5, 3.0, STUCK_LOG_ODDS, STUCK_LOG_ODDS)
_RIVAL_CHI2 = 12.0  # a candidate within this of the best is not ruled out
_REFITTED_CHI2 = 120.0  # one within this may still win once the states and the stuck elements are known
_LEAST_STATE_ERROR = 0.005  # of the states' spread
LEAST_VARIED_SLOTS = 64  # at each position: several for each coefficient of a wavefront
_NEIGHBOUR_CORRELATION = 0.05  # squared, and beyond chance, up to which profiles count as random
# Aimed profiles hide errors that look like a change of position. On measured sweeps, bearings scatter about twice as
# far as the residual suggests.
_AIMED_INFLATION = 4.0


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    declared: Fit
    estimate: PoseEstimate
    surveys: list[Survey]  # with the fit's prediction of them
    varied: bool  # the profiles are many and random, so that single elements can be told apart
    activity: Activity | None  # None if the elements could not be tested
    inflation: float  # of the pose's variance, by errors of the model
    rivals: list[Fit]  # other candidates that fit nearly as well
    rough: Gains | None  # None if the surveys cannot measure the elements' gains

    @property
    def fit(self) -> Fit:
        return self.estimate.fit


def fit_surface(model: Model, panel: Panel, wiring: Wiring, surveys: Sequence[Survey], accuracy_m: float) -> SurfaceFit:
    declared = declared_fit(panel, wiring, surveys, accuracy_m, np.radians(model.tolerances.turn_deg))
    places = groupby(surveys, lambda survey: survey.number)
    varied = all(_are_varied(declared, np.vstack([survey.profiles for survey in same])) for _, same in places)
    surveys = with_first_ranges(declared, surveys)

    def ranked(fits: Sequence[Fit], inflation: float) -> list[tuple[float, PoseEstimate]]:
        """Each fit with its best pose and its χ² above the best one's, the best first."""
        poses = [best_pose(fit, surveys, inflation) for fit in fits]
        costs = [min(each.cost, 1e30) + penalty(each.fit, declared) for each in poses]
        return [(costs[i] - min(costs), poses[i]) for i in np.argsort(costs)]

    # Until stuck elements and states are fitted, the whole residual may be an error that repeats in every slot.
    inflation = (
        1 + sum(len(survey.profiles) for survey in surveys) / declared.line_count if varied else _AIMED_INFLATION
    )
    ranking = ranked(candidate_fits(declared, surveys, varied), inflation)
    for _ in range(2):  # once more if fitting the elements has changed which candidate is best
        fit, levels = ranking[0][1].fit, None
        surveys = _with_measured_spectra(model, fit, surveys)
        if varied:
            if surveys[0].profiles.dtype.kind != "c":
                fit, surveys, levels = _fit_elements(fit, declared, surveys)
            inflation, fit = _with_model_errors(fit, surveys, 0.0)
            inflation = max(levels.inflation if levels else 1.0, inflation)
        others = [_with_elements(other.fit, fit) for cost, other in ranking[1:] if cost < _REFITTED_CHI2]
        ranking = ranked([fit, *others], inflation)
        if _same_candidate(ranking[0][1].fit, fit):
            break
    estimate, several = ranking[0][1], varied and position_count(surveys) > 1
    fit = fit_element_pattern(estimate.fit, surveys) if several else estimate.fit
    surveys = sharper = _with_measured_spectra(model, fit, surveys)
    sharper_inflation, rough = inflation, rough_gains(fit, surveys) if varied else None
    if several and rough:
        # Unequal elements acted as noise so far. With their gains known, only their smooth part is left: the bias.
        taper = np.abs(with_smooth_part(rough, fit, surveys).fit.gains)
        even = replace(rough.fit, gains=taper * phasor(np.angle(rough.fit.gains)))
        sharper = explained(even, surveys)
        sharper_inflation, even = _with_model_errors(even, sharper, rough.rough_prior / fit.line_count)
        estimate = best_pose(even, sharper, sharper_inflation)
    estimate = without_needless_rotation(estimate, sharper, sharper_inflation, exact=varied)
    estimate = replace(estimate, fit=replace(estimate.fit, gains=fit.gains, coupling=fit.coupling))
    rivals = [each.fit for cost, each in ranking[1:] if cost < _RIVAL_CHI2 and not _same_candidate(each.fit, fit)]
    return SurfaceFit(declared, estimate, explained(estimate.fit, surveys), varied, levels, inflation, rivals, rough)


def explained(fit: Fit, surveys: Sequence[Survey]) -> list[Survey]:
    return [fit.explain(survey)[1] for survey in surveys]


def _with_measured_spectra(model: Model, fit: Fit, surveys: Sequence[Survey]) -> list[Survey]:
    """The surveys with the prediction of `fit`, after each frequency's share and the path have been measured again."""
    if model.wideband:
        gains = [fit.spectra(survey)[0] for survey in surveys]
        free_m = fit.panel.free_path_m(np.array([fit.position(survey) for survey in surveys]))
        # Cables only add delay, so of a period's lengths few are negative, unless the scene says otherwise.
        near_m = 0.4 * period_m(model.wavenumbers) if model.extra_path_m is None else model.extra_path_m
        gates_m = [None if survey.fitted.all() else survey.arrival_m for survey in surveys]
        paths_m = direct_paths_m(gains, model.wavenumbers, gates_m, free_m, near_m)
        timed = not (fit.conjugated or model.unknowns.free_running)
        surveys = [
            replace(survey, spectrum=survey.gate * gain + 1e-30, path_m=path_m if timed else None)
            for survey, gain, path_m in zip(surveys, gains, paths_m.tolist(), strict=True)
        ]
    return explained(fit, surveys)


def _fit_elements(fit: Fit, declared: Fit, surveys: Sequence[Survey]) -> tuple[Fit, list[Survey], Activity]:
    """The phase, the states, the stuck elements and the pose, one after another."""
    listed = np.bincount(fit.lines, ~declared.stuck) == 0  # the lines that the scene calls stuck
    for needed in _STUCK_SCHEDULE:
        surveys = explained(fit, [survey.retracked() for survey in surveys])
        fit, states_chi2 = fit_states(fit, surveys)
        levels = activity(fit, surveys)
        log_odds = levels.stuck_log_odds(levels.inflation if needed == STUCK_LOG_ODDS else 1.0)
        stuck = log_odds > np.where(listed, -STUCK_LOG_ODDS, needed)
        if not stuck.all():
            found = stuck[fit.lines] & fit.declared.present
            fit = replace(fit, stuck=np.where((stuck == listed)[fit.lines], declared.stuck, found))
        fit = fit_pose(fit, surveys, levels.inflation)
        surveys = explained(fit, surveys)
    nominal, dof = levels_of(fit.declared), 2 * (len(fit.states) - 2)
    clear = dof and states_chi2 / levels.inflation > dof + 5 * np.sqrt(2 * dof) + 10  # five deviations of χ², and more
    notable = np.abs(fit.states - nominal).max() > _LEAST_STATE_ERROR * nominal.std()
    if not (clear and notable and (fit.declared.alphabet is not None or fit.conjugated)):
        fit = replace(fit, states=nominal)
    return fit, explained(fit, surveys), levels


def _with_model_errors(fit: Fit, surveys: Sequence[Survey], least_bias: float) -> tuple[float, Fit]:
    """The inflation, and `fit` with the bias's prior, of a variance of at least `least_bias`.

    Independent errors of the elements show in the residual. Smooth ones, such as echoes, show in the cubic terms of
    each wavefront, which no pose explains. What the positions share of those gives the bias; the rest inflates.
    """
    shared = position_count(surveys) > 1
    repeated = sum(len(s.profiles) * s.beyond_noise() / s.radial_variance for s in surveys) / fit.line_count
    modes, degrees = wavefront_modes(fit)
    if not (cubic := degrees[1:] == 3).any():
        return 1 + repeated, fit
    wavefronts = [wavefront(fit, survey, modes) for survey in surveys]
    shapes, weights = (
        np.array([f.shape[cubic] for f in wavefronts]),
        1 / np.array([f.variances[cubic] for f in wavefronts]),
    )
    mean = np.average(shapes, 0, weights) * shared
    chi2 = np.sum(np.abs(shapes - mean) ** 2 * weights) / (2 * (len(shapes) - shared) * len(mean))
    bias = max(np.mean(np.abs(mean) ** 2 / 2 - 1 / weights.sum(0)), least_bias)
    return float(max(1 + repeated, chi2)), replace(fit, bias_rad=np.sqrt(bias)).under(fit.cause)


def _with_elements(other: Fit, fit: Fit) -> Fit:
    """`other` with the states, the stuck control lines and the bias's prior of `fit`."""
    stuck_lines = np.bincount(fit.lines, ~fit.stuck) == 0
    stuck = fit.stuck if other.wiring == fit.wiring else stuck_lines[other.lines]
    return replace(other, states=fit.states, stuck=stuck, bias_rad=fit.bias_rad).under(other.cause)


def _same_candidate(one: Fit, other: Fit) -> bool:
    return (one.wiring, one.conjugated, *one.station_m) == (other.wiring, other.conjugated, *other.station_m)


def _are_varied(declared: Fit, profiles: Array) -> bool:
    """Whether there are many profiles, in which each control line varies independently of its neighbours."""
    if len({hash(profile.tobytes()) for profile in profiles}) < LEAST_VARIED_SLOTS:
        return False
    some = profiles[:: max(1, len(profiles) // (4 * LEAST_VARIED_SLOTS))]
    weights = (some if some.dtype.kind == "c" else declared.states[some]).T.astype(np.complex64)
    weights -= weights.mean(1, keepdims=True)
    weights /= np.sqrt(energy(weights))[:, None] + 1e-30
    across = line_of(declared.declared)[declared.declared.shape[1] - 1] + 1  # control lines in a row
    pairs = [np.abs(np.vecdot(weights[step:], weights[:-step])) ** 2 for step in (1, across) if step < len(weights)]
    independent = all(pair.mean() < 2 / len(some) + _NEIGHBOUR_CORRELATION for pair in pairs)
    return bool(independent and energy(weights).mean() > 0.5)  # most lines vary at all
