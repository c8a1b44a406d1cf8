"""Whether one surface's calibration can be trusted, and what it could not tell.

A fault makes the calibration untrusted. A warning only says what to expect, or how to do better.
"""

from collections.abc import Iterator

import numpy as np

from rishil.calibration.causes import (
    DELAY,
    POSITIONS,
    ROTATION,
    ROTATION_PRIORS_RAD,
    SHIFT,
    SHIFT_PRIOR_M,
    STATION,
    Cause,
)
from rishil.calibration.changes import counted, describe_wiring, rounded
from rishil.calibration.mistakes import is_station_mistyped
from rishil.calibration.surface import STUCK_LOG_ODDS, SurfaceFit
from rishil.calibration.survey import Survey, longest_surveys, position_count
from rishil.calibration.validation import Validated
from rishil.model.errors import DeviceError, InputError
from rishil.model.notice import Notice

_LEAST_SNR = 40.0  # over all slots of a position; the best of all tilts and wirings reaches about 20 in noise
_UNEXPLAINABLE = 0.8  # the unexplained share of the signal at which no candidate counts as fitting at all
_POOR_FIT = 0.5  # likewise for trust. A real surface outdoors leaves 0.2, and an omni antenna indoors about as much.
_POOR_FIT_ALONE = 0.2  # with a single position, which cannot show that the rest is only echoes
_NOTABLE_MISFIT = 0.01  # as from elements that differ by 6 degrees
_FALSE_ALARM_LOG_ODDS, _LOG_ODDS_A_POSITION = 8.0, 4.0  # what few slots of noise can reach, with a direction to choose
_UNCERTAIN_ROTATION_DEG = 0.3  # 5 mm at 1 m
_LARGE_ROTATION_DEG = 3.0  # more than the eye overlooks
_SMALL_MOVE = 0.1  # of the station's range: a larger move could also hide a mistake in the known positions
_DELAY_CELLS = 0.5  # of c / bandwidth: delays that differ by more are not the same arrival
_UNTESTED_SHARE = 0.05  # of the elements; fewer that are too weak to test are not worth a warning
_IMPLAUSIBLE_ROTATION_DEG = 3 * np.degrees(ROTATION_PRIORS_RAD[-1])
_AMBIGUOUS_ROTATION_DEG = 6.0  # a rotation of this size can make one wiring fit like another
_IMPLAUSIBLE_DEVIATIONS = 4.0  # of a shift or of a known position's error; chance gives this once in 1000
_TOO_ROUGH_M = 0.06  # positions that disagree by more were not measured roughly, but mixed up
_UNCERTAIN_RANGE_M = 0.005  # more than a tape measure leaves
_CONFIRM = "correct the scene and calibrate again, with random profiles at three or more positions"


def require_signal(found: SurfaceFit) -> None:
    """Raise if many random profiles show no signal, or one that no candidate explains."""
    for survey in found.surveys if found.varied else ():
        where = _named(survey)
        if survey.unexplained > _UNEXPLAINABLE:
            # Without reference slots, noise cannot be told from a signal that the model misses.
            what = "may be only noise:" if survey.fitted.all() else "follow the profiles, but"
            raise InputError(
                f"the samples at {where} {what} no wiring and no pose explain them; check that position, "
                "`base_station_m`, the carrier, `pitch_m` and any `module_gap_m`, or give the board's `order` under "
                "[surface.wiring]"
            )
        if len(survey.profiles) * survey.power < _LEAST_SNR * survey.variance:
            raise DeviceError(
                f"no signal: the samples at {where} do not follow the profiles; check the transmitter, the board's "
                "power and that the receiver's phase is steady, or move closer, or use more slots"
            )


def geometry_faults(found: SurfaceFit, surfaces: int) -> list[Notice]:
    """These are known before the gains are fitted, which would otherwise cover them up."""
    mistakes = list(_mistakes(found, surfaces))
    return [*_wrong_positions(found), *mistakes, *_uncertain_wiring(found, bool(mistakes)), *_implausible_pose(found)]


