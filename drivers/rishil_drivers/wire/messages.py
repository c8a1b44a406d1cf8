"""The requests and replies of firmware_protocol.md."""

from enum import IntEnum, IntFlag
from struct import Struct
from typing import NamedTuple

from rishil_drivers.wire.frames import CRC_BYTES

VERSION = 1
REPLY_BIT = 0x80
NO_PROFILE = 0xFFFF
LAST_SEQUENCE = 0xFFFF_FFFF
SMALLEST_FRAME_LIMIT = 48
LONGEST_SLOT_US = 60_000_000
LARGEST_PIECE = 1024  # bytes that the host sends at once: a port at 9600 baud takes them within its write timeout

HEADER = Struct("<BII")  # command, session, sequence
IDENTITY = Struct("<BHHBHHIII")
OPEN = Struct("<II")  # boot id, session to replace
LOAD = Struct("<HI")  # index, offset; the data follows
SELECT = Struct("<H")  # index
READ = Struct("<HIH")  # index, offset, count
STATUS = Struct("<IH")  # sequence of the select that is latched, its index
LIMITS = Struct("<HI")  # slots in the longest schedule, the shortest slot in microseconds
SCHEDULE = Struct("<H")  # offset; the indexes follow
PLAY = Struct("<HIB")  # slots, microseconds a slot, trigger
PROGRESS = Struct("<BH")  # a Playing, slots begun


class Command(IntEnum):
    IDENTIFY = 1
    OPEN = 2
    LOAD = 3
    SELECT = 4
    READ = 5
    STATUS = 6
    LIMITS = 7
    SCHEDULE = 8
    PLAY = 9
    PROGRESS = 10


class Ability(IntFlag):
    TIMER = 1
    TRIGGER = 2


class Playing(IntEnum):
    IDLE = 0
    RUNNING = 1
    DONE = 2
    BROKEN = 3


class Result(IntEnum):
    OK = 0
    UNKNOWN_COMMAND = 1
    BAD_LENGTH = 2
    NO_SESSION = 3
    OUT_OF_ORDER = 4
    BAD_INDEX = 5
    BAD_RANGE = 6
    NOT_LOADED = 7
    HARDWARE_FAULT = 8
    BUSY = 9


class Identity(NamedTuple):
    version: int
    rows: int
    columns: int
    bits: int
    profiles: int
    largest_frame: int
    abilities: int = 0
    boot_id: int = 0
    session: int = 0

    @property
    def profile_bytes(self) -> int:
        return (self.rows * self.columns * self.bits + 7) // 8

    @property
    def largest_load(self) -> int:
        return self.largest_frame - HEADER.size - LOAD.size - CRC_BYTES

    @property
    def largest_read(self) -> int:
        return self.largest_frame - HEADER.size - 1 - CRC_BYTES


class Request(NamedTuple):
    command: int
    session: int
    sequence: int
    body: bytes = b""

    def encode(self) -> bytes:
        return HEADER.pack(self.command, self.session, self.sequence) + self.body

    def reply_header(self) -> bytes:
        """What a reply to this request, and to no other, starts with."""
        return HEADER.pack(self.command | REPLY_BIT, self.session, self.sequence)


class Reply(NamedTuple):
    result: int
    body: bytes = b""


def decode_request(message: bytes) -> Request | None:
    """None for what a board must ignore: a message shorter than a header, or a reply echoed back to it."""
    if len(message) < HEADER.size or message[0] & REPLY_BIT:
        return None
    command, session, sequence = HEADER.unpack_from(message)
    return Request(command, session, sequence, message[HEADER.size :])


def encode_reply(request: Request, reply: Reply) -> bytes:
    return request.reply_header() + bytes([reply.result]) + reply.body


def decode_reply(request: Request, message: bytes) -> Reply | None:
    """None unless `message` answers `request`."""
    if len(message) <= HEADER.size or not message.startswith(request.reply_header()):
        return None
    return Reply(message[HEADER.size], message[HEADER.size + 1 :])
