"""From the slots measured at each place to a `Calibration`. Devices, their recordings and tables all come this way."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rishil.calibration.aimed import with_aimed_surveys
from rishil.calibration.checks import require_signal
from rishil.calibration.findings import Calibration, conclude
from rishil.calibration.surface import LEAST_VARIED_SLOTS, SurfaceFit, fit_surface
from rishil.calibration.survey import Survey, line_of, surveys_of
from rishil.calibration.timing import Timing
from rishil.model.arrays import BoolArray, IntArray, RealArray
from rishil.model.measurement import Model, model_of
from rishil.model.profiles import STATE, Slots
from rishil.model.scene import Scene

LEAST_SLOTS = 6  # at one position: a gain, a constant and a direction take three, and as many again must check them
_LONGEST_GAP = 32  # slots between two repeats of a profile that is to serve as the reference

# The keys with which a calibration says what each slot is for. Its recording holds them as they are.
PASS, STEP, SURFACE, REFERENCE, TIMING = (f"rishil:{key}" for key in ("pass", "step", "surface", "reference", "timing"))
PROBE, TRIAL, RANDOM, AIMED = "probe", "trial", "random", "aimed"


@dataclass(frozen=True, eq=False)
class Visit:
    """The T slots that one receiver measured at one place."""

    position_m: RealArray | None  # None if nobody measured it
    slots: Slots
    notes: Sequence[Mapping[str, Any]] = ()  # one for each slot, if a calibration played them
    parts: IntArray | None = None  # (T,): the parts of a resumed recording differ by an unknown gain


def calibration_from(scene: Scene, visits: Sequence[Visit], accuracy_m: float) -> Calibration:
    fits = [fitted_surface(scene, index, visits, accuracy_m) for index in range(len(scene.surfaces))]
    receivers = len(visits) if len({note.get(PASS) for visit in visits for note in visit.notes}) == 1 else 1
    return conclude(scene, _timing(visits), fits, sum(len(visit.slots) for visit in visits) // receivers)


def fitted_surface(scene: Scene, index: int, visits: Sequence[Visit], accuracy_m: float) -> SurfaceFit:
    model = model_of(scene)
    surveys = _surveys(model, index, visits, RANDOM)
    require_signal(found := fit_surface(model, model.panels[index], scene.surfaces[index].wiring, surveys, accuracy_m))
    return with_aimed_surveys(found, aimed) if (aimed := _surveys(model, index, visits, AIMED)) else found


def has_surveys(visit: Visit, surfaces: int) -> bool:
    """Whether the visit has enough slots for every surface. The last of an interrupted calibration may not."""
    return all(len(_slots_of(visit, index, RANDOM)) >= _least_slots(visit) for index in range(surfaces))


def _least_slots(visit: Visit) -> int:
    return LEAST_VARIED_SLOTS if visit.notes else LEAST_SLOTS


def _slots_of(visit: Visit, surface: int, step: str) -> IntArray:
    if not visit.notes:
        return np.arange(len(visit.slots) if step == RANDOM else 0)
    return np.flatnonzero([(note.get(STEP), note.get(SURFACE)) == (step, surface) for note in visit.notes])


def _timing(visits: Sequence[Visit]) -> Timing:
    return next((Timing.of(note[TIMING]) for visit in visits for note in visit.notes if TIMING in note), Timing())


def _surveys(model: Model, surface: int, visits: Sequence[Visit], step: str) -> list[Survey]:
    panel, behind, surveys = model.panels[surface], _timing(visits).behind, []
    one_of_each_line = panel.span.start + np.unique(line_of(panel), return_index=True)[1]
    for number, visit in enumerate(visits):
        if len(heard := _slots_of(visit, surface, step)) < _least_slots(visit):
            continue
        played = heard[: len(heard) - behind]  # a receiver that is behind answers each profile in a later slot
        slots = visit.slots[played]
        slots = replace(
            slots, profiles=slots.profiles[:, one_of_each_line], samples=visit.slots.samples[heard[behind:]]
        )
        if visit.notes and model.continuous:  # it was surveyed with the four `CONTINUOUS_LEVELS`
            slots = replace(slots, profiles=(np.rint(np.angle(slots.profiles) / (np.pi / 2)) % 4).astype(STATE))
        reference = np.array([REFERENCE in visit.notes[t] for t in played]) if visit.notes else _reference_slots(slots)
        parts = np.zeros(len(slots), int) if visit.parts is None else visit.parts[played]
        surveys += surveys_of(model, panel, number, visit.position_m, slots, ~reference, parts)
    return surveys


def _reference_slots(slots: Slots) -> BoolArray:
    """Those of the most frequent profile, if it comes back throughout a long run of others."""
    keys = np.array([hash(profile.tobytes()) for profile in slots.profiles])
    counts = Counter(keys.tolist())
    reference: BoolArray = keys == counts.most_common(1)[0][0]
    gaps = np.diff(np.flatnonzero(reference), append=len(keys))
    throughout = gaps.max() <= _LONGEST_GAP and np.argmax(reference) < len(keys) / 2
    return reference & (throughout and len(counts) > LEAST_VARIED_SLOTS and slots.times_s is not None)
