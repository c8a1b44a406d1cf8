"""The frames of GNU Radio's ZMQ stream sinks, as in gr-zeromq's tag_headers.cc and pmt_serialize.cc. No I/O."""

import struct
from typing import Any

from rishil_drivers.receivers.sdr.source import SAMPLE_BYTES, Frame, Tag

HEADER = struct.Struct("<3sQQ")  # magic and version, index of the first item, number of tags
MAGIC = b"\xf0\x5f\x01"

# The type bytes of GNU Radio's polymorphic values (PMT), of which tags are made.
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}  # unlike the header and the samples, big-endian
_SYMBOL, _COMPLEX, _PAIR, _VECTOR, _DICT, _UNIFORM, _TUPLE = 0x02, 0x05, 0x07, 0x08, 0x09, 0x0A, 0x0C
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # by a uniform vector's subtype


def decode_frame(data: bytes) -> Frame:
    """Raises ValueError for a header that cannot be read.

    No setting is needed for Pass Tags: samples that happen to begin with the magic do not go on to parse as tags and
    leave whole samples, since the bare header's 19 bytes are no whole number of them.
    """
    if data.startswith(MAGIC):
        try:
            frame = _tagged(data)
            if len(data) % SAMPLE_BYTES or len(frame.payload) % SAMPLE_BYTES == 0:
                return frame
        except (ValueError, IndexError, struct.error, RecursionError) as error:
            if len(data) % SAMPLE_BYTES:
                raise ValueError(f"a tag header cannot be read ({error})") from None
    return Frame(None, [], memoryview(data))


def _tagged(data: bytes) -> Frame:
    reader = _Reader(data)
    _, first, count = reader.unpack(HEADER.format)
    tags = []
    for _ in range(count):  # the header has no length, so the samples are found only by reading every tag
        tags.append(Tag(reader.unpack("<Q")[0], reader.pmt(), reader.pmt()))
        reader.pmt()  # the block that set it
    return Frame(first, tags, reader.rest)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.rest = memoryview(data)

    def take(self, count: int) -> memoryview:
        if count > len(self.rest):
            raise ValueError("it is cut short")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def pmt(self) -> Any:
        """One polymorphic value. Containers become tuples, and uniform vectors stay bytes."""
        kind = self.take(1)[0]
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self.unpack(_NUMBERS[kind])[0]
        if kind == _SYMBOL:
            return bytes(self.take(*self.unpack(">H"))).decode(errors="replace")
        if kind == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if kind in (_PAIR, _DICT):
            return self.pmt(), self.pmt()
        if kind in (_VECTOR, _TUPLE):
            return tuple(self.pmt() for _ in range(*self.unpack(">I")))
        if kind == _UNIFORM:
            subtype, count, padding = self.unpack(">BIB")
            self.take(padding)
            return bytes(self.take(count * _ELEMENT_BYTES[subtype]))
        raise ValueError(f"unknown PMT type {kind:#04x}")
