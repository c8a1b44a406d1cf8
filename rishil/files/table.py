"""Measurement tables: CSV, one row a slot, for data taken with other software."""

import cmath
import csv
import io
import math
from typing import Any

import numpy as np

from rishil.files import patterns
from rishil.files.frame import Frame
from rishil.files.text import PathLike, read_text
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.profiles import Slots
from rishil.model.scene import Scene


def load_table(path: PathLike, scene: Scene) -> list[Frame]:
    """One frame for each `fix` label, in order of first appearance."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * scene.elements))
    reader = csv.DictReader(io.StringIO(read_text(path)), restval="")
    names = set(reader.fieldnames or ())
    if "pattern" not in names or not ({"re", "im"} <= names or {"mag_db", "phase_deg"} <= names):
        raise InputError(f"{path}: the header needs `pattern`, and `re,im` or `mag_db,phase_deg`")
    groups: dict[str, list[Any]] = {}
    for row in reader:
        try:
            if "re" in names:
                value = complex(_number(row, "re"), _number(row, "im"))
            else:
                value = cmath.rect(10 ** (_number(row, "mag_db") / 20), math.radians(_number(row, "phase_deg")))
            time_s = _number(row, "time_s") if "time_s" in names else 0.0
            groups.setdefault(row.get("fix", "1"), []).append((patterns.decode(scene, row["pattern"]), value, time_s))
        except InputError as error:
            raise InputError(f"{path}, row {reader.line_num}: {error}") from None
    if not groups:
        raise InputError(f"{path} has a header but no rows")
    frames = []
    for label, rows in groups.items():
        check_slots(len(rows), scene.elements)
        profiles, samples, times = (np.array(column) for column in zip(*rows, strict=True))
        frames.append(Frame(label, Slots(profiles, samples, times if "time_s" in names else None)))
    return frames


def _number(row: dict[str, str], name: str) -> float:
    try:
        value = float(row[name])
    except ValueError:
        raise InputError(f"`{name}` is {row[name]!r}, which is not a number") from None
    if not math.isfinite(value):
        raise InputError(f"`{name}` is NaN or infinite; remove the row or measure it again")
    return value
