"""From an address to an open device: `DRIVER:REST` through an entry point, or `FILE.py:NAME` from the user's file.

An entry point of the group `rishil.boards` or `rishil.receivers` is `factory(rest, scene, **options)`. The options are
the keys of the scene's `[board]` or `[receiver]`, checked against the factory's signature. A board's factory sees a
scene with only its own surface, in the shape that its wiring gives. A factory with a parameter `index` gets the whole
scene as it is instead, and the device's number.

A user's class gets whichever of `scene` (as it is), `index` and the options it has parameters for.
"""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import EntryPoints, entry_points
from typing import Any, Self, get_type_hints
from weakref import WeakValueDictionary

import numpy as np
from pydantic import PydanticUserError, TypeAdapter, ValidationError

from rishil.model.errors import DeviceError, InputError, unknown_name
from rishil.model.scene import Scene
from rishil.model.section import explain
from rishil.model.surface import Device, Surface
from rishil.model.wiring import Wiring
from rishil.scheduler.handles import BoardHandle, call_device, close_device
from rishil.scheduler.user_files import is_file_address, load_named
from rishil.scheduler.wired import FromWire, WiredBoard


class Opened:
    """A driver's device, with all its abilities, that `with` closes."""

    def __init__(self, device: Any, opened_at: str, closes: bool = True) -> None:
        self.device, self.opened_at, self.is_closed, self._closes = device, opened_at, False, closes

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("device"), name)

    def close(self) -> None:
        self.is_closed = True
        if self._closes:
            close_device(f"device at {self.opened_at}", self.device)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class OpenedBoard(Opened):
    """Takes states as seen from the front, and hands the driver the order and codes of the surface's wiring."""

    def __init__(self, opened: Opened, wired: WiredBoard) -> None:
        super().__init__(opened.device, opened.opened_at)
        self.wired, self._opened = wired, opened

    def __getattr__(self, name: str) -> Any:
        found = super().__getattr__(name)  # raises if the driver lacks it
        takes_states = name in ("apply", "preload", "play_timed", "read_back", "still_holds")
        return getattr(self.wired, name) if takes_states else found

    def close(self) -> None:
        self.wired.is_open = False
        self._opened.close()


def open_board(address: str | None, scene: Scene, index: int = 0) -> Opened:
    """Open the board of surface number `index`. With no address, the scene's is used."""
    if not 0 <= index < len(scene.surfaces):
        raise InputError(f"board {index + 1} has no surface: the scene has {len(scene.surfaces)}")
    surface = scene.surfaces[index]
    opened = _open("board", address, scene.board_of(index), scene, index)
    if surface.wiring == Wiring():
        return opened
    return OpenedBoard(opened, WiredBoard(opened.device, surface, is_driver=not is_file_address(opened.opened_at)))


def open_receiver(address: str | None, scene: Scene, index: int = 0) -> Opened:
    """Open a receiver; `index` tells the simulator which user it is. With no address, the scene's is used."""
    return _open("receiver", address, scene.receiver, scene, index)


def stored_address(kind: str, settings: Device) -> str | None:
    """The address in a `[board]` or `[receiver]` table. Always read it through this function: a scene, plan or
    recording may come from anyone, and so must not be able to run code."""
    if settings.address and is_file_address(settings.address):
        raise InputError(
            f"the scene's {kind} address {settings.address!r} would run code, which a scene may not do by itself; "
            f"if you trust that file, give the address with --{kind} or to `rishil.open_{kind}`"
        )
    return settings.address


def name_of(device: object) -> str:
    """The address that a device was opened at, or else the name of its class."""
    return device.opened_at if isinstance(device, Opened) else type(device).__name__


def wired_handle(board: object, surface: Surface, others: Sequence[object]) -> BoardHandle:
    """A handle that takes states as seen from the front, whoever made the board. `others` serve other surfaces."""
    if surface.wiring == Wiring():
        return BoardHandle.of(board)
    taken = [other.wired for other in others if isinstance(other, OpenedBoard) and other is not board]
    return WiredBoard(board, surface, apart_from=taken).handle


def open_in_wire_order(address: str | None, scene: Scene, index: int) -> object:
    """The board for `rishil serve`, whose client applies the wiring. So one scene serves both ends."""
    opened = open_board(address, scene, index)
    if isinstance(opened, OpenedBoard) and is_file_address(opened.opened_at):  # it may want the front view
        return FromWire(opened, scene.surfaces[index])
    return opened.device


def board_options(address: str, settings: Device) -> dict[str, Any]:
    """The checked options that the driver of `address` takes from a `[board]` table."""
    find = _user_class if is_file_address(address) else _driver
    return find("board", address, settings)[1]


def _open(kind: str, address: str | None, settings: Device, scene: Scene, index: int) -> Opened:
    address = address or stored_address(kind, settings)
    if not isinstance(address, str):
        raise InputError(f"no {kind} address: give one such as --{kind} sim, or `address` under [{kind}]")
    if is_file_address(address):
        return _open_user_class(kind, address, settings, scene, index)
    factory, options = _driver(kind, address, settings)
    if "index" in inspect.signature(factory).parameters:
        options["index"] = index
    elif kind == "board":
        scene = scene.model_copy(update={"surfaces": (_as_wired(scene.surfaces[index]),)})
    try:
        return Opened(factory(address.partition(":")[2], scene, **options), address)
    except OSError as error:  # from someone else's driver; pyserial's errors are among these
        raise DeviceError(f"cannot open the {kind} at {address}: {error}") from error


