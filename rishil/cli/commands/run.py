from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rishil.cli.options import (
    At,
    Boards,
    CodebookFile,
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
from rishil.cli.output import length, progress, say, show_fix

if TYPE_CHECKING:
    from rishil.optimizer.plan import Plan

_MOST_USERS = 16  # a plan for more points is one user's prior


def run(
    scene_file: SceneFile,
    at: At = None,
    radius: Radius = None,
    plan_file: Annotated[Path | None, typer.Option("--plan", metavar="PLAN", help="Play this saved plan.")] = None,
    codebook_file: CodebookFile = None,
    slots: Annotated[int | None, typer.Option(help="The most slots to spend.  [default: 40]")] = None,
    until: Annotated[
        float | None, typer.Option(metavar="METRES", help="Stop once the expected error is this small.")
    ] = None,
    board: Boards = None,
    receiver: Receivers = None,
    user: Users = None,
    seed: Seed = None,
    out: RecordingOut = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the user: play slots that adapt to the samples, or a saved plan, and print the fix."""
    import math

    import rishil
    from rishil.cli.bench import fresh_recording, is_simulated, opened
    from rishil.files.recorder import recording_paths

    scene = rishil.load_scene(scene_file)
    plan = rishil.load_plan(plan_file) if plan_file else None
    scene = simulated(scene, user or _expected_users(len(scene.simulation.user_m), at, plan), seed)
    codebook = rishil.load_codebook(codebook_file, scene) if codebook_file else None
    if plan and slots not in (None, plan.slots):
        raise rishil.InputError(f"the plan has {plan.slots} slots; leave out --slots, or design another")
    slots = plan.slots if plan else 40 if slots is None else slots
    with opened(scene, board, receiver) as (boards, receivers), progress("slots", slots) as advance:
        in_simulator = is_simulated(scene, board, receiver)
        out = out or (None if in_simulator else fresh_recording())
        try:
            fixes = rishil.run(
                scene, boards, receivers, positions(at, "--at"), radius, slots, seed or 0,
                plan=plan, codebook=codebook, until=until, out=out, overwrite=overwrite, on_slot=advance,
            )  # fmt: skip
        except rishil.DeviceError as error:
            for fix in error.fixes:
                show_fix(fix, as_json)
            raise
        truths = receivers[0].world.users if in_simulator else []
    for fix in fixes:
        extra = {"error_m": math.dist(fix.position_m, truths[fix.receiver])} if truths else {}
        show_fix(fix, as_json, **extra)
        if extra and not as_json:
            say(f"  simulated; the true error is {length(extra['error_m'])}")
    if out:
        say(f"recording: {recording_paths(out)[0]}", error=as_json)


def _expected_users(placed: int, at: list[str] | None, plan: "Plan | None") -> list[str] | None:
    """Without --user, the simulator has a user at each position of the prior, unless the scene has `placed` as many."""
    if not at and plan and (centres := plan.prior.centres_m) is not None and len(centres) <= _MOST_USERS:
        at = [",".join(map(str, centre)) for centre in centres.tolist()]
    return at if at and len(at) > placed else None
