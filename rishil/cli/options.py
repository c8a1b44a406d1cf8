"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rishil.model.errors import InputError

if TYPE_CHECKING:
    from rishil.model.scene import Scene

SceneFile = Annotated[Path, typer.Argument(metavar="SCENE", help="The scene file.", show_default=False)]
At = Annotated[list[str] | None, typer.Option("--at", metavar="X,Y,Z", help="Where the user is thought to be, in m.")]
Radius = Annotated[float | None, typer.Option("--radius", help="How far from --at the user may be, in m.")]
SlotCount = Annotated[int, typer.Option("--slots", help="How many slots to spend.")]
Users = Annotated[list[str] | None, typer.Option("--user", metavar="X,Y,Z", help="Where the simulated user is, in m.")]
Seed = Annotated[int | None, typer.Option("--seed", min=0, help="Seeds designs and simulated noise.")]
Boards = Annotated[
    list[str] | None,
    typer.Option("--board", metavar="ADDRESS", help="Such as sim, serial:COM3 or zmq:tcp://HOST:PORT; one a surface."),
]
Receivers = Annotated[
    list[str] | None, typer.Option("--receiver", metavar="ADDRESS", help="Such as sim or zmq:tcp://HOST:PORT.")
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
Overwrite = Annotated[bool, typer.Option("--overwrite", "--force", help="Replace the output if it exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line, and nothing else.")]


def positions(texts: list[str] | None, flag: str) -> list[list[float]] | None:
    """Each X,Y,Z as numbers; None if the flag was not given."""
    parsed = []
    for text in texts or []:
        try:
            x, y, z = (float(part) for part in text.strip("()[] ").split(","))
        except ValueError:
            raise InputError(f"{flag} takes three coordinates in metres, such as 1,2,1, not {text!r}") from None
        parsed.append([x, y, z])
    return parsed or None


def simulated(scene: "Scene", users: list[str] | None, seed: int | None) -> "Scene":
    """The scene with --user and --seed in its `[simulation]` table."""
    given = {"user_m": positions(users, "--user"), "seed": seed}
    return scene.replace(simulation={key: value for key, value in given.items() if value is not None})
