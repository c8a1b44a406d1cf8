"""The `[surface.wiring]` table: from elements seen from the front to the order and codes that a board takes."""

from functools import lru_cache

import numpy as np

from rishil.model.arrays import Array, IntArray
from rishil.model.section import Count, Index, Section


class Wiring(Section):
    """The steps apply in the order of the keys. A board reads the result row by row."""

    # For each module, row by row: how far it is mounted turned, clockwise as seen from the front
    module_rotation_deg: tuple[tuple[int, ...], ...] | None = None
    flip_rows: bool = False  # the board's first row is the bottom one
    flip_columns: bool = False  # its first column is the right one
    transpose: bool = False  # it runs down the columns, and so calls them its rows
    tile: tuple[Count, Count] | None = None  # it fills one tile of this many of its rows and columns, then the next
    serpentine: bool = False  # every second row, of each tile, runs backwards
    order: tuple[Index, ...] | None = None  # in place of all those: the element, counted row by row, at each place
    codes: tuple[Index, ...] | None = None  # the board's code for each state

    def wire_shape(self, rows: int, columns: int) -> tuple[int, int]:
        return (columns, rows) if self.transpose else (rows, columns)

    def check(self, rows: int, columns: int, state_count: int | None, modules: tuple[int, int] | None = None) -> None:
        self._check_rotations(rows, columns, modules)
        if self.order is not None:
            if self != Wiring(order=self.order, codes=self.codes):
                raise ValueError("wiring: `order` replaces the flips and every other key but `codes`")
            if sorted(self.order) != list(range(rows * columns)):
                raise ValueError(f"wiring: `order` must hold each number from 0 to {rows * columns - 1} once")
        if self.tile and any(np.mod(self.wire_shape(rows, columns), self.tile)):
            raise ValueError(f"wiring: `tile` {list(self.tile)} does not divide the board")
        if self.codes is not None and state_count is None:
            raise ValueError("wiring: a continuous surface has no states to give `codes`")
        if self.codes is not None and not len(self.codes) == len(set(self.codes)) == state_count:
            raise ValueError("wiring: `codes` must have a different code for each state")
        if self.codes and max(self.codes) > 255:
            raise ValueError("wiring: `codes` must be below 256")

    def _check_rotations(self, rows: int, columns: int, modules: tuple[int, int] | None) -> None:
        if (rotations := self.module_rotation_deg) is None:
            return
        down, across = modules or (len(rotations), len(rotations[0]) if rotations else 0)
        if not across or [len(row) for row in rotations] != [across] * down or rows % down or columns % across:
            raise ValueError(
                "wiring: `module_rotation_deg` must have one angle for each of the surface's `modules`, in a list for "
                "each row, such as [[0, 90], [270, 180]]"
            )
        if np.any(np.mod(rotations, 90)):
            raise ValueError("wiring: `module_rotation_deg` takes multiples of 90")
        if np.any(np.mod(rotations, 180)) and rows // down != columns // across:
            raise ValueError("wiring: only a square module can have a `module_rotation_deg` of 90 or 270")

    def to_wire(self, states: Array) -> Array:
        """States (..., rows, columns) as codes in the board's order and shape."""
        *slots, rows, columns = states.shape
        wire = states.reshape(*slots, rows * columns)[..., _order(self, rows, columns)]
        wire = wire if self.codes is None else np.array(self.codes, np.int16)[wire]
        return wire.reshape(*slots, *self.wire_shape(rows, columns))

    def from_wire(self, wire: Array, rows: int, columns: int) -> Array:
        """The inverse of `to_wire` for one profile. A code that no state has gives state 0."""
        states = np.empty(rows * columns, wire.dtype)
        states[_order(self, rows, columns)] = wire.ravel()
        if self.codes is not None:
            states = (states[:, None] == np.array(self.codes)).argmax(1)
        return states.reshape(rows, columns)


@lru_cache(maxsize=16)
def _order(wiring: Wiring, rows: int, columns: int) -> IntArray:
    """The element, counted row by row from the front, at each place on the wire."""
    if wiring.order is not None:
        return np.array(wiring.order)
    grid = np.arange(rows * columns).reshape(rows, columns)
    if rotations := wiring.module_rotation_deg:
        for strip, angles_deg in zip(np.vsplit(grid, len(rotations)), rotations, strict=True):
            for module, angle_deg in zip(np.hsplit(strip, len(angles_deg)), angles_deg, strict=True):
                module[:] = np.rot90(module.copy(), angle_deg // 90)  # its pattern turns the other way
    grid = grid[:: -1 if wiring.flip_rows else 1, :: -1 if wiring.flip_columns else 1]
    grid = grid.T if wiring.transpose else grid
    high, wide = wiring.tile or grid.shape
    tiles = grid.reshape(-1, high, grid.shape[1] // wide, wide).swapaxes(1, 2).copy()
    if wiring.serpentine:
        tiles[:, :, 1::2] = tiles[:, :, 1::2, ::-1]
    return tiles.ravel()
