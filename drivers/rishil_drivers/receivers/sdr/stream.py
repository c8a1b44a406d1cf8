"""A radio's stream, read without pause by a thread: a queue that fills up keeps old samples and drops new ones."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from rishil.model.arrays import ComplexArray
from rishil.model.errors import DeviceError, SpoiledSlot
from rishil.scheduler.devices import HostClock
from rishil_drivers.receivers.sdr.source import Frame, Source
from rishil_drivers.receivers.sdr.timeline import Timeline

MOST_KEPT = 1 << 24  # samples in a slot: 128 MB for each channel
_POLL_S = 0.02  # how soon a wait notices its deadline
_RATE_SPAN_S = 0.2  # over which the rate is measured at the start; several of the slowest frames
_STEADY_RATE = 0.1  # two such rates that agree within this share mean that no backlog is draining

# The default guard, which covers what lies between the antenna and this process.
_LATENCY_S = 0.02  # the radio's driver and its USB transfers
_BUFFERED_SAMPLES = 16384  # two full buffers between GNU Radio blocks
_LONGEST_BUFFERED_S = 0.6  # at low rates the buffers do not fill
_DATED_GUARD_S = 0.005  # where the radio's clock dates the profile, only its filters and one USB transfer remain


class Stream:
    def __init__(
        self, source: Source, channels: int, rate_hz: float | None, guard_s: float | None, timeout_s: float
    ) -> None:
        self.name, self._source, self._guard_s = source.name, source, guard_s
        self._dated = False  # whether the radio's own clock gave the latest `now`
        self.timeline = Timeline(channels, rate_hz)
        self.timeout_s = timeout_s
        self._settled_rate_hz = 1.0
        self._kept: deque[tuple[int, ComplexArray]] = deque()  # runs of samples, each with its first number
        self._keeping = False
        self._failure = ""  # once set, every wait raises it
        self._last_arrival_s = HostClock.now()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._read, name="rishil stream", daemon=True)
        self._thread.start()

    def settle(self) -> float:
        """Wait for the first samples and for any backlog to pass. Returns the samples a second."""
        timeline, rates_hz = self.timeline, [0.0]
        with self._changed:
            self._wait(lambda: timeline.count > 0)
            give_up_s = HostClock.now() + self.timeout_s
            while True:
                since_s, count = self._last_arrival_s, timeline.count
                self._wait(lambda: self._last_arrival_s > since_s + _RATE_SPAN_S, _RATE_SPAN_S)  # noqa: B023 - called at once
                rates_hz.append((timeline.count - count) / (self._last_arrival_s - since_s))
                if abs(rates_hz[-1] - rates_hz[-2]) < _STEADY_RATE * rates_hz[-1] or HostClock.now() > give_up_s:
                    timeline.arrivals.forget(since_s - _RATE_SPAN_S)
                    self._settled_rate_hz = timeline.arrivals.rate_hz() or rates_hz[-1]
                    return self._settled_rate_hz

    def arrival_rate_hz(self) -> float:
        with self._changed:
            return self.timeline.arrivals.rate_hz()

    @property
    def guard_s(self) -> float:
        if self._guard_s is not None:
            return self._guard_s
        if self._dated:
            return _DATED_GUARD_S
        with self._changed:
            arrivals = self.timeline.arrivals
            buffered_s = _BUFFERED_SAMPLES / (arrivals.rate_hz() or self._settled_rate_hz) + arrivals.jitter_s()
        return _LATENCY_S + min(buffered_s, _LONGEST_BUFFERED_S)

    def now(self) -> int:
        """The number of the sample that the radio is taking. Samples are kept from here until they are taken."""
        with self._changed:
            self._keeping, arrived = True, self.timeline.count
            self._source.want(True)
            self._wait(lambda: self._source.is_sending)
            by_arrivals = self.timeline.arrivals.taken_by(HostClock.now())
            by_clock = self.timeline.sample_at(self._source.asked_at)
            # Some drivers answer with a time that has nothing to do with their samples' stamps.
            latest = by_arrivals + self.timeout_s * self._settled_rate_hz
            self._dated = by_clock is not None and arrived <= by_clock <= latest
            return max(by_arrivals, by_clock) if by_clock is not None and self._dated else by_arrivals

    def after_guard(self) -> int:
        """The first sample that is sure to have been taken after this call."""
        return self.now() + math.ceil(self.guard_s * self.arrival_rate_hz())

    def take(self, first: int, count: int, *, patch: bool = False) -> ComplexArray:
        """Samples, (count, channels), once they have all arrived. `SpoiledSlot` if any is missing, except that `patch`
        fills gaps of known length with the mean."""
        kept, unbroken = self._runs(first, count, lambda: self.timeline.count >= first + count)
        kept, patch = [(at, run) for at, run in kept if at < count], patch and unbroken
        parts = [run[max(-at, 0) : count - at] for at, run in kept]
        if sum(map(len, parts)) < (count / 2 if patch else count):
            raise self._lost()
        samples = self._joined(parts)
        if len(samples) < count:
            samples = np.tile(samples.mean(0), (count, 1))
            for (at, _), part in zip(kept, parts, strict=True):
                samples[max(at, 0) :][: len(part)] = part
        return samples

    def gather(self, first: int, count: int) -> ComplexArray:
        """The next `count` samples that arrive from `first` on, (count, channels), joined across gaps of known length.

        After any other gap, a sample's number no longer proves that it was taken late enough: `SpoiledSlot`.
        """
        kept, unbroken = self._runs(
            first, count, lambda: sum(max(0, min(len(run), at + len(run) - first)) for at, run in self._kept) >= count
        )
        if not unbroken:
            raise self._lost()
        return self._joined([run[max(-at, 0) :] for at, run in kept])[:count]

    def close(self) -> None:
        self._fail("is closed; open it again")
        self._source.interrupt()
        self._thread.join()

    def _runs(self, first: int, count: int, ready: Callable[[], bool]) -> tuple[list[tuple[int, ComplexArray]], bool]:
        """Once `ready`: the runs that reach past `first`, numbered from it, and whether every gap's length is known."""
        with self._changed:
            phase_breaks = self.timeline.phase_breaks.total()
            try:
                # By the rate at the start, so that a stream that has slowed to a trickle cannot stretch the deadline.
                due_s = (first + count - self.timeline.arrivals.taken_by(HostClock.now())) / self._settled_rate_hz
                self._wait(ready, 2 * max(due_s, 0))
                kept = [(at - first, run) for at, run in self._kept if at + len(run) > first]
                return kept, phase_breaks == self.timeline.phase_breaks.total()
            finally:
                self._keeping = False
                self._kept.clear()
                self._source.want(False)

    def _joined(self, parts: list[ComplexArray]) -> ComplexArray:
        samples = np.concatenate(parts)
        if not np.isfinite(samples).all():
            raise SpoiledSlot(f"{self.name} sent NaN or infinite samples; check that their type is complex")
        return samples

    def _lost(self) -> SpoiledSlot:
        cause = self.timeline.last_break or "there were too many to keep"
        return SpoiledSlot(f"{self.name} lost samples: {cause}; lower the sample rate")

    def _wait(self, ready: Callable[[], bool], expected_s: float = 0.0) -> None:
        """There is one deadline for silence, and one for the whole wait, however samples trickle in."""
        began_s = HostClock.now()
        while not self._failure:
            if ready():
                return
            if (now_s := HostClock.now()) > max(began_s, self._last_arrival_s) + self.timeout_s:
                advice = self._source.advice[self.timeline.count > 0]
                raise DeviceError(f"no samples from {self.name} within {self.timeout_s:g} s; {advice}")
            if now_s > began_s + expected_s + 2 * self.timeout_s:
                raise DeviceError(
                    f"{self.name} has fallen far behind; check that it still runs, and lower the sample rate"
                )
            self._changed.wait(_POLL_S)
        raise DeviceError(f"{self.name} {self._failure}")

    def _read(self) -> None:
        try:
            while not self._failure:
                if frames := self._source.receive():
                    self._add(frames)
                    time.sleep(0)  # lets the waiting thread run, however fast the frames come
        except Exception as error:  # it reaches the user through the next wait
            self._fail(f"cannot be read: {error}")
        finally:
            self._source.close()

    def _add(self, frames: list[Frame]) -> None:
        with self._changed:
            timeline, before, now_s = self.timeline, self.timeline.count, HostClock.now()
            for frame in frames:
                runs = list(timeline.place(frame, now_s))
                self._kept.extend(runs if self._keeping else ())
            while self._kept and self._kept[0][0] < timeline.count - 2 * MOST_KEPT:
                self._kept.popleft()
            if timeline.count > before:
                self._last_arrival_s = now_s
                timeline.arrivals.add(now_s, timeline.count)
                self._changed.notify_all()

    def _fail(self, why: str) -> None:
        with self._changed:
            self._failure = self._failure or why
            self._changed.notify_all()
