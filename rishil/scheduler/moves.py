"""Calling the user's function that moves a turntable or a receiver."""

from collections.abc import Callable
from typing import Any

from rishil.model.errors import DeviceError, RishilError


def call_move(move: Callable[[Any], None], stop: Any) -> None:
    try:
        move(stop)
    except (RishilError, AssertionError):
        raise
    except Exception as error:
        raise DeviceError(f"the move to {stop} failed: {type(error).__name__}: {error}") from error
