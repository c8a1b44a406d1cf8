"""Warnings about a stream, whatever signal it carries: its rate, lost samples and clipping."""

from collections import Counter

from rishil.model.arrays import ComplexArray
from rishil.model.errors import DeviceError, InputError
from rishil.model.notice import Notice
from rishil_drivers.receivers.sdr import tone
from rishil_drivers.receivers.sdr.arrivals import rates_agree
from rishil_drivers.receivers.sdr.stream import MOST_KEPT, Stream


class Health:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._notes: dict[str, str] = {}  # by code, so that each appears once
        self._breaks_at_start: Counter[str] | None = None

    @property
    def started(self) -> bool:
        """Whether a slot has been taken. What was lost before that cost nothing."""
        return self._breaks_at_start is not None

    @property
    def warnings(self) -> list[str]:
        at_start = self._breaks_at_start
        breaks = Counter() if at_start is None else self._stream.timeline.breaks.copy() - at_start
        lost = [
            Notice(
                "lost_samples",
                f"lost samples: {cause} {count} time(s), and any slot that was spoiled was repeated; "
                "lower the sample rate",
            )
            for cause, count in breaks.items()
        ]
        return [*self._notes.values(), *lost]

    def note(self, code: str, text: str) -> None:
        self._notes[code] = Notice(code, text)

    def check_rate(self, arrival_rate_hz: float, slot_samples: int, average_s: float) -> None:
        stream = self._stream
        if slot_samples / arrival_rate_hz > average_s + stream.timeout_s:
            raise DeviceError(
                f"{stream.name} gives only {arrival_rate_hz:.3g} samples a second, too few to fill a slot within "
                f"{stream.timeout_s:g} s; check its settings, and `sample_rate_hz`"
            )
        if slot_samples > MOST_KEPT:
            raise InputError(
                f"average_s is too long: the stream has about {arrival_rate_hz:.3g} samples a second, "
                f"and a slot may have {MOST_KEPT}"
            )
        stated_hz = stream.timeline.rate_hz or stream.timeline.tagged_rate_hz
        if stated_hz and not rates_agree(arrival_rate_hz, stated_hz):
            source = "`sample_rate_hz`" if stream.timeline.rate_hz else "the rx_rate tag"
            self.note(
                "sample_rate",
                f"sample rate: {arrival_rate_hz:.3g} samples a second arrive, not the {stated_hz:.3g} that {source} "
                "states; set `sample_rate_hz` to the rate at the sink, after any decimator, or lower the rate",
            )

    def add_slot(self, samples: ComplexArray) -> None:
        """`samples` is (count, channels)."""
        if self._breaks_at_start is None:
            self._breaks_at_start = self._stream.timeline.breaks.copy()
        if any(tone.is_clipped(channel) for channel in samples.T):
            self.note("clipping", "clipping: the samples reach the converter's limit; lower the radio's gain")
