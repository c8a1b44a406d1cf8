"""A home-made controller that takes each profile as one line, at `text:PORT` or `text:tcp://HOST:PORT`.

The line and its reply are built from keys under `[board]`, which docs/boards.md explains.
"""

import re
import time
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from rishil.model.arrays import IntArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil_drivers.boards.layout import Layout
from rishil_drivers.links import TIMEOUT_S, Link, require_positive, silence
from rishil_drivers.links.serial_port import SerialLink
from rishil_drivers.links.tcp import TcpLink, host_and_port

Format = Literal["hex", "digits", "bytes"]

PATTERN = b"{pattern}"  # in `reply`, it stands for the pattern that was sent
_KEPT_BYTES = 4096  # of an answer, beyond the length of a pattern: a device may send without end
_MOST_STALE_READS = 8  # before a line is sent, for the same reason


@dataclass(frozen=True)
class Template:
    """How a profile becomes a line, and what the board answers."""

    layout: Layout
    format: Format
    reply: bytes
    prefix: bytes = b""
    separator: bytes = b""
    terminator: bytes = b"\n"
    query: bytes = b""

    def __post_init__(self) -> None:
        if self.separator and self.format != "digits":
            raise InputError('[board]: `separator` needs `format = "digits"`')
        if self.format == "digits" and self.layout.state_count > 10 and not self.separator:
            raise InputError("[board]: more than 10 states do not fit one digit; set `separator`, or another `format`")

    def pattern(self, states: IntArray) -> bytes:
        if self.format == "digits":
            return self.separator.join(b"%d" % state for state in self.layout.checked(states).ravel().tolist())
        packed = self.layout.pack(states)
        return packed.hex().upper().encode() if self.format == "hex" else packed


class TextBoard:
    def __init__(self, link: Link, template: Template, timeout_s: float, retry_s: float) -> None:
        self._link, self._template, self._timeout_s, self._retry_s = link, template, timeout_s, retry_s
        self._held: bytes | None = None
        self._received = b""  # in answer to the lines of the latest profile
        self._in_step = True  # False if an answer may still be on its way

    def apply(self, states: IntArray) -> None:
        template = self._template
        pattern = template.pattern(states)
        self._held, self._received = None, b""
        line = template.prefix + pattern + template.terminator
        reply = self._expected(template.reply.replace(PATTERN, pattern), starts_line=True)
        deadline = time.monotonic() + self._timeout_s + self._on_the_wire_s(line)
        while time.monotonic() < deadline:
            if self._ask(line, reply, deadline) and self._reads_back(pattern, deadline):
                self._held = pattern
                return
        raise silence(self._link, "board", self._timeout_s, self._received)

    def still_holds(self) -> bool:
        """Without `query` there is no way to ask, and a reboot goes unseen."""
        if self._held is not None and not self._reads_back(self._held, time.monotonic() + self._timeout_s):
            self._held = None
        return self._held is not None

    def close(self) -> None:
        self._link.close()

    def _reads_back(self, pattern: bytes, deadline: float) -> bool:
        query = self._template.query
        return not query or self._ask(query + self._template.terminator, self._expected(pattern), deadline, pattern)

    def _expected(self, text: bytes, starts_line: bool = False) -> re.Pattern[bytes] | None:
        """A reply must be whole words at the start of a line, so that `NOT OK` and `OK2` do not pass for `OK`."""
        if not text:
            return None
        if self._template.format == "bytes" and (not starts_line or PATTERN in self._template.reply):
            return re.compile(re.escape(text))
        before = rb"(?:\A|[\r\n])[ \t]*" if starts_line else b""
        after = rb"(?![0-9A-Z])" if text[-1:].isalnum() else b""
        return re.compile(before + re.escape(text) + after, re.IGNORECASE)

    def _ask(self, line: bytes, expected: re.Pattern[bytes] | None, deadline: float, answer: bytes = b"") -> bool:
        """Send `line`, and wait up to `retry_s` for what is expected. `answer` is a long part of that, if any."""
        self._drop_waiting_answers()
        self._link.send(line)
        if expected is None:
            time.sleep(len(line) * self._link.seconds_per_byte)
            return True
        deadline = min(deadline, time.monotonic() + self._retry_s + self._on_the_wire_s(line + answer))
        in_step, self._in_step, received = self._in_step, False, b""
        while (left_s := deadline - time.monotonic()) > 0:
            received = (received + self._link.receive(left_s))[-_KEPT_BYTES - len(line + answer) :]
            self._received = received or self._received
            if expected.search(received):
                # After a repeat, this may answer the earlier line, and then the later one's answer is still to come.
                self._drop_answers_for(0 if in_step else self._retry_s)
                self._in_step = True
                return True
        return False

    def _drop_answers_for(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (left_s := deadline - time.monotonic()) > 0:
            self._link.receive(left_s)

    def _drop_waiting_answers(self) -> None:
        for _ in range(_MOST_STALE_READS):
            if not self._link.receive(0):
                return

    def _on_the_wire_s(self, line: bytes) -> float:
        return 2 * len(line) * self._link.seconds_per_byte  # there, and perhaps echoed back


def template_of(layout: Layout, format: Format = "hex", **texts: str) -> Template:
    """From the keys under [board]. Each character stands for one byte, so that "\\u00AA" sends 0xAA."""
    try:
        return Template(layout, format, **{key: text.encode("latin-1") for key, text in texts.items()})
    except UnicodeEncodeError as error:
        raise InputError(f"[board]: {error.object!r} has a character above \\u00FF, which is no byte") from None


def open_board(
    rest: str,
    scene: Scene,
    *,
    reply: str,
    prefix: str = "",
    format: Format = "hex",
    separator: str = "",
    terminator: str = "\n",
    query: str = "",
    baud: int = 115200,
    dtr: bool = True,
    rts: bool = True,
    startup_s: Annotated[float, Field(ge=0, le=60)] = 0.0,
    timeout_s: float = TIMEOUT_S,
    retry_s: float = 0.5,
) -> TextBoard:
    require_positive(timeout_s=timeout_s, retry_s=retry_s)
    template = template_of(
        Layout.of(scene.surface),
        format,
        reply=reply,
        prefix=prefix,
        separator=separator,
        terminator=terminator,
        query=query,
    )
    link: Link
    if rest.startswith("tcp://") or re.fullmatch(r"[\w.-]+:\d+", rest):
        host, port = host_and_port(rest) or ("", None)
        if not port:
            raise InputError(f"a text board has no default host or port: write text:tcp://HOST:PORT, not 'text:{rest}'")
        link = TcpLink(host, port, timeout_s)
    else:
        link = SerialLink(rest, baud=baud, dtr=dtr, rts=rts)
    link.advice += "; compare `prefix`, `format`, `terminator` and `reply` under [board] with its firmware"
    time.sleep(startup_s)
    return TextBoard(link, template, timeout_s, retry_s)
