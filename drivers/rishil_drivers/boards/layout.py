"""What every digital board checks: that it is the scene's surface, and that states fit it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rishil.model.errors import InputError
from rishil.model.scene import Surface
from rishil_drivers.wire.profiles import bits_for, pack_profile


@dataclass(frozen=True)
class Layout:
    rows: int
    columns: int
    state_count: int

    @classmethod
    def of(cls, surface: Surface) -> Self:
        if surface.state_count is None:
            raise InputError(
                "a continuous surface cannot be sent to a board; set `bits` or `states` in [surface], "
                "or use the board `sim`"
            )
        if surface.state_count > 256:
            raise InputError(f"a board takes at most 256 states, but the scene's surface has {surface.state_count}")
        return cls(surface.rows, surface.columns, surface.state_count)

    @property
    def bits(self) -> int:
        return bits_for(self.state_count)

    def require(self, board: str, rows: int, columns: int, bits: int) -> None:
        if (rows, columns, bits) != (self.rows, self.columns, self.bits):
            raise InputError(
                f"{board} is {rows} x {columns}, {bits}-bit, but the scene's surface is "
                f"{self.rows} x {self.columns}, {self.bits}-bit; correct [surface] or choose another board"
            )

    def pack(self, states: NDArray[Any]) -> bytes:
        states = np.asarray(states)
        if states.shape != (self.rows, self.columns):
            raise InputError(f"states have shape {states.shape}, but the board needs ({self.rows}, {self.columns})")
        if states.dtype.kind not in "biu":
            raise InputError(f"states must be integers from 0 to {self.state_count - 1}, not {states.dtype}")
        if states.min() < 0 or states.max() >= self.state_count:
            raise InputError(
                f"states must be from 0 to {self.state_count - 1}, but range from {states.min()} to {states.max()}"
            )
        return pack_profile(states, self.bits)
