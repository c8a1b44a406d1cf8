from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Json, SceneFile
from rishil.cli.output import emit, say
from rishil.cli.stopping import until_stopped

_STEP_S = 0.2  # how soon it notices Ctrl-C


def serve(
    scene_file: SceneFile,
    board: Annotated[str | None, typer.Option(metavar="ADDRESS", help="The local board. Default: the scene's.")] = None,
    surface: Annotated[int, typer.Option(min=1, help="Which of the scene's surfaces it is.")] = 1,
    bind: Annotated[str, typer.Option(metavar="tcp://HOST:PORT", help="Where to listen.")] = "tcp://127.0.0.1:7575",
    keys: Annotated[Path | None, typer.Option(metavar="FILE", help="The server.key from `rishil keys`.")] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Listen beyond loopback without keys.")] = False,
    as_json: Json = False,
) -> None:
    """Put a local board on ZeroMQ for a remote host, until Ctrl-C."""
    from rishil.files.scene import load_scene
    from rishil.model.errors import InputError
    from rishil.scheduler.registry import open_in_wire_order
    from rishil_drivers.boards.layout import Layout
    from rishil_drivers.bridge import Bridge
    from rishil_drivers.links.keys import read_keys

    scene, curve = load_scene(scene_file), read_keys(keys, "server") if keys else None
    if surface > len(scene.surfaces):
        raise InputError(f"there is no surface {surface}: the scene has {len(scene.surfaces)}")
    if not (board or scene.board_of(surface - 1).address):
        raise InputError("no board to serve: give --board ADDRESS, or `address` under [board]")
    last_text = ""

    def log(text: str) -> None:
        nonlocal last_text
        if text != last_text:  # a refused client tries again ten times a second
            say(last_text := text, error=True)

    opener = partial(open_in_wire_order, board, scene, surface - 1)
    layout = Layout.of(scene.surfaces[surface - 1])
    with until_stopped(), closing(Bridge(opener, layout, bind, keys=curve, insecure=insecure, log=log)) as bridge:
        address = f"zmq:{bridge.endpoint}"
        if as_json:
            emit({"board": address, "encrypted": curve is not None})
        else:
            say(f"board: {address}\nServing {'with' if curve else 'without'} keys until Ctrl-C.")
        while True:
            bridge.step(_STEP_S)
