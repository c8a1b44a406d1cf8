"""The folder of a study: what was asked, the finished jobs, two tables and three pictures."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rishil.files.text import read_json, write_error, write_text, write_whole
from rishil.model.errors import InputError
from rishil_sim.study.cases import Study
from rishil_sim.study.summary import Result

FORMAT, FORMAT_VERSION = "rishil-study", 1
RECORD, JOURNAL, TABLE = "study.json", "progress.sqlite", "study.csv"
OUTPUTS = ("trials.csv", "rmse.png", "errors.png", "coverage.png", TABLE)  # the last marks a finished study


def claim(folder: Path, study: Study, overwrite: bool) -> Path:
    """Make `folder` this study's, before the work, and return the file for its finished jobs.

    An unfinished run of the same study is always resumed.
    """
    text = json.dumps(
        {"format": FORMAT, "format_version": FORMAT_VERSION, "rishil": version("rishil"), **study.as_dict()}, indent=1
    )
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; --out takes a folder")
    with suppress(InputError):
        if read_json(folder / RECORD) == json.loads(text) and not (overwrite and (folder / TABLE).exists()):
            return folder / JOURNAL
    for path in (folder / name for name in (JOURNAL, *OUTPUTS, RECORD)):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists, and is not from this study; choose another folder, or pass --overwrite")
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise write_error(path, error) from None
    write_text(folder / RECORD, text + "\n")
    return folder / JOURNAL


def fill(folder: Path, study: Study, results: Sequence[Result]) -> None:
    """Write the outputs that a claimed folder lacks, each whole or not at all."""
    from rishil.report.study import draw_coverage, draw_errors, draw_rmse  # matplotlib is slow to import

    makers: tuple[Callable[[], bytes], ...] = (
        lambda: _csv(_trial_rows(results)),
        partial(draw_rmse, results),
        partial(draw_errors, results),
        partial(draw_coverage, study.scene, results),
        lambda: _csv(result.row for result in results),
    )
    for name, make in zip(OUTPUTS, makers, strict=True):
        if not (folder / name).exists():
            write_whole(folder / name, make())


def _trial_rows(results: Sequence[Result]) -> Iterator[dict[str, Any]]:
    """One row for each trial. A position such as `true_m` becomes `true_x_m`, `true_y_m` and `true_z_m`."""
    for result in results:
        for number, outcome in enumerate(result.outcomes):
            row = result.labels | {"trial": number}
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
        writer.writerow([*("" if isinstance(x, float) and math.isnan(x) else x for x in row.values()), FORMAT_VERSION])
    return text.getvalue().encode()
