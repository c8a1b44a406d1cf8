"""`rishil codebook`: a lookup table of plans."""

from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Json, Overwrite, SceneFile, Scheduler, Seed, WorkerCount
from rishil.cli.output import emit, say
from rishil.files.text import check_new, check_replaceable


def codebook(
    scene_file: SceneFile,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The table.  [default: the scene's name, with .codebook]")
    ] = None,
    slots: Annotated[int, typer.Option(help="Slots in each cell's plan.")] = 40,
    spacing: Annotated[float | None, typer.Option(help="A cell's width, in beam widths.  [default: 0.75]")] = None,
    seed: Seed = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Design a plan for every cell of the region: a lookup table for `run`, `track` and `export`."""
    import rishil
    from rishil.api.codebook import codebook_work
    from rishil.cli.work import Workers, complete
    from rishil.optimizer.codebook import SPACING

    scene, pool = rishil.load_scene(scene_file), Workers(workers, scheduler)
    out = out or Path(f"{scene_file.stem}.codebook")
    check_replaceable(out)
    check_new(out, overwrite)
    work = codebook_work(scene, slots, SPACING if spacing is None else spacing, seed or 0)
    jobs, journal = work.jobs(), Path(f"{out}.progress")
    identity = [work.scene.as_dict(), work.slots, work.spacing, work.seed]
    table = work.assemble(complete(f"{len(jobs):,} cells", jobs, pool, journal, identity))
    rishil.save_codebook(table, out, overwrite)
    journal.unlink(missing_ok=True)
    size = out.stat().st_size
    if as_json:
        emit({"path": str(out), "cells": len(table), "slots": slots, "spacing": table.spacing, "bytes": size})
    else:
        say(f"wrote {out}: {len(table):,} cells of {slots} slots on {scene.boards_text}, {size / 1e6:.3g} MB")
