"""Tracking on real or simulated devices, and again from a recording."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from itertools import chain, islice
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.live import focus_on, lookup_in, priors_for
from rishil.api.offline import check_scene, check_seed
from rishil.api.playing import bench_model, new_recorder, play_into
from rishil.estimator.fix import Fix
from rishil.estimator.motion import Dynamics, check_positive
from rishil.files.frame import Frame
from rishil.files.recording import Recording
from rishil.files.text import PathLike
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.measurement import Model, model_of
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import Slots, join
from rishil.model.scene import Scene
from rishil.optimizer.codebook import Codebook
from rishil.optimizer.design import check_budget, least_slots
from rishil.scheduler.adaptive import Lookup
from rishil.scheduler.devices import Board, Clock, Receiver
from rishil.scheduler.loop import Bench, Journal, Strategy, bench_of, hold
from rishil.scheduler.repeated import repeated_fixes
from rishil.scheduler.tracking import Settings, tracking

_USUAL_RATE_HZ, _FEWEST_PACED = 25.0, 4  # at that rate, frames of fewer slots would leave even a slow bench idle
_FOCUS_SLOTS = 40  # the last slots, which tell the phase at which the focus adds to the static path

Frames = Generator[list[Fix], None, None]  # for each frame, one fix for each receiver


class _TrackOptions(TypedDict, total=False):
    """The keyword arguments of `track`, for its overloads."""

    codebook: Codebook | None
    rate_hz: float | Literal["auto"] | None
    max_speed_m_s: float
    acceleration_m_s2: float
    focus: bool
    out: PathLike | None
    overwrite: bool
    view: Journal | None


@overload
def track(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver,
    at: ArrayLike | None = ...,
    radius: float | None = ...,
    slots: int = ...,
    seed: int = ...,
    **options: Unpack[_TrackOptions],
) -> Generator[Fix, None, None]: ...


@overload
def track(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Sequence[Receiver],
    at: ArrayLike | None = ...,
    radius: float | None = ...,
    slots: int = ...,
    seed: int = ...,
    **options: Unpack[_TrackOptions],
) -> Generator[Any, None, None]: ...


def track(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    at: ArrayLike | None = None,
    radius: float | None = None,
    slots: int = 40,
    seed: int = 0,
    *,
    codebook: Codebook | None = None,
    rate_hz: float | Literal["auto"] | None = "auto",
    max_speed_m_s: float = 2.0,
    acceleration_m_s2: float = 2.0,
    focus: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    view: Journal | None = None,
) -> Generator[Any, None, None]:
    """Follow a moving user: one fix for every `slots` slots, at most `rate_hz` a second, until the caller stops.
    For two or more receivers, each step is a list of fixes. The rate "auto" is 25, and no limit below 4 `slots`.

    `slots` says only how often a fix comes out, and may be 1; the tracker chooses the slots that each fix rests on.
    While the track is lost, fixes are untrusted and say so. Closing the iterator finishes the recording `out`.
    With `codebook`, profiles are looked up. With `focus`, the beams stay close to the user, and the best one is held
    on the first receiver between frames and at the end. `view` is a page from `rishil_drivers.live_page.live_page`.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    model = bench_model(bench)
    prior = as_prior(model, at, radius)
    priors = priors_for(prior, len(bench.receivers))
    check_slots(slots, model.elements, 1, "a track", len(model.frequencies_hz))
    if rate_hz == "auto":
        rate_hz = _USUAL_RATE_HZ if slots >= _FEWEST_PACED else None
    settings = _settings(model, slots, rate_hz, Dynamics(max_speed_m_s, acceleration_m_s2), focus)
    strategy = _strategy(model, priors, settings, check_seed(seed), lookup_in(codebook, bench, prior))
    stored = {"slots": int(slots), "rate_hz": rate_hz and float(rate_hz), "focus": bool(focus)}
    stored |= {key: float(value) for key, value in asdict(settings.dynamics).items()}
    recent = _Recent()

    def frames() -> Frames:
        recorder = None if out is None else new_recorder(bench, priors, out, overwrite, track=stored)
        with closing(play_into(recorder, strategy, bench, *[view] * bool(view), *[recent] * bool(focus))) as fixes:  # type: ignore[arg-type]
            while True:
                yield list(islice(fixes, len(priors)))

    return _paced(_focusing(frames(), bench, model, recent) if focus else frames(), bench.clock, settings.period_s)


