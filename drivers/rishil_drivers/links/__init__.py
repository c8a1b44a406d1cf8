"""Links carry bytes to a device and back. They may lose bytes, but never wait without a deadline."""

import math
import re
from typing import Protocol

from rishil.model.errors import DeviceError, InputError

TIMEOUT_S = 4.0  # every board's default: twice the time for which an Arduino is deaf after its port is opened
SHOWN_BYTES = 48  # in a message: a whole reply to IDENTIFY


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


def silence(link: Link, device: str, timeout_s: float, received: bytes = b"", finding: str = "") -> DeviceError:
    """The error for a device that gave no valid answer. `received` came in its place; `finding` says what is wrong."""
    came = f"bytes came, ending in {shown(received)}{f', {finding}' if finding else ''}; " if received else ""
    return DeviceError(f"no valid answer from the {device} on {link.name} within {timeout_s:g} s; {came}{link.advice}")


def shown(data: bytes) -> str:
    """The last of these bytes: as text if they are text, otherwise in hex."""
    data = data[-SHOWN_BYTES:]
    return repr(data.decode()) if re.fullmatch(rb"[ -~\t\r\n]*", data) else data.hex(" ")


def require_positive(**options: float) -> None:
    for name, value in options.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}")
