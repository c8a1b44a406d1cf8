"""Network analyzers as seen over a SCPI socket, written from the makers' guides and apart from the driver's tables.

Each family knows only its own commands, keeps its settings within its limits without a word, and changes its trace
only when a sweep is triggered.
"""

import re
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rishil.model.arrays import ComplexArray, RealArray
from rishil_sim.emulators.librevna import LibreVna
from rishil_sim.emulators.pace import hurried, sweep_s
from rishil_sim.emulators.scpi import (
    ILLEGAL_VALUE,
    UNDEFINED_HEADER,
    Instrument,
    Refused,
    Reply,
    number_in,
    serve_scpi,
)

__all__ = ["FAMILIES", "AnalyzerEmulator", "serve_scpi"]

Sweep = Callable[[RealArray], ArrayLike]
"""One noisy value at each of these frequencies."""

_S21_PER_UNIT = 1e-5  # puts the simulated noise at -100 dB
_NO_DATA = 9.91e37 * (1 + 1j)
_NUMBER = r"[-+.\dE]+"
_SWITCH = "ON|OFF|1|0"


class Family(NamedTuple):
    identity: str
    choices: dict[str, str]  # for each setting, a pattern for the values that it takes
    points: range
    data: str  # patterns for the two queries, with their values
    stimulus: str
    trigger: str  # the command that sweeps
    selects_by_name: bool = True  # whether a PNA has CALC:PAR:SEL


_COMMON = {
    "SENS1:BAND": _NUMBER, "SENS1:BWID": _NUMBER, "SOUR1:POW": _NUMBER, "SENS1:AVER": _SWITCH,
    "SENS1:SWE:TIME:AUTO": _SWITCH, "INIT1:CONT": _SWITCH, "FORM:BORD": "NORM|SWAP",
}  # fmt: skip
_E506X = _COMMON | {
    "CALC1:PAR:COUN": "[1-4]", "CALC1:PAR1:DEF": r"S[12][12]", "CALC1:PAR1:SEL": "", "SENS1:SWE:TYPE": "LIN|LOG",
    "TRIG:SOUR": "INT|EXT|MAN|BUS", "FORM": "ASC|REAL|REAL32",
}  # fmt: skip
_PNA = _COMMON | {
    "SENS1:SWE:TYPE": "LIN|LOG|CW", "SENS1:SWE:MODE": "HOLD|CONT", "TRIG:SOUR": "IMM|EXT|MAN",
    "FORM": "ASC(,0)?|REAL,(32|64)",
}  # fmt: skip
_ZNB = _COMMON | {
    "CALC1:PAR:SDEF": r"'\w+','S[12][12]'", "CALC1:PAR:SEL": r"'\w+'", "SENS1:SWE:TYPE": "LIN|LOG|CW|POIN",
    "TRIG:SOUR": "IMM|EXT|MAN", "FORM": "ASC(,0)?|REAL(,32|,64)?", "SENS1:SWE:COUN": r"[1-9]\d*",
}  # fmt: skip
_PRESET_IF_BANDWIDTH_HZ = 1e4  # until a client sets one
_BY_NUMBER = r"CALC1:MEAS{number}:DATA:SDAT\?", r"CALC1:MEAS{number}:X\?"
_SCPI_FAMILIES = {
    "pna": Family(
        identity="Keysight Technologies,N5224B,EMULATED,A.13.95",
        choices=_PNA,
        points=range(1, 100_004),
        data=rf"CALC1:DATA\? SDATA|{_BY_NUMBER[0]}",
        stimulus=rf"(CALC|SENS)1:X\?|{_BY_NUMBER[1]}",
        trigger="SENS1:SWE:MODE SING",
    ),
    "e5080": Family(
        identity="Keysight Technologies,E5080B,EMULATED,A.15.20",
        choices=_PNA,
        points=range(1, 100_004),
        data=_BY_NUMBER[0],
        stimulus=_BY_NUMBER[1],
        trigger="SENS1:SWE:MODE SING",
        selects_by_name=False,
    ),
    "ena": Family(
        identity="Agilent Technologies,E5071C,EMULATED,B.13.10",
        choices=_E506X,
        points=range(2, 1602),
        data=r"CALC1:DATA:SDAT\?",
        stimulus=r"SENS1:FREQ:DATA\?",
        trigger="TRIG:SING",
    ),
    "rohde-schwarz": Family(
        identity="Rohde-Schwarz,ZNB40-2Port,EMULATED,3.45",
        choices=_ZNB,
        points=range(1, 100_002),
        data=r"CALC1:DATA\? SDATA?",
        stimulus=r"CALC1:DATA:STIM\?",
        trigger="INIT1",
    ),
    "copper-mountain": Family(
        identity="CMT, M5180, EMULATED, 22.1.1/1",
        choices=_E506X | {"FORM": "ASC"},  # it has no binary transfer on a socket
        points=range(2, 200_002),
        data=r"CALC1:DATA:SDAT\?",
        stimulus=r"SENS1:FREQ:DATA\?",
        trigger="TRIG:SING",
    ),
}
FAMILIES = (*_SCPI_FAMILIES, "librevna")


