"""From an address, `DRIVER:REST`, to an open device, through the entry points `rishil.boards` and `rishil.receivers`.

An entry point is `factory(rest, scene, **options)`. The options are the keys of the scene's `[board]` or `[receiver]`,
checked against the factory's signature. A board's factory sees a scene with only its own surface, in the shape that its
wiring gives. A factory with a parameter `index` gets the whole scene as it is instead, and the device's number.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import EntryPoints, entry_points
from typing import Any, Self, get_type_hints

import numpy as np
from pydantic import PydanticUserError, TypeAdapter, ValidationError

from rishil.model.errors import DeviceError, InputError, unknown_name
from rishil.model.profiles import STATE
from rishil.model.scene import Scene
from rishil.model.section import explain
from rishil.model.surface import Device, Surface
from rishil.model.wiring import Wiring, remembered


class Opened:
    """A driver's device, with all its abilities, that `with` closes."""

    def __init__(self, device: Any) -> None:
        self.device = device

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("device"), name)

    def close(self) -> None:
        if hasattr(self.device, "close"):
            self.device.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class OpenedBoard(Opened):
    """Takes states as seen from the front, and hands the driver the order and codes of the surface's wiring."""

    def __init__(self, device: Any, surface: Surface) -> None:
        super().__init__(device)
        self._surface, self._wired = surface, remembered(self._to_wire)

    def __getattr__(self, name: str) -> Any:
        method = super().__getattr__(name)
        if name == "read_back":
            return lambda: self._from_wire(method())
        if name in ("preload", "play_timed"):
            return lambda profiles, *more, **options: method(self._all_wired(profiles), *more, **options)
        if name == "apply":
            return lambda states: method(self._wired(states).copy())
        return method

    def _from_wire(self, wire: Any) -> Any:
        surface = self._surface
        return None if wire is None else surface.wiring.from_wire(np.asarray(wire), surface.rows, surface.columns)

    def _all_wired(self, profiles: Any) -> Any:
        return np.array([self._wired(states) for states in profiles])

    def _to_wire(self, states: Any) -> Any:
        surface, states = self._surface, np.asarray(states)
        if states.shape != (surface.rows, surface.columns):
            raise InputError(f"states have shape {states.shape}, but the surface is {surface.rows} x {surface.columns}")
        count = surface.state_count
        if count and (states.dtype.kind not in "biu" or states.min(initial=0) < 0 or states.max(initial=0) >= count):
            raise InputError(f"states must be whole numbers from 0 to {count - 1}")
        return surface.wiring.to_wire(states.astype(STATE) if count else states)


def open_board(address: str | None, scene: Scene, index: int = 0) -> Opened:
    """Open the board of surface number `index`. With no address, the scene's is used."""
    if not 0 <= index < len(scene.surfaces):
        raise InputError(f"board {index + 1} has no surface: the scene has {len(scene.surfaces)}")
    device = _open("board", address, scene.board_of(index), scene, index)
    surface = scene.surfaces[index]
    return Opened(device) if surface.wiring == Wiring() else OpenedBoard(device, surface)


def open_receiver(address: str | None, scene: Scene, index: int = 0) -> Opened:
    """Open a receiver; `index` tells the simulator which user it is. With no address, the scene's is used."""
    return Opened(_open("receiver", address, scene.receiver, scene, index))


def board_options(address: str, settings: Device) -> dict[str, Any]:
    """The checked options that the driver of `address` takes from a `[board]` table."""
    return _driver("board", address, settings)[1]


@cache
def _drivers(kind: str) -> EntryPoints:
    return entry_points(group=f"rishil.{kind}s")


def _driver(kind: str, address: str, settings: Device) -> tuple[Callable[..., Any], dict[str, Any]]:
    name = address.partition(":")[0]
    if name not in _drivers(kind).names:
        raise InputError(f"{unknown_name(f'{kind} driver', name, _drivers(kind).names)} (an address is DRIVER:REST)")
    try:
        factory = _drivers(kind)[name].load()
    except ImportError as error:
        raise InputError(f"the {kind} driver {name!r} cannot be loaded: {error}") from None
    # Options written for one driver do not bind another that the command line chose.
    own = settings.address is None or settings.address.partition(":")[0] == name
    return factory, _options(f"[{kind}] for the driver {name!r}", factory, settings.options, own)


def _open(kind: str, address: str | None, settings: Device, scene: Scene, index: int) -> Any:
    address = address or settings.address
    if not isinstance(address, str):
        raise InputError(f"no {kind} address: give one such as --{kind} sim, or `address` under [{kind}]")
    factory, options = _driver(kind, address, settings)
    if "index" in inspect.signature(factory).parameters:
        options["index"] = index
    elif kind == "board":
        scene = scene.model_copy(update={"surfaces": (_as_wired(scene.surfaces[index]),)})
    try:
        return factory(address.partition(":")[2], scene, **options)
    except OSError as error:  # from someone else's driver; pyserial's errors are among these
        raise DeviceError(f"cannot open the {kind} at {address}: {error}") from error


def _as_wired(surface: Surface) -> Surface:
    """The surface that a driver drives: its elements are already in the board's order."""
    wiring = surface.wiring
    if wiring == Wiring():
        return surface
    rows, columns = wiring.wire_shape(surface.rows, surface.columns)
    pitch_m = surface.pitch_m[::-1] if wiring.transpose else surface.pitch_m
    in_order = Wiring(order=tuple(range(surface.elements)), codes=wiring.codes)
    return surface.model_copy(update={"rows": rows, "columns": columns, "pitch_m": pitch_m, "wiring": in_order})


def _options(where: str, factory: Callable[..., Any], given: dict[str, Any], strict: bool) -> dict[str, Any]:
    parameters = [p for p in list(inspect.signature(factory).parameters.values())[2:] if p.name != "index"]
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    hints: dict[str, Any] = {}
    with suppress(NameError, TypeError):
        hints = get_type_hints(factory, include_extras=True)
    options = {}
    for key, value in given.items():
        if key in named:
            try:
                options[key] = TypeAdapter(hints.get(key, Any)).validate_python(value)
            except ValidationError as error:
                raise InputError(f"{where}: {key}: {explain(error)}") from None
            except PydanticUserError:  # a type that only the driver understands
                options[key] = value
        elif len(named) < len(parameters):
            options[key] = value
        elif strict:
            raise InputError(f"{where}: {unknown_name('key', key, [*named, *Device.model_fields])}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in options:
            raise InputError(f"{where}: the key `{key}` is required")
    return options
