"""Control a reconfigurable intelligent surface, and locate a receiver through it.

The names in `__all__` are the public API; every submodule is internal. They are listed in __init__.pyi, and each is
loaded on first use, so that `rishil --help` does not wait for numpy.
"""

import re
import sys
import warnings
from importlib import import_module
from pkgutil import get_data
from types import FunctionType

_STUB = get_data(__name__, "__init__.pyi").decode()
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import (\w+) as ", _STUB, re.MULTILINE)}

__all__ = sorted(_HOMES)

if sys.platform == "darwin":
    # On Apple silicon, Accelerate sets floating-point flags in products that are right (NumPy's issues 28687 and
    # 29820). Only our code and the libraries that it calls are silenced, not the user's own.
    warnings.filterwarnings(
        "ignore",
        "(divide by zero|overflow|invalid value) encountered in (matmul|dot|vecdot|matvec|vecmat)$",
        RuntimeWarning,
        r"(rishil|rishil_sim|rishil_drivers|numpy|scipy|cvxpy|matplotlib|mpl_toolkits|skrf)\.",
    )


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'rishil' has no attribute {name!r}")
    value = getattr(import_module(_HOMES[name]), name)
    if isinstance(value, FunctionType):
        value = import_module("rishil.api.arguments").checked(value)
    return globals().setdefault(name, value)


def __dir__() -> list[str]:
    return __all__