def fit_faults(checked: Validated) -> Iterator[Notice]:
    found = checked.found
    log_odds = sum((len(s.profiles) - 2) * np.log1p(s.power / s.variance) for s in found.surveys)
    if log_odds < _FALSE_ALARM_LOG_ODDS + _LOG_ODDS_A_POSITION * len(found.surveys):
        yield Notice(
            "no_signal",
            "no signal: the known positions explain the samples no better than noise could; check them, the profiles "
            "and `base_station_m`, or give more slots",
        )
    elif checked.unexplained > (_POOR_FIT_ALONE if found.varied and position_count(found.surveys) == 1 else _POOR_FIT):
        yield Notice(
            "poor_fit",
            f"poor fit: {checked.unexplained:.0%} of the surface's signal is unexplained; check the positions, "
            "`base_station_m`, the carrier and `pitch_m`, and that I and Q are not swapped",
        )
    excess_m = [s.path_m - found.fit.panel.free_path_m(found.fit.position(s)) for s in found.surveys if s.path_m]
    if excess_m and np.ptp(excess_m) > _DELAY_CELLS * 2 * np.pi / np.ptp(found.surveys[0].wavenumbers):
        yield Notice(
            "positions_disagree",
            f"the positions disagree: their delays differ by {np.ptp(excess_m):.2f} m of path; measure their "
            "distances again, and see that each has a line of sight and the same cables",
        )


def warnings_about(checked: Validated) -> list[Notice]:
    return [*_position_warnings(checked.found), *_pose_warnings(checked.found), *_element_warnings(checked)]


def _named(survey: Survey) -> str:
    return f"position {survey.number + 1}" + f", {rounded(survey.position_m)}," * survey.known


def _known_count(found: SurfaceFit) -> int:
    """Of the distinct positions that were given, and rightly."""
    return position_count([s for s in found.surveys if found.fit.is_as_given(s)])


def _in_words(found: SurfaceFit, cause: Cause) -> str:
    if cause.mistake == "position":
        return f"{_named(longest_surveys(found.surveys)[cause.position])} is mistyped"
    return {
        "shift": "the surface is shifted",
        "pitch": "`pitch_m` or the carrier is wrong",
        "station": "`base_station_m` is wrong",
    }[cause.mistake]


def _wrong_positions(found: SurfaceFit) -> Iterator[Notice]:
    """A mistake is corrected only if no other could be the cause, and two known positions are left to check it."""
    fit, cause = found.fit, found.fit.cause
    rivals = list(dict.fromkeys(_in_words(found, each) for each in (cause, *found.estimate.causes) if each.mistake))
    errors_m = np.linalg.norm(fit.pose[POSITIONS].reshape(-1, 3), axis=1)
    worst = max(
        (s for s in found.surveys if fit.is_as_given(s)),
        key=lambda s: errors_m[s.number],
        default=None,
    )
    if (cause.mistake and len(rivals) > 1) or (cause.mistake == "position" and _known_count(found) < 2):
        finding = "it seems that " + ", or else ".join(rivals)
    elif worst and (
        errors_m[worst.number] > _IMPLAUSIBLE_DEVIATIONS * max(cause.accuracy_m, fit.stated.accuracy_m)
        or cause.accuracy_m > max(_TOO_ROUGH_M, fit.stated.accuracy_m)
    ):
        off_mm = 1e3 * errors_m[worst.number]
        finding = f"no pose fits them all, and {_named(worst)} is left {off_mm:.0f} mm off"
    else:
        return
    yield Notice(
        "positions_disagree",
        f"the positions disagree: {finding}; check them and their order. A recording of this calibration can be "
        "calibrated from again, with corrected positions",
    )


