"""Any SDR, through a GNU Radio ZMQ sink of complex samples at `gnuradio:tcp://HOST:PORT`.

The kind of sink, Pass Tags, the sample rate and the tone's frequency are found from the stream. The options are
explained in docs/receivers.md.
"""

from rishil.model.scene import Scene
from rishil_drivers.receivers.gnuradio.sink import Sink
from rishil_drivers.receivers.sdr import Guard, Listening, RadioReceiver, receiver_on

__all__ = ["open_receiver"]


def open_receiver(
    rest: str,
    scene: Scene,
    *,
    sample_rate_hz: float | None = None,
    tone_hz: float | None = None,
    average_s: float = 0.01,
    guard_s: Guard = None,
    reference: bool = False,
    power_only: bool = False,
    timed_slot_s: float | None = None,
    timeout_s: float = 5.0,
) -> RadioReceiver:
    options = Listening(sample_rate_hz, tone_hz, average_s, guard_s, reference, power_only, timed_slot_s, timeout_s)
    options.check(scene)
    return receiver_on(Sink(rest), scene, options)
