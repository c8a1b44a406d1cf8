"""A radio behind a GNU Radio ZMQ sink: the world's signal on a tone, with noise, in real time."""

import math
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import zmq
from numpy.typing import ArrayLike

from rishil.model.arrays import ComplexArray
from rishil_sim.emulators.servers import repeating

Frames = Callable[[], list[bytes]]
"""Returns the frames that have become due since the last call."""

_AVERAGE_S = 0.01  # the driver's default, over which the noise comes to the world's one unit
STEP_S = 0.002  # between sends, about as often as GNU Radio's scheduler runs a sink
_EPOCH_S = 1_700_000_000  # the radio's clock at its first sample
_SOCKETS = {"pub": zmq.PUB, "push": zmq.PUSH, "rep": zmq.REP}


class Radio:
    """`signal` gives the tone's present amplitude, in units of the noise's standard deviation over 10 ms.

    Like a USRP, it tags its first sample, and after that only the first one after an overflow or a retune. So a reader
    that connects later knows neither its time nor its tuning.
    """

    largest_frame = 4096  # samples
    buffer_s = math.inf  # what it holds for a slow reader, before it overflows
    timed = True  # if not, it has no `rx_time`, like a HackRF

    def __init__(
        self,
        signal: Callable[[], ArrayLike],
        *,
        rate_hz: float = 500e3,
        tone_hz: float = 50e3,
        noise: bool = True,
        tags: bool = True,
        seed: int = 0,
    ) -> None:
        self.signal, self.rate_hz, self.tone_hz, self.tags = signal, rate_hz, tone_hz, tags
        self.tuning_hz = 5.53e9 - tone_hz
        self.decimation = 1  # between the radio and the sink; the rate in its tags is this much too high
        self.stamp = True  # whether the next sample gets tags
        self.taken = 0  # samples, by the radio
        self.sent = 0  # samples, by the sink
        self._phase = 1 + 0j
        self._sigma = noise * np.sqrt(rate_hz * _AVERAGE_S / 2)
        self._rng = np.random.default_rng([seed, 0x5D2])
        self.start_s = time.perf_counter()

    def due(self) -> int:
        """The samples that are waiting to be taken."""
        due = int((time.perf_counter() - self.start_s) * self.rate_hz) - self.taken
        if due > self.buffer_s * self.rate_hz:
            self.taken, self.stamp = self.taken + due, True
            return 0
        return due

    def frames(self) -> list[bytes]:
        due, most = self.due(), self.largest_frame
        return [self.frame(self.take(min(most, due - done))) for done in range(0, due, most)]

    def retune(self, by_hz: float, phase_rad: float) -> None:
        """The oscillator locks again, at a phase of its own, and the tone moves the other way in the stream."""
        self.tuning_hz, self.tone_hz, self.stamp = self.tuning_hz + by_hz, self.tone_hz - by_hz, True
        self._phase *= np.exp(1j * phase_rad)

    def take(self, count: int) -> ComplexArray:
        """The next samples, (count, channels). `signal` may give one amplitude for each channel."""
        cycles = self.tone_hz / self.rate_hz * (self.taken + np.arange(count))
        self.taken += count
        tone = np.exp(2j * np.pi * cycles)[:, None] * self._phase * np.asarray(self.signal())
        return tone + self._sigma * self._rng.standard_normal((count, 2 * tone.shape[1])).view(complex)

    def frame(self, samples: ComplexArray, tags: tuple[bytes, ...] = ()) -> bytes:
        """`tags` are serialized triples of key, value and source, and sit on the first sample."""
        if self.stamp:
            self.stamp, seconds = False, (self.taken - len(samples)) / self.rate_hz
            tags += radio_tags(seconds, self.rate_hz * self.decimation, self.tuning_hz)[not self.timed :]
        header = struct.pack("<HBQQ", 0x5FF0, 1, self.sent, len(tags))
        header += b"".join(struct.pack("<Q", self.sent) + tag for tag in tags)
        self.sent += len(samples)
        return header * self.tags + samples.astype("<c8", copy=False).tobytes()


def radio_tags(seconds: float, rate_hz: float, tuning_hz: float) -> tuple[bytes, ...]:
    """`rx_time`, `rx_rate` and `rx_freq` as pmt_serialize.cc writes them, each with False for its source."""
    values = {
        b"rx_time": struct.pack(">BIBQBd", 0x0C, 2, 0x0B, _EPOCH_S + int(seconds), 0x04, seconds % 1),
        b"rx_rate": struct.pack(">Bd", 0x04, rate_hz),
        b"rx_freq": struct.pack(">Bd", 0x04, tuning_hz),
    }
    return tuple(struct.pack(">BH", 0x02, len(key)) + key + value + b"\x01" for key, value in values.items())


@contextmanager
def serve_stream(frames: Frames, sink: str = "pub", key: bytes = b"") -> Iterator[str]:
    """Yields the endpoint of a pub, push or rep sink on loopback. What no reader has room for is dropped."""
    with zmq.Context() as context, context.socket(_SOCKETS[sink]) as socket:
        socket.linger = 0
        socket.bind("tcp://127.0.0.1:*")
        endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)

        def step() -> None:
            time.sleep(STEP_S)
            for frame in frames():
                with suppress(zmq.Again):
                    if sink == "rep":
                        if not socket.poll(500):
                            return
                        socket.recv()
                    socket.send_multipart([key, frame] if key else [frame], zmq.NOBLOCK)

        with repeating(step):
            yield endpoint
