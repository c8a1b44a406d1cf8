"""When samples reached this host, and from that, which sample the radio is taking now. No I/O."""

import math
from collections import deque

import numpy as np

from rishil.model.arrays import RealArray

_HISTORY_S = 4.0  # long enough to outlast a stall, and short enough to follow a change of rate
_FEWEST_KEPT = 16  # arrivals, however old, so that a slow stream still has a rate
_SPACING_S = 0.004  # at most one arrival is kept in this time, which bounds the history at 1000


class Arrivals:
    """Queues hide old samples, but the rate of arrival tells how many there must be."""

    def __init__(self) -> None:
        self._history: deque[tuple[float, int]] = deque()  # the host's time, and the samples up to then

    def add(self, time_s: float, count: int) -> None:
        if self._history and time_s // _SPACING_S == self._history[-1][0] // _SPACING_S:
            self._history.pop()
        self._history.append((time_s, count))
        while len(self._history) > _FEWEST_KEPT and self._history[0][0] < time_s - _HISTORY_S:
            self._history.popleft()

    def forget(self, before_s: float) -> None:
        while len(self._history) > 2 and self._history[1][0] < before_s:
            self._history.popleft()

    def rate_hz(self) -> float:
        """Samples a second: the median over spans of a third of the history, which a stall or a burst does not move."""
        history = np.array(self._history).reshape(-1, 2)
        span = max(1, len(history) // 3)
        seconds, samples = (history[span:] - history[:-span]).T
        return float(np.median(samples / seconds)) if len(seconds) else 0.0

    def taken_by(self, time_s: float) -> int:
        """The samples that the radio has taken, arrived or not, judged by the promptest of the recent frames."""
        return math.ceil(np.max(self._extrapolated(time_s), initial=0))

    def jitter_s(self) -> float:
        """How much later than the promptest frame a typical one came. On a busy host even the promptest is late."""
        counts, rate_hz = self._extrapolated(0.0), self.rate_hz()
        return float(counts.max() - np.median(counts)) / rate_hz if rate_hz else 0.0

    def _extrapolated(self, time_s: float) -> RealArray:
        """The count at `time_s` that each arrival implies: count + (time_s − its time) · rate."""
        times, counts = np.array(self._history).reshape(-1, 2).T
        return counts + (time_s - times) * self.rate_hz()


def rates_agree(measured_hz: float, stated_hz: float) -> bool:
    """A busy host can distort a measured rate by tens of percent; a decimator changes it by a factor of 2 or more."""
    return 0.7 < measured_hz / stated_hz < 1.4
