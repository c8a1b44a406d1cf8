"""Time sharing: how many slots each of a few beams gets, and the bound that results."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray, energy, orthonormal, project_out, real_gram
from rishil.model.limits import check_slots
from rishil.model.measurement import Model
from rishil.model.panel import observable_directions
from rishil.model.relaxation import SINGULAR
from rishil.model.spherical import only_panel

_UNOBSERVABLE_COST = 1e30  # beyond any finite cost
_TIE = 1e-9  # costs that differ by less than this share are equal
_GREEDY_STEPS = 4  # each greedy step hands out this part of the slots that are left
_FIRST_TRADE = 64  # trades start at this part of the slots, and are halved whenever none helps


@dataclass(frozen=True, eq=False)
class BeamSignals:
    """What one slot of each of K beams returns from one position. It holds neither the power nor the path loss, so
    nothing that is chosen from it can depend on them."""

    nuisance: ComplexArray  # (L, K): the signal, and ones for a static path; each has an unknown complex factor
    slopes: ComplexArray  # (A, K): the signal's derivatives along the free coordinates, in 1/m
    snr: float  # 2 Es |β|² / N0
    delay_slopes: ComplexArray | None = None  # (A, K): what a known delay adds, which no gain can take up

    def __len__(self) -> int:
        return self.slopes.shape[1]

    def __getitem__(self, beams: IntArray) -> "BeamSignals":
        return self.mixed(np.eye(len(self))[:, beams])

    def mixed(self, factor: Array) -> "BeamSignals":
        """The signals of the profiles `factor`ᵀ · beams, for a factor (K, R) of Λ."""
        delay_slopes = None if self.delay_slopes is None else self.delay_slopes @ factor
        return BeamSignals(self.nuisance @ factor, self.slopes @ factor, self.snr, delay_slopes)

    def spectrum(self, counts: Array) -> tuple[RealArray, RealArray]:
        """The eigenvalues of J / snr, (N, A), for N ways (N, K) to share slots; and their rounding error, (N, 1)."""
        root = np.sqrt(counts)
        slopes = root[:, None] * self.slopes
        left = project_out(orthonormal([root * column for column in self.nuisance]), slopes)
        if self.delay_slopes is not None:
            left = np.concatenate([left, root[:, None] * self.delay_slopes], axis=2)
        return np.linalg.eigvalsh(real_gram(left)), SINGULAR * energy(slopes).sum(1, keepdims=True) + 1e-200

    @cached_property
    def unobservable(self) -> int:
        """How many directions no split can tell anything about."""
        return int(np.less_equal(*self.spectrum(np.ones((1, len(self))))).sum())

    def cost(self, counts: Array) -> RealArray:
        """snr · PEB², (N,). An unobservable direction counts as a huge factor, so splits still rank by the others."""
        variances = 1 / np.maximum(*self.spectrum(counts))
        return _UNOBSERVABLE_COST**self.unobservable * (variances[:, self.unobservable :].sum(1) + 1e-100)

    def peb_m(self, counts: Array) -> float:
        """The bound when beam k is sent counts[k] times, whole or not."""
        values, floor = self.spectrum(counts[None])
        return float(np.sqrt((1 / values).sum() / self.snr)) if (values > floor).all() else np.inf


def beam_signals(model: Model, weights: ComplexArray, point: RealArray) -> BeamSignals:
    """For beams with the complex responses `weights`, (K, M). A frequency offset is left out: its cost depends on the
    order of the slots, and is small once they are shuffled. Samples are taken to be complex, as in the paper. Of a
    band, only the range that a known delay gives is counted."""
    panel = only_panel(model)
    (seen,), directions = panel.seen(weights, point[None])
    nuisance = np.array([seen[0]] + [np.ones(len(weights))] * model.unknowns.static_path)
    free = observable_directions(directions, panel.line)[0][:, model.free_axes].T
    delay_slopes = None if model.delay_s is None else model.wavenumbers.std() * np.outer(free[:, 0], seen[0])
    return BeamSignals(nuisance, free @ seen[1:], float(2 * model.symbol_snr * panel.gain(point) ** 2), delay_slopes)


def rounded_split(shares: RealArray, slots: int) -> IntArray:
    """The paper's rule: each share of `slots` to the nearest whole number, and at least one.

    The paper does not say how the total is restored. Here the largest share gives or takes the difference.
    """
    _check(slots, len(shares))
    counts = np.maximum(np.rint(shares * slots / shares.sum()), 1).astype(int)
    while excess := counts.sum() - slots:
        counts[counts.argmax()] -= np.sign(excess)
    return counts


def best_split(signals: BeamSignals, slots: int) -> IntArray:
    """Whole numbers of slots, at least one a beam: add where it helps most, then trade until no trade helps."""
    _check(slots, len(signals))
    one = np.eye(len(signals), dtype=int)
    counts = one.sum(0)
    while (left := slots - counts.sum()) > 0:
        tried = counts + max(1, left // _GREEDY_STEPS) * one
        counts = tried[first_minimum(signals.cost(tried))]
    stride = max(1, slots // _FIRST_TRADE)
    while stride:
        tried = counts + stride * _trades(len(signals))
        tried = tried[tried.min(1) >= 1]
        winner = first_minimum(signals.cost(tried))
        counts, stride = tried[winner], stride if winner else stride // 2
    return counts


def first_minimum(costs: RealArray) -> int:
    """Like argmin, but rounding error does not decide between equal costs."""
    return int(np.argmax(costs <= costs.min() * (1 + _TIE)))


@cache
def _trades(beams: int) -> IntArray:
    """Changes that keep the total, with no change first: up to two slots a beam, or for many beams one in all."""
    if beams <= 4:
        moves = np.array(list(product(range(-2, 3), repeat=beams)))
    else:
        one = np.eye(beams, dtype=int)
        moves = (one[:, None] - one).reshape(-1, beams)
    return np.vstack([np.zeros(beams, int), moves[(moves.sum(1) == 0) & moves.any(1)]])


def _check(slots: int, beams: int) -> None:
    check_slots(slots, 1, beams, f"sending each of {beams} beams once")
