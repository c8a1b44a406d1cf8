"""The connection to a ZMQ PUB, PUSH or REP sink, whichever is at the endpoint."""

import struct
import time
from contextlib import suppress

import zmq

from rishil.model.errors import InputError
from rishil_drivers.receivers.gnuradio.frames import decode_frame
from rishil_drivers.receivers.sdr.source import Frame, RadioTime

_FORM = "write gnuradio:tcp://HOST:PORT, the address of the flowgraph's ZMQ sink"
_REQUEST = [b"", struct.pack("=I", 1 << 16)]  # the most items that a REP sink may send
_POLL_S = 0.02  # how soon the reading thread notices that it should stop
_ASK_AGAIN_S = 0.5  # a request is lost if the flowgraph restarts
_QUEUED_MESSAGES = 4096  # about 8 s at 2 MS/s, so that a pause of this process loses nothing
_LARGEST_BATCH = 1 << 23  # bytes handed on at once, since at a high rate the queue is never empty
_LARGEST_MESSAGE = 1 << 26  # bytes; a thousand times GNU Radio's usual buffer


class Sink:
    """A `Source`. ZeroMQ refuses a peer of the wrong kind, so all three connect and the first to get a frame stays."""

    advice = (
        "check that the flowgraph is running, and that its ZMQ sink has this address",
        "the flowgraph or its radio has stopped; restart it",
    )
    is_sending = True
    asked_at: RadioTime | None = None

    def __init__(self, endpoint: str) -> None:
        if not endpoint:
            raise InputError(f"the address names no endpoint, and there is no default: {_FORM}")
        self.name = f"the GNU Radio receiver on {endpoint}"
        self._context = zmq.Context()
        # A DEALER in place of REQ, which cannot ask again after a lost reply.
        self._sockets = [self._context.socket(kind) for kind in (zmq.SUB, zmq.PULL, zmq.DEALER)]
        self._sockets[0].subscribe(b"")
        self._ask_at = 0.0
        try:
            for socket in self._sockets:
                socket.linger, socket.sndhwm = 0, 1
                socket.rcvhwm, socket.maxmsgsize = _QUEUED_MESSAGES, _LARGEST_MESSAGE
                socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"{endpoint!r} is not a ZeroMQ endpoint to connect to: {_FORM}") from error

    def want(self, samples: bool) -> None:
        """A sink sends every sample."""

    def interrupt(self) -> None:
        """`receive` returns soon by itself."""

    def receive(self) -> list[Frame]:
        """Every frame that is waiting, up to a batch."""
        self._ask()
        ready = zmq.select(self._sockets, [], [], _POLL_S)[0]
        if not ready:
            return []
        for socket in self._sockets:
            if socket is not ready[0]:
                socket.close()
        self._sockets, size = ready[:1], 0
        frames: list[bytes] = []
        with suppress(zmq.Again):
            while len(frames) < _QUEUED_MESSAGES and size < _LARGEST_BATCH:
                frames.append(ready[0].recv_multipart(zmq.NOBLOCK)[-1])  # a PUB sink's key comes first
                size += len(frames[-1])
        self._ask_at = 0.0
        return list(map(decode_frame, frames))

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _ask(self) -> None:
        if self._sockets[-1].type == zmq.DEALER and time.monotonic() >= self._ask_at:
            self._ask_at = time.monotonic() + _ASK_AGAIN_S
            with suppress(zmq.Again):
                self._sockets[-1].send_multipart(_REQUEST, zmq.NOBLOCK)
