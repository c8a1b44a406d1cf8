"""From the slots measured at each place to a `Calibration`. Devices, their recordings and tables all come this way."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rishil.calibration.aimed import with_aimed_surveys
from rishil.calibration.checks import require_signal
from rishil.calibration.completion import completed
from rishil.calibration.findings import Calibration, conclude
from rishil.calibration.fit import declared_fit
from rishil.calibration.surface import LEAST_VARIED_SLOTS, SurfaceFit, fit_surface
from rishil.calibration.survey import Survey, line_of, surveys_of
from rishil.calibration.timing import Timing
from rishil.estimator.coherent import coherent
from rishil.estimator.power import at_one_frequency
from rishil.model.arrays import BoolArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.measurement import Model, model_of
from rishil.model.profiles import STATE, Slots
from rishil.model.quadrature import at_band_centre
from rishil.model.scene import Scene
from rishil.model.wiring import Wiring

LEAST_SLOTS = 6  # at one position: a gain, a constant and a direction take three, and as many again must check them
_LONGEST_GAP = 32  # slots between two repeats of a profile that is to serve as the reference
NEEDS_EVERY_POSITION = (
    "only sweeps with a shared clock tell the distance of a position that nobody measured; give every position"
)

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
    model, wiring = model_of(scene), scene.surfaces[index].wiring
    if model.unknowns.hide_phase:
        model, surveys = _completed_surveys(model, index, wiring, visits, accuracy_m)
    else:
        surveys = _surveys(model, index, visits, RANDOM)
    require_signal(found := fit_surface(model, model.panels[index], wiring, surveys, accuracy_m))
    return with_aimed_surveys(found, aimed) if (aimed := _surveys(model, index, visits, AIMED)) else found


def _completed_surveys(
    model: Model, index: int, wiring: Wiring, visits: Sequence[Visit], accuracy_m: float
) -> tuple[Model, list[Survey]]:
    """The surveys of a receiver that hides the phase, and the model that they belong to.

    If the scene does not explain them, as with a wrong wiring, the magnitudes are calibrated first. Beside a static
    path they hold the surface's signal and its conjugate, and the first is enough to find the wiring.
    """
    if any(visit.position_m is None for visit in visits):
        raise InputError(NEEDS_EVERY_POSITION)
    narrow = at_band_centre(model)
    used, fit = narrow if model.unknowns.power_only else model, None

    def as_magnitudes(_: int, slots: Slots) -> Slots:
        slots = at_one_frequency(model, replace(slots, power_only=True))[1]
        return replace(slots, samples=np.abs(slots.samples) + 0j)

    def as_coherent(number: int, slots: Slots) -> Slots:
        place = visits[number].position_m
        assert place is not None and fit is not None
        if (done := completed(model, fit, place, slots)) is None:
            raise _Unexplained(number)
        return done

    rough = _surveys(narrow, index, visits, RANDOM, as_magnitudes)
    fit = declared_fit(model.panels[index], wiring, rough, accuracy_m, 0.0)
    with suppress(_Unexplained):
        return used, _surveys(used, index, visits, RANDOM, as_coherent)
    fit = fit_surface(narrow, model.panels[index], wiring, rough, accuracy_m).fit
    try:
        return used, _surveys(used, index, visits, RANDOM, as_coherent)
    except _Unexplained as error:
        raise InputError(
            f"no wiring and no pose explain the samples at position {error.args[0] + 1}. Without a shared phase they "
            "need a static path beside the surface's; check that, the position, `base_station_m`, the carrier and "
            "`pitch_m`, and that the board switches"
        ) from None


class _Unexplained(Exception):
    """The samples of the visit with this number fit no position."""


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


def _surveys(
    model: Model,
    surface: int,
    visits: Sequence[Visit],
    step: str,
    prepared: Callable[[int, Slots], Slots] | None = None,
) -> list[Survey]:
    """`prepared` makes coherent samples from the slots of the visit with a given number."""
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
        slots = prepared(number, slots) if prepared else coherent(model, slots)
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