def tracked_again(
    recording: Recording, scene: Scene, frames: Iterable[Frame], at: ArrayLike | None, radius: float | None
) -> Iterator[tuple[Frame, Fix]]:
    """Each finished frame of a recorded track, and its fix. The strategy runs as it did, but is sent the slots that
    were played, whatever it asks for."""
    frames, priors = (frame for frame in frames if frame.recorded), recording.priors
    if (first := next(frames, None)) is None:
        return
    powers = first.slots.power_only or any(next(recording.annotations()).get("rishil:power_only", []))
    model = model_of(scene.replace(unknowns={"power_only": True}) if powers else scene)
    if at is not None:
        priors = priors_for(as_prior(model, at, radius), len(priors))
    elif radius is not None or any(prior.centres_m is None for prior in priors):
        priors = [as_prior(model, prior.centres_m, radius) for prior in priors]
    try:
        stored = recording.track
        dynamics = Dynamics(stored["max_speed_m_s"], stored["acceleration_m_s2"])
        settings = _settings(model, stored["slots"], stored["rate_hz"], dynamics, bool(stored["focus"]))
    except (KeyError, InputError) as error:
        raise InputError(f"{recording.path} is a damaged recording (rishil:track: {error})") from None
    strategy, frames = _strategy(model, priors, settings, 0, None), chain([first], frames)
    step = next(strategy)
    while len(each := list(islice(frames, len(priors)))) == len(priors):
        if any(len(frame.slots) != settings.slots for frame in each):
            raise InputError(f"{recording.path} is a damaged recording: fix {each[0].label!r} lacks slots")
        done = 0
        while isinstance(step, np.ndarray):
            size = len(step)
            step, done = strategy.send([frame.slots[done : done + size] for frame in each]), done + size
        for frame in each:
            yield frame, replace(step, label=frame.label)
            step = next(strategy)


def _settings(model: Model, slots: int, rate_hz: float | None, dynamics: Dynamics, focus: bool) -> Settings:
    check_slots(slots, model.elements, 1, "a track")
    check_budget(model, least_slots(model))
    if rate_hz is not None:
        check_positive("rate", rate_hz)
    return Settings(int(slots), 1 / rate_hz if rate_hz else 0.0, dynamics, focus)


def _strategy(model: Model, priors: Sequence[Prior], settings: Settings, seed: int, lookup: Lookup | None) -> Strategy:
    coherent = not (model.unknowns.power_only or model.unknowns.free_running)
    return (tracking if coherent else repeated_fixes)(model, priors, settings, seed, lookup)


class _Recent:
    """A journal of the first receiver's last slots."""

    def __init__(self) -> None:
        self.slots: deque[Slots] = deque(maxlen=_FOCUS_SLOTS)

    def add_slot(self, slot: list[Slots]) -> None:
        self.slots.append(slot[0])

    def add_fix(self, fix: Fix) -> None:
        """Fixes reach the caller directly."""


def _focusing(frames: Frames, bench: Bench, model: Model, recent: _Recent) -> Frames:
    """Focus after each frame, on where the receiver is by then. While the track is in doubt, the last focus is set."""
    profile = None
    with closing(frames):
        try:
            for fixes in frames:
                if (fix := fixes[0]).trusted:
                    measured = join(recent.slots)
                    assert measured.times_s is not None and fix.time_s is not None and fix.velocity_m_s is not None
                    now_m = fix.position_m + (measured.times_s[-1] - fix.time_s) * fix.velocity_m_s
                    profile = focus_on(model, measured, replace(fix, position_m=now_m))
                if profile is not None:
                    hold(bench.scene, bench.boards, profile)
                yield fixes
        except KeyboardInterrupt:  # in the middle of a frame
            if profile is not None:
                hold(bench.scene, bench.boards, profile)
            raise


def _paced(frames: Frames, clock: Clock, period_s: float) -> Generator[Any, None, None]:
    with closing(frames):
        began_s = clock.now()
        for fixes in frames:
            yield fixes if len(fixes) > 1 else fixes[0]
            clock.sleep(max(began_s + period_s - clock.now(), 0))
            began_s = clock.now()
