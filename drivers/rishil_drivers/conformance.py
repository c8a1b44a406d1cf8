"""firmware_protocol.md, point by point, against a board on a link. This changes the surface."""

import random
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

from rishil.model.errors import DeviceError, RishilError
from rishil_drivers.session import Session
from rishil_drivers.wire import messages
from rishil_drivers.wire.frames import CRC_BYTES, FrameDecoder, encode_frame
from rishil_drivers.wire.messages import HEADER, NO_PROFILE, Ability, Command, Playing, Request, Result

_SILENCE_S = 0.15  # after which a board is taken to have ignored a frame: longer than a driver waits to repeat one
_TIMED_SLOT_US = 300_000  # long enough for a busy host to see the playback running
_SPARE_S = 4.0  # for timed playback to end, beyond twice its length
_POLL_S = 0.02
_UNASSIGNED = 0x3F  # the last command number that the protocol keeps for itself
_MARKER = b"\xde\xc0"  # starts the session of frames that must get no reply
_IDENTIFY = bytes([Command.IDENTIFY]) + _MARKER + bytes(6)


@dataclass(frozen=True)
class Point:
    name: str
    verdict: Literal["pass", "fail", "skip"]
    detail: str = ""


class Skipped(RishilError):
    """The point does not apply to this board."""


def judge(name: str, test: Callable[[], object]) -> Point:
    try:
        test()
    except Skipped as reason:
        return Point(name, "skip", str(reason))
    except (DeviceError, OSError) as error:
        return Point(name, "fail", str(error))
    return Point(name, "pass")


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise DeviceError(f"{what}: expected {wanted}, got {found}")


def check_protocol(session: Session) -> Iterator[Point]:
    """Each point runs in a session of its own, so one flaw does not fail the rest. A dead board ends them all."""
    for name, test in _POINTS.items():
        yield judge(name, partial(test, _Probe(session)))


class _Probe:
    """Sends what a driver never would."""

    def __init__(self, session: Session) -> None:
        self.session, self.board = session, session.identify()
        session.open(self.board)
        self.token, self.sequence = session.token, 0
        size, spare_bits = self.board.profile_bytes, -self.board.rows * self.board.columns * self.board.bits % 8
        # Every element in code 0 or 1, which any board has; and a zero byte, if there is room, to exercise COBS.
        ones = sum(1 << bit for bit in range(spare_bits, 8 * size, self.board.bits))
        self.profile = (random.Random(0).getrandbits(8 * size) & ones & ~0xFF00).to_bytes(size)

    def ask(self, request: Request, wanted: Result, what: str, reply_bytes: int = 0) -> bytes:
        result, body = self.session.ask(request, reply_bytes)
        expect(what, next((known.name for known in Result if known == result), result), wanted.name)
        if len(body) < reply_bytes or (body and wanted != Result.OK):
            raise DeviceError(f"{what}: expected a body of {reply_bytes} bytes, got {len(body)}")
        return body[:reply_bytes]

    def call(self, command: int, body: bytes, wanted: Result, what: str, reply_bytes: int = 0) -> bytes:
        self.sequence += 1
        return self.ask(Request(command, self.token, self.sequence, body), wanted, what, reply_bytes)

    def load(self, index: int = 0) -> None:
        step = min(self.board.largest_load, messages.LARGEST_PIECE)
        for offset in range(0, len(self.profile), step):
            body = messages.LOAD.pack(index, offset) + self.profile[offset : offset + step]
            self.call(Command.LOAD, body, Result.OK, f"LOAD of index {index} at offset {offset}")

    def select(self, index: int = 0, wanted: Result = Result.OK, what: str = "SELECT") -> None:
        self.call(Command.SELECT, messages.SELECT.pack(index), wanted, what)

    def status(self, what: str, latched: int, selected: int) -> None:
        found = messages.STATUS.unpack(self.call(Command.STATUS, b"", Result.OK, "STATUS", messages.STATUS.size))
        expect(f"(latched, selected) {what}", found, (latched, selected))

    def progress(self) -> tuple[int, ...]:
        return messages.PROGRESS.unpack(self.call(Command.PROGRESS, b"", Result.OK, "PROGRESS", messages.PROGRESS.size))

    def ignores(self, what: str, data: bytes) -> None:
        link, decoder = self.session.link, FrameDecoder()
        link.send(data)
        deadline = time.monotonic() + _SILENCE_S + len(data) * link.seconds_per_byte
        while (left_s := deadline - time.monotonic()) > 0:
            # Only replies under the marker count: the others are late ones to repeated requests.
            if any(message[1:3] == _MARKER for message in decoder.feed(link.receive(left_s))):
                raise DeviceError(f"{what}: expected silence, got a reply")

    def schedule(self, slots: int) -> int:
        """Loads that many slots of profile 0. Returns a slot length that any host can follow."""
        if not self.board.abilities & Ability.TIMER:
            raise Skipped("the board has no timed playback")
        most, shortest_us = messages.LIMITS.unpack(
            self.call(Command.LIMITS, b"", Result.OK, "LIMITS", messages.LIMITS.size)
        )
        if most < slots:
            raise Skipped(f"its schedule has only {most} slot(s)")
        self.load()
        self.call(Command.SCHEDULE, bytes(2 + 2 * slots), Result.OK, "SCHEDULE")
        return max(shortest_us, _TIMED_SLOT_US)

    def play(self, slots: int, slot_us: int, trigger: int = 0, wanted: Result = Result.OK, what: str = "PLAY") -> None:
        self.call(Command.PLAY, messages.PLAY.pack(slots, slot_us, trigger), wanted, what)


