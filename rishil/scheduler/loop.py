"""The one loop that owns the devices, the clock, retries and the journal."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from rishil.estimator.fix import Fix
from rishil.model.arrays import Array
from rishil.model.errors import DeviceError, InputError, SpoiledSlot, explaining_numerics
from rishil.model.profiles import Slots, per_surface
from rishil.model.scene import Scene
from rishil.scheduler import timed
from rishil.scheduler.devices import Board, Clock, HostClock, Receiver
from rishil.scheduler.handles import BoardHandle, ReceiverHandle, call_device, is_simulated, warnings_of
from rishil.scheduler.phase import PhaseJump, PhaseTracker, Reading
from rishil.scheduler.registry import name_of, wired_handle

_ATTEMPTS = 8  # a link that spoils one slot in five then ends one run of 40 slots in 10,000
T = TypeVar("T")

# A strategy yields profiles, (T, M), and is sent their samples, one `Slots` for each receiver. Anything else that it
# yields, such as a fix, is a result and passes on to the caller.
Strategy = Generator[Any, list[Slots], None]


class Journal(Protocol):
    def add_slot(self, slot: list[Slots]) -> None:
        """One finished slot, as each receiver saw it. Called before the next begins."""

    def add_fix(self, fix: Fix) -> None: ...


@dataclass(frozen=True)
class Bench:
    """The devices as the caller gave them, and a handle on each. `scene` is free-running if a receiver is."""

    scene: Scene
    boards: Sequence[Board]
    receivers: Sequence[Receiver]
    clock: Clock
    board_handles: Sequence[BoardHandle] = field(init=False)
    receiver_handles: Sequence[ReceiverHandle] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "board_handles", _board_handles(self.scene, self.boards))
        handles = [ReceiverHandle(r, self.scene.band, self.scene.unknowns.power_only) for r in self.receivers]
        object.__setattr__(self, "receiver_handles", handles)
        if any(receiver.free_running for receiver in self.receiver_handles) and not self.scene.unknowns.free_running:
            object.__setattr__(self, "scene", self.scene.replace(unknowns={"free_running": True, "static_path": True}))

    @property
    def board_names(self) -> tuple[str, ...]:
        """Each one's address, or the name of its class if it was not opened by address."""
        return tuple(map(name_of, self.boards))

    @property
    def receiver_names(self) -> tuple[str, ...]:
        return tuple(map(name_of, self.receivers))

    @property
    def simulated(self) -> bool:
        return is_simulated(self.receivers)

    @property
    def board_warnings(self) -> list[str]:
        return [warning for board in self.boards for warning in warnings_of(board)]

    @property
    def power_only(self) -> bool:
        """Whether any receiver gives samples whose phase means nothing."""
        return any(receiver.power_only for receiver in self.receiver_handles)


def bench_of(scene: Scene, board: Board | Sequence[Board], receiver: Receiver | Sequence[Receiver]) -> Bench:
    if not (receivers := _listed(receiver)):
        raise InputError("a receiver must have the method `measure`; `rishil.open_receiver` opens one by address")
    bench = Bench(scene, _listed(board), receivers, HostClock())
    clock = bench.receiver_handles[0].clock
    return replace(bench, clock=clock) if clock else bench


def hold(scene: Scene, board: Board | Sequence[Board], profile: Array) -> None:
    """Set one profile, (M,), see it confirmed, and leave it on. This needs no receiver."""
    boards = _board_handles(scene, _listed(board))

    def attempt() -> None:
        _apply(scene, boards, profile)
        HostClock().sleep(max(scene.board_of(i).settle_s for i in range(len(boards))))
        _confirm(boards)

    _with_retries("setting the profile", attempt)


def play(strategy: Strategy, bench: Bench, journals: Sequence[Journal] = ()) -> Iterator[Any]:
    """Play what the strategy asks for, and yield its results. Times count from this call."""
    player = Player(bench, journals)
    reply: Any = None
    while True:
        try:
            with explaining_numerics():
                step = strategy.send(reply)
        except StopIteration:
            return
        if isinstance(step, np.ndarray):
            reply = player.play_batch(step)
            continue
        if isinstance(step, Fix):
            warnings = warnings_of(bench.receivers[step.receiver]) + player.phase.warnings(step.receiver)
            step = replace(step, warnings=[*step.warnings, *warnings, *bench.board_warnings])
            for journal in journals:
                journal.add_fix(step)
        reply = None
        player.phase.bench_may_change()
        yield step


