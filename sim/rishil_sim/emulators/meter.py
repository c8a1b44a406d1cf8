"""A power meter as seen over a SCPI socket, with the commands that the SCPI standard gives such an instrument."""

import math
from collections.abc import Callable

from rishil_sim.emulators.scpi import ILLEGAL_VALUE, Instrument, Refused, Reply, number_in

_WATTS_PER_UNIT = 1e-13  # puts the simulated noise at -100 dBm


class MeterEmulator(Instrument):
    """`measure` gives one noisy sample. `READ?` takes a reading; `FETC?` repeats the one that `INIT` last took."""

    def __init__(self, measure: Callable[[], complex]) -> None:
        super().__init__("rishil,Power meter,EMULATED,1.0")
        self._measure = measure
        self._watts: float | None = None
        self.settings["UNIT:POW"] = "DBM"

    def execute(self, header: str, value: str) -> Reply:
        if header in ("INIT1", "READ?", "MEAS?"):
            self._watts = _WATTS_PER_UNIT * abs(self._measure()) ** 2
            return None if header == "INIT1" else self._reading()
        if header == "FETC?":
            return self._reading()
        if header in ("SENS1:FREQ", "FREQ", "SENS1:AVER:COUN"):
            self.settings[header] = f"{number_in(value):+.8E}"
        elif header == "UNIT:POW":
            if value.upper() not in ("DBM", "W"):
                raise Refused(ILLEGAL_VALUE)
            self.settings[header] = value.upper()
        elif header not in ("INIT1:CONT", "SENS1:AVER", "ABOR"):  # these change nothing here
            return super().execute(header, value)
        return None

    def _reading(self) -> str:
        if self._watts is None:
            raise Refused('-230,"Data corrupt or stale"')
        dbm = 10 * math.log10(max(1000 * self._watts, 1e-30))
        return f"{self._watts if self.settings['UNIT:POW'] == 'W' else dbm:+.8E}"
