"""Timed playback: the board steps through the profiles by its own clock, and a stream is cut into slots afterwards.

The board and the receiver share no trigger, so the profiles are played between two synchronization sequences. The
preamble tells where they begin. The postamble, which is the preamble reversed, tells how fast the board's clock runs.
"""

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray
from rishil.model.errors import SpoiledSlot

LEAST_SLOTS = 8  # fewer are quicker one by one
MOST_SLOTS = 48  # with both sequences, this fits the 100 slots of the reference firmware's schedule
CLOCK_ERROR = 0.03  # of the board against the radio; a microcontroller's RC oscillator is within it

# Each of four profiles recurs at uneven intervals, so the pattern shows even if only one of them reaches the user.
_PREAMBLE = np.array([0, 1, 0, 2, 2, 3, 1, 0, 3, 2, 1, 1, 3, 3, 0, 2])
_SYNC_SLOTS = len(_PREAMBLE)
_SYNC_PROFILES = 4

_GUARD = 0.1  # of a slot, left out at each end of a sample: more than the error that alignment leaves
_STEPS = 4  # trial starts within one slot, in the coarse search
_COARSE_GUARD = 1 / _STEPS  # the same guard while the start is only known to one such step
_LEAST_EVIDENCE = 25.0  # log likelihood ratio against noise; noise alone reaches about half of it
_LEAST_LEAD = 7.0  # log likelihood ratio, about 1000 to 1, against any alignment that is a slot or more away
_FINE_TRIALS = 13  # for each sequence's middle, in each round of the fine search
_FINE_REACHES = (0.5, 0.08)  # in slots; the second round covers one step of the first

# The two halves of a slot may differ by the largest of these three.
_NOISE_DEVIATIONS = 5  # Gaussian noise exceeds this in one slot of 10^10
_SHARE_OF_SPREAD = 0.25  # of the spread of all slots' values, which allows for drift in a strong signal
_ROUNDING = 1e-6  # of the stream's peak, for a stream without noise
_LEAST_VARIANCE = 1e-9  # of the peak power, which keeps the ratio finite for such a stream


