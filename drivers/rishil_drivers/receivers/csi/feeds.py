"""Where a card's packets come from: the lines of a serial port, or the datagrams of a UDP socket."""

import socket
from collections.abc import Callable
from typing import Protocol

from rishil.model.errors import DeviceError, InputError
from rishil_drivers.links.serial_port import SerialLink
from rishil_drivers.links.tcp import READ_BYTES, host_and_port
from rishil_drivers.receivers.csi.packets import NexmonParser, Packet, esp32_packet

_MARK = b"CSI_DATA,"
_LONGEST_LINE = 1 << 13  # bytes; 612 values take about 3,000


class Feed(Protocol):
    name: str
    advice: str
    parse: Callable[[bytes], Packet]

    def receive(self, timeout_s: float) -> list[bytes] | None:
        """The packets that have become whole, not yet parsed. None if nothing at all has arrived."""

    def forget(self) -> None:
        """Drop a packet that has begun to arrive."""

    def close(self) -> None: ...


class Esp32:
    def __init__(self, port: str, baud: int, dtr: bool, rts: bool) -> None:
        self._link, self._rest = SerialLink(port, baud=baud, dtr=dtr, rts=rts), b""
        self.name, self.advice = f"the ESP32 on {port}", f"check that the sender is on; {self._link.advice}"
        self.parse: Callable[[bytes], Packet] = lambda line: esp32_packet(line.decode("ascii"))

    def receive(self, timeout_s: float) -> list[bytes] | None:
        if not (data := self._link.receive(timeout_s)):
            return None
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest[-_LONGEST_LINE:]
        # Other lines are the firmware's log. Where a line's end was lost, the next packet follows on the same line.
        return [_MARK + part for line in lines for part in line.split(_MARK)[1:]]

    def forget(self) -> None:
        self._rest = b""

    def close(self) -> None:
        self._link.close()


class Nexmon:
    advice = "check that the sender is on, the channel and the filter given to nexutil, and the address"

    def __init__(self, endpoint: str, chip: str) -> None:
        host, port = host_and_port(endpoint.removeprefix("udp://")) or ("", None)
        if not port:
            raise InputError(f"write csi:udp://HOST:PORT, the address at which to listen, not {endpoint!r}")
        self.name = f"Nexmon at {endpoint}"
        self.parse: Callable[[bytes], Packet] = NexmonParser(chip)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind((host, port))
        except (OSError, TypeError) as error:
            self._socket.close()
            raise DeviceError(
                f"cannot listen at {endpoint} ({error}); HOST is an address of this machine, or the broadcast address"
            ) from None

    def receive(self, timeout_s: float) -> list[bytes] | None:
        try:
            self._socket.settimeout(max(timeout_s, 0))
            return [self._socket.recv(READ_BYTES)]
        except (TimeoutError, BlockingIOError):
            return None
        except OSError as error:
            raise DeviceError(f"{self.name} cannot be read: {error}") from None

    def forget(self) -> None:
        """A datagram arrives whole."""

    def close(self) -> None:
        self._socket.close()
