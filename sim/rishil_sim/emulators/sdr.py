"""Two software-defined radios: one plays the scene's waveform, and the other hears it through the world."""

import json
import math
import select
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.model.arrays import ComplexArray
from rishil.model.errors import RishilError
from rishil.model.scene import Scene
from rishil.model.waveform import waveform_of
from rishil_drivers.receivers.direct import reader
from rishil_sim.emulators.servers import POLL_S, repeating
from rishil_sim.emulators.stream import STEP_S, Radio

_BUFFER_S = 0.5  # what a radio holds for a slow reader, before it overflows
_PIECE = 1024  # samples, at least, over which the timing is held: 20 ppm slide it by a fiftieth of one
_NOISE_POOL = 1 << 21  # samples; drawing new noise at 20 MS/s would take a whole core


class BandRadio(Radio):
    """`signal` gives the channel at each point of the scene's band. The crystal is off by `carrier_offset_ppm`.

    Like a real radio it has only certain rates, here the multiples of the band's step, and takes the nearest.
    """

    largest_frame, buffer_s = 1 << 16, _BUFFER_S

    def __init__(
        self,
        signal: Callable[[], ArrayLike],
        scene: Scene,
        rate_hz: float | None = None,
        tuning_hz: float | None = None,
        seed: int = 0,
    ) -> None:
        assert scene.band
        band, sent = scene.band, waveform_of(scene)
        self._period = max(band.points, round((rate_hz or sent.sample_rate_hz) / band.step_hz))
        super().__init__(signal, rate_hz=self._period * band.step_hz, noise=scene.simulation.noise, seed=seed)
        self.tuning_hz = tuning_hz or sent.tuning_hz
        # The lines are read out of the samples that the transmitter plays.
        spectrum = np.fft.fft(played := sent.period())
        lines = spectrum[
            np.round((band.frequencies_hz - sent.tuning_hz) / sent.sample_rate_hz * len(played)).astype(int)
        ]
        self._lines = lines / np.abs(lines).max()
        fast = 1 + 1e-6 * (scene.simulation.carrier_offset_ppm or 0)  # one crystal sets the tuning and the rate
        self._cycles = (band.frequencies_hz - self.tuning_hz * fast) / (self.rate_hz * fast)  # in each sample
        self._bins = np.arange(band.points) - band.points // 2
        piece = self._period * math.ceil(_PIECE / self._period)
        self._middle_line = np.exp(2j * np.pi * self._cycles[band.points // 2] * np.arange(piece)).astype("c8")
        self._ahead = self._rng.uniform(0, 1e6)  # samples by which the transmitter started earlier
        self._noise = (self._sigma * self._rng.standard_normal(2 * _NOISE_POOL)).astype("f4").view("c8")
        self.start_s = time.perf_counter()

    def due(self) -> int:
        """A few frames at a time, so that a host too slow for the rate sees overflows, and no long silence."""
        return min(super().due(), 4 * self.largest_frame)

    def take(self, count: int) -> ComplexArray:
        starts = self._ahead + self.taken + np.arange(0, count, len(self._middle_line))
        self.taken += count
        spectra = np.zeros((len(starts), self._period), "c8")
        turned = np.exp(2j * np.pi * (starts[:, None] * self._cycles % 1))
        spectra[:, self._bins] = self._lines * np.asarray(self.signal()) * turned
        periods = np.fft.ifft(spectra, norm="forward")[:, None]
        samples = (periods * self._middle_line.reshape(-1, self._period)).ravel()[:count]
        samples += self._noise[self._rng.integers(_NOISE_POOL - count) :][:count]
        return samples[:, None]


def radio_for(signal: Callable[[], ArrayLike], scene: Scene, seed: int, settings: dict[str, Any]) -> Radio:
    """The radio that a driver's `settings` ask for. A second channel hears a copy of the transmitted tone."""
    rate_hz, tuning_hz = float(settings["rate_hz"]), float(settings["frequency_hz"])
    if scene.band:
        return BandRadio(signal, scene, rate_hz, tuning_hz, seed)
    tone_hz = scene.carrier_hz - tuning_hz * (1 + 1e-6 * (scene.simulation.carrier_offset_ppm or 0))
    heard = signal if len(settings["channels"]) == 1 else lambda: np.array([signal(), 1000])
    radio = Radio(heard, rate_hz=rate_hz, tone_hz=tone_hz, noise=scene.simulation.noise, seed=seed)
    radio.tuning_hz, radio.buffer_s = tuning_hz, _BUFFER_S
    return radio


class ReaderEmulator:
    """Stands in for the process that reads a radio for `soapy:` and `uhd:`, and so needs neither library.

    Set `overflow` to a number of samples to lose once. Unless it is `timed`, the radio has no clock, like a HackRF.
    """

    def __init__(self, make_radio: Callable[[dict[str, Any]], Radio], timed: bool = True) -> None:
        self._make_radio, self.timed, self.overflow = make_radio, timed, 0
        self._radio: Radio | None = None
        self.connect()

    def connect(self) -> None:
        self._radio, self._line = None, b""
        self._sending, self._obeyed, self._asked_ns = False, 0, 0

    def feed(self, data: bytes) -> bytes:
        """Takes what the driver has sent, which may be nothing, and returns what has become due."""
        if self._radio is None:
            line, ended, data = (self._line + data).partition(b"\n")
            if not ended:
                self._line = line
                return b""
            self._radio = radio = self._make_radio(json.loads(line))
            greeting = json.dumps({"rate_hz": radio.rate_hz, "frequency_hz": radio.tuning_hz})
            return greeting.encode() + b"\n" + self.feed(data)
        for command in data:
            self._sending = command == reader.SEND[0]
            if self._sending:
                self._obeyed, self._asked_ns = self._obeyed + 1, time.perf_counter_ns()
        return self._block(self._radio)

    def _block(self, radio: Radio) -> bytes:
        if lost := self.overflow:
            self.overflow, radio.taken, radio.stamp = 0, radio.taken + lost, True
        if (count := min(radio.due(), reader.LARGEST_BLOCK)) <= 0:
            return b""
        flags = reader.SAMPLES * self._sending | reader.OVERFLOW * (radio.stamp and radio.sent > 0)
        flags |= (reader.HAS_TIME | reader.HAS_CLOCK) * self.timed
        time_ns = round(radio.start_s * 1e9) + round(radio.taken * 1e9 / radio.rate_hz)
        header = reader.HEADER.pack(count, flags, self._obeyed, time_ns, self._asked_ns)
        radio.stamp, radio.sent = False, radio.sent + count
        if self._sending:
            return header + radio.take(count).astype("<c8", copy=False).tobytes()
        radio.taken += count
        return header


@contextmanager
def serve_reader(emulator: ReaderEmulator, listener: socket.socket | None = None) -> Iterator[str]:
    """Yields tcp://HOST:PORT on loopback, or the path of `listener`. A new client takes the place of the one before."""
    clients: list[socket.socket] = []  # one at most

    def hang_up() -> None:
        while clients:
            clients.pop().close()

    def step() -> None:
        readable = select.select([server, *clients], [], [], STEP_S if clients else POLL_S)[0]
        if server in readable:
            hang_up()
            clients.append(server.accept()[0])
            clients[0].settimeout(5)  # a client that reads nothing must not keep this server from stopping
            with suppress(OSError):
                clients[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            emulator.connect()
        elif clients:
            try:
                data = clients[0].recv(1 << 16) if readable else b""
                if readable and not data:
                    raise ConnectionError
                clients[0].sendall(emulator.feed(data))
            except (OSError, ValueError, KeyError, TypeError, RishilError):  # gone, or not one of our drivers
                hang_up()

    with listener or socket.create_server(("127.0.0.1", 0)) as server:
        try:
            with repeating(step):
                yield server.getsockname() if listener else f"tcp://127.0.0.1:{server.getsockname()[1]}"
        finally:
            hang_up()
