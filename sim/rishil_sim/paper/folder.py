"""The folder that `rishil reproduce` writes: the figures, curves.csv, and a record of the run."""

import json
from collections.abc import Callable
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryFile

from rishil.files.text import read_bytes, read_json, write_error, write_files
from rishil.model.errors import InputError
from rishil_sim.paper import curves as paper
from rishil_sim.paper.deviations import Deviation, deviations
from rishil_sim.paper.figures import FIGURES, draw_figures
from rishil_sim.paper.published import CREDIT, PUBLISHED

FORMAT = "rishil-reproduction"
FORMAT_VERSION = 1  # of the whole folder: curves.csv has no room for one
RECORD = "reproduction.json"
TABLE = "curves.csv"
STEPS = paper.STEPS + len(FIGURES)


def reproduce_into(folder: Path, seed: int, overwrite: bool, advance: Callable[[], None]) -> list[Deviation]:
    """Compute, draw and write everything. `advance` is called STEPS times."""
    _check_writable(folder, overwrite)
    curves = paper.compute_curves(seed, advance)
    rows = [f"{name},{y},{value:.9g}\n" for name in PUBLISHED for y, value in zip(paper.Y_M, curves[name], strict=True)]
    files = {TABLE: "".join(["curve,y_m,value\n", *rows]).encode()}
    for name, image in draw_figures(curves, paper.beam_cuts(paper.paper_scene(), paper.CUT_USER_M)):
        files[name] = image
        advance()
    found = deviations(curves)
    record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "compared_with": CREDIT,
        "seed": seed,
        "draws": {"random": paper.RANDOM_DRAWS, "directional": paper.DIRECTIONAL_DRAWS},
        "deviations": [asdict(row) for row in found],
        "other_curves": {name: values.tolist() for name, values in curves.items() if name not in PUBLISHED},
        "sha256": {name: sha256(data).hexdigest() for name, data in files.items()},
    }
    files[RECORD] = json.dumps(record, indent=1).encode() + b"\n"
    write_files({folder / name: data for name, data in files.items()}, overwrite=True)
    return found


def _check_writable(folder: Path, overwrite: bool) -> None:
    """Fail before the work, not after it. Files that an earlier run wrote, and nobody changed, may be replaced."""
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; --out takes a folder")
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise write_error(folder, error) from None
    if overwrite:
        return
    ours = _earlier_digests(folder)
    for name in (RECORD, TABLE, *FIGURES):
        path = folder / name
        if path.exists() and not (ours and (name == RECORD or ours.get(name) == sha256(read_bytes(path)).hexdigest())):
            raise InputError(
                f"{path} exists, and is not as `rishil reproduce` left it; choose another folder, or pass --overwrite"
            )


def _earlier_digests(folder: Path) -> dict[str, str]:
    try:
        record = read_json(folder / RECORD)
    except InputError:
        return {}
    known = (
        isinstance(record, dict) and record.get("format") == FORMAT and record.get("format_version") == FORMAT_VERSION
    )
    return record["sha256"] if known and isinstance(record.get("sha256"), dict) else {}
