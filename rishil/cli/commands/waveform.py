"""`rishil waveform`: the file that a transmitting SDR plays."""

from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Json, Overwrite, SceneFile
from rishil.cli.output import emit, say
from rishil.model.errors import InputError


def waveform(
    scene_file: SceneFile,
    out: Annotated[Path, typer.Option(metavar="NAME", help="The stem of the two SigMF files.")] = Path("waveform"),
    sample_rate_hz: Annotated[
        float | None, typer.Option(help="The transmitter's rate.  [default: the receiver's]")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write what a transmitting SDR must play: a line at each frequency of the band, or else a tone. Sends nothing."""
    import numpy as np

    from rishil.files.scene import load_scene
    from rishil.files.waveform import save_waveform
    from rishil.model.waveform import waveform_of

    scene = load_scene(scene_file)
    if sample_rate_hz is None and scene.band:  # a tone's receiver may sit behind a decimator
        stated = scene.receiver.options.get("sample_rate_hz")
        if not isinstance(stated, int | float | None):
            raise InputError(f"`sample_rate_hz` under [receiver] must be a number, not {stated!r}")
        sample_rate_hz = stated
    made = waveform_of(scene, sample_rate_hz)
    path, power = save_waveform(made, out, overwrite), np.abs(made.period()) ** 2
    crest_db = float(10 * np.log10(power.max() / power.mean()))
    if as_json:
        emit(
            {
                "path": str(path),
                "sample_rate_hz": made.sample_rate_hz,
                "tuning_hz": made.tuning_hz,
                "crest_db": crest_db,
            }
        )
        return
    what = f"{np.count_nonzero(made.lines)} lines with a crest factor of {crest_db:.1f} dB" if scene.band else "a tone"
    say(f"wrote {path}: {what}, at {made.sample_rate_hz / 1e6:.10g} MS/s, tuned to {made.tuning_hz:.0f} Hz")
    say("`rishil examples` has transmit.py, which plays it. Transmitting may need a licence or a shielded room")
