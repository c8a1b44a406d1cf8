from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rishil.cli.options import Json, Overwrite, positions
from rishil.cli.output import emit, say
from rishil.model.errors import InputError

if TYPE_CHECKING:
    from rishil.optimizer.plan import Plan


def export(
    source: Annotated[Path, typer.Argument(metavar="PLAN|REC", help="A plan, a codebook with --at, or a recording.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="For a plan .h or .mat; for a recording .csv, .npz or .mat.")
    ],
    at: Annotated[str | None, typer.Option(metavar="X,Y,Z", help="Take a codebook's plan for this position.")] = None,
    surface: Annotated[int | None, typer.Option(min=1, help="Of several surfaces, the header's; from 1.")] = None,
    name: Annotated[str, typer.Option(help="What the header's C names start with.")] = "plan",
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a recording as a measurement table, or a plan as a C header or a .mat file."""
    from rishil.files.export import mat_file
    from rishil.files.recording import is_recording
    from rishil.files.text import write_bytes

    if is_recording(source):
        if at or surface:
            raise InputError(f"--at and --surface are for plans and codebooks, and {source} is a recording")
        _export_recording(source, out, overwrite, as_json)
        return
    if out.suffix.lower() in (".csv", ".npz") and not source.exists():
        raise InputError(f"cannot read {source}: there is no such file or recording")
    if (kind := out.suffix.lower()) not in (".h", ".mat"):
        raise InputError(f"--out must end in .h for a C header or .mat for MATLAB, not {out.name!r}")
    if kind == ".mat" and surface:
        raise InputError("a .mat file holds every surface; leave out --surface")
    plan = _plan(source, at)
    data, settings = (mat_file(plan), {}) if kind == ".mat" else _header(plan, surface, name)
    write_bytes(out, data, overwrite)
    if as_json:
        emit({"path": str(out), "slots": plan.slots, **settings})
        return
    say(f"wrote {out}: {plan.slots} slots")
    if settings:
        flags = " ".join(f"{key.upper()}={value}" for key, value in settings.items())
        say(f"build the firmware with {flags} CODEBOOK={out.resolve()}")


def _export_recording(source: Path, out: Path, overwrite: bool, as_json: bool) -> None:
    from rishil.api.export import exported
    from rishil.files.recording import load_recording
    from rishil.files.table_writer import TABLE_SUFFIXES
    from rishil.files.text import check_new, write_bytes

    if out.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(f"--out must end in .csv, .npz or .mat for a recording, not {out.name!r}")
    check_new(out, overwrite)
    table = exported(load_recording(source), out.suffix.lower())
    write_bytes(out, table.data, overwrite)
    if as_json:
        emit({"path": str(out), "fixes": table.fixes, "slots": table.slots})
    else:
        say(f"wrote {out}: {table.slots} slots in {table.fixes} fix{'es' * (table.fixes != 1)}")
    if table.too_large:
        advice = "export it as .npz, or " * (out.suffix.lower() == ".csv")
        say(f"warning: {out} is over the size that `locate` reads; {advice}locate from the recording", error=as_json)


def _plan(source: Path, at: str | None) -> "Plan":
    from rishil.files.codebook import is_codebook, load_codebook
    from rishil.files.plan import load_plan

    if is_codebook(source):
        if at is None:
            raise InputError(f"{source} is a codebook, with a plan for every cell; choose one with --at X,Y,Z")
        return load_codebook(source).plan(positions([at], "--at") or [])
    plan = load_plan(source)
    if at is not None:
        raise InputError(f"--at chooses from a codebook, and {source} is one plan; leave it out")
    return plan


def _header(plan: "Plan", surface: int | None, name: str) -> tuple[bytes, dict[str, int]]:
    """In the board's own order and codes; and the board's size, which the firmware's build must match."""
    from rishil.model.profiles import per_surface
    from rishil_drivers.boards.layout import Layout
    from rishil_drivers.c_header import c_header

    count = len(plan.scene.surfaces)
    if (surface is None and count > 1) or (surface or 1) > count:
        raise InputError(f"a header is for one board, and the plan has {count}; give --surface from 1 to {count}")
    if plan.scene.continuous:
        raise InputError("a continuous surface has no states for a header; set `bits` in [surface], or export .mat")
    index = (surface or 1) - 1
    board = plan.scene.surfaces[index]
    layout, states = Layout.of(board), board.wiring.to_wire(per_surface(plan.scene, plan.profiles)[index])
    settings = {"rows": layout.rows, "columns": layout.columns, "bits": layout.bits}
    return c_header(states, layout.bits, name).encode(), settings
