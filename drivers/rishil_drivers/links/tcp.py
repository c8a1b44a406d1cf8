"""A link over a plain TCP connection."""

import socket
from contextlib import suppress
from urllib.parse import urlsplit

from rishil.model.errors import DeviceError

READ_BYTES = 1 << 16


def host_and_port(rest: str) -> tuple[str, int | None] | None:
    """From `HOST`, `HOST:PORT` or the same behind `tcp://`. None if it is none of these."""
    with suppress(ValueError):
        parts = urlsplit("//" + rest.removeprefix("tcp://"))
        if parts.hostname and not parts.path:
            return parts.hostname, parts.port
    return None


def connect(host: str, port: int, timeout_s: float) -> socket.socket:
    connection = socket.create_connection((host, port), timeout_s)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or a short line may wait 40 ms for more
    return connection


class TcpLink:
    advice = "check the address, and that it has no other client"
    seconds_per_byte = 0.0

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        """`timeout_s` limits connecting, and each `send`."""
        self.name, self._timeout_s = f"{host}:{port}", timeout_s
        try:
            self._socket = connect(host, port, timeout_s)
        except (OSError, UnicodeError) as error:
            raise DeviceError(f"cannot reach {self.name} ({error}); check the network and the address") from error

    def send(self, data: bytes) -> None:
        try:
            self._socket.settimeout(self._timeout_s)
            self._socket.sendall(data)
        except OSError as error:
            raise self._lost(str(error)) from error

    def receive(self, timeout_s: float) -> bytes:
        try:
            self._socket.settimeout(max(timeout_s, 0))
            data = self._socket.recv(READ_BYTES)
        except (TimeoutError, BlockingIOError):
            return b""
        except OSError as error:
            raise self._lost(str(error)) from error
        if not data:
            raise self._lost("the other end closed it")
        return data

    def close(self) -> None:
        self._socket.close()

    def _lost(self, cause: str) -> DeviceError:
        self.close()
        return DeviceError(f"lost the connection to {self.name} ({cause}); check the device and the network")
