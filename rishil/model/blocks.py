"""Unknowns as data. Whatever a fit estimates is a named block with a size, bounds, a prior and an effect.

The values of all blocks of one fit lie side by side in a vector of H numbers, and K such vectors are fitted at once.
Code reaches a value by its block's name, never by its place. `forward.py` turns values into samples.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rishil.model.arrays import BoolArray, RealArray

UNBOUNDED = 1e9  # finite, so that the extent between two bounds is a number
POSITION, VELOCITY, OFFSET, PATH = "position_m", "velocity_m_s", "frequency_offset_hz", "path_m"


class Effect(Enum):
    """What a block's values x do to the samples. s_nt is its `series`."""

    POSITION = auto()  # x, (3,) in m, is where the receiver is
    MOTION = auto()  # in slot t the receiver is Σ_n s_nt · x_n away from there; each x_n has three coordinates
    PHASE = auto()  # slot t, static path included, is multiplied by exp(j Σ_n s_nt · x_n)
    PATH = auto()  # x, in m, is the length of the whole path through the first surface's centre, cables included
    ELEMENTS = auto()  # x changes each element's signal, as a taper or the surface's pose does


@dataclass(frozen=True, eq=False)
class Block:
    name: str
    size: int
    effect: Effect
    series: RealArray | None = None  # (N, T), for an effect that changes from slot to slot
    low: ArrayLike = -UNBOUNDED  # equal bounds hold a value
    high: ArrayLike = UNBOUNDED
    precision: ArrayLike = 0.0  # of a Gaussian prior around zero: one number, (size,) or (size, size)


def position() -> Block:
    return Block(POSITION, 3, Effect.POSITION)


def velocity(times_s: RealArray, low: ArrayLike, high: ArrayLike) -> Block:
    """A constant velocity. The position is then the one at the slots' mean time."""
    return Block(VELOCITY, 3, Effect.MOTION, (times_s - times_s.mean())[None], low, high)


def frequency_offset(times_s: RealArray, most_hz: float) -> Block:
    return Block(OFFSET, 1, Effect.PHASE, 2 * np.pi * (times_s - times_s.mean())[None], -most_hz, most_hz)


def path_length() -> Block:
    """For a band whose delay is not known."""
    return Block(PATH, 1, Effect.PATH)


class Blocks:
    """The unknowns of one fit. `at[name]` is a block's slice of the H values."""

    def __init__(self, *blocks: Block) -> None:
        self.each, self.at, self.size = blocks, dict[str, slice](), 0
        for block in blocks:
            self.at[block.name] = slice(self.size, self.size + block.size)
            self.size += block.size

    def __contains__(self, name: str) -> bool:
        return name in self.at

    def get(self, values: RealArray, name: str) -> RealArray:
        """One block's part, (..., size), of `values`, (..., H). It is a view."""
        return values[..., self.at[name]]

    def position(self, values: RealArray) -> RealArray:
        return self.get(values, POSITION)

    def named(self, values: RealArray) -> dict[str, RealArray]:
        return {name: values[..., part] for name, part in self.at.items()}

    def packed(self, named: Mapping[str, ArrayLike]) -> RealArray:
        """Values (K, H) from arrays (K, size) or (size,). A block that is not named is zero, or at its nearest
        bound, and a name that is no block here is passed over."""
        given = {name: np.atleast_2d(part) for name, part in named.items() if name in self.at}
        values = np.zeros((max(map(len, given.values()), default=1), self.size))
        for name, part in given.items():
            values[:, self.at[name]] = part
        return np.minimum(np.maximum(values, self.bounds[0]), self.bounds[1])

    def within(self, name: str, low: ArrayLike, high: ArrayLike) -> "Blocks":
        """These blocks, with other bounds for one of them."""
        return Blocks(*(replace(block, low=low, high=high) if block.name == name else block for block in self.each))

    @cached_property
    def bounds(self) -> RealArray:
        """The least and the largest values, (2, H)."""
        bounds = np.empty((2, self.size))
        for block in self.each:
            bounds[0, self.at[block.name]], bounds[1, self.at[block.name]] = block.low, block.high
        return bounds

    @property
    def free(self) -> BoolArray:
        return self.bounds[1] > self.bounds[0]

    @cached_property
    def precision(self) -> RealArray | None:
        """Of the prior, (H, H). None if no block has one."""
        matrix = np.zeros((self.size, self.size))
        for block in self.each:
            own, part = np.asarray(block.precision), self.at[block.name]
            matrix[part, part] = own if own.ndim == 2 else own * np.eye(block.size)
        return matrix if matrix.any() else None

    @cached_property
    def phases(self) -> RealArray | None:
        """(H, T): `values @ phases` is each slot's phase in rad. None if no block changes it."""
        rows = self._rows(Effect.PHASE, np.ones(1))
        return None if rows is None else rows[:, :, 0]

    @cached_property
    def motion(self) -> RealArray | None:
        """(H, T, 3): how far each value moves the receiver in each slot. None if it is at rest."""
        return self._rows(Effect.MOTION, np.eye(3))

    def _rows(self, effect: Effect, unit: RealArray) -> RealArray | None:
        rows = None
        for block in self.each:
            if block.effect is effect and block.series is not None:
                own = (block.series[:, None, :, None] * np.atleast_2d(unit)[:, None]).reshape(block.size, -1, len(unit))
                rows = np.zeros((self.size, *own.shape[1:])) if rows is None else rows
                rows[self.at[block.name]] = own
        return rows
