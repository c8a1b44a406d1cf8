"""The CTLAB controller, with its single echo and its reading of stray bytes: bytes in, bytes out."""

import numpy as np

from rishil_drivers.wire.responder import Latch

_KNOWN = b"0123456789+- @;"


class CtlabEmulator:
    def __init__(self, latch: Latch) -> None:
        self._latch = latch
        self.reboot()

    def reboot(self) -> None:
        self._number, self._previous, self._armed = 0, ord(" "), True
        self._show()

    def feed(self, data: bytes) -> bytes:
        # A line feed straight after `@` wins a race in the receiver, and the command is lost.
        return b"".join(map(self._take, data.replace(b"@\n", b"")))

    def _take(self, byte: int) -> bytes:
        self._previous = byte if byte in _KNOWN else self._previous
        match chr(self._previous):
            case "+":
                self._number = 0
            case ";":
                self._armed = True
            case "@":
                self._show()
                armed, self._armed = self._armed, False
                return self._number.to_bytes(4, "little") * armed
            case digit if digit.isdigit():
                self._number = (10 * self._number + int(digit)) % 2**32
        return b""

    def _show(self) -> None:
        self._latch(np.array([self._number // 4**element % 4 for element in range(16)]).reshape(4, 4))
