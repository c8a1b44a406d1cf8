"""A receiver at `zmq:tcp://HOST:PORT` that is asked for one slot's sample, or sweep, at a time.

The server binds a REP or ROUTER socket. Numbers are little-endian.

    request   "RSM1", then 8 bytes that differ from one sample to the next
    reply     the request's 12 bytes, then one of
              0x00, real part, imaginary part (two float64, in any unit); with [band], one such pair for each frequency
              0x01, UTF-8 text    this sample is spoiled, and the slot is played again
              0x02, UTF-8 text    the receiver has failed

The sample must be taken wholly after the request first arrived. An unanswered request is sent again unchanged; the
server may repeat its reply or measure again. This is a whole server:

    while True:
        request = socket.recv()
        socket.send(request + bytes([0]) + numpy.asarray(measure(), "<c16").tobytes())

Options: `timeout_s`, how long a sample may take; `retry_s`, the wait before a request is repeated.
"""

import math
import secrets
import time
from struct import Struct

import numpy as np

from rishil.model.arrays import ComplexArray
from rishil.model.errors import DeviceError, InputError, SpoiledSlot
from rishil.model.scene import Scene
from rishil_drivers.links import Link, require_positive, silence
from rishil_drivers.links.zmq_socket import ZmqLink

MAGIC = b"RSM1"
REQUEST_BYTES = 12
SAMPLE = Struct("<dd")
GOOD, SPOILED, FAILED = b"\0", b"\1", b"\2"


class SampleReceiver:
    """`sample_shape` is (points,) for a band, and () without one."""

    def __init__(self, link: Link, *, timeout_s: float, retry_s: float, sample_shape: tuple[int, ...] = ()) -> None:
        self._link, self._timeout_s, self._retry_s, self._sample_shape = link, timeout_s, retry_s, sample_shape

    def measure(self) -> complex | ComplexArray:
        request = MAGIC + secrets.token_bytes(REQUEST_BYTES - len(MAGIC))
        resend_at = time.monotonic()
        deadline = resend_at + self._timeout_s
        while (now := time.monotonic()) < deadline:
            if now >= resend_at:
                self._link.send(request)
                resend_at = now + self._retry_s
            reply = self._link.receive(min(resend_at, deadline) - now)
            if reply.startswith(request):
                return self._sample(reply[REQUEST_BYTES:])
        raise silence(self._link, "receiver", self._timeout_s)

    def close(self) -> None:
        self._link.close()

    def _sample(self, answer: bytes) -> complex | ComplexArray:
        receiver = f"the receiver on {self._link.name}"
        kind, body = answer[:1], answer[1:]
        if kind == SPOILED:
            raise SpoiledSlot(f"{receiver} spoiled a sample: {body.decode(errors='replace')}")
        if kind == FAILED:
            raise DeviceError(f"{receiver} failed: {body.decode(errors='replace')}")
        if kind != GOOD or not body or len(body) % SAMPLE.size:
            raise DeviceError(f"{receiver} gave a malformed reply; see help({__name__!r}) for the format")
        values = np.frombuffer(body, "<c16").astype(complex)
        if len(values) != math.prod(self._sample_shape):
            expected = f"[band] has {self._sample_shape[0]} points" if self._sample_shape else "the scene has no [band]"
            raise InputError(f"{receiver} gave {len(values)} value(s) for a slot, but {expected}")
        if not (finite := np.isfinite(values)).all():
            raise SpoiledSlot(f"{receiver} gave {values[np.argmin(finite)]}, which is not a finite sample")
        return values if self._sample_shape else complex(values[0])


def open_receiver(rest: str, scene: Scene, *, timeout_s: float = 5.0, retry_s: float = 1.0) -> SampleReceiver:
    require_positive(timeout_s=timeout_s, retry_s=retry_s)
    return SampleReceiver(ZmqLink(rest), timeout_s=timeout_s, retry_s=retry_s, sample_shape=scene.sample_shape)
