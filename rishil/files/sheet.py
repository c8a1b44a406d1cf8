"""Tables of text as spreadsheets and scripts save them: finds the header and the separator, and reads columns."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TextIO

import numpy as np

from rishil.files import numbers
from rishil.files.text import PathLike, folded, mended, open_text, read_bytes
from rishil.model.arrays import Array
from rishil.model.errors import InputError

MAX_LINES = 500_000
MAX_LINE_LENGTH = 2**20
_TITLE_LINES = 100
_LONGEST_HEADER = 2**14
_SEPARATORS = ",;\t| "  # spaces come last, or a title could pass for the header
_TEXT_COLUMNS = ("pattern", "fix", "state")
_WHOLE = re.compile(r"\d+[.,]0")
_UNIT_NAMES = {"degree": "deg", "degrees": "deg", "radians": "rad", "sec": "s", "seconds": "s"}

# From the folded names of a row: the columns to read, as {our name: its name}, or nothing if this is no header.
Chooser = Callable[[list[str]], dict[str, str]]


@dataclass(frozen=True, eq=False)
class Sheet:
    path: PathLike
    header: list[str]  # as written
    separator: str
    lines: list[int]  # each row's number, as an editor shows it
    columns: dict[str, list[str]]

    def read(self, name: str, parse: Callable[[str], Any]) -> list[Any]:
        values = []
        for line, cell in zip(self.lines, self.columns[name], strict=True):
            try:
                values.append(parse(cell))
            except InputError as error:
                subject = f"`{name}` " if str(error).startswith("is ") else ""
                raise InputError(f"{self.path}, row {line}: {subject}{error}") from None
        return values

    def reals(self, name: str) -> Array:
        """A cell may repeat the unit that the name ends in."""
        unit = name.rpartition("_")[2] if "_" in name else ""
        return np.array(self.read(name, lambda cell: numbers.real(cell, self.mark, unit)))

    def complexes(self, name: str) -> Array:
        return np.array(self.read(name, lambda cell: numbers.complex_number(cell, self.mark)), complex)

    def labels(self, name: str) -> list[str]:
        labels: list[str] = self.read(name, _label)
        # Whole numbers that went through a column of floats, as 1.0 and 2.0.
        return [label[:-2] for label in labels] if all(map(_WHOLE.fullmatch, labels)) else labels

    @cached_property
    def mark(self) -> str:
        cells = (cells for name, cells in self.columns.items() if name not in _TEXT_COLUMNS)
        return numbers.decimal_mark(itertools.chain(*cells), "," if self.separator == ";" else ".")


def read_sheet(path: PathLike, choose: Chooser, needs: str, most_bytes: int, most_rows: int) -> Sheet:
    """The columns that `choose` picks. `needs` tells the user what a header must hold."""
    data = read_bytes(path, most_bytes)
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise InputError(f"{path} is over the limit of {MAX_LINES:,} lines; split it")
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    source = _lines(path, open_text(path, data))
    top = list(itertools.islice(source, _TITLE_LINES))
    above, separator, header, places = _find_header(path, top, choose, needs)
    sheet = Sheet(path, header, separator, [], {name: [] for name in places})
    named = max(place for place, name in enumerate(header) if name) + 1
    reader, line = _split(itertools.chain(top[above:], source), separator), above + 1
    try:
        for cells in reader:
            filled = "".join(cells).strip() and not _is_aside(cells, header, places)
            if filled and (sheet.lines or not _is_units(cells, header, places, f"{path}, row {line}")):
                if len(sheet.lines) == most_rows:
                    raise InputError(f"{path} is over the limit of {most_rows:,} rows; split it")
                # A named column is safe from a note beside the table, but not from a number cut in two.
                spill = "".join(cells[named:]).strip()
                if spill and ("".join(cells[len(header) :]).strip() or (separator == "," and spill[0].isdigit())):
                    hint = "; with decimal commas, separate the columns by semicolons" * (separator == ",")
                    raise InputError(f"{path}, row {line}: it has more cells than the header has names{hint}")
                sheet.lines.append(line)
                for name, place in places.items():
                    sheet.columns[name].append(cells[place].strip() if place < len(cells) else "")
            line = above + reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, row {line}: a quotation mark is not closed, or text follows it") from None
    if not sheet.lines:
        raise InputError(f"{path} has a header but no rows")
    return sheet


def _lines(path: PathLike, text: TextIO) -> Iterator[str]:
    while line := text.readline(MAX_LINE_LENGTH + 1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"{path} has a line over the limit of {MAX_LINE_LENGTH:,} characters")
        yield mended(line)


def _split(lines: Iterator[str], separator: str) -> Any:
    """Strict, since a quotation mark left open would swallow the rows below it."""
    tidy = (line.strip(" \n").replace(f'" {separator}', f'"{separator}') + "\n" for line in lines)
    return csv.reader(tidy, delimiter=separator, skipinitialspace=True, strict=True)


def _find_header(
    path: PathLike, top: list[str], choose: Chooser, needs: str
) -> tuple[int, str, list[str], dict[str, int]]:
    """The header's line number, the separator, the header's cells and the place of each chosen column."""
    short = [(number, line.lstrip("#%")) for number, line in enumerate(top, 1) if len(line) < _LONGEST_HEADER]
    likeliest: list[str] = []
    for separator, (number, line) in itertools.product(_SEPARATORS, short):
        try:
            header = [cell.strip() for cell in next(_split(iter([line]), separator))]
        except csv.Error:
            continue
        if len(header) < 2:
            continue
        names = [folded(cell) for cell in header]
        if chosen := choose(names):
            for name in chosen.values():
                if names.count(name) > 1:
                    raise InputError(f"{path}, row {number}: two columns are named {header[names.index(name)]!r}")
            return number, separator, header, {ours: names.index(name) for ours, name in chosen.items()}
        if not likeliest and sum(name[:1].isalpha() for name in names) > 1:
            likeliest = header
    found = f"; found {', '.join(repr(cell[:20]) for cell in likeliest[:8])}" if likeliest else ""
    raise InputError(f"{path}: the header needs {needs}{found}")


def _is_aside(cells: list[str], header: list[str], places: dict[str, int]) -> bool:
    """A comment, or the header again where two files were joined."""
    if cells[0].startswith(("#", "%")) and not "".join(cells[1:]).strip():
        return True
    return all(place < len(cells) and cells[place].strip() == header[place] for place in places.values())


def _is_units(cells: list[str], header: list[str], places: dict[str, int], where: str) -> bool:
    """A row of units under the header. The names settle the units, so it may only repeat them."""
    units = {name: folded(cells[place]) if place < len(cells) else "" for name, place in places.items()}
    if any(map(str.isdigit, "".join(units.values()))) or any(units.get(name) for name in _TEXT_COLUMNS):
        return False
    for name, unit in units.items():
        if "_" in name and unit and not name.endswith(("_re", "_im", "_value")):
            own = name.rpartition("_")[2]
            if _UNIT_NAMES.get(unit, unit) != own:
                raise InputError(
                    f"{where}: {header[places[name]]!r} is read in {own}, but this row says "
                    f"{cells[places[name]].strip()[:20]!r}; put the unit in the column's name"
                )
    return True


def _label(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell.strip("\0"))
    if not cell:
        raise InputError("is empty; fill it in on every row")
    return cell
