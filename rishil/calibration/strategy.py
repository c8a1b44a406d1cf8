"""The strategy that calibrates on devices: probe the receiver's lag, then survey each surface from each position."""

from collections.abc import Callable, Container, Generator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from rishil.calibration.aimed import aimed_profiles
from rishil.calibration.fit import levels_of
from rishil.calibration.survey import line_of, normalised
from rishil.calibration.timing import StepResponse, Timing, step_response
from rishil.calibration.visits import (
    AIMED,
    PASS,
    PROBE,
    RANDOM,
    REFERENCE,
    STEP,
    SURFACE,
    TIMING,
    TRIAL,
    Visit,
    calibration_from,
    fitted_surface,
)
from rishil.estimator.coherent import coherent
from rishil.model.arrays import Array, IntArray, RealArray, energy
from rishil.model.limits import MAX_SLOT_ELEMENTS, MAX_SLOTS
from rishil.model.measurement import Model, model_of
from rishil.model.panel import Panel
from rishil.model.profiles import STATE, Slots, join
from rishil.model.scene import Scene
from rishil.scheduler.loop import Strategy

MAX_VALUES = 2**24  # slots times frequencies times receivers: 256 MiB, of which the fit holds a few copies
_SLOTS_AN_ELEMENT = 4  # by default; three positions then have more than one slot for each element
_SLOTS_AN_UNKNOWN_STOP = 512  # its range rests on the curvature of its wavefront, which is faint
_PROBE_SLOTS = 40
_MOST_PROBES = 6
_STRONG_SNR = 100.0  # of a probe
_LONGEST_BLIND_WAIT_S = 0.5
_REFERENCE_TRIALS = 8  # random profiles, of which the strongest becomes the reference
_REFERENCE_EVERY = 8  # slots
_LEAST_SURVEY = 96  # slots: 64 random ones, their references, and the trials
_AIMED_SHARE = 0.4  # of the slots, if there is only one position

Stop = Sequence[RealArray | None]  # where each receiver is; None if nobody measured it
Draw = Callable[[int, np.random.Generator], IntArray]  # so many profiles, with a state for each control line


@dataclass(frozen=True)
class Move:
    """The receivers must be carried to the stop of this number before the next slot."""

    stop: int


@dataclass(frozen=True)
class Wait:
    """From now on, wait this much longer than `settle_s` before each sample."""

    seconds: float


def least_slots(scene: Scene, stops: int) -> int:
    return _MOST_PROBES * _PROBE_SLOTS + stops * len(scene.surfaces) * _least_survey(scene)


