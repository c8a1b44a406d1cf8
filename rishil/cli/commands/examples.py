"""`rishil examples`: the files that the manual refers to, for those who have only the wheel."""

from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Json, Overwrite
from rishil.cli.output import emit, say

# Where each part is in the repository, and where it goes in FOLDER. hatch_build.py puts the same parts in the wheel.
_PARTS = {"examples": ".", "drivers/firmware": "firmware", "firmware_protocol.md": "firmware/firmware_protocol.md"}


def examples(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where to write them.")] = Path("examples"),
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Copy out the example scripts and scenes, the GNU Radio flowgraph, the transmitter and the firmware."""
    from rishil.files.text import check_new, write_bytes, write_error

    copies = {folder / name: source for name, source in _shipped().items()}
    for path in copies:  # first, so that a refusal leaves nothing half done
        check_new(path, overwrite)
    for path, source in copies.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(path.parent, error) from None
        write_bytes(path, source.read_bytes(), overwrite)
    if as_json:
        emit({"folder": str(folder), "files": [str(path) for path in copies]})
    else:
        say(f"wrote {len(copies)} files to {folder}")
        say(f"the flowgraph is in {folder / 'gnuradio'}, and the firmware in {folder / 'firmware'}")


def _shipped() -> dict[Path, Path]:
    """Each file's name in FOLDER, and its source: in the installed package, or else in the repository."""
    package = Path(__file__).parents[2]
    root = package / "shipped" if (package / "shipped").is_dir() else package.parent
    return {
        target / path.relative_to(root / part): path
        for part, target in _PARTS.items()
        for path in [root / part, *sorted((root / part).rglob("*"))]
        if path.is_file() and not {"__pycache__", "build"} & set(path.relative_to(root).parts)
    }
