"""`rishil tune`: the most, or the least, power."""

from typing import Annotated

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
    minimize: Annotated[bool, typer.Option("--minimize", help="Seek the least power: a null on the receiver.")] = False,
    method: Annotated[str, typer.Option(help="best, model-free, or greedy (one element at a time).")] = "best",
    at: At = None,
    radius: Radius = None,
    board: Boards = None,
    receiver: Receivers = None,
    user: Users = None,
    seed: Seed = None,
    save: ProfileOut = None,
    out: RecordingOut = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the profile with the most, or the least, received power, and leave it on."""
    import rishil
    from rishil.api.beams import one_profile
    from rishil.cli.bench import measuring, say_recording
    from rishil.files.profile_writer import check_profile_file, pattern_text, save_profile

    scene = simulated(rishil.load_scene(scene_file), user, seed, at)
    if save:
        check_profile_file(save, scene, overwrite)
    with measuring(scene, board, receiver, user, out) as devices, progress("slots", slots) as advance:
        tuned = rishil.tune(
            scene, devices.boards, devices.receivers, slots, seed or 0, minimize=minimize, method=method,
            at=positions(at, "--at"), radius=radius, out=devices.out, overwrite=overwrite, on_slot=advance,
        )  # fmt: skip
    profile = one_profile(scene, tuned.states)
    if as_json:
        emit({**tuned.as_dict(), **profile_fields(scene, profile)})
    else:
        source = ", simulated" if devices.simulated else ""
        say(f"gain {tuned.gain_db:+.1f} dB over a plain surface, in {tuned.slots} slots{source}")
        say(f"  power    {tuned.power_db:.1f} dB, from {tuned.plain_db:.1f} dB, in the receiver's unit")
        say(f"  method   {tuned.method}" + (f", near {point(tuned.fix.position_m)}" if tuned.fix else ""))
        if not scene.continuous:
            say(f"  pattern  {pattern_text(scene, profile)}")
        for warning in tuned.warnings:
            say(f"  warning: {warning}")
    if tuned.fix and not devices.simulated:
        say_if_unchecked([tuned.fix], as_json)
    if save:
        save_profile(save, scene, profile, overwrite)
        say(f"wrote {save}", error=as_json)
    say_recording(devices.out, error=as_json)
