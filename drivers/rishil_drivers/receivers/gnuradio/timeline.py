"""Where each frame belongs in the radio's own count of samples, and which sample it is taking now. No I/O."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rishil.model.errors import DeviceError
from rishil_drivers.receivers.gnuradio.frames import Frame

DROP, OVERFLOW, RESTART = "ZeroMQ dropped messages", "the radio overflowed", "the flowgraph restarted"

_HISTORY_S = 4.0
_SPACING_S = 0.004


class Arrivals:
    """When samples reached this host. Queues hide old samples, but the pace tells how many there must be."""

    def __init__(self) -> None:
        self._seen: deque[tuple[float, int]] = deque()  # time, samples so far

    def add(self, time_s: float, count: int) -> None:
        if self._seen and time_s // _SPACING_S == self._seen[-1][0] // _SPACING_S:
            self._seen.pop()
        self._seen.append((time_s, count))
        while len(self._seen) > 16 and self._seen[0][0] < time_s - _HISTORY_S:
            self._seen.popleft()

    def forget(self, before_s: float) -> None:
        while len(self._seen) > 2 and self._seen[1][0] < before_s:
            self._seen.popleft()

    def pace_hz(self) -> float:
        """Samples a second; a median, which a stall or a burst does not move."""
        seen = np.array(self._seen).reshape(-1, 2)
        step = max(1, len(seen) // 3)
        seconds, samples = (seen[step:] - seen[:-step]).T
        return float(np.median(samples / seconds)) if len(seconds) else 0.0

    def taken_by(self, time_s: float) -> int:
        """The samples that the radio has taken, arrived or not, judged by the promptest of the recent frames."""
        return math.ceil(np.max(self._implied(time_s), initial=0))

    def jitter_s(self) -> float:
        """How much later than the promptest frame a typical one came. On a busy host even the promptest is late."""
        implied, pace_hz = self._implied(0.0), self.pace_hz()
        return float(implied.max() - np.median(implied)) / pace_hz if pace_hz else 0.0

    def _implied(self, time_s: float) -> NDArray[Any]:
        times, counts = np.array(self._seen).reshape(-1, 2).T
        return counts + (time_s - times) * self.pace_hz()


class Timeline:
    """Lost samples keep their numbers, so that a tone's phase, and time, follow from a sample's number."""

    def __init__(self, channels: int, rate_hz: float | None) -> None:
        self.rate_hz = rate_hz  # exact, from the user or an rx_rate tag
        self.count = 0
        self.arrivals = Arrivals()
        self.breaks: Counter[str] = Counter()
        self.uncounted: Counter[str] = Counter()  # the breaks whose length had to be guessed
        self.last_break = ""
        self._channels = channels
        self._last: tuple[int, int] | None = None  # the previous header's index, and the bytes that followed it
        self._item_sizes: deque[float] = deque(maxlen=4)
        self._stamp: tuple[int, int, float] | None = None  # a sample, and its rx_time in whole and part seconds

    def place(self, frame: Frame, time_s: float) -> Iterator[tuple[int, NDArray[Any]]]:
        """Each unbroken run in the frame: the number of its first sample, and the samples, (n, channels)."""
        if len(frame.payload) % (8 * self._channels):
            raise self._wrong_items(f"a frame of {len(frame.payload)} bytes")
        samples = np.frombuffer(frame.payload, "<c8").reshape(-1, self._channels)
        done = 0
        if frame.first is not None:
            self._follow_header(frame.first, len(frame.payload), time_s)
            for tag in frame.tags:
                if tag.key == "rx_rate" and isinstance(tag.value, int | float) and 0 < tag.value < math.inf:
                    self.rate_hz = float(tag.value)
            for item, key, value in sorted(frame.tags, key=lambda tag: tag.item):
                if key == "rx_time" and _is_time(value) and 0 <= item - frame.first < len(samples):
                    yield self._advance(samples[done : item - frame.first])
                    done = item - frame.first
                    self._follow_stamp(value[0], value[1], time_s)
        yield self._advance(samples[done:])

    def _advance(self, samples: NDArray[Any]) -> tuple[int, NDArray[Any]]:
        self.count += len(samples)
        return self.count - len(samples), samples

    def _follow_header(self, first: int, size: int, time_s: float) -> None:
        last, self._last = self._last, (first, size)
        if last is None:
            return
        if first > last[0]:
            self._item_sizes.append(last[1] / (first - last[0]))
            if self._item_sizes.count(item_bytes := self._item_sizes[0]) == 4 and item_bytes != 8 * self._channels:
                raise self._wrong_items(f"items of {item_bytes:g} bytes")
        missing = first - last[0] - last[1] // (8 * self._channels)
        if missing > 0:
            self._skip(DROP, missing, time_s)
        elif missing < 0:
            self._stamp = None
            self._skip(RESTART, None, time_s)

    def _follow_stamp(self, whole_s: int, part_s: float, time_s: float) -> None:
        """A radio stamps its first sample, and the first after each overflow."""
        if self._stamp == (self.count, whole_s, part_s):
            return  # each channel brings its own copy
        if self._stamp and self.rate_hz:
            sample, whole, part = self._stamp
            missing = round((whole_s - whole + (part_s - part)) * self.rate_hz) - (self.count - sample)
            # A jump that the host's clock does not bear out means that someone set the radio's time.
            believable = missing > 0 and self.count + missing < self.arrivals.taken_by(time_s) + self.rate_hz
            if missing:
                self._skip(OVERFLOW, missing if believable else None, time_s)
        elif self.count:
            self._skip(OVERFLOW, None, time_s)
        self._stamp = self.count, whole_s, part_s

    def _skip(self, cause: str, missing: int | None, time_s: float) -> None:
        self.last_break = cause
        self.breaks[cause] += 1
        if missing is None:
            self.uncounted[cause] += 1
            missing = max(1, self.arrivals.taken_by(time_s) - self.count)
        self.count += missing

    def _wrong_items(self, found: str) -> DeviceError:
        if self._channels == 2:
            return DeviceError(f"it sent {found}; `reference` needs the type complex and a vector length of 2")
        return DeviceError(
            f"it sent {found}; use a stream sink of type complex, "
            "with a vector length of 1, or of 2 and `reference = true` under [receiver]"
        )


def _is_time(value: Any) -> bool:
    match value:
        case (int(), float(part_s)):
            return abs(part_s) < 1e12
    return False
