"""What every digital board checks: that it is the scene's surface, and that states fit it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rishil.model.arrays import IntArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene, Surface
from rishil.model.wiring import Wiring
from rishil_drivers.wire.profiles import bits_for, pack_profile


@dataclass(frozen=True)
class Layout:
    rows: int
    columns: int
    state_count: int
    coded: bool = False  # the scene names the board's codes, so the board may have more than it uses

    @classmethod
    def of(cls, surface: Surface) -> Self:
        """The surface as its board sees it: in the shape and with the codes of its wiring."""
        if surface.state_count is None:
            raise InputError(
                "a continuous surface cannot be sent to a board; set `bits` or `states` in [surface], "
                "or use the board `sim`"
            )
        if surface.state_count > 256:
            raise InputError(f"a board takes at most 256 states, but the scene's surface has {surface.state_count}")
        rows, columns = surface.wiring.wire_shape(surface.rows, surface.columns)
        codes = surface.wiring.codes
        return cls(rows, columns, max(codes) + 1 if codes else surface.state_count, coded=bool(codes))

    @property
    def bits(self) -> int:
        return bits_for(self.state_count)

    def require(self, board: str, rows: int, columns: int, bits: int) -> Self:
        """The layout to use with a board of this size."""
        if self.coded and self.bits < bits <= 8 and (rows, columns) == (self.rows, self.columns):
            return replace(self, state_count=2**bits)
        if (rows, columns, bits) != (self.rows, self.columns, self.bits):
            raise InputError(
                f"{board} is {rows} x {columns}, {bits}-bit, but the scene's surface is "
                f"{self.rows} x {self.columns}, {self.bits}-bit; correct [surface] or choose another board"
            )
        return self

    def pack(self, states: IntArray) -> bytes:
        return pack_profile(self.checked(states), self.bits)

    def checked(self, states: IntArray) -> NDArray[np.uint8]:
        states = np.asarray(states)
        if states.shape != (self.rows, self.columns):
            raise InputError(f"states have shape {states.shape}, but the board needs ({self.rows}, {self.columns})")
        if states.dtype.kind not in "biu":
            raise InputError(f"states must be integers from 0 to {self.state_count - 1}, not {states.dtype}")
        if states.min() < 0 or states.max() >= self.state_count:
            raise InputError(
                f"states must be from 0 to {self.state_count - 1}, but range from {states.min()} to {states.max()}"
            )
        return states.astype(np.uint8)

    def tiles(self, states: IntArray, rows: int, columns: int) -> NDArray[np.uint8]:
        """`states` cut into (n, rows, columns), row by row."""
        grid = self.checked(states).reshape(-1, rows, self.columns // columns, columns)
        return grid.swapaxes(1, 2).reshape(-1, rows, columns)

    def number_tiles(
        self, board: str, rows: int, columns: int, numbers: list[int] | None, option: str, present: Sequence[int]
    ) -> list[int]:
        """The board's number for each 1-bit tile of this size. Only a single tile goes without the user's `numbers`."""
        count = (self.rows // rows) * (self.columns // columns)
        if self.rows % rows or self.columns % columns or count > len(present) or self.bits != 1:
            raise InputError(
                f"{board} is 1-bit, in up to {len(present)} part(s) of {rows} x {columns}, but the scene's surface is "
                f"{self.rows} x {self.columns}, {self.bits}-bit; correct [surface] or choose another board"
            )
        numbers = list(present[:1]) if numbers is None else numbers
        if not len(numbers) == len(set(numbers) & set(present)) == count:
            raise InputError(
                f"set `{option}` under [board] to {count} different number(s) of {list(present)}, row by row"
            )
        return numbers


def require_measured(scene: Scene, board: str, *, wiring: bool, pitch: bool = True) -> None:
    """Refuse a scene that leaves to a default what nobody has published about `board`."""
    surface, missing = scene.surface, []
    # A scene does not remember whether it filled in the pitch, but a written one is never this to the last bit.
    if pitch and surface.pitch_m == (scene.wavelength_m / 2,) * 2:
        missing.append("`pitch_m`, as measured (exactly half a wavelength counts as not set)")
    if surface.states is None:
        missing.append("`states`, the measured [magnitude_db, phase_deg] of each, in place of `bits`")
    if wiring and surface.wiring == Wiring():
        codes = list(range(surface.state_count or 0))
        missing.append(f"`wiring` (start with `wiring.codes = {codes}`, and find the rest with `rishil check --walk`)")
    if missing:
        raise InputError(f"rishil does not guess about {board}; under [surface], set {'; '.join(missing)}")
