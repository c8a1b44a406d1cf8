"""The channel at each line of the known waveform, from samples with any timing and carrier offset. No I/O.

The samples are cut into overlapping segments, short enough that neither a crystal's error nor phase noise blurs a
line. Each segment gives a sweep with a phase and a delay of its own, as a Wi-Fi packet does, and these are combined.
A segment that straddles lost samples has another shape, and is left out.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from rishil.model.arrays import ComplexArray
from rishil.model.waveform import Waveform
from rishil_drivers.receivers import sweeps

_BINS_A_STEP = 16  # at least; a line is then 4 bins from DC and 8 from its neighbours' images
_SEGMENT_S = 2e-4  # short against an oscillator's wander, if that is within these numbers of samples:
_SEGMENT_SAMPLES = 4096, 16384  # over the longest, 20 ppm slide the timing by a third of a sample
_SEARCHES = 16, 128  # segments in which the carrier offset is sought; the second only if the first shows nothing
_PADDING = 4  # points to a bin, close enough that a parabola through three finds the top of a line
# The median line must stand this many standard deviations over the floor between the lines. A spur moves neither
# median, and at this level the band's edge, which settles the offset to a step, is clear of the noise too.
_DETECTION = 8.0


class Lines:
    def __init__(self, waveform: Waveform) -> None:
        from scipy.signal import ZoomFFT  # here, since importing it takes longer than opening a radio

        self._rate_hz, self._lines = waveform.sample_rate_hz, waveform.lines
        usual = int(np.clip(_SEGMENT_S * self._rate_hz, *_SEGMENT_SAMPLES))
        self.segment = max(usual, math.ceil(_BINS_A_STEP * self._rate_hz / waveform.step_hz))
        self.offset_hz: float | None = None  # of the carrier, as last found
        self._window = np.hanning(self.segment + 1)[:-1] * 2 / self.segment
        self._size = fft.next_fast_len(_PADDING * self.segment)
        self._step = waveform.step_hz / self._rate_hz * self._size  # in bins, as are the next
        self._bins = np.round(waveform.offsets_hz[self._lines != 0] / self._rate_hz * self._size).astype(int)
        self._comb = fft.rfft(np.bincount(self._bins % self._size, minlength=self._size)).conj()
        ends_hz = waveform.offsets_hz[[0, -1]]
        self._at_lines = ZoomFFT(self.segment, ends_hz, len(self._lines), fs=self._rate_hz, endpoint=True)

    def channel(self, samples: ComplexArray) -> ComplexArray | None:
        """(points,), with its strongest path at no delay; or None if the waveform does not stand out of the noise."""
        # Over a whole slot, the mean is the radio's leak and holds next to nothing of any line.
        segments = sliding_window_view(samples - samples.mean(), self.segment)[:: self.segment // 2]
        for most in _SEARCHES:
            if (offset := self._offset(segments[:: -(-len(segments) // most)])) is not None:
                break
        else:
            return None
        self.offset_hz = offset * self._rate_hz
        mixer = self._window * np.exp(-2j * np.pi * offset * np.arange(self.segment))
        # In parts, so that a long slot does not take many times its own memory.
        parts = np.array_split(segments, -(-segments.size // (1 << 20)))
        each = np.concatenate([self._at_lines(part * mixer) for part in parts]) * self._lines.conj()
        sweep = sweeps.combined(each)[None]
        return sweeps.undelayed(sweep, sweeps.delays(sweep))[0]

    def _offset(self, segments: ComplexArray) -> float | None:
        """The shift of the lines that collects the most power, in cycles a sample.

        A shift by one more step loses only a line at the band's edge. So the offset of the slot before is kept, to
        within half a step, unless another gains half an average line: a line in a fade must not move the others.
        """
        spectra = fft.fft(segments * self._window.astype(np.float32), self._size)
        power = np.mean(np.abs(spectra) ** 2, axis=0, dtype=float)
        # A spur counts for no more than a strong line does.
        capped = np.minimum(power, np.partition(power, -(top := len(self._bins) * _PADDING // 2))[-top])
        collected = fft.irfft(fft.rfft(capped) * self._comb, self._size)
        shifts = (np.arange(self._size) + self._size // 2) % self._size - self._size // 2
        best = int(np.argmax(collected))
        if self.offset_hz is not None:
            near = np.abs(shifts - self.offset_hz / self._rate_hz * self._size) < self._step / 2
            kept = int(np.argmax(collected * near))
            best = kept if collected[kept] > collected[best] * (1 - 0.5 / len(self._bins)) else best
        # The cap flattens the peak, so its top is found without it.
        around = shifts[best] + np.arange(-2 * _PADDING, 2 * _PADDING + 1)
        heights = np.take(power, self._bins + around[:, None], mode="wrap").sum(axis=1)
        shift = around[middle := 1 + int(np.argmax(heights[1:-1]))]
        on, between = (np.take(power, self._bins + shift + round(by * self._step), mode="wrap") for by in (0, 0.3))
        if not np.median(on) > (1 + _DETECTION / math.sqrt(len(segments))) * np.median(between):
            return None
        # Off the top, the window's slope would turn the error of the sample clock into a tilt across the band.
        below, at, above = heights[middle - 1 : middle + 2]
        return (
            float(shift + (0.5 * (above - below) / (2 * at - below - above) if at > max(below, above) else 0))
            / self._size
        )
