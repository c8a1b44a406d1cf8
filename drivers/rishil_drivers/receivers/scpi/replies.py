"""The replies of SCPI instruments (IEEE 488.2): a line of text, or a block of bytes after its length. No I/O."""

import re

import numpy as np

from rishil.model.arrays import RealArray

_NOT_A_NUMBER = 9e37  # SCPI writes 9.91E37 for "not a number", and 9.9E37 for infinity
_BLOCK = re.compile(rb"#([1-9])(\d*)")  # "#3816" and 816 bytes: the first digit counts the digits of the length
_TEXT = re.compile(rb"[-+.,\deE\s]+")  # no measured float is made of these bytes alone


def first_reply(received: bytes) -> bytes | None:
    """The first reply among the bytes received, without its line end; None if it is not yet whole."""
    received = received.lstrip(b"\r\n")  # the line end that follows a block may come with the next reply
    if payload := _block_payload(received):
        return received[: payload.stop] if len(received) >= payload.stop else None
    line, line_end, _ = received.partition(b"\n")
    return line.strip() if line_end else None


def unwrapped(reply: bytes) -> bytes:
    """Text without the block header that some instruments, such as Rigol's DSA800, put before it. Binary stays."""
    payload = _block_payload(reply)
    return reply[payload].strip() if payload and _TEXT.fullmatch(reply[payload]) else reply


def numbers_in(reply: bytes) -> RealArray:
    """A block of little-endian float64, or text with commas. Missing values become NaN; any other reply is empty."""
    reply = unwrapped(reply)
    try:
        if payload := _block_payload(reply):
            numbers = np.frombuffer(reply[payload], "<f8")
        else:
            numbers = np.array([float(text.strip(b"[] ")) for text in reply.rstrip(b",").split(b",")])
    except ValueError:
        return np.empty(0)
    return np.where(np.abs(numbers) < _NOT_A_NUMBER, numbers, np.nan)


def is_block(reply: bytes) -> bool:
    return _block_payload(reply) is not None


def excerpt(reply: bytes) -> str:
    """The beginning of a reply, for a message."""
    return repr(reply[:60]).removeprefix("b")


def _block_payload(received: bytes) -> slice | None:
    header = _BLOCK.match(received)
    if not header or len(header[2]) < (digits := int(header[1])):
        return None
    return slice(2 + digits, 2 + digits + int(header[2][:digits]))
