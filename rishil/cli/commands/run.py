"""`rishil run`: one fix from devices."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rishil.cli.options import (
    Accuracy,
    At,
    Boards,
    CodebookFile,
    Focus,
    Json,
    Overwrite,
    Radius,
    Receivers,
    RecordingOut,
    SceneFile,
    Seed,
    Users,
    positions,
    simulated,
)
from rishil.cli.output import length, progress, say, say_if_unchecked, show_fix

if TYPE_CHECKING:
    from rishil.model.arrays import Array
    from rishil.model.scene import Scene
    from rishil.optimizer.plan import Plan

_MOST_USERS = 16  # a plan for more points is one user's prior


def run(
    scene_file: SceneFile,
    at: At = None,
    radius: Radius = None,
    plan_file: Annotated[
        Path | None,
        typer.Option("--plan", metavar="PLAN", help="Play this saved plan, or a file of your own profiles."),
    ] = None,
    codebook_file: CodebookFile = None,
    slots: Annotated[int | None, typer.Option(help="The most slots to spend.  [default: 40]")] = None,
    until: Annotated[
        float | None, typer.Option(metavar="METRES", help="Stop once the expected error is this small.")
    ] = None,
    focus: Focus = False,
    board: Boards = None,
    receiver: Receivers = None,
    user: Users = None,
    truth: Annotated[
        list[str] | None, typer.Option(metavar="X,Y,Z", help="Where the receiver really is, in m: gives the error.")
    ] = None,
    accuracy: Accuracy = None,
    seed: Seed = None,
    out: RecordingOut = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the user: play slots that adapt to the samples, or a saved plan, and print the fix."""
    import math

    import rishil
    from rishil.cli.bench import measuring, say_recording

    scene = rishil.load_scene(scene_file)
    plan, planned = _read_plan(plan_file, scene) if plan_file else (None, None)
    known = positions(truth, "--truth")
    expected = _expected_users(scene, truth or at, plan if isinstance(plan, rishil.Plan) else None)
    scene = simulated(scene, user or expected, seed)
    codebook = rishil.load_codebook(codebook_file, scene) if codebook_file else None
    if planned and slots not in (None, planned):
        raise rishil.InputError(f"the plan has {planned} slots; leave out --slots, or design another")
    slots = planned or (40 if slots is None else slots)
    with measuring(scene, board, receiver, user, out) as devices, progress("slots", slots) as advance:
        try:
            fixes = rishil.run(
                scene, devices.boards, devices.receivers, positions(at, "--at"), radius, slots, seed or 0,
                plan=plan, codebook=codebook, until=until, focus=focus, out=devices.out, overwrite=overwrite,
                on_slot=advance, truth=known, accuracy=accuracy or 0.0,
            )  # fmt: skip
        except rishil.DeviceError as error:
            for fix in error.fixes:
                show_fix(fix, as_json)
            if not devices.simulated:
                say_if_unchecked(error.fixes, as_json)
            raise
        truths = devices.receivers[0].world.users if devices.simulated and not known else []
    for fix in fixes:
        extra = {"error_m": math.dist(fix.position_m, truths[fix.receiver])} if truths else {}
        show_fix(fix, as_json, **extra)
        if extra and not as_json:
            say(f"  simulated; the true error is {length(extra['error_m'])}")
    if not devices.simulated:
        say_if_unchecked(fixes, as_json)
    if focus:
        say(f"the surface is focused on fix {fixes[0].label}", error=as_json)
    say_recording(devices.out, error=as_json)


def _read_plan(path: Path, scene: "Scene") -> tuple["Plan | Array", int]:
    """A saved plan, or else a file of patterns; and its number of slots."""
    from rishil.api.playing import playable
    from rishil.files.plan import is_plan, load_plan

    # `load_plan` says why a file cannot be read, and reads one that is a pipe.
    if path.is_file() and not is_plan(path):
        profiles = playable(path, scene).profiles
        return profiles, len(profiles)
    plan = load_plan(path)
    return plan, plan.slots


def _expected_users(scene: "Scene", at: list[str] | None, plan: "Plan | None") -> list[str] | None:
    """Without --user, the simulator has a user at each position of the prior, unless the scene places as many."""
    if not at and plan and (centres := plan.prior.centres_m) is not None and len(centres) <= _MOST_USERS:
        at = [",".join(map(str, centre)) for centre in centres.tolist()]
    return at if at and len(at) > len(scene.simulation.user_m) and not scene.simulation.replay else None
