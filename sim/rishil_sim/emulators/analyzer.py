"""Network analyzers as seen over a SCPI socket. Each knows only its own family's commands, written out here apart
from the driver's tables, and a trace changes only when a sweep is triggered."""

import re
import selectors
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from rishil_sim.emulators.servers import _repeating


class Family(NamedTuple):
    identity: str
    settings: str  # a pattern for the commands that only store a value
    sweep: tuple[str, ...]  # these in a row take one sweep
    data: str
    least_points: int = 2


_SENSE = r"SENS1:(SWE:POIN|BWID|BAND) [\d.]+|SENS1:AVER(:STATE?)? OFF|SOUR1?:POW -?[\d.]+|"
_E506X = (
    _SENSE + r"CALC1:PAR:COUN 1|CALC1:PAR1:DEF S\d\d|CALC1:PAR1:SEL|SENS1:SWE:TYPE LIN|SENS1:FREQ:(STAR|STOP) \d+|"
    r"INIT1:CONT OFF|TRIG:SOUR BUS|ABOR|FORM:DATA ASC"
)
_NAMED = _SENSE + r"CALC1:PAR:SEL '\w+'|SENS1:FREQ:CW \d+|FORM ASC,0|"
FAMILIES = {
    "pna": Family(
        "Keysight Technologies,N5224B,EMULATED,A.13.95",
        _NAMED + r"DISP:WIND:TRAC[2-9]:FEED '\w+'|SENS1:SWE:TYPE CW|TRIG:SOUR IMM|SENS1:SWE:MODE HOLD",
        ("SENS1:SWE:MODE SING",),
        "CALC1:DATA? SDATA",
        1,
    ),
    "ena": Family("Agilent Technologies,E5071C,EMULATED,B.13.10", _E506X, ("INIT1", "TRIG:SING"), "CALC1:DATA:SDAT?"),
    "rohde-schwarz": Family(
        "Rohde-Schwarz,ZNB40-2Port,EMULATED,3.45",
        _NAMED + r"CALC1:PAR:SDEF '\w+','S\d\d'|SENS1:SWE:TYPE POIN|SENS1:SWE:TIME:AUTO ON|TRIG1:SEQ:SOUR IMM|"
        r"INIT1:CONT OFF",
        ("INIT1:IMM",),
        "CALC1:DATA? SDATA",
        1,
    ),
    "copper-mountain": Family("CMT, M5180, EMULATED, 22.1.1/1", _E506X, ("INIT", "TRIG:SING"), "CALC1:SEL:DATA:SDAT?"),
    "librevna": Family(
        "LibreVNA,LibreVNA-GUI,EMULATED,1.6.4",
        r"DEV:MODE VNA|VNA:SWEEP FREQUENCY|VNA:FREQ:ZERO|VNA:(FREQ:CENT|ACQ:(POINTS|IFBW|AVG)|STIM:LVL) -?[\d.]+",
        ("VNA:ACQ:SINGLE TRUE",),
        "VNA:TRAC:DATA? S21",
    ),
}
_LIBREVNA_ANSWERS = {"DEV:CONN?": "EMULATED", "VNA:TRAC:LIST?": "S11,S12,S21,S22"} | {
    f"DEV:STA:{flag}?": "FALSE" for flag in ("ADCOVER", "UNLO", "UNLEV")
}
_S21_PER_UNIT = 1e-5


class AnalyzerEmulator:
    """`measure` gives one noisy sample, and is called for each point of a sweep."""

    def __init__(self, measure: Callable[[], complex], family: str, highest_hz: float = 1e15) -> None:
        self._measure, self._highest_hz = measure, highest_hz
        self._family, self._libre = FAMILIES[family], family == "librevna"
        self.settings: dict[str, str] = {}
        self.answers = {"*IDN?": self._family.identity, "*OPC?": "+1" if family in ("pna", "ena") else "1"}
        self.answers |= _LIBREVNA_ANSWERS if self._libre else {"OUTP1?": "1", "DISP:WIND:CAT?": '"1"'}
        self.errors: list[str] = []
        self._measurements = ["CH1_S11_1"] if family == "pna" else None
        self._recent: tuple[str, ...] = ()
        self._trace = "EMPTY" if self._libre else "9.91E37,9.91E37"

    def answer(self, line: str) -> str | None:
        """The reply to one line. Like a real instrument, it says nothing to a command or to a failed query."""
        family, (header, _, value) = self._family, line.partition(" ")
        self._recent = (*self._recent, line)[-len(family.sweep) :]
        if line in self.answers:
            return self.answers[line]
        if line == family.data:
            return self._trace
        if line == ("*ESR?" if self._libre else "SYST:ERR?"):
            return self._next_error()
        if header.endswith("?") and header[:-1] in self.settings:
            return self.settings[header[:-1]]
        if self._measurements is not None and re.match(r"CALC1:PAR:(CAT:EXT\?|EXT|DEL)", header):
            return self._catalogue(self._measurements, header, value.split(",")[0].strip("'"))
        if self._recent == family.sweep:
            self._sweep()
        elif line == "*CLS":
            self.errors.clear()
        elif re.fullmatch(family.settings, line):
            self.settings[header] = f"{min(float(value), self._highest_hz):E}" if "FREQ:" in header and value else value
        elif line not in family.sweep[:-1]:
            self.errors.append('-113,"Undefined header"')
        return None

    def _next_error(self) -> str:
        if self._libre:
            status, self.errors = "32" if self.errors else "0", []
            return status
        return self.errors.pop(0) if self.errors else '+0,"No error"'

    def _catalogue(self, names: list[str], header: str, name: str) -> str | None:
        if header.endswith("?"):
            return '"' + ",".join(f"{known},S21" for known in names) + '"'
        if header.endswith("DEL") != (name in names):
            self.errors.append('+110,"Duplicate or unknown measurement name"')
        elif name in names:
            names.remove(name)
        else:
            names.append(name)
        return None

    def _sweep(self) -> None:
        points = self.settings.get("VNA:ACQ:POINTS" if self._libre else "SENS1:SWE:POIN", 201)
        values = [_S21_PER_UNIT * self._measure() for _ in range(max(int(points), self._family.least_points))]
        self._trace = ",".join(
            f"[{i / 1e3:g},{z.real:g},{z.imag:g}]" if self._libre else f"{z.real:+.11E},{z.imag:+.11E}"
            for i, z in enumerate(values)
        )


@contextmanager
def serve_scpi(answer: Callable[[str], str | None]) -> Iterator[str]:
    """Yields tcp://127.0.0.1:PORT."""
    with socket.create_server(("127.0.0.1", 0)) as server, selectors.DefaultSelector() as selector:
        selector.register(server, selectors.EVENT_READ)
        unfinished: dict[socket.socket, bytes] = {}

        def serve(client: socket.socket) -> bool:
            with suppress(OSError):
                data = client.recv(4096)
                *lines, unfinished[client] = (unfinished[client][-4096:] + data).split(b"\n")
                for line in lines:
                    if (reply := answer(line.decode(errors="replace").strip())) is not None:
                        client.sendall(reply.encode() + b"\n")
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
            with _repeating(step):
                yield f"tcp://127.0.0.1:{server.getsockname()[1]}"
        finally:
            for client in unfinished:
                client.close()