def _identify(probe: _Probe) -> None:
    body = probe.ask(
        Request(Command.IDENTIFY, 7, 9, b"extra"), Result.OK, "IDENTIFY with a body", messages.IDENTITY.size
    )
    expect(
        "IDENTIFY after OPEN",
        messages.Identity(*messages.IDENTITY.unpack(body)),
        probe.board._replace(session=probe.token),
    )


def _damaged_frames(probe: _Probe) -> None:
    probe.ignores("a wrong CRC", encode_frame(_IDENTIFY + b"A").replace(b"A", b"C", 1))
    probe.ignores("half a header", encode_frame(_IDENTIFY[:5]))
    probe.ignores("a reply sent back", encode_frame(b"\x81" + _IDENTIFY[1:] + b"\0"))


def _frame_size(probe: _Probe) -> None:
    room = probe.board.largest_frame - HEADER.size - CRC_BYTES
    if room * probe.session.link.seconds_per_byte > 1:
        raise Skipped("its largest frame takes over a second at this baud rate")
    probe.ignores("a frame one byte too large", encode_frame(_IDENTIFY + b"\xff" * (room + 1)))
    probe.ask(Request(Command.IDENTIFY, 7, 0, b"\xff" * room), Result.OK, "a frame of the largest size")


def _noise(probe: _Probe) -> None:
    probe.session.link.send(b"\xa9\xff\x00rst:0x1\r\n" + b"\x55" * 300)
    probe.status("after noise", 0, NO_PROFILE)


def _opening(probe: _Probe) -> None:
    boot_id, other = probe.board.boot_id, probe.token % 0xFFFF_FFFF + 1
    probe.load()
    for session, body, wanted, what in [
        (other, messages.OPEN.pack(boot_id ^ 1, probe.token), Result.NO_SESSION, "OPEN with a wrong boot id"),
        (other, messages.OPEN.pack(boot_id, other), Result.NO_SESSION, "OPEN that replaces another session"),
        (0, messages.OPEN.pack(boot_id, probe.token), Result.NO_SESSION, "OPEN of session 0"),
        (other, bytes(7), Result.BAD_LENGTH, "OPEN with 7 bytes"),
        (probe.token, messages.OPEN.pack(boot_id, probe.board.session), Result.OK, "OPEN repeated"),
    ]:
        probe.ask(Request(Command.OPEN, session, 0, body), wanted, what)
    probe.select(what="SELECT after OPENs that must change nothing")
    probe.ask(Request(Command.OPEN, other, 0, messages.OPEN.pack(boot_id, probe.token)), Result.OK, "OPEN")
    probe.ask(
        Request(Command.STATUS, probe.token, probe.sequence + 1), Result.NO_SESSION, "a request in the old session"
    )
    probe.token, probe.sequence = other, 0
    probe.status("in a new session", 0, NO_PROFILE)
    probe.select(wanted=Result.NOT_LOADED, what="SELECT of the old session's profile")


def _sequence(probe: _Probe) -> None:
    probe.ask(Request(Command.STATUS, probe.token, 0), Result.OUT_OF_ORDER, "sequence 0")
    probe.load()
    probe.select()
    latched = probe.sequence
    probe.status("after SELECT", latched, 0)
    for sequence, what in [(latched, "an old SELECT"), (probe.sequence + 2, "a skipped sequence")]:
        probe.ask(Request(Command.SELECT, probe.token, sequence, bytes(2)), Result.OUT_OF_ORDER, what)
    probe.status("after refused requests", latched, 0)


def _repeats(probe: _Probe) -> None:
    if len(probe.profile) < 2:
        raise Skipped("a profile is a single byte")
    for offset in range(2):  # executed twice, the second piece would be BAD_RANGE
        body = messages.LOAD.pack(0, offset) + probe.profile[offset : offset + 1]
        probe.call(Command.LOAD, body, Result.OK, "LOAD")
        probe.ask(Request(Command.LOAD, probe.token, probe.sequence, body), Result.OK, "the same LOAD again")


def _storage(probe: _Probe) -> None:
    for index in {0, probe.board.profiles - 1}:
        probe.load(index)
        for offset in range(0, len(probe.profile), step := min(probe.board.largest_read, messages.LARGEST_PIECE)):
            piece = probe.profile[offset : offset + step]
            found = probe.call(
                Command.READ, messages.READ.pack(index, offset, len(piece)), Result.OK, "READ", len(piece)
            )
            expect(f"index {index} from offset {offset}", found.hex(), piece.hex())


