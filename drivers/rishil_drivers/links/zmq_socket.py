"""A link over ZeroMQ, to a REP or ROUTER socket."""

import math
from contextlib import suppress

import zmq

from rishil.model.errors import DeviceError, InputError

_LARGEST_MESSAGE = 1 << 20


class ZmqLink:
    """A DEALER, because REQ refuses to send again after a lost reply. Callers match replies to requests."""

    advice = "check the address and that its server is running"
    seconds_per_byte = 0.0

    def __init__(self, endpoint: str) -> None:
        if not endpoint:
            raise InputError("the address names no endpoint, and there is no default: write zmq:tcp://HOST:PORT")
        self.name = endpoint
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.DEALER)
        self._socket.linger = 0
        self._socket.maxmsgsize = _LARGEST_MESSAGE
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"{endpoint!r} is not a ZeroMQ endpoint: write zmq:tcp://HOST:PORT") from error

    def send(self, data: bytes) -> None:
        try:
            # A full queue is one more way to lose a request; the caller repeats it.
            with suppress(zmq.Again):
                self._socket.send_multipart([b"", data], zmq.NOBLOCK)
        except zmq.ZMQError as error:
            raise self._lost(error) from error

    def receive(self, timeout_s: float) -> bytes:
        try:
            if not self._socket.poll(math.ceil(1000 * max(timeout_s, 0))):
                return b""
            return self._socket.recv_multipart(zmq.NOBLOCK)[-1]
        except zmq.ZMQError as error:
            raise self._lost(error) from error

    def close(self) -> None:
        self._socket.close()
        self._context.term()

    def _lost(self, error: zmq.ZMQError) -> DeviceError:
        return DeviceError(f"lost the connection to {self.name} ({error}); open it again")
