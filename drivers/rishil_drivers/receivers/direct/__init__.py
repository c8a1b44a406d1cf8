"""A radio read with no flowgraph, at `soapy:driver=NAME,…` or `uhd:type=NAME,…`. docs/receivers.md has the options."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.waveform import TONE_SHARE, waveform_of
from rishil_drivers.links import require_positive
from rishil_drivers.receivers.direct.blocks import Blocks, Library
from rishil_drivers.receivers.sdr import Guard, Listening, RadioReceiver, receiver_on

_SOAPY = Library(
    "soapy",
    "SoapySDR",
    "On Debian or Ubuntu run `sudo apt install python3-soapysdr soapysdr-module-all`; conda-forge has `soapysdr`.",
    "SoapySDRUtil --find",
)
_UHD = Library(
    "uhd",
    "UHD",
    "On Debian or Ubuntu run `sudo apt install python3-uhd`; conda-forge has `uhd`, and so has PyPI for Windows.",
    "uhd_find_devices",
)
_TUNING_SHARE = 0.01  # of the rate: a synthesizer's steps stay within it, and the end of its range does not


def _opener(library: Library, example: str, names_a_radio: set[str]) -> Callable[..., RadioReceiver]:
    def open_receiver(
        rest: str,
        scene: Scene,
        *,
        gain_db: Annotated[float, Field(ge=-100, le=200)] = 30.0,
        antenna: str | None = None,
        channel: Annotated[int, Field(ge=0, le=255)] = 0,
        clock_source: str | None = None,
        open_s: float = 60.0,
        sample_rate_hz: float | None = None,
        tone_hz: float | None = None,
        average_s: float = 0.01,
        guard_s: Guard = None,
        reference: bool = False,
        power_only: bool = False,
        timed_slot_s: float | None = None,
        timeout_s: float = 5.0,
    ) -> RadioReceiver:
        given = {key.strip() for key, _, value in (part.partition("=") for part in rest.split(",")) if value.strip()}
        if not (rest.startswith("tcp://") or given & names_a_radio):
            raise InputError(
                f"the address must name the radio, as {library.driver}:{example} does; without that, "
                f"{library.title} would search the network and take any that it finds"
            )
        options = Listening(sample_rate_hz, tone_hz, average_s, guard_s, reference, power_only, timed_slot_s, timeout_s)
        options.check(scene)
        require_positive(open_s=open_s)
        waveform = waveform_of(scene, sample_rate_hz)
        rate_hz, tuning_hz = waveform.sample_rate_hz, waveform.tuning_hz
        if not scene.band:
            tuning_hz = scene.carrier_hz - (TONE_SHARE * rate_hz if tone_hz is None else tone_hz)
        settings = {
            "args": rest,
            "channels": list(range(channel, channel + options.channels)),
            "rate_hz": rate_hz,
            "frequency_hz": tuning_hz,
            "bandwidth_hz": rate_hz if scene.band else None,  # a HackRF's default filter would cut the band's edges
            "gain_db": gain_db,
            "antenna": antenna,
            "clock_source": clock_source,
        }
        blocks = Blocks(library, settings, open_s)
        try:
            _check_read_back(blocks, scene, tuning_hz)
        except InputError:
            blocks.close()
            raise
        tone_hz = None if scene.band else scene.carrier_hz - blocks.frequency_hz
        return receiver_on(blocks, scene, replace(options, sample_rate_hz=blocks.rate_hz, tone_hz=tone_hz))

    return open_receiver


def _check_read_back(blocks: Blocks, scene: Scene, tuning_hz: float) -> None:
    """Both libraries take the nearest value that the radio has, and raise nothing."""
    try:
        waveform_of(scene, blocks.rate_hz)
    except InputError as error:
        raise InputError(f"{blocks.name} took {blocks.rate_hz:g} samples a second as its rate: {error}") from None
    if not abs(blocks.frequency_hz - tuning_hz) <= _TUNING_SHARE * blocks.rate_hz:
        raise InputError(
            f"{blocks.name} tuned to {blocks.frequency_hz:.10g} Hz, not {tuning_hz:.10g}; "
            "check `carrier_hz` and [band] against its range"
        )


open_soapy = _opener(_SOAPY, "driver=hackrf", {"driver"})
open_uhd = _opener(_UHD, "type=b200 or uhd:addr=HOST", {"type", "addr", "addr0", "resource", "serial", "name"})
