"""A board or receiver in the user's own file, at the address `FILE.py:NAME`."""

import re
import sys
import traceback
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from rishil.model.errors import InputError, unknown_name

# A colon may stand only after a Windows drive letter, so no `DRIVER:REST` matches, whatever its REST.
_ADDRESS = re.compile(r"(?P<file>(?:(?:\\\\\?\\)?[a-z]:)?[^:]+\.py)(?::(?P<name>[^:]*))?", re.IGNORECASE)


def is_file_address(address: str) -> bool:
    return _ADDRESS.fullmatch(address) is not None


def load_named(address: str) -> Any:
    """Run the file, once for all its addresses, and return what NAME is in it."""
    parts = _ADDRESS.fullmatch(address)
    assert parts is not None
    file, name = parts["file"], parts["name"]
    if not name:
        raise InputError(f"the address {address!r} names no class; write {file}:NAME")
    try:
        path = Path(file).expanduser().resolve()
        source = path.read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read {file}: {getattr(error, 'strerror', None) or error}") from None
    names = vars(_module(path, source))
    if name not in names:
        classes = [key for key, value in names.items() if isinstance(value, type)]
        raise InputError(f"{file}: {unknown_name('name', name, classes)}")
    return names[name]


@cache  # by its text too, so that a file that was edited runs again in a long session
def _module(path: Path, source: bytes) -> ModuleType:
    # The file may import its neighbours. Its folder comes last, so that they hide no installed package.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    name, imported = path.stem, sys.modules.get(path.stem)
    if imported and _is_file(vars(imported).get("__file__"), path) and "__rishil_loaded__" not in vars(imported):
        return imported  # the user's program, or their other file, has imported it: share its state
    if imported or not name.isidentifier() or ((found := find_spec(name)) and not _is_file(found.origin, path)):
        name = f"_rishil_user_file_{len(sys.modules)}"
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(__file__=str(path), __rishil_loaded__=True)
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path.name} cannot be loaded{where}: {type(error).__name__}: {error}") from error
    return module


def _is_file(origin: str | None, path: Path) -> bool:
    return origin is not None and Path(origin).resolve() == path
