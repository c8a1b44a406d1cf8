"""From a stream that carries a tone to one value a slot."""

import math
from collections import Counter
from contextlib import suppress
from typing import TypeVar

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.errors import InputError, SpoiledSlot
from rishil.scheduler.devices import HostClock
from rishil_drivers.receivers.sdr import tone
from rishil_drivers.receivers.sdr.arrivals import rates_agree
from rishil_drivers.receivers.sdr.health import Health
from rishil_drivers.receivers.sdr.pilot import Pilot
from rishil_drivers.receivers.sdr.stream import Stream
from rishil_drivers.receivers.sdr.timeline import OVERFLOW, RETUNE

_SEARCHES_S = (0.25, 0.6, 1.5)  # ever longer searches for the tone, until its frequency is known well enough
_LONGEST_SEARCH = 1 << 21  # samples; their FFT takes about 0.1 s
_RATE_KNOWN_S = 3.0  # after this long, any backlog of the start has little weight in the measured rate
_FEWEST_SAMPLES = 64  # in a slot, so that each half gives an estimate of its noise
_STEPS_PER_TIMED_SLOT = 32  # places a slot's edges to 3 %, well within the tenth that is dropped at each end

# A slot is spoiled if its two halves differ by more than both of these.
_UNSTEADY_SIGMAS = 7  # of the noise, which is itself estimated from few samples
_UNSTEADY_SHARE = 0.3  # of the amplitude; phase noise and a small offset stay below it

Times = TypeVar("Times", float, RealArray)


