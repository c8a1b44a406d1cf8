"""A power meter or a spectrum analyzer as seen over a SCPI socket."""

import re
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from rishil_sim.emulators.scpi import ILLEGAL_VALUE, Instrument, Refused, Reply, number_in

_WATTS_PER_UNIT = 1e-13  # puts the simulated noise at -100 dBm
_LOWEST_WATTS = 1e-33  # keeps a reading in dBm finite
_TRACE_POINTS = 11  # of a sweep at zero span

# Headers in their shortest form.
_NUMBERS = r"(SENS1:)?(FREQ(:CENT|:SPAN)?|BAND(:RES|:VID)?|AVER:COUN)"
_WITHOUT_EFFECT = r"INIT1:CONT|(SENS1:)?AVER|ABOR|CALC1:MARK1?(:MAX|:X)?"
_LAST_READING = r"FETC1?\?|CALC1:MARK1?:Y\?"


class MeterEmulator(Instrument):
    """`measure` gives one noisy sample.

    `READ?` takes a reading. `FETC?`, a marker's `CALC:MARK:Y?` and `TRAC?` repeat what `INIT` last took. Instruments
    differ in the rest, so it also accepts the commands in `options`, a scene's `[receiver]` table: those that it does
    not know do nothing, and such a query takes a reading.
    """

    def __init__(self, measure: Callable[[], ArrayLike], options: Mapping[str, object] | None = None) -> None:
        super().__init__("rishil,Power meter,EMULATED,1.0")
        options = options or {}
        self._measure = measure
        self._watts: float | None = None
        self._users_headers = self._headers_in(options.get("setup")) | self._headers_in(options.get("query"))
        self.settings["UNIT:POW"] = str(options.get("unit", "dBm")).upper()

    def execute(self, header: str, value: str) -> Reply:
        if header in ("INIT1", "READ?", "READ1?", "MEAS?", "MEAS1?"):
            self._take_reading()
            return None if header == "INIT1" else self._reading()
        if re.fullmatch(_LAST_READING, header):
            return self._reading()
        if re.fullmatch(r"TRAC1?(:DATA)?\?", header):
            return ",".join([self._reading()] * _TRACE_POINTS)
        if re.fullmatch(_NUMBERS, header):
            self.settings[header] = f"{number_in(value):+.8E}"
        elif header == "UNIT:POW":
            if value.upper() not in ("DBM", "W"):
                raise Refused(ILLEGAL_VALUE)
            self.settings[header] = value.upper()
        elif not re.fullmatch(_WITHOUT_EFFECT, header):
            return self._other(header, value)
        return None

    def _other(self, header: str, value: str) -> Reply:
        try:
            return super().execute(header, value)
        except Refused:
            if header not in self._users_headers:
                raise
        self._take_reading()  # it may be the instrument's own way to trigger
        return self._reading() if header.endswith("?") else None

    def _headers_in(self, commands: object) -> set[str]:
        text = ";".join(map(str, commands)) if isinstance(commands, list | tuple) else str(commands or "")
        return {self.header_of(command) for command in re.split(r"[;\n]", text)}

    def _take_reading(self) -> None:
        self._watts = _WATTS_PER_UNIT * float(np.abs(self._measure())) ** 2

    def _reading(self) -> str:
        if self._watts is None:
            raise Refused('-230,"Data corrupt or stale"')
        milliwatts = 1000 * max(self._watts, _LOWEST_WATTS)
        linear = {"W": self._watts, "MW": milliwatts}
        return f"{linear.get(self.settings['UNIT:POW'], 10 * np.log10(milliwatts)):+.8E}"
