"""Channel estimates as Wi-Fi cards report them: an ESP32's lines and Nexmon's datagrams. No I/O.

The ESP32's layouts are those of the chapter on channel state information in Espressif's ESP-IDF guide. Nexmon's header
is `csi_udp_frame` in nexmon_csi's csi_extractor.c. A parser raises `ValueError` for a damaged packet.
"""

import re
import struct
from typing import NamedTuple

import numpy as np

from rishil.model.arrays import Array, ComplexArray
from rishil.model.errors import InputError

SPACING_HZ = 312.5e3  # between subcarriers, from 802.11a to 802.11ac
MAC = r"[0-9a-fA-F]{2}(?::[0-9a-fA-F]{2}){5}"

# By a channel's width in subcarriers: the lowest and highest that carry something on each side, and the pilots.
_OCCUPIED = {64: (1, 26), 128: (2, 58), 256: (2, 122)}
_PILOTS = {64: (7, 21), 128: (11, 25, 53), 256: (11, 39, 75, 103)}


class Estimate(NamedTuple):
    """One training field's estimate. `values` is (width,), from the subcarrier −width/2 up, and 0 where not `valid`."""

    centre_hz: float
    values: ComplexArray
    valid: Array


class Packet(NamedTuple):
    sender: str
    estimates: list[Estimate]  # an ESP32 reports a 40 MHz packet's primary channel too
    stamp_s: float | None = None  # on the card's clock
    chain: tuple[int, int] = (0, 0)  # the receiving core, and the spatial stream


def channel_hz(number: int) -> float:
    return 1e6 * (2484 if number == 14 else 5 * number + (2407 if number < 14 else 5000))


def _estimate(centre_hz: float, width: int, subcarriers: Array, values: ComplexArray, *, pilots: bool) -> Estimate:
    lowest, highest = _OCCUPIED[width]
    keep = (abs(subcarriers) >= lowest) & (abs(subcarriers) <= highest)
    keep &= pilots | ~np.isin(abs(subcarriers), _PILOTS[width])
    placed, valid = np.zeros(width, complex), np.zeros(width, bool)
    placed[subcarriers[keep] + width // 2], valid[subcarriers[keep] + width // 2] = values[keep], True
    if not placed.any():
        raise ValueError("its values are all zero")
    return Estimate(centre_hz, placed, valid)


def _fft_order(count: int) -> Array:
    """0, 1, …, then the negative subcarriers from the lowest up."""
    return np.fft.ifftshift(np.arange(count) - count // 2)


# Both firmwares begin a line with one field and the sender. esp-csi quotes its list, and ESP32-CSI-Tool does not.
_LINE = re.compile(rf'CSI_DATA,[^,]*,({MAC}),([-\d.,]+),"?\[([-\d, ]+)\]"?\s*$')
_C5_FIELDS = 11  # between the sender and the list, from the ESP32-C5; older chips have 21 or 22
_CLASSIC_BYTES = (128, 256, 376, 380, 384, 612)
_C5_SUBCARRIERS = {106: 53, 114: 57, 228: 57, 234: 117, 468: 117}  # by bytes; a second field is for STBC
_RUBBISH = 2  # the first four bytes can be invalid, and only one firmware says when


def esp32_packet(line: str) -> Packet:
    """The length that a line states can be wrong, so its list alone says what it holds."""
    if not (match := _LINE.match(line)):
        raise ValueError("it is cut short or garbled")
    sender, fields, words = match[1].lower(), match[2].split(","), match[3].replace(",", " ").split()
    numbers = np.array(words, float)
    if "," not in match[3]:  # early versions of ESP32-CSI-Tool print the bytes as unsigned
        numbers = np.where(numbers > 127, numbers - 256, numbers)
    if len(numbers) % 2 or not np.abs(numbers).max(initial=0) < 1 << 15:
        raise ValueError("its list is garbled")
    values = numbers[1::2] + 1j * numbers[::2]
    if len(fields) == _C5_FIELDS and len(numbers) in _C5_SUBCARRIERS:
        estimates = _c5_estimates(channel_hz(int(fields[5])), values[: _C5_SUBCARRIERS[len(numbers)]])
        return Packet(sender, estimates, int(fields[6]) / 1e6)
    if len(fields) in (21, 22) and len(numbers) in _CLASSIC_BYTES:
        primary_hz, side = channel_hz(int(fields[13])), {0: 0, 1: 1, 2: -1}.get(int(fields[14]), 0)
        order = np.arange(-32, 32) if side else _fft_order(64)
        estimates = [_estimate(primary_hz, 64, order[_RUBBISH:], values[_RUBBISH:64], pilots=True)]
        if side and int(fields[4]) and len(numbers) >= 384:  # a packet of 40 MHz
            order = _fft_order(128 if len(numbers) == 384 else 121)
            estimates.append(_estimate(primary_hz + side * 10e6, 128, order, values[64:][: len(order)], pilots=True))
        return Packet(sender, estimates, int(fields[15]) / 1e6)
    raise ValueError(f"no known layout has {len(fields)} fields and {len(numbers)} bytes")


def _c5_estimates(primary_hz: float, values: ComplexArray) -> list[Estimate]:
    """The line does not say whether there is a secondary channel, or on which side."""
    count = len(values)
    if count > 64:
        order = _fft_order(count)[_RUBBISH:]
        return [_estimate(primary_hz + side, 128, order, values[_RUBBISH:], pilots=True) for side in (-10e6, 10e6)]
    # With a secondary channel the subcarriers ascend, which puts the empty one in the middle.
    order = _fft_order(count) if values[count // 2] else np.arange(count) - count // 2
    return [_estimate(primary_hz, 64, order[_RUBBISH:], values[_RUBBISH:], pilots=True)]


# Magic, then two more magic bytes or (since pull request 256) the level and the frame's type; sender; sequence number;
# core and stream; the channel; the chip's version.
_HEADER = struct.Struct("<2s2x6s2xHH2x")
_MAGIC = b"\x11\x11"
INTEGER_CHIPS, FLOAT_CHIPS = ("4339", "43455c0"), ("4358", "4366c0")


class NexmonParser:
    def __init__(self, chip: str) -> None:
        self._unpackers = None
        if chip in FLOAT_CHIPS:
            try:
                import csiread
            except ImportError:
                raise InputError(f"the {chip}'s packed values need csiread: `pip install csiread`") from None
            self._unpackers = {width: csiread.Nexmon(None, chip, width * 20 // 64, False) for width in _OCCUPIED}

    def __call__(self, datagram: bytes) -> Packet:
        # Some chips' datagrams have four more bytes behind their values.
        width = next((n for n in _OCCUPIED if len(datagram) - _HEADER.size - 4 * n in (0, 4)), None)
        if width is None or not datagram.startswith(_MAGIC):
            raise ValueError(f"{len(datagram)} bytes that are not Nexmon's")
        _, sender, chain, channel = _HEADER.unpack_from(datagram)
        if self._unpackers:
            self._unpackers[width].pmsg(2 * _MAGIC + datagram[4:])
            values = self._unpackers[width].csi[0]
        else:
            values = np.frombuffer(datagram, "<i2", 2 * width, _HEADER.size).astype(float).view(complex)
        # In real captures the pilots hold anything from nothing to twice the channel.
        estimate = _estimate(channel_hz(channel & 0xFF), width, _fft_order(width), values, pilots=False)
        chain = (chain | chain >> 8) & 0x3F  # in the low byte or the high one, by firmware
        return Packet(sender.hex(":"), [estimate], chain=(chain & 7, chain >> 3))
