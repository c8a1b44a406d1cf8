"""The one loop that owns the devices, the clock, retries and the journal."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from rishil.estimator.fix import Fix
from rishil.model.arrays import Array
from rishil.model.errors import DeviceError, InputError, RishilError, SpoiledSlot
from rishil.model.profiles import Slots, per_surface
from rishil.model.scene import Scene
from rishil.scheduler import timed
from rishil.scheduler.devices import Board, Clock, HostClock, Receiver

_ATTEMPTS = 8

# A strategy yields profiles, (T, M), and is sent their samples, one `Slots` for each receiver. Anything else that it
# yields, such as a fix, is a result and passes on to the caller.
Strategy = Generator[Any, list[Slots], None]


class Journal(Protocol):
    def add_slot(self, slot: list[Slots]) -> None:
        """One finished slot, as each receiver saw it. Called before the next begins."""

    def add_fix(self, fix: Fix) -> None: ...


@dataclass(frozen=True)
class Bench:
    scene: Scene
    boards: Sequence[Board]
    receivers: Sequence[Receiver]
    clock: Clock


def bench_of(scene: Scene, board: Board | Sequence[Board], receiver: Receiver | Sequence[Receiver]) -> Bench:
    boards = list(board) if isinstance(board, list | tuple) else [board]
    receivers = list(receiver) if isinstance(receiver, list | tuple) else [receiver]
    if len(boards) != len(scene.surfaces):
        raise InputError(f"the scene has {len(scene.surfaces)} surface(s) but {len(boards)} board(s); give one each")
    for kind, devices, method in (("board", boards, "apply"), ("receiver", receivers, "measure")):
        if not devices or not all(callable(getattr(device, method, None)) for device in devices):
            raise InputError(f"a {kind} must have the method `{method}`; `rishil.open_{kind}` opens one by address")
    if scene.band and any(getattr(device, "power_only", False) for device in receivers):
        raise InputError("a [band] needs complex samples, and this receiver reads power; remove [band] from the scene")
    return Bench(scene, boards, receivers, getattr(receivers[0], "clock", None) or HostClock())  # type: ignore[arg-type]


def play(strategy: Strategy, bench: Bench, journals: Sequence[Journal] = ()) -> Iterator[Any]:
    """Play what the strategy asks for, and yield its results."""
    start_s = bench.clock.now()
    reply: Any = None
    while True:
        try:
            step = strategy.send(reply)
        except StopIteration:
            return
        if isinstance(step, np.ndarray):
            reply = _play_batch(bench, step, start_s, journals)
            continue
        if isinstance(step, Fix):
            step = replace(step, warnings=[*step.warnings, *getattr(bench.receivers[step.receiver], "warnings", [])])
            for journal in journals:
                journal.add_fix(step)
        reply = None
        yield step


def _play_batch(bench: Bench, profiles: Array, start_s: float, journals: Sequence[Journal]) -> list[Slots]:
    shaped = per_surface(bench.scene, profiles)
    for board, states in zip(bench.boards, shaped, strict=True):
        if hasattr(board, "preload"):
            _ask("board", board.preload, states.copy())
    samples = np.empty((len(bench.receivers), len(profiles), *bench.scene.sample_shape), complex)
    times = np.empty(samples.shape[:2])
    batch = [
        Slots(profiles, samples[i], times[i], bool(getattr(receiver, "power_only", False)))
        for i, receiver in enumerate(bench.receivers)
    ]
    for t, (sample, time_s) in enumerate(_slots(bench, profiles)):
        samples[:, t], times[:, t] = sample, np.subtract(time_s, start_s)
        for journal in journals:
            journal.add_slot([slots[t : t + 1] for slots in batch])
    return batch


def _slots(bench: Bench, profiles: Array) -> Iterator[tuple[Any, Any]]:
    """For each profile, one sample and its time from each receiver."""
    slot_s = _timed_slot_s(bench)
    while len(profiles):
        ready = slot_s and all(getattr(receiver, "locked", True) for receiver in bench.receivers)
        if ready and (framed := timed.framed(piece := timed.first_piece(profiles))) is not None:
            yield from _insist("timed playback", _play_timed, bench, framed, len(piece), slot_s)
            profiles = profiles[len(piece) :]
        else:
            yield _insist("a slot", _play_slot, bench, per_surface(bench.scene, profiles[0]))
            profiles = profiles[1:]


def _insist(what: str, attempt: Callable[..., Any], *arguments: Any) -> Any:
    for _ in range(_ATTEMPTS):
        try:
            return attempt(*arguments)
        except SpoiledSlot as error:
            cause = str(error)
    raise DeviceError(f"{what} failed {_ATTEMPTS} times in a row: {cause}")


def _settle_s(scene: Scene) -> float:
    return max(scene.receiver.settle_s, *(scene.board_of(i).settle_s for i in range(len(scene.surfaces))))


def _play_slot(bench: Bench, states: Sequence[Array]) -> tuple[Any, Any]:
    """Samples count only if every board is known to have held its profile while they were taken."""
    for board, profile in zip(bench.boards, states, strict=True):
        _ask("board", board.apply, profile.copy())
    if settle_s := _settle_s(bench.scene):
        bench.clock.sleep(settle_s)
    samples, times = zip(*(_measure(receiver, bench) for receiver in bench.receivers), strict=True)
    if not all(_ask("board", board.still_holds) for board in bench.boards if hasattr(board, "still_holds")):
        raise SpoiledSlot("the board lost its profile during the slot; check its power supply")
    return samples, times


def _timed_slot_s(bench: Bench) -> float | None:
    asked = {getattr(receiver, "timed_slot_s", None) for receiver in bench.receivers}
    if asked == {None}:
        return None
    if len(asked) > 1 or len(bench.boards) > 1 or not hasattr(bench.boards[0], "play_timed"):
        raise InputError(
            "`timed_slot_s` needs a single board that has timed playback, and only receivers that stream; "
            "remove it from [receiver]"
        )
    slot_s: Any = asked.pop()
    if _settle_s(bench.scene) > slot_s / 2:
        raise InputError("`timed_slot_s` must be at least twice `settle_s`")
    return slot_s


def _play_timed(bench: Bench, framed: Array, slots: int, slot_s: float) -> Iterator[tuple[Any, Any]]:
    board: Any = bench.boards[0]
    receivers: Sequence[Any] = bench.receivers
    for receiver in receivers:
        _ask("receiver", receiver.listen)
    _ask("board", board.play_timed, per_surface(bench.scene, framed)[0], slot_s)
    samples, times = [], []
    for receiver in receivers:
        stream, stream_times_s = _ask("receiver", receiver.heard)
        values, times_s = timed.cut(stream, stream_times_s, slots, slot_s, _settle_s(bench.scene))
        samples.append(np.abs(values) if getattr(receiver, "power_only", False) else values)
        times.append(times_s)
    return zip(np.transpose(samples), np.transpose(times), strict=True)


def _measure(receiver: Receiver, bench: Bench) -> tuple[Any, float]:
    clock, band = bench.clock, bench.scene.band
    before_s = clock.now()
    sample = _ask("receiver", lambda: np.array(receiver.measure(), complex) if band else complex(receiver.measure()))
    if band and (sample := sample.ravel()).size != band.points:
        raise InputError(f"the receiver gave {sample.size} value(s) for a slot, but [band] has {band.points} points")
    if not np.isfinite(sample).all():
        raise SpoiledSlot("the receiver gave a NaN or infinite sample; check that it is running")
    # Only the receiver knows which part of the call its sample covers, so its own time is preferred.
    time_s = getattr(receiver, "sample_time_s", None)
    return sample, (before_s + clock.now()) / 2 if time_s is None else time_s


def _ask(kind: str, call: Callable[..., Any], *arguments: Any) -> Any:
    """Whatever a user's own device raises becomes a `DeviceError`, except a failed assertion in their test."""
    try:
        return call(*arguments)
    except (RishilError, AssertionError):
        raise
    except Exception as error:
        raise DeviceError(f"the {kind} failed: {type(error).__name__}: {error}") from error
