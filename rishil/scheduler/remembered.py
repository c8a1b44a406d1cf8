"""A cache of what a board makes of each profile."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rishil.model.arrays import Array

_REMEMBERED_BYTES = 1 << 24  # thousands of usual profiles
T = TypeVar("T")


def remembered(convert: Callable[[Array], T]) -> Callable[[Array], T]:
    """`convert`, once for each distinct profile: checking and reordering one takes longer than a round trip."""
    known: dict[tuple[Any, ...], T] = {}

    def look_up(states: Array) -> T:
        states = np.asarray(states)
        key = states.dtype, states.shape, states.tobytes()
        if (found := known.get(key)) is None:
            if len(known) * max(states.nbytes, 1024) > _REMEMBERED_BYTES:
                known.clear()
            found = known[key] = convert(states)
        return found

    return look_up
