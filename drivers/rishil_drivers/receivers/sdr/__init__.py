"""From a radio's stream of samples to one value or one sweep a slot. A driver supplies only a `Source` of blocks."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.waveform import waveform_of
from rishil_drivers.links import require_positive
from rishil_drivers.receivers.sdr.source import Source
from rishil_drivers.receivers.sdr.stream import Stream
from rishil_drivers.receivers.sdr.sweep_receiver import SweepReceiver
from rishil_drivers.receivers.sdr.tone_receiver import ToneReceiver

Guard = Annotated[float, Field(ge=0, le=60)] | None
RadioReceiver = ToneReceiver | SweepReceiver


@dataclass(frozen=True)
class Listening:
    """The options that every radio's driver has. docs/receivers.md explains them."""

    sample_rate_hz: float | None
    tone_hz: float | None
    average_s: float
    guard_s: float | None
    reference: bool
    power_only: bool
    timed_slot_s: float | None
    timeout_s: float

    def check(self, scene: Scene) -> None:
        times = ("average_s", "timeout_s", "sample_rate_hz", "timed_slot_s")
        require_positive(**{name: value for name in times if (value := getattr(self, name)) is not None})
        if scene.band:
            for name in ("tone_hz", "reference", "power_only", "timed_slot_s"):
                if getattr(self, name):
                    raise InputError(f"a [band] is measured from a waveform, and `{name}` is for one tone; remove one")
            waveform_of(scene, self.sample_rate_hz)

    @property
    def channels(self) -> int:
        return 2 if self.reference else 1


def receiver_on(source: Source, scene: Scene, options: Listening) -> RadioReceiver:
    """The receiver owns `source` from here on, even if this fails."""
    stream = Stream(source, options.channels, options.sample_rate_hz, options.guard_s, options.timeout_s)
    try:
        if scene.band:
            return SweepReceiver(stream, scene, options.average_s)
        return ToneReceiver(
            stream,
            allowed_offset_hz=scene.unknowns.max_frequency_offset_hz,
            tone_hz=options.tone_hz,
            average_s=options.average_s,
            reference=options.reference,
            power_only=options.power_only,
            timed_slot_s=options.timed_slot_s,
        )
    except BaseException:
        stream.close()
        raise
