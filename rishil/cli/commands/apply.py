"""`rishil apply`: set one profile."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rishil.cli.options import Boards, Json, Overwrite, SceneFile, numbers, positions
from rishil.cli.output import emit, profile_fields, say
from rishil.model.errors import InputError

if TYPE_CHECKING:
    from rishil.model.scene import Scene


def apply(
    scene_file: SceneFile,
    pattern: Annotated[
        str | None, typer.Argument(metavar="[PATTERN]", help="Hex or digits, or a .txt, .csv, .npy or .mat file.")
    ] = None,
    focus: Annotated[str | None, typer.Option(metavar="X,Y,Z", help="Focus on this position, in m.")] = None,
    steer: Annotated[
        str | None, typer.Option(metavar="AZ,EL", help="Steer this many degrees right of, and above, the normal.")
    ] = None,
    state: Annotated[int | None, typer.Option(metavar="K", help="Put every element in this state.")] = None,
    board: Boards = None,
    out: Annotated[
        Path | None, typer.Option("--out", "--save", metavar="FILE", help="Save it as .txt, .csv, .npy or .mat.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="PICTURE", help="Draw it and its predicted beam.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Set one profile and leave it on. With no board, print it."""
    import rishil
    from rishil.api.beams import one_profile
    from rishil.cli.bench import opened_boards
    from rishil.files.profile_writer import check_profile_file, pattern_text, save_profile
    from rishil.model.profiles import as_states

    if sum(choice is not None for choice in (pattern, focus, steer, state)) != 1:
        raise InputError("give one of a pattern, --focus X,Y,Z, --steer AZ,EL and --state K")
    scene = rishil.load_scene(scene_file)
    if out:
        check_profile_file(out, scene, overwrite)
    if plot:
        from rishil.report.canvas import check_picture_file

        check_picture_file(plot, overwrite)
    at, direction = None, None
    source: str | rishil.States | None = pattern
    if focus is not None:
        (at,) = positions([focus], "--focus") or []
        source = rishil.focus(scene, at)
    elif steer is not None:
        direction = [*numbers(steer, (1, 2), "--steer takes azimuth and elevation in degrees, such as 30,0"), 0.0][:2]
        source = rishil.steer(scene, *direction)
    profile = one_profile(scene, source if state is None else _uniform(scene, state))

    with opened_boards(scene, board) as boards:
        if boards:
            rishil.apply(scene, boards, as_states(scene, profile))
    if out:
        save_profile(out, scene, profile, overwrite)
    if plot:
        from rishil.report.beam import plot_beam

        plot_beam(scene, profile, plot, overwrite, at, direction)
    # Standard output holds only the pattern, so that it can go into a file of patterns.
    if as_json:
        emit({"applied": bool(boards), **profile_fields(scene, profile)})
    else:
        say(pattern_text(scene, profile))
        say("the surface holds it" if boards else "not applied: give --board ADDRESS to set it", error=True)
    for path in filter(None, (out, plot)):
        say(f"wrote {path}", error=True)


def _uniform(scene: "Scene", state: int) -> Any:
    import numpy as np

    count = min(surface.state_count or 1 for surface in scene.surfaces)
    if not 0 <= state < count:
        raise InputError(f"--state must be from 0 to {count - 1} on this surface, not {state}")
    return np.full(scene.elements, 1 + 0j if scene.continuous else state)