def usual_slots(scene: Scene, stops: Sequence[Stop]) -> int:
    receivers, unknown = len(stops[0]), sum(any(place is None for place in stop) for stop in stops)
    wanted = max(_SLOTS_AN_ELEMENT * scene.elements, _SLOTS_AN_UNKNOWN_STOP * unknown * len(scene.surfaces))
    most = min(MAX_SLOTS, MAX_SLOT_ELEMENTS // scene.elements, most_sweeps(scene, receivers))
    return max(min(wanted, most), least_slots(scene, len(stops)))


def most_sweeps(scene: Scene, receivers: int) -> int:
    return MAX_VALUES // (receivers * (scene.band.points if scene.band else 1))


def calibration(
    scene: Scene, stops: Sequence[Stop], slots: int, seed: int, accuracy_m: float, notes: list[dict[str, Any]]
) -> Strategy:
    """The last result is a `Calibration`. Before a slot is played, `notes` gets an entry that says what it is for."""
    model, rng = model_of(scene), np.random.default_rng([seed, 0xCA1])
    log = _Log(stops, notes)
    yield Move(0)
    probes = _Probes(model, rng, log)
    timing = yield from probes.timing()
    log.next_note = {TIMING: asdict(timing)}
    each, spare = divmod(slots - probes.spent, len(stops) * len(model.panels))
    aimed = int(_AIMED_SHARE * each) if len(stops) * len(stops[0]) == 1 and stops[0][0] is not None else 0
    if model.unknowns.hide_phase or aimed < _LEAST_SURVEY or each - aimed < _least_survey(scene):
        aimed = 0
    for log.stop in range(len(stops)):
        if log.stop:
            yield Move(log.stop)
        for index, panel in enumerate(model.panels):
            own = each - aimed + (log.stop * len(model.panels) + index < spare)
            yield from _survey(model, index, RANDOM, partial(_random, panel), own, timing.behind, rng, log)
    for index in range(len(model.panels) if aimed else 0):
        draw = partial(aimed_profiles, fitted_surface(scene, index, log.visits(), accuracy_m))
        yield from _survey(model, index, AIMED, draw, aimed, timing.behind, rng, log)
    yield calibration_from(scene, log.visits(), accuracy_m)


class _Log:
    """Plays profiles, and keeps what a recording of them would hold."""

    def __init__(self, stops: Sequence[Stop], notes: list[dict[str, Any]]) -> None:
        self._stops, self._notes = stops, notes
        self._measured: list[list[list[Slots]]] = [[] for _ in stops]
        self.stop = 0
        self.next_note: dict[str, Any] = {}  # further keys for the next slot alone

    def play(self, profiles: Array, notes: Sequence[dict[str, Any]]) -> Generator[Any, list[Slots], list[Slots]]:
        where: dict[str, Any] = {PASS: self.stop}
        places = self._stops[self.stop]
        if known := [place.tolist() for place in places if place is not None]:
            where |= {"rishil:position_m": known if len(known) > 1 else known[0]} if len(known) == len(places) else {}
        self._notes += [where | notes[0] | self.next_note, *(where | note for note in notes[1:])]
        self.next_note = {}
        self._measured[self.stop].append(measured := (yield profiles))
        return measured

    def visits(self) -> list[Visit]:
        return [
            Visit(place, join(seen), [note for note in self._notes if note[PASS] == stop])
            for stop, batches in enumerate(self._measured)
            for place, seen in zip(self._stops[stop], zip(*batches, strict=True), strict=True)
        ]


class _Probes:
    """Each probe switches at random between a profile and its opposite, which shows the receiver's step response."""

    def __init__(self, model: Model, rng: np.random.Generator, log: _Log) -> None:
        self._model, self._rng, self._log = model, rng, log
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
        measured = yield from self._log.play(pair[choices], [{STEP: PROBE}] * _PROBE_SLOTS)
        self.spent += _PROBE_SLOTS
        declared_hz = self._model.unknowns.max_frequency_offset_hz
        responses = [step_response(2 * choices - 1, coherent(self._model, slots), declared_hz) for slots in measured]
        return max(responses, key=lambda each: (each.detected, each.last * each.detected, each.snr))


def _survey(
    model: Model, surface: int, step: str, draw: Draw, slots: int, behind: int, rng: np.random.Generator, log: _Log
) -> Generator[Any, list[Slots], None]:
    """`slots` slots on one surface. The others rest, and a receiver that is behind gets the slots to catch up."""
    panel = model.panels[surface]

    def play(states: IntArray, step: str, references: Container[int] = ()) -> Generator[Any, list[Slots], list[Slots]]:
        own = _on_elements(panel, np.vstack([states, *[states[-1:]] * behind]))
        profiles = np.full((len(own), model.elements), int(model.continuous), own.dtype)
        profiles[:, panel.span] = own
        note = {STEP: step, SURFACE: surface}
        return log.play(profiles, [note | {REFERENCE: True} if t in references else note for t in range(len(own))])

    trials = draw(_REFERENCE_TRIALS, rng)
    powers = np.array([energy(normalised(each.samples[behind:])) for each in (yield from play(trials, TRIAL))])
    states = draw(slots - _REFERENCE_TRIALS - 2 * behind, rng)
    # The reference comes at uneven steps, so that it tells an offset up to the full slot rate.
    references = np.arange(0, len(states) - _REFERENCE_EVERY + 1, _REFERENCE_EVERY)
    references += rng.integers(_REFERENCE_EVERY, size=len(references))
    states[references] = trials[powers.min(0).argmax()]
    yield from play(states, step, set(references.tolist()))


def _least_survey(scene: Scene) -> int:
    """Each state must come up a few times on each control line."""
    return max(_LEAST_SURVEY, *(4 * (surface.state_count or 0) for surface in scene.surfaces))


def _random(panel: Panel, slots: int, rng: np.random.Generator) -> IntArray:
    return rng.integers(len(levels_of(panel)), size=(slots, line_of(panel).max() + 1), dtype=STATE)


def _on_elements(panel: Panel, states: IntArray) -> Array:
    """From a state for each control line to what a board takes."""
    states = states[:, line_of(panel)]
    return levels_of(panel)[states] if panel.alphabet is None else states
