"""The OpenRIS server, as brittle as the real one: it reassembles nothing, and exits on a bad field or a reset."""

import select
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from rishil_drivers.wire.responder import Latch
from rishil_sim.emulators.servers import POLL_S, Feed, Unasked, repeating

_FRAME_BYTES = 1025


class OpenRisEmulator:
    """`latch` gets the vertical polarisation of a surface of `shape`, whose tiles are numbered row by row."""

    def __init__(self, latch: Latch, shape: tuple[int, int] = (16, 16)) -> None:
        self._latch, self._shape = latch, shape
        self.boots = 0
        self.reboot()

    def reboot(self) -> None:
        self.boots += 1
        self.exited = False
        self.cells = np.zeros((3, 16, 16, 2), np.int64)  # tile, row, column, polarisation
        self._show()

    def feed(self, read: bytes) -> bytes:
        """Takes what one read of the socket returned."""
        if self.exited or len(read) != _FRAME_BYTES:
            return b""
        try:
            tile, digits = int(read[:2]), [int(field) for field in read[2:].replace(b";", b" ").split()]
            if len(digits) < 512:
                return b"b"
            by_column = np.array(digits[:512], bool).reshape(16, 16, 2)
            self.cells[tile - 1] = by_column.swapaxes(0, 1)[::-1]  # so tile 00 is tile 3
        except (ValueError, IndexError):
            self.exited = True
            return b""
        self._show()
        return b"a"

    def _show(self) -> None:
        rows, columns = self._shape
        tiles = list(self.cells[: rows * columns // 256, ..., 1])
        self._latch(np.hstack(tiles) if rows == 16 else np.vstack(tiles))


@contextmanager
def serve_openris(emulator: OpenRisEmulator, feed: Feed | None = None, unasked: Unasked = bytes) -> Iterator[str]:
    """Serves one client at a time on loopback, and yields HOST:PORT. `feed` stands between socket and emulator."""
    with socket.create_server(("127.0.0.1", 0)) as listener, ExitStack() as connection:
        client: socket.socket | None = None
        boots = emulator.boots

        def serve(client: socket.socket) -> bool:
            """Whether the connection stays open."""
            try:
                readable = select.select([client], [], [], POLL_S)[0]
                if emulator.exited or emulator.boots != boots:
                    return False
                if not readable:
                    client.sendall(unasked())
                    return True
                read = client.recv(4096)
                reply = (feed or emulator.feed)(read) if read else b""
                if emulator.boots != boots:
                    return False
                client.sendall(reply)
                return bool(read) and reply != b"b"
            except ConnectionError:
                emulator.exited = True
                return False

        def step() -> None:
            nonlocal client, boots
            if client is None and select.select([listener], [], [], POLL_S)[0]:
                client, boots = connection.enter_context(listener.accept()[0]), emulator.boots
            if client is not None and not serve(client):
                connection.close()
                client = None

        with repeating(step):
            yield f"127.0.0.1:{listener.getsockname()[1]}"
