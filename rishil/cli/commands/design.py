from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import At, Json, Overwrite, Radius, SceneFile, Seed, SlotCount, positions
from rishil.cli.output import emit, length, say


def design(
    scene_file: SceneFile,
    at: At = None,
    radius: Radius = None,
    slots: SlotCount = 40,
    method: Annotated[str, typer.Option(help="best, paper, random or directional.")] = "best",
    seed: Seed = None,
    out: Annotated[Path | None, typer.Option(metavar="PLAN", help="Save the plan as JSON.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Design profiles for a position, and print their error bound."""
    import rishil

    scene = rishil.load_scene(scene_file)
    plan = rishil.design(scene, positions(at, "--at"), radius, slots, method, seed or 0)
    if out:
        rishil.save_plan(plan, out, overwrite)
    if as_json:
        emit({"method": method, "slots": slots, "peb_m": plan.peb_m})
    else:
        say(f"PEB {length(plan.peb_m)}")
