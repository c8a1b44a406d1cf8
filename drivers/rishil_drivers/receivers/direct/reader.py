"""Reads a radio through SoapySDR or UHD, and writes its blocks to standard output.

This file runs as a program of its own, in whichever Python has the library, so it imports nothing of rishil's.
Debian's UHD, for one, is built for NumPy 1 and cannot be loaded beside rishil. A library that hangs or crashes then
costs only this process, and the radio is drained however busy rishil is.

The only argument is the settings, as JSON. The first line written is JSON too: `rate_hz` and `frequency_hz` as read
back, or `missing` if the library cannot be imported. Blocks follow, each a `HEADER` and, if it has the flag `SAMPLES`,
complex64 values with the channels interleaved. The bytes `SEND` and `SKIP` on standard input switch the samples on and
off, and its end stops the program. A failure ends it with a line on standard error that begins with `FAILED`.
"""

from __future__ import annotations

import contextlib
import importlib
import io
import json
import os
import queue
import struct
import sys
import threading
from typing import Any, BinaryIO

# Samples on each channel, flags, SEND commands obeyed so far, the first sample's time and the time of the latest SEND.
HEADER = struct.Struct("<IBIqq")
SAMPLES, OVERFLOW, HAS_TIME, HAS_CLOCK = 1, 2, 4, 8  # OVERFLOW: samples were lost before this block
SEND, SKIP = b"+", b"-"
FAILED = "rishil failed: "
LARGEST_BLOCK = 1 << 18  # samples

_BLOCK_S = 0.002  # short against a slot, and long against the cost of a call
_WAIT_S = 0.1  # for a block, before looking for commands again
_START_S = 0.1  # ahead, for a start that several channels share


class Soapy:
    module = "SoapySDR"

    def __init__(self, soapy: Any, settings: dict[str, Any]) -> None:
        self._soapy, rx = soapy, soapy.SOAPY_SDR_RX
        self._device = device = soapy.Device(settings["args"])
        _check_channels(settings["channels"], device.getNumChannels(rx))
        if settings["clock_source"]:
            device.setClockSource(_among(settings, "clock_source", device.listClockSources()))
        for channel in settings["channels"]:
            device.setSampleRate(rx, channel, settings["rate_hz"])
            if settings["bandwidth_hz"] and device.getBandwidthRange(rx, channel):
                device.setBandwidth(rx, channel, settings["bandwidth_hz"])
            device.setFrequency(rx, channel, settings["frequency_hz"])
            if settings["antenna"]:
                device.setAntenna(rx, channel, _among(settings, "antenna", device.listAntennas(rx, channel)))
            if device.hasGainMode(rx, channel):
                device.setGainMode(rx, channel, False)  # it would undo the changes from slot to slot
            device.setGain(rx, channel, settings["gain_db"])
        self.rate_hz, self.frequency_hz = device.getSampleRate(rx, channel), device.getFrequency(rx, channel)
        self._has_clock, self._ended_abruptly = device.hasHardwareTime(), False
        self._stream = device.setupStream(rx, soapy.SOAPY_SDR_CF32, settings["channels"])
        together = self._has_clock and len(settings["channels"]) > 1
        start = (soapy.SOAPY_SDR_HAS_TIME, device.getHardwareTime() + int(_START_S * 1e9)) if together else ()
        if status := device.activateStream(self._stream, *start):
            raise RuntimeError(f"its stream does not start: {soapy.errToStr(status)}")

    def now_ns(self) -> int | None:
        return self._device.getHardwareTime() if self._has_clock else None

    def read(self, buffer: Any) -> tuple[int, int | None, bool]:
        """Fills (channels, n). Returns the count, the first sample's time, and whether any were lost before it."""
        soapy = self._soapy
        result = self._device.readStream(self._stream, list(buffer), buffer.shape[1], timeoutUs=int(_WAIT_S * 1e6))
        if result.ret == soapy.SOAPY_SDR_TIMEOUT:
            return 0, None, False
        if result.ret in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            return 0, None, True
        if result.ret < 0:
            raise RuntimeError(f"its stream failed: {soapy.errToStr(result.ret)}")
        lost, self._ended_abruptly = self._ended_abruptly, bool(result.flags & soapy.SOAPY_SDR_END_ABRUPT)
        return result.ret, result.timeNs if result.flags & soapy.SOAPY_SDR_HAS_TIME else None, lost

    def close(self) -> None:
        self._device.deactivateStream(self._stream)
        self._device.closeStream(self._stream)


