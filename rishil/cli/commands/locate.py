from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import At, Columns, Json, Radius, positions
from rishil.cli.output import say_if_unchecked, show_fix


def locate(
    files: Annotated[
        list[Path], typer.Argument(metavar="[SCENE] FILE", help="A recording, or a scene and a measurement table.")
    ],
    at: At = None,
    radius: Radius = None,
    column: Columns = None,
    as_json: Json = False,
) -> None:
    """Print the fixes in a recording or a measurement table."""
    from rishil.api.stored import located_frames
    from rishil.files.recording import is_recording, load_recording
    from rishil.files.scene import load_scene
    from rishil.model.errors import InputError

    if len(files) > 2:
        raise InputError("give one recording, or a scene and one file of measurements")
    scene = load_scene(files[0]) if len(files) == 2 else None
    last = []
    for _, _, fix in located_frames(files[-1], scene, positions(at, "--at"), radius, columns=column):
        show_fix(fix, as_json)
        last = [fix]
    if not (is_recording(files[-1]) and load_recording(files[-1]).simulated):
        say_if_unchecked(last, as_json)
