"""`rishil init`: a scene file to start from."""

from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Overwrite
from rishil.cli.output import say


def init(
    what: Annotated[
        str | None, typer.Argument(metavar="[PRESET | FILE.toml]", help="Short for --preset, or for --out.")
    ] = None,
    preset: Annotated[
        str,
        typer.Option(
            help="For a real bench: analyzer (a sweep in each slot), opensourceris (one frequency), "
            "sdr (two radios) or wifi (a Wi-Fi card). "
            "Simulated: paper (ideal), lab (a room and a real board's errors) or realistic (drift, lag and faults)."
        ),
    ] = "paper",
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("scene.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented scene file for a preset."""
    from rishil.files.templates import template
    from rishil.files.text import write_text

    if what and Path(what).suffix:
        out = Path(what)
    elif what:
        preset = what
    write_text(out, template(preset), overwrite)
    say(f"wrote {out}; `rishil run` on it uses the simulator until you give addresses")
