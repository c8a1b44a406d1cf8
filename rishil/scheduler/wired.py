"""`[surface.wiring]`, applied exactly once on the way from a profile to the hardware.

A `WiredBoard` takes states as seen from the front and hands them on in the board's order and codes. `open_board` puts
one around a driver, and the loop puts one around any board. So a user's object may stand between two of them: it
gets its states from the loop's, and passes them on to the one from `open_board`. The outer one must then not wire.

No mark on an array would survive a copy or a list, so the outer one watches where its states arrive instead:

1. It expects its device to pass them on only if another wired board of this size is open.
2. A wired board that gets states says so to the one whose call is in progress on the same thread. If there is none,
   as on a worker thread, it says so to those that have just handed out the same values.
3. If what happened is not what was expected, the profile is sent again in the right form, before any sample counts.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from weakref import WeakSet

import numpy as np

from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.profiles import STATE
from rishil.model.surface import Surface
from rishil.model.wiring import remembered
from rishil.scheduler.handles import BoardHandle, close_device

_MOST_CALLS = 5  # for one profile: three tries, and a preload before the second and the third

_caller: ContextVar["WiredBoard | None"] = ContextVar("caller", default=None)
_opened: WeakSet["WiredBoard"] = WeakSet()  # from `open_board`, and not yet closed
_watching: WeakSet["WiredBoard"] = WeakSet()  # those whose device may turn out to pass its states on
_lock = threading.Lock()  # for both sets


def open_wired_boards() -> list["WiredBoard"]:
    with _lock:
        return list(_opened)


class WiredBoard:
    def __init__(self, device: object, surface: Surface) -> None:
        self._device, self._surface = BoardHandle.of(device), surface
        self._inner: Surface | None = None  # that of the wired board which the device passes its states on to
        self._applied_for: Surface | None = None  # `_inner` when the latest profile was handed over
        self._certain = True  # False while `_inner` is only expected
        self._watches = False
        self._handed: list[Array] = []  # to the device, for the latest profile
        self._preloaded: Array | None = None
        self._convert = remembered(self._converted)
        self._stated: bool | None = getattr(device, "applies_wiring", None)
        if self._stated:
            self._expect(surface, certain=True)

    @property
    def handle(self) -> BoardHandle:
        """This board with the abilities that its device has."""
        own = self._device
        preloading, reading_back, timed = (
            None if ability is None else self for ability in (own.preloading, own.reading_back, own.timed)
        )
        return BoardHandle(self, preloading, self, reading_back, timed)

    def watch(self, apart_from: Sequence["WiredBoard"]) -> None:
        """Allow for a device that passes its states on to an opened board, which is none of `apart_from`."""
        if self._stated is not None:
            return
        with _lock:
            _watching.add(self)
        others = [board._surface for board in open_wired_boards() if board not in apart_from]
        fitting = [surface for surface in others if _wire_shape(surface) == _wire_shape(self._surface)]
        fitting.sort(key=lambda surface: surface.wiring != self._surface.wiring)
        self._watches = True
        self._expect(fitting[0] if fitting else None, certain=not fitting)

    def passes_on_to(self, inner: "WiredBoard") -> None:
        """Of several boards that get the device's states, one with this surface's own wiring counts, else the first."""
        preferred = self._inner is None or not self._certain or inner._surface.wiring == self._surface.wiring
        if preferred and _wire_shape(inner._surface) == _wire_shape(self._surface):
            self._expect(inner._surface, certain=True)

    def mark_open(self, is_open: bool) -> None:
        with _lock:
            (_opened.add if is_open else _opened.discard)(self)

    def apply(self, states: Array) -> None:
        self._announce(states)
        self._hand_over(self._device.device.apply, lambda: self._convert(states).copy())

    def play_timed(self, profiles: Array, slot_s: float, **options: bool) -> None:
        self._announce(profiles)
        timed = self._device.timed
        assert timed is not None
        self._hand_over(lambda wire: timed.play_timed(wire, slot_s, **options), lambda: self._all_converted(profiles))

    def preload(self, profiles: Array) -> None:
        self._announce(profiles)
        self._preloaded = profiles
        self._preload()

    def still_holds(self) -> bool:
        """False also if the device has only now turned out to pass its states on, so that they were wired twice."""
        confirming = self._device.confirming
        return self._applied_for is self._inner and (confirming is None or confirming.still_holds())

    def read_back(self) -> Array | None:
        assert self._device.reading_back is not None
        if (wire := self._device.reading_back.read_back()) is None:
            return None
        wire = self._inner.wiring.to_wire(np.asarray(wire)) if self._inner else np.asarray(wire)
        return self._surface.wiring.from_wire(wire, self._surface.rows, self._surface.columns)

    def _hand_over(self, method: Callable[[Array], None], converted: Callable[[], Array]) -> None:
        """Call `method` until what it got was in the right form: at most three times, and nearly always once."""
        self._handed = []
        while True:
            states, self._applied_for = converted(), self._inner
            try:
                self._call(method, states)
            except Exception:
                # A device may well refuse states in the wrong form, and then that is no failure.
                if self._certain and self._applied_for is self._inner:
                    raise
            if not self._certain:
                self._expect(None, certain=True)
            if self._applied_for is self._inner:
                return
            self._preload()

    def _preload(self) -> None:
        if self._device.preloading and self._preloaded is not None:
            profiles, expected = self._all_converted(self._preloaded), self._inner
            try:
                self._call(self._device.preloading.preload, profiles)
            except Exception:
                if self._certain and expected is self._inner:
                    raise

    def _call(self, method: Callable[[Array], None], states: Array) -> None:
        if self._watches:
            self._handed = [*self._handed[-_MOST_CALLS:], states.flatten()]
        token = _caller.set(self)
        try:
            method(states)
        finally:
            _caller.reset(token)

    def _announce(self, states: Array) -> None:
        """Tell the wired board that these states came from, if any, that they have arrived at another."""
        if (caller := _caller.get()) is not None:
            if caller._watches:
                caller.passes_on_to(self)
        elif _watching and self in _opened:
            with _lock:
                others = [board for board in _watching if board is not self]
            with suppress(ValueError):  # no array at all, which is refused later
                for board in others:
                    if any(np.array_equal(np.ravel(states), handed) for handed in board._handed):
                        board.passes_on_to(self)

    def _expect(self, inner: Surface | None, certain: bool) -> None:
        self._certain = certain
        if (inner and inner.wiring) != (self._inner and self._inner.wiring):
            self._inner, self._convert = inner, remembered(self._converted)

    def _all_converted(self, profiles: Array) -> Array:
        return np.array([self._convert(states) for states in profiles])

    def _converted(self, states: Array) -> Array:
        """What the device must get, so that the hardware gets `states` in this surface's wiring."""
        surface, inner = self._surface, self._inner
        if states.shape != (surface.rows, surface.columns):
            raise InputError(f"states have shape {states.shape}, but the surface is {surface.rows} x {surface.columns}")
        count = surface.state_count
        if count and (states.dtype.kind not in "biu" or states.min(initial=0) < 0 or states.max(initial=0) >= count):
            raise InputError(f"states must be whole numbers from 0 to {count - 1}")
        wire = surface.wiring.to_wire(states.astype(STATE) if count else states)
        if inner is None:
            return wire
        # Undo the inner board's wiring. It is this one's, unless that board was opened before a calibration.
        undone = inner.wiring.from_wire(wire, inner.rows, inner.columns).astype(wire.dtype)
        if self._certain and not np.array_equal(inner.wiring.to_wire(undone), wire):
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
