"""Where each frame belongs in the radio's own count of samples, and what its tags say of breaks. No I/O.

UHD and Soapy sources put the tags `rx_time`, `rx_rate` and `rx_freq` on their first sample, and again only after an
overflow or a retune; a radio with no hardware time, such as a HackRF or a Pluto, leaves out `rx_time`. A driver
that connects to a running flowgraph has missed the first set.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from rishil.model.arrays import ComplexArray
from rishil.model.errors import DeviceError
from rishil_drivers.receivers.sdr.arrivals import Arrivals, rates_agree
from rishil_drivers.receivers.sdr.source import OVERFLOW_TAG, SAMPLE_BYTES, Frame, RadioTime

DROP, OVERFLOW, RESTART = "ZeroMQ dropped messages", "the radio overflowed", "the flowgraph restarted"
RETUNE, POSSIBLE_RETUNE = "the radio was retuned", "the radio may have been retuned"

_WHOLE_SAMPLE = 0.02  # a gap this near to a whole number of samples is exact: at most 4 degrees of the tone's phase
_STAMP_S = 1e-9  # SoapySDR's stamps are whole nanoseconds, which above 20 MS/s is coarser than that
_CLOCK_SLACK_S = 1.0  # a gap may be this much longer than the host's clock bears out
_ITEM_SIZES_JUDGED = 4  # frames in a row; a dropped message can fake one wrong size, but not the same one so often
_LONGEST_BUFFER_S = 0.15  # twice a HackRF's at its lowest rate; a source that goes longer untagged does not tag each
_TAGS = ("rx_time", "rx_rate", "rx_freq", OVERFLOW_TAG)


class _Stamp(NamedTuple):
    """A sample's number, and its `rx_time`."""

    sample: int
    whole_s: int
    fraction_s: float

    def seconds_to(self, whole_s: int, fraction_s: float) -> float:
        return whole_s - self.whole_s + (fraction_s - self.fraction_s)