class Uhd:
    module = "uhd"

    def __init__(self, uhd: Any, settings: dict[str, Any]) -> None:
        self._types = types = uhd.types
        self._usrp = usrp = uhd.usrp.MultiUSRP(settings["args"])
        _check_channels(settings["channels"], usrp.get_rx_num_channels())
        if settings["clock_source"]:
            usrp.set_clock_source(_among(settings, "clock_source", usrp.get_clock_sources(0)))
        for channel in settings["channels"]:
            usrp.set_rx_rate(settings["rate_hz"], channel)
            usrp.set_rx_freq(types.TuneRequest(settings["frequency_hz"]), channel)
            if settings["antenna"]:
                usrp.set_rx_antenna(_among(settings, "antenna", usrp.get_rx_antennas(channel)), channel)
            usrp.set_rx_gain(settings["gain_db"], channel)
        self.rate_hz, self.frequency_hz = usrp.get_rx_rate(channel), usrp.get_rx_freq(channel)
        wanted = uhd.usrp.StreamArgs("fc32", "sc16")
        wanted.channels = settings["channels"]
        self._streamer, self._metadata = usrp.get_rx_stream(wanted), types.RXMetadata()
        self._cut_short = False
        command = types.StreamCMD(types.StreamMode.start_cont)
        command.stream_now = len(settings["channels"]) == 1
        if not command.stream_now:
            command.time_spec = usrp.get_time_now() + types.TimeSpec(_START_S)
        self._streamer.issue_stream_cmd(command)

    def now_ns(self) -> int | None:
        return self._usrp.get_time_now().to_ticks(1e9)

    def read(self, buffer: Any) -> tuple[int, int | None, bool]:
        metadata, codes = self._metadata, self._types.RXMetadataErrorCode
        count = self._streamer.recv(buffer, metadata, _WAIT_S)
        if metadata.error_code in (codes.late, codes.broken_chain):
            raise RuntimeError(f"its stream failed: {metadata.strerror()}")
        # Samples that come with an error precede the loss.
        lost, self._cut_short = self._cut_short, metadata.error_code not in (codes.none, codes.timeout)
        return count, metadata.time_spec.to_ticks(1e9) if metadata.has_time_spec else None, lost

    def close(self) -> None:
        try:
            self._streamer.issue_stream_cmd(self._types.StreamCMD(self._types.StreamMode.stop_cont))
        finally:
            del self._streamer  # UHD can crash if it outlives the radio


def _check_channels(wanted: list[int], count: int) -> None:
    if max(wanted) >= count:
        raise ValueError(f"it has {count} receiving channel(s), and `channel` and `reference` ask for {wanted}")


def _among(settings: dict[str, Any], key: str, offered: Any) -> str:
    """Some drivers ignore a name that they do not know."""
    if offered and settings[key] not in offered:
        raise ValueError(f"it has no `{key}` {settings[key]!r}, only {', '.join(offered)}")
    return settings[key]


def _library(name: str) -> Any:
    # A module that was built for another NumPy only prints that, and crashes at its first array.
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        library = importlib.import_module(name)
    if "_ARRAY_API" in printed.getvalue():
        raise ImportError(f"its {name} was built for another version of NumPy")
    return library


def _stream(radio: Soapy | Uhd, buffer: Any, out: BinaryIO) -> None:
    commands: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        while command := os.read(0, 1):
            commands.put(command)
        commands.put(b"")

    threading.Thread(target=listen, daemon=True).start()
    sending, lost, obeyed, asked_ns = False, False, 0, None
    while True:
        while not commands.empty():
            if not (command := commands.get()):
                return
            if sending := command == SEND:
                obeyed, asked_ns = obeyed + 1, radio.now_ns()
        count, time_ns, lost_now = radio.read(buffer)
        lost |= lost_now
        if count:
            flags = SAMPLES * sending | OVERFLOW * lost
            flags |= HAS_TIME * (time_ns is not None) | HAS_CLOCK * (asked_ns is not None)
            out.write(HEADER.pack(count, flags, obeyed, time_ns or 0, asked_ns or 0))
            out.write(buffer[:, :count].T.tobytes() if sending else b"")
            out.flush()
            lost = False


def main(settings: dict[str, Any]) -> None:
    out = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the libraries print, and that must not get among the samples

    def tell(**facts: object) -> None:
        out.write(json.dumps(facts).encode() + b"\n")
        out.flush()

    kind: type[Soapy | Uhd] = Soapy if settings["driver"] == "soapy" else Uhd
    try:
        numpy, library = _library("numpy"), _library(kind.module)
    except ImportError as error:
        tell(missing=str(error))
        return
    radio = kind(library, settings)
    try:
        tell(rate_hz=radio.rate_hz, frequency_hz=radio.frequency_hz)
        block = min(max(64, round(_BLOCK_S * radio.rate_hz)), LARGEST_BLOCK)
        _stream(radio, numpy.empty((len(settings["channels"]), block), "<c8"), out)
    finally:
        with contextlib.suppress(RuntimeError):  # a radio that is gone cannot be stopped
            radio.close()


if __name__ == "__main__":
    try:
        main(json.loads(sys.argv[1]))
    except Exception as error:
        sys.stderr.write(f"{FAILED}{' '.join(str(error).split())}\n")  # in one piece, among the library's own log
        sys.exit(1)
