"""The strategy that calibrates on devices: probe the receiver's lag, then survey each surface from each position."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rishil.calibration.aimed import aimed_profiles, with_aimed_survey
from rishil.calibration.checks import require_signal
from rishil.calibration.findings import conclude, starting_scene
from rishil.calibration.fit import levels_of
from rishil.calibration.surface import fit_surface
from rishil.calibration.survey import Survey, line_of, normalised, survey_of
from rishil.calibration.timing import StepResponse, Timing, step_response
from rishil.model.arrays import Array, IntArray, RealArray, energy
from rishil.model.limits import MAX_SLOT_ELEMENTS, MAX_SLOTS
from rishil.model.measurement import Model, model_of
from rishil.model.panel import Panel
from rishil.model.profiles import STATE, Slots
from rishil.model.scene import Scene
from rishil.scheduler.loop import Strategy

MAX_VALUES = 2**24  # slots times frequencies times receivers: 256 MiB, of which the fit holds a few copies
_SLOTS_AN_ELEMENT = 4  # by default; three positions then have more than one slot for each element
_PROBE_SLOTS = 40
_MOST_PROBES = 6
_STRONG_SNR = 100.0  # of a probe
_LONGEST_BLIND_WAIT_S = 0.5
_REFERENCE_TRIALS = 8  # random profiles, of which the strongest becomes the reference
_REFERENCE_EVERY = 8  # slots
_LEAST_SURVEY = 96  # slots: 64 random ones, their references, and the trials
_AIMED_SHARE = 0.4  # of the slots, if there is only one position

Draw = Callable[[int, np.random.Generator], IntArray]  # so many profiles, with a state for each control line


@dataclass(frozen=True)
class Move:
    """The receivers must be carried to these positions, (R, 3), before the next slot."""

    position_m: RealArray


@dataclass(frozen=True)
class Wait:
    """From now on, wait this much longer than `settle_s` before each sample."""

    seconds: float


def least_slots(scene: Scene, stops: int) -> int:
    return _MOST_PROBES * _PROBE_SLOTS + stops * len(scene.surfaces) * _least_survey(scene)


def usual_slots(scene: Scene, stops: int, receivers: int = 1) -> int:
    most = min(MAX_SLOTS, MAX_SLOT_ELEMENTS // scene.elements, most_sweeps(scene, receivers))
    return max(min(_SLOTS_AN_ELEMENT * scene.elements, most), least_slots(scene, stops))


def most_sweeps(scene: Scene, receivers: int) -> int:
    return MAX_VALUES // (receivers * (scene.band.points if scene.band else 1))


def calibration(scene: Scene, stops: RealArray, slots: int, seed: int, accuracy_m: float) -> Strategy:
    """`stops`, (S, R, 3), has the positions of R receivers at each of S stops. The last result is a `Calibration`."""
    scene, rng = starting_scene(scene), np.random.default_rng([seed, 0xCA1])
    model = model_of(scene)
    yield Move(stops[0])
    probes = _Probes(model, rng)
    timing = yield from probes.timing()
    each = (slots - probes.spent) // (len(stops) * len(model.panels))
    aimed = int(_AIMED_SHARE * each) if stops.shape[:2] == (1, 1) else 0
    if aimed < _LEAST_SURVEY or each - aimed < _least_survey(scene):
        aimed = 0
    surveys: list[list[Survey]] = [[] for _ in model.panels]
    for number, positions in enumerate(stops):
        if number:
            yield Move(positions)
        for kept, panel in zip(surveys, model.panels, strict=True):
            draw = partial(_random, panel)
            kept += yield from _survey(model, panel, len(kept), positions, draw, each - aimed, timing.behind, rng)
    fits = []
    for panel, surface, kept in zip(model.panels, scene.surfaces, surveys, strict=True):
        require_signal(found := fit_surface(panel, surface.wiring, kept, accuracy_m))
        if aimed:
            draw = partial(aimed_profiles, found)
            (survey,) = yield from _survey(model, panel, 0, stops[0], draw, aimed, timing.behind, rng)
            found = with_aimed_survey(found, survey)
        fits.append(found)
    yield conclude(scene, timing, fits, probes.spent + each * len(stops) * len(model.panels))


class _Probes:
    """Each probe switches at random between a profile and its opposite, which shows the receiver's step response."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self.spent = 0

    def timing(self) -> Generator[Any, list[Slots], Timing]:
        """Wait longer and longer, until nothing of a profile carries over into the next slot."""
        pair = self._pair()
        first = yield from self._probe(pair)
        if first.snr < _STRONG_SNR:  # a random profile may happen to send nothing this way
            other = self._pair()
            if (again := (yield from self._probe(other))).snr > first.snr:
                first, pair = again, other

        response, wait_s = first, 0.0
        for periods in (8, 80):  # the lag may be longer than a probe can see
            if not response.detected:
                wait_s = min(periods * first.period_s, _LONGEST_BLIND_WAIT_S)
                yield Wait(wait_s)
                response = yield from self._probe(pair)
        if not first.detected and response.snr < _STRONG_SNR / 3:
            yield Wait(0.0)
            return Timing(first)

        behind = 0
        while response.last > behind and self.spent < _MOST_PROBES * _PROBE_SLOTS:
            before, added_s = response, (response.last - behind + 1) * response.period_s
            yield Wait(wait_s + added_s)
            response = yield from self._probe(pair)
            if response.detected and response.main == before.main:  # waiting did not help: the answers are queued
                behind = response.main
            wait_s += added_s * (before.last > behind)
        yield Wait(wait_s)
        return Timing(first, wait_s, behind)

    def _pair(self) -> Array:
        parts = []
        for panel in self._model.panels:
            levels, (states,) = levels_of(panel), _random(panel, 1, self._rng)
            opposite = np.abs(levels[:, None] - levels).argmax(1).astype(STATE)
            parts.append(_on_elements(panel, np.array([states, opposite[states]])))
        return np.hstack(parts)

    def _probe(self, pair: Array) -> Generator[Any, list[Slots], StepResponse]:
        """Of several receivers' responses, the slowest."""
        choices = self._rng.permutation(_PROBE_SLOTS) % 2
        measured = yield pair[choices]
        self.spent += _PROBE_SLOTS
        declared_hz = self._model.unknowns.max_frequency_offset_hz
        responses = [step_response(2 * choices - 1, slots, declared_hz) for slots in measured]
        return max(responses, key=lambda each: (each.detected, each.last * each.detected, each.snr))


