"""From what was measured to a new scene, with every change and every doubt in words."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rishil.calibration.doubts import doubts_about
from rishil.calibration.measure import Measured, levels_of
from rishil.calibration.response import SHIFT, TURN, line_of
from rishil.calibration.survey import FIX_SLOTS, Survey
from rishil.calibration.timing import Timing, period_of
from rishil.calibration.wirings import describe, order_of
from rishil.calibration.words import counted, triple
from rishil.model.scene import Scene
from rishil.model.surface import Surface
from rishil.model.wiring import Wiring

_HARMLESS_RAD = 0.003  # of phase over a fix, or as a share of the signal: below the noise at 50 dB
_LEAST_TURNS = 0.05  # in a fix: free oscillators wander more than a survey shows, and so little room costs nothing


@dataclass(frozen=True, eq=False)
class Calibration:
    """If `trusted` is False, the first of `warnings` says why, and `scene` is only a best guess."""

    scene: Scene = field(repr=False)
    changes: dict[str, str]  # for each key of the scene that changed, what was found
    warnings: list[str]  # what could not be told, or cannot be cured
    trusted: bool
    slots: int
    lag_slots: int | None  # None if it could not be measured
    frequency_offset_hz: float  # the largest at any position
    phase_wander_deg: float  # RMS about a steady offset, during one fix
    static_path: float  # the largest, as a fraction of the fully focused return

    def as_dict(self) -> dict[str, Any]:
        """Plain data, as `--json` prints it."""
        return {key: value for key, value in vars(self).items() if key != "scene"}


def conclude(scene: Scene, timing: Timing, measured: Sequence[Measured], slots: int) -> Calibration:
    """`measured` has one entry for each surface."""
    changes: dict[str, str] = {}
    faults: list[str] = []
    warnings: list[str] = []
    surfaces = []
    for index, (surface, found) in enumerate(zip(scene.surfaces, measured, strict=True)):
        name = "surface" if len(measured) == 1 else f"surface {index + 1}"
        updated = dict(surface)
        for key, values, text in _surface_changes(surface, found):
            updated |= values
            changes[f"{name}.{key}"] = text
        surfaces.append(updated)
        for kept, texts in zip((faults, warnings), doubts_about(surface, found), strict=True):
            kept += [text if len(measured) == 1 else f"{name}: {text}" for text in texts]

    surveys = [survey for found in measured for survey in found.surveys]
    unknowns: dict[str, Any] = {}
    static = max(found.static_path for found in measured)
    hidden = any(found.states_differ or not found.posed.model.active.all() for found in measured)
    if not scene.unknowns.static_path and (static or hidden):
        unknowns["static_path"] = True
        changes["unknowns.static_path"] = (
            f"a constant part, {static:.2g} of the focused return, ignores the profiles"
            if static > 0.02 or not hidden
            else "stuck elements and the mean of the states add a constant to every sample"
        )

    offset_hz = max((survey.offset_hz for survey in surveys), key=abs)
    wander_rad = float(np.median([survey.wander_rad() for survey in surveys]))
    needed_hz = max(map(_offset_to_allow, surveys))
    if needed_hz > scene.unknowns.max_frequency_offset_hz:
        unknowns["max_frequency_offset_hz"] = allowed_hz = _rounded_up(1.5 * needed_hz)
        changes["unknowns.max_frequency_offset_hz"] = f"{allowed_hz:g}, for a measured offset of {offset_hz:.3g} Hz"
    if wander_rad > _HARMLESS_RAD:
        warnings.append(
            f"phase noise: the phase wanders by {np.degrees(wander_rad):.2g} degrees during {FIX_SLOTS} slots, which "
            "no scene can correct; shorter slots, a shared oscillator or a reference channel reduce it"
        )

    receiver: dict[str, Any] = {}
    wait_s, text = _wait(timing, surveys)
    if wait_s:
        before_s = max(scene.receiver.settle_s, *(scene.board_of(i).settle_s for i in range(len(surfaces))))
        receiver["settle_s"] = settle_s = min(_rounded_up(before_s + wait_s), 60)
        changes["receiver.settle_s"] = f"{settle_s:g}, because {text}"
    if timing.behind:
        faults.append(
            f"receiver lag: every answer is {counted(timing.behind, 'slot')} old however long one waits. This "
            "calibration allowed for it, but fixes will fail until the receiver drops its queued answers"
        )
    elif not timing.first.heard and not wait_s:
        warnings.append("the signal of a single slot is too weak to measure the receiver's lag")

    return Calibration(
        scene=scene.replace(surface=surfaces, unknowns=unknowns, receiver=receiver),
        changes=changes,
        warnings=faults + warnings,
        trusted=not faults,
        slots=slots,
        lag_slots=timing.first.main if timing.first.heard else None,
        frequency_offset_hz=offset_hz,
        phase_wander_deg=float(np.degrees(wander_rad)),
        static_path=static,
    )


def _surface_changes(surface: Surface, found: Measured) -> list[tuple[str, dict[str, Any], str]]:
    """Each change as its key, the new values, and words."""
    model = found.posed.model
    changes: list[tuple[str, dict[str, Any], str]] = []
    if model.wiring != surface.wiring:
        text = f"the board is {describe(surface.wiring, model.wiring)}"
        changes.append(("wiring", {"wiring": _same_shape(model.wiring, surface)}, text))
    if found.turned:
        turn = model.pose[TURN]
        up, normal = (Rotation.from_rotvec(turn).apply(model.panel.axes[1:]).round(8) + 0.0).tolist()
        angle = np.linalg.norm(turn)
        text = f"the surface is turned by {np.degrees(angle):.2f} degrees about {triple(turn / angle, 2)}"
        changes.append(("normal", {"normal": normal, "up": up}, text))
    if found.shifted:
        position = (model.panel.centre_m + model.pose[SHIFT]).round(6).tolist()
        text = f"the surface is shifted by {triple(1e3 * model.pose[SHIFT], 1)} mm"
        changes.append(("position_m", {"position_m": position}, text))
    if found.states_differ:
        nominal = levels_of(model.panel)
        states = model.states + nominal.mean()
        table = np.column_stack([20 * np.log10(np.abs(states) + 1e-9), np.degrees(np.angle(states))]).round(3)
        worst_db = np.abs(table[:, 0] - 20 * np.log10(np.abs(nominal))).max()
        worst_deg = np.degrees(np.abs(np.angle(states / nominal))).max()
        text = f"the states are off by up to {worst_deg:.1f} degrees and {worst_db:.1f} dB"
        if (np.abs(states[:, None] - nominal).argmin(1) != np.arange(len(states))).any() and worst_deg > 60:
            text += "; the board seems to number them in another order"
        changes.append(("states", {"states": table.tolist(), "bits": None}, text))
    before = {(row, column): state for row, column, state in surface.stuck}
    now = [
        divmod(int(element), surface.columns) for element in np.sort(model.place[~model.active[line_of(model.panel)]])
    ]
    if surface.state_count and set(now) != set(before):
        text = f"{counted(len(now), 'element')} of {surface.elements} not answering"
        if healed := len(before.keys() - now):
            text += f"; {healed} that the scene listed answer after all"
        changes.append(("stuck", {"stuck": [(*spot, before.get(spot, 0)) for spot in now]}, text))
    return changes


def _same_shape(wiring: Wiring, surface: Surface) -> Wiring:
    """A board that took the scene's shape must go on getting it, even if it reads it transposed."""
    shape = surface.rows, surface.columns
    if wiring.wire_shape(*shape) == surface.wiring.wire_shape(*shape) or surface.wiring.transpose:
        return wiring
    return Wiring(order=order_of(wiring, *shape).tolist(), codes=wiring.codes)


