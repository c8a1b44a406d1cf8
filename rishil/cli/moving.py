"""Getting the receiver or a turntable to its next stop: by the user's hook, or by asking."""

import sys
from collections.abc import Callable
from typing import Any

from rishil.cli.output import point, say
from rishil.model.errors import InputError


def load_hook(address: str) -> Callable[[Any], None]:
    from rishil.scheduler.user_files import is_file_address, load_named

    if not is_file_address(address) or not callable(function := load_named(address)):
        raise InputError(f"--hook takes FILE.py:NAME, where NAME is a function in that file, not {address!r}")
    return function


def ask_to_move(stop: Any) -> None:
    if isinstance(stop, float):
        what = f"Turn the table to {stop:g} degrees (clockwise from above)"
    else:
        what = f"Put the receiver at {point(stop)}"
    say(f"{what}, step away, and press Enter.", error=True)
    if not sys.stdin.readline():
        raise InputError("the input ended before the move was made; run it on a terminal, or give --hook FILE.py:NAME")
