"""From a stream that carries the known waveform to one sweep a slot."""

from rishil.model.arrays import ComplexArray
from rishil.model.errors import SpoiledSlot
from rishil.model.scene import Scene
from rishil.model.waveform import waveform_of
from rishil_drivers.receivers.sdr.arrivals import rates_agree
from rishil_drivers.receivers.sdr.health import Health
from rishil_drivers.receivers.sdr.lines import Lines
from rishil_drivers.receivers.sdr.stream import Stream

_FEWEST_SEGMENTS = 4  # end to end in a slot, so that a damaged one is outnumbered


class SweepReceiver:
    free_running = True  # even with a shared reference, since the waveform's timing is unknown

    def __init__(self, stream: Stream, scene: Scene, average_s: float) -> None:
        self._stream, self._health = stream, Health(stream)
        self._arrival_rate_hz = stream.settle()
        self._waveform = waveform_of(scene, stream.timeline.rate_hz)
        self.sample_rate_hz = self._waveform.sample_rate_hz
        self._lines = Lines(self._waveform)
        self._slot_samples = max(_FEWEST_SEGMENTS * self._lines.segment, round(average_s * self.sample_rate_hz))
        self._health.check_rate(self._arrival_rate_hz, self._slot_samples, average_s)

    @property
    def carrier_offset_hz(self) -> float | None:
        """How far the waveform lay above its place in the latest slot."""
        return self._lines.offset_hz

    @property
    def warnings(self) -> list[str]:
        return self._health.warnings

    def measure(self) -> ComplexArray:
        samples = self._stream.gather(self._stream.after_guard(), self._slot_samples)
        self._health.add_slot(samples)
        sweep = self._lines.channel(samples[:, 0])
        if sweep is None:
            agree = rates_agree(self._arrival_rate_hz, self.sample_rate_hz)
            raise SpoiledSlot(
                f"{self._stream.name} does not hear the waveform; check that the transmitter plays the file that "
                f"`rishil waveform` writes for this scene, and the gains. The receiver must be tuned to "
                f"{self._waveform.tuning_hz:.0f} Hz and take {self.sample_rate_hz:.10g} samples a second"
                + ("" if agree else f", but about {self._arrival_rate_hz:.2g} arrive; set `sample_rate_hz`")
            )
        return sweep

    def close(self) -> None:
        self._stream.close()
