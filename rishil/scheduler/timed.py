"""Timed playback: the board steps through the profiles by its own clock, and a stream is cut into slots afterwards.

The two share no trigger. A preamble before the profiles tells where they begin, and its mirror image after them tells
how fast the board's clock runs.
"""

import numpy as np

from rishil.model.arrays import Array
from rishil.model.errors import SpoiledSlot

LEAST_SLOTS = 8  # fewer are quicker one by one
MOST_SLOTS = 48
CLOCK_ERROR = 0.03  # of the board against the radio; a microcontroller's RC oscillator is within it

# Each of four profiles recurs at uneven intervals, so the pattern shows even if only one of them reaches the user.
_PREAMBLE = np.array([0, 1, 0, 2, 2, 3, 1, 0, 3, 2, 1, 1, 3, 3, 0, 2])
_AMBLE = len(_PREAMBLE)
_EDGE = 0.1  # of a slot, left out at each end
_COARSE_EDGE = 0.25
_LEAST_EVIDENCE = 25.0  # log odds against noise; noise reaches about half of it
_LEAST_LEAD = 7.0  # log odds against any other alignment
_UNSTEADY = 0.25  # of the spread of the slots' values


def first_piece(profiles: Array) -> Array:
    """The first of even runs that are short enough for a board's list, and for its clock to be steady."""
    return np.array_split(profiles, -(-len(profiles) // MOST_SLOTS))[0]


def framed(profiles: Array) -> Array | None:
    """The profiles, (n, M), between two ambles made of four of them. None if they are too few, or all alike."""
    distinct = np.sort(np.unique(profiles, axis=0, return_index=True)[1])
    if len(profiles) < LEAST_SLOTS or len(distinct) < 2:
        return None
    probes = profiles[distinct[np.arange(4) * len(distinct) // 4]]
    return np.vstack([probes[_PREAMBLE], profiles, probes[_PREAMBLE[::-1]]])


def cut(stream: Array, times_s: Array, slots: int, slot_s: float, settle_s: float) -> tuple[Array, Array]:
    """The value and time of each of `slots` framed slots, from evenly spaced samples that span the whole playback."""
    step_s = float(times_s[1] - times_s[0])
    scaled = stream - stream.mean()
    scaled /= np.abs(scaled).max() or 1
    settle = settle_s / slot_s
    start, period = _align(scaled, slots, slot_s / step_s, settle)
    begin = start + period * (_AMBLE + np.arange(slots) + _EDGE + settle)
    end = begin + period * (1 - 2 * _EDGE - settle)
    sums, middle = _Sums(scaled), (begin + end) / 2
    early, late = sums.mean(begin, middle), sums.mean(middle, end)
    noise = np.sqrt(np.median(np.abs(np.diff(scaled)) ** 2) / np.log(2) / (middle - begin)[0])
    if np.abs(early - late).max() > max(5 * noise, _UNSTEADY * np.std(early + late) / 2, 1e-6):
        raise SpoiledSlot("the signal changed within a timed slot; lengthen `timed_slot_s`, or raise `settle_s`")
    return _Sums(stream).mean(begin, end), times_s[0] + (middle - 0.5) * step_s


class _Sums:
    """Means over any stretches of a series, with ends between samples. Sample k lasts from k to k + 1."""

    def __init__(self, series: Array) -> None:
        self._sums = np.concatenate([[0], np.cumsum(series)])
        self._at = np.arange(len(self._sums), dtype=float)

    def mean(self, begin: Array, end: Array) -> Array:
        return (np.interp(end, self._at, self._sums) - np.interp(begin, self._at, self._sums)) / (end - begin)


def _align(stream: Array, slots: int, period: float, settle: float) -> tuple[float, float]:
    """The preamble's start and the true period, both in samples: first to a quarter slot, then by every edge."""
    sums, powers, apart = _Sums(stream), _Sums(np.abs(stream) ** 2), 4 * (_AMBLE + slots)
    starts = np.arange(0, len(stream) - (1 - CLOCK_ERROR) * _AMBLE * period, period / 4)
    begin = starts[:, None] + period * (np.arange(_AMBLE) + _COARSE_EDGE + settle / 2)
    end = begin + period * (1 - 2 * _COARSE_EDGE - settle / 2)
    means, power = sums.mean(begin, end), powers.mean(begin, end).real.mean(1)
    each = (1 - 2 * _COARSE_EDGE - settle / 2) * period * _AMBLE
    before, after = (each * _contrast(means, power, order) for order in (_PREAMBLE, _PREAMBLE[::-1]))
    gaps = np.arange(int(apart * (1 - CLOCK_ERROR)), int(apart * (1 + CLOCK_ERROR)) + 2)
    after = np.concatenate([after, np.full(gaps[-1], -np.inf)])
    evidence = before[:, None] + after[np.arange(len(starts))[:, None] + gaps]
    if not evidence.size or evidence.max() < _LEAST_EVIDENCE:
        raise _not_found()
    first, gap = np.unravel_index(np.argmax(evidence), evidence.shape)
    moved = np.arange(len(starts))[:, None] - first
    elsewhere = (np.abs(moved) > 3) | (np.abs(moved + gaps - gaps[gap]) > 3)
    if evidence[elsewhere].max(initial=0) > evidence[first, gap] - _LEAST_LEAD:
        raise _not_found()

    # The middles of the two ambles are now known. Move each, to make the stream most nearly constant in every slot.
    middles = starts[first] + period * (_AMBLE / 2 + np.array([0, gaps[gap] / 4]))
    place = (np.arange(slots + 2 * _AMBLE + 1) - _AMBLE / 2) / (_AMBLE + slots)
    for reach in (0.5, 0.08):
        moves = period * np.linspace(-reach, reach, 13)
        trials = middles + np.stack(np.meshgrid(moves, moves), -1).reshape(-1, 2)
        edges = trials[:, :1] + np.diff(trials) * place
        spans = edges[:, :-1] + settle * period, edges[:, 1:]
        scatter = powers.mean(*spans).real - np.abs(sums.mean(*spans)) ** 2
        middles = trials[np.argmin(scatter.sum(1))]
    period = float(middles[1] - middles[0]) / (_AMBLE + slots)
    return float(middles[0]) - period * _AMBLE / 2, period


def _contrast(means: Array, power: Array, order: Array) -> Array:
    """ln(variance about one level / variance about a level for each profile). A ratio, so that loud slots elsewhere
    cannot outbid a quiet amble."""
    levels = np.stack([means[:, order == probe].mean(1) for probe in range(4)], axis=1)
    total = power - np.abs(levels.mean(1)) ** 2
    within = power - np.mean(np.abs(levels) ** 2, axis=1)
    return np.log((np.maximum(total, 0) + 1e-9) / (np.maximum(within, 0) + 1e-9))


def _not_found() -> SpoiledSlot:
    return SpoiledSlot(
        "the preamble of the timed slots is not in the stream; lengthen `timed_slot_s` if the signal is weak, "
        "raise `guard_s` if the stream lags, and give `sample_rate_hz`"
    )
