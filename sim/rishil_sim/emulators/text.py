"""A home-made controller that reads lines of a given template, as a short Arduino sketch would: bytes in, bytes out."""

import numpy as np

from rishil.model.arrays import IntArray
from rishil_drivers.boards.text import PATTERN, Template
from rishil_drivers.wire.responder import Latch

TEMPLATE_KEYS = ("prefix", "format", "separator", "terminator", "reply", "query")
EXAMPLE = {"prefix": "SET ", "reply": "OK", "query": "GET"}  # for a scene that has no template of its own


class TextEmulator:
    """A line that it does not understand gets `ERROR`. Answers end in CR LF, and give hex in lower case."""

    def __init__(self, latch: Latch, template: Template) -> None:
        self._latch, self._template, self._layout = latch, template, template.layout
        self._zeros = template.pattern(np.zeros((self._layout.rows, self._layout.columns), int))
        self.reboot()

    def reboot(self) -> None:
        self._pending = b""
        self._show(self._zeros)

    def feed(self, data: bytes) -> bytes:
        self._pending += data
        answers = []
        while (line := self._next_line()) is not None:
            answers.append(self._answer(line))
        return b"".join(answer + b"\r\n" for answer in answers if answer)

    def _next_line(self) -> bytes | None:
        template, pending = self._template, self._pending
        if template.query and pending.startswith(template.query + template.terminator):
            length = len(template.query)
        elif template.format == "bytes" or not template.terminator:  # a pattern may hold the terminator, so count
            length = len(template.prefix) + len(self._zeros)
        else:
            length = pending.find(template.terminator)
        if length < 0 or len(pending) < length + len(template.terminator):
            return None
        self._pending = pending[length + len(template.terminator) :]
        return pending[:length]

    def _answer(self, line: bytes) -> bytes:
        template = self._template
        if template.query and line == template.query:
            return self._pattern
        if line.startswith(template.prefix) and self._show(line.removeprefix(template.prefix)):
            return template.reply.replace(PATTERN, self._pattern)
        return b"ERROR"

    def _show(self, pattern: bytes) -> bool:
        try:
            states = self._decoded(pattern).reshape(self._layout.rows, self._layout.columns)
        except (ValueError, OverflowError):
            return False
        self._pattern = pattern.lower() if self._template.format == "hex" else pattern
        self._latch(states)
        return True

    def _decoded(self, pattern: bytes) -> IntArray:
        template, layout = self._template, self._layout
        if template.format == "digits":
            fields = pattern.split(template.separator) if template.separator else [bytes([byte]) for byte in pattern]
            return np.array([int(field) for field in fields], np.int64)
        if len(pattern) != len(self._zeros):
            raise ValueError("wrong length")
        packed = bytes.fromhex(pattern.decode()) if template.format == "hex" else pattern
        bits = np.unpackbits(np.frombuffer(packed, np.uint8))[: layout.rows * layout.columns * layout.bits]
        return bits.reshape(-1, layout.bits).astype(np.int64) @ 2 ** np.arange(layout.bits)[::-1]
