"""The fit of one surface: choose a hypothesis, then fit phase, states, stuck elements and pose in turns.

Random profiles make these nearly independent of each other, so a few turns are enough. Each finding must pass a test
of significance, so that a bench that is as described stays as described. Few slots, or aimed profiles such as a fan of
beams, support the geometry only.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from rishil.calibration.fit import PITCH, STATION, Fit, declared_fit, levels_of
from rishil.calibration.gains import fit_element_pattern, wavefront, wavefront_modes
from rishil.calibration.mistakes import candidate_fits, penalty
from rishil.calibration.pose import PoseEstimate, fit_pose, is_free, position_count, simplest_pose
from rishil.calibration.states import Activity, activity, fit_states
from rishil.calibration.survey import Survey, line_of
from rishil.model.arrays import Array, energy
from rishil.model.panel import Panel
from rishil.model.wiring import Wiring

STUCK_LOG_ODDS = 6.0  # to overturn what the scene says of an element
# Many stuck elements pass for noise at first, and so hide each other: the early turns need lower odds.
_STUCK_SCHEDULE = (1.5, 3.0, STUCK_LOG_ODDS, STUCK_LOG_ODDS)
_RIVAL_CHI2 = 12.0  # a hypothesis within this of the best is not ruled out
_REFITTED_CHI2 = 120.0  # one within this may still win once the states and the stuck elements are known
_LEAST_STATE_ERROR = 0.005  # of the states' spread
_LEAST_PITCH_ERROR = 0.015  # the gains and the pose take up a smaller one
_LEAST_STATION_ERROR = 0.04  # of its range; likewise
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
    accuracy_m: float  # the standard deviation of each coordinate of their positions
    varied: bool  # the profiles are many and random, so that single elements can be told apart
    activity: Activity | None  # None if the elements could not be tested
    inflation: float  # of the pose's variance, by errors of the model
    rivals: list[Fit]  # other hypotheses that fit nearly as well

    @property
    def fit(self) -> Fit:
        return self.estimate.fit


def fit_surface(panel: Panel, wiring: Wiring, surveys: Sequence[Survey], accuracy_m: float) -> SurfaceFit:
    declared = declared_fit(panel, wiring, surveys[-1].number + 1)
    places = groupby(surveys, lambda survey: survey.number)
    varied = all(_are_varied(declared, np.vstack([survey.profiles for survey in same])) for _, same in places)

    def ranked(fits: Sequence[Fit], inflation: float) -> list[tuple[float, Fit]]:
        """Each fit with its pose refined and its χ² above the best one's, the best first."""
        poses = [each for fit in fits if _is_notable((each := fit_pose(fit, surveys, inflation)).fit)]
        costs = [each.cost + penalty(each.fit, declared) for each in poses]
        return [(costs[i] - min(costs), poses[i].fit) for i in np.argsort(costs)]

    # Until stuck elements and states are fitted, the whole residual may be an error that repeats in every slot.
    inflation = (
        1 + sum(len(survey.profiles) for survey in surveys) / declared.line_count if varied else _AIMED_INFLATION
    )
    ranking = ranked(candidate_fits(declared, surveys, accuracy_m, varied), inflation)
    for _ in range(2):  # once more if fitting the elements has changed which hypothesis is best
        fit, levels, surveys = ranking[0][1], None, _with_measured_spectra(ranking[0][1], surveys)
        if varied:
            if surveys[0].profiles.dtype.kind != "c":
                fit, surveys, levels = _fit_elements(fit, declared, surveys)
            inflation = max(levels.inflation if levels else 1.0, _inflation(fit, surveys))
        others = [_with_elements(other, fit) for cost, other in ranking[1:] if cost < _REFITTED_CHI2]
        ranking = ranked([fit, *others], inflation)
        if _same_hypothesis(ranking[0][1], fit):
            break
    estimate = simplest_pose(ranking[0][1], surveys, accuracy_m, inflation, exact=varied)
    if varied and position_count(surveys) > 1:
        estimate = replace(estimate, fit=fit_element_pattern(estimate.fit, surveys))
    rivals = [fit for cost, fit in ranking[1:] if cost < _RIVAL_CHI2 and not _same_hypothesis(fit, estimate.fit)]
    return SurfaceFit(
        declared, estimate, _with_measured_spectra(estimate.fit, surveys), accuracy_m, varied, levels, inflation, rivals
    )


