import os
import shlex
import signal
import subprocess
import time
from contextlib import suppress
from typing import Annotated

import typer

from rishil.cli.options import Json, SceneFile, Seed, Users, simulated
from rishil.cli.output import emit, say

Kind = Annotated[
    str | None,
    typer.Option(
        "--board",
        metavar="serial|zmq|opensourceris",
        help="The board to emulate. Default: opensourceris for that preset, otherwise serial; zmq on Windows.",
    ),
]


def emulate(
    scene_file: SceneFile, board: Kind = None, users: Users = None, seed: Seed = None, as_json: Json = False
) -> None:
    """Serve an emulated board and receiver until Ctrl-C, and print their addresses."""
    from rishil.files.scene import load_scene
    from rishil_sim.emulators.bench import default_kind, emulated_bench
    from rishil_sim.world import World

    scene = simulated(load_scene(scene_file), users, seed)
    # SIGINT too: a shell starts its background jobs with that signal ignored.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    with suppress(KeyboardInterrupt), emulated_bench(World(scene), board or default_kind(scene)) as bench:
        if as_json:
            first = {"board": bench.boards[0], "receiver": bench.receivers[0]}
            emit({**first, "boards": bench.boards, "receivers": bench.receivers})
        else:
            _announce(str(scene_file), bench.boards, bench.receivers)
        while True:
            time.sleep(0.2)  # short, since the signal may land on a server's thread and not end this sleep


def _announce(scene_file: str, boards: list[str], receivers: list[str]) -> None:
    command = ["rishil", "run", scene_file]
    for role, addresses in (("board", boards), ("receiver", receivers)):
        for address in addresses:
            say(f"{role}: {address}")
            command += [f"--{role}", address]
    quoted = subprocess.list2cmdline(command) if os.name == "nt" else shlex.join(command)
    say(f"\nServing until Ctrl-C. In another terminal:\n  {quoted}")
