"""One surface's calibration: search the wirings, then fit phase, states, stuck elements and pose in turns.

Random profiles make these four nearly independent of each other, so a few turns are enough. Each finding must earn
its place by a test, so that a bench that is as described stays as described.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.calibration.elements import Activity, activity, aligned, blind_states, correlations, fit_states
from rishil.calibration.pose import TURN_PRIOR_RAD, Posed, fit_pose, from_tilts, prior_spread
from rishil.calibration.response import TURN, Fit, line_of
from rishil.calibration.survey import Survey
from rishil.calibration.wirings import oddness, shortlist
from rishil.calibration.words import triple
from rishil.model.arrays import Array
from rishil.model.errors import DeviceError, InputError
from rishil.model.measurement import model_of
from rishil.model.panel import Panel
from rishil.model.scene import Scene
from rishil.model.wiring import Wiring

CONTINUOUS_LEVELS = np.array([1, 1j, -1, -1j])  # what a continuous surface is surveyed with
STUCK_LOG_ODDS = 6.0  # to overturn what the scene says of an element
# Many stuck elements pass for noise at first, and so hide each other: the early turns suspect more readily.
_SUSPICION = (1.5, 3.0, STUCK_LOG_ODDS, STUCK_LOG_ODDS, STUCK_LOG_ODDS)
_RIVAL_CHI2 = 12.0
_TURN_CHI2 = 21.0  # three degrees of freedom, at 1 in 10,000
_SHIFT_CHI2 = 10.0
_LEAST_SNR = 40.0  # over all slots of a position; the best of all slopes and wirings reaches about 20 in noise
_LEAST_STATE_ERROR = 0.005
_ROUNDING = 1e-13  # of the largest sample's power: what is left of a receiver that is frozen


@dataclass(frozen=True, eq=False)
class Measured:
    posed: Posed
    surveys: list[Survey]  # with the model's account of them
    accuracy_m: float
    activity: Activity
    inflation: float  # of the pose's variance, by errors of the model
    rivals: list[Wiring]  # that fit nearly as well
    turned: bool
    shifted: bool
    states_differ: bool
    static_path: float  # as a fraction of the fully focused return, at most; 0 if none is clear
    unexplained: float  # the share of the surface's signal that neither the model nor noise accounts for


def levels_of(panel: Panel) -> Array:
    return CONTINUOUS_LEVELS if panel.alphabet is None else panel.alphabet


def measure_surface(scene: Scene, surface: int, surveys: Sequence[Survey], accuracy_m: float) -> Measured:
    """`accuracy_m` is the standard deviation of each coordinate of the surveys' positions."""
    panel, declared = model_of(scene).panels[surface], scene.surfaces[surface].wiring
    nominal, lines = levels_of(panel) - levels_of(panel).mean(), line_of(panel)
    believed = np.bincount(lines[panel.stuck[0]], minlength=lines.max() + 1) < np.bincount(lines)
    spread = prior_spread(len(surveys), accuracy_m)
    place = np.arange(panel.elements)
    model = Fit(panel, panel.source_m, declared, place, nominal, believed, np.zeros(len(spread)))

    def ranked(models: Sequence[Fit], inflation: float) -> list[tuple[float, Fit]]:
        fits = [fit_pose(model, surveys, spread, inflation) for model in models]
        costs = [f.cost(inflation) + (f.model.wiring != declared) * oddness(f.model.wiring) for f in fits]
        return [(costs[i] - min(costs), fits[i].model) for i in np.argsort(costs)]

    # Until stuck elements and states are fitted, their errors repeat in every slot and count as fewer samples.
    rough = 1 + sum(len(survey.profiles) for survey in surveys) / len(believed)
    contenders = [model for cost, model in ranked(_starts(model, surveys, spread), rough) if cost < 10 * _RIVAL_CHI2]
    _check_heard(_explained(contenders[0], surveys))
    for _ in range(2):
        model, surveys, levels, states_chi2 = _refined(contenders[0], surveys, nominal, believed, spread)
        dof = 2 * (len(nominal) - 2)
        states_differ = bool(
            panel.alphabet is not None
            and dof
            and states_chi2 / levels.inflation > dof + 5 * np.sqrt(2 * dof) + 10
            and np.abs(model.states - nominal).max() > _LEAST_STATE_ERROR * nominal.std()
        )
        model = model if states_differ else replace(model, states=nominal)
        others = [replace(other, states=model.states, active=model.active) for other in contenders[1:]]
        # The levels show only errors of amplitude, and it is those of phase that pass for a pose.
        repeated = sum(len(survey.profiles) * _excess(survey) / survey.along for survey in surveys) / len(believed)
        inflation = max(levels.inflation, 1 + repeated)
        ranking = ranked([model, *others], inflation)
        contenders = [contender for _, contender in ranking]
        if contenders[0].wiring == model.wiring:
            break

    posed, turned, shifted = simplest_pose(contenders[0], surveys, accuracy_m, inflation)
    surveys = _explained(posed.model, surveys)
    rivals = [rival.wiring for cost, rival in ranking[1:] if cost < _RIVAL_CHI2]
    static = max(_static_path(posed.model, survey, index) for index, survey in enumerate(surveys))
    unexplained = max(map(_unexplained, surveys))
    return Measured(
        posed, surveys, accuracy_m, levels, inflation, rivals, turned, shifted, states_differ, static, unexplained
    )


