"""Up to three 16 x 16 1-bit OpenRIS tiles on one Raspberry Pi (github.com/jimrains/OpenRIS), at `openris:HOST[:PORT]`.

Its server drops a frame that arrives in pieces, numbers no reply, and exits on a bad field or a reset connection. So a
frame is never repeated on one connection, where a late `a` would acknowledge the next, and every close is orderly.
Options: `tiles`, the number of each tile, row by row; `polarisation`, the one to switch (the other stays in state 0);
`timeout_s`, how long the board may fail to confirm; `retry_s`, the wait for each reply.
"""

import math
import socket
import time
from contextlib import suppress
from typing import Literal

from rishil.model.arrays import IntArray
from rishil.model.errors import DeviceError, InputError
from rishil.model.scene import Scene
from rishil_drivers.boards.layout import Layout, require_measured
from rishil_drivers.links import SHOWN_BYTES, TIMEOUT_S, require_positive, tcp

SIDE = 16
TILES = (1, 2, 3)
PITCH_M = 0.03
_PORT = 13591
_PAUSE_S = 0.05  # before connecting again, so that a refusing server is not flooded
_PITCH_TOLERANCE = 0.01  # relative
_CELLS = {"both": "1 1", "horizontal": "1 0", "vertical": "0 1"}  # in state 1

Polarisation = Literal["both", "horizontal", "vertical"]


def encode_tile(tile: int, states: IntArray, polarisation: Polarisation) -> bytes:
    """Column by column from the left, each from the bottom up."""
    cells = ("0 0", _CELLS[polarisation])
    columns = (" ".join(cells[state] for state in column) for column in states[::-1].T.tolist())
    return f"{tile:02d}{';'.join(columns)}".encode()


class OpenRis:
    def __init__(
        self, host: str, port: int, layout: Layout, tiles: list[int], polarisation: Polarisation,
        timeout_s: float, retry_s: float,
    ) -> None:  # fmt: skip
        require_positive(timeout_s=timeout_s, retry_s=retry_s)
        self._address, self._name = (host, port), f"the OpenRIS on {host}:{port}"
        self._layout, self._tiles, self._polarisation = layout, tiles, polarisation
        self._timeout_s, self._retry_s = timeout_s, retry_s
        self._socket: socket.socket | None = None
        self._hung_up: list[socket.socket] = []  # half closed, since a reply to a closed socket draws a reset
        self._held: bytes | None = None  # the last frame, while its connection is in step
        try:
            self._socket = self._connect(timeout_s)
        except (OSError, UnicodeError) as error:
            raise DeviceError(
                f"cannot reach {self._name} ({error}); check the network, and start its server"
            ) from error

    def apply(self, states: IntArray) -> None:
        parts = self._layout.tiles(states, SIDE, SIDE)
        frames = [encode_tile(tile, part, self._polarisation) for tile, part in zip(self._tiles, parts, strict=True)]
        self._held, cause = None, ""
        deadline = time.monotonic() + self._timeout_s
        while (left_s := deadline - time.monotonic()) > 0:
            try:
                self._socket = self._socket or self._connect(left_s)
                for frame in frames:  # all of them again on a new connection, since the Pi may have rebooted
                    self._exchange(frame)
            except OSError as error:
                cause = str(error)
                time.sleep(min(_PAUSE_S, self._retry_s))
            else:
                self._release()  # at once: the server has finished with them, or it would not have answered
                self._held = frames[-1]
                return
        raise DeviceError(
            f"no valid answer from {self._name} within {self._timeout_s:g} s ({cause}); "
            "check that its server is running and has no other client"
        )

    def still_holds(self) -> bool:
        """There is no read-back, but no connection survives a reboot: see whether this one still answers."""
        held, self._held = self._held, None
        if held is not None:
            with suppress(OSError):
                self._exchange(held)
                self._held = held
        return self._held is not None

    def close(self) -> None:
        self._hang_up()
        self._release()

    def _hang_up(self) -> None:
        self._held = None
        connection, self._socket = self._socket, None
        if connection is not None:
            self._hung_up.append(connection)
            with suppress(OSError):
                connection.shutdown(socket.SHUT_WR)

    def _release(self) -> None:
        """Read each old connection to its end first: closing with a reply unread would reset it, and end the server."""
        deadline = time.monotonic() + min(self._retry_s, self._timeout_s)
        while self._hung_up:
            with self._hung_up.pop() as connection, suppress(OSError):
                while (left_s := deadline - time.monotonic()) > 0:
                    connection.settimeout(left_s)
                    if not connection.recv(tcp.READ_BYTES):
                        break

    def _connect(self, timeout_s: float) -> socket.socket:
        connection = tcp.connect(*self._address, timeout_s)
        connection.settimeout(min(self._retry_s, self._timeout_s))
        return connection

    def _exchange(self, frame: bytes) -> None:
        assert self._socket is not None
        try:
            self._socket.sendall(frame)
            if (reply := self._socket.recv(SHOWN_BYTES)) != b"a":
                raise ConnectionError(f"it answered {reply!r}" if reply else "it closed the connection")
        except BaseException:  # Ctrl-C too: the reply may yet come
            self._hang_up()
            raise


def open_board(
    rest: str,
    scene: Scene,
    *,
    tiles: list[int] | None = None,
    polarisation: Polarisation = "both",
    timeout_s: float = TIMEOUT_S,
    retry_s: float = 1.0,
) -> OpenRis:
    if not (address := tcp.host_and_port(rest)):
        raise InputError(
            f"an OpenRIS has no default host: write openris:HOST or openris:HOST:PORT, not 'openris:{rest}'"
        )
    host, port = address[0], address[1] or _PORT
    layout = Layout.of(scene.surface)
    tiles = layout.number_tiles("an OpenRIS", SIDE, SIDE, tiles, "tiles", TILES)
    if not all(math.isclose(pitch_m, PITCH_M, rel_tol=_PITCH_TOLERANCE) for pitch_m in scene.surface.pitch_m):
        raise InputError(f"the cells of an OpenRIS are 30 mm apart; set `pitch_m = {PITCH_M}` under [surface]")
    require_measured(scene, "the OpenRIS, whose states depend on two hand-set voltages", pitch=False, wiring=False)
    return OpenRis(host, port, layout, tiles, polarisation, timeout_s, retry_s)
