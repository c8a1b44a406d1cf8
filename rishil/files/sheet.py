"""Tables as spreadsheets, scripts, analyzers and field solvers save them: finds the header, and gives the columns.

A file may hold several blocks, each with a header of its own: the sheets of a workbook, an analyzer's channels, or
the runs of a solver's parameter sweep.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from rishil.files import numbers, preambles
from rishil.files.columns import Column
from rishil.files.headers import UNITS, Meaning, Naming, meaning_of, words
from rishil.files.literals import ERROR_CELL
from rishil.files.networks import network_format, network_rows
from rishil.files.rows import Row, is_workbook, split, text_lines, workbook_sheets
from rishil.files.text import PathLike, folded
from rishil.model.errors import InputError

MAX_CELLS = 10_000_000

_TITLE_LINES = 200  # how far down a header is sought
_LONGEST_HEADER = 2**15
_SEPARATORS = ",;\t| "  # spaces come last, or a title could pass for the header
_COMMENT = ("#", "%", "!")
_TEXT = ("pattern", "fix", "state", "file", "label", "prior")
_DATUM = re.compile(  # a number, perhaps complex or with a unit; a list of numbers; or hex
    r"""[\s'"=(\[{!#+−－-]*(0x\w+|[.,]?\d[\d\s.,;:eij*+()\[\]'"@-]*(db|dbm|deg|rad|[kmgt]?hz|°)?)""", re.IGNORECASE
)
_ERROR_CELL = re.compile(ERROR_CELL)
_MARKER = re.compile(r"BEGIN( \w+)?|END|[-=]{3,}")
_SUMMARY = {"total", "totals", "grandtotal", "sum", "summe", "mean", "average", "avg", "median", "std", "stdev"}


@dataclass(frozen=True)
class Layout:
    """How a reader recognises its header, and how it tells the user what a header must hold."""

    accepts: Callable[[list[Meaning]], bool]
    needs: str


@dataclass(eq=False)
class Block:
    header: list[str]
    line: int
    above: list[str]  # the title and comment lines before the header
    sheet: str = ""
    units: Row | None = None
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # rows of totals
    columns: list[Column] = field(default_factory=list)


def read_blocks(path: PathLike, data: bytes, layout: Layout, naming: Naming) -> tuple[list[Block], list[str]]:
    """The blocks with their columns, and the sheets and rows that were left out."""
    blocks: list[Block] = []
    left_out: list[str] = []
    seen: list[list[Row]] = []
    for title, tops, body in _sources(path, data):
        seen += tops.values()
        found = None if naming.ignores(title) else _find_header(tops, layout, naming)
        if found is None:
            left_out.append(f"the sheet {title}")
            continue
        separator, first = found
        first.sheet = title
        for block in _fill(path, first, body(separator, first.line), separator, layout, naming):
            block.columns = _columns(f"{path}, sheet {title!r}" if title else str(path), block, separator, naming)
            left_out += block.left_out
            blocks.append(block)
    if not blocks:
        titles = (cells for top in seen for _, cells in top if sum(cell[:1].isalpha() for cell in cells) > 1)
        likeliest = max(titles, key=lambda cells: sum(bool(meaning_of(cell).quantity) for cell in cells), default=[])
        has = f"; found {', '.join(repr(cell[:20]) for cell in likeliest[:8])}" * bool(likeliest)
        remedy = f"Name other columns by header or by number, as in {naming.example('2=mag_db')}"
        raise InputError(f"{path}: the header needs {layout.needs}{has}. {remedy}")
    if not any(block.lines for block in blocks):
        raise InputError(f"{path} has a header but no rows")
    return [block for block in blocks if block.lines], left_out


def _sources(
    path: PathLike, data: bytes
) -> Iterator[tuple[str, dict[str, list[Row]], Callable[[str, int], Iterable[Row]]]]:
    """For each sheet: its title, its first rows as each separator cuts them, and a way to get the rows below one."""
    if is_workbook(data):
        for title, rows in workbook_sheets(path, data):
            head = list(itertools.islice(rows, _TITLE_LINES))
            yield title, {"\t": head}, partial(_below, itertools.chain(head, rows))
        return
    if kind := network_format(path, data):
        table = list(network_rows(path, data, kind))
        yield "", {"\t": table[:2]}, partial(_below, table)
        return
    lines = text_lines(path, data)
    top = list(itertools.islice(lines, _TITLE_LINES))
    tops: dict[str, list[Row]] = {separator: [] for separator in _SEPARATORS}
    for separator, (number, line) in itertools.product(_SEPARATORS, enumerate(top, 1)):
        if separator not in line:
            tops[separator].append((number, [line.strip()[:_LONGEST_HEADER]]))
        elif len(line) > _LONGEST_HEADER:
            tops[separator].append((number, ["0", "0"]))  # only a row of data is so long
        else:
            with suppress(InputError):
                tops[separator] += split(path, [line], separator, number)
    yield "", tops, lambda separator, line: split(path, itertools.chain(top[line:], lines), separator, line + 1)


