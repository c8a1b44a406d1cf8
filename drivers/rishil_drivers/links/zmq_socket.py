"""A link over ZeroMQ, to a REP or ROUTER socket."""

import math

import zmq

from rishil.model.errors import DeviceError, InputError
from rishil_drivers.links.keys import read_keys

_LARGEST_MESSAGE = 1 << 20  # bytes; the protocol's largest frame has 64 KiB
_LONGEST_WAIT_S = 60  # for one call, which keeps a long `timeout_s` within ZeroMQ's 32-bit milliseconds
_FIRST_PART = int(zmq.NOBLOCK | zmq.SNDMORE)


class ZmqLink:
    """A DEALER, because REQ refuses to send again after a lost reply. Callers match replies to requests.

    pyzmq's `poll` and multipart calls are avoided: together they take as long as a round trip on loopback.
    """

    advice = "check the address and that its server is running"
    seconds_per_byte = 0.0

    def __init__(self, endpoint: str, keys: str | None = None) -> None:
        if not endpoint:
            raise InputError("the address names no endpoint, and there is no default: write zmq:tcp://HOST:PORT")
        self.name, self._wait_ms = endpoint, -1
        curve = None if keys is None else read_keys(keys, "client")
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.DEALER)
        self._socket.linger = 0
        self._socket.maxmsgsize = _LARGEST_MESSAGE
        if curve:
            self._socket.curve_secretkey, self._socket.curve_publickey = curve.secret, curve.public
            self._socket.curve_serverkey = curve.peer
            self.advice += f", and that {keys} was made together with the server's keys"
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"{endpoint!r} is not a ZeroMQ endpoint: write zmq:tcp://HOST:PORT") from error

    def send(self, data: bytes) -> None:
        try:
            self._socket.send(b"", _FIRST_PART)
            self._socket.send(data, zmq.NOBLOCK)
        except zmq.Again:
            pass  # a full queue is one more way to lose a request; the caller repeats it
        except zmq.ZMQError as error:
            raise self._lost(error) from error

    def receive(self, timeout_s: float) -> bytes:
        try:
            if (wait_ms := math.ceil(1000 * min(max(timeout_s, 0), _LONGEST_WAIT_S))) != self._wait_ms:
                self._socket.rcvtimeo = self._wait_ms = wait_ms
            while (part := self._socket.recv(copy=False)).more:
                pass
            return part.bytes
        except zmq.Again:
            return b""
        except zmq.ZMQError as error:
            raise self._lost(error) from error

    def close(self) -> None:
        self._socket.close()
        self._context.term()

    def _lost(self, error: zmq.ZMQError) -> DeviceError:
        return DeviceError(f"lost the connection to {self.name} ({error}); open it again")