def _position_warnings(found: SurfaceFit) -> Iterator[Notice]:
    fit, cause, places = found.fit, found.fit.cause, longest_surveys(found.surveys)
    if cause.mistake == "position":
        given, where = places[cause.position].position_m, fit.position(places[cause.position])
        yield Notice(
            "position_corrected",
            f"{_in_words(found, cause)}: the samples put it at {rounded(where, 3)}, "
            f"{1e3 * np.linalg.norm(where - given):.0f} mm away, and that was used",
        )
    if cause.accuracy_m > fit.stated.accuracy_m:
        yield Notice(
            "rough_positions",
            f"the positions are good to about {1e3 * cause.accuracy_m:.2g} mm, not to the "
            f"{1e3 * fit.stated.accuracy_m:.2g} mm of --accuracy, so [tolerances] is wider; measure them again for "
            "better fixes",
        )
    if not fit.stated.known:
        yield Notice(
            "no_known_position",
            "no position is known, so the direction of a fix rests on the scene's `normal`, `up`, wiring and "
            "`base_station_m`; one measured position would check them",
        )
        if (deviation_m := np.sqrt(found.estimate.covariance[DELAY, DELAY].item())) > _UNCERTAIN_RANGE_M:
            ranges_m = fit.panel.ranges(np.array([fit.position(survey) for survey in places]))
            near_m = max(ranges_m.min() / 2, 2 * np.linalg.norm(fit.panel.offsets_m, axis=0).max())
            yield Notice(
                "uncertain_delay",
                f"stops from {ranges_m.min():.1f} to {ranges_m.max():.1f} m away tell the delay, and so every range, "
                f"only to {1e3 * deviation_m:.0f} mm; add one near, at {near_m:.1f} m, and one far, at "
                f"{max(1.5 * ranges_m.max(), 4 * near_m):.1f} m",
            )


def _mistakes(found: SurfaceFit, surfaces: int) -> Iterator[Notice]:
    """The usual mistakes, where the new scene does not repair them for certain."""
    fit, count = found.fit, _known_count(found) if found.varied else 0
    if fit.conjugated:
        yield Notice(
            "conjugated_iq",
            "conjugated I/Q: the samples are the complex conjugate of what the geometry gives, so I and Q are swapped "
            "or Q has the wrong sign; correct the receiver or the file, and calibrate again",
        )
    if fit.cause.mistake == "pitch" and count < 3:
        yield Notice("wrong_pitch", f"wrong pitch: `pitch_m` or the carrier seems to be wrong; {_CONFIRM}")
    if fit.cause.mistake == "station" or is_station_mistyped(fit):
        small = np.linalg.norm(fit.pose[STATION]) < _SMALL_MOVE * fit.panel.source_range_m
        if not small or surfaces > 1 or count < 3:
            yield Notice(
                "misplaced_station",
                f"misplaced station: the samples fit `base_station_m` near {rounded(fit.panel.source_m, 2)}; "
                f"check that and the known positions, then {_CONFIRM}",
            )


def _uncertain_wiring(found: SurfaceFit, has_mistake: bool) -> Iterator[Notice]:
    if found.fit.wiring != found.declared.wiring:
        # Another wiring and a mistake elsewhere can give the same tilts, and differ only in the wavefront's curvature.
        rivals = [
            r for r in found.rivals if r.wiring == found.declared.wiring and (r.conjugated or is_station_mistyped(r))
        ]
        if rivals and not has_mistake:
            other = "I and Q are swapped" if rivals[0].conjugated else "`base_station_m` is mistyped"
            yield Notice(
                "uncertain_wiring",
                f"uncertain wiring: the samples fit nearly as well if {other}; "
                "check that, and add a position close to the surface",
            )
        elif position_count(found.surveys) == 1 and not found.varied:
            yield Notice(
                "uncertain_wiring", f"uncertain wiring: so few slots at one position cannot prove it; {_CONFIRM}"
            )


def _implausible_pose(found: SurfaceFit) -> Iterator[Notice]:
    pose = found.fit.pose
    turn_deg, shift_m = np.degrees(np.linalg.norm(pose[ROTATION])), np.linalg.norm(pose[SHIFT])
    if turn_deg > _IMPLAUSIBLE_ROTATION_DEG or shift_m > _IMPLAUSIBLE_DEVIATIONS * SHIFT_PRIOR_M:
        yield Notice(
            "implausible_pose",
            f"a turn of {turn_deg:.0f} degrees and a shift of {1e3 * shift_m:.0f} mm is more than a mounting error; "
            "check the positions, `base_station_m`, `normal` and `up`",
        )
    elif _rival_wirings(found) and turn_deg > _AMBIGUOUS_ROTATION_DEG:
        yield Notice(
            "uncertain_wiring", f"a turn of {turn_deg:.0f} degrees may really be another wiring; add a position"
        )


