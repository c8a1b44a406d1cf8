"""Calibration from slots that were measured before, with whatever profiles their owner chose."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rishil.calibration.checks import require_signal
from rishil.calibration.findings import Calibration, conclude, starting_scene
from rishil.calibration.surface import LEAST_VARIED_SLOTS, fit_surface
from rishil.calibration.survey import line_of, survey_of
from rishil.calibration.timing import Timing
from rishil.model.arrays import BoolArray, RealArray
from rishil.model.measurement import model_of
from rishil.model.profiles import Slots
from rishil.model.scene import Scene

LEAST_SLOTS = 6  # at one position: a gain, a constant and a direction take three, and as many again must check them
_LONGEST_GAP = 32  # slots between two repeats of a profile that is to serve as the reference


def calibration_from(scene: Scene, measured: Sequence[tuple[RealArray, Slots]], accuracy_m: float) -> Calibration:
    """`measured` pairs each known position with its slots, which share one unknown phase."""
    scene = starting_scene(scene)
    model, surveys = model_of(scene), []
    (panel,) = model.panels
    one_of_each_line = np.unique(line_of(panel), return_index=True)[1]
    for number, (position_m, slots) in enumerate(measured):
        if len(one_of_each_line) < panel.elements:
            slots = replace(slots, profiles=slots.profiles[:, one_of_each_line])
        surveys.append(survey_of(model, panel, number, position_m, slots, ~_reference_slots(slots)))
    found = fit_surface(panel, scene.surface.wiring, surveys, accuracy_m)
    require_signal(found)
    return conclude(scene, Timing(), [found], sum(len(slots) for _, slots in measured))


def _reference_slots(slots: Slots) -> BoolArray:
    """Those of the most frequent profile, if it comes back throughout a long run of others."""
    keys = np.array([hash(profile.tobytes()) for profile in slots.profiles])
    counts = Counter(keys.tolist())
    reference: BoolArray = keys == counts.most_common(1)[0][0]
    gaps = np.diff(np.flatnonzero(reference), append=len(keys))
    throughout = gaps.max() <= _LONGEST_GAP and np.argmax(reference) < len(keys) / 2
    return reference & (throughout and len(counts) > LEAST_VARIED_SLOTS and slots.times_s is not None)