class Player:
    """Plays batches of profiles, for the length of one strategy or of the user's own loop."""

    def __init__(self, bench: Bench, journals: Sequence[Journal]) -> None:
        self._scene, self._clock, self._journals = bench.scene, bench.clock, journals
        self._boards, self._receivers = bench.board_handles, bench.receiver_handles
        devices = [self._scene.receiver, *map(self._scene.board_of, range(len(self._boards)))]
        self._settle_s = max(device.settle_s for device in devices)
        self._timed_slot_s = self._checked_timed_slot_s()
        self._start_s = bench.clock.now()
        self.phase = PhaseTracker(len(self._receivers), self._scene.unknowns.max_frequency_offset_hz)

    def play_batch(self, profiles: Array) -> list[Slots]:
        for board, states in zip(self._boards, per_surface(self._scene, profiles), strict=True):
            if board.preloading is not None:
                call_device("board", board.preloading.preload, states.copy())
        samples = np.empty((len(self._receivers), len(profiles), *self._scene.sample_shape), complex)
        times_s = np.empty(samples.shape[:2])
        batch = [Slots(profiles, samples[i], times_s[i], r.power_only) for i, r in enumerate(self._receivers)]
        for t, reading in enumerate(map(self.phase.corrected, self._readings(profiles))):
            samples[:, t], times_s[:, t] = reading.samples, reading.times_s
            for journal in self._journals:
                journal.add_slot([slots[t : t + 1] for slots in batch])
        return batch

    def _readings(self, profiles: Array) -> Iterator[Reading]:
        while len(profiles):
            ready = self._timed_slot_s and all(receiver.locked for receiver in self._receivers)
            if ready and (framed := timed.framed(piece := timed.first_piece(profiles))) is not None:
                yield from self._retry_on_one_phase("timed playback", partial(self._play_timed, framed, piece))
                profiles = profiles[len(piece) :]
            else:
                yield self._retry_on_one_phase("a slot", partial(self._play_slot, profiles[0]))
                profiles = profiles[1:]

    def _retry_on_one_phase(self, what: str, attempt: Callable[[], T]) -> T:
        """Retry what is spoiled, and before each try measure any jump in a receiver's phase."""

        def on_the_same_phase() -> T:
            if self.phase.jumped:
                references = self.phase.references()
                self.phase.measure_jumps(references, [self._play_reference(r.profile) for r in references])
            return attempt()

        return _with_retries(what, on_the_same_phase)

    def _play_reference(self, profile: Array) -> Reading:
        # One more jump spoils the references before this one too, so it starts them all again.
        return _with_retries("a slot", partial(self._play_slot, profile), unless=PhaseJump)

    def _play_slot(self, profile: Array) -> Reading:
        """Samples count only if every board is known to have held its profile while they were taken."""
        _apply(self._scene, self._boards, profile)
        if self._settle_s:
            self._clock.sleep(self._settle_s)
        samples, times_s = zip(*(receiver.measure(self._clock) for receiver in self._receivers), strict=True)
        _confirm(self._boards)
        self._check_phases()
        return Reading(profile, np.array(samples), np.subtract(times_s, self._start_s))

    def _play_timed(self, framed: Array, profiles: Array) -> list[Reading]:
        board, slot_s = self._boards[0].timed, self._timed_slot_s
        streams = [receiver.streaming for receiver in self._receivers if receiver.streaming is not None]
        assert board is not None and slot_s is not None
        for stream in streams:
            call_device("receiver", stream.listen)
        call_device("board", board.play_timed, per_surface(self._scene, framed)[0], slot_s)
        samples, times_s = np.empty((len(profiles), len(streams)), complex), np.empty((len(profiles), len(streams)))
        for i, stream in enumerate(streams):
            signal, signal_times_s = call_device("receiver", stream.heard)
            values, times_s[:, i] = timed.cut(signal, signal_times_s, len(profiles), slot_s, self._settle_s)
            samples[:, i] = np.abs(values) if self._receivers[i].power_only else values
        self._check_phases()
        return list(map(Reading, profiles, samples, times_s - self._start_s))

    def _check_phases(self) -> None:
        if not (self._scene.unknowns.power_only or self._scene.unknowns.free_running):
            self.phase.check([0 if receiver.power_only else receiver.phase_epoch for receiver in self._receivers])

    def _checked_timed_slot_s(self) -> float | None:
        slot_s, *others = {receiver.timed_slot_s for receiver in self._receivers}
        if slot_s is None and not others:
            return None
        streaming = all(receiver.streaming is not None for receiver in self._receivers)
        if slot_s is None or others or not streaming or len(self._boards) > 1 or self._boards[0].timed is None:
            raise InputError(
                "`timed_slot_s` needs a single board that has timed playback, and only receivers that stream; "
                "remove it from [receiver]"
            )
        if self._settle_s > slot_s / 2:
            raise InputError("`timed_slot_s` must be at least twice `settle_s`")
        return slot_s


def _board_handles(scene: Scene, boards: Sequence[Board]) -> list[BoardHandle]:
    if len(boards) != len(scene.surfaces):
        raise InputError(f"the scene has {len(scene.surfaces)} surface(s) but {len(boards)} board(s); give one each")
    return [wired_handle(board, surface, boards) for board, surface in zip(boards, scene.surfaces, strict=True)]


def _apply(scene: Scene, boards: Sequence[BoardHandle], profile: Array) -> None:
    for board, states in zip(boards, per_surface(scene, profile), strict=True):
        call_device("board", board.device.apply, states.copy())


def _confirm(boards: Sequence[BoardHandle]) -> None:
    for board in boards:
        if board.confirming is not None and not call_device("board", board.confirming.still_holds):
            raise SpoiledSlot("the board lost its profile during the slot; check its power supply")


def _with_retries(what: str, attempt: Callable[[], T], unless: type[SpoiledSlot] | None = None) -> T:
    for _ in range(_ATTEMPTS):
        try:
            return attempt()
        except SpoiledSlot as error:
            if unless and isinstance(error, unless):
                raise
            cause = str(error)
    raise DeviceError(f"{what} failed {_ATTEMPTS} times in a row: {cause}")


def _listed(devices: T | Sequence[T]) -> list[T]:
    return list(devices) if isinstance(devices, list | tuple) else [cast(T, devices)]
