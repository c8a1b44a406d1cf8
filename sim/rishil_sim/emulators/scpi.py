"""What the emulated SCPI instruments share: the syntax of commands, the error queue, and a socket to serve them on."""

import re
import selectors
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rishil.model.errors import RishilError
from rishil_sim.emulators.servers import repeating

Reply = str | bytes | None  # text, a binary block, or silence

UNDEFINED_HEADER = '-113,"Undefined header"'
ILLEGAL_VALUE = '-224,"Illegal parameter value"'

_LONGEST_LINE = 4096
_NUMBERED_ROOTS = r"^(SENS|CALC|SOUR|INIT|OUTP)(?=[:?]|$)"  # a channel's number may be left out, and is then 1
_OPTIONAL_NODES = r":(IMM|SEQ|STAT|NEXT)(?=[:?]|$)|(?<=^FORM):DATA|:SEL(?=:DATA)|:DEF(?=:EXT)|(?<=^TRIG)1"


class Refused(Exception):
    """A command fails. The text is its entry in the error queue."""


class Instrument:
    """Like a real instrument, it says nothing to a command or to a failed query, and notes an error.

    A test can change the fixed replies in `answers`, and read what has been set in `settings`.
    """

    def __init__(self, identity: str) -> None:
        self.answers = {"*IDN?": identity, "*OPC?": "1"}
        self.settings: dict[str, str] = {}
        self.errors: list[str] = []

    def answer(self, line: str) -> Reply:
        """The reply to one line. Commands that are joined by semicolons must each begin at the root."""
        replies = [reply for command in line.split(";") if (reply := self._answer_one(command)) is not None]
        if len(replies) > 1:
            return b";".join(reply.encode() if isinstance(reply, str) else reply for reply in replies)
        return replies[0] if replies else None

    def execute(self, header: str, value: str) -> Reply:
        """Carry out one command, whose header is in its shortest form, or raise `Refused`."""
        if header == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '+0,"No error"'
        if header == "*CLS":
            self.errors.clear()
        elif header.endswith("?") and header[:-1] in self.settings:
            return self.settings[header[:-1]]
        elif header not in ("*WAI", ""):
            raise Refused(UNDEFINED_HEADER)
        return None

    def shortest_form(self, header: str) -> str:
        """SCPI shortens a keyword to four letters, or to three if the fourth is a vowel."""
        header = re.sub(r"[A-Z]{5,}", lambda word: word[0][: 3 if word[0][3] in "AEIOU" else 4], header)
        return re.sub(_NUMBERED_ROOTS, r"\g<1>1", re.sub(_OPTIONAL_NODES, "", header))

    def header_of(self, command: str) -> str:
        return self.shortest_form(command.strip().partition(" ")[0].upper().removeprefix(":"))

    def _answer_one(self, command: str) -> Reply:
        header, value = self.header_of(command), command.strip().partition(" ")[2]
        try:
            return self.answers[header] if header in self.answers else self.execute(header, value.strip())
        except Refused as refusal:
            self.errors.append(str(refusal))
        except RishilError as error:  # the simulated world cannot measure this
            self.errors.append(f'-200,"Execution error; {error}"')
        return None


def number_in(value: str) -> float:
    """A parameter such as "-10", "5.53E9" or "5.53 GHz"."""
    number = re.fullmatch(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d{1,2})?) ?(?:([KMG]?)HZ)?", value.upper())
    if not number:
        raise Refused(ILLEGAL_VALUE)
    return float(number[1]) * {"K": 1e3, "M": 1e6, "G": 1e9}.get(number[2], 1.0)


@contextmanager
def serve_scpi(answer: Callable[[str], Reply]) -> Iterator[str]:
    """Yields tcp://127.0.0.1:PORT."""
    with socket.create_server(("127.0.0.1", 0)) as server, selectors.DefaultSelector() as selector:
        selector.register(server, selectors.EVENT_READ)
        unfinished: dict[socket.socket, bytes] = {}  # each client's line so far

        def serve(client: socket.socket) -> bool:
            """Returns whether the client is still there."""
            with suppress(OSError):
                data = client.recv(_LONGEST_LINE)
                *lines, unfinished[client] = (unfinished[client][-_LONGEST_LINE:] + data).split(b"\n")
                for line in lines:
                    if (reply := answer(line.decode(errors="replace").strip())) is not None:
                        client.sendall((reply.encode() if isinstance(reply, str) else reply) + b"\n")
                return bool(data)
            return False

        def step() -> None:
            ready = [key.fileobj for key, _ in selector.select(0.02)]
            for client in [client for client in unfinished if client in ready and not serve(client)]:
                selector.unregister(client)
                del unfinished[client]
                client.close()
            if server in ready:
                client = server.accept()[0]
                client.settimeout(1)
                unfinished[client] = b""
                selector.register(client, selectors.EVENT_READ)

        try:
            with repeating(step):
                yield f"tcp://127.0.0.1:{server.getsockname()[1]}"
        finally:
            for client in unfinished:
                client.close()
