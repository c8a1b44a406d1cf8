"""Wi-Fi cards that report the world's channel: an ESP32 as esp-csi's app_main.c prints it, and Nexmon as its
csi_extractor.c sends it."""

import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.band import Band
from rishil.model.errors import InputError, unknown_name
from rishil_sim.emulators.servers import repeating, serve_pty

SENDER = "1a:00:00:00:00:00"  # that of esp-csi's own sender
_SPACING_HZ = 312.5e3
_EDGES = {20: 28, 40: 58, 80: 122}  # by the width in MHz, the last subcarrier that carries something
_PILOTS = {20: (7, 21), 40: (11, 25, 53), 80: (11, 39, 75, 103)}
_INTERVAL_S = 0.01  # between packets, as esp-csi's sender has it
_JITTER_S = 25e-9  # of where a card places a packet: half a sample at 20 MS/s
_FLOAT_BITS = {"4358": (9, 5), "4366c0": (12, 6)}  # of each signed mantissa, and of their common exponent
_CHIPS = ("4339", "43455c0", *_FLOAT_BITS)


class Card:
    """Listens on the narrowest Wi-Fi channel that holds the band. `measure` gives the channel at given frequencies."""

    def __init__(self, measure: Callable[[RealArray], ComplexArray], band: Band, sender: str = SENDER, seed: int = 0):
        self._measure, self.sender, self._rng = measure, sender, np.random.default_rng([seed, 0xC51])
        self.width_mhz, self.centre_mhz = _channel(band)
        self._sent, self._due_s = 0, 0.0

    def tick(self) -> float:
        """Seconds until the next packet."""
        return max(0.0, self._due_s - time.perf_counter())

    def esp32_line(self) -> bytes:
        """On 2.4 GHz an ESP32's line, and on 5 GHz that of an ESP32-C5, the only one with that band."""
        wide, stamp_us = self.width_mhz == 40, time.perf_counter_ns() // 1000 % (1 << 32)
        values, channel = self._estimate(25), _number(self.centre_mhz - 10 * wide)
        if self.centre_mhz > 5000:
            edge = _EDGES[self.width_mhz]
            order, fields = np.r_[: edge + 1, -edge:0], [-40, 11, -96, 20, 30, channel, stamp_us, 47, 0]
        else:  # the legacy field, and then the high-throughput one
            order = np.r_[-64:0, :64, -64:0] if wide else np.r_[:32, -32:0, :32, -32:0]
            fields = [-40, 11, 1, 0, int(wide), 1, 1, 0, 0, 0, 0, -96, 0, channel, int(wide), stamp_us, 0, 47, 0]
        pairs = np.clip(np.round([values[order].imag, values[order].real]), -128, 127).astype(int).T.ravel()
        pairs[:4] = 47, -16, 2, 0  # the invalid first word
        head = ",".join(map(str, ["CSI_DATA", self._sent, self.sender, *fields, len(pairs), 1]))
        return f'{head},"[{",".join(map(str, pairs))}]"\r\n'.encode()

    def nexmon_datagram(self, chip: str) -> bytes:
        values = self._estimate(600)
        pilots = np.outer([-1, 1], _PILOTS[self.width_mhz]).ravel()
        values[pilots] *= self._rng.uniform(0, 2, len(pilots))
        values[values == 0] = 40 * self._rng.standard_normal(2 * np.sum(values == 0)).view(complex)
        spec = _number(self.centre_mhz) | {20: 0x1000, 40: 0x1800, 80: 0x2000}[self.width_mhz]
        spec |= 0xC000 * (self.centre_mhz > 5000)
        sender = bytes.fromhex(self.sender.replace(":", ""))
        header = struct.pack("<HbB6sHHHH", 0x1111, -40, 0x88, sender, self._sent % 4096 << 4, 0, spec, 0x65)
        if chip not in _FLOAT_BITS:
            return header + np.round(values.view(float)).astype("<i2").tobytes()
        mantissa, exponent = _FLOAT_BITS[chip]
        parts = np.array([values.real, values.imag])
        shifts = np.maximum(np.frexp(np.abs(parts).max(0))[1] - (mantissa - 1), -6)  # so that the exponent fits
        real, imaginary = np.ldexp(np.abs(parts), -shifts).astype(np.int64) | (parts < 0) << (mantissa - 1)
        words = (real << mantissa | imaginary) << exponent | (shifts - 10) % (1 << exponent)
        return header + words.astype("<u4").tobytes()

    def _estimate(self, level: float) -> ComplexArray:
        """One packet's estimate in the order of an FFT, at an RMS value near `level`."""
        self._sent, self._due_s = self._sent + 1, time.perf_counter() + _INTERVAL_S
        edge, rng = _EDGES[self.width_mhz], self._rng
        k = np.arange(-edge, edge + 1)
        heard = self._measure(1e6 * self.centre_mhz + _SPACING_HZ * k)
        heard = heard * np.exp(2j * np.pi * (rng.uniform() + k * _SPACING_HZ * rng.uniform(-_JITTER_S, _JITTER_S)))
        heard[abs(k) <= (self.width_mhz > 20)] = 0
        # The transmitter's rotation of a wide packet's upper subcarriers, which Nexmon's real captures still show.
        heard[k >= {20: 99, 40: 0, 80: -64}[self.width_mhz]] *= 1j if self.width_mhz == 40 else -1
        values = np.zeros(self.width_mhz * 64 // 20, complex)
        values[k] = heard * level / (np.sqrt(np.mean(np.abs(heard) ** 2)) or 1) * 10 ** (rng.normal() / 20)
        return values


@contextmanager
def serve_esp32(card: Card) -> Iterator[str]:
    """Yields the serial port's path."""
    if card.width_mhz > 40:
        raise InputError("an ESP32 hears at most 40 MHz; narrow the [band], or emulate nexmon")
    with serve_pty(lambda _: b"", tick=card.tick, unasked=lambda: b"" if card.tick() else card.esp32_line()) as port:
        yield port


@contextmanager
def serve_nexmon(card: Card, chip: str) -> Iterator[str]:
    """Yields udp://HOST:PORT, a free port on loopback to which the datagrams go."""
    if chip not in _CHIPS:
        raise unknown_name("chip", chip, _CHIPS)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.bind(("127.0.0.1", 0))
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            address = probe.getsockname()

        def step() -> None:
            time.sleep(card.tick())
            sender.sendto(card.nexmon_datagram(chip), address)

        with repeating(step):
            yield f"udp://127.0.0.1:{address[1]}"


def _channel(band: Band) -> tuple[int, int]:
    """The width and the centre, in MHz."""
    for width_mhz in _EDGES:
        for centre_mhz in (*range(2412, 2473, 5), *range(5160, 5890, 5)):
            k = (band.frequencies_hz[[0, -1]] - 1e6 * centre_mhz) / _SPACING_HZ
            if np.abs(k - k.round()).max() < 0.01 and np.abs(k + 0.5).max() < width_mhz * 32 / 20:
                return width_mhz, centre_mhz
    raise InputError(
        "the [band] does not lie on the subcarriers of a Wi-Fi channel; `rishil init wifi` has one that does"
    )


def _number(centre_mhz: int) -> int:
    return (centre_mhz - (5000 if centre_mhz > 5000 else 2407)) // 5
