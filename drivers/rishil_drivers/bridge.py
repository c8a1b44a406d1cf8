"""Any local board behind firmware_protocol.md on a ZeroMQ socket, for one controlling client at a time."""

import hmac
import ipaddress
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

import zmq
from zmq.utils import z85

from rishil.model.arrays import IntArray
from rishil.model.errors import DeviceError, InputError
from rishil.scheduler.handles import BoardHandle, close_device
from rishil_drivers.boards.layout import Layout
from rishil_drivers.links.keys import Keys
from rishil_drivers.wire import messages
from rishil_drivers.wire.frames import FrameDecoder, encode_frame
from rishil_drivers.wire.messages import Command, Identity, Reply, Request, Result
from rishil_drivers.wire.responder import Responder

_LARGEST_FRAME = 2048  # bytes; it holds the largest piece of a profile that our client sends
_MOST_PROFILES = 4096  # more than any usual plan has, and it bounds the memory that a client can take
_HEARTBEAT_MS = 1000  # a client whose cable is cut loses control after three of these


def checked_endpoint(endpoint: str, *, has_keys: bool, insecure: bool) -> str:
    """The endpoint to bind. This looks up no name and opens nothing."""
    parts = re.fullmatch(r"(?:tcp://)?([\w.*-]+|\[[\w:.%]+\]):(\d{1,5}|\*)", endpoint, re.ASCII)
    if not parts or (parts[2] != "*" and int(parts[2]) > 65535):
        raise InputError(f"{endpoint!r} is no place to listen: write tcp://HOST:PORT, with * for a free port")
    host = "127.0.0.1" if parts[1] == "localhost" else parts[1]
    try:
        loopback = ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:  # `*`, an interface or a name
        loopback = False
    if not (loopback or has_keys or insecure):
        raise InputError(
            f"on {endpoint}, anyone on the network could drive the board; make keys with `rishil keys FOLDER` and "
            "pass --keys FOLDER/server.key, or pass --insecure"
        )
    return f"tcp://{host}:{parts[2]}"


class LocalBoard(Responder):
    """Keeps the client's profiles, and plays them on a board that is opened again after it fails.

    It offers no timed playback: slots stepped by this host would not have a board's timing.
    """

    def __init__(self, opener: Callable[[], object], layout: Layout, log: Callable[[str], object]) -> None:
        self._opener, self._log = opener, log
        self._board: BoardHandle | None = BoardHandle.of(opener())
        boot_id = secrets.randbits(32)  # no frame from before a restart is accepted
        size = layout.rows, layout.columns, layout.bits
        super().__init__(self._apply, Identity(messages.VERSION, *size, _MOST_PROFILES, _LARGEST_FRAME, 0, boot_id))

    def close(self) -> None:
        board, self._board = self._board, None
        if board is not None:
            with suppress(Exception):
                close_device("board", board.device)

    def _apply(self, states: IntArray) -> None:
        with self._failures():
            if self._board is None:
                self._board = BoardHandle.of(self._opener())
                self._log("the board is open again")
            self._board.device.apply(states)

    def _load(self, index: int, offset: int, piece: bytes) -> Result:
        result = super()._load(index, offset, piece)
        if result == Result.OK and index in self._memory and self._board and self._board.preloading is not None:
            with suppress(DeviceError), self._failures():
                self._board.preloading.preload(self._states(self._memory[index])[None])
        return result

    def _execute(self, command: int, body: bytes) -> Reply:
        # The client trusts a sample on this answer, so it must be the board's and not ours.
        if command == Command.STATUS and self._latched and self._board and self._board.confirming is not None:
            with suppress(DeviceError), self._failures():
                if not self._board.confirming.still_holds():
                    self._forget_surface()
        return super()._execute(command, body)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever a third-party driver raises, the server goes on
            self._log(f"the board failed: {error}")
            self.close()
            self._forget_surface()
            raise DeviceError(str(error)) from error


class Bridge:
    """Listens from the start. The client that opened the session has control for as long as it is connected."""

    def __init__(
        self,
        opener: Callable[[], object],
        layout: Layout,
        endpoint: str,
        *,
        keys: Keys | None = None,
        insecure: bool = False,
        log: Callable[[str], object] = lambda text: None,
    ) -> None:
        endpoint = checked_endpoint(endpoint, has_keys=keys is not None, insecure=insecure)
        self._keys, self._log = keys, log
        self._owner: list[bytes] | None = None
        self._poller = zmq.Poller()
        with ExitStack() as stack:
            context = stack.enter_context(zmq.Context())
            context.linger = 0
            self._socket = socket = stack.enter_context(context.socket(zmq.ROUTER))
            socket.maxmsgsize, socket.router_mandatory, socket.ipv6 = 2 * _LARGEST_FRAME, True, "[" in endpoint
            socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, 2 * _HEARTBEAT_MS
            self._poller.register(socket, zmq.POLLIN)
            if keys:
                # Without a handler here, CURVE would encrypt but admit any client (ZeroMQ RFC 27).
                self._authenticator = stack.enter_context(context.socket(zmq.REP))
                self._authenticator.bind("inproc://zeromq.zap.01")
                self._poller.register(self._authenticator, zmq.POLLIN)
                socket.curve_server, socket.curve_secretkey, socket.zap_domain = True, keys.secret, b"rishil"
            try:
                socket.bind(endpoint)
            except zmq.ZMQError as error:
                raise InputError(
                    f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}; change --bind"
                ) from None
            self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
            # Last, so that a taken port does not reset a board that is in use.
            self._board = stack.enter_context(closing(LocalBoard(opener, layout, log)))
            self.close = stack.pop_all().close

    def step(self, timeout_s: float) -> None:
        """Serve what arrives within `timeout_s`."""
        for socket, _ in self._poller.poll(round(1000 * timeout_s)):
            if socket is self._socket:
                *client, frame = socket.recv_multipart()
                for request in filter(None, map(messages.decode_request, FrameDecoder(_LARGEST_FRAME).feed(frame))):
                    self._send(client, encode_frame(messages.encode_reply(request, self._answer(client, request))))
            else:
                self._authenticate()

    def _answer(self, client: list[bytes], request: Request) -> Reply:
        if request.command == Command.IDENTIFY:
            return self._board.answer(request)
        # An empty part means nothing to a client, and cannot be sent to one that has gone.
        if self._owner not in (None, client) and self._send(self._owner or [], b""):
            return Reply(Result.BUSY)
        reply = self._board.answer(request)
        if client != self._owner and request.session == self._board.identity.session != 0:
            self._owner = client
            self._log("a client has taken control")
        return reply

    def _send(self, client: list[bytes], frame: bytes) -> bool:
        """False if the client is no longer connected."""
        try:
            self._socket.send_multipart([*client, frame], zmq.NOBLOCK)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN
        return True

    def _authenticate(self) -> None:
        assert self._keys is not None
        version, number, _, address, _, mechanism, *credentials = self._authenticator.recv_multipart()
        known = mechanism == b"CURVE" and hmac.compare_digest(b"".join(credentials), z85.decode(self._keys.peer))
        self._authenticator.send_multipart([version, number, b"200" if known else b"400", b"", b"", b""])
        if not known:
            self._log(f"refused an unknown key from {address.decode(errors='replace')}")
