"""One triggered sweep at the carrier for each slot."""

import re
import time

import numpy as np

from rishil.model.errors import DeviceError, InputError, SpoiledSlot, unknown_name
from rishil.scheduler.devices import HostClock
from rishil_drivers.receivers.vna.dialects import DIALECTS, TRACE, dialect_of
from rishil_drivers.receivers.vna.visa import NoReply, Session

_SCPI_NAN = 9e37  # 9.91E37 is "not a number", and 9.9E37 is infinity
_SAME_FREQUENCY = 1e-5  # LibreVNA prints six digits
_ERRORS_SHOWN = 5
_ESR_ERRORS = 0b0011_1100
_STALE_S = 0.6  # LibreVNA 1.4 served the previous sweep for up to 0.4 s
_STALE_WAITS = 2  # that may end in nothing, before the analyzer is taken to be free of noise
_TIMEOUTS = 2
_OLDEST_LIBREVNA = (1, 6)
_LIBREVNA_FLAGS = {
    "DEV:STA:ADCOVER?": "clipping: the analyzer's converter is overloaded; lower `power_dbm`",
    "DEV:STA:UNLEV?": "the analyzer cannot reach its output level; lower `power_dbm`",
}


class Analyzer:
    def __init__(
        self,
        session: Session,
        carrier_hz: float,
        *,
        dialect: str | None,
        parameter: str,
        if_bandwidth_hz: float,
        power_dbm: float | None,
        power_only: bool,
    ) -> None:
        self._session, self.power_only = session, power_only
        self.sample_time_s: float | None = None
        self.warnings: list[str] = []
        self._timeouts = self._futile_waits = 0
        self._last_trace = ""
        self.identity = session.ask("*CLS", "*IDN?")
        self.dialect = dialect or dialect_of(self.identity)
        if self.dialect is None:
            raise InputError(
                f"{session.name} calls itself {self.identity[:80]!r}, which rishil does not know; "
                f"set `dialect` under [receiver] to the nearest of {', '.join(DIALECTS)}"
            )
        if self.dialect not in DIALECTS:
            raise unknown_name("dialect", self.dialect, DIALECTS)
        self._commands = DIALECTS[self.dialect]
        self._data = self._commands.data.format(parameter=parameter)
        self._set_up(carrier_hz, parameter, if_bandwidth_hz, power_dbm)

    def measure(self) -> complex:
        try:
            sample = self._sweep()
        except NoReply as error:
            self._timeouts += 1
            self._session.reconnect()
            if self._timeouts >= _TIMEOUTS:
                raise
            raise SpoiledSlot(str(error)) from error
        self._timeouts = 0
        return complex(abs(sample)) if self.power_only else sample

    def close(self) -> None:
        self._session.close()

    def _set_up(self, carrier_hz: float, parameter: str, bandwidth_hz: float, power_dbm: float | None) -> None:
        ask, commands, name = self._session.ask, self._commands, self._session.name
        if self.dialect == "librevna":
            self._check_librevna(parameter)
        fields = {
            "trace": TRACE,
            "free_trace": self._make_room_on_pna() if self.dialect == "pna" else 0,
            "parameter": parameter,
            "hz": round(carrier_hz),
            "hz_plus_1": round(carrier_hz) + 1,
            "bandwidth_hz": f"{bandwidth_hz:.10g}",
            "dbm": power_dbm,
        }
        for line in (*commands.setup, *([] if power_dbm is None else [commands.power])):
            if errors := self._errors(line := line.format(**fields)):
                raise DeviceError(f"{name} refused `{line}`: {errors}; check that setting, and `dialect`")
        tuned = _numbers(ask(commands.frequency))
        if len(tuned) != 1 or not abs(tuned[0] / carrier_hz - 1) < _SAME_FREQUENCY:
            found = f"{tuned[0] / 1e9:g} GHz" if len(tuned) else "no frequency"
            raise InputError(f"{name} reads back {found}, not the carrier of {carrier_hz / 1e9:g} GHz; check its range")
        if self.dialect == "rohde-schwarz" and ask("OUTP1?").upper() in ("0", "OFF"):
            raise DeviceError(f"{name} has its RF output switched off; switch it on")

    def _check_librevna(self, parameter: str) -> None:
        ask, name = self._session.ask, self._session.name
        version = re.search(r"(\d+)\.(\d+)", self.identity.rpartition(",")[2])
        if not version or tuple(map(int, version.groups())) < _OLDEST_LIBREVNA:
            raise DeviceError(
                f"{name} is {self.identity[:80]!r}, which may report a sweep before it is finished; "
                "update LibreVNA-GUI to 1.6.0 or later"
            )
        if ask("DEV:CONN?") == "Not connected":
            raise DeviceError(f"{name} is LibreVNA-GUI with no device; connect it there")
        if parameter not in ask("DEV:MODE VNA", "VNA:TRAC:LIST?").split(","):
            raise DeviceError(f"{name} has no trace named {parameter}; add one in LibreVNA-GUI")

    def _make_room_on_pna(self) -> int:
        """Delete the measurement that an earlier run left, and return a free trace number."""
        ask = self._session.ask
        left_over = TRACE in ask("CALC1:PAR:CAT:EXT?").strip('"').split(",")
        shown = ask(*[f"CALC1:PAR:DEL '{TRACE}'"] * left_over, "DISP:WIND:CAT?")
        return max(map(int, re.findall(r"\d+", shown)), default=0) + 1

    def _errors(self, *lines: str) -> str:
        """Send `lines`, and return the errors that the analyzer has noted since it was last asked."""
        query, found = self._commands.errors, list[str]()
        reply = self._session.ask(*lines, query)
        if query == "*ESR?":
            return "" if reply.isdecimal() and not int(reply) & _ESR_ERRORS else f"event status {reply[:80]}"
        while not re.match(r"[+-]?0+\s*(,|$)", reply) and len(found) < _ERRORS_SHOWN:
            found.append(reply[:120])
            reply = self._session.ask(query)
        return "; ".join(found)

    def _sweep(self) -> complex:
        ask, commands, name = self._session.ask, self._commands, self._session.name
        began_s = HostClock.now()
        done = ask(*commands.trigger, "*OPC?")
        self.sample_time_s = (began_s + HostClock.now()) / 2
        trace = self._fresh_trace()
        numbers = _numbers(trace)
        if done.lstrip("+") != "1" or len(numbers) != commands.points * commands.numbers_per_point:
            self._session.reconnect()  # the replies may be out of step
            raise SpoiledSlot(f"{name} answered {done[:20]!r} and {trace[:60]!r}, not {commands.points} point(s)")
        if not (np.abs(numbers) < _SCPI_NAN).all():
            raise SpoiledSlot(f"{name} has no data ({trace[:60]!r}); check that it is sweeping")
        if errors := self._errors():
            raise SpoiledSlot(f"{name} reports {errors}")
        if self.dialect == "librevna":
            if ask("DEV:STA:UNLO?") == "TRUE":
                raise SpoiledSlot(f"{name} has lost its frequency lock; check its reference")
            for query, warning in _LIBREVNA_FLAGS.items():
                if ask(query) == "TRUE":
                    self._warn(warning)
        self._last_trace = trace
        return complex(*numbers.reshape(commands.points, -1)[:, -2:].mean(0))

    def _fresh_trace(self) -> str:
        """Noise makes every sweep differ, so a trace that is identical to the last is the last."""
        deadline_s = HostClock.now() + (_STALE_S if self._futile_waits < _STALE_WAITS else 0)
        while _values(trace := self._session.ask(self._data)) == _values(self._last_trace) and self._last_trace:
            self._warn("stale sweeps: the analyzer gave identical values twice in a row; check its triggering")
            if HostClock.now() >= deadline_s:
                self._futile_waits += 1
                break
            time.sleep(0.02)
        return trace

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def _values(trace: str) -> str:
    """Without the time that LibreVNA puts first in each point's brackets."""
    return re.sub(r"\[[^,]*", "", trace)


def _numbers(reply: str) -> np.ndarray:
    try:
        return np.array([float(text.strip("[] ")) for text in reply.split(",")])
    except ValueError:
        return np.empty(0)
