"""`rishil track`: a stream of fixes."""

from typing import Annotated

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
    Truth,
    Users,
    positions,
    simulated,
    truth_of,
)
from rishil.cli.output import json_only, say, say_if_unchecked, show_fix


def track(
    scene_file: SceneFile,
    at: At = None,
    radius: Radius = None,
    codebook_file: CodebookFile = None,
    slots: Annotated[int, typer.Option(help="Slots from one fix to the next, down to 1.")] = 40,
    rate: Annotated[
        float | None, typer.Option(help="The most fixes a second. Default: 25; no limit below 4 slots.")
    ] = None,
    fixes: Annotated[int | None, typer.Option(min=1, help="Stop after this many; otherwise at Ctrl-C.")] = None,
    max_speed: Annotated[float, typer.Option(help="The user's highest speed, in m/s.")] = 2.0,
    acceleration: Annotated[float, typer.Option(help="The user's usual acceleration, in m/s^2.")] = 2.0,
    focus: Focus = False,
    board: Boards = None,
    receiver: Receivers = None,
    user: Users = None,
    truth: Truth = None,
    accuracy: Accuracy = None,
    seed: Seed = None,
    view: Annotated[bool, typer.Option("--view", help="Serve a live page on loopback.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port; 0 picks a free one.")] = 0,
    out: RecordingOut = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Follow a moving user, one fix a line. The lines are JSON unless they go to a terminal."""
    import math
    import sys
    import time
    from contextlib import ExitStack, closing
    from itertools import islice

    import rishil
    from rishil.api.scoring import scorer
    from rishil.cli.bench import measuring, say_recording
    from rishil.cli.stopping import until_stopped
    from rishil.report.scores import against_the_truth

    scene = simulated(rishil.load_scene(scene_file), user, seed, at)
    codebook = rishil.load_codebook(codebook_file, scene) if codebook_file else None
    scored, errors = scorer(scene, truth_of(truth), accuracy), []
    as_json = as_json or not sys.stdout.isatty()
    with until_stopped(), ExitStack() as stack:
        if as_json:
            stack.enter_context(json_only())
        devices, page = stack.enter_context(measuring(scene, board, receiver, user, out)), None
        out = devices.out
        if view:
            from rishil_drivers.live_page import live_page

            page = stack.enter_context(live_page(scene, port, simulated=devices.simulated))
            say(f"live page: {page.url}", error=True)
        stream = rishil.track(
            scene, devices.boards, devices.receivers, positions(at, "--at"), radius, slots, seed or 0,
            codebook=codebook, rate_hz="auto" if rate is None else rate, max_speed_m_s=max_speed,
            acceleration_m_s2=acceleration, focus=focus, out=out, overwrite=overwrite, view=page,
        )  # fmt: skip
        began_s = time.monotonic()
        for number, step in enumerate(islice(stack.enter_context(closing(stream)), fixes)):
            each = [scored(fix, None) for fix in (step if isinstance(step, list) else [step])]
            errors += [fix for fix in each if fix.score]
            for fix in each:
                extra: dict[str, float] = {"receiver": fix.receiver} if len(each) > 1 else {}
                if devices.simulated and not truth:
                    truth_m = devices.receivers[0].world.position(fix.receiver, fix.time_s)
                    extra["error_m"] = math.dist(fix.position_m, truth_m)
                show_fix(fix, as_json, **extra)
            if not devices.simulated:
                say_if_unchecked(each * (number == 0), as_json)
            elif view:  # someone is watching, so the virtual clock keeps to the real one
                time.sleep(max(began_s + (each[0].time_s or 0) - time.monotonic(), 0))
    if errors:
        say(against_the_truth(errors), error=True)
    say_recording(out, error=True)
