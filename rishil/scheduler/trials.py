"""The slots of one tuning so far, which every method of `tune` plays into."""

from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from rishil.estimator.coherent import coherent
from rishil.estimator.fix import Fix
from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray
from rishil.model.measurement import Model
from rishil.model.profiles import Slots, join
from rishil.optimizer.goals import Goal

Method = Generator[Array, list[Slots], Array]  # a part of a strategy, which returns the profile that it chose


@dataclass(eq=False)
class Trials:
    model: Model
    goal: Goal
    points: IntArray  # of the band, on which the goal is judged
    slots: int  # that may be played, before the result is checked
    rng: np.random.Generator
    fixes: list[Fix | None]  # one for each receiver
    batches: list[list[Slots]] = field(default_factory=list)
    played: int = 0

    @property
    def left(self) -> int:
        return self.slots - self.played

    def play(self, profiles: Array) -> Generator[Array, list[Slots], RealArray]:
        """Returns the score of each of `profiles`, (T, M), by the samples as they came."""
        self.batches.append(batch := (yield profiles))
        self.played += len(profiles)
        return self.goal.scores(self.samples(batch))

    def measured(self) -> list[Slots]:
        """All slots of each receiver, on one phase, delay and gain."""
        return [
            coherent(self.model, join(own), fix if fix and fix.trusted else None)
            for own, fix in zip(zip(*self.batches, strict=True), self.fixes, strict=True)
        ]

    def samples(self, measured: list[Slots]) -> ComplexArray:
        """As the goal takes them: (T, receivers, points)."""
        return np.stack([slots.samples.reshape(len(slots), -1)[:, self.points] for slots in measured], 1)
