"""What a fit changes in the scene: for each key, the new values and the finding in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rishil.calibration.causes import PITCH, ROTATION, SHIFT, STATION
from rishil.calibration.fit import Fit, levels_of
from rishil.calibration.gains import Gains
from rishil.calibration.mistakes import is_station_mistyped, order_of
from rishil.calibration.phase import period_of
from rishil.calibration.survey import FIX_SLOTS, Survey
from rishil.calibration.timing import Timing
from rishil.model.arrays import RealArray
from rishil.model.calibrated import MeasuredElements
from rishil.model.display import vector
from rishil.model.scene import Scene
from rishil.model.surface import Surface
from rishil.model.wiring import Wiring

HARMLESS_RAD = 0.003  # of phase over a fix, or as a share of the signal: below the noise at 50 dB
_LEAST_CYCLES = 0.05  # in a fix: free oscillators wander more than a survey shows, and so little room costs nothing
_OFFSET_SAFETY_FACTOR = 1.5  # oscillators drift as they warm up
_OFFSET_CHI2 = 25.0  # five standard deviations
_CARRY_OVER_CHI2 = 12.0  # noise exceeds this in fewer than 1 of 100,000 calibrations
_REORDERED_DEG = 60.0  # a state that is off by more is probably another state
_LONGEST_SETTLE_S = 60.0  # that a scene may hold


@dataclass(frozen=True)
class Change:
    key: str  # within its table
    values: dict[str, Any]  # for that table: the key, and any that change with it
    text: str


def surface_changes(surface: Surface, fit: Fit, gains: Gains | None) -> Iterator[Change]:
    if fit.wiring != surface.wiring:
        text = f"the board is {describe_wiring(surface.wiring, fit.wiring)}"
        yield Change("wiring", {"wiring": _same_shape(fit.wiring, surface)}, text)
    if fit.pose[PITCH].any():
        scale = 1 + fit.pose[PITCH]
        values = {"pitch_m": (surface.pitch_m * scale).round(8).tolist()}
        if surface.module_gap_m:
            values["module_gap_m"] = (surface.module_gap_m * scale).round(8).tolist()
        found, given = (rounded(1e3 * np.array(pitch_m), 2) for pitch_m in (values["pitch_m"], surface.pitch_m))
        yield Change("pitch_m", values, f"the pitch is {found} mm, not {given}, unless it is the carrier that is wrong")
    if angle := np.linalg.norm(turn := fit.pose[ROTATION]):
        up, normal = (fit.panel.axes[1:].round(8) + 0.0).tolist()
        text = f"the surface is turned by {np.degrees(angle):.2f} degrees about {rounded(turn / angle, 2)}"
        yield Change("normal", {"normal": normal, "up": up}, text)
    if fit.pose[SHIFT].any():
        text = f"the surface is shifted by {rounded(1e3 * fit.pose[SHIFT], 1)} mm"
        yield Change("position_m", {"position_m": fit.panel.centre_m.round(6).tolist()}, text)
    if not fit.conjugated and not np.array_equal(fit.states, levels_of(fit.declared)):
        yield _states_change(fit)
    before = {(row, column): state for row, column, state in surface.stuck}
    found_stuck = [divmod(int(element), surface.columns) for element in np.flatnonzero(fit.stuck)]
    if surface.state_count and set(found_stuck) != set(before):
        text = f"{counted(len(found_stuck), 'element')} of {surface.elements} not answering"
        if repaired := len(before.keys() - found_stuck):
            text += f"; {repaired} that the scene listed answer after all"
        yield Change("stuck", {"stuck": [(*spot, before.get(spot, 0)) for spot in found_stuck]}, text)
    if fit.element_pattern != surface.element_pattern:
        text = f"each element's amplitude goes as cos^{fit.element_pattern:g} / distance on each leg"
        yield Change("element_pattern", {"element_pattern": fit.element_pattern}, text)
    if gains and gains.learned:
        working = fit.gains[fit.declared.present & ~fit.stuck]
        phase_deg, level_db = np.degrees(np.angle(working)).std(), (20 * np.log10(np.abs(working) + 1e-9)).std()
        text = f"the elements' gains differ by {phase_deg:.1f} degrees and {level_db:.1f} dB RMS"
        if np.ptp(np.abs(working)) + phase_deg < 1e-6:
            text = "these slots show no difference between the elements' gains"
        if coupling := fit.coupling:
            text += f", and their coupling is {abs(coupling):.3f} at {np.degrees(np.angle(coupling)):.0f} degrees"
        yield Change("measured", {"measured": MeasuredElements.of(fit.gains, fit.coupling)}, text)


def station_change(fit: Fit) -> Change | None:
    if not (is_station_mistyped(fit) or fit.pose[STATION].any()):
        return None
    given, found = fit.declared.source_m, fit.panel.source_m
    text = f"the station is at {rounded(found, 3)} m, not at {rounded(given, 3)}"
    if is_station_mistyped(fit):
        if np.array_equal(np.abs(given), np.abs(fit.station_m)):
            text += f": its {'xyz'[np.argmax(given != fit.station_m)]} had the wrong sign"
        elif (ratio := round(float(np.linalg.norm(given) / np.linalg.norm(fit.station_m)))) > 1:
            text += f": it was written in {'centimetres' if ratio == 100 else 'millimetres'}"
        else:
            text += ": two coordinates were swapped"
    return Change("base_station_m", {"base_station_m": found.round(6).tolist()}, text)


def offset_change(scene: Scene, surveys: Sequence[Survey], offset_hz: float) -> Change | None:
    needed_hz = max((_offset_to_allow(survey) for survey in surveys if survey.drifts), default=0.0)
    if needed_hz <= scene.unknowns.max_frequency_offset_hz:
        return None
    key, allowed_hz = "max_frequency_offset_hz", _rounded_up(_OFFSET_SAFETY_FACTOR * needed_hz)
    return Change(key, {key: allowed_hz}, f"{allowed_hz:g}, for a measured offset of {offset_hz:.3g} Hz")


def settling_change(scene: Scene, timing: Timing, surveys: Sequence[Survey]) -> Change | None:
    """The wait that the probes found, and one slot more if the surveys still show a trace of the previous profile.
    They have many more slots than the probes, so they see a much smaller one."""
    if (first := timing.first) is None:
        return None
    shares, variances = np.array([survey.carry_over() for survey in surveys]).T
    weights = 1 / variances.real
    clear = np.abs(shares) ** 2 @ weights > _CARRY_OVER_CHI2 + 2 * len(surveys)  # noise gives 1 for each survey
    carries_over = clear and np.abs(shares) @ weights / weights.sum() > HARMLESS_RAD
    if not (wait_s := timing.wait_s + carries_over * period_of(surveys[0].times_s)):
        return None
    if first.detected and first.main:
        text = f"samples came {counted(first.main, 'slot')} ({1e3 * first.main * first.period_s:.3g} ms) late"
    elif timing.wait_s and not first.detected:
        text = "samples followed the profiles only after this long a wait"
    else:
        text = "each sample still held some of the profile before"
    before_s = max(scene.receiver.settle_s, *(scene.board_of(i).settle_s for i in range(len(scene.surfaces))))
    settle_s = min(_rounded_up(before_s + wait_s), _LONGEST_SETTLE_S)
    return Change("settle_s", {"settle_s": settle_s}, f"{settle_s:g}, because {text}")


def describe_wiring(old: Wiring, new: Wiring) -> str:
    """How `new` differs from `old`."""
    if old.order or new.order:
        return "mirrored or transposed against the scene's element order"
    texts = {
        "flip_columns": "mirrored left to right",
        "flip_rows": "mirrored top to bottom",
        "transpose": "transposed",
        "serpentine": "serpentine" if new.serpentine else "not serpentine",
        "tile": "filled in tiles of {} x {}".format(*new.tile) if new.tile else "not tiled",
    }
    return " and ".join(text for key, text in texts.items() if getattr(old, key) != getattr(new, key))


def rounded(values: RealArray, decimals: int = 4) -> str:
    return vector(values.round(decimals) + 0.0, unit="")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _states_change(fit: Fit) -> Change:
    states, nominal = fit.states, levels_of(fit.declared)
    table = np.column_stack([20 * np.log10(np.abs(states) + 1e-9), np.degrees(np.angle(states))]).round(3)
    worst_db = np.abs(table[:, 0] - 20 * np.log10(np.abs(nominal))).max()
    worst_deg = np.degrees(np.abs(np.angle(states / nominal))).max()
    text = f"the states are off by up to {worst_deg:.1f} degrees and {worst_db:.1f} dB"
    if (np.abs(states[:, None] - nominal).argmin(1) != np.arange(len(states))).any() and worst_deg > _REORDERED_DEG:
        text += "; the board seems to number them in another order"
    return Change("states", {"states": table.tolist(), "bits": None}, text)


def _same_shape(wiring: Wiring, surface: Surface) -> Wiring:
    """A board that took the scene's shape must go on getting it, even if it reads it transposed."""
    shape = surface.rows, surface.columns
    if wiring.wire_shape(*shape) == surface.wiring.wire_shape(*shape) or surface.wiring.transpose:
        return wiring
    return Wiring(order=tuple(order_of(wiring, *shape).tolist()), codes=wiring.codes)


def _offset_to_allow(survey: Survey) -> float:
    """The largest offset that one fix would have met, in Hz; 0 if the oscillators are locked."""
    span_s = FIX_SLOTS * period_of(survey.times_s)
    drifts_hz = np.abs(survey.phase[FIX_SLOTS:] - survey.phase[:-FIX_SLOTS]) / (2 * np.pi * span_s)
    information = (np.abs(survey.expected) ** 2 / survey.tangential_variance).sum() * survey.times_s.var()
    rate = 2 * np.pi * abs(survey.offset_hz)
    if survey.wander_rad() > HARMLESS_RAD or (rate * span_s > HARMLESS_RAD and rate**2 * information > _OFFSET_CHI2):
        return float(max(drifts_hz.max(), abs(survey.offset_hz), _LEAST_CYCLES / span_s))
    return 0.0


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / unit - 1e-6) * unit:.2g}")