@cache
def _drivers(kind: str) -> EntryPoints:
    return entry_points(group=f"rishil.{kind}s")


def _driver(kind: str, address: str, settings: Device) -> tuple[Callable[..., Any], dict[str, Any]]:
    name = address.partition(":")[0]
    if name not in _drivers(kind).names:
        unknown = unknown_name(f"{kind} driver", name, _drivers(kind).names)
        raise InputError(f"{unknown} (an address is DRIVER:REST or FILE.py:NAME)")
    try:
        factory = _drivers(kind)[name].load()
    except ImportError as error:
        raise InputError(f"the {kind} driver {name!r} cannot be loaded: {error}") from None
    # Options written for one driver do not bind another that the command line chose.
    own = settings.address is None or settings.address.partition(":")[0] == name
    parameters = [p for p in _parameters(factory)[2:] if p.name != "index"]
    return factory, _options(f"[{kind}] for the driver {name!r}", factory, parameters, settings.options, own)


def _as_wired(surface: Surface) -> Surface:
    """The surface that a driver drives: its elements are already in the board's order."""
    wiring = surface.wiring
    if wiring == Wiring():
        return surface
    rows, columns = wiring.wire_shape(surface.rows, surface.columns)
    in_order = Wiring(order=tuple(range(surface.elements)), codes=wiring.codes)
    changes: dict[str, Any] = {"rows": rows, "columns": columns, "wiring": in_order}
    for key in ("pitch_m", "modules", "module_gap_m") if wiring.transpose else ():
        changes[key] = (pair := getattr(surface, key)) and pair[::-1]
    if surface.missing or surface.outline:
        present = wiring.model_copy(update={"codes": None}).to_wire(surface.present)
        changes |= {"outline": None, "missing": tuple(map(tuple, np.argwhere(~present).tolist()))}
    return surface.model_copy(update=changes)


# By kind, class and index. One class that is named as both board and receiver makes one object, which may hold a port.
_user_devices: WeakValueDictionary[tuple[str, int, int], Opened] = WeakValueDictionary()


def _open_user_class(kind: str, address: str, settings: Device, scene: Scene, index: int) -> Opened:
    named, options = _user_class(kind, address, settings)
    partner = _user_devices.get(("receiver" if kind == "board" else "board", id(named), index))
    if partner is not None and not partner.is_closed:
        opened = Opened(partner.device, address, closes=False)
    else:
        supplied = {"scene": scene, "index": index}
        options |= {p.name: supplied[role] for p in _parameters(named) if (role := _role(p))}
        opened = Opened(call_device(f"{kind} {address}", named, **options) if callable(named) else named, address)
        _user_devices[kind, id(named), index] = opened
    if not callable(getattr(opened.device, method := "apply" if kind == "board" else "measure", None)):
        opened.close()
        raise InputError(f"a {kind} must have the method `{method}`, and {address} has none")
    return opened


def _user_class(kind: str, address: str, settings: Device) -> tuple[Any, dict[str, Any]]:
    named = load_named(address)
    parameters = [p for p in _parameters(named) if not _role(p)]
    own = bool(parameters) and settings.address in (None, address)
    return named, _options(f"[{kind}] for {address}", named, parameters, settings.options, own)


def _role(parameter: inspect.Parameter) -> str | None:
    """What rishil itself supplies to this parameter of a user's class, if anything."""
    if parameter.name == "index":
        return "index"
    is_scene = parameter.name.strip("_") == "scene" or parameter.annotation in (Scene, "Scene", "rishil.Scene")
    return "scene" if is_scene else None


def _parameters(factory: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(factory).parameters.values())
    except (TypeError, ValueError):  # an object that is ready for use, or a class derived from a built-in one
        return []


def _options(
    where: str, factory: Any, parameters: list[inspect.Parameter], given: dict[str, Any], strict: bool
) -> dict[str, Any]:
    """Those of `given` that are among `parameters`, checked against their annotations. `strict` refuses the others."""
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
    hints: dict[str, Any] = {}
    with suppress(NameError, TypeError):
        hints = get_type_hints(factory.__init__ if isinstance(factory, type) else factory, include_extras=True)  # type: ignore[misc]
    options = {}
    for key, value in given.items():
        if key in named:
            try:
                options[key] = TypeAdapter(hints.get(key, Any)).validate_python(value)
            except ValidationError as error:
                raise InputError(f"{where}: {key}: {explain(error)}") from None
            except PydanticUserError:  # a type that only the driver understands
                options[key] = value
        elif takes_any:
            options[key] = value
        elif strict:
            raise InputError(f"{where}: {unknown_name('key', key, [*named, *Device.model_fields])}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in options:
            raise InputError(f"{where}: the key `{key}` is required")
    return options
