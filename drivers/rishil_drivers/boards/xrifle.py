"""A TMYTEK XRifle Dynamic RIS through its vendor's library `tlkcore`, at `xrifle:SERIAL_NUMBER`.

The calls are those of github.com/tmytek/tlkcore-examples. Options: `interface`, where the library looks for the board
(required, since it may scan the network); `modules`, the number of each module, row by row; `log_folder`, for the
library's logs; `timeout_s`, how long a call may take; `open_timeout_s`, the same for scanning and initializing;
`check_geometry`, whether the pitch and the gaps that the board reports are compared with the scene's.
"""

import importlib
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Literal

import numpy as np

from rishil.model.arrays import IntArray
from rishil.model.errors import DeviceError, InputError
from rishil.model.scene import Scene
from rishil_drivers.boards.layout import Layout, require_measured
from rishil_drivers.boards.xrifle_geometry import compare_geometry
from rishil_drivers.links import TIMEOUT_S, require_positive

_ATTEMPTS = 4  # to set one pattern, which the library may refuse while its link is busy


class Refused(DeviceError):
    """The library answered, but not with OK."""


class XRifle:
    def __init__(self, serial: str, layout: Layout, timeout_s: float) -> None:
        try:
            self._library = importlib.import_module("tlkcore")
        except ImportError as error:
            raise InputError(f"the xrifle driver needs TMYTEK's library: pip install tlkcore ({error})") from None
        self._serial, self._name, self._layout, self._timeout_s = serial, f"the XRifle {serial}", layout, timeout_s
        self._service: Any = None
        self._held: dict[int, list[list[int]]] | None = None
        self._usable = True
        self.warnings: list[str] = []
        # The library's calls have no deadline, so they all run on one thread that can be left behind.
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        threading.Thread(target=self._work, name="rishil xrifle", daemon=True).start()

    def connect(self, interface: str, modules: list[int] | None, log_folder: str, timeout_s: float) -> None:
        self._service = self._run("starting", lambda: self._library.TLKCoreService(working_root=log_folder), timeout_s)
        if not self._service.running:
            raise DeviceError(f"tlkcore did not start; see its logs in {log_folder}")
        where = getattr(self._library.DevInterface, interface)
        # A scan reports an error if any one device gave one, so only the list that it leaves counts.
        self._run("scanDevices", lambda: self._service.scanDevices(interface=where), timeout_s)
        found = self._run("getScanInfo", self._service.getScanInfo, timeout_s)
        found = getattr(found, "RetData", found) or {}
        if self._serial not in found:
            raise DeviceError(f"{self._name} is not on {interface}; found: {', '.join(map(str, found)) or 'none'}")
        self._initialize(timeout_s)
        kind = self._run("getDevTypeName", lambda: self._service.getDevTypeName(self._serial), timeout_s)
        if kind != "RIS":
            raise InputError(f"{self._serial} is a {kind}, not a RIS; check the serial number")
        info = self._call("getRISModuleInfo")
        try:
            sizes = {int(number): tuple(map(int, module["antenna_size"])) for number, module in info.items()}
            ((rows, columns),) = set(sizes.values())
        except (AttributeError, KeyError, TypeError, ValueError):
            raise DeviceError(f"{self._name} does not report one `antenna_size` for its modules: {info!r}") from None
        self._size = rows, columns
        self._modules = self._layout.number_tiles(self._name, rows, columns, modules, "modules", sorted(sizes))
        self._reported = [module for number, module in info.items() if int(number) in self._modules]

    def check_geometry(self, scene: Scene) -> None:
        for module in self._reported:
            self.warnings = compare_geometry(self._name, module, self._size, scene) or self.warnings

    def apply(self, states: IntArray) -> None:
        pattern = dict(zip(self._modules, self._layout.tiles(states, *self._size).tolist(), strict=True))
        self._held = None
        for _ in range(_ATTEMPTS):
            try:
                self._call("setRISPattern", pattern)
                if self._holds(pattern):
                    self._held = pattern
                    return
                cause = f"{self._name} reads back another pattern than was set; restart it"
            except Refused as error:
                cause = str(error)
        raise DeviceError(cause)

    def still_holds(self) -> bool:
        with suppress(Refused):
            return self._held is not None and self._holds(self._held)
        return False

    def read_back(self) -> IntArray | None:
        with suppress(Refused, ValueError):
            tiles = np.array([self._call("getRISPattern", module) for module in self._modules], int)
            grid = tiles.reshape(self._layout.rows // self._size[0], -1, *self._size)
            return grid.swapaxes(1, 2).reshape(self._layout.rows, self._layout.columns)
        return None

    def close(self) -> None:
        if self._service is not None:
            with suppress(DeviceError):
                self._call("DeInitDev")
        self._usable = False
        self._jobs.put(None)

    def _initialize(self, timeout_s: float) -> None:
        try:
            self._call("initDev", is_custom_calibration=False, timeout_s=timeout_s)
        except DeviceError as error:
            if not isinstance(error.__cause__, TypeError):
                raise
            self._call("initDev", timeout_s=timeout_s)  # tlkcore 2.3.0 to 2.4.3 do not have that argument

    def _holds(self, pattern: dict[int, list[list[int]]]) -> bool:
        return all(np.array_equal(self._call("getRISPattern", module), rows) for module, rows in pattern.items())

    def _call(self, name: str, *arguments: Any, timeout_s: float | None = None, **options: Any) -> Any:
        answer = self._run(
            name,
            lambda: getattr(self._service, name)(self._serial, *arguments, **options),
            timeout_s or self._timeout_s,
        )
        if answer.RetCode != self._library.RetCode.OK:
            raise Refused(f"{self._name} failed in {name}: {answer.RetMsg}; check its power and its cable")
        return answer.RetData

    def _run(self, what: str, job: Callable[[], Any], timeout_s: float) -> Any:
        if not self._usable:
            raise DeviceError(f"{self._name} is closed, or an earlier call never returned; open it again")
        done: Future[Any] = Future()
        self._jobs.put((job, done))
        try:
            error = done.exception(timeout_s)
        except TimeoutError:
            self._usable = False
            raise DeviceError(
                f"no valid answer from {self._name} within {timeout_s:g} s ({what}); check its power and its cable"
            ) from None
        if error:
            raise DeviceError(f"tlkcore failed in {what}: {type(error).__name__}: {error}") from error
        return done.result()

    def _work(self) -> None:
        for job, done in iter(self._jobs.get, None):
            try:
                done.set_result(job())
            except BaseException as error:
                done.set_exception(error)


def open_board(
    rest: str,
    scene: Scene,
    *,
    interface: Literal["LAN", "COMPORT", "USB", "ALL"],
    modules: list[int] | list[list[int]] | None = None,
    check_geometry: bool = True,
    log_folder: str | None = None,
    timeout_s: float = TIMEOUT_S,
    open_timeout_s: float = 8.0,
) -> XRifle:
    if not rest:
        raise InputError("the address names no board: write xrifle:SERIAL_NUMBER")
    require_positive(timeout_s=timeout_s, open_timeout_s=open_timeout_s)
    layout = Layout.of(scene.surface)
    require_measured(scene, "the XRifle", wiring=True)
    numbers = None if modules is None else [int(number) for row in modules for number in np.ravel(row)]
    board = XRifle(rest, layout, timeout_s)
    try:
        board.connect(interface, numbers, log_folder or tempfile.mkdtemp(prefix="rishil-tlkcore-"), open_timeout_s)
        if check_geometry:
            board.check_geometry(scene)
    except BaseException:
        board.close()
        raise
    return board
