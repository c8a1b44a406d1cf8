"""The CTLAB 4 x 4 2-bit FPGA controller, at `ctlab:PORT`.

The interface is that of github.com/william881106/DE10-nano---RIS-controller-with-RS232. The board echoes each pattern
once, and must then be re-armed. It has no checksum, error reply or read-back, so only a matching echo confirms.
Options: `timeout_s`, how long the board may fail to confirm; `retry_s`, the wait for each echo (1 s over Bluetooth).
"""

import time

from rishil.model.arrays import IntArray
from rishil.model.errors import DeviceError
from rishil.model.scene import Scene
from rishil_drivers.boards.layout import Layout, require_measured
from rishil_drivers.links import TIMEOUT_S, Link, require_positive, shown, silence
from rishil_drivers.links.serial_port import SerialLink

ROWS = COLUMNS = 4
BITS = 2
_REARM = b"+ 0;"
_ECHO_BYTES = 4
_RETRY_S = 0.2  # as in the published host script
_DRAIN_SHARE = 0.25  # of `retry_s`, spent on dropping a late echo before the next try
_MOST_BYTES = 4096  # that one wait keeps, since a device may send without end


class Ctlab:
    """Owns `link` from the start: it is closed if the board cannot be opened."""

    def __init__(self, link: Link, *, timeout_s: float = TIMEOUT_S, retry_s: float = _RETRY_S) -> None:
        self._link, self._timeout_s, self._retry_s = link, timeout_s, retry_s
        self._in_step = False
        self._received = b""  # the last bytes, for the message if it fails
        self._held: int | None = None
        try:
            require_positive(timeout_s=timeout_s, retry_s=retry_s)
            self._until_confirmed(0, b"+    0@", b"+-99;" + _REARM)  # the published start-up
        except BaseException:
            link.close()
            raise

    def apply(self, states: IntArray) -> None:
        codes = Layout(ROWS, COLUMNS, 2**BITS).checked(states).ravel().tolist()
        number = sum(code << BITS * element for element, code in enumerate(codes))
        self._held = None
        self._until_confirmed(number, _command(number), _REARM)
        self._held = number

    def still_holds(self) -> bool:
        """There is no read-back, so the pattern is sent again and must be echoed. A finished reboot goes unseen."""
        if self._held is not None and not self._attempt(self._held, _command(self._held), _REARM):
            self._held = None
        return self._held is not None

    def close(self) -> None:
        self._link.close()

    def _until_confirmed(self, number: int, command: bytes, after: bytes) -> None:
        self._received, deadline = b"", time.monotonic() + self._timeout_s
        while time.monotonic() < deadline:
            if self._attempt(number, command, after):
                return
        if self._received:
            raise DeviceError(
                f"the CTLAB board on {self._link.name} echoes other patterns than it is sent; reset it "
                f"(its last bytes were {shown(self._received)})"
            )
        raise silence(self._link, "CTLAB board", self._timeout_s)

    def _attempt(self, number: int, command: bytes, after: bytes) -> bool:
        recovering, self._in_step = not self._in_step, False
        if recovering:
            self._link.send(_REARM)
            self._read(_DRAIN_SHARE * self._retry_s)
        self._link.send(command)  # and nothing more until the echo: a byte straight after `@` can lose the command
        # While recovering, a match may be the late echo of an earlier try, so nothing else may follow it.
        echo = self._read(self._retry_s, enough=_ECHO_BYTES + recovering)
        if echo == number.to_bytes(_ECHO_BYTES, "little"):
            self._link.send(after)
            self._in_step = True
        return self._in_step

    def _read(self, timeout_s: float, enough: int = _MOST_BYTES) -> bytes:
        received, deadline = b"", time.monotonic() + timeout_s
        while len(received) < enough and (left_s := deadline - time.monotonic()) > 0:
            received += self._link.receive(left_s)
        self._received = received or self._received
        return received


def _command(number: int) -> bytes:
    return b"+%s%d@" % (b" " if number < 100 else b"", number)


def open_board(
    rest: str,
    scene: Scene,
    *,
    dtr: bool = True,
    rts: bool = True,
    timeout_s: float = TIMEOUT_S,
    retry_s: float = _RETRY_S,
) -> Ctlab:
    Layout.of(scene.surface).require("a CTLAB board", ROWS, COLUMNS, BITS)
    require_measured(scene, "the CTLAB board", wiring=True)
    return Ctlab(SerialLink(rest, baud=115200, dtr=dtr, rts=rts), timeout_s=timeout_s, retry_s=retry_s)
