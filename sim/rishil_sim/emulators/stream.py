"""A radio behind a GNU Radio ZMQ sink: the world's signal on a tone, with noise, in real time."""

import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from rishil_sim.emulators.servers import _repeating

Frames = Callable[[], list[bytes]]
"""Returns the frames that have become due since the last call."""

_AVERAGE_S = 0.01  # the driver's default, over which the noise comes to the world's one unit
_STEP_S = 0.002
_LARGEST_FRAME = 4096  # samples
_SOCKETS = {"pub": zmq.PUB, "push": zmq.PUSH, "rep": zmq.REP}


class Radio:
    """`signal` gives the tone's present amplitude, in units of the noise's standard deviation over 10 ms."""

    def __init__(
        self,
        signal: Callable[[], Any],
        *,
        rate_hz: float = 500e3,
        tone_hz: float = 50e3,
        noise: bool = True,
        tags: bool = True,
        seed: int = 0,
    ) -> None:
        self.signal, self.rate_hz, self.tone_hz, self.tags = signal, rate_hz, tone_hz, tags
        self.taken = 0  # by the radio
        self.sent = 0  # by the sink
        self._sigma = noise * np.sqrt(rate_hz * _AVERAGE_S / 2)
        self._rng = np.random.default_rng([seed, 0x5D2])
        self.start_s = time.perf_counter()

    def frames(self) -> list[bytes]:
        due = int((time.perf_counter() - self.start_s) * self.rate_hz) - self.taken
        return [self.frame(self.take(min(_LARGEST_FRAME, due - done))) for done in range(0, due, _LARGEST_FRAME)]

    def take(self, count: int) -> NDArray[Any]:
        """The next samples, (count, channels). `signal` may give one amplitude for each channel."""
        turns = self.tone_hz / self.rate_hz * (self.taken + np.arange(count))
        self.taken += count
        tone = np.exp(2j * np.pi * turns)[:, None] * self.signal()
        return tone + self._sigma * self._rng.standard_normal((count, 2 * tone.shape[1])).view(complex)

    def frame(self, samples: NDArray[Any], tags: tuple[bytes, ...] = ()) -> bytes:
        """`tags` are serialized triples of key, value and source, and sit on the first sample."""
        header = struct.pack("<HBQQ", 0x5FF0, 1, self.sent, len(tags))
        header += b"".join(struct.pack("<Q", self.sent) + tag for tag in tags)
        self.sent += len(samples)
        return header * self.tags + samples.astype("<c8").tobytes()


@contextmanager
def serve_stream(frames: Frames, sink: str = "pub", key: bytes = b"") -> Iterator[str]:
    """Yields the endpoint of a pub, push or rep sink on loopback. What no reader has room for is dropped."""
    with zmq.Context() as context, context.socket(_SOCKETS[sink]) as socket:
        socket.linger = 0
        socket.bind("tcp://127.0.0.1:*")
        endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)

        def step() -> None:
            time.sleep(_STEP_S)
            for frame in frames():
                with suppress(zmq.Again):
                    if sink == "rep":
                        if not socket.poll(500):
                            return
                        socket.recv()
                    socket.send_multipart([key, frame] if key else [frame], zmq.NOBLOCK)

        with _repeating(step):
            yield endpoint
