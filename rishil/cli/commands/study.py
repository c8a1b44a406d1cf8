"""`rishil study`: accuracy by simulated trials, or on devices at surveyed stops."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rishil.cli.options import (
    Accuracy,
    Boards,
    Columns,
    Hook,
    Json,
    Overwrite,
    Receivers,
    SceneFile,
    Scheduler,
    Seed,
    WorkerCount,
    positions,
)
from rishil.cli.output import emit, say
from rishil.cli.study_tables import campaign_table, simulated_table
from rishil.model.errors import InputError

if TYPE_CHECKING:
    from rishil_sim.study import Result

_WRITTEN = "study.csv, trials.csv, and the figures errors, bound, coverage and rmse as .png and .pdf"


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
        _many(
            "--method",
            "NAME",
            "adaptive (the default), best, paper, random, directional, random-then-paper, your own FILE.py:NAME, "
            "or a file of profiles.",
        ),
    ] = None,
    estimator: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help="Your own function, in place of rishil's estimator.")
    ] = None,
    stops: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Measure on devices, at the surveyed positions in this table.")
    ] = None,
    recordings: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Score the folder of a study with --stops again, with no devices."),
    ] = None,
    board: Boards = None,
    receiver: Receivers = None,
    hook: Hook = None,
    accuracy: Accuracy = None,
    column: Columns = None,
    bits: Annotated[list[str] | None, _many("--bits", "N", "1 to 8, or continuous.  [default: the scene's]")] = None,
    slots: Annotated[list[str] | None, _many("--slots", "N", "Slots for each fix.  [default: 40]")] = None,
    power: Annotated[list[str] | None, _many("--power", "DBM", "Transmit power.  [default: the scene's]")] = None,
    trials: Annotated[
        int | None, typer.Option(min=1, help="Trials for each combination.  [default: 100, or 1 at each of --stops]")
    ] = None,
    seed: Seed = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for tables and pictures; the study resumes from it.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Measure the accuracy of methods: by simulated trials, or on your devices at surveyed stops."""
    import rishil
    from rishil.cli.campaign import measure
    from rishil.cli.work import job_progress
    from rishil.files.surveys import load_survey
    from rishil_sim.study import Campaign, Study, run_study, score_campaign
    from rishil_sim.study.campaign import StoredCampaign
    from rishil_sim.world import World

    of_simulator = {"user": user, "anywhere": anywhere, "together": together, "vary-faults": vary_faults}
    of_devices = {"board": board, "receiver": receiver, "hook": hook}
    if stops or recordings:
        _refuse(of_simulator | {"bits": bits, "power": power}, "is for simulated trials, and not for surveyed stops")
    else:
        _refuse(of_devices | {"accuracy": accuracy, "column": column}, "needs --stops FILE, the surveyed positions")
    if recordings:
        of_playing = {"method": method, "slots": slots, "trials": trials, "radius": radius, "scatter": scatter}
        _refuse(of_devices | of_playing | {"seed": seed}, "cannot change what --recordings has measured")
    scene = rishil.load_scene(scene_file)
    asked: dict[str, Any] = {
        "methods": _listed(method, "--method", str) or ("adaptive",),
        "slots": _listed(slots, "--slots", int) or (40,),
        "radius_m": radius,
        "scatter_m": scatter,
        "trials": trials or (1 if stops else 100),
        "seed": (0 if stops else scene.simulation.seed) if seed is None else seed,
    }
    work: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "out": out, "overwrite": overwrite}
    survey = load_survey(stops, scene, column) if stops else None
    stops_m = survey.positions_m.tolist() if survey else None
    if survey and stops_m and not recordings:
        campaign = Campaign(scene, stops_m, **asked, accuracy_m=accuracy or 0.0, labels=survey.labels)
        recordings = out = measure(campaign, board, receiver, hook, estimator, out, overwrite)
        work |= {"out": out, "overwrite": True}
    if recordings:
        with job_progress("Scoring the recordings") as on_progress:
            results = score_campaign(
                recordings, scene, estimator=estimator, stops_m=stops_m, accuracy_m=accuracy, **work,
                on_progress=on_progress,
            )  # fmt: skip
        done, planned = results[0].labels["stops"], len(StoredCampaign.load(recordings).campaign.stops_m)
        if done < planned:
            say(f"warning: only {done} of the {planned} stops have all their recordings, and count", error=True)
        _show(results, campaign_table, _campaign_notes(results), out, as_json)
        return

    if anywhere and (user or together):
        raise InputError("--anywhere draws one user from the region; leave out --user and --together")
    places = [] if anywhere else positions(user, "--user") or [place.tolist() for place in World(scene).users]
    simulated = Study(
        scene,
        places_m=places,
        together=together or (not user and len(places) > 1),  # the scene's own users share a schedule, as in `run`
        bits=_listed(bits, "--bits", lambda text: text if text == "continuous" else int(text)),
        powers_dbm=_listed(power, "--power", float),
        vary_faults=vary_faults,
        estimator=estimator,
        **asked,
    )
    with job_progress("Running the trials") as on_progress:
        results = run_study(simulated, **work, on_progress=on_progress)
    note = f"{simulated.trials} trials a row, all counted. Coverage is the share of truths in the fix's 95 % ellipsoid."
    _show(results, simulated_table, note, out, as_json)


def _refuse(flags: dict[str, Any], why: str) -> None:
    if given := [name for name, value in flags.items() if value]:
        raise InputError(f"--{given[0]} {why}")


def _campaign_notes(results: "list[Result]") -> str:
    from rishil_sim.study.methods import ADAPTIVE

    labels = results[0].labels
    notes = [
        "All fixes count. Brackets are 95 % intervals, and inside is the share of stops in the fix's 95 % ellipsoid."
    ]
    if not labels["accuracy_m"]:
        notes.append("The survey was taken as exact; --accuracy M allows for its error.")
    if labels["radius_m"] is None and any(result.labels["method"] not in ADAPTIVE for result in results):
        notes.append("Fixed plans were told the stop, which is where their search began; --radius sets another prior.")
    return "\n".join(notes)


def _show(
    results: "list[Result]", table: Callable[[list[dict[str, Any]]], str], note: str, out: Path | None, as_json: bool
) -> None:
    rows = [result.row for result in results]
    if as_json:
        for row in rows:
            emit(row)
    else:
        say(f"{table(rows)}\n{note}" + f"\n{out} has {_WRITTEN}" * bool(out))


def _listed(texts: list[str] | None, flag: str, convert: Callable[[str], Any]) -> tuple[Any, ...]:
    """The values of a flag that may repeat, and may hold several with commas."""
    try:
        return tuple(convert(part.strip()) for text in texts or [] for part in text.split(","))
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {' '.join(texts or [])!r}") from None
