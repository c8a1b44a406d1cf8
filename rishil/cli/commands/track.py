from typing import Annotated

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
from rishil.cli.output import say, show_fix


def track(
    scene_file: SceneFile,
    at: At = None,
    radius: Radius = None,
    codebook_file: CodebookFile = None,
    slots: Annotated[int, typer.Option(help="Slots for each fix.")] = 40,
    rate: Annotated[float, typer.Option(help="The most fixes a second.")] = 25.0,
    fixes: Annotated[int | None, typer.Option(min=1, help="Stop after this many; otherwise at Ctrl-C.")] = None,
    max_speed: Annotated[float, typer.Option(help="The user's highest speed, in m/s.")] = 2.0,
    acceleration: Annotated[float, typer.Option(help="The user's usual acceleration, in m/s^2.")] = 2.0,
    board: Boards = None,
    receiver: Receivers = None,
    user: Users = None,
    seed: Seed = None,
    view: Annotated[bool, typer.Option("--view", help="Serve a live page on loopback.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port; 0 picks a free one.")] = 0,
    out: RecordingOut = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Follow a moving user, one fix a line. The lines are JSON unless they go to a terminal."""
    import math
    import signal
    import sys
    import time
    from contextlib import ExitStack, closing, suppress
    from itertools import islice

    import rishil
    from rishil.cli.bench import fresh_recording, is_simulated, opened
    from rishil.files.recorder import recording_paths

    scene = rishil.load_scene(scene_file)
    scene = simulated(scene, user or (None if scene.simulation.user_m else at), seed)
    codebook = rishil.load_codebook(codebook_file, scene) if codebook_file else None
    as_json = as_json or not sys.stdout.isatty()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        boards, receivers = stack.enter_context(opened(scene, board, receiver))
        in_simulator = is_simulated(scene, board, receiver)
        out = out or (None if in_simulator else fresh_recording())
        pages = []
        if view:
            from rishil.cli.view import live_view

            pages.append(stack.enter_context(live_view(scene, port)))
            say(f"live page: {pages[0].url}", error=True)
        stream = rishil.track(
            scene, boards, receivers, positions(at, "--at"), radius, slots, seed or 0, rate_hz=rate,
            max_speed_m_s=max_speed, acceleration_m_s2=acceleration, out=out, overwrite=overwrite, _journals=pages,
            codebook=codebook,
        )  # fmt: skip
        began_s = time.monotonic()
        for fix in islice(stack.enter_context(closing(stream)), fixes):
            if not in_simulator:
                show_fix(fix, as_json)
                continue
            show_fix(fix, as_json, error_m=math.dist(fix.position_m, receivers[0].world.position(0, fix.time_s)))
            if view:  # someone is watching, so the virtual clock keeps to the real one
                time.sleep(max(began_s + (fix.time_s or 0) - time.monotonic(), 0))
    if out and recording_paths(out)[0].exists():
        say(f"recording: {recording_paths(out)[0]}", error=True)
