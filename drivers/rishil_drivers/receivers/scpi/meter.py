"""One power reading for each slot, taken with the user's own commands."""

import math
import re
from collections import deque
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from rishil.model.arrays import RealArray
from rishil.model.errors import DeviceError, InputError, SpoiledSlot
from rishil.model.notice import Notice
from rishil_drivers.receivers.scpi.replies import excerpt, is_block, numbers_in, unwrapped
from rishil_drivers.receivers.scpi.session import Session

Combine = Literal["mean", "max", "first", "last"]

MILLIWATTS: dict[str, Callable[[RealArray], RealArray]] = {
    "dBm": lambda readings: 10 ** (readings / 10),
    "W": lambda readings: 1000 * readings,
    "mW": lambda readings: readings,
}

_HIGHEST_DBM = 100.0  # 10 MW; a larger number is no power, but perhaps a marker's frequency
_LOWEST_LINEAR = -1e-3  # noise takes a zeroed sensor a little below 0 W, but never this far
_LIKE_WATTS = 1e-2  # readings that all lie between 0 and this are watts, and not a steady 0.00 dBm
_READINGS_JUDGED = 8  # for the warnings; fewer could be alike by chance, at a resolution of 0.01 dB


def is_query(line: str) -> bool:
    return "?" in re.sub(r"'[^']*'|\"[^\"]*\"", "", line)


class PowerMeter:
    power_only = True

    def __init__(
        self,
        session: Session,
        setup: Sequence[str],
        query: Sequence[str],
        *,
        unit: str,
        combine: Combine | None,
        error_query: str,
    ) -> None:
        self._session, self._query, self._unit, self._combine = session, query, unit, combine
        self.warnings: list[str] = []
        self._recent: deque[float] = deque(maxlen=_READINGS_JUDGED)
        self._error_query = error_query if error_query and self._has_error_queue(error_query) else ""
        for line in setup:
            self._send(line)
            if errors := self._errors():
                raise DeviceError(f"{session.name} refused `{line}`: {errors}; check `setup` under [receiver]")

    def measure(self) -> complex:
        """The amplitude: the square root of the power in milliwatts."""
        with self._session.slot():
            reply = [self._send(line) for line in self._query][-1]
            readings = self._readings(reply)
            if errors := self._errors():
                raise SpoiledSlot(f"{self._session.name} reports {errors}; check `query` under [receiver]")
        self._watch(float(readings.mean()))
        milliwatts = MILLIWATTS[self._unit](readings)
        return complex(math.sqrt(max(milliwatts.max() if self._combine == "max" else milliwatts.mean(), 0.0)))

    def close(self) -> None:
        self._session.close()

    def _has_error_queue(self, query: str) -> bool:
        """Also empties it of what happened before."""
        self._session.send("*CLS")
        return re.match(rb"[+-]?\d+\s*(,|$)", self._session.ask_if_known(query) or b"") is not None

    def _errors(self) -> str:
        return self._session.errors_after(query=self._error_query) if self._error_query else ""

    def _send(self, line: str) -> bytes:
        if is_query(line):
            return self._session.ask(line)
        self._session.send(line)
        return b""

    def _readings(self, reply: bytes) -> RealArray:
        """The numbers of the reply that count, in the instrument's unit."""
        name, query = self._session.name, self._query[-1]
        if is_block(reply := unwrapped(reply)):
            raise InputError(
                f"{name} answers {query} in binary; add its command for text, such as FORM ASC, to `setup`"
            )
        # "*OPC?;:FETC?" on one line is answered by "1;-43.2", and some meters write the unit after the number.
        text = re.sub(rb"(?i)\s*" + self._unit.encode() + rb"$", b"", reply.rpartition(b";")[2])
        readings = numbers_in(text)
        if not len(readings):
            self._session.disconnect()  # the replies may be out of step
            raise SpoiledSlot(f"{name} answered {query} with {excerpt(reply)}, which is no power in {self._unit}")
        if len(readings) > 1 and self._combine is None:
            raise InputError(
                f"{name} answers {query} with {len(readings)} numbers; say which is the power, with `combine` under "
                '[receiver]: "mean", "max", "first" or "last"'
            )
        if self._combine in ("first", "last"):
            readings = readings[:1] if self._combine == "first" else readings[-1:]
        if np.isnan(readings).any():
            raise SpoiledSlot(f"{name} has no reading ({excerpt(reply)}); check its range and its triggering")
        if readings.max() > _HIGHEST_DBM if self._unit == "dBm" else readings.min() < _LOWEST_LINEAR:
            raise InputError(
                f"{name} answered {query} with {excerpt(reply)}, which is no power in {self._unit}; "
                "check `unit` and `query` under [receiver]"
            )
        return readings

    def _watch(self, reading: float) -> None:
        """Two mistakes show only in a series of readings."""
        self._recent.append(reading)
        if len(self._recent) < _READINGS_JUDGED or self.warnings:
            return
        if self._unit == "dBm" and all(0 < value < _LIKE_WATTS for value in self._recent):
            self.warnings.append(
                Notice("reading_unit", 'unit: the readings look like watts, not dBm; set `unit = "W"` under [receiver]')
            )
        elif len(set(self._recent)) == 1:
            self.warnings.append(
                Notice(
                    "stale_readings",
                    f"stale readings: the instrument gave the same value {_READINGS_JUDGED} times in a row; "
                    "`query` under [receiver] must start a new measurement, and wait for it",
                )
            )
