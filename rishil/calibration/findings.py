"""From the fits of all surfaces to a `Calibration`: the new scene, what changed in it, and whether to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np

from rishil.calibration.causes import DELAY
from rishil.calibration.changes import (
    HARMLESS_RAD,
    Change,
    counted,
    offset_change,
    settling_change,
    station_change,
    surface_changes,
)
from rishil.calibration.checks import fit_faults, geometry_faults, warnings_about
from rishil.calibration.fit import levels_of, spectrum_slots
from rishil.calibration.surface import SurfaceFit
from rishil.calibration.survey import FIX_SLOTS, Survey, longest_surveys, position_count
from rishil.calibration.timing import Timing
from rishil.calibration.validation import Validated, validate
from rishil.model.arrays import energy
from rishil.model.measurement import model_of
from rishil.model.notice import Notice, codes_of
from rishil.model.scene import SPEED_OF_LIGHT_M_S, Scene
from rishil.model.tolerances import Tolerances

_STATIC_CHI2 = 16.0  # four standard deviations
_LEAST_STATIC_POWER = 1e-5  # of a random profile's
_SMALL_STATIC = 0.02  # of the focused return: stuck elements alone can add this much


@dataclass(frozen=True, eq=False)
class Calibration:
    """If `trusted` is False, the first of `warnings` says why, and `scene` is only a best guess."""

    scene: Scene = field(repr=False)
    changes: dict[str, str]  # what was found, for each key that changed outside [calibration] and [tolerances]
    warnings: list[str]  # what could not be told, or cannot be cured
    trusted: bool
    slots: int
    lag_slots: int | None  # None if it could not be measured
    frequency_offset_hz: float  # the largest at any position
    phase_wander_deg: float  # RMS about a steady offset, during one fix
    static_path: float  # the largest, as a fraction of the fully focused return
    positions_m: list[list[float]]  # as they were given; as they were found, if they were unknown or mistyped
    delay_s: float | None  # beyond free space; None without a band
    tolerances: dict[str, float]  # as in the new scene
    # The median error of a position that was left out of the fit, under the old scene and under the new one. None if
    # there is only one position, and infinite if the old scene explains nothing.
    error_before_m: float | None
    error_after_m: float | None

    def as_dict(self) -> dict[str, Any]:
        """Plain data, as `--json` prints it."""
        plain = {key: value for key, value in vars(self).items() if key != "scene"}
        return plain | {"warning_codes": codes_of(self.warnings)}


def starting_scene(scene: Scene) -> Scene:
    """A calibration builds on the gains of an earlier one, unless that was untrusted."""
    return scene.replace(surface={"measured": None}) if scene.calibration and not scene.calibration.trusted else scene


def conclude(scene: Scene, timing: Timing, fits: Sequence[SurfaceFit], slots: int) -> Calibration:
    """`fits` has one entry for each surface."""
    model, several = model_of(scene), len(fits) > 1
    checked: list[Validated] = []
    faults: list[str] = []
    warnings: list[str] = []
    for index, found in enumerate(fits):
        own_faults = geometry_faults(found, len(fits))
        checked.append(validate(model, found, learn_gains=found.varied and not own_faults))
        name = f"surface {index + 1}: " if several else ""
        faults += [Notice(fault.code, name + fault) for fault in (*own_faults, *fit_faults(checked[-1]))]
        warnings += [Notice(warning.code, name + warning) for warning in warnings_about(checked[-1])]

    surveys = [survey for found in fits for survey in found.surveys]
    offset_hz = max((survey.offset_hz for survey in surveys), key=abs)
    wander_rad = float(np.median([survey.wander_rad() for survey in surveys if survey.drifts] or 0))
    static, delay_s = max(map(_static_path, checked)), _delay_s(checked)
    settling = settling_change(scene, timing, surveys)
    if wander_rad > HARMLESS_RAD:
        warnings.append(
            Notice(
                "phase_noise",
                f"phase noise: the phase wanders by {np.degrees(wander_rad):.2g} degrees during {FIX_SLOTS} slots, "
                "which no scene can correct; shorter slots, a shared oscillator or a reference channel reduce it",
            )
        )
    if timing.behind:
        faults.append(
            Notice(
                "receiver_lag",
                f"receiver lag: every answer is {counted(timing.behind, 'slot')} old however long one waits. This "
                "calibration allowed for it, but fixes will fail until the receiver drops its queued answers",
            )
        )
    elif timing.first and not timing.first.detected and not settling:
        warnings.append(
            Notice("lag_unmeasured", "the signal of a single slot is too weak to measure the receiver's lag")
        )

    new, changes = _changed(
        scene,
        checked,
        [
            *(("", station_change(each.fit)) for each in checked),
            ("unknowns", _static_change(scene, checked, static)),
            ("unknowns", offset_change(scene, surveys, offset_hz)),
            ("receiver", settling),
            ("band", _delay_change(scene, delay_s)),
        ],
    )
    tolerances = {key: max(getattr(each.tolerances, key) for each in checked) for key in Tolerances.model_fields}
    folds = [fold for each in checked for fold in each.folds if fold.known and position_count(each.found.surveys) > 1]
    return Calibration(
        scene=new.replace(tolerances=tolerances, calibration={"trusted": not faults, "date": date.today().isoformat()}),
        changes=changes,
        warnings=faults + warnings,
        trusted=not faults,
        slots=slots,
        lag_slots=timing.first.main if timing.first and timing.first.detected else None,
        frequency_offset_hz=offset_hz,
        phase_wander_deg=float(np.degrees(wander_rad)),
        static_path=static,
        positions_m=[_position_used(fits[0], survey) for survey in longest_surveys(fits[0].surveys)],
        delay_s=delay_s,
        tolerances=tolerances,
        error_before_m=float(np.median([fold.before_m for fold in folds])) if folds else None,
        error_after_m=float(np.median([fold.after_m for fold in folds])) if folds else None,
    )


def _position_used(found: SurfaceFit, survey: Survey) -> list[float]:
    return list((survey.position_m if found.fit.is_as_given(survey) else found.fit.position(survey).round(4)).tolist())


def _changed(
    scene: Scene, checked: Sequence[Validated], others: Sequence[tuple[str, Change | None]]
) -> tuple[Scene, dict[str, str]]:
    """The scene with each surface's changes and with `others`, each in its table; and the words for each key."""
    surfaces, texts = [dict(surface) for surface in scene.surfaces], {}
    for index, (surface, each) in enumerate(zip(scene.surfaces, checked, strict=True)):
        for change in surface_changes(surface, each.fit, each.gains):
            surfaces[index] |= change.values
            texts[f"surface{f' {index + 1}' * (len(checked) > 1)}.{change.key}"] = change.text
    tables: dict[str, Any] = {"surface": surfaces}
    for table, other in others:
        if other:
            (tables.setdefault(table, {}) if table else tables).update(other.values)
            texts[f"{table}.{other.key}".lstrip(".")] = other.text
    return scene.replace(**tables), texts