class AnalyzerEmulator:
    """An analyzer of any family. `sweep` gives its values at the frequencies that have been set.

    Without it, `measure` is called for each point, or once if it returns an array. Unless it is to `hurry`, a sweep
    takes the time that its points and IF bandwidth need, and shows the world as it is halfway through.
    """

    def __init__(
        self,
        measure: Callable[[], ArrayLike],
        family: str,
        highest_hz: float = 1e15,
        *,
        sweep: Sweep | None = None,
        hurry: bool | None = None,
    ) -> None:
        def s21(frequencies_hz: RealArray) -> ComplexArray:
            half_s = 0.0 if hurried(hurry) else sweep_s(len(frequencies_hz), self._if_bandwidth_hz()) / 2
            time.sleep(half_s)
            values = sweep(frequencies_hz) if sweep else measure()
            if np.ndim(values) == 0:
                values = np.array([values, *(measure() for _ in frequencies_hz[1:])])
            time.sleep(half_s)
            return _S21_PER_UNIT * np.resize(values, len(frequencies_hz))

        instrument = (
            LibreVna(s21, highest_hz) if family == "librevna" else _Analyzer(s21, _SCPI_FAMILIES[family], highest_hz)
        )
        self.answer, self.answers = instrument.answer, instrument.answers
        self.settings, self.errors = instrument.settings, instrument.errors

    def _if_bandwidth_hz(self) -> float:
        set_to = [self.settings[key] for key in ("SENS1:BAND", "SENS1:BWID", "VNA:ACQ:IFBW") if key in self.settings]
        return max(float(set_to[0]), 1.0) if set_to else _PRESET_IF_BANDWIDTH_HZ


