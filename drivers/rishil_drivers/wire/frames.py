"""Framing as in firmware_protocol.md: a zero, COBS of the message and its CRC-32, a zero."""

import zlib

from cobs import cobs

CRC_BYTES = 4
LARGEST_FRAME = 0xFFFF


def encode_frame(message: bytes) -> bytes:
    # The leading zero ends whatever noise or half frame came before.
    return b"\0" + cobs.encode(message + _crc(message)) + b"\0"


class FrameDecoder:
    """Finds the intact messages in a byte stream, however it is cut up, in bounded memory."""

    def __init__(self, largest_frame: int = LARGEST_FRAME) -> None:
        self._largest_frame = largest_frame
        self._longest_encoding = largest_frame + largest_frame // 254 + 1
        self._pending = b""
        self.wrong_crc: tuple[bytes, bytes] | None = None  # as found and as it should be, in the last such frame

    def feed(self, data: bytes) -> list[bytes]:
        *encodings, pending = (self._pending + data).split(b"\0")
        # One byte too many is enough to remember that this frame is too long.
        self._pending = pending[: self._longest_encoding + 1]
        return [message for encoding in encodings if encoding and (message := self._decode(encoding))]

    def _decode(self, encoding: bytes) -> bytes | None:
        if len(encoding) > self._longest_encoding:
            return None
        try:
            frame = cobs.decode(encoding)
        except cobs.DecodeError:
            return None
        message, crc = frame[:-CRC_BYTES], frame[-CRC_BYTES:]
        if crc != _crc(message):
            self.wrong_crc = (crc, _crc(message)) if message else self.wrong_crc
            return None
        return message if len(frame) <= self._largest_frame else None


def _crc(message: bytes) -> bytes:
    return zlib.crc32(message).to_bytes(CRC_BYTES, "little")
