"""What `rishil check` does with any board, through its driver: try it, time it, and walk a pattern across it."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rishil.model.arrays import IntArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.section import parse
from rishil.model.surface import Surface
from rishil.scheduler.handles import BoardHandle, call_device
from rishil_drivers.boards import ctlab, openris, opensourceris
from rishil_drivers.conformance import Point, Skipped, expect, judge

_FIXED_SIZES = {
    "opensourceris": (opensourceris.ROWS, opensourceris.COLUMNS, 1),
    "ctlab": (ctlab.ROWS, ctlab.COLUMNS, ctlab.BITS),
    "openris": (openris.SIDE, openris.SIDE, 1),
}
_MOST_SLOTS = 200  # that are timed: enough for a 95th percentile
_TIMING_S = 2.0  # after which a slow board's timing stops sooner
_MOST_STATES = 16  # that are tried, so that an 8-bit board is not much slower to check than a 4-bit one


def bare_scene(address: str, size: tuple[int, int, int] | None, options: dict[str, Any]) -> Scene:
    """Only good for setting states, since its radio figures are made up. `size`: rows, columns, bits."""
    driver = address.partition(":")[0]
    if not (size := size or _FIXED_SIZES.get(driver)):
        raise InputError(f"rishil cannot tell the size of a board at {address!r}; give --scene SCENE")
    rows, columns, bits = size
    states = [(0, 360 * code / 2**bits) for code in range(2**bits)]
    surface = {"rows": rows, "columns": columns, "states": states, "pitch_m": openris.PITCH_M}
    surface["wiring"] = {"codes": list(range(2**bits))}
    return parse(Scene, {"carrier_hz": 1e9, "base_station_m": [0, 1, 0], "surface": surface, "board": options})


def check_driver(device: object, surface: Surface) -> Iterator[Point]:
    board, profiles = BoardHandle.of(device), _test_profiles(surface)

    def each_state() -> None:
        for state in range(min(surface.state_count or 0, _MOST_STATES)):
            board.device.apply(np.full((surface.rows, surface.columns), state))

    def confirmation() -> None:
        if board.confirming is None:
            raise Skipped("the driver has no `still_holds`")
        board.device.apply(profiles[0])
        expect("still_holds() after apply()", board.confirming.still_holds(), True)

    def read_back() -> None:
        if board.reading_back is None:
            raise Skipped("the driver has no `read_back`")
        for states in profiles:
            board.device.apply(states)
            found = board.reading_back.read_back()
            expect("read_back() gives the profile", found is not None and np.array_equal(found, states), True)

    points = {"each state is accepted": each_state, "a profile is confirmed": confirmation}
    for name, test in (points | {"a profile reads back": read_back}).items():
        yield (point := judge(name, partial(call_device, "board", test)))
        if point.verdict == "fail":  # each needs the one before, and a dead board would be waited for every time
            return


def time_slots(device: object, surface: Surface) -> dict[str, Any]:
    """Round trips of `apply`, and the rate of whole slots: with their confirmation, without a sample."""
    board, profiles = BoardHandle.of(device), _test_profiles(surface)
    if board.preloading is not None:
        call_device("board", board.preloading.preload, profiles)
    trips_s: list[float] = []
    start_s = time.perf_counter()
    while len(trips_s) < _MOST_SLOTS and (before_s := time.perf_counter()) < start_s + _TIMING_S:
        call_device("board", board.device.apply, profiles[len(trips_s) % len(profiles)])
        trips_s.append(time.perf_counter() - before_s)
        if board.confirming is not None:
            call_device("board", board.confirming.still_holds)
    rate = len(trips_s) / (time.perf_counter() - start_s)
    trip_s = dict(zip(("min", "median", "p95", "max"), np.percentile(trips_s, [0, 50, 95, 100]).tolist(), strict=True))
    return {"slots": len(trips_s), "round_trip_s": trip_s, "slots_per_s": rate}


def walking_pattern(surface: Surface) -> Iterator[tuple[str, IntArray]]:
    """What to look for from the front, and the states: enough to tell flips, transposition, serpentines and tiles."""
    rows, columns = np.indices((surface.rows, surface.columns))
    if surface.present[0, 0]:
        yield "the top left element", 1 * ((rows == 0) & (columns == 0))
    else:
        row, column = np.argwhere(surface.present)[0]
        yield f"the leftmost element of row {row}", 1 * ((rows == row) & (columns == column))
    for row in range(surface.rows):
        yield f"row {row} from the top", 1 * (rows == row)
    for column in range(surface.columns):
        yield f"column {column} from the left", 1 * (columns == column)
    for state in range(1, min(surface.state_count or 0, _MOST_STATES)):
        yield f"all in state {state}", np.full(rows.shape, state)


def _test_profiles(surface: Surface) -> IntArray:
    return np.random.default_rng(0).integers(surface.state_count or 0, size=(2, surface.rows, surface.columns))
