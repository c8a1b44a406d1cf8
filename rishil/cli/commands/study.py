"""`rishil study`: accuracy by simulated trials."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from rishil.cli.options import Json, Overwrite, SceneFile, Scheduler, Seed, WorkerCount, positions
from rishil.cli.output import emit, length, say
from rishil.model.errors import InputError


def _many(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=f"{metavar},...", help=text)


def study(
    scene_file: SceneFile,
    user: Annotated[
        list[str] | None, typer.Option(metavar="X,Y,Z", help="A position to study, in m; repeat it for more.")
    ] = None,
    anywhere: Annotated[bool, typer.Option("--anywhere", help="Draw each trial's position from the region.")] = False,
    together: Annotated[bool, typer.Option("--together", help="Serve all positions with one schedule.")] = False,
    scatter: Annotated[float, typer.Option(help="The user is anywhere within this many m of the position.")] = 0.0,
    vary_faults: Annotated[
        bool, typer.Option("--vary-faults", help="Draw the bench's random faults anew in each trial.")
    ] = False,
    radius: Annotated[
        float | None, typer.Option(help="Tell each method that the user is within this many m of the position.")
    ] = None,
    method: Annotated[
        list[str] | None,
        _many("--method", "NAME", "adaptive (the default), best, paper, random, directional or random-then-paper."),
    ] = None,
    bits: Annotated[list[str] | None, _many("--bits", "N", "1 to 8, or continuous.  [default: the scene's]")] = None,
    slots: Annotated[list[str] | None, _many("--slots", "N", "Slots for each fix.  [default: 40]")] = None,
    power: Annotated[list[str] | None, _many("--power", "DBM", "Transmit power.  [default: the scene's]")] = None,
    trials: Annotated[int, typer.Option(min=1, help="Trials for each combination.")] = 100,
    seed: Seed = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for tables and pictures; the study resumes from it.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Measure accuracy by simulated trials, over positions, methods, bits, slots and power."""
    import rishil
    from rishil.cli.work import job_progress
    from rishil_sim.study import Study, folder, run_study
    from rishil_sim.world import World

    scene = rishil.load_scene(scene_file)
    if anywhere and (user or together):
        raise InputError("--anywhere draws one user from the region; leave out --user and --together")
    places = [] if anywhere else positions(user, "--user") or [place.tolist() for place in World(scene).users]
    asked = Study(
        scene,
        places_m=places,
        together=together or (not user and len(places) > 1),  # the scene's own users share a schedule, as in `run`
        methods=_listed(method, "--method", str) or ("adaptive",),
        bits=_listed(bits, "--bits", lambda text: text if text == "continuous" else int(text)),
        slots=_listed(slots, "--slots", int) or (40,),
        powers_dbm=_listed(power, "--power", float),
        radius_m=radius,
        scatter_m=scatter,
        trials=trials,
        seed=scene.simulation.seed if seed is None else seed,
        vary_faults=vary_faults,
    )
    with job_progress("Running the trials") as on_progress:
        results = run_study(
            asked, workers=workers, scheduler=scheduler, out=out, overwrite=overwrite, on_progress=on_progress
        )
    rows = [result.row for result in results]
    if as_json:
        for row in rows:
            emit(row)
        return
    say(_table(rows))
    say(f"{trials} trials a row, all counted. Coverage is the share of truths inside the fix's 95 % ellipsoid.")
    if out:
        say(f"{out} has {', '.join(sorted(folder.OUTPUTS))}")


def _listed(texts: list[str] | None, flag: str, convert: Callable[[str], Any]) -> tuple[Any, ...]:
    """The values of a flag that may repeat, and may hold several with commas."""
    try:
        return tuple(convert(part.strip()) for text in texts or [] for part in text.split(","))
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {' '.join(texts or [])!r}") from None


def _table(rows: list[dict[str, Any]]) -> str:
    import math

    def optional(metres: float) -> str:
        return "-" if math.isnan(metres) else length(metres)

    lines = [["method", "bits", "slots", "dBm", "user", "RMSE", "95 % interval", "limit", "ratio", "PEB"]]
    lines[0] += ["trusted", "coverage"]
    for row in rows:
        place = "anywhere" if row["x_m"] is None else "{x_m:g},{y_m:g},{z_m:g}".format(**row)
        interval = "-" if row["trials"] == 1 else f"{length(row['rmse_low_m'])} to {length(row['rmse_high_m'])}"
        settings = [row["method"], str(row["bits"]), str(row["slots"]), f"{row['tx_power_dbm']:g}", place]
        errors = [
            length(row["rmse_m"]),
            interval,
            length(row["limit_m"]),
            f"{row['ratio']:.2f}",
            optional(row["peb_m"]),
        ]
        lines.append([*settings, *errors, f"{row['trusted']:.1%}", f"{row['coverage']:.1%}"])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
