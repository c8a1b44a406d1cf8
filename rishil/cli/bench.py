"""Opening the devices that a command line names."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from rishil.files.recorder import recording_paths
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.scheduler.registry import open_board, open_receiver


def addresses(scene: Scene, boards: list[str] | None, receivers: list[str] | None) -> tuple[list[str], list[str]]:
    """The flags, else the scene's addresses, else the simulator, which stands in for both ends or for neither."""
    surfaces = range(len(scene.surfaces))
    boards = boards or [scene.board_of(i).address or "sim" for i in surfaces]
    receivers = receivers or [scene.receiver.address or "sim"]
    if len({address == "sim" for address in boards + receivers}) > 1:
        missing = "board" if "sim" in boards else "receiver"
        raise InputError(f"a simulated {missing} cannot work with a real device; give --{missing} ADDRESS as well")
    if boards == ["sim"]:
        boards = ["sim" for _ in surfaces]
    if receivers == ["sim"]:
        receivers = ["sim"] * max(1, len(scene.simulation.user_m))
    if len(boards) != len(surfaces):
        raise InputError(f"the scene has {len(surfaces)} surface(s) but {len(boards)} board(s); give --board for each")
    for kind, real in (("board", boards), ("receiver", receivers)):
        if "sim" not in real and len(set(real)) < len(real):
            raise InputError(f"one {kind} address is given twice; each {kind} needs its own")
    return boards, receivers


@contextmanager
def opened(
    scene: Scene, boards: list[str] | None, receivers: list[str] | None
) -> Iterator[tuple[list[Any], list[Any]]]:
    with ExitStack() as stack:
        # A board that cannot be opened is the first thing to report, even if the receiver is missing too.
        first = [stack.enter_context(open_board(boards[0], scene))] if boards and boards[0] != "sim" else []
        boards, receivers = addresses(scene, boards, receivers)
        rest = [stack.enter_context(open_board(a, scene, i)) for i, a in enumerate(boards) if i >= len(first)]
        yield first + rest, [stack.enter_context(open_receiver(a, scene, i)) for i, a in enumerate(receivers)]


def is_simulated(scene: Scene, boards: list[str] | None, receivers: list[str] | None) -> bool:
    return "sim" in addresses(scene, boards, receivers)[0]


def fresh_recording() -> Path:
    """A name in the working folder that is not taken: real measurements are kept even without --out."""
    stem = datetime.now().strftime("rishil-%Y%m%d-%H%M%S")
    names = (recording_paths(f"{stem}-{n}" if n > 1 else stem) for n in count(1))
    return next(meta for meta, data in names if not meta.exists() and not data.exists())
