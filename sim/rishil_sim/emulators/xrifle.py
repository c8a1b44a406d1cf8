"""A fake of the documented calls of TMYTEK's `tlkcore`. While a board is plugged in, this module stands in for it."""

import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from rishil_drivers.wire.responder import Latch

RetCode = Enum("RetCode", ["OK", "ERROR"])
DevInterface = Enum("DevInterface", ["LAN", "COMPORT", "USB", "ALL"])


class Ret(NamedTuple):
    RetCode: Any
    RetMsg: str = ""
    RetData: Any = None


class XRifleEmulator:
    """A surface of equal modules, numbered row by row from 1. `delivers` is asked before each pattern call.

    `modules` is their number side by side, or their rows and columns. `geometry` is added to what each reports.
    """

    def __init__(
        self,
        latch: Latch,
        rows: int,
        columns: int,
        modules: int | tuple[int, int] = 1,
        geometry: dict[str, Any] | None = None,
    ) -> None:
        down, across = self._grid = (1, modules) if isinstance(modules, int) else modules
        self._latch, self.geometry = latch, geometry or {}
        self.patterns = np.zeros((down * across, rows // down, columns // across), np.int64)
        self.initialized = False
        self.delivers: Callable[[], bool] = lambda: True
        self.answering = threading.Event()  # while clear, calls block
        self.answering.set()
        self.reboot()

    def reboot(self) -> None:
        self.patterns[:] = 0
        self.show()

    def show(self) -> None:
        self._latch(np.vstack([np.hstack(list(row)) for row in np.split(self.patterns, self._grid[0])]))


_plugged: dict[str, XRifleEmulator] = {}
_numbers = itertools.count(1)
_displaced: list[Any] = []  # the real library, if it was imported


class TLKCoreService:
    running = True

    def __init__(self, working_root: str) -> None:
        self._found: dict[str, tuple[str, int, bool]] = {}

    def scanDevices(self, interface: DevInterface) -> Ret:
        self._found = dict.fromkeys(_plugged if interface.name in ("USB", "ALL") else (), ("emulated", 0, False))
        return Ret(RetCode.OK if self._found else RetCode.ERROR)

    def getScanInfo(self) -> Ret:
        return Ret(RetCode.OK, RetData=self._found)

    def initDev(self, serial: str, is_custom_calibration: bool = False) -> Ret:
        if serial not in self._found or serial not in _plugged:
            return Ret(RetCode.ERROR, "not scanned")
        _plugged[serial].initialized = True
        return Ret(RetCode.OK)

    def getDevTypeName(self, serial: str) -> str:
        return "RIS"

    def getRISModuleInfo(self, serial: str) -> Ret:
        modules, *size = _plugged[serial].patterns.shape
        info = {"freq_mhz": {"central": 28000}, "antenna_size": size, **_plugged[serial].geometry}
        return Ret(RetCode.OK, RetData={str(number + 1): info for number in range(modules)})

    def setRISPattern(self, serial: str, pattern: Any) -> Ret:
        if not (board := _reach(serial)):
            return Ret(RetCode.ERROR, "no connection")
        for module, rows in (pattern if isinstance(pattern, dict) else {1: pattern}).items():
            plain = isinstance(rows, list) and all(type(bit) is int and bit in (0, 1) for row in rows for bit in row)
            if (
                not plain
                or module not in range(1, len(board.patterns) + 1)
                or np.shape(rows) != board.patterns[0].shape
            ):
                return Ret(RetCode.ERROR, "invalid pattern")
            board.patterns[module - 1] = rows
        board.show()
        return Ret(RetCode.OK)

    def getRISPattern(self, serial: str, module: int | list[int]) -> Ret:
        if not (board := _reach(serial)):
            return Ret(RetCode.ERROR, "no connection")
        rows = {m: board.patterns[m - 1].tolist() for m in (module if isinstance(module, list) else [module])}
        return Ret(RetCode.OK, RetData=rows if len(rows) > 1 else rows.popitem()[1])

    def DeInitDev(self, serial: str) -> Ret:
        if serial in _plugged:
            _plugged[serial].initialized = False
        return Ret(RetCode.OK)


def _reach(serial: str) -> XRifleEmulator | None:
    if board := _plugged.get(serial):
        board.answering.wait()
    return board if board and board.initialized and board.delivers() else None


@contextmanager
def plug_in(board: XRifleEmulator) -> Iterator[str]:
    """Yields its serial number, which is on the USB interface and only in this process."""
    if not _plugged:
        _displaced[:] = filter(None, [sys.modules.get("tlkcore")])
        sys.modules["tlkcore"] = sys.modules[__name__]
    _plugged[serial := f"EMULATED-{next(_numbers)}"] = board
    try:
        yield serial
    finally:
        del _plugged[serial]
        board.initialized = False
        board.answering.set()
        if not _plugged:
            del sys.modules["tlkcore"]
            if _displaced:
                sys.modules["tlkcore"] = _displaced.pop()
