"""In each slot: one trigger, one transfer, and the checks that the trace is whole and new."""

import time

import numpy as np

from rishil.model.arrays import ComplexArray
from rishil.model.errors import SpoiledSlot
from rishil.model.notice import Notice
from rishil.scheduler.devices import HostClock
from rishil_drivers.receivers.scpi.replies import excerpt, numbers_in
from rishil_drivers.receivers.scpi.session import Session
from rishil_drivers.receivers.vna.dialects import DIALECTS
from rishil_drivers.receivers.vna.setup import Sweep, check_frequencies

_LATE_TRACE_S = 0.6  # LibreVNA 1.4 went on serving the previous sweep for up to 0.4 s after it reported the new one
_READ_AGAIN_S = 0.02
_MOST_EMPTY_WAITS = 2  # an analyzer whose traces have never come late is waited for only so often
_STALE = Notice(
    "stale_readings",
    "stale sweeps: the analyzer gave identical values twice in a row, which were not used; check its triggering",
)
_LIBREVNA_WARNINGS = {
    "DEV:STA:ADCOVER?": Notice("clipping", "clipping: the analyzer's converter is overloaded; lower `power_dbm`"),
    "DEV:STA:UNLEV?": Notice("unlevelled", "the analyzer cannot reach its output level; lower `power_dbm`"),
}


class Analyzer:
    """`sample_shape` is (points,) for a band, and () without one."""

    def __init__(self, session: Session, sweep: Sweep, sample_shape: tuple[int, ...], *, power_only: bool) -> None:
        self.identity, self.dialect, self.power_only = sweep.identity, sweep.dialect, power_only
        self.sample_time_s: float | None = None
        self.warnings: list[str] = []
        self._session, self._sweep, self._sample_shape = session, sweep, sample_shape
        self._commands = DIALECTS[sweep.dialect]
        self._last_trace = self._values(sweep.old_trace)
        self._points_changed = False
        self._empty_waits, self._has_been_late = 0, False

    def measure(self) -> complex | ComplexArray:
        with self._session.slot():
            trace = self._new_trace()
            self._check_status()
        if len(self._sweep.frequencies_hz) > 1:
            return trace.copy()
        sample = complex(trace.mean())  # at one frequency, every point measures the same
        if self._sample_shape:
            return np.full(self._sample_shape, sample)
        return complex(abs(sample)) if self.power_only else sample

    def close(self) -> None:
        self._session.close()

    def _new_trace(self) -> ComplexArray:
        """A trace that was swept wholly after this call began.

        An analyzer that misses a trigger, or reports a sweep too early, still holds the trace of the profile before.
        Noise makes real sweeps differ in every point, and the last point is the last to be replaced. So a trace whose
        last point has not changed is taken to be old, unless the analyzer can be shown to repeat itself exactly.
        """
        self._restore_points()
        self._trigger()
        reply = self._session.ask(self._sweep.data_query)
        if not self._is_old(reply):
            return self._checked_trace(reply)
        if late_reply := self._wait_for_late_trace():
            self._warn(_STALE)
            return self._checked_trace(late_reply)
        if self._sweeps_again_to(trace := self._checked_trace(reply)):
            return trace
        self._warn(_STALE)
        raise SpoiledSlot(
            f"{self._session.name} gave a stale trace, with values identical to those of the sweep before; "
            "check its triggering, and that no other program controls it"
        )

    def _is_old(self, reply: bytes) -> bool:
        trace, last = self._values(reply), self._last_trace
        return reply == self._sweep.old_trace or (len(trace) == len(last) > 0 and bool(trace[-1] == last[-1]))

    def _wait_for_late_trace(self) -> bytes | None:
        if self._empty_waits >= _MOST_EMPTY_WAITS and not self._has_been_late:
            return None
        deadline_s = HostClock.now() + self._sweep.longest_s + _LATE_TRACE_S
        while HostClock.now() < deadline_s:
            time.sleep(_READ_AGAIN_S)
            if not self._is_old(reply := self._session.ask(self._sweep.data_query)):
                self._has_been_late = True
                return reply
        self._empty_waits += 1
        return None

    def _sweeps_again_to(self, trace: ComplexArray) -> bool:
        """Whether `trace` is a true repeat, as from a simulator without noise.

        A short sweep of another length first overwrites it. If the next trigger brings it back, it was measured anew.
        """
        self._points_changed = True
        self._trigger(self._commands.points.format(points=3 if self._sweep.points == 2 else 2))
        self._restore_points()
        overwritten = self._values(self._session.ask_if_known(self._sweep.data_query) or b"")
        self._session.errors_after(query=self._commands.error_query)  # it may note that it has no data now
        self._trigger()
        again = self._checked_trace(self._session.ask(self._sweep.data_query))
        return np.array_equal(again, trace) and not np.array_equal(overwritten, trace)

    def _restore_points(self) -> None:
        if self._points_changed:
            command = self._commands.points.format(points=self._sweep.points)
            self._session.ask(command, "*OPC?", extra_s=self._sweep.longest_s)
            self._points_changed = False

    def _trigger(self, *settings: str) -> None:
        """Start one sweep, and wait for its end."""
        began_s = HostClock.now()
        done = self._session.ask(*settings, *self._commands.trigger, "*OPC?", extra_s=self._sweep.longest_s)
        self.sample_time_s = (began_s + HostClock.now()) / 2
        if done.lstrip(b"+") != b"1":
            self._session.disconnect()  # the replies may be out of step
            raise SpoiledSlot(f"{self._session.name} answered *OPC? with {excerpt(done)}, not 1")

    def _checked_trace(self, reply: bytes) -> ComplexArray:
        name, sweep = self._session.name, self._sweep
        trace = self._values(reply)
        if len(trace) != sweep.points:
            self._session.disconnect()  # the replies may be out of step
            raise SpoiledSlot(f"{name} answered {excerpt(reply)}: {len(trace)} point(s), not {sweep.points}")
        if not np.isfinite(trace).all():
            raise SpoiledSlot(f"{name} has no data ({excerpt(reply)}); check that it is sweeping")
        if self._commands.numbers_per_point == 3 and len(sweep.frequencies_hz) > 1:
            check_frequencies(name, numbers_in(reply)[::3], sweep.frequencies_hz)
        self._last_trace = trace
        return trace

    def _values(self, reply: bytes) -> ComplexArray:
        """The complex value of each point; empty if the reply is no trace."""
        numbers, per_point = numbers_in(reply), self._commands.numbers_per_point
        if len(numbers) % per_point:
            return np.empty(0, complex)
        return numbers[per_point - 2 :: per_point] + 1j * numbers[per_point - 1 :: per_point]

    def _check_status(self) -> None:
        session = self._session
        if errors := session.errors_after(query=self._commands.error_query):
            raise SpoiledSlot(f"{session.name} reports {errors}")
        if self.dialect == "librevna":
            if session.ask_text("DEV:STA:UNLO?") == "TRUE":
                raise SpoiledSlot(f"{session.name} has lost its frequency lock; check its reference")
            for query, warning in _LIBREVNA_WARNINGS.items():
                if session.ask_text(query) == "TRUE":
                    self._warn(warning)

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