def _rival_wirings(found: SurfaceFit) -> list[str]:
    fit = found.fit
    rivals = [r for r in found.rivals if r.conjugated == fit.conjugated and np.array_equal(r.station_m, fit.station_m)]
    return [describe_wiring(fit.wiring, rival.wiring) for rival in rivals if rival.wiring != fit.wiring]


def _pose_warnings(found: SurfaceFit) -> Iterator[Notice]:
    count, known = position_count(found.surveys), _known_count(found)
    these = "one position" if count == 1 else f"these {count} positions"
    if known and (rivals := _rival_wirings(found)):
        yield Notice(
            "rival_wiring",
            f"{these} cannot tell this wiring from one that is {rivals[0]}; add a known position well to one side, and "
            "above or below the surface's centre",
        )
    axis, deviation_rad = found.estimate.least_certain_rotation()
    if found.varied and known and (np.degrees(deviation_rad) > _UNCERTAIN_ROTATION_DEG or count == 1):
        yield Notice(
            "uncertain_rotation",
            f"{these} can tell a turn about {rounded(axis, 2)} only to {np.degrees(deviation_rad):.2g} degrees, so "
            f"fixes 1 m from {'it' if count == 1 else 'them'} may be {1e3 * deviation_rad:.0f} mm off; add a known "
            "position in another direction",
        )
    if (turn_deg := np.degrees(np.linalg.norm(found.fit.pose[ROTATION]))) > _LARGE_ROTATION_DEG:
        yield Notice(
            "large_rotation",
            f"a misplaced station looks much like a turn of {turn_deg:.0f} degrees; if the surface is not that far "
            "askew, measure `base_station_m` again",
        )
    if 0 < known < 3:
        yield Notice(
            "shift_unmeasured",
            f"{these} cannot tell a shift of the surface, or a misplaced base station, from a turn; `position_m` is "
            "kept, and three or more known positions at different distances would measure it",
        )


def _element_warnings(checked: Validated) -> Iterator[Notice]:
    found = checked.found
    fit, panel = found.fit, found.fit.declared
    if not found.varied:
        yield Notice(
            "elements_unmeasured",
            "the states, the stuck elements and the elements' gains are kept as they were; measuring them takes "
            f"random profiles, about {4 * fit.line_count} over all positions",
        )
    for survey in longest_surveys(found.surveys):
        if survey.left_out:
            yield Notice(
                "slots_left_out",
                f"{counted(survey.left_out, 'slot')} at {_named(survey)} left out: the reading jumped, as "
                "when the receiver changes its gain, someone walks by or a recording is resumed",
            )
    if found.activity:
        # A stuck element's log odds are information / 2 on average, with a variance of the information.
        information = found.activity.information / found.activity.inflation
        untested = int(((information / 2 - STUCK_LOG_ODDS < np.sqrt(information))[fit.lines] & panel.present).sum())
        if untested > _UNTESTED_SHARE * panel.elements:
            yield Notice(
                "elements_untested",
                f"the signal is too weak to test {untested} of {panel.elements} elements, so stuck ones may be missed; "
                "move closer, raise the power or use more slots",
            )
    if panel.alphabet is None and (dead := int(fit.stuck.sum())):
        yield Notice(
            "dead_elements", f"{counted(dead, 'element')} not answering, which a continuous surface cannot list"
        )
    if _NOTABLE_MISFIT < checked.unexplained <= _POOR_FIT:
        yield Notice(
            "unexplained_signal",
            f"{checked.unexplained:.0%} of the surface's signal is unexplained, as by echoes or unequal elements; "
            "[tolerances] allows for that",
        )
