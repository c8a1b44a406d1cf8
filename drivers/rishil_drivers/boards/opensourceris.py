"""The 16 x 16 1-bit OpenSourceRIS (github.com/mheinri/OpenSourceRIS, firmware 1.1), at `opensourceris:PORT`.

Its text protocol has no checksum and no sequence numbers, so `#OK` may be late or may acknowledge a damaged
pattern: only reading the pattern back confirms it. That reads the controller's RAM and cannot reveal a loose
connector. Options: `timeout_s`, how long the board may fail to confirm; `retry_s`, the wait for each reply.
"""

import re
import time
from collections.abc import Callable

from rishil.model.arrays import IntArray
from rishil.model.errors import DeviceError
from rishil.model.scene import Scene
from rishil_drivers.boards.layout import Layout
from rishil_drivers.links import SHOWN_BYTES, TIMEOUT_S, Link, require_positive, silence
from rishil_drivers.links.serial_port import SerialLink
from rishil_drivers.wire.profiles import unpack_profile

ROWS = COLUMNS = 16
_BANNER_MARKS = (b"Open Source RIS", b"#READY!")
_LONGEST_LINE = 128  # bytes kept of an unfinished line; the longest reply has 68
_RETRY_S = 0.25  # ten times a round trip through its FTDI adapter
_QUIET_S = 0.02  # longer than any reply takes to leave the board


class OpenSourceRis:
    """Owns `link` from the start: it is closed if the board cannot be opened."""

    def __init__(self, link: Link, *, timeout_s: float = TIMEOUT_S, retry_s: float = _RETRY_S) -> None:
        self._link, self._timeout_s, self._retry_s = link, timeout_s, retry_s
        self._partial_line = b""
        self._received = b""  # the last bytes, for the message if it fails
        self._in_step = False
        self._held: bytes | None = None
        try:
            require_positive(timeout_s=timeout_s, retry_s=retry_s)
            self._until_confirmed(self._read_pattern)
        except BaseException:
            link.close()
            raise

    def apply(self, states: IntArray) -> None:
        digits = Layout(ROWS, COLUMNS, 2).pack(states).hex().upper().encode()
        self._held = None
        self._until_confirmed(lambda: self._write_pattern(digits))
        self._held = digits

    def still_holds(self) -> bool:
        # `_held` is read last, since a banner that arrives before the reply clears it.
        if self._held is not None and self._until_confirmed(self._read_pattern) != self._held:
            self._held = None
        return self._held is not None

    def read_back(self) -> IntArray | None:
        """None if the reply is damaged."""
        digits = self._until_confirmed(self._read_pattern)
        if not re.fullmatch(rb"[0-9A-F]{%d}" % (ROWS * COLUMNS // 4), digits):
            return None
        return unpack_profile(bytes.fromhex(digits.decode()), ROWS, COLUMNS, 1)

    def close(self) -> None:
        self._link.close()

    def _write_pattern(self, digits: bytes) -> bytes | None:
        if self._ask(b"!0x" + digits, b"#OK") is not None and self._read_pattern() == digits:
            return digits
        return None

    def _read_pattern(self) -> bytes | None:
        return self._ask(b"?Pattern", b"#0X")

    def _until_confirmed(self, attempt: Callable[[], bytes | None]) -> bytes:
        self._received, deadline = b"", time.monotonic() + self._timeout_s
        while time.monotonic() < deadline:
            answering = self._in_step or self._resynchronise()
            self._in_step = False
            if answering and (answer := attempt()) is not None:
                self._in_step = True
                return answer
        if self._resynchronise():
            raise DeviceError(f"the OpenSourceRIS on {self._link.name} answers but confirms no pattern; reset it")
        raise silence(self._link, "OpenSourceRIS", self._timeout_s, self._received)

    def _resynchronise(self) -> bool:
        # An unfinished line would swallow the next command. Ending it may draw a reply, during which the board is deaf.
        self._link.send(b"\n")
        self._wait_for(None, _QUIET_S)
        # Replies keep their order, so every late one comes before this.
        return self._ask(b"?SerialNo", b"#SerNo:") is not None

    def _ask(self, line: bytes, prefix: bytes) -> bytes | None:
        self._link.send(line + b"\n")
        return self._wait_for(prefix, self._retry_s)

    def _wait_for(self, prefix: bytes | None, timeout_s: float) -> bytes | None:
        """What follows `prefix` in the first line that has it. Other lines are dropped."""
        deadline = time.monotonic() + timeout_s
        while (left_s := deadline - time.monotonic()) > 0:
            data = self._link.receive(left_s)
            self._received = (self._received + data)[-SHOWN_BYTES:]
            received = self._partial_line + data
            if any(mark in received for mark in _BANNER_MARKS):
                self._held = None
            *lines, partial_line = received.split(b"\n")
            self._partial_line = partial_line[-_LONGEST_LINE:]
            for line in lines:
                if prefix is not None and prefix in line:
                    return line.partition(prefix)[2]
        return None


def open_board(rest: str, scene: Scene, *, timeout_s: float = TIMEOUT_S, retry_s: float = _RETRY_S) -> OpenSourceRis:
    Layout.of(scene.surface).require("an OpenSourceRIS", ROWS, COLUMNS, 1)
    link = SerialLink(rest, baud=115200, rts=True)  # the board sends nothing unless RTS is asserted
    link.advice = "check its power and that this is its port"
    return OpenSourceRis(link, timeout_s=timeout_s, retry_s=retry_s)
