"""An OpenSourceRIS with firmware 1.1 as seen over USB, silences included: bytes in, bytes out."""

import re
import string

from rishil_drivers.boards.opensourceris import COLUMNS, ROWS
from rishil_drivers.wire.profiles import unpack_profile
from rishil_drivers.wire.responder import Latch

_BUFFER_BYTES = 128
_STORED = {"!": string.ascii_uppercase + string.digits + "-=", "?": string.ascii_uppercase}
_BANNER = b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:   0\nRow count: 16\nColumn count: 16\n\n#READY!\n"


class OpenSourceRisEmulator:
    def __init__(self, latch: Latch) -> None:
        self._latch = latch
        self.reboot()

    def reboot(self) -> bytes:
        """Clear the surface, and return the banner."""
        self._opener = self._line = ""
        self._show("0" * 64)
        return _BANNER

    def feed(self, data: bytes) -> bytes:
        return b"".join(self._take(chr(byte)) for byte in data.upper())

    def _take(self, character: str) -> bytes:
        if not self._opener:
            self._opener = character if character in _STORED else ""
            return b""
        has_room = len(self._line) < _BUFFER_BYTES
        if has_room and character in _STORED[self._opener]:
            self._line += character
            return b""
        # Any other byte ends the line, and even `!` or `?` does not start the next.
        line, self._opener, self._line = self._opener + self._line, "", ""
        return self._execute(line) if has_room and character == "\n" else b""

    def _execute(self, line: str) -> bytes:
        if re.fullmatch("!0X[0-9A-F]{64}", line):
            self._show(line[3:])
            return b"#OK\n"
        if re.fullmatch("!BT-KEY=[0-9]{6}", line):
            return b"#OK\n"
        if line == "!RESET":
            return self.reboot()
        answers = {"?PATTERN": f"#0X{self._digits}\n", "?SERIALNO": "#SerNo:   0\n", "?VEXT": "#09.14 V\n"}
        return answers.get(line, "").encode()

    def _show(self, digits: str) -> None:
        self._digits = digits
        self._latch(unpack_profile(bytes.fromhex(digits), ROWS, COLUMNS, 1))
