"""The two ways to an instrument: a plain TCP socket, and any resource that PyVISA can open.

Every call takes a deadline on `time.monotonic`, and raises `TimeoutError` once it has passed. A connection that is
lost raises `ConnectionError`.
"""

import os
import queue
import re
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, TypeVar

from rishil.model.errors import InputError
from rishil_drivers.receivers.scpi.replies import is_block

_CHUNK_BYTES = 1 << 20
_VISA_READ_BYTES = 20 * 1024  # PyVISA's own size for one read
_BLOCK_HEADER_BYTES = 11  # "#9" and nine digits
_INSTALL = "pip install pyvisa pyvisa-py"
_SYSTEM_FOLDERS = (
    "/usr",
    "/lib",
    "/lib64",
    "/opt",
    "/Library",
    "C:/Windows",
    "C:/Program Files",
    "C:/Program Files (x86)",
)

T = TypeVar("T")


class InstrumentLink(Protocol):
    is_socket: bool

    def open(self, deadline_s: float) -> None: ...

    def send(self, lines: Sequence[str], deadline_s: float) -> None: ...

    def receive(self, deadline_s: float) -> bytes:
        """The next part of a reply."""

    def close(self) -> None: ...


def link_to(address: str, driver: str, visa_library: str) -> InstrumentLink:
    """Check the address, and open nothing. `driver` is its prefix, for messages."""
    form = f"write {driver}:tcp://HOST:PORT, or {driver}: and a VISA resource such as TCPIP0::HOST::inst0::INSTR"
    if not address:
        raise InputError(f"the address names no analyzer or meter, and there is no default: {form}")
    if (tcp := re.fullmatch(r"tcp://([^:/]+):(\d{1,5})", address, re.ASCII)) and int(tcp[2]) < 1 << 16:
        if not visa_library:
            return SocketLink(tcp[1], int(tcp[2]))
        address = f"TCPIP0::{tcp[1]}::{tcp[2]}::SOCKET"
    if "://" in address and not address.lower().startswith("visa://"):
        raise InputError(f"{address!r} is not an analyzer's or a meter's address: {form}")
    return VisaLink(address, visa_library, form)


class SocketLink:
    is_socket = True

    def __init__(self, host: str, port: int) -> None:
        self._address = host, port
        self._socket: socket.socket | None = None

    def open(self, deadline_s: float) -> None:
        self._socket = socket.create_connection(self._address, _seconds_left(deadline_s))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, lines: Sequence[str], deadline_s: float) -> None:
        self._until(deadline_s).sendall("".join(f"{line}\n" for line in lines).encode())

    def receive(self, deadline_s: float) -> bytes:
        if data := self._until(deadline_s).recv(_CHUNK_BYTES):
            return data
        raise ConnectionResetError("it closed the connection")

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()

    def _until(self, deadline_s: float) -> socket.socket:
        assert self._socket is not None
        self._socket.settimeout(_seconds_left(deadline_s))
        return self._socket


class VisaLink:
    """pyvisa-py restarts its timeout at each byte that arrives, so every call runs in a thread that can be left behind.
    Closing the resource ends that thread."""

    def __init__(self, resource_name: str, library: str, form: str) -> None:
        _check_library(library)
        try:
            import pyvisa
        except ImportError:
            raise InputError(f"network analyzers need PyVISA at a VISA address, and so do meters: {_INSTALL}") from None
        try:
            self._manager = pyvisa.ResourceManager(library)
        except (OSError, ValueError) as error:
            raise InputError(f"no VISA library could be loaded ({error}); {_INSTALL}") from None
        try:
            self.is_socket = self._manager.resource_info(resource_name).resource_class.upper() == "SOCKET"
        except (pyvisa.Error, ValueError, AttributeError):
            raise InputError(f"{resource_name!r} is not a VISA resource: {form}") from None
        self._resource_name = resource_name
        self._resource: Any = None
        self._reply_start = b""

    def open(self, deadline_s: float) -> None:
        timeout_ms = 1 + round(1000 * _seconds_left(deadline_s))
        self._resource = self._manager.open_resource(
            self._resource_name,
            open_timeout=timeout_ms,
            timeout=timeout_ms,
            read_termination="\n",
            write_termination="\n",
        )
        if not self.is_socket:  # other links keep an unread reply inside the instrument
            with suppress(Exception):
                self._call(lambda resource: resource.clear(), deadline_s)

    def send(self, lines: Sequence[str], deadline_s: float) -> None:
        self._reply_start = b""
        # On a socket, a second small write would wait some 40 ms for the first to be acknowledged.
        messages = ["\n".join(lines)] if self.is_socket else lines
        self._call(lambda resource: [resource.write(message) for message in messages], deadline_s)

    def receive(self, deadline_s: float) -> bytes:
        data: bytes = self._call(
            lambda resource: resource.read_bytes(_VISA_READ_BYTES, _VISA_READ_BYTES, break_on_termchar=True), deadline_s
        )
        self._reply_start = (self._reply_start + data).lstrip(b"\r\n")[:_BLOCK_HEADER_BYTES]
        # GPIB, USB and the like signal the end of a text, which then needs no newline. Over USB, pyvisa-py 0.8.1 gives
        # that signal after every read, so only one that was not filled counts. A block ends where its header says,
        # and on a socket a pause ends nothing.
        ended = len(data) < _VISA_READ_BYTES and not (self.is_socket or is_block(self._reply_start))
        return data + b"\n" if ended and not data.endswith(b"\n") else data

    def close(self) -> None:
        """The manager stays open: PyVISA shares it with the user's other instruments."""
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def _call(self, action: Callable[[Any], T], deadline_s: float) -> T:
        from pyvisa import VisaIOError, constants

        resource, seconds = self._resource, _seconds_left(deadline_s)
        outcomes: queue.SimpleQueue[T | Exception] = queue.SimpleQueue()

        def work() -> None:
            try:
                resource.timeout = 1 + round(1000 * seconds)
                outcomes.put(action(resource))
            except Exception as error:  # raised again in the caller's thread
                outcomes.put(error)

        threading.Thread(target=work, name="rishil visa", daemon=True).start()
        try:
            outcome = outcomes.get(timeout=seconds)
        except queue.Empty:
            raise TimeoutError from None
        if isinstance(outcome, VisaIOError) and outcome.error_code == constants.StatusCode.error_timeout:
            raise TimeoutError from outcome
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


def _check_library(library: str) -> None:
    """Loading a library runs its code, so a scene may name only one that is installed, or that the user has chosen."""
    if library in ("", "@py", "@ivi", "@sim", os.environ.get("PYVISA_LIBRARY")):
        return
    path = Path(library.removesuffix("@ivi"))
    if path.is_absolute() and "@" not in str(path) and "visa" in path.name.lower():
        path = Path(os.path.normpath(path))
        if any(path.is_relative_to(folder) for folder in _SYSTEM_FOLDERS):
            return
    raise InputError(
        f'`visa_library` may be "@py", "@ivi" or a VISA library in a system folder, not {library!r:.100}, since a '
        "scene must not run code; name any other in the environment variable PYVISA_LIBRARY"
    )


def _seconds_left(deadline_s: float) -> float:
    if (seconds := deadline_s - time.monotonic()) <= 0:
        raise TimeoutError
    return seconds