def _survey(
    model: Model,
    panel: Panel,
    first_number: int,
    positions: RealArray,
    draw: Draw,
    slots: int,
    behind: int,
    rng: np.random.Generator,
) -> Generator[Any, list[Slots], list[Survey]]:
    """One survey of `panel` for each receiver, in `slots` slots."""

    def play(states: IntArray) -> Generator[Any, list[Slots], list[Slots]]:
        """Other surfaces rest, and a receiver that is behind gets the slots to catch up."""
        own = _on_elements(panel, np.vstack([states, *[states[-1:]] * behind]))
        profiles = np.full((len(own), model.elements), int(model.continuous), own.dtype)
        profiles[:, panel.span] = own
        return [
            replace(each[: len(states)], profiles=states, samples=each.samples[behind:]) for each in (yield profiles)
        ]

    trials = draw(_REFERENCE_TRIALS, rng)
    powers = np.array([energy(normalised(each.samples)) for each in (yield from play(trials))])
    states = draw(slots - _REFERENCE_TRIALS - 2 * behind, rng)
    # The reference comes at uneven steps, so that it tells an offset up to the full slot rate.
    starts = np.arange(0, len(states) - _REFERENCE_EVERY + 1, _REFERENCE_EVERY)
    fitted = np.ones(len(states), bool)
    fitted[starts + rng.integers(_REFERENCE_EVERY, size=len(starts))] = False
    states[~fitted] = trials[powers.min(0).argmax()]
    measured = zip(positions, (yield from play(states)), strict=True)
    return [survey_of(model, panel, first_number + i, at, each, fitted) for i, (at, each) in enumerate(measured)]


def _least_survey(scene: Scene) -> int:
    """Each state must come up a few times on each control line."""
    return max(_LEAST_SURVEY, *(4 * (surface.state_count or 0) for surface in scene.surfaces))


def _random(panel: Panel, slots: int, rng: np.random.Generator) -> IntArray:
    return rng.integers(len(levels_of(panel)), size=(slots, line_of(panel).max() + 1), dtype=STATE)


def _on_elements(panel: Panel, states: IntArray) -> Array:
    """From a state for each control line to what a board takes."""
    states = states[:, line_of(panel)]
    return levels_of(panel)[states] if panel.alphabet is None else states
