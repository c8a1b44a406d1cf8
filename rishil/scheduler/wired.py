"""`[surface.wiring]`, applied exactly once on the way from a profile to the hardware.

A `WiredBoard` takes states as seen from the front and hands them on in the board's order and codes. `open_board` puts
one around a driver, and the loop puts one around any board, so a user's object may stand between two of them. What it
gets is decided before the first profile is sent:

1. An object that has `applies_wiring` gets the front view if that is True, and the wiring if it is False.
2. Otherwise, an object that holds an open board from `open_board` gets the front view, which that board wires.
3. Any other object gets the wiring, as `WiredStates`. No `WiredBoard` wires those again, so the object may still give
   them to a board that it opens later.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.profiles import STATE
from rishil.model.surface import Surface
from rishil.scheduler.handles import BoardHandle, close_device
from rishil.scheduler.held import nearest_held
from rishil.scheduler.remembered import remembered


class WiredStates(np.ndarray[Any, Any]):
    """States that are already in a board's order and codes."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """The result of arithmetic on them is an ordinary array or number."""
        return array[()] if return_scalar else np.asarray(array)


class WiredBoard:
    """`is_driver` exempts the device from the rules above. The boards `apart_from` serve other surfaces."""

    def __init__(
        self, device: object, surface: Surface, is_driver: bool = False, apart_from: Sequence["WiredBoard"] = ()
    ) -> None:
        self._device, self._surface = BoardHandle.of(device), surface
        self.is_open = True
        self._latest: Array | None = None  # the states that this board was last given
        self._convert = remembered(self._converted)
        opened = type(getattr(self._device.device.apply, "__self__", None)) is WiredBoard
        # An opened board shows its device's attributes, but has already acted on this one.
        stated = None if opened else getattr(device, "applies_wiring", None)
        undecided = stated is None and not is_driver
        self._held = self._held_board(device, apart_from) if undecided else None
        self._held_before = self._held._latest if self._held else None
        # The surface whose wiring is applied beyond the device, if any is.
        self._inner: Surface | None = self._held._surface if self._held else surface if stated else None
        self._array_type = WiredStates if undecided and self._held is None else np.ndarray

    @property
    def handle(self) -> BoardHandle:
        """This board with the abilities that its device has."""
        own = self._device
        preloading, reading_back, timed = (
            None if ability is None else self for ability in (own.preloading, own.reading_back, own.timed)
        )
        return BoardHandle(self, preloading, self, reading_back, timed)

    def apply(self, states: Array) -> None:
        self._latest = np.array(states)
        self._device.device.apply(self._for_device(states).copy().view(self._array_type))

    def play_timed(self, profiles: Array, slot_s: float, **options: bool) -> None:
        assert self._device.timed is not None
        self._device.timed.play_timed(self._all_for_device(profiles), slot_s, **options)

    def preload(self, profiles: Array) -> None:
        if self._device.preloading is not None:
            self._device.preloading.preload(self._all_for_device(profiles))

    def still_holds(self) -> bool:
        self._check_passed_on()
        return self._device.confirming is None or self._device.confirming.still_holds()

    def read_back(self) -> Array | None:
        assert self._device.reading_back is not None
        if (wire := self._device.reading_back.read_back()) is None:
            return None
        wire = self._inner.wiring.to_wire(np.asarray(wire)) if self._inner else np.asarray(wire)
        return self._surface.wiring.from_wire(wire, self._surface.rows, self._surface.columns)

    def _held_board(self, device: object, apart_from: Sequence["WiredBoard"]) -> "WiredBoard | None":
        """Of several that could serve this surface, one with its own wiring counts, else the first."""

        def fits(board: WiredBoard) -> bool:
            same_shape = _wire_shape(board._surface) == _wire_shape(self._surface)
            return board.is_open and same_shape and board not in apart_from

        boards = nearest_held([device, self._device.device.apply], WiredBoard, fits)
        return min(boards, key=lambda board: board._surface.wiring != self._surface.wiring, default=None)

    def _check_passed_on(self) -> None:
        """No sample may count if the device got the front view for a board that it does not use."""
        if self._held is None or self._latest is None or self._held._latest is not self._held_before:
            return
        if self._held_before is None or not np.array_equal(self._held_before, self._convert(self._latest)):
            raise InputError(
                "the board object holds a board from `rishil.open_board`, but did not pass its states on to it; "
                "give it `applies_wiring = False` to get states in the order of [surface.wiring], or True to get "
                "them as seen from the front"
            )

    def _all_for_device(self, profiles: Array) -> Array:
        return np.array([self._for_device(states) for states in profiles]).view(self._array_type)

    def _for_device(self, states: Array) -> Array:
        if isinstance(states, WiredStates) and states.shape == _wire_shape(self._surface):
            return self._less_inner_wiring(np.asarray(states))
        return self._convert(states)

    def _converted(self, states: Array) -> Array:
        """What the device must get, so that the hardware gets `states` in this surface's wiring."""
        surface = self._surface
        if states.shape != (surface.rows, surface.columns):
            raise InputError(f"states have shape {states.shape}, but the surface is {surface.rows} x {surface.columns}")
        count = surface.state_count
        if count and (states.dtype.kind not in "biu" or states.min(initial=0) < 0 or states.max(initial=0) >= count):
            raise InputError(f"states must be whole numbers from 0 to {count - 1}")
        return self._less_inner_wiring(surface.wiring.to_wire(states.astype(STATE) if count else states))

    def _less_inner_wiring(self, wire: Array) -> Array:
        """The inner board's wiring is this one's, unless that board was opened before a calibration."""
        if (inner := self._inner) is None:
            return wire
        undone = inner.wiring.from_wire(wire, inner.rows, inner.columns).astype(wire.dtype)
        if not np.array_equal(inner.wiring.to_wire(undone), wire):
            raise InputError("the board was opened with other `codes` than this scene's wiring has; open it again")
        return undone


class FromWire:
    """The opposite of a `WiredBoard`: it takes the board's order and codes, and hands on the front view."""

    def __init__(self, board: object, surface: Surface) -> None:
        self._board, self._surface = BoardHandle.of(board), surface

    def apply(self, wire: Array) -> None:
        self._board.device.apply(self._surface.wiring.from_wire(wire, self._surface.rows, self._surface.columns))

    def still_holds(self) -> bool:
        return self._board.confirming is None or self._board.confirming.still_holds()

    def close(self) -> None:
        close_device("board", self._board.device)


def _wire_shape(surface: Surface) -> tuple[int, int]:
    return surface.wiring.wire_shape(surface.rows, surface.columns)
