"""The types of the public functions' arguments, checked from their annotations before any work is done.

Ranges and shapes are checked where they are known. So are arrays and devices, which may be of almost any type.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cache, wraps
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from rishil.model.errors import InputError

Kind = tuple[str, Callable[[Any], bool]]  # its name in a message, and whether a value is of it

_PLAIN: dict[Any, Kind] = {
    NoneType: ("None", lambda value: value is None),
    bool: ("True or False", lambda value: isinstance(value, Integral | np.bool_ | None)),
    int: ("a whole number", lambda value: isinstance(value, Integral)),
    float: ("a number", lambda value: isinstance(value, Real)),
    str: ("text", lambda value: isinstance(value, str)),
    os.PathLike: ("a path", lambda value: isinstance(value, os.PathLike)),
    Callable: ("a function", callable),
}
_WIDER = {"seed": int | None, "radius": Any}  # a seed of None is 0, and a radius is whatever `float` takes
_CHECKED_AS_DEVICES = ("Board", "Receiver")


def checked(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as `rishil` exports it. An argument that is missing or unknown stays Python's `TypeError`."""
    signature = inspect.signature(function)

    @cache
    def kinds() -> dict[str, list[Kind]]:
        hints = get_type_hints(function) | _WIDER
        return {name: found for name in signature.parameters if (found := _kinds(hints.get(name)))}

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        for name, value in (*zip(signature.parameters, arguments, strict=False), *options.items()):
            plain = value[()] if isinstance(value, np.ndarray) and not value.ndim else value
            if name in kinds() and not any(fits(plain) for _, fits in kinds()[name]):
                raise _wrong(name, value, kinds()[name], list(signature.parameters))
        return function(*arguments, **options)

    call.__module__ = "rishil"  # where pickle must find it
    return call


def _kinds(hint: Any) -> list[Kind]:
    """One for each type that is allowed; none at all if any of them cannot be checked here."""
    kinds = [_kind(each) for each in (get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint])]
    return [kind for kind in kinds if kind] if all(kinds) else []


def _kind(hint: Any) -> Kind | None:
    origin, inner = get_origin(hint) or hint, get_args(hint)
    if origin in _PLAIN:
        return _PLAIN[origin]
    if origin is Literal:
        return " or ".join(map(repr, inner)), lambda value: isinstance(value, str | int) and value in inner
    if origin is Sequence and inner == (str,):
        return "a list of texts", _is_texts
    if not (isinstance(hint, type) and hint.__module__.startswith("rishil")) or hint.__name__ in _CHECKED_AS_DEVICES:
        return None
    if getattr(hint, "_is_protocol", False):
        methods = [name for name in vars(hint) if not name.startswith("_")]
        return f"an object with {' and '.join(methods)}", lambda value: all(hasattr(value, name) for name in methods)
    loader = f"load_{hint.__name__.lower()}"
    source = f" (as from `rishil.{loader}`)" if loader in ("load_scene", "load_plan", "load_codebook") else ""
    return f"a {hint.__name__}{source}", lambda value: isinstance(value, hint)


def _is_texts(value: Any) -> bool:
    """An iterator is not looked into, which would use it up."""
    return isinstance(value, Iterable) and (iter(value) is value or all(isinstance(item, str) for item in value))


def _wrong(name: str, value: Any, kinds: list[Kind], names: list[str]) -> InputError:
    wanted = " or ".join(words for words, _ in kinds if words != "None")
    shown = f": {value!r:.60}" if isinstance(value, str | Real | list | tuple) else ""
    given = "None" if value is None else f"a {type(value).__name__}{shown}"
    order = f"; it comes first, before `{names[1]}`" if name == names[0] and names[1:] else ""
    return InputError(f"`{name}` must be {wanted}, not {given}{order}")