def _starts(model: Fit, surveys: Sequence[Survey], spread: Array) -> list[Fit]:
    tables = [correlations(survey, len(model.states)) for survey in surveys]
    blind = aligned(blind_states(tables), model.states)
    alike = abs(np.vdot(blind, model.states)) > 0.9 * np.vdot(blind, blind).real
    lists = [
        shortlist(replace(model, states=states), surveys, [table @ states.conj() for table in tables])
        for states in ([model.states] if alike else [model.states, blind])
    ]
    best = max(lists, key=lambda candidates: max(candidate.power for candidate in candidates))
    return [from_tilts(candidate.model, surveys, candidate.tilts, spread) for candidate in best]


def _refined(
    model: Fit, surveys: Sequence[Survey], nominal: Array, believed: Array, spread: Array
) -> tuple[Fit, list[Survey], Activity, float]:
    surveys = _explained(model, surveys)
    for needed in _SUSPICION:
        surveys = _explained(model, [survey.followed() for survey in surveys])
        model, states_chi2 = fit_states(model, surveys, nominal)
        levels = activity(model, surveys)
        log_odds = levels.stuck_log_odds(levels.inflation if needed == STUCK_LOG_ODDS else 1.0)
        active = log_odds < np.where(believed, needed, -STUCK_LOG_ODDS)
        model = replace(model, active=active if active.any() else believed)
        model = fit_pose(model, surveys, spread, levels.inflation).model
        surveys = _explained(model, surveys)
    return model, surveys, levels, states_chi2


def simplest_pose(
    model: Fit, surveys: Sequence[Survey], accuracy_m: float, inflation: float
) -> tuple[Posed, bool, bool]:
    """The pose, and whether it needs a turn and a shift."""
    count = len(surveys)
    free = fit_pose(model, surveys, prior_spread(count, accuracy_m), inflation)
    spread = prior_spread(count, accuracy_m, shift=False)
    turned = fit_pose(free.model, surveys, spread, inflation)
    # Each position gives two angles, so fewer than three cannot tell a shift from a turn.
    if places(surveys) >= 3 and turned.cost(inflation) - free.cost(inflation) > _SHIFT_CHI2:
        return free, True, True
    if places(surveys) == 1:
        # One position barely sees a turn about the bisector of its two rays. Unless that turn stands out of its
        # noise, the surface is taken to be about as askew that way as the other two.
        (axis, doubt_rad), turn = turned.loosest_turn(), turned.model.pose[TURN]
        along = axis @ turn
        likely_rad = np.sqrt(max((turn @ turn - along**2) / 2, along**2 - 9 * doubt_rad**2, 0))
        spread[TURN, TURN] -= max(TURN_PRIOR_RAD - likely_rad, 0) * np.outer(axis, axis)
        turned = replace(fit_pose(turned.model, surveys, spread, inflation), covariance=turned.covariance)
    still = fit_pose(model, surveys, prior_spread(count, 0, turn=False, shift=False), inflation)
    return turned, still.cost(inflation) - turned.cost(inflation) > _TURN_CHI2, False


def places(surveys: Sequence[Survey]) -> int:
    return len({tuple(survey.position_m) for survey in surveys})


def _explained(model: Fit, surveys: Sequence[Survey]) -> list[Survey]:
    return [model.explain(survey, index)[2] for index, survey in enumerate(surveys)]


def _excess(survey: Survey) -> float:
    """The power of the residual that is clearly more than noise."""
    doubt = 4 * np.sqrt(2 / (~survey.random).sum())  # of the noise level
    return float(max(2 * survey.along - survey.noise * (1 + doubt) - _ROUNDING, 0))


def _unexplained(survey: Survey) -> float:
    return _excess(survey) / (_excess(survey) + survey.power + 1e-30)


def _check_heard(surveys: Sequence[Survey]) -> None:
    for survey in surveys:
        where = triple(survey.position_m)
        if _unexplained(survey) > 0.8:
            raise InputError(
                f"the samples at {where} follow the profiles, but no wiring and no pose explain them; check that "
                "position, `base_station_m`, the carrier and `pitch_m`, or give the board's `order` under "
                "[surface.wiring]"
            )
        if len(survey.profiles) * survey.power < _LEAST_SNR * (survey.along + survey.across.mean() + _ROUNDING):
            raise DeviceError(
                f"no signal: the samples at {where} do not follow the profiles; check the transmitter, the board's "
                "power and that the receiver's phase is steady, or move closer, or use more slots"
            )


def _static_path(model: Fit, survey: Survey, index: int) -> float:
    gain, constant, _ = model.explain(survey, index)
    static = abs(constant - gain * levels_of(model.panel).mean() * model.steering(survey, index).sum())
    if static**2 < 16 * (survey.along + survey.across.mean()) / len(survey.profiles) + 1e-5 * survey.power:
        return 0.0
    return float(static / abs(gain * model.panel.elements))