class _Analyzer(Instrument):
    def __init__(self, sweep: Callable[[RealArray], ComplexArray], family: Family, highest_hz: float) -> None:
        super().__init__(family.identity)
        self._sweep, self._family, self._highest_hz = sweep, family, highest_hz
        self._is_pna = family.choices is _PNA
        self._measurements, self._selected = ["CH1_S11_1"], "CH1_S11_1"  # a PNA's, by name
        self._initiated = False
        self._trace = np.full(201, _NO_DATA)
        self.answers |= {"OUTP1?": "1", "DISP:WIND:CAT?": '"1"'}
        if family.identity.startswith(("Keysight", "Agilent")):
            self.answers["*OPC?"] = "+1"
        self.settings |= {f"SENS1:FREQ:{key}": "1E9" for key in ("STAR", "STOP", "CW")}
        self.settings |= {"SENS1:SWE:POIN": "201", "SENS1:SWE:TYPE": "LIN", "INIT1:CONT": "ON", "FORM": "ASC"}
        self.settings["FORM:BORD"] = "SWAP" if family.choices is _ZNB else "NORM"

    def execute(self, header: str, value: str) -> Reply:
        family, command = self._family, f"{header} {value.upper()}".strip()
        number = self._measurements.index(self._selected) + 1
        if re.fullmatch(family.data.format(number=number), command):
            return self._array(self._trace.view(float))
        if re.fullmatch(family.stimulus.format(number=number), command):
            return self._array(self._frequencies_hz())
        if command in (family.trigger, "INIT1", "ABOR"):
            self._trigger(command)
        elif header in ("SENS1:FREQ:STAR", "SENS1:FREQ:STOP", "SENS1:FREQ:CW"):
            self._tune(header, number_in(value))
        elif header == "SENS1:SWE:POIN":
            points = int(np.clip(number_in(value), family.points[0], family.points[-1]))
            self.settings[header] = str(points)
            self._trace = self._trace if points == len(self._trace) else np.full(points, _NO_DATA)
        elif header in family.choices:
            if not re.fullmatch(family.choices[header], value, re.IGNORECASE):
                raise Refused(ILLEGAL_VALUE)
            self.settings[header] = value.upper()
        elif self._is_pna and re.match(r"CALC1:PAR:|SYST:MEAS:CAT\?|DISP:WIND:TRAC[2-9]:FEED", header):
            return self._pna_measurement(header, value.split(",")[0].strip("'\""))
        else:
            return super().execute(header, value)
        return None

    def _trigger(self, command: str) -> None:
        """`TRIG:SING` sweeps only a channel that is waiting for a trigger, which `INIT` makes it do once."""
        continuous = self.settings["INIT1:CONT"] in ("ON", "1")
        if command == "INIT1" and continuous:
            raise Refused('-213,"Init ignored"')
        if command == "TRIG:SING" and not (self.settings.get("TRIG:SOUR") == "BUS" and (self._initiated or continuous)):
            raise Refused('-211,"Trigger ignored"')
        self._initiated = command == "INIT1"
        if command == self._family.trigger:
            self._trace = self._sweep(self._frequencies_hz()).astype(complex)

    def _tune(self, header: str, hz: float) -> None:
        """A start above the stop takes the stop along, and the other way round."""
        self.settings[header] = text = f"{np.clip(hz, 1, self._highest_hz):+.11E}"
        if float(self.settings["SENS1:FREQ:STAR"]) > float(self.settings["SENS1:FREQ:STOP"]):
            self.settings["SENS1:FREQ:STAR"] = self.settings["SENS1:FREQ:STOP"] = text

    def _frequencies_hz(self) -> RealArray:
        start, stop, fixed = (float(self.settings[f"SENS1:FREQ:{key}"]) for key in ("STAR", "STOP", "CW"))
        kind, points = self.settings["SENS1:SWE:TYPE"], int(self.settings["SENS1:SWE:POIN"])
        if kind in ("CW", "POIN"):
            return np.full(points, fixed)
        return np.geomspace(start, stop, points) if kind == "LOG" else np.linspace(start, stop, points)

    def _array(self, numbers: RealArray) -> Reply:
        form = self.settings["FORM"]
        if form.startswith("ASC"):
            return ",".join(f"{number:+.11E}" for number in numbers)
        single = form.endswith("32") or (form == "REAL" and self._family.choices is _ZNB)
        order = "<" if self.settings["FORM:BORD"] == "SWAP" else ">"
        payload = numbers.astype(order + ("f4" if single else "f8")).tobytes()
        return b"#%d%d%b" % (len(str(len(payload))), len(payload), payload)

    def _pna_measurement(self, header: str, name: str) -> Reply:
        names, action = self._measurements, header.removeprefix("CALC1:PAR:")
        if action == "CAT:EXT?":
            return '"' + ",".join(f"{known},S21" for known in names) + '"'
        if action == "MNUM?":
            return f"{names.index(self._selected) + 1:+d}"
        if action == "SYST:MEAS:CAT?":
            return '"' + ",".join(str(number + 1) for number in range(len(names))) + '"'
        if action == "MNUM":
            action, name = "SEL", next((known for n, known in enumerate(names, 1) if str(n) == name), "")
        elif action not in ("EXT", "DEL", *["SEL"] * self._family.selects_by_name) and not action.endswith("FEED"):
            raise Refused(UNDEFINED_HEADER)
        if (action == "EXT") == (name in names) or (action == "DEL" and len(names) == 1):
            raise Refused('+110,"Duplicate or unknown measurement name"')
        if action == "EXT":
            names.append(name)
        elif action == "SEL":
            self._selected = name
        elif action == "DEL":
            names.remove(name)
            self._selected = names[0]
        return None
