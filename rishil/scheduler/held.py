"""What a user's object holds: its attributes, the items in them, and the variables that its methods name."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from inspect import getattr_static, getmro
from itertools import islice
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import TypeVar

_DEPTH = 8  # references from the object; each wrapper round a board takes one to three
_MOST_ITEMS = 64  # of a list or a dict; a longer one is a log, not a set of devices
T = TypeVar("T")


def nearest_held(owners: Sequence[object], kind: type[T], wanted: Callable[[T], bool]) -> list[T]:
    """The `wanted` objects of this kind that are the fewest references away. No method is called."""
    level, seen = list(owners), {id(owner): owner for owner in owners}
    for _ in range(_DEPTH):
        of_kind = [each for each in level if issubclass(type(each), kind) and isinstance(each, kind)]
        if found := list(filter(wanted, of_kind)):
            return found
        parts = (part for each in level if not issubclass(type(each), kind) for part in _parts(each))
        new = {id(part): part for part in parts if id(part) not in seen}
        level, seen = list(new.values()), seen | new
    return []


def _parts(owner: object) -> Iterable[object]:
    if type(owner) is MethodType:
        return owner.__self__, owner.__func__
    if type(owner) is FunctionType:
        return _variables(owner)
    if type(owner) is partial:
        return owner.func, *owner.args, *owner.keywords.values()
    if issubclass(type(owner), ModuleType | type):
        return ()
    if isinstance(owner, dict | list | tuple | set):
        return islice(owner.values() if isinstance(owner, dict) else owner, _MOST_ITEMS)
    return _attributes(owner)


def _attributes(owner: object) -> Iterable[object]:
    """The object's own, and those of its class, among them the methods."""
    if getattr_static(owner, "__dict__", None) is not None:
        yield from list(vars(owner).values())
    for cls in getmro(type(owner))[:-1]:
        for name, value in vars(cls).items():
            if not name.startswith("__") or name in ("__call__", "__getattr__"):
                yield getattr(owner, name, None) if type(value) is MemberDescriptorType else value


def _variables(function: FunctionType) -> Iterable[object]:
    """Its defaults, its closure, and the globals that it names, also as attributes of a module."""
    yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # the variable has no value yet
            continue
    names = _names(function.__code__)
    for value in map(function.__globals__.get, names):
        yield from map(vars(value).get, names) if type(value) is ModuleType else [value]


def _names(code: CodeType) -> list[str]:
    nested = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant))
    return [*code.co_names, *nested]