class ToneReceiver:
    def __init__(
        self,
        stream: Stream,
        *,
        allowed_offset_hz: float,
        tone_hz: float | None,
        average_s: float,
        reference: bool,
        power_only: bool,
        timed_slot_s: float | None,
    ) -> None:
        self.power_only, self.timed_slot_s = power_only, timed_slot_s
        self.sample_time_s: float | None = None
        self.phase_epoch = 0  # goes up whenever later samples have a new, unknown phase
        self._stream, self._reference, self._health = stream, reference, Health(stream)
        self._coherent = not (reference or power_only)  # whether the phase rests on counting every sample
        self._phase_breaks: Counter[str] = Counter()  # those that have been dealt with
        self._retuned_by_hz = 0.0
        self._listening_from = 0

        arrival_rate_hz = stream.settle()
        exact_rate_hz = stream.timeline.rate_hz
        self.sample_rate_hz = rate_hz = exact_rate_hz or arrival_rate_hz
        self._origin = stream.now(), HostClock.now()  # a sample's number, and its time
        self._slot_samples = max(_FEWEST_SAMPLES, round(average_s * rate_hz))
        self._health.check_rate(arrival_rate_hz, self._slot_samples, average_s)
        self._check_options(tone_hz)
        self._pilot = Pilot(tone_hz, rate_hz, bool(exact_rate_hz), allowed_offset_hz if self._coherent else math.inf)
        with suppress(SpoiledSlot):
            self._follow_phase_breaks(in_slot=False)
            self._search_for_tone()

    @property
    def guard_s(self) -> float:
        return self._stream.guard_s

    @property
    def tone_hz(self) -> float | None:
        return self._pilot.frequency * self.sample_rate_hz if self._pilot.found else None

    @property
    def locked(self) -> bool:
        """A line at DC counts only after a second search, under the first profile."""
        return self._pilot.found and not (self._pilot.may_be_leak and self.sample_time_s is None)

    @property
    def warnings(self) -> list[str]:
        return [*self._pilot.warnings(), *self._health.warnings]

    def measure(self) -> complex:
        self._follow_phase_breaks(in_slot=False)
        # A tone too weak to find in a long search is lost in one slot's noise, so the slots before it is found are
        # no worse for having been mixed at another frequency.
        if not self.locked:
            before = self._pilot.frequency
            self._search_for_tone()
            if self.phase_epoch and self._pilot.frequency != before:  # it moved in a retune, and its phase with it
                self.phase_epoch += 1
        first = self._stream.after_guard()
        samples = self._take(first, self._slot_samples)
        halves, variance = self._amplitudes(samples, first, 2)
        self._pilot.add_slot(samples[:, -1], halves, variance)
        halves = np.abs(halves) if self.power_only else halves
        allowed_change = max(_UNSTEADY_SIGMAS * math.sqrt(2 * variance), _UNSTEADY_SHARE * np.abs(halves).max())
        if abs(halves[1] - halves[0]) > allowed_change:
            raise SpoiledSlot(
                f"the tone at {self._stream.name} changed within the slot; raise `guard_s` if the stream lags, "
                "or use `reference` or `power_only` if the oscillators drift"
            )
        self.sample_time_s = self._time_s(first + (self._slot_samples - 1) / 2)
        self._check_later_rate()
        return complex(halves.mean())

    def listen(self) -> None:
        self._listening_from = self._stream.now()

    def heard(self) -> tuple[ComplexArray, RealArray]:
        """The tone's amplitude since `listen`, as a mean over each short step, and the steps' times."""
        assert self.timed_slot_s is not None
        first, step = self._listening_from, int(self.timed_slot_s * self.sample_rate_hz / _STEPS_PER_TIMED_SLOT)
        steps = (self._stream.after_guard() - first) // step + _STEPS_PER_TIMED_SLOT
        samples = self._take(first, steps * step)
        frequency = self._frequency(samples[: self._slot_samples])
        if abs(frequency) * self.timed_slot_s * self.sample_rate_hz >= 1:
            samples = samples - samples.mean(0)  # the leak at DC
        # The mixer's wave is the product of its course within a step and its phase at each step's start.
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
        if self.timed_slot_s is not None and self.timed_slot_s * self.sample_rate_hz < _STEPS_PER_TIMED_SLOT:
            raise InputError(f"timed_slot_s is too short: {rate}, and a slot needs {_STEPS_PER_TIMED_SLOT}")

    def _check_later_rate(self) -> None:
        """A rate that was measured while a backlog drained is too high, and so the slots' times are wrong."""
        seconds = HostClock.now() - self._origin[1]
        if seconds > _RATE_KNOWN_S and self.sample_rate_hz != self._stream.timeline.rate_hz:
            arrival_rate_hz = (self._stream.timeline.count - self._origin[0]) / seconds
            if not rates_agree(arrival_rate_hz, self.sample_rate_hz):
                self._health.note(
                    "sample_rate",
                    f"sample rate: the stream began at {self.sample_rate_hz:.3g} samples a second and went on at "
                    f"{arrival_rate_hz:.3g}, so the slots' times are off; set `sample_rate_hz` under [receiver]",
                )

    def _time_s(self, sample: Times) -> Times:
        """On the host's clock, but counted in samples, as the tone's phase is."""
        return self._origin[1] + (sample - self._origin[0]) / self.sample_rate_hz

    def _search_for_tone(self) -> None:
        for seconds in _SEARCHES_S:
            count = max(self._slot_samples, min(round(seconds * self._stream.arrival_rate_hz()), _LONGEST_SEARCH))
            samples = self._stream.take(self._stream.after_guard(), count, patch=True)
            if not self._pilot.find(samples[:, -1]) or count >= _LONGEST_SEARCH:
                return

    def _take(self, first: int, count: int) -> ComplexArray:
        try:
            samples = self._stream.take(first, count)
        except SpoiledSlot:
            self._follow_phase_breaks()
            raise
        self._follow_phase_breaks()
        self._health.add_slot(samples)
        return samples

    def _follow_phase_breaks(self, *, in_slot: bool = True) -> None:
        """After a retune, or a gap of unknown length, the tone has a new phase, and the loop is told by `phase_epoch`.

        The slot is spoiled, since it may lie on either side of the break. The first sample has no old phase to lose.
        """
        timeline = self._stream.timeline
        before, self._phase_breaks = self._phase_breaks, timeline.phase_breaks.copy()
        causes = list(self._phase_breaks - before)
        if tone_may_have_moved := bool(set(causes) - {OVERFLOW}):
            before_hz, self._retuned_by_hz = self._retuned_by_hz, timeline.retuned_by_hz
            self._pilot.retuned(self._retuned_by_hz - before_hz)
        started = self._health.started
        new_phase = bool(causes) and self._coherent and started
        if new_phase:
            self.phase_epoch += 1
        if RETUNE in causes and started:
            self._health.note("retune", f"retune: {RETUNE} during the run; leave its frequency alone while it measures")
        if new_phase or (tone_may_have_moved and in_slot):
            raise SpoiledSlot(
                f"{self._stream.name} lost the tone's phase: {', and '.join(causes)}; "
                "lower the sample rate, or use a reference channel, if this recurs"
            )

    def _frequency(self, samples: ComplexArray) -> float:
        """Where the phase is not counted on, the mixer may follow a drifting tone."""
        if not self._coherent:
            followed = tone.follow(samples[:, -1], self._pilot.frequency)
            if followed is None and self._reference:
                self._pilot.found = False
                raise SpoiledSlot(f"{self._stream.name} has no tone on its second channel, the reference; check it")
            self._pilot.frequency = self._pilot.frequency if followed is None else followed
        return self._pilot.frequency

    def _amplitudes(self, samples: ComplexArray, first: int, parts: int) -> tuple[ComplexArray, float]:
        """As `tone.amplitudes`, and divided by the reference channel if there is one."""
        frequency = self._frequency(samples)
        values, variance = tone.amplitudes(samples[:, 0], first, frequency, parts)
        if not self._reference:
            return values, variance
        reference = self._usable(tone.amplitudes(samples[:, 1], first, frequency, parts)[0])
        return values / reference, variance / float(np.abs(reference).min()) ** 2

    def _usable(self, reference: ComplexArray) -> ComplexArray:
        if not reference.all():
            raise SpoiledSlot(f"the reference channel of {self._stream.name} fell silent; check it")
        return reference
