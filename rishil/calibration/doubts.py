"""What one surface's calibration could not tell, and where its samples contradict the scene."""

import numpy as np

from rishil.calibration.measure import STUCK_LOG_ODDS, Measured, places
from rishil.calibration.pose import SHIFT_PRIOR_M, TURN_PRIOR_RAD
from rishil.calibration.response import MISPLACED, SHIFT, TURN, line_of
from rishil.calibration.wirings import describe
from rishil.calibration.words import counted, triple
from rishil.model.surface import Surface

_LOOSE_TURN_DEG = 0.3
_POOR_FIT, _NOTABLE_MISFIT = 0.2, 0.01


def doubts_about(surface: Surface, found: Measured) -> tuple[list[str], list[str]]:
    """The faults that forbid trust, and the lesser warnings."""
    return _faults(found), [*_open_pose(found), *_open_elements(surface, found)]


def _faults(found: Measured) -> list[str]:
    pose, faults = found.posed.model.pose, []
    if found.unexplained > _POOR_FIT:
        faults.append(
            f"poor fit: {found.unexplained:.0%} of the surface's signal is unexplained; check the positions, "
            "`base_station_m`, the carrier and `pitch_m`, and that I and Q are not swapped"
        )
    turn_deg, shift_m = np.degrees(np.linalg.norm(pose[TURN])), np.linalg.norm(pose[SHIFT])
    if turn_deg > 3 * np.degrees(TURN_PRIOR_RAD) or shift_m > 4 * SHIFT_PRIOR_M:
        faults.append(
            f"a turn of {turn_deg:.0f} degrees and a shift of {1e3 * shift_m:.0f} mm is more than a mounting error; "
            "check the positions, `base_station_m`, `normal` and `up`"
        )
    elif found.turned and found.rivals and turn_deg > 1.2 * np.degrees(TURN_PRIOR_RAD):
        faults.append(f"a turn of {turn_deg:.0f} degrees may be another wiring in disguise; add a position")
    misplaced = np.linalg.norm(pose[MISPLACED].reshape(-1, 3), axis=1)
    if misplaced.max() > 4 * found.accuracy_m:
        worst = triple(found.surveys[misplaced.argmax()].position_m)
        faults.append(
            f"the positions disagree: no pose fits them all, and {worst} is left {1e3 * misplaced.max():.0f} mm off; "
            "measure them and `base_station_m` again, or raise --accuracy"
        )
    return faults


def _open_pose(found: Measured) -> list[str]:
    model, count, warnings = found.posed.model, places(found.surveys), []
    these = "one position" if count == 1 else f"these {count} positions"
    if found.rivals:
        warnings.append(
            f"{these} cannot tell this wiring from one that is {describe(model.wiring, found.rivals[0])}; add a "
            "position well to one side, and above or below the surface's centre"
        )
    axis, spread_rad = found.posed.loosest_turn()
    if (spread_deg := np.degrees(spread_rad)) > _LOOSE_TURN_DEG or count == 1:
        warnings.append(
            f"{these} can tell a turn about {triple(axis, 2)} only to {spread_deg:.2g} degrees, so fixes 1 m from "
            f"{'it' if count == 1 else 'them'} may be {1e3 * spread_rad:.0f} mm off; add a position in "
            "another direction"
        )
    if count < 3:
        warnings.append(
            f"{these} cannot tell a shift of the surface, or a misplaced base station, from a turn; `position_m` is "
            "kept, and three or more positions at different distances would measure it"
        )
    return warnings


def _open_elements(surface: Surface, found: Measured) -> list[str]:
    model, activity, warnings = found.posed.model, found.activity, []
    # A stuck element's log odds are information / 2 on average, with a variance of the information.
    information = activity.information / activity.inflation
    untested = int((information / 2 - STUCK_LOG_ODDS < np.sqrt(information))[line_of(model.panel)].sum())
    if untested > 0.05 * surface.elements:
        warnings.append(
            f"the signal is too weak to test {untested} of {surface.elements} elements, so stuck ones may be missed; "
            "move closer, raise the power or use more slots"
        )
    if surface.state_count is None and (dead := int((~model.active[line_of(model.panel)]).sum())):
        warnings.append(f"{counted(dead, 'element')} not answering, which a continuous surface cannot list")
    if _NOTABLE_MISFIT < found.unexplained <= _POOR_FIT:
        warnings.append(
            f"{found.unexplained:.0%} of the surface's signal is unexplained, as by echoes or unequal elements; "
            "fixes will be less accurate than their bound"
        )
    return warnings
