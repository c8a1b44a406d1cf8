"""`rishil record`: play the user's own profiles."""

from pathlib import Path
from typing import Annotated

import typer

from rishil.cli import options
from rishil.cli.moving import ask_to_move, load_hook
from rishil.cli.options import Boards, Hook, Json, Overwrite, Receivers, SceneFile, Seed, Users, positions, simulated
from rishil.cli.output import emit, progress, say
from rishil.model.errors import InputError


def record(
    scene_file: SceneFile,
    profiles: Annotated[
        str | None, typer.Argument(metavar="[PROFILES]", help="One pattern a line, a .csv, .npy or .mat, or a plan.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="REC", help="The SigMF recording.  [default: by date]")] = None,
    fan: Annotated[
        str | None, typer.Option(metavar="START:STOP:STEP", help="In place of PROFILES, beams at these azimuths.")
    ] = None,
    elevation: Annotated[
        str | None, typer.Option(metavar="START:STOP:STEP", help="The fan's elevations, in degrees.  [default: 0]")
    ] = None,
    repeats: Annotated[int, typer.Option(min=1, help="How often each pass plays the list.")] = 1,
    angles: Annotated[
        str | None,
        typer.Option(metavar="START:STOP:STEP", help="One pass at each turntable angle, clockwise from above."),
    ] = None,
    distance: Annotated[float | None, typer.Option(help="From the turntable to the receiver, in m.")] = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="X,Y,Z", help="One pass with the receiver here. Give it once for each.")
    ] = None,
    hook: Hook = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on after the last finished slot of --out.")] = False,
    board: Boards = None,
    receiver: Receivers = None,
    user: Users = None,
    seed: Seed = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Play your own profiles, or a fan of beams, and keep every sample."""
    import rishil
    from rishil.cli.bench import fresh_recording, measuring
    from rishil.model.limits import check_slots
    from rishil.report.provenance import record_summary

    if (profiles is None) == (fan is None) or (elevation and not fan):
        raise InputError("give either a file of profiles, or --fan START:STOP:STEP with its --elevation")
    if resume and not out:
        raise InputError("--resume needs --out, the recording to go on with")
    if hook and not (angles or at):
        raise InputError("--hook needs --angles or --at, which say where to move")
    scene = simulated(rishil.load_scene(scene_file), user, seed)
    beams = None
    if fan is not None:
        azimuths, elevations = options.angles(fan, "--fan"), options.angles(elevation or "0", "--elevation")
        check_slots(len(azimuths) * len(elevations), scene.elements)
        beams = [(azimuth, elevation) for elevation in elevations for azimuth in azimuths]
    angles_deg, known = None if angles is None else options.angles(angles, "--angles"), positions(at, "--at")
    move, moves = load_hook(hook) if hook else None, len(angles_deg or known or ()) > 1
    with measuring(scene, board, receiver, user, out or fresh_recording()) as devices:
        assert devices.out is not None
        prompted = moves and not move and not devices.simulated
        with progress("slots", None, shown=not prompted) as advance:
            recording = rishil.record(
                scene, devices.boards, devices.receivers, profiles, devices.out, fan=beams, repeats=repeats,
                angles_deg=angles_deg, distance_m=distance, at=known, move=ask_to_move if prompted else move,
                resume=resume, overwrite=overwrite, on_slot=advance,
            )  # fmt: skip
    job = recording.job
    counts = {"slots": job["slots"], "profiles": job["profiles"], "repeats": repeats, "passes": len(job["stops"])}
    if as_json:
        emit({"recording": str(recording.path), **counts})
    else:
        say(record_summary(job))
        say(f"recording: {recording.path}")