class Timeline:
    """Lost samples keep their numbers, so that a tone's phase, and time, follow from a sample's number.

    `rate_hz` is the user's `sample_rate_hz`, if there is one.
    """

    def __init__(self, channels: int, rate_hz: float | None) -> None:
        self.count = 0
        self.arrivals = Arrivals()
        self.breaks: Counter[str] = Counter()  # by cause, the times that samples were lost
        self.phase_breaks: Counter[str] = Counter()  # by cause, the times that the tone's phase became unknown
        self.last_break = ""
        self.tagged_rate_hz: float | None = None  # the radio's own, which a decimator passes on unchanged
        self.retuned_by_hz = 0.0  # since the first `rx_freq` tag
        self._channels, self._users_rate_hz = channels, rate_hz
        self._last_header: tuple[int, int] | None = None  # its index, and the bytes that followed it
        self._item_sizes: deque[float] = deque(maxlen=_ITEM_SIZES_JUDGED)
        self._start = 0  # the number of the first sample since the flowgraph started, or since we connected
        self._stamp: _Stamp | None = None
        self._tuning_hz: float | None = None
        self._untagged = self._longest_untagged = 0  # samples received with no `rx_freq` tag: lately, and ever

    @property
    def rate_hz(self) -> float | None:
        """The exact rate of the stream: the user's, or else the tag's if samples do arrive at about that rate."""
        if self._users_rate_hz or not self.tagged_rate_hz:
            return self._users_rate_hz
        measured_hz = self.arrivals.rate_hz()
        return self.tagged_rate_hz if not measured_hz or rates_agree(measured_hz, self.tagged_rate_hz) else None

    def place(self, frame: Frame, time_s: float) -> Iterator[tuple[int, ComplexArray]]:
        """Each unbroken run in the frame: the number of its first sample, and the samples, (n, channels)."""
        if len(frame.payload) % (SAMPLE_BYTES * self._channels):
            raise self._wrong_items(f"a frame of {len(frame.payload)} bytes")
        samples = np.frombuffer(frame.payload, "<c8").reshape(-1, self._channels)
        done = 0
        if frame.first is not None:
            self._follow_header(frame.first, len(frame.payload), time_s)
            radio_tags = [tag for tag in frame.tags if tag.key in _TAGS]
            for item, tags in groupby(sorted(radio_tags, key=lambda tag: tag.item), lambda tag: tag.item):
                if 0 <= item - frame.first < len(samples):
                    yield self._advance(samples[done : item - frame.first])
                    done = item - frame.first
                    self._follow_tags({tag.key: tag.value for tag in tags}, time_s)  # each channel brings a copy
        yield self._advance(samples[done:])

    def sample_at(self, time: RadioTime | None) -> int | None:
        """The number of the sample at a time on the radio's clock, if its samples are stamped."""
        if time is None or self._stamp is None or not (rate_hz := self.rate_hz):
            return None
        return self._stamp.sample + math.ceil(self._stamp.seconds_to(*time) * rate_hz)

    def _advance(self, samples: ComplexArray) -> tuple[int, ComplexArray]:
        self.count += len(samples)
        self._untagged += len(samples)
        return self.count - len(samples), samples

    def _follow_header(self, first: int, size: int, time_s: float) -> None:
        """The header counts the items that the sink has sent, so it shows a dropped message and a restart."""
        previous, self._last_header = self._last_header, (first, size)
        if previous is None:
            return
        (previous_first, previous_size), item_bytes = previous, SAMPLE_BYTES * self._channels
        if first > previous_first:
            self._item_sizes.append(found_bytes := previous_size / (first - previous_first))
            if self._item_sizes.count(found_bytes) == _ITEM_SIZES_JUDGED and found_bytes != item_bytes:
                raise self._wrong_items(f"items of {found_bytes:g} bytes")
        missing = first - previous_first - previous_size // item_bytes
        if missing > 0:
            self._skip(DROP, missing, exact=True)
        elif missing < 0:
            self._stamp = None
            self._skip(RESTART, self._missing_by_host_clock(time_s), exact=False)
            self._start = self.count

    def _follow_tags(self, tags: dict[str, Any], time_s: float) -> None:
        """`tags` all sit on the next sample."""
        if _is_positive(tags.get("rx_rate")):
            self.tagged_rate_hz = float(tags["rx_rate"])
        count_before = self.count
        match tags.get("rx_time"):
            case (int(whole_s), float(fraction_s)) if math.isfinite(fraction_s):
                self._follow_time(whole_s, fraction_s, time_s)
        if OVERFLOW_TAG in tags and self.count == count_before:  # the radio has no time, or one that hides the gap
            self._skip(OVERFLOW, self._missing_by_host_clock(time_s), exact=False)
        if _is_positive(tags.get("rx_freq")):
            self._follow_tuning(float(tags["rx_freq"]), "rx_time" in tags, self.count > count_before, time_s)

    def _follow_time(self, whole_s: int, fraction_s: float, time_s: float) -> None:
        """From two stamps, the samples lost between them: (time between) · rate − (samples between)."""
        stamp, rate_hz = self._stamp, self.rate_hz
        if stamp and rate_hz:
            missing = stamp.seconds_to(whole_s, fraction_s) * rate_hz - (self.count - stamp.sample)
            # Behind a decimator a tag moves to the nearest sample, so it gives a gap only to within one sample.
            decimated = self.tagged_rate_hz is not None and not math.isclose(self.tagged_rate_hz, rate_hz, rel_tol=1e-6)
            if 0.5 <= missing < self._missing_by_host_clock(time_s) + _CLOCK_SLACK_S * rate_hz:
                exact = abs(missing - round(missing)) < _WHOLE_SAMPLE + _STAMP_S * rate_hz and not decimated
                self._skip(OVERFLOW, max(1, round(missing)), exact=exact)
            elif abs(missing) >= (1 if decimated else 0.5):  # someone has set the radio's time
                self._skip(OVERFLOW, self._missing_by_host_clock(time_s), exact=False)
        elif self.count > self._start:
            self._skip(OVERFLOW, self._missing_by_host_clock(time_s), exact=False)
        self._stamp = _Stamp(self.count, whole_s, fraction_s)

    def _follow_tuning(self, tuning_hz: float, timed: bool, after_overflow: bool, time_s: float) -> None:
        """A retune gives the oscillator a new phase, even one to the same frequency.

        With no `rx_time` beside it, a tag that brings no new frequency is all that shows of an overflow.
        """
        previous_hz, self._tuning_hz = self._tuning_hz, tuning_hz
        self.retuned_by_hz += 0.0 if previous_hz is None else tuning_hz - previous_hz
        self._untagged, self._longest_untagged = 0, max(self._longest_untagged, self._untagged)
        if self.count == self._start:
            return
        if previous_hz is not None and tuning_hz != previous_hz:
            self.phase_breaks[RETUNE] += 1
        elif previous_hz is None or not (after_overflow or self._tags_every_buffer()):
            if not timed:
                self._skip(OVERFLOW, self._missing_by_host_clock(time_s), exact=False)
            if timed and not after_overflow:
                self.phase_breaks[RETUNE] += 1
            elif previous_hz is None:
                self.phase_breaks[POSSIBLE_RETUNE] += 1

    def _tags_every_buffer(self) -> bool:
        """Such a source's tags mean nothing. One long stretch without a tag shows for good that this is not one."""
        return self._longest_untagged < _LONGEST_BUFFER_S * (self.rate_hz or self.arrivals.rate_hz() or math.inf)

    def _missing_by_host_clock(self, time_s: float) -> int:
        return max(1, self.arrivals.taken_by(time_s) - self.count)

    def _skip(self, cause: str, missing: int, *, exact: bool) -> None:
        self.count += missing
        self.last_break = cause
        self.breaks[cause] += 1
        if not exact:
            self.phase_breaks[cause] += 1

    def _wrong_items(self, found: str) -> DeviceError:
        if self._channels == 2:
            return DeviceError(f"it sent {found}; `reference` needs the type complex and a vector length of 2")
        return DeviceError(
            f"it sent {found}; use a stream sink of type complex, "
            "with a vector length of 1, or of 2 and `reference = true` under [receiver]"
        )


def _is_positive(value: Any) -> bool:
    return isinstance(value, int | float) and 0 < value < math.inf
