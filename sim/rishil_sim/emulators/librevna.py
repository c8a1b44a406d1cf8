"""The SCPI server of LibreVNA-GUI 1.6.4, as its source has it (vna.cpp, tracewidget.cpp and scpi.cpp)."""

import re
import time
from collections.abc import Callable

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil_sim.emulators.scpi import ILLEGAL_VALUE, UNDEFINED_HEADER, Instrument, Refused, Reply, number_in

_START, _STOP, _POINTS, _BANDWIDTH = "VNA:FREQ:START", "VNA:FREQ:STOP", "VNA:ACQ:POINTS", "VNA:ACQ:IFBW"
_CHOICES = {"DEV:MODE": "VNA", "VNA:SWEEP": "FREQUENCY", "VNA:SWEEPTYPE": "LIN|LOG"}
_LIMITS = {_POINTS: (2, 4501), _BANDWIDTH: (6, 50_000), "VNA:ACQ:AVG": (1, 99), "VNA:STIM:LVL": (-40, 0)}
_LONG_KEYWORDS = {
    "DEVICE": "DEV", "CONNECT": "CONN", "STATUS": "STA", "FREQUENCY": "FREQ", "CENTER": "CENT", "ACQUISITION": "ACQ",
    "STIMULUS": "STIM", "TRACE": "TRAC",
}  # fmt: skip


class LibreVna(Instrument):
    def __init__(self, sweep: Callable[[RealArray], ComplexArray], highest_hz: float) -> None:
        super().__init__("LibreVNA,LibreVNA-GUI,EMULATED,1.6.4")
        self._sweep, self._highest_hz = sweep, highest_hz
        self._single = False
        self._running_until_s = np.inf  # it starts out sweeping without end
        self._trace = "EMPTY"
        self.answers |= {"DEV:CONN?": "EMULATED", "VNA:TRAC:LIST?": "S11,S12,S21,S22"}
        self.answers |= {f"DEV:STA:{flag}?": "FALSE" for flag in ("ADCOVER", "UNLO", "UNLEV")}
        self.settings |= {_START: "1000000", _STOP: "6000000000", _POINTS: "501", _BANDWIDTH: "1000"}
        self.settings["VNA:SWEEPTYPE"] = "LIN"

    def shortest_form(self, header: str) -> str:
        return re.sub(r"[A-Z]+", lambda word: _LONG_KEYWORDS.get(word[0], word[0]), header)

    def execute(self, header: str, value: str) -> Reply:
        if header == "SYST:ERR?":
            raise Refused(UNDEFINED_HEADER)  # it has no error queue
        if header == "*ESR?":
            status = "32" if self.errors else "0"
            self.errors.clear()
            return status
        if header == "VNA:TRAC:DATA?" and value in self.answers["VNA:TRAC:LIST?"].split(","):
            return self._trace
        if header == "VNA:FREQ:CENT?":
            return f"{sum(self._span_hz()) / 2:.0f}"
        if header == "VNA:ACQ:STOP":
            self._running_until_s = 0.0
        elif (header, value) == ("VNA:ACQ:SINGLE", "TRUE"):
            self._single_sweep()
        elif header in (_START, _STOP, "VNA:FREQ:CENT", "VNA:FREQ:ZERO"):
            self._tune(header, value)
        elif header in _LIMITS:
            self.settings[header] = f"{np.clip(number_in(value), *_LIMITS[header]):g}"
        elif header in _CHOICES:
            if not re.fullmatch(_CHOICES[header], value):
                raise Refused(ILLEGAL_VALUE)
            self.settings[header] = value
        else:
            return super().execute(header, value)
        return None

    def _span_hz(self) -> tuple[float, float]:
        return float(self.settings[_START]), float(self.settings[_STOP])

    def _tune(self, header: str, value: str) -> None:
        start, stop = self._span_hz()
        if header == "VNA:FREQ:ZERO":
            start = stop = (start + stop) / 2
        else:
            hz = float(np.clip(number_in(value), 1, self._highest_hz))
            if header == _START:
                start, stop = hz, max(stop, hz)
            elif header == _STOP:
                start, stop = min(start, hz), hz
            else:  # the centre is kept, and the span narrows if need be
                half_span = min((stop - start) // 2, hz, self._highest_hz - hz)
                start, stop = hz - half_span, hz + half_span
        self.settings |= {_START: f"{start:.0f}", _STOP: f"{stop:.0f}"}

    def _single_sweep(self) -> None:
        """It answers *OPC? at the sweep's last point, but stops only when one more point has come. A second trigger
        before then is ignored, with no error."""
        if self._single and time.monotonic() < self._running_until_s:
            return
        (start, stop), points = self._span_hz(), int(self.settings[_POINTS])
        point_s = 1 / float(self.settings[_BANDWIDTH])
        logarithmic = self.settings["VNA:SWEEPTYPE"] == "LOG"
        frequencies_hz = np.geomspace(start, stop, points) if logarithmic else np.linspace(start, stop, points)
        places = [f"{hz:.0f}" if stop > start else f"{i * point_s:.4f}" for i, hz in enumerate(frequencies_hz)]
        values = self._sweep(frequencies_hz)
        self._trace = ",".join(f"[{x},{z.real:g},{z.imag:g}]" for x, z in zip(places, values, strict=False))
        self._single, self._running_until_s = True, time.monotonic() + point_s
