"""What is known of the pilot's frequency, and the checks that it is still the right one."""

from typing import Any

import numpy as np

from rishil_drivers.receivers.gnuradio import tone
from rishil_drivers.receivers.gnuradio.tone import Samples, Tone

_FINE_HZ = 0.02  # a drift of 7 degrees a second
_LEAST_SLOTS = 6
_MEMORY = 0.98  # of the sums, from one slot to the next


class Pilot:
    """`allowed_hz` is the offset that may be left in the samples; it is infinite where their phase is not used."""

    def __init__(self, stated_hz: float | None, rate_hz: float, exact_rate: bool, allowed_hz: float) -> None:
        self._stated = None if stated_hz is None else stated_hz / rate_hz
        self._rate_hz, self._exact_rate, self._allowed_hz = rate_hz, exact_rate, allowed_hz
        self.frequency = self._stated or 0.0
        self.found = False
        self.may_be_leak = False  # a line at DC is also what a radio shows while the tone is too weak to see
        self._doubt_hz = 0.0
        self._slots = 0
        self._moments: Any = 0.0  # sums of 1, |X| and |X|² for each bin of the slots' spectra
        self._turn, self._turn_variance, self._turn_s = 0j, 0.0, 1.0

    def find(self, samples: Samples) -> bool:
        """Look in samples taken under one profile. Returns whether a longer look would help."""
        found = tone.find(samples, self._stated)
        if found is not None:
            self._adopt(found)
            self.may_be_leak = self._stated is None and tone.is_at_dc(found.frequency, len(samples))
        return found is not None and tone.SIGMAS * found.sigma * self._rate_hz > max(self._allowed_hz / 2, _FINE_HZ)

    def watch(self, samples: Samples, halves: Samples, variance: float) -> None:
        """Take note of one slot: its samples, and the tone's amplitude in each half with its noise variance."""
        self._slots += 1
        magnitudes = tone.spectrum(samples)
        self._moments = _MEMORY * self._moments + magnitudes ** np.arange(3)[:, None]
        self._turn = _MEMORY * self._turn + halves[1] * halves[0].conjugate()
        self._turn_variance = _MEMORY**2 * self._turn_variance + variance * float(np.mean(np.abs(halves) ** 2))
        self._turn_s = len(samples) / 2 / self._rate_hz

    def warnings(self) -> list[str]:
        if (other_hz := self._other_line_hz()) is not None:
            return [
                f"wrong tone: the line at {other_hz:.0f} Hz changes with the profile, not the one at "
                f"{self.frequency * self._rate_hz:.0f} Hz; set `tone_hz = {other_hz:.0f}` under [receiver]"
            ]
        if not self.found:
            return ["no tone stands out of the stream; check the transmitter, the tuning, the gain and `tone_hz`"]
        left_hz = max(self._doubt_hz, self._drift_hz())
        if left_hz <= self._allowed_hz:
            return []
        return [
            f"frequency offset: {left_hz:.2g} Hz may be left in the samples, and the scene allows for "
            f"{self._allowed_hz:g}; set `max_frequency_offset_hz = {np.ceil(2 * left_hz):g}` under [unknowns], "
            "or use a reference channel"
        ]

    def _adopt(self, found: Tone) -> None:
        exact = tone.round_value(found, self._stated, self._rate_hz if self._exact_rate else None)
        self.found, self.frequency = True, found.frequency if exact is None else exact
        self._doubt_hz = tone.SIGMAS * found.sigma * self._rate_hz if exact is None else 0.0

    def _drift_hz(self) -> float:
        """The offset that shows within the slots, if it is beyond noise."""
        if abs(self._turn.imag) <= 5 * np.sqrt(self._turn_variance) + 1e-5 * abs(self._turn):
            return 0.0
        return abs(float(np.angle(self._turn))) / (2 * np.pi * self._turn_s)

    def _other_line_hz(self) -> float | None:
        """Spurs and leaks are steady; the pilot is the line whose strength follows the surface."""
        if self._slots < _LEAST_SLOTS:
            return None
        weight, total, squares = self._moments
        spread = squares / weight - (total / weight) ** 2
        liveliest, used = int(np.argmax(spread)), round(self.frequency * len(spread))
        ours = np.take(spread, used + np.arange(-8, 9), mode="wrap").max()
        if spread[liveliest] <= 30 * max(ours, np.median(spread), 0) + 1e-9 * (squares / weight).max():
            return None
        return ((liveliest / len(spread) + 0.5) % 1 - 0.5) * self._rate_hz