def first_piece(profiles: Array) -> Array:
    """The first of equal parts that are short enough for a board's schedule, and for its clock to be steady."""
    return np.array_split(profiles, -(-len(profiles) // MOST_SLOTS))[0]


def framed(profiles: Array) -> Array | None:
    """The profiles, (n, M), between a preamble and a postamble made of four of them. None if too few, or all alike."""
    distinct = np.sort(np.unique(profiles, axis=0, return_index=True)[1])
    if len(profiles) < LEAST_SLOTS or len(distinct) < 2:
        return None
    chosen = profiles[distinct[np.arange(_SYNC_PROFILES) * len(distinct) // _SYNC_PROFILES]]
    return np.vstack([chosen[_PREAMBLE], profiles, chosen[_PREAMBLE[::-1]]])


def cut(
    stream: ComplexArray, times_s: RealArray, slots: int, slot_s: float, settle_s: float
) -> tuple[ComplexArray, RealArray]:
    """The value and time of each of `slots` framed slots, from evenly spaced samples that span the whole playback."""
    step_s = float(times_s[1] - times_s[0])
    scaled = stream - stream.mean()
    scaled /= np.abs(scaled).max() or 1
    means, powers = _Means(scaled), _Means(np.abs(scaled) ** 2)
    period, settling = slot_s / step_s, settle_s / slot_s  # a slot in samples, and the share of it that settles
    middles = _coarse_middles(means, powers, slots, period, settling)
    first, last = _refined_middles(means, powers, middles, slots, period, settling)
    period = (last - first) / (_SYNC_SLOTS + slots)
    begin = first + period * (_SYNC_SLOTS / 2 + np.arange(slots) + _GUARD + settling)
    end = begin + period * (1 - 2 * _GUARD - settling)
    middle = (begin + end) / 2
    _require_steady(scaled, means.over(begin, middle), means.over(middle, end), (middle - begin)[0])
    return _Means(stream).over(begin, end), times_s[0] + (middle - 0.5) * step_s


class _Means:
    """Means over any stretches of a series, with ends between samples. Sample k lasts from k to k + 1."""

    def __init__(self, series: Array) -> None:
        self.length = len(series)
        self._sums = np.concatenate([[0], np.cumsum(series)])
        self._at = np.arange(len(self._sums), dtype=float)

    def over(self, begin: RealArray, end: RealArray) -> Array:
        return (np.interp(end, self._at, self._sums) - np.interp(begin, self._at, self._sums)) / (end - begin)


def _coarse_middles(means: _Means, powers: _Means, slots: int, period: float, settling: float) -> RealArray:
    """The middles of the preamble and the postamble, in samples, to a quarter of a slot.

    This is a generalized likelihood ratio test over the preamble's start and the distance from it to the postamble.
    """
    starts = np.arange(0, means.length - (1 - CLOCK_ERROR) * _SYNC_SLOTS * period, period / _STEPS)
    begin = starts[:, None] + period * (np.arange(_SYNC_SLOTS) + _COARSE_GUARD + settling / 2)
    width = period * (1 - 2 * _COARSE_GUARD - settling / 2)
    levels, power = means.over(begin, begin + width), powers.over(begin, begin + width).mean(1)
    preamble, postamble = (
        width * _SYNC_SLOTS * _log_variance_ratio(levels, power, order) for order in (_PREAMBLE, _PREAMBLE[::-1])
    )
    nominal = _STEPS * (_SYNC_SLOTS + slots)
    distances = np.arange(int(nominal * (1 - CLOCK_ERROR)), int(nominal * (1 + CLOCK_ERROR)) + 2)
    postamble = np.concatenate([postamble, np.full(distances[-1], -np.inf)])
    steps = np.arange(len(starts))[:, None]
    evidence = preamble[:, None] + postamble[steps + distances]
    if not evidence.size or evidence.max() < _LEAST_EVIDENCE:
        raise _not_found()
    start, distance = np.unravel_index(np.argmax(evidence), evidence.shape)
    moved = steps - start
    elsewhere = (np.abs(moved) >= _STEPS) | (np.abs(moved + distances - distances[distance]) >= _STEPS)
    if evidence[elsewhere].max(initial=0) > evidence.max() - _LEAST_LEAD:
        raise _not_found()
    return starts[start] + period * (_SYNC_SLOTS / 2 + np.array([0, distances[distance] / _STEPS]))


def _log_variance_ratio(levels: ComplexArray, power: RealArray, order: IntArray) -> RealArray:
    """ln(σ₀² / σ₁²) for each trial start, which is the log likelihood ratio for one sample.

    σ₀² is the variance about one level, and σ₁² that about a level for each profile of `order`. `levels` is (starts,
    slots). Being a ratio, it does not prefer strong slots elsewhere to a weak preamble.
    """
    by_profile = np.stack([levels[:, order == profile].mean(1) for profile in range(_SYNC_PROFILES)], axis=1)
    total = power - np.abs(by_profile.mean(1)) ** 2
    within = power - np.mean(np.abs(by_profile) ** 2, axis=1)
    return np.log((np.maximum(total, 0) + _LEAST_VARIANCE) / (np.maximum(within, 0) + _LEAST_VARIANCE))


def _refined_middles(
    means: _Means, powers: _Means, middles: RealArray, slots: int, period: float, settling: float
) -> RealArray:
    """A grid search that moves both middles to minimize the variance within the slots, summed over all of them."""
    places = (np.arange(slots + 2 * _SYNC_SLOTS + 1) - _SYNC_SLOTS / 2) / (_SYNC_SLOTS + slots)  # middles: 0 and 1
    for reach in _FINE_REACHES:
        moves = period * np.linspace(-reach, reach, _FINE_TRIALS)
        trials = middles + np.stack(np.meshgrid(moves, moves), -1).reshape(-1, 2)
        edges = trials[:, :1] + np.diff(trials) * places
        spans = edges[:, :-1] + settling * period, edges[:, 1:]
        variances = powers.over(*spans) - np.abs(means.over(*spans)) ** 2
        middles = trials[np.argmin(variances.sum(1))]
    return middles


def _require_steady(stream: ComplexArray, early: ComplexArray, late: ComplexArray, count: float) -> None:
    """`early` and `late` are the means of each slot's two halves, of `count` samples each."""
    # Two samples differ with a variance of 2σ². Their median square is 2σ² ln 2, and the slots' edges do not move it.
    deviation = np.sqrt(np.median(np.abs(np.diff(stream)) ** 2) / np.log(2) / count)
    allowed = max(_NOISE_DEVIATIONS * deviation, _SHARE_OF_SPREAD * np.std(early + late) / 2, _ROUNDING)
    if np.abs(early - late).max() > allowed:
        raise SpoiledSlot("the signal changed within a timed slot; lengthen `timed_slot_s`, or raise `settle_s`")


def _not_found() -> SpoiledSlot:
    return SpoiledSlot(
        "the preamble of the timed slots is not in the stream; lengthen `timed_slot_s` if the signal is weak, "
        "raise `guard_s` if the stream lags, and give `sample_rate_hz`"
    )
