"""The strategy that plays the user's own profiles: the same list in each pass, with a move before each."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array
from rishil.scheduler.loop import Strategy

_BATCH = 192  # slots: bounds the memory, and is a whole number of timed playbacks


@dataclass(frozen=True)
class BeginPass:
    """Yielded before the first slot that is played of a pass. The caller moves the bench, and then asks for more."""

    number: int  # from 0


def passes(profiles: Array, repeats: int, count: int, done: int = 0) -> Strategy:
    """`count` passes, each of which plays `profiles`, (T, M), through `repeats` times. The first `done` slots are left
    out. Repeating the whole list, not each profile, lets a drift show as scatter."""
    length = len(profiles) * repeats
    for number in range(done // length, count):
        yield BeginPass(number)
        for start in range(max(done - number * length, 0), length, _BATCH):
            yield profiles[np.arange(start, min(start + _BATCH, length)) % len(profiles)]
