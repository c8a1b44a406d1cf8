import os
import shlex
import subprocess
import time
from typing import Annotated

import typer

from rishil.cli.options import Json, SceneFile, Seed, Users, simulated
from rishil.cli.output import emit, say
from rishil.cli.stopping import until_stopped
from rishil.model.errors import InputError

Kind = Annotated[
    str | None,
    typer.Option(
        "--board",
        metavar="DRIVER",
        help="serial, zmq, opensourceris, ctlab, openris or text. Default: what suits the scene.",
    ),
]
ReceiverKind = Annotated[
    str | None,
    typer.Option(
        "--receiver",
        metavar="KIND",
        help="zmq, gnuradio, soapy, uhd, csi (esp32 or nexmon), scpi, vna, or an analyzer family such as ena. "
        "Default: what suits the scene.",
    ),
]


def emulate(
    scene_file: SceneFile,
    board: Kind = None,
    receiver: ReceiverKind = None,
    users: Users = None,
    seed: Seed = None,
    hurry: Annotated[bool, typer.Option("--hurry", help="Answer at once, not at the real devices' pace.")] = False,
    as_json: Json = False,
) -> None:
    """Serve an emulated board and receiver until Ctrl-C, and print their addresses."""
    from rishil.files.scene import load_scene
    from rishil_sim.emulators.bench import default_kind, emulated_bench
    from rishil_sim.emulators.instruments import default_receiver
    from rishil_sim.world import World

    scene = simulated(load_scene(scene_file), users, seed)
    if board == "xrifle":
        raise InputError("the emulated XRifle is a fake library, which no other process can open; use it from pytest")
    if board == "text" and "reply" not in scene.board_of(0).options:
        raise InputError("an emulated text board follows the template under [board], where `reply` is required")
    board, receiver = board or default_kind(scene), receiver or default_receiver(scene)
    world = World(scene)
    with until_stopped(), emulated_bench(world, board, receiver, hurry=hurry or None) as bench:
        world.walk_with_each_run()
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
