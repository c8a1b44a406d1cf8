"""The time that real devices take. An emulator keeps it unless it is asked to hurry."""

import os
import time

from rishil_sim.emulators.servers import Feed

_BITS_PER_BYTE = 10  # a start bit, eight data bits and a stop bit
_SWEEP_OVERHEAD_S = 5e-3  # an estimate for the trigger, the retrace and the transfer; instruments differ
_POINT_OVERHEAD_S = 1e-4  # and for the synthesizer's step


def hurried(hurry: bool | None) -> bool:
    """If the caller does not say, RISHIL_HURRY=1 in the environment does, as for a whole test suite."""
    return os.environ.get("RISHIL_HURRY", "") not in ("", "0") if hurry is None else hurry


def on_serial_line(feed: Feed, baud: float) -> Feed:
    """A device acts once the last byte of a command has come, and its reply takes as long again for each byte."""

    def paced(data: bytes) -> bytes:
        time.sleep(len(data) * _BITS_PER_BYTE / baud)
        reply = feed(data)
        time.sleep(len(reply) * _BITS_PER_BYTE / baud)
        return reply

    return paced


def sweep_s(points: int, if_bandwidth_hz: float) -> float:
    """Each point takes about one over the IF bandwidth."""
    return _SWEEP_OVERHEAD_S + points * (1 / if_bandwidth_hz + _POINT_OVERHEAD_S)
