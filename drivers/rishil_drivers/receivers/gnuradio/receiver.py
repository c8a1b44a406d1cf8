"""From a stream of samples to one value a slot."""

import math
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from rishil.model.errors import DeviceError, InputError, SpoiledSlot
from rishil.scheduler.devices import HostClock
from rishil_drivers.receivers.gnuradio import tone
from rishil_drivers.receivers.gnuradio.pilot import Pilot
from rishil_drivers.receivers.gnuradio.stream import MOST_KEPT, Stream
from rishil_drivers.receivers.gnuradio.timeline import RESTART
from rishil_drivers.receivers.gnuradio.tone import Samples

_LATENCY_S = 0.02
_BUFFERED = 16384  # two full buffers between GNU Radio blocks
_LONGEST_BUFFERED_S = 0.6
_RATE_KNOWN_S = 3.0
_LOOKS_S = (0.25, 0.6, 1.5)
_LONGEST_LOOK = 1 << 21  # samples
_LEAST_SAMPLES = 64
_UNSTEADY = 0.3  # of the amplitude, from one half of a slot to the other
_STEPS_PER_TIMED_SLOT = 32


class StreamReceiver:
    def __init__(
        self,
        stream: Stream,
        *,
        allowed_offset_hz: float,
        tone_hz: float | None,
        average_s: float,
        guard_s: float | None,
        reference: bool,
        power_only: bool,
        timed_slot_s: float | None,
    ) -> None:
        self._stream, self._reference = stream, reference
        self.power_only, self.timed_slot_s = power_only, timed_slot_s
        self.sample_time_s: float | None = None
        self._coherent = not (reference or power_only)  # whether the phase rests on counting every sample
        self._notes: dict[str, str] = {}
        self._breaks: Counter[str] | None = None  # as they stood when the first sample was given
        self._uncounted: Counter[str] = Counter()
        self._listening_from = 0

        pace_hz = stream.settle()
        stated_hz = stream.timeline.rate_hz
        self.sample_rate_hz = rate_hz = stated_hz or pace_hz
        if not _is_near(pace_hz, rate_hz):
            self._notes["rate"] = (
                f"sample rate: {pace_hz:.3g} samples a second arrive, not the {rate_hz:.3g} that `sample_rate_hz` or "
                "the rx_rate tag states; correct it, or lower the rate"
            )
        self._origin = stream.now(), HostClock.now()
        self._count = max(_LEAST_SAMPLES, round(average_s * rate_hz))
        self._guard_s = guard_s
        self._check_options(tone_hz)
        self._pilot = Pilot(tone_hz, rate_hz, bool(stated_hz), allowed_offset_hz if self._coherent else math.inf)
        with suppress(SpoiledSlot):
            self._look_for_tone()

    @property
    def guard_s(self) -> float:
        if self._guard_s is not None:
            return self._guard_s
        buffered_s = _BUFFERED / (self._stream.pace_hz() or self.sample_rate_hz) + self._stream.jitter_s()
        return _LATENCY_S + min(buffered_s, _LONGEST_BUFFERED_S)

    @property
    def tone_hz(self) -> float | None:
        return self._pilot.frequency * self.sample_rate_hz if self._pilot.found else None

    @property
    def locked(self) -> bool:
        """A line at DC counts only after a second look, under the first profile."""
        return self._pilot.found and not (self._pilot.may_be_leak and self.sample_time_s is None)

    @property
    def warnings(self) -> list[str]:
        breaks = Counter() if self._breaks is None else self._stream.timeline.breaks.copy() - self._breaks
        lost = [
            f"lost samples: {cause} {count} time(s), and any slot that was hit was repeated; lower the sample rate"
            for cause, count in breaks.items()
        ]
        return [*self._pilot.warnings(), *self._notes.values(), *lost]

    def measure(self) -> complex:
        # A tone too weak to find in a long look is lost in one slot's noise, so the slots before it is found are
        # no worse for having been mixed at another frequency.
        if not self.locked:
            self._look_for_tone()
        first = self._after_guard()
        samples = self._take(first, self._count)
        halves, variance = self._amplitudes(samples, first, 2)
        self._pilot.watch(samples[:, -1], halves, variance)
        halves = np.abs(halves) if self.power_only else halves
        if abs(halves[1] - halves[0]) > max(7 * math.sqrt(2 * variance), _UNSTEADY * np.abs(halves).max()):
            raise SpoiledSlot(
                f"the tone at {self._stream.name} changed within the slot; raise `guard_s` if the stream lags, "
                "or use `reference` or `power_only` if the oscillators drift"
            )
        self.sample_time_s = self._time_s(first + (self._count - 1) / 2)
        self._check_rate()
        return complex(halves.mean())

    def listen(self) -> None:
        self._listening_from = self._stream.now()

    def heard(self) -> tuple[Samples, Samples]:
        assert self.timed_slot_s is not None
        first, step = self._listening_from, int(self.timed_slot_s * self.sample_rate_hz / _STEPS_PER_TIMED_SLOT)
        steps = (self._after_guard() - first) // step + _STEPS_PER_TIMED_SLOT
        samples = self._take(first, steps * step)
        frequency = self._frequency(samples[: self._count])
        if abs(frequency) * self.timed_slot_s * self.sample_rate_hz >= 1:
            samples = samples - samples.mean(0)  # the leak at DC
        within, across = tone.carrier(first, step, -frequency), tone.carrier(0, steps, -frequency * step)
        values = samples.T.reshape(-1, steps, step) @ within.astype(np.complex64) * across / step
        values = values[0] / self._usable(values[1]) if self._reference else values[0]
        return values, self._time_s(first + step * np.arange(steps) + (step - 1) / 2)

    def close(self) -> None:
        self._stream.close()

    def _check_options(self, tone_hz: float | None) -> None:
        rate = f"the stream has about {self.sample_rate_hz:.3g} samples a second"
        if tone_hz is not None and not abs(tone_hz) < self.sample_rate_hz / 2:
            raise InputError(f"tone_hz is the tone's offset from the radio's tuning, under half the rate; {rate}")
        if self._count > MOST_KEPT:
            raise InputError(f"average_s is too long: {rate}, and a slot may have {MOST_KEPT}")
        if self.timed_slot_s is not None and self.timed_slot_s * self.sample_rate_hz < _STEPS_PER_TIMED_SLOT:
            raise InputError(f"timed_slot_s is too short: {rate}, and a slot needs {_STEPS_PER_TIMED_SLOT}")

    def _check_rate(self) -> None:
        """A rate that was measured while a backlog drained is too high, and so the slots' times are wrong."""
        seconds = HostClock.now() - self._origin[1]
        if seconds > _RATE_KNOWN_S and not self._stream.timeline.rate_hz:
            pace_hz = (self._stream.timeline.count - self._origin[0]) / seconds
            if not _is_near(pace_hz, self.sample_rate_hz):
                self._notes["rate"] = (
                    f"sample rate: the stream began at {self.sample_rate_hz:.3g} samples a second and went on at "
                    f"{pace_hz:.3g}, so the slots' times are off; set `sample_rate_hz` under [receiver]"
                )

    def _after_guard(self) -> int:
        return self._stream.now() + math.ceil(self.guard_s * self._stream.pace_hz())

    def _time_s(self, sample: Any) -> Any:
        """On the host's clock, but counted in samples, as the tone's phase is."""
        return self._origin[1] + (sample - self._origin[0]) / self.sample_rate_hz

    def _look_for_tone(self) -> None:
        for seconds in _LOOKS_S:
            count = max(self._count, min(round(seconds * self._stream.pace_hz()), _LONGEST_LOOK))
            samples = self._stream.take(self._after_guard(), count, patch=True)
            if not self._pilot.find(samples[:, -1]) or count >= _LONGEST_LOOK:
                return

    def _take(self, first: int, count: int) -> Samples:
        try:
            samples = self._stream.take(first, count)
        except SpoiledSlot:
            self._check_phase()
            raise
        self._check_phase()
        if self._breaks is None:
            self._breaks = self._stream.timeline.breaks.copy()
        if any(tone.is_clipped(channel) for channel in samples.T):
            self._notes["clipping"] = "clipping: the samples reach the converter's limit; lower the radio's gain"
        return samples

    def _check_phase(self) -> None:
        """Slots from before and after a break of unknown length must not meet in one fix."""
        before, self._uncounted = self._uncounted, self._stream.timeline.uncounted.copy()
        for cause in self._uncounted - before:
            if self._coherent and self._breaks is not None and (cause == RESTART or self._pilot.frequency):
                self._pilot.found &= cause != RESTART
                raise DeviceError(
                    f"{self._stream.name} lost the tone's phase: {cause}, and the gap's length is unknown; "
                    "run again, with a lower sample rate or a reference channel if this recurs"
                )

    def _frequency(self, samples: Samples) -> float:
        """Where the phase is not counted on, the mixer may follow a drifting tone."""
        if not self._coherent:
            followed = tone.follow(samples[:, -1], self._pilot.frequency)
            if followed is None and self._reference:
                self._pilot.found = False
                raise SpoiledSlot(f"{self._stream.name} has no tone on its second channel, the reference; check it")
            self._pilot.frequency = self._pilot.frequency if followed is None else followed
        return self._pilot.frequency

    def _amplitudes(self, samples: Samples, first: int, parts: int) -> tuple[Samples, float]:
        frequency = self._frequency(samples)
        values, variance = tone.amplitudes(samples[:, 0], first, frequency, parts)
        if not self._reference:
            return values, variance
        reference = self._usable(tone.amplitudes(samples[:, 1], first, frequency, parts)[0])
        return values / reference, variance / float(np.abs(reference).min()) ** 2

    def _usable(self, reference: Samples) -> Samples:
        if not reference.all():
            raise SpoiledSlot(f"the reference channel of {self._stream.name} fell silent; check it")
        return reference


def _is_near(pace_hz: float, rate_hz: float) -> bool:
    return 0.7 < pace_hz / rate_hz < 1.4