def _unfinished(probe: _Probe) -> None:
    probe.select(wanted=Result.NOT_LOADED, what="SELECT of an empty profile")
    probe.load()
    probe.select()
    latched = probe.sequence
    probe.call(Command.LOAD, messages.LOAD.pack(0, 0) + probe.profile[:1], Result.OK, "LOAD over the selected profile")
    probe.status("after loading over the selected profile", latched, NO_PROFILE)
    if len(probe.profile) > 1:
        probe.select(wanted=Result.NOT_LOADED, what="SELECT of an unfinished profile")


def _refusals(probe: _Probe) -> None:
    size, beyond = len(probe.profile), probe.board.profiles
    probe.load()
    for command, body, wanted, what in [
        (Command.LOAD, messages.LOAD.pack(beyond, 0) + b"\0", Result.BAD_INDEX, "LOAD beyond the last index"),
        (Command.SELECT, messages.SELECT.pack(beyond), Result.BAD_INDEX, "SELECT beyond the last index"),
        (Command.READ, messages.READ.pack(beyond, 0, 1), Result.BAD_INDEX, "READ beyond the last index"),
        (Command.LOAD, messages.LOAD.pack(0, size) + b"\0", Result.BAD_RANGE, "LOAD beyond the profile's end"),
        (Command.LOAD, messages.LOAD.pack(0, 1 << 16) + b"\0", Result.BAD_RANGE, "LOAD at offset 65536"),
        (Command.READ, messages.READ.pack(0, 0, 0), Result.BAD_RANGE, "READ of nothing"),
        (Command.READ, messages.READ.pack(0, size, 1), Result.BAD_RANGE, "READ beyond the profile's end"),
        (Command.READ, messages.READ.pack(0, 0xFFFF_FFFF, 1), Result.BAD_RANGE, "READ whose end overflows"),
        (Command.LOAD, messages.LOAD.pack(0, 0), Result.BAD_LENGTH, "LOAD without data"),
        (Command.SELECT, bytes(3), Result.BAD_LENGTH, "SELECT with 3 bytes"),
        (Command.READ, bytes(7), Result.BAD_LENGTH, "READ with 7 bytes"),
        (Command.STATUS, bytes(1), Result.BAD_LENGTH, "STATUS with a body"),
        (_UNASSIGNED, b"", Result.UNKNOWN_COMMAND, "an unassigned command"),
    ]:
        probe.call(command, body, wanted, what)
    probe.select(what="SELECT after refused requests")


def _timer(probe: _Probe) -> None:
    slot_us = probe.schedule(2)
    started, length_s = time.monotonic(), 2 * slot_us / 1e6
    probe.play(2, slot_us)
    while (progress := probe.progress())[0] == Playing.RUNNING and time.monotonic() < started + 2 * length_s + _SPARE_S:
        time.sleep(_POLL_S)
    expect("(playing, begun) at the end", progress, (int(Playing.DONE), 2))
    if (took_s := time.monotonic() - started) < 0.9 * length_s:  # any oscillator is within a tenth
        raise DeviceError(f"two slots of {slot_us / 1e6:g} s were over in {took_s:.2f} s")
    probe.status("after playback", 0, NO_PROFILE)


def _breaking_off(probe: _Probe) -> None:
    slot_us = probe.schedule(1)
    probe.play(2, slot_us, 0, Result.BAD_RANGE, "PLAY of more slots than are scheduled")
    probe.play(1, 0, 0, Result.BAD_RANGE, "PLAY with slots of no length")
    probe.call(
        Command.SCHEDULE, struct.pack("<HH", 0, probe.board.profiles), Result.BAD_INDEX, "SCHEDULE of a bad index"
    )
    probe.play(1, messages.LONGEST_SLOT_US)
    probe.select()
    expect("`playing` after a SELECT during playback", probe.progress()[0], int(Playing.BROKEN))


def _trigger(probe: _Probe) -> None:
    if not probe.board.abilities & Ability.TRIGGER:
        raise Skipped("the board has no trigger input")
    probe.play(1, probe.schedule(1), 1)
    time.sleep(_SILENCE_S)
    expect("(playing, begun) while no edge comes", probe.progress(), (int(Playing.RUNNING), 0))


_POINTS: dict[str, Callable[[_Probe], None]] = {
    "IDENTIFY": _identify,
    "damaged frames are ignored": _damaged_frames,
    "the largest frame is the limit": _frame_size,
    "noise is skipped": _noise,
    "OPEN and sessions": _opening,
    "sequence numbers and STATUS": _sequence,
    "a repeat is executed once": _repeats,
    "LOAD and READ": _storage,
    "unfinished profiles": _unfinished,
    "bad requests are refused": _refusals,
    "playback on the timer": _timer,
    "playback is refused or broken off": _breaking_off,
    "playback waits for the trigger": _trigger,
}
