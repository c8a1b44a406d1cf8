"""A board that implements firmware_protocol.md, timed playback included: bytes in, bytes out."""

import math
import threading
from collections.abc import Callable

from rishil.scheduler.devices import Clock, HostClock
from rishil_drivers.wire import messages
from rishil_drivers.wire.frames import FrameDecoder, encode_frame
from rishil_drivers.wire.messages import Ability, Command, Identity, Playing, Reply, Result
from rishil_drivers.wire.responder import Latch, Responder


class NativeEmulator(Responder):
    """Playback steps on `clock`, whenever `tick` or `feed` is called, and catches up rather than break off.

    `sync(slot, time_s)` is called just after each slot is latched, with the time on `clock` at which it was due.
    With `schedule_slots=0` the board has no playback. Thread-safe.
    """

    _playing: Playing
    _begun: int
    _triggered: bool
    _slot_us: int
    _due_us: int  # when the next slot begins on the timer, or the last one ends

    def __init__(
        self,
        latch: Latch,
        rows: int,
        columns: int,
        bits: int,
        *,
        profiles: int = 64,
        largest_frame: int = 256,
        boot_id: int = 0,
        schedule_slots: int = 4096,
        shortest_slot_us: int = 100,
        clock: Clock | None = None,
        sync: Callable[[int, float], object] | None = None,
    ) -> None:
        abilities = Ability.TIMER | Ability.TRIGGER if schedule_slots else 0
        super().__init__(latch, Identity(messages.VERSION, rows, columns, bits, profiles, largest_frame, abilities))
        self._schedule_slots, self._shortest_slot_us = schedule_slots, shortest_slot_us
        self.clock, self.sync = clock or HostClock(), sync
        self._lock = threading.RLock()
        self.reboot(boot_id)

    def reboot(self, boot_id: int = 0) -> None:
        """Lose everything. By default this is the hardest board to catch: its boot id never changes."""
        with self._lock:
            self.tick()
            self.identity = self.identity._replace(boot_id=boot_id)
            self._decoder = FrameDecoder(self.identity.largest_frame)
            self._begin(session=0)
            self._show(bytes(self.identity.profile_bytes))

    def feed(self, data: bytes) -> bytes:
        with self._lock:
            self.tick()
            replies = []
            for request in filter(None, map(messages.decode_request, self._decoder.feed(data))):
                replies.append(encode_frame(messages.encode_reply(request, self.answer(request))))
                self.tick()
            return b"".join(replies)

    def tick(self) -> float:
        """Play what is due. Returns the seconds until the next step."""
        with self._lock:
            while self._playing == Playing.RUNNING:
                finished = self._begun == len(self._schedule)
                if self._triggered and not finished:
                    break
                if (wait_us := self._due_us - self._now_us()) > 0:
                    return wait_us / 1e6
                if finished:
                    self._playing = Playing.DONE
                else:
                    self._step(self._due_us)
            return math.inf

    def trigger(self) -> None:
        """A rising edge on the trigger input."""
        with self._lock:
            if self._playing == Playing.RUNNING and self._triggered and self._begun < len(self._schedule):
                began_us = self._due_us - self._slot_us
                if self._begun and self._now_us() - began_us < self._slot_us // 2:
                    self._playing = Playing.BROKEN
                else:
                    self._step(self._now_us())

    def _now_us(self) -> int:
        return round(self.clock.now() * 1e6)

    def _step(self, at_us: int) -> None:
        if not self._show(self._memory[self._schedule[self._begun]]):
            self._playing = Playing.BROKEN
            return
        self._begun, self._due_us = self._begun + 1, at_us + self._slot_us
        if self.sync:
            self.sync(self._begun - 1, at_us / 1e6)

    def _begin(self, session: int) -> None:
        super()._begin(session)
        self._schedule: list[int] = []
        self._playing, self._begun = Playing.IDLE, 0
        self._triggered, self._slot_us, self._due_us = False, 0, 0

    def _execute(self, command: int, body: bytes) -> Reply:
        has_playback = self._schedule_slots and Command.LIMITS <= command <= Command.PROGRESS
        reply = self._execute_playback(command, body) if has_playback else super()._execute(command, body)
        took_effect = reply.result in (Result.OK, Result.HARDWARE_FAULT)
        disturbs = took_effect and command in (Command.LOAD, Command.SELECT, Command.SCHEDULE)
        if disturbs and self._playing == Playing.RUNNING:
            self._playing = Playing.BROKEN
        return reply

    def _execute_playback(self, command: int, body: bytes) -> Reply:
        match command:
            case Command.LIMITS if not body:
                return Reply(Result.OK, messages.LIMITS.pack(self._schedule_slots, self._shortest_slot_us))
            case Command.SCHEDULE if body and len(body) % 2 == 0:
                offset, *indexes = (word for (word,) in messages.SCHEDULE.iter_unpack(body))
                return Reply(self._extend_schedule(offset, indexes))
            case Command.PLAY if len(body) == messages.PLAY.size:
                return Reply(self._play(*messages.PLAY.unpack(body)))
            case Command.PROGRESS if not body:
                return Reply(Result.OK, messages.PROGRESS.pack(self._playing, self._begun))
        return Reply(Result.BAD_LENGTH)

    def _extend_schedule(self, offset: int, indexes: list[int]) -> Result:
        if offset not in (0, len(self._schedule)) or offset + len(indexes) > self._schedule_slots:
            return Result.BAD_RANGE
        if any(index >= self.identity.profiles for index in indexes):
            return Result.BAD_INDEX
        self._schedule[offset:] = indexes
        return Result.OK

    def _play(self, slots: int, slot_us: int, trigger: int) -> Result:
        allowed = self._shortest_slot_us <= slot_us <= messages.LONGEST_SLOT_US and trigger <= 1
        if not (allowed and 0 < slots == len(self._schedule)):
            return Result.BAD_RANGE
        if not self._memory.keys() >= set(self._schedule):
            return Result.NOT_LOADED
        self._forget_surface()
        self._playing, self._begun = Playing.RUNNING, 0
        self._triggered, self._slot_us, self._due_us = bool(trigger), slot_us, self._now_us()
        return Result.OK
