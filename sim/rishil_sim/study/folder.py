"""The folder of a study: what was asked, the finished jobs or the recordings, two tables and the pictures."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from rishil.files.text import read_json, write_error, write_text, write_whole
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil_sim.study.summary import Result

FORMAT, CAMPAIGN_FORMAT, FORMAT_VERSION = "rishil-study", "rishil-campaign", 1
RECORD, JOURNAL, TABLE, RECORDINGS = "study.json", "progress.sqlite", "study.csv", "recordings"
_PICTURES = ("rmse", "errors", "bound", "coverage")
_PICTURE_FILES = [f"{name}.{kind}" for name in _PICTURES for kind in ("png", "pdf")]
OUTPUTS = ("trials.csv", *_PICTURE_FILES, TABLE)  # the last marks a finished study


def heading(name: str = FORMAT, number: int = FORMAT_VERSION) -> dict[str, Any]:
    return {"format": name, "format_version": number, "rishil": version("rishil")}


def is_campaign(record: Any) -> bool:
    return isinstance(record, dict) and record.get("format") == CAMPAIGN_FORMAT


def holds_campaign(folder: Path) -> bool:
    with suppress(InputError):
        return is_campaign(read_json(folder / RECORD))
    return False


def claim(folder: Path, asked: dict[str, Any], overwrite: bool) -> Path:
    """Make `folder` that of the study `asked`, before the work, and return the file for its finished jobs.

    An unfinished run of the same study is always resumed.
    """
    text = json.dumps(heading() | asked, indent=1)
    with suppress(InputError):
        if read_json(folder / RECORD) == json.loads(text) and not (overwrite and (folder / TABLE).exists()):
            return folder / JOURNAL
    clear(folder, overwrite)
    write_text(folder / RECORD, text + "\n")
    return folder / JOURNAL


def clear(folder: Path, overwrite: bool) -> None:
    """Make room for another study. What can be computed again is removed, and measurements are only moved."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; --out takes a folder")
    if overwrite and any(folder.glob(f"{RECORDINGS}/*.sigmf-meta")):
        set_aside(folder, "replaced", *(folder / name for name in (RECORDINGS, RECORD, *OUTPUTS)))
    for path in (folder / name for name in (JOURNAL, *OUTPUTS, RECORD)):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists, and is not from this study; choose another folder, or pass --overwrite")
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise write_error(path, error) from None


def set_aside(folder: Path, why: str, *paths: Path) -> None:
    """Move those of `paths` that exist into a new folder such as `interrupted-1`."""
    target = next(path for number in count(1) if not (path := folder / f"{why}-{number}").exists())
    try:
        for path in filter(Path.exists, paths):
            target.mkdir(exist_ok=True)
            path.rename(target / path.name)
    except OSError as error:
        raise write_error(target, error) from None


def fill(folder: Path, scene: Scene, results: Sequence[Result], afresh: bool = False) -> None:
    """Write the outputs that a claimed folder lacks, or all of them `afresh`, each whole or not at all."""
    from rishil.report import study as pictures  # matplotlib is slow to import
    from rishil.report.canvas import rendered

    def write(name: str, make: Callable[[], bytes]) -> None:
        if afresh or not (folder / name).exists():
            write_whole(folder / name, make())

    write("trials.csv", lambda: _csv(_trial_rows(results)))
    drawings: Any = (
        pictures.draw_rmse,
        pictures.draw_errors,
        pictures.draw_bound,
        partial(pictures.draw_coverage, scene),
    )
    for name, draw in zip(_PICTURES, drawings, strict=True):
        if afresh or not all((folder / f"{name}.{kind}").exists() for kind in ("png", "pdf")):
            figure = draw(results)
            write(f"{name}.png", partial(rendered, figure, "png"))
            figure.set_layout_engine("none")  # the layout is done, and is half of the work
            write(f"{name}.pdf", partial(rendered, figure, "pdf"))
    write(TABLE, lambda: _csv(result.row for result in results))


def _trial_rows(results: Sequence[Result]) -> Iterator[dict[str, Any]]:
    """One row for each trial. A position such as `true_m` becomes `true_x_m`, `true_y_m` and `true_z_m`."""
    for result in results:
        for number, outcome in enumerate(result.outcomes):
            row = result.labels | (result.origins[number] if result.origins else {"trial": number})
            for name in result.outcomes.dtype.names or ():
                if outcome[name].shape:
                    row |= {f"{name[:-2]}_{axis}_m": x for axis, x in zip("xyz", outcome[name].tolist(), strict=True)}
                else:
                    row[name] = outcome[name].item()
            yield row


def _csv(rows: Iterable[dict[str, Any]]) -> bytes:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for number, row in enumerate(rows):
        if not number:
            writer.writerow([*row, "format_version"])
        writer.writerow([*map(_cell, row.values()), FORMAT_VERSION])
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace")


def _cell(value: Any) -> Any:
    """A name that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value