def _below(rows: Iterable[Row], _separator: str, line: int) -> Iterator[Row]:
    return (row for row in rows if row[0] > line)


def _find_header(tops: dict[str, list[Row]], layout: Layout, naming: Naming) -> tuple[str, Block] | None:
    """The header that stands right above rows of data with the same separator; failing that, any line like one."""
    found: list[tuple[int, str, Row]] = []
    for separator, top in tops.items():
        header: Row | None = None
        for row in top:
            cells = row[1]
            if header and _only_units(cells):
                continue
            if _is_header(_names(cells, separator), layout, naming):
                found.append((1, separator, row))
                header = header if header and _is_comment(cells) and not _is_comment(header[1]) else row
            elif len(cells) > 1 and any(map(_DATUM.fullmatch, cells)) and not _holds_no_data(cells):
                if header:
                    found.append((0, separator, header))
                    break
                if naming.numbers_columns and all(map(_DATUM.fullmatch, filter(None, cells))):  # it has no header
                    found.append((2, separator, (row[0] - 1, [f"column {n + 1}" for n in range(len(cells))])))
            elif not _holds_no_data(cells):
                header = None
        if any(quality == 0 for quality, _, _ in found):
            break
    if not found:
        return None
    _, separator, (line, cells) = min(found, key=lambda candidate: candidate[0])
    above = [separator.join(cells) for number, cells in tops[separator] if number < line]
    return separator, Block(_names(cells, separator), line, above)


def _names(cells: list[str], separator: str) -> list[str]:
    """A header's cells without a comment mark, and joined again where the separator cut a name such as `S(1,1)`."""
    if _is_comment(cells):
        cells = [cells[0].lstrip("#%! ").removeprefix("DATA ").strip('"'), *cells[1:]]
    names: list[str] = []
    for cell in cells:
        last = names[-1][-200:] if names else ""
        in_brackets = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        cut = separator == " " and (cell.startswith(("/", "(", "[")) or last.endswith("/"))
        if names and (cut or (in_brackets and (separator == " " or ")" in cell or "]" in cell))):
            names[-1] += separator + cell
        elif cell or separator != " ":
            names.append(cell)
    return names


def _is_header(names: list[str], layout: Layout, naming: Naming) -> bool:
    series = naming.series(names)
    others = [name for place, name in enumerate(names) if name and place not in series]
    if (others or not series) and 2 * sum(bool(_DATUM.fullmatch(name)) for name in others) >= len(others):
        return False
    return layout.accepts(naming.meanings(names))


def _is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith(_COMMENT) and not _ERROR_CELL.fullmatch(cells[0])


def _holds_no_data(cells: list[str]) -> bool:
    """An empty row, a marker such as END, or a comment. `!0x…` is a pattern, and `#1` beside numbers is a label."""
    if _is_comment(cells):
        if cells[0][1:3].lower() == "0x":
            return False
        setting = cells[0].startswith("!") or cells[0].endswith(":")  # such as !PORT:,1,2
        return setting or not cells[0].strip("#%!") or not any(map(_DATUM.fullmatch, cells[1:]))
    return not any(cells) or bool(_MARKER.fullmatch(" ".join(filter(None, cells))))


def _only_units(cells: list[str]) -> bool:
    return all(set(words(cell)) <= UNITS for cell in cells)


def _fill(
    path: PathLike, block: Block, rows: Iterable[Row], separator: str, layout: Layout, naming: Naming
) -> list[Block]:
    """Share out the rows below the first header. The same header again, where two files were joined, is skipped."""
    blocks, count = [block], 0
    above: list[str] = []
    for line, cells in rows:
        if (count := count + len(cells)) > MAX_CELLS:
            raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells; split it")
        if _is_comment(cells) or not any(map(_DATUM.fullmatch, cells)):
            names = _names(cells, separator)
            if not block.rows and not block.units and not _holds_no_data(cells) and _is_units(cells, block.header):
                block.units = line, cells
                continue
            same = list(filter(None, names)) == list(filter(None, block.header))
            if same and preambles.run_of(above) in ({}, preambles.run_of(block.above)):
                continue
            if same or (block.rows and _is_new_header(cells, names, block, layout, naming)):
                blocks.append(block := Block(names, line, above, block.sheet))
                above = []
                continue
            if _holds_no_data(cells):
                above += [separator.join(cells)] * any(cells)
                continue
        if not block.rows:
            block.header = preambles.widened(block.header, above, cells, separator)
        _check_width(f"{path}, row {line}", cells, block.header, separator)
        block.lines.append(line)
        block.rows.append(cells)
        above = []
    return blocks


