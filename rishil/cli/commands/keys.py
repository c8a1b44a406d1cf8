from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Json, Overwrite
from rishil.cli.output import emit, say


def keys(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write server.key and client.key.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Make the CURVE keys that `rishil serve` needs beyond loopback."""
    from rishil_drivers.links.keys import write_keys

    paths = write_keys(folder, overwrite)
    if as_json:
        emit({role: str(path) for role, path in paths.items()})
        return
    say(f"{paths['server']}: for `rishil serve --keys`, on the board's computer")
    say(f"{paths['client']}: copy it to the remote host, and name it in `keys` under [board]")
    say("Both are secret: keep them out of version control.")
