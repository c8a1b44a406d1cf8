"""`rishil tune`: the best profile for a goal."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rishil.cli.options import (
    At,
    Boards,
    Json,
    Overwrite,
    ProfileOut,
    Radius,
    Receivers,
    RecordingOut,
    SceneFile,
    Seed,
    SlotCount,
    Users,
    positions,
    simulated,
)
from rishil.cli.output import emit, point, profile_fields, progress, say, say_if_unchecked


def tune(
    scene_file: SceneFile,
    slots: SlotCount = 64,
    goal: Annotated[
        str | None,
        typer.Option(help="power (the default), null, weakest (receiver and frequency), or your own: FILE.py:NAME."),
    ] = None,
    minimize: Annotated[bool, typer.Option("--minimize", help="The same as --goal null.")] = False,
    method: Annotated[
        str, typer.Option(help="best, model-free, or a usual search: greedy, rows-columns or sample-mean.")
    ] = "best",
    at: At = None,
    radius: Radius = None,
    board: Boards = None,
    receiver: Receivers = None,
    user: Users = None,
    seed: Seed = None,
    save: ProfileOut = None,
    channel: Annotated[Path | None, typer.Option(help="Save the measured channel: .npz, .mat or .csv.")] = None,
    out: RecordingOut = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the profile with the most power, or the best for another goal, and leave it on."""
    import rishil
    from rishil.api.beams import one_profile
    from rishil.cli.bench import measuring, say_recording
    from rishil.files.channel import check_channel_file
    from rishil.files.profile_writer import check_profile_file, pattern_text, save_profile
    from rishil.report.levels import gain_text
    from rishil.scheduler.user_files import is_file_address, load_named

    scene = simulated(rishil.load_scene(scene_file), user, seed, at)
    if save:
        check_profile_file(save, scene, overwrite)
    if channel:
        check_channel_file(channel, overwrite)
    aim: Any = load_named(goal) if goal and is_file_address(goal) else goal
    with measuring(scene, board, receiver, user, out) as devices, progress("slots", slots) as advance:
        tuned = rishil.tune(
            scene, devices.boards, devices.receivers, slots, seed or 0, goal=aim, minimize=minimize, method=method,
            at=positions(at, "--at"), radius=radius, out=devices.out, overwrite=overwrite, on_slot=advance,
        )  # fmt: skip
    profile, result = one_profile(scene, tuned.states), tuned.as_dict()
    if as_json:
        emit({**result, **profile_fields(scene, profile)})
    else:
        source = ", simulated" if devices.simulated else ""
        say(f"gain {gain_text(result)} over a plain surface, in {tuned.slots} slots{source}")
        say(f"  power    {tuned.power_db:.1f} dB, from {tuned.plain_db:.1f} dB, in the receiver's unit")
        if len(tuned.gains_db) > 1:
            say(f"  gains    {', '.join(f'{gain:+.1f}' for gain in tuned.gains_db)} dB, at each receiver")
        scores = f", which scored {tuned.scores[1]:.4g}, from {tuned.scores[0]:.4g}" if tuned.scores else ""
        say(f"  goal     {tuned.goal}{scores}")
        near = f", near {point(tuned.fix.position_m)}" if tuned.fix and tuned.fix.trusted else ""
        say(f"  method   {tuned.method}{near}")
        if not scene.continuous:
            say(f"  pattern  {pattern_text(scene, profile)}")
        for warning in tuned.warnings:
            say(f"  warning: {warning}")
    if tuned.fix and tuned.fix.trusted and not devices.simulated:
        say_if_unchecked([tuned.fix], as_json)
    if save:
        save_profile(save, scene, profile, overwrite)
        say(f"wrote {save}", error=as_json)
    if channel:
        rishil.save_channel(tuned.channel, channel, overwrite)
        say(f"wrote {channel}", error=as_json)
    say_recording(devices.out, error=as_json)
