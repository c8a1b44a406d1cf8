"""Surveyed positions of the receiver, as a list of stops or as a path with times, in any form that a table takes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rishil.files.array_columns import holds_arrays, read_array_columns
from rishil.files.columns import Column, described, log_account, pick, unused
from rishil.files.headers import Meaning, Naming, vocabulary, words
from rishil.files.numbers import METRES, SECONDS
from rishil.files.sheet import Layout, read_blocks
from rishil.files.text import PathLike, folded, read_bytes
from rishil.model.arrays import RealArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene

MAX_SURVEY_BYTES = 64 * 2**20

_OPTION = '--column "{}"'
_BARE = {"x": "x", "y": "y", "z": "z", "t": "time"}
_LABEL_WORDS = vocabulary("stop point place position pos location spot site mark id no nr number name label")


@dataclass(frozen=True, eq=False)
class Survey:
    positions_m: RealArray  # (N, 3)
    labels: list[str]
    times_s: RealArray | None = None  # (N,), rising, from the start of the run

    def position_at(self, time_s: float | None) -> RealArray | None:
        """On straight lines between the rows. None before the first and after the last."""
        assert self.times_s is not None
        if time_s is None or not self.times_s[0] <= time_s <= self.times_s[-1]:
            return None
        return np.array([np.interp(time_s, self.times_s, axis) for axis in self.positions_m.T])


class _Naming(Naming):
    """In a survey, a bare `y` is a coordinate and not a reading. A row of units may still complete it."""

    def meaning(self, name: str, number: int | None = None) -> Meaning:
        meaning = super().meaning(name, number)
        return Meaning(_BARE[folded(name)], rank=99) if folded(name) in _BARE and not meaning.named else meaning


def _has_coordinates(meanings: list[Meaning]) -> bool:
    return len({meaning.quantity for meaning in meanings} & set("xyz")) > 1


def load_survey(path: PathLike, scene: Scene, columns: Sequence[str] | None = None, timed: bool = False) -> Survey:
    """The rows of a table of `x_m`, `y_m` and `z_m`, and if it is `timed`, of `time_s`.

    A name with no unit is in metres or seconds. A coordinate that the region fixes may be left out. A file of bare
    numbers, or a single array, has the time first and then x, y and z.
    """
    data, naming = read_bytes(path, MAX_SURVEY_BYTES), _Naming(columns, _OPTION)
    bare = ["time_s"] * timed + ["x_m", "y_m", "z_m"]
    if holds_arrays(path):
        found = read_array_columns(path, data, _has_coordinates, naming)
        if not _has_coordinates([column.meaning for column in found]):
            found = _split_matrix(path, found, bare)
    else:
        found = _text_columns(path, data, naming, bare)
    naming.check_all_found(path)
    axes = [pick(found, axis) for axis in "xyz"]
    values = [_coordinate(path, scene, column, place) for place, column in enumerate(axes)]
    rows = max(map(len, values))
    if not rows or any(own.shape not in ((rows,), (1,)) for own in values):
        raise InputError(f"{path}: the coordinates must be lists of one length")
    clock, names = pick(found, "time") if timed else None, _label_column(unused(found, axes), rows)
    times_s = _times(path, clock, rows) if timed else None
    labels = [text or str(number) for number, text in enumerate(names.texts if names else [""] * rows, 1)]
    used = [column for column in (names, clock, *axes) if column]
    log_account(path, map(described, used), [column.name for column in unused(found, used)])
    return Survey(np.column_stack([np.broadcast_to(own, rows) for own in values]), labels, times_s)


def _text_columns(path: PathLike, data: bytes, naming: Naming, bare: list[str]) -> list[Column]:
    layout = Layout(_has_coordinates, ", ".join(f"`{name}`" for name in bare))
    try:
        blocks, _ = read_blocks(path, data, layout, naming)
    except InputError:
        with suppress(InputError):
            by_number = Naming([f"{number}={name}" for number, name in enumerate(bare, 1)], _OPTION)
            (block, *more), _ = read_blocks(path, data, layout, by_number)
            if not more and block.header == [f"column {number + 1}" for number in range(len(bare))]:
                return block.columns
        raise
    if len(blocks) > 1:
        raise InputError(f"{blocks[1].columns[0].source}, row {blocks[1].line}: a second table starts; keep one")
    return blocks[0].columns


def _split_matrix(path: PathLike, found: list[Column], bare: list[str]) -> list[Column]:
    """The one array of three or four columns as a column for each, followed by the other arrays."""
    names = bare[-3:] if pick(found, "time") else bare
    matrices = [column for column in found if len(column.shape) == 2 and column.shape[1] == len(names)]
    if len(matrices) != 1:
        raise InputError(f"{path} needs the arrays {', '.join(bare)}, or one array with those as its columns")
    matrix = np.asarray(matrices[0].cells)
    unit = next((word for word in words(matrices[0].name) if word in METRES), "m")
    meanings = [Meaning("time", "s") if name == "time_s" else Meaning(name[0], unit) for name in names]
    parts = zip(names, meanings, matrix.T, strict=True)
    return [Column(str(path), name, meaning, own.copy) for name, meaning, own in parts] + unused(found, matrices)


def _coordinate(path: PathLike, scene: Scene, column: Column | None, axis: int) -> RealArray:
    if column:
        unit = column.meaning.unit or "m"
        return column.reals(unit=unit) * METRES[unit]
    if scene.region is None or axis in scene.free_axes:
        raise InputError(f"{path} has no column `{'xyz'[axis]}_m`; add it, or name it as in {_OPTION.format('4=z_m')}")
    return np.array([scene.region.min_m[axis]])


def _times(path: PathLike, clock: Column | None, rows: int) -> RealArray:
    if clock is None:
        raise InputError(f"{path} has no column `time_s`, and a reference path needs the time of each position")
    times_s = clock.reals() * SECONDS[clock.meaning.unit or "s"]
    if times_s.shape != (rows,) or rows < 2:
        raise InputError(f"{path}: a reference path needs two positions or more, each with its time")
    if (back := np.diff(times_s) <= 0).any():
        raise InputError(f"{clock.where(int(back.argmax()) + 1)}: the times must rise from row to row")
    return times_s


def _label_column(others: list[Column], rows: int) -> Column | None:
    for column in others:
        named = column.meaning.quantity in ("fix", "label") or _LABEL_WORDS.issuperset(words(column.name) or [""])
        if named and (column.lines or np.prod(column.shape) == rows) and len(column.texts) == rows:
            return column
    return None