def explained(fit: Fit, surveys: Sequence[Survey]) -> list[Survey]:
    return [fit.explain(survey)[1] for survey in surveys]


def _with_measured_spectra(fit: Fit, surveys: Sequence[Survey]) -> list[Survey]:
    """The surveys with the prediction of `fit`, after each frequency's share has been measured again."""
    if len(surveys[0].wavenumbers) > 1:
        surveys = [replace(survey, spectrum=survey.gate * fit.spectra(survey)[0] + 1e-30) for survey in surveys]
    return explained(fit, surveys)


def _fit_elements(fit: Fit, declared: Fit, surveys: Sequence[Survey]) -> tuple[Fit, list[Survey], Activity]:
    """The phase, the states, the stuck elements and the pose, in turns."""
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
        fit = fit_pose(fit, surveys, levels.inflation).fit
        surveys = explained(fit, surveys)
    nominal, dof = levels_of(fit.declared), 2 * (len(fit.states) - 2)
    clear = dof and states_chi2 / levels.inflation > dof + 5 * np.sqrt(2 * dof) + 10  # five deviations of χ², and more
    notable = np.abs(fit.states - nominal).max() > _LEAST_STATE_ERROR * nominal.std()
    if not (clear and notable and (fit.declared.alphabet is not None or fit.conjugated)):
        fit = replace(fit, states=nominal)
    return fit, explained(fit, surveys), levels


def _inflation(fit: Fit, surveys: Sequence[Survey]) -> float:
    """The larger of two measures. Independent errors of the elements show in the residual. Smooth ones, such as
    echoes, show in the cubic terms of each wavefront, which no pose explains."""
    repeated = sum(len(s.profiles) * s.beyond_noise() / s.radial_variance for s in surveys) / fit.line_count
    modes, degrees = wavefront_modes(fit)
    wavefronts, cubic = [wavefront(fit, survey, modes) for survey in surveys], degrees[1:] == 3
    chi2 = [np.abs(front.shape[cubic]) ** 2 / (2 * front.variances[cubic]) for front in wavefronts]
    return float(max(1 + repeated, np.mean(chi2) if cubic.any() else 1.0))


def _with_elements(other: Fit, fit: Fit) -> Fit:
    """`other` with the states and the stuck control lines of `fit`."""
    stuck_lines = np.bincount(fit.lines, ~fit.stuck) == 0
    return replace(
        other, states=fit.states, stuck=fit.stuck if other.wiring == fit.wiring else stuck_lines[other.lines]
    )


def _same_hypothesis(one: Fit, other: Fit) -> bool:
    return (
        (one.wiring, one.conjugated) == (other.wiring, other.conjugated)
        and np.array_equal(one.station_m, other.station_m)
        and all(is_free(one, part) == is_free(other, part) for part in (PITCH, STATION))
    )


def _is_notable(fit: Fit) -> bool:
    """False if the mistake that `fit` supposes comes out too small to be one, or is impossible."""
    if is_free(fit, PITCH):
        return bool(np.abs(fit.pose[PITCH]).max() > _LEAST_PITCH_ERROR and fit.pose[PITCH].min() > -1)
    if is_free(fit, STATION):
        same_side = fit.panel.faces(fit.panel.source_m) == fit.declared.faces(fit.declared.source_m)
        return bool(same_side and np.linalg.norm(fit.pose[STATION]) > _LEAST_STATION_ERROR * fit.panel.source_range_m)
    return True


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
