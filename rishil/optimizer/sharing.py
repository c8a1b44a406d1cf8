"""Time sharing: how many slots each of a few beams gets, and the bound that results."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from rishil.model.arrays import Array, energy, orthonormal, project_out, real_gram
from rishil.model.limits import check_slots
from rishil.model.measurement import Model
from rishil.model.panel import observable_directions
from rishil.model.spherical import only_panel

_SINGULAR = 1e-14


@dataclass(frozen=True, eq=False)
class Echoes:
    """What one slot of each of K beams returns from one position. It holds neither the power nor the path loss, so
    nothing that is chosen from it can depend on them."""

    nuisance: Array  # (L, K): the signal, and ones for a static path; each has an unknown complex factor
    slopes: Array  # (F, K): the signal's derivatives along the free coordinates, in 1/m
    snr: float  # 2 Es |β|² / N0

    def __len__(self) -> int:
        return self.slopes.shape[1]

    def __getitem__(self, beams: Array) -> "Echoes":
        return Echoes(self.nuisance[:, beams], self.slopes[:, beams], self.snr)

    def mixed(self, factor: Array) -> "Echoes":
        """The echoes of the profiles `factor`ᵀ · beams, for a factor (K, R) of Λ."""
        return Echoes(self.nuisance @ factor, self.slopes @ factor, self.snr)

    def spectrum(self, counts: Array) -> tuple[Array, Array]:
        """The eigenvalues of J / snr, (N, F), for N ways (N, K) to share slots; and their rounding error, (N, 1)."""
        root = np.sqrt(counts)
        slopes = root[:, None] * self.slopes
        left = project_out(orthonormal([root * column for column in self.nuisance]), slopes)
        return np.linalg.eigvalsh(real_gram(left)), _SINGULAR * energy(slopes).sum(1, keepdims=True) + 1e-200

    @cached_property
    def open_directions(self) -> int:
        """How many directions no split can tell anything about."""
        return int(np.less_equal(*self.spectrum(np.ones((1, len(self))))).sum())

    def cost(self, counts: Array) -> Array:
        """snr · PEB², (N,). An open direction counts as a huge factor, so that splits still rank by the others."""
        variances = 1 / np.maximum(*self.spectrum(counts))
        return 1e30**self.open_directions * (variances[:, self.open_directions :].sum(1) + 1e-100)

    def peb_m(self, counts: Array) -> float:
        """The bound when beam k is sent counts[k] times, whole or not."""
        values, floor = self.spectrum(counts[None])
        return float(np.sqrt((1 / values).sum() / self.snr)) if (values > floor).all() else np.inf


def echoes_of(model: Model, weights: Array, point: Array) -> Echoes:
    """For beams with the complex responses `weights`, (K, M). A frequency offset is left out: its cost depends on the
    order of the slots, and is small once they are shuffled. Samples are taken to be complex, as in the paper."""
    panel = only_panel(model)
    (seen,), directions = panel.seen(weights, point[None])
    nuisance = np.array([seen[0]] + [np.ones(len(weights))] * model.unknowns.static_path)
    slopes = observable_directions(directions, panel.line)[0][:, model.free_axes].T @ seen[1:]
    return Echoes(nuisance, slopes, float(2 * model.symbol_snr * panel.gain(point) ** 2))


def rounded_split(shares: Array, slots: int) -> Array:
    """The paper's rule: each share of `slots` to the nearest whole number, and at least one.

    The paper does not say how the total is restored. Here the largest share gives or takes the difference.
    """
    _check(slots, len(shares))
    counts = np.maximum(np.rint(shares * slots / shares.sum()), 1).astype(int)
    while excess := counts.sum() - slots:
        counts[counts.argmax()] -= np.sign(excess)
    return counts


def best_split(echoes: Echoes, slots: int) -> Array:
    """Whole numbers of slots, at least one a beam: add where it helps most, then trade until no trade helps."""
    _check(slots, len(echoes))
    one = np.eye(len(echoes), dtype=int)
    counts = one.sum(0)
    while (left := slots - counts.sum()) > 0:
        tried = counts + max(1, left // 4) * one
        counts = tried[first_least(echoes.cost(tried))]
    stride = max(1, slots // 64)
    while stride:
        tried = counts + stride * _trades(len(echoes))
        tried = tried[tried.min(1) >= 1]
        winner = first_least(echoes.cost(tried))
        counts, stride = tried[winner], stride if winner else stride // 2
    return counts


def first_least(costs: Array) -> int:
    """Like argmin, but rounding error does not decide between equal costs."""
    return int(np.argmax(costs <= costs.min() * (1 + 1e-9)))


@cache
def _trades(beams: int) -> Array:
    """Changes that keep the total, with no change first: up to two slots a beam, or for many beams one in all."""
    one = np.eye(beams, dtype=int)
    moves = (
        np.array(list(product(range(-2, 3), repeat=beams))) if beams <= 4 else (one[:, None] - one).reshape(-1, beams)
    )
    return np.vstack([np.zeros(beams, int), moves[(moves.sum(1) == 0) & moves.any(1)]])


def _check(slots: int, beams: int) -> None:
    check_slots(slots, 1, beams, f"sending each of {beams} beams once")
