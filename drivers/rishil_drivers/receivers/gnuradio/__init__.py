"""Any SDR, through a GNU Radio ZMQ sink of complex samples at `gnuradio:tcp://HOST:PORT`.

The kind of sink, Pass Tags, the sample rate and the tone's frequency are found from the stream. The options are
explained in docs/receivers.md.
"""

from typing import Annotated

from pydantic import Field

from rishil.model.scene import Scene
from rishil_drivers.links import require_positive
from rishil_drivers.receivers import refuse_band
from rishil_drivers.receivers.gnuradio.receiver import StreamReceiver
from rishil_drivers.receivers.gnuradio.stream import Stream

__all__ = ["open_receiver"]


def open_receiver(
    rest: str,
    scene: Scene,
    *,
    sample_rate_hz: float | None = None,
    tone_hz: float | None = None,
    average_s: float = 0.01,
    guard_s: Annotated[float, Field(ge=0, le=60)] | None = None,
    reference: bool = False,
    power_only: bool = False,
    timed_slot_s: float | None = None,
    timeout_s: float = 5.0,
) -> StreamReceiver:
    refuse_band(scene, "the gnuradio receiver measures one tone")
    optional = {"sample_rate_hz": sample_rate_hz, "timed_slot_s": timed_slot_s}
    require_positive(average_s=average_s, timeout_s=timeout_s, **{k: v for k, v in optional.items() if v is not None})
    stream = Stream(rest, 2 if reference else 1, sample_rate_hz, timeout_s)
    try:
        return StreamReceiver(
            stream,
            allowed_offset_hz=scene.unknowns.max_frequency_offset_hz,
            tone_hz=tone_hz,
            average_s=average_s,
            guard_s=guard_s,
            reference=reference,
            power_only=power_only,
            timed_slot_s=timed_slot_s,
        )
    except BaseException:
        stream.close()
        raise