def _is_new_header(cells: list[str], names: list[str], block: Block, layout: Layout, naming: Naming) -> bool:
    """A comment can mention quantities too, so it must begin as the header before it does."""
    return (not _is_comment(cells) or names[:1] == block.header[:1]) and _is_header(names, layout, naming)


def _is_units(cells: list[str], header: list[str]) -> bool:
    texts = [cell for name, cell in zip(header, cells, strict=False) if meaning_of(name).quantity in _TEXT]
    if any(map(_ERROR_CELL.fullmatch, cells)):
        return False
    return not any(map(str.isdigit, "".join(cells))) and not {*map(folded, texts)} - {"", "hex", "text"}


def _check_width(where: str, cells: list[str], header: list[str], separator: str) -> None:
    """A note beside the table does no harm, but a number that the separator cut in two does."""
    if len(cells) <= len(header) and header[-1]:
        return
    named = max((place + 1 for place, name in enumerate(header) if name), default=0)
    spill = "".join(cells[named:])
    if spill and (any(cells[len(header) :]) or (separator == "," and spill[0].isdigit())):
        hint = "; with decimal commas, separate the columns by semicolons" * (separator == ",")
        raise InputError(f"{where}: it has more cells than the header has names{hint}")


def _columns(source: str, block: Block, separator: str, naming: Naming) -> list[Column]:
    meanings = naming.meanings(block.header)
    meanings = preambles.with_headings("".join(block.above[-1:]).split(separator), meanings)
    meanings = _with_units(source, block, preambles.completed(block.above, meanings))
    while len(block.rows) > 2 and folded(title := next(filter(None, block.rows[-1]), "")) in _SUMMARY:
        patterns = [cell for cell, m in zip(block.rows[-1], meanings, strict=False) if m.quantity == "pattern"]
        if title in block.rows[-2] or any(cell.startswith(("'", "[", "0x")) for cell in patterns):
            break  # it is the label of a slot
        block.left_out.append(f"row {block.lines.pop()} ({title})")
        block.rows.pop()
    if len(block.rows) * len(meanings) > MAX_CELLS:
        raise InputError(f"{source} is over the limit of {MAX_CELLS:,} cells; split it")
    cells = [[row[place] if place < len(row) else "" for row in block.rows] for place in range(len(meanings))]
    block.rows = []
    numeric = (own for own, meaning in zip(cells, meanings, strict=True) if meaning.quantity not in ("", *_TEXT))
    mark = numbers.decimal_mark(itertools.chain.from_iterable(numeric), "," if separator == ";" else ".")
    columns = [
        Column(source, name or f"column {number}", meaning, own.copy, block.lines, mark)
        for number, (name, meaning, own) in enumerate(zip(block.header, meanings, cells, strict=True), 1)
        if name or any(own)
    ]
    return with_axes(preambles.with_formats(columns))


def with_axes(columns: list[Column]) -> list[Column]:
    """Each column goes with the nearest frequency column on its left, as where every trace has its own."""
    axes = [column for column in columns if column.meaning.quantity == "frequency"]
    axes = [column for column in axes if column.meaning.named] or axes
    axes = [column for column in axes if not column.meaning.rank] or axes
    axis, joined = axes[0] if axes else None, []
    for column in columns:
        axis = column if column in axes else axis
        joined.append(column if column.meaning.quantity == "frequency" else replace(column, axis=axis))
    return joined


def _with_units(source: str, block: Block, meanings: list[Meaning]) -> list[Meaning]:
    """A row of units under the header may complete a name, but not contradict it."""
    line, cells = block.units or (0, [])
    for place, (name, meaning, cell) in enumerate(zip(block.header, meanings, cells, strict=False)):
        if meaning.named or meaning.quantity in (*_TEXT, "re", "im", "i", "q") or not words(cell):
            continue
        if not meaning.unit:
            meanings[place] = completed if (completed := meaning_of(f"{name} ({cell})")).unit else meaning
        elif words(cell) != [meaning.unit]:
            raise InputError(
                f"{source}, row {line}: {name!r} is read in {meaning.unit}, but this row says {cell[:20]!r}; "
                "put the unit in the column's name"
            )
    return meanings
