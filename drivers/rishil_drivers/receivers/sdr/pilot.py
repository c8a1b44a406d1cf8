"""What is known of the pilot tone's frequency, and the checks that it is still the right one."""

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.notice import Notice
from rishil_drivers.receivers.sdr import tone
from rishil_drivers.receivers.sdr.tone import Tone

_FINE_ENOUGH_HZ = 0.02  # a drift of 7 degrees a second; a longer search would cost more time than it is worth
_FORGETTING = 0.98  # the factor on the running sums at each slot: a memory of 50 slots, about one fix
_DRIFT_SIGMAS = 5  # so that noise alone gives no warning of an offset in a million runs
_ROUNDING = 1e-5  # radians; below this a phase step is the rounding of float32 samples
_MOST_SPURS = 64  # that are remembered, so that none of them is taken for the tone after a retune

# For telling the tone from a spur, by how much each line of the spectrum varies from slot to slot.
_FEWEST_SLOTS = 6  # for a variance that means something
_LINE_BINS = 8  # on each side of our own line, where the window and a drift spread it
_VARIANCE_RATIO = 30  # over our own line and the noise; of thousands of noise bins, the highest stays below it
_ROUNDING_VARIANCE = 1e-9  # of the strongest line's power


class Pilot:
    """`frequency` is in cycles a sample. `allowed_hz` is the offset that may be left in the samples; it is infinite
    where their phase is not used."""

    def __init__(self, stated_hz: float | None, rate_hz: float, exact_rate: bool, allowed_hz: float) -> None:
        self._expected = None if stated_hz is None else stated_hz / rate_hz
        self._rate_hz, self._exact_rate, self._allowed_hz = rate_hz, exact_rate, allowed_hz
        self.frequency = self._expected or 0.0
        self.found = False
        self.may_be_leak = False  # a line at DC is also what a radio shows while the tone is too weak to see
        self._uncertainty_hz = 0.0
        self._spurs: RealArray = np.empty(0)  # the other lines at the latest search
        self._may_be_anywhere = False
        self._start_statistics()

    def _start_statistics(self) -> None:
        self._slots = 0
        self._moments: RealArray = np.zeros((3, 1))  # Σ 1, Σ |X| and Σ |X|² for each bin X of the slots' spectra
        self._lag_product = 0j  # Σ (second half) · conj(first half)
        self._lag_variance, self._lag_s = 0.0, 1.0

    def find(self, samples: ComplexArray) -> bool:
        """Search samples that were taken under one profile. Returns whether a longer search would help."""
        found = tone.find(samples, self._expected)
        if found is None and self._may_be_anywhere:
            found = tone.find_new(samples, self._spurs)
        if found is None:
            return False
        self._adopt(found)
        lines = tone.find_lines(samples)
        self._spurs = lines[np.abs(lines - found.frequency) * len(samples) > _LINE_BINS][:_MOST_SPURS]
        self.may_be_leak = self._expected is None and tone.is_at_dc(found.frequency, len(samples))
        return tone.SIGMAS * found.sigma * self._rate_hz > max(self._allowed_hz / 2, _FINE_ENOUGH_HZ)

    def retuned(self, by_hz: float) -> None:
        """The tone must be found again. If the radio went up by `by_hz`, the tone is that much lower in the stream.

        The first `rx_freq` tag that the driver sees gives no difference, so any new line may be the tone too.
        """
        self._may_be_anywhere |= self.found
        if self.found and not self.may_be_leak:
            self._expected = self.frequency
        if self._expected is not None:
            self.frequency = self._expected = self._expected - by_hz / self._rate_hz
        self.found = False
        self._start_statistics()

    def add_slot(self, samples: ComplexArray, halves: ComplexArray, variance: float) -> None:
        """Take note of one slot: its samples, and the tone's amplitude in each half with its noise variance."""
        self._slots += 1
        self._moments = _FORGETTING * self._moments + tone.spectrum(samples) ** np.arange(3)[:, None]
        self._lag_product = _FORGETTING * self._lag_product + halves[1] * halves[0].conjugate()
        self._lag_variance = _FORGETTING**2 * self._lag_variance + variance * float(np.mean(np.abs(halves) ** 2))
        self._lag_s = len(samples) / 2 / self._rate_hz

    def warnings(self) -> list[str]:
        if (other_hz := self._other_line_hz()) is not None:
            return [
                Notice(
                    "wrong_tone",
                    f"wrong tone: the line at {other_hz:.0f} Hz changes with the profile, not the one at "
                    f"{self.frequency * self._rate_hz:.0f} Hz; set `tone_hz = {other_hz:.0f}` under [receiver]",
                )
            ]
        if not self.found:
            return [
                Notice(
                    "no_tone",
                    "no tone stands out of the stream; check the transmitter, the tuning, the gain and `tone_hz`",
                )
            ]
        left_hz = max(self._uncertainty_hz, self._drift_hz())
        if left_hz <= self._allowed_hz:
            return []
        return [
            Notice(
                "frequency_offset",
                f"frequency offset: {left_hz:.2g} Hz may be left in the samples, and the scene allows for "
                f"{self._allowed_hz:g}; set `max_frequency_offset_hz = {np.ceil(2 * left_hz):g}` under [unknowns], "
                "or use a reference channel",
            )
        ]

    def _adopt(self, found: Tone) -> None:
        """A tone that is where it was expected keeps that exact frequency, so that all slots are mixed down alike."""
        exact = tone.round_value(found, self._expected, self._rate_hz if self._exact_rate else None)
        if exact is None:
            self._uncertainty_hz = tone.SIGMAS * found.sigma * self._rate_hz
        elif self.found or exact != self.frequency:  # otherwise it is found again, and is no more certain than it was
            self._uncertainty_hz = 0.0
        self.found, self.frequency = True, found.frequency if exact is None else exact

    def _drift_hz(self) -> float:
        """The offset that shows within the slots, if it is beyond noise: arg(lag product) / (2π · lag)."""
        product = self._lag_product
        if abs(product.imag) <= _DRIFT_SIGMAS * np.sqrt(self._lag_variance) + _ROUNDING * abs(product):
            return 0.0
        return abs(float(np.angle(product))) / (2 * np.pi * self._lag_s)

    def _other_line_hz(self) -> float | None:
        """Spurs and leaks are steady; the pilot is the line whose strength follows the surface."""
        if self._slots < _FEWEST_SLOTS:
            return None
        weight, total, squares = self._moments
        variances = squares / weight - (total / weight) ** 2
        most_varying, our_bin = int(np.argmax(variances)), round(self.frequency * len(variances))
        ours = np.take(variances, our_bin + np.arange(-_LINE_BINS, _LINE_BINS + 1), mode="wrap").max()
        rounding = _ROUNDING_VARIANCE * (squares / weight).max()
        if variances[most_varying] <= _VARIANCE_RATIO * max(ours, np.median(variances), 0) + rounding:
            return None
        return ((most_varying / len(variances) + 0.5) % 1 - 0.5) * self._rate_hz
