"""The rows of a text file or a workbook, as lists of cells."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from rishil.files.arrays import Budget, damage_named, missing_extra
from rishil.files.text import PathLike, cleaned, open_text
from rishil.model.errors import InputError

MAX_LINES = 500_000
MAX_LINE_LENGTH = 2**20

Row = tuple[int, list[str]]  # its number, as an editor shows it, and its cells

_PRINTED_LIST = re.compile(r"[\d\s,.;\[\]]+|[\[\],\sTrueFals]+")


def text_lines(path: PathLike, data: bytes) -> Iterator[str]:
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise _too_many_lines(path)
    text = open_text(path, data)
    while line := text.readline(MAX_LINE_LENGTH + 1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"{path} has a line over the limit of {MAX_LINE_LENGTH:,} characters")
        yield cleaned(line)


def _too_many_lines(path: PathLike) -> InputError:
    return InputError(f"{path} is over the limit of {MAX_LINES:,} lines; split it")


def split(path: PathLike, lines: Iterable[str], separator: str, first: int = 1) -> Iterator[Row]:
    """Strict, since a quotation mark left open would swallow the rows below it."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    row_starts = True  # and is not the next line of a quoted cell, such as a printed matrix

    def tidied() -> Iterator[str]:
        nonlocal row_starts
        for line in lines:
            own, row_starts = _tidied(line, separator) if row_starts else line, False
            yield own

    reader, number = csv.reader(tidied(), delimiter=separator, skipinitialspace=True, strict=True), first
    try:
        for cells in reader:
            yield number, [cell.strip() for cell in cells]
            number, row_starts = first + reader.line_num, True
    except csv.Error:
        raise InputError(f"{path}, row {number}: a quotation mark is not closed, or text follows it") from None


def _tidied(line: str, separator: str) -> str:
    """A list that a script printed without quotation marks gets them, so that it stays one cell."""
    line = line.strip(" \n")
    if '"' in line:
        return line.replace(f'" {separator}', f'"{separator}') + "\n"
    start, end = line.find("["), line.rfind("]") + 1
    if 0 <= start < end - 2 and _PRINTED_LIST.fullmatch(line, start, end):
        before, after = line[:start], line[end:]
        if (before.rstrip(" ")[-1:] in separator and after.lstrip(" ")[:1] in separator) or separator == " ":
            line = f'{before}"{line[start:end]}"{after if separator == " " else after.lstrip(" ")}'
    return line + "\n"


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def workbook_sheets(path: PathLike, data: bytes) -> Iterator[tuple[str, Iterator[Row]]]:
    """Each sheet's title and rows. A formula is never run: it gives the value that the spreadsheet stored with it."""
    try:
        import defusedxml  # type: ignore[import-untyped]  # noqa: F401  # with it, openpyxl refuses XML entities
        import openpyxl
    except ImportError:
        raise missing_extra(f"{path} is a workbook", "save the sheet as CSV") from None
    with damage_named(path, "workbook"):
        entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
            raise InputError("it is not packed as a spreadsheet program packs it")
        Budget().spend(sum(entry.file_size for entry in entries))  # zipfile inflates no more than an entry declares
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        yield sheet.title, _sheet_rows(path, sheet)


def _sheet_rows(path: PathLike, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = sheet.iter_rows(values_only=True)
    for number in itertools.count(1):
        with damage_named(path, "workbook"):
            values = next(rows, None)
        if values is None:
            return
        if number > MAX_LINES and any(value is not None for value in values):
            raise _too_many_lines(path)
        if number > 2**20:  # the last row that a spreadsheet has
            return
        yield number, ["" if value is None else str(value).strip() for value in values]
