"""Control a reconfigurable intelligent surface, and locate a receiver through it.

The names in `__all__` are the public API; every submodule is internal. They are listed in __init__.pyi, and each is
loaded on first use, so that `rishil --help` does not wait for numpy.
"""

import re
from importlib import import_module
from pkgutil import get_data

_STUB = get_data(__name__, "__init__.pyi").decode()
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import (\w+) as ", _STUB, re.MULTILINE)}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'rishil' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
