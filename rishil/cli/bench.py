"""Opening the devices that a command line names."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from rishil.cli.output import say
from rishil.files.recorder import recording_paths
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.scheduler.handles import is_simulated
from rishil.scheduler.registry import open_board, open_receiver, stored_address
from rishil.scheduler.user_files import is_file_address


def addresses(scene: Scene, boards: list[str] | None, receivers: list[str] | None) -> tuple[list[str], list[str]]:
    """The flags, else the scene's addresses, else the simulator, which stands in for both ends or for neither."""
    surfaces = range(len(scene.surfaces))
    boards = boards or [stored_address("board", scene.board_of(i)) or "sim" for i in surfaces]
    receivers = receivers or [stored_address("receiver", scene.receiver) or "sim"]
    if len({address == "sim" for address in boards + receivers}) > 1:
        missing = "board" if "sim" in boards else "receiver"
        raise InputError(f"a simulated {missing} cannot work with a real device; give --{missing} ADDRESS as well")
    if receivers == ["sim"]:
        receivers = ["sim"] * max(1, len(scene.simulation.user_m))
    _check_distinct("receiver", receivers)
    return _one_for_each_surface(scene, boards), receivers


def _one_for_each_surface(scene: Scene, boards: list[str]) -> list[str]:
    count = len(scene.surfaces)
    boards = boards * count if boards == ["sim"] else boards
    if len(boards) != count:
        raise InputError(f"the scene has {count} surface(s) but {len(boards)} board(s); give --board for each")
    _check_distinct("board", boards)
    return boards


def _check_distinct(kind: str, given: list[str]) -> None:
    """A user's class may serve several devices, which it tells apart by their `index`."""
    real = [address for address in given if address != "sim" and not is_file_address(address)]
    if len(set(real)) < len(real):
        raise InputError(f"one {kind} address is given twice; each {kind} needs its own")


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


@contextmanager
def opened_boards(scene: Scene, boards: list[str] | None) -> Iterator[list[Any]]:
    """The boards alone. There are none if neither the flags nor the scene name one."""
    stored = (stored_address("board", scene.board_of(i)) for i in range(len(scene.surfaces)))
    named = boards or list(filter(None, stored))
    with ExitStack() as stack:
        checked = _one_for_each_surface(scene, named) if named else []
        yield [stack.enter_context(open_board(address, scene, i)) for i, address in enumerate(checked)]


@dataclass(frozen=True)
class Devices:
    boards: list[Any]
    receivers: list[Any]
    simulated: bool
    out: Path | None  # the recording: real measurements are kept even without --out


@contextmanager
def measuring(
    scene: Scene, boards: list[str] | None, receivers: list[str] | None, users: list[str] | None, out: Path | None
) -> Iterator[Devices]:
    """`opened`, for a command that has --user and --out."""
    with opened(scene, boards, receivers) as (open_boards, open_receivers):
        simulated = is_simulated(open_receivers)
        if users and not simulated:
            say("warning: --user is ignored: it places a simulated user, and these devices are real", error=True)
        yield Devices(open_boards, open_receivers, simulated, out or (None if simulated else fresh_recording()))


def say_recording(out: Path | None, error: bool) -> None:
    if out and (meta := recording_paths(out)[0]).exists():
        say(f"recording: {meta}", error=error)


def fresh_recording() -> Path:
    """A name in the working folder that is not taken."""
    stem = datetime.now().strftime("rishil-%Y%m%d-%H%M%S")
    names = (recording_paths(f"{stem}-{n}" if n > 1 else stem) for n in count(1))
    return next(meta for meta, data in names if not meta.exists() and not data.exists())
