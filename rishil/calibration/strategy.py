"""The strategy that calibrates: probe the timing, then survey each surface from each position."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rishil.calibration.findings import conclude
from rishil.calibration.focus import aimed_profiles, sharpened
from rishil.calibration.measure import levels_of, measure_surface
from rishil.calibration.response import line_of
from rishil.calibration.survey import Survey, survey_of
from rishil.calibration.timing import StepResponse, Timing, scaled, step_response
from rishil.model.arrays import Array
from rishil.model.limits import MAX_SLOT_ELEMENTS, MAX_SLOTS
from rishil.model.measurement import model_of
from rishil.model.panel import Panel
from rishil.model.profiles import STATE, Slots
from rishil.model.scene import Scene
from rishil.scheduler.loop import Strategy

_PROBE_SLOTS = 40
_MOST_PROBES = 6
_STRONG = 100.0  # a probe's SNR
_LONGEST_BLIND_WAIT_S = 0.5
_SCOUTS = 8
_REFERENCE_EVERY = 8
_LEAST_SURVEY = 96
_AIMED_SHARE = 0.4  # of the slots, if there is only one position


@dataclass(frozen=True)
class Move:
    """The receiver must be carried to this position before the next slot."""

    position_m: Array


@dataclass(frozen=True)
class Wait:
    """From now on, wait this much longer than `settle_s` before each sample."""

    seconds: float


def least_slots(scene: Scene, stops: int) -> int:
    return _MOST_PROBES * _PROBE_SLOTS + stops * len(scene.surfaces) * _least_survey(scene)


def _least_survey(scene: Scene) -> int:
    return max(_LEAST_SURVEY, *(4 * len(levels_of(panel)) for panel in model_of(scene).panels))


def usual_slots(scene: Scene, stops: int) -> int:
    wanted = min(4 * scene.elements, MAX_SLOTS, MAX_SLOT_ELEMENTS // scene.elements)
    return max(wanted, least_slots(scene, stops))


def calibration(scene: Scene, stops: Array, slots: int, seed: int, accuracy_m: float) -> Strategy:
    """`stops`, (S, R, 3), has the positions of R receivers at each of S stops. The last result is a `Calibration`."""
    rng = np.random.default_rng([seed, 0xCA1])
    yield Move(stops[0])
    probes = _Probes(scene, rng)
    timing = yield from probes.timing()
    each = (slots - probes.spent) // (len(stops) * len(scene.surfaces))
    aimed = int(_AIMED_SHARE * each) if stops.shape[:2] == (1, 1) else 0
    aimed *= aimed >= _LEAST_SURVEY and each - aimed >= _least_survey(scene)
    surveys: list[list[Survey]] = [[] for _ in scene.surfaces]
    for number, positions in enumerate(stops):
        if number:
            yield Move(positions)
        for kept, panel in zip(surveys, model_of(scene).panels, strict=True):
            draw = partial(_random, panel)
            kept += yield from _survey(scene, panel, positions, draw, each - aimed, timing.behind, rng)
    measured = [measure_surface(scene, index, kept, accuracy_m) for index, kept in enumerate(surveys)]
    for index, panel in enumerate(model_of(scene).panels if aimed else ()):
        draw = partial(aimed_profiles, measured[index])
        (survey,) = yield from _survey(scene, panel, stops[0], draw, aimed, timing.behind, rng)
        measured[index] = sharpened(measured[index], survey)
    yield conclude(scene, timing, measured, probes.spent + each * len(stops) * len(scene.surfaces))


class _Probes:
    """Each probe switches at random between a profile and its opposite."""

    def __init__(self, scene: Scene, rng: np.random.Generator) -> None:
        self._scene, self._rng = scene, rng
        self.spent = 0

    def timing(self) -> Generator[Any, list[Slots], Timing]:
        pair = self._pair()
        first = yield from self._probe(pair)
        if first.snr < _STRONG:  # a random profile may happen to send nothing this way
            other = self._pair()
            if (again := (yield from self._probe(other))).snr > first.snr:
                first, pair = again, other

        response, wait_s = first, 0.0
        for periods in (8, 80):  # the lag may be longer than a probe can see
            if not response.heard:
                wait_s = min(periods * first.period_s, _LONGEST_BLIND_WAIT_S)
                yield Wait(wait_s)
                response = yield from self._probe(pair)
        if not first.heard and response.snr < _STRONG / 3:
            yield Wait(0.0)
            return Timing(first)

        behind = 0
        while response.last > behind and self.spent < _MOST_PROBES * _PROBE_SLOTS:
            before, added_s = response, (response.last - behind + 1) * response.period_s
            yield Wait(wait_s + added_s)
            response = yield from self._probe(pair)
            if response.heard and response.main == before.main:
                behind = response.main
            wait_s += added_s * (before.last > behind)
        yield Wait(wait_s)
        return Timing(first, wait_s, behind)

    def _pair(self) -> Array:
        parts = []
        for panel in model_of(self._scene).panels:
            levels, (states,) = levels_of(panel), _random(panel, 1, self._rng)
            opposite = np.abs(levels[:, None] - levels).argmax(1).astype(STATE)
            parts.append(_on_elements(panel, np.array([states, opposite[states]])))
        return np.hstack(parts)

    def _probe(self, pair: Array) -> Generator[Any, list[Slots], StepResponse]:
        choices = self._rng.permutation(_PROBE_SLOTS) % 2
        heard = yield pair[choices]
        self.spent += _PROBE_SLOTS
        declared_hz = self._scene.unknowns.max_frequency_offset_hz
        responses = [step_response(2 * choices - 1, slots.samples, _times(slots), declared_hz) for slots in heard]
        return max(responses, key=lambda response: (response.heard, response.last * response.heard, response.snr))


def _survey(
    scene: Scene,
    panel: Panel,
    positions: Array,
    draw: Callable[[int, np.random.Generator], Array],
    slots: int,
    behind: int,
    rng: np.random.Generator,
) -> Generator[Any, list[Slots], list[Survey]]:
    def play(states: Array) -> Generator[Any, list[Slots], list[tuple[Array, Array]]]:
        """Samples and times. Other surfaces rest, and a receiver that is behind gets time to catch up."""
        own = _on_elements(panel, np.vstack([states, *[states[-1:]] * behind]))
        profiles = np.full((len(own), scene.elements), int(scene.continuous), own.dtype)
        profiles[:, panel.span] = own
        return [(seen.samples[behind:], _times(seen)[: len(states)]) for seen in (yield profiles)]

    scouts = draw(_SCOUTS, rng)
    strengths = np.array([np.abs(scaled(samples)) for samples, _ in (yield from play(scouts))])
    states = draw(slots - _SCOUTS - 2 * behind, rng)
    # At uneven steps, so that the reference slots tell an offset up to the full slot rate.
    starts = np.arange(0, len(states) - _REFERENCE_EVERY + 1, _REFERENCE_EVERY)
    random = np.ones(len(states), bool)
    random[starts + rng.integers(_REFERENCE_EVERY, size=len(starts))] = False
    states[~random] = scouts[strengths.min(0).argmax()]
    heard, kept = (yield from play(states)), states[random]
    declared_hz = scene.unknowns.max_frequency_offset_hz
    return [survey_of(at, kept, random, *seen, declared_hz) for at, seen in zip(positions, heard, strict=True)]


def _random(panel: Panel, slots: int, rng: np.random.Generator) -> Array:
    """A state for each control line, (slots, G)."""
    return rng.integers(len(levels_of(panel)), size=(slots, line_of(panel).max() + 1), dtype=STATE)


def _on_elements(panel: Panel, states: Array) -> Array:
    states = states[:, line_of(panel)]
    return levels_of(panel)[states] if panel.alphabet is None else states


def _times(slots: Slots) -> Array:
    assert slots.times_s is not None  # the loop times every slot
    return slots.times_s
