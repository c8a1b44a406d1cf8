"""Links carry bytes to a device and back. They may lose bytes, but never wait without a deadline."""

import math
from typing import Protocol

from rishil.model.errors import DeviceError, InputError


class Link(Protocol):
    name: str
    """The port or endpoint, for messages."""

    advice: str
    """What to check when the device is silent."""

    seconds_per_byte: float
    """Time on the wire, which a caller adds to its waits."""

    def send(self, data: bytes) -> None: ...

    def receive(self, timeout_s: float) -> bytes:
        """Whatever has arrived, as soon as anything has. May give up early and return nothing."""

    def close(self) -> None: ...


def silence(link: Link, device: str, timeout_s: float) -> DeviceError:
    return DeviceError(f"no valid answer from the {device} on {link.name} within {timeout_s:g} s; {link.advice}")


def require_positive(**options: float) -> None:
    for name, value in options.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}")