def _offset_to_allow(survey: Survey) -> float:
    """The largest offset that one fix would have met, in Hz; 0 if the oscillators are locked."""
    span_s = FIX_SLOTS * period_of(survey.times_s)
    drifts = np.abs(survey.phase[FIX_SLOTS:] - survey.phase[:-FIX_SLOTS]) / (2 * np.pi * span_s)
    information = (np.abs(survey.expected) ** 2 / survey.across).sum() * survey.times_s.var()
    rate = 2 * np.pi * abs(survey.offset_hz)
    if survey.wander_rad() > _HARMLESS_RAD or (rate * span_s > _HARMLESS_RAD and rate**2 * information > 25):
        return float(max(drifts.max(), abs(survey.offset_hz), _LEAST_TURNS / span_s))
    return 0.0


def _wait(timing: Timing, surveys: Sequence[Survey]) -> tuple[float, str]:
    """The time to add to `settle_s`, and why. The surveys show a far smaller remainder than the probes can."""
    shares, variances = np.array([survey.carry_over() for survey in surveys]).T
    weights = 1 / variances.real
    share = float(np.abs(shares) @ weights / weights.sum())
    lingers = share > _HARMLESS_RAD and np.abs(shares) ** 2 @ weights > 12 + 2 * len(surveys)
    first = timing.first
    if first.heard and first.main:
        text = f"samples came {counted(first.main, 'slot')} ({1e3 * first.main * first.period_s:.3g} ms) late"
    elif timing.wait_s and not first.heard:
        text = "samples followed the profiles only after this long a wait"
    else:
        text = "each sample still held some of the profile before"
    return timing.wait_s + lingers * period_of(surveys[0].times_s), text


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / unit - 1e-6) * unit:.2g}")
