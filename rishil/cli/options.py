"""Arguments that several commands share."""

import math
import os
from collections.abc import Container
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rishil.model.errors import InputError

if TYPE_CHECKING:
    from rishil.model.scene import Scene

_MOST_ANGLES = 10_000  # a full turn in steps of 0.04 degrees; more is a mistyped step

SceneFile = Annotated[Path, typer.Argument(metavar="SCENE", help="The scene file.", show_default=False)]
At = Annotated[list[str] | None, typer.Option("--at", metavar="X,Y,Z", help="Where the user is thought to be, in m.")]
Radius = Annotated[float | None, typer.Option("--radius", help="How far from --at the user may be, in m.")]
SlotCount = Annotated[int, typer.Option("--slots", help="How many slots to spend.")]
Users = Annotated[list[str] | None, typer.Option("--user", metavar="X,Y,Z", help="Where the simulated user is, in m.")]
Seed = Annotated[int | None, typer.Option("--seed", min=0, help="Seeds designs and simulated noise.")]
Boards = Annotated[
    list[str] | None,
    typer.Option("--board", metavar="ADDRESS", help="Such as sim, serial:COM3 or FILE.py:CLASS; one a surface."),
]
Receivers = Annotated[
    list[str] | None,
    typer.Option("--receiver", metavar="ADDRESS", help="Such as sim, zmq:tcp://HOST:PORT or FILE.py:CLASS."),
]
WorkerCount = Annotated[int | None, typer.Option("--workers", min=1, help="Local processes to use.  [default: 1]")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at tcp://HOST:PORT.")
]
CodebookFile = Annotated[
    Path | None, typer.Option("--codebook", metavar="FILE", help="Look profiles up here in place of designing them.")
]
RecordingOut = Annotated[
    Path | None, typer.Option("--out", metavar="REC", help="The SigMF recording. Real devices get one anyway.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column", metavar="HEADER=MEANING", help="Say what a table's column holds, as in Level=power_dbm or 3=ignore."
    ),
]
PatternFile = Annotated[
    Path | None,
    typer.Option("--patterns", metavar="FILE", help="The patterns that a table's rows name by label or by number."),
]
Hook = Annotated[
    str | None,
    typer.Option("--hook", metavar="FILE.py:NAME", help="A function that makes each move, in place of a prompt."),
]
Truth = Annotated[
    list[str] | None,
    typer.Option(
        "--truth", metavar="X,Y,Z|FILE", help="Give errors against this position, or a table of time_s,x_m,y_m,z_m."
    ),
]
Accuracy = Annotated[
    float | None,
    typer.Option("--accuracy", metavar="M", help="The standard deviation of each surveyed coordinate.  [default: 0]"),
]
Focus = Annotated[bool, typer.Option("--focus", help="Leave the beam on the user.")]
ProfileOut = Annotated[
    Path | None, typer.Option("--save", metavar="FILE", help="Save the profile as .txt, .csv, .npy or .mat.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", "--force", help="Replace the output if it exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line, and nothing else.")]


def positions(texts: list[str] | None, flag: str) -> list[list[float]] | None:
    """Each X,Y,Z as numbers; None if the flag was not given."""
    return [
        numbers(text, (3,), f"{flag} takes three coordinates in metres, such as 1,2,1") for text in texts or []
    ] or None


def truth_of(texts: list[str] | None) -> Path | list[list[float]] | None:
    """What --truth names: the file of a reference path, or a position for each receiver."""
    if texts and len(texts) == 1 and ("," not in texts[0] or os.path.isfile(texts[0])):  # noqa: PTH113 - never raises
        return Path(texts[0])
    return positions(texts, "--truth")


def numbers(text: str, counts: Container[int], usage: str, separator: str = ",") -> list[float]:
    """The numbers in `text`, of which there must be one of `counts`."""
    try:
        parsed = [float(part) for part in text.strip("()[] ").split(separator)]
    except ValueError:
        parsed = []
    if len(parsed) not in counts:
        raise InputError(f"{usage}, not {text!r}")
    return parsed


def angles(text: str, flag: str) -> list[float]:
    """START:STOP:STEP, with STOP included, or a list with commas."""
    usage = f"{flag} takes START:STOP:STEP in degrees, such as -60:60:5, or a list, such as 0,15,30"
    if ":" not in text:
        return numbers(text, range(1, _MOST_ANGLES), usage)
    start, stop, step = numbers(text, (3,), usage, ":")
    if not step or not (steps := abs((stop - start) / step)) < _MOST_ANGLES:
        raise InputError(f"{usage}, with fewer than {_MOST_ANGLES:,} steps, not {text!r}")
    return [round(start + n * math.copysign(step, stop - start), 9) for n in range(int(steps + 1e-9) + 1)]


def simulated(scene: "Scene", users: list[str] | None, seed: int | None, at: list[str] | None = None) -> "Scene":
    """The scene with --user and --seed in its `[simulation]` table. If nothing else places the user, `at` does."""
    if not (users or scene.simulation.user_m or scene.simulation.replay):
        users = at
    given = {"user_m": positions(users, "--user"), "seed": seed}
    return scene.replace(simulation={key: value for key, value in given.items() if value is not None})
