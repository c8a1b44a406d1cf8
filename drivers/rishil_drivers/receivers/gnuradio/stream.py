"""A flowgraph's stream, read without pause by a thread: a queue that fills up keeps old samples and drops new ones."""

import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from rishil.model.arrays import ComplexArray
from rishil.model.errors import DeviceError, SpoiledSlot
from rishil.scheduler.devices import HostClock
from rishil_drivers.receivers.gnuradio.frames import decode_frame
from rishil_drivers.receivers.gnuradio.sink import Sink
from rishil_drivers.receivers.gnuradio.timeline import Timeline

MOST_KEPT = 1 << 24  # samples in a slot: 128 MB for each channel
_POLL_S = 0.02  # how soon a thread notices a deadline, or that it should stop
_RATE_SPAN_S = 0.2  # over which the rate is measured at the start; several of the slowest frames
_STEADY_RATE = 0.1  # two such rates that agree within this share mean that no backlog is draining


class Stream:
    def __init__(self, endpoint: str, channels: int, rate_hz: float | None, timeout_s: float) -> None:
        self.name = f"the GNU Radio receiver on {endpoint}"
        self.timeline = Timeline(channels, rate_hz)
        self.timeout_s = timeout_s
        self._settled_rate_hz = 1.0
        self._kept: deque[tuple[int, ComplexArray]] = deque()  # runs of samples, each with its first number
        self._keeping = False
        self._failure = ""  # once set, every wait raises it
        self._last_arrival_s = HostClock.now()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._read, args=[Sink(endpoint)], name="rishil stream", daemon=True)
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

    def jitter_s(self) -> float:
        with self._changed:
            return self.timeline.arrivals.jitter_s()

    def now(self) -> int:
        """The number of the sample that the radio is taking. Samples are kept from here until the next `take`."""
        with self._changed:
            self._keeping = True
            return self.timeline.arrivals.taken_by(HostClock.now())

    def take(self, first: int, count: int, *, patch: bool = False) -> ComplexArray:
        """Samples, (count, channels), once they have all arrived. `SpoiledSlot` if any is missing, except that `patch`
        fills gaps of known length with the mean."""
        end = first + count
        with self._changed:
            phase_breaks = self.timeline.phase_breaks.total()
            try:
                # By the rate at the start, so that a stream that has slowed to a trickle cannot stretch the deadline.
                due_s = (end - self.timeline.arrivals.taken_by(HostClock.now())) / self._settled_rate_hz
                self._wait(lambda: self.timeline.count >= end, 2 * max(due_s, 0))
                kept = [(at - first, run) for at, run in self._kept if first - len(run) < at < end]
                patch &= phase_breaks == self.timeline.phase_breaks.total()
            finally:
                self._keeping = False
                self._kept.clear()
        parts = [run[max(-at, 0) : count - at] for at, run in kept]
        if sum(map(len, parts)) < (count / 2 if patch else count):
            cause = self.timeline.last_break or "there were too many to keep"
            raise SpoiledSlot(f"{self.name} lost samples: {cause}; lower the sample rate")
        samples = np.concatenate(parts)
        if not np.isfinite(samples).all():
            raise SpoiledSlot(f"{self.name} sent NaN or infinite samples; check that the sink's type is complex")
        if len(samples) < count:
            samples = np.tile(samples.mean(0), (count, 1))
            for (at, _), part in zip(kept, parts, strict=True):
                samples[max(at, 0) :][: len(part)] = part
        return samples

    def close(self) -> None:
        self._fail("is closed; open it again")
        self._thread.join()

    def _wait(self, ready: Callable[[], bool], expected_s: float = 0.0) -> None:
        """There is one deadline for silence, and one for the whole wait, however samples trickle in."""
        began_s = HostClock.now()
        while not self._failure:
            if ready():
                return
            if (now_s := HostClock.now()) > max(began_s, self._last_arrival_s) + self.timeout_s:
                advice = (
                    "the flowgraph or its radio has stopped; restart it"
                    if self.timeline.count
                    else "check that the flowgraph is running, and that its ZMQ sink has this address"
                )
                raise DeviceError(f"no samples from {self.name} within {self.timeout_s:g} s; {advice}")
            if now_s > began_s + expected_s + 2 * self.timeout_s:
                raise DeviceError(f"{self.name} has fallen far behind; check the flowgraph, and lower the sample rate")
            self._changed.wait(_POLL_S)
        raise DeviceError(f"{self.name} {self._failure}")

    def _read(self, sink: Sink) -> None:
        try:
            while not self._failure:
                if frames := sink.receive(_POLL_S):
                    self._add(frames)
                    time.sleep(0)  # lets the waiting thread run, however fast the frames come
        except Exception as error:  # it reaches the user through the next wait
            self._fail(f"cannot be read: {error}")
        finally:
            sink.close()

    def _add(self, frames: list[bytes]) -> None:
        with self._changed:
            timeline, before, now_s = self.timeline, self.timeline.count, HostClock.now()
            for frame in frames:
                runs = list(timeline.place(decode_frame(frame), now_s))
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