def _static_path(checked: Validated) -> float:
    """The largest constant part of the samples, as a fraction of the fully focused return; 0 if none is clear."""
    fit, fractions = checked.fit, [0.0]
    for survey in checked.found.surveys:
        gains, constants = fit.spectra(survey)
        # Of each constant: the noise of one frequency, before the gate averaged it, over the slots.
        variance = survey.variance / energy(survey.gate) / spectrum_slots(survey)
        if energy(constants) / len(gains) > _STATIC_CHI2 * variance + _LEAST_STATIC_POWER * survey.power:
            fractions.append(float(np.sqrt(energy(constants) / energy(gains)) / np.abs(fit.gains).sum()))
    return max(fractions)


def _static_change(scene: Scene, checked: Sequence[Validated], static: float) -> Change | None:
    fits = [each.fit for each in checked]
    unmeasured = any(fit.stuck.any() or not np.array_equal(fit.states, levels_of(fit.declared)) for fit in fits)
    if scene.unknowns.static_path or not (static or unmeasured or scene.unknowns.power_only):
        return None
    text = f"a constant part, {static:.2g} of the focused return, ignores the profiles"
    if unmeasured and static <= _SMALL_STATIC:
        text = "stuck elements and the mean of the states add a constant to every sample"
    if scene.unknowns.power_only:
        text = "this calibration from power allowed for a constant part that ignores the profiles"
    return Change("static_path", {"static_path": True}, text)


def _delay_s(checked: Sequence[Validated]) -> float | None:
    paths_m = [each.fit.pose[DELAY] for each in checked if each.found.surveys[0].path_m is not None]
    return float(f"{np.mean(paths_m) / SPEED_OF_LIGHT_M_S:.6g}") if paths_m else None


def _delay_change(scene: Scene, delay_s: float | None) -> Change | None:
    if scene.band is None or delay_s is None:
        return None
    text = f"the path is {abs(delay_s) * SPEED_OF_LIGHT_M_S:.3f} m ({1e9 * abs(delay_s):.3f} ns) "
    if delay_s >= 0:
        text += "longer than in free space"
    else:
        text += f"shorter than in free space; this band cannot tell delays {1e9 / scene.band.step_hz:.4g} ns apart"
    return Change("delay_s", {"delay_s": delay_s}, text)
