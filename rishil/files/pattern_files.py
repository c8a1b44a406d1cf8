"""A user's own profiles, from a line of text, an array or a file."""

import itertools
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files import patterns
from rishil.files.array_columns import holds_arrays, read_array_columns
from rishil.files.columns import Column, listed, log_account, pick, unused
from rishil.files.headers import Meaning, Naming, meaning_of
from rishil.files.plan import is_plan, load_plan, plan_profiles
from rishil.files.rows import is_workbook, text_lines, workbook_sheets
from rishil.files.sheet import Layout, read_blocks
from rishil.files.text import read_bytes
from rishil.model.arrays import Array, IntArray
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.profiles import as_profiles
from rishil.model.scene import Scene
from rishil.optimizer.plan import Plan

MAX_PATTERN_BYTES = 64 * 2**20

_FILE_NAME = re.compile(r"/|\\(?![rn](\\n)?['\"]?$)|\.[a-zA-Z]\w*$")
# Comments, but not #0X…, which is how a board returns its pattern; and what numpy prints around an array.
_NOT_PATTERN = re.compile(r"(^|\s)(#(?!0[Xx][0-9A-Fa-f]+\s*$)|%).*|^array\(|, *dtype=\w+\)")
_BREAK = re.compile(r"\s*[,;\t:=]\s*|\s+")

Line = tuple[int, str]  # its number, and its text


@dataclass(frozen=True, eq=False)
class Patterns:
    profiles: Array  # (T, M)
    labels: list[str] | None = None  # one for each profile, if the file names them


def read_patterns(source: Any, scene: Scene) -> Patterns:
    """One profile or many: from patterns as text, a file's name, an array, a list of either, or a plan.

    For several surfaces, `source` may also be a tuple with one array for each.
    """
    if isinstance(source, Plan):
        return Patterns(plan_profiles(source, scene))
    if isinstance(source, Path) or (isinstance(source, str) and _names_file(source)):
        return _from_file(Path(source), scene)
    if isinstance(source, str):
        return _from_lines(list(enumerate(source.splitlines(), 1)), scene, "")
    if len(scene.surfaces) > 1 and isinstance(source, tuple | list) and _one_for_each_surface(source, scene):
        parts = [np.reshape(part, (-1, surface.elements)) for surface, part in zip(scene.surfaces, source, strict=True)]
        return Patterns(as_profiles(scene, parts))
    try:
        array = np.asarray(source)
    except ValueError:  # profiles in different forms
        array = np.fromiter(source, object, len(source))
    try:
        return Patterns(patterns.from_array(scene, array))
    except InputError:
        raise
    except ValueError:
        raise InputError("the rows of a pattern differ in length") from None


def distinct_profiles(column: Column, scene: Scene) -> tuple[Array, IntArray]:
    """The different profiles in a column of text, (K, M), and which of them each row has. A sweep repeats its own."""
    by_text: dict[str, int] = {}
    by_states: dict[bytes, int] = {}
    profiles: list[Array] = []

    def number_of(cell: str) -> int:
        if cell not in by_text:
            profile = patterns.from_cell(scene, cell)
            by_text[cell] = by_states.setdefault(profile.tobytes(), len(profiles))
            if by_text[cell] == len(profiles):
                profiles.append(profile)
                check_slots(len(profiles), scene.elements)
        return by_text[cell]

    which = np.array(column.read(number_of))
    distinct = np.array(profiles)
    try:
        patterns.check_unrounded(distinct)
    except InputError as error:
        raise InputError(f"{column.source}, rows {column.lines[0]} to {column.lines[-1]}: {error}") from None
    return distinct, which


def _names_file(text: str) -> bool:
    if "\n" in text or "[" in text:
        return False
    with suppress(OSError, ValueError):  # a pattern is often too long for a file's name
        if Path(text).is_file():
            return True
    return bool(_FILE_NAME.search(text))


def _one_for_each_surface(source: Any, scene: Scene) -> bool:
    with suppress(ValueError):
        return all(
            np.shape(part)[-2:] == (surface.rows, surface.columns) or np.shape(part)[-1:] == (surface.elements,)
            for surface, part in zip(scene.surfaces, source, strict=True)
        )
    return False


def _has_patterns(meanings: list[Meaning]) -> bool:
    return any(meaning.quantity == "pattern" for meaning in meanings)


def _from_file(path: Path, scene: Scene) -> Patterns:
    if is_plan(path):
        return read_patterns(load_plan(path), scene)
    data, naming = read_bytes(path, MAX_PATTERN_BYTES), Naming(None, "--column {}")
    if holds_arrays(path):
        return _from_columns(read_array_columns(path, data, _has_patterns, naming), scene)
    if is_workbook(data):
        rows = next((rows for _, rows in workbook_sheets(path, data)), ())
        lines = [(number, "\t".join(filter(None, cells))) for number, cells in rows]
    else:
        lines = list(enumerate(text_lines(path, data), 1))
    top = (line for _, line in lines[:20] if len(line) < 1000)
    if not any(_is_header(line) for line in top):
        return _from_lines(lines, scene, f"{path}, ")
    blocks, _ = read_blocks(path, data, Layout(_has_patterns, "`pattern`"), naming)
    if len(blocks) > 1:
        raise InputError(f"{blocks[1].columns[0].source}, row {blocks[1].line}: a second table starts; keep one")
    return _from_columns(blocks[0].columns, scene)


def _is_header(line: str) -> bool:
    """Not a line such as `pattern 3: 0x…`."""
    cells = [cell.strip() for cell in re.split(r"[,;\t|]| {2,}", line.strip())]
    plain = len(cells) == 1 and line.startswith(("#", "%"))
    return not plain and any(meaning_of(cell).quantity == "pattern" for cell in cells) and "0x" not in line.lower()


def _from_columns(columns: list[Column], scene: Scene) -> Patterns:
    if not columns:
        raise InputError("the file of patterns holds no plain array")
    names = pick(columns, "label")
    others = [column for column in columns if column is not names and math.prod(column.shape) > 1]
    pattern = pick(columns, "pattern") or (others[0] if len(others) == 1 else None)
    if pattern is None:
        held = listed(column.name for column in columns)
        raise InputError(f"{columns[0].source} needs one array, or one that is named `states`; it has {held}")
    if pattern.lines:
        if names is None and len(columns) == 2:  # the one other column, such as a beam's angle
            (names,) = unused(columns, [pattern])
        distinct, which = distinct_profiles(pattern, scene)
        check_slots(len(which), scene.elements)
        profiles = distinct[which]
    else:
        profiles = array_profiles(pattern, scene)
    if names and len(names.texts) != len(profiles):
        names = None
    labels = [text or str(number) for number, text in enumerate(names.texts, 1)] if names else None
    if rest := unused(columns, [pattern, names]):
        log_account(pattern.source, [c.name for c in (pattern, names) if c], [column.name for column in rest])
    return Patterns(profiles, labels)


def array_profiles(column: Column, scene: Scene, count: int | None = None) -> Array:
    states = np.asarray(column.cells)
    try:
        return patterns.from_array(scene, states, count, matlab=column.source.lower().endswith(".mat"))
    except InputError as error:
        raise InputError(f"{column.source}: {error}") from None


def _from_lines(lines: list[Line], scene: Scene, source: str) -> Patterns:
    """One pattern a line, perhaps with a label before or after it; or grids, with one row of elements a line."""
    lines = [(number, text) for number, line in lines if (text := _NOT_PATTERN.sub("", line).strip()).strip(",;[] \t")]
    if not lines:
        raise InputError(f"{source.removesuffix(', ') or 'the text'} holds no pattern")
    titles = list(itertools.takewhile(lambda line: source and _is_title(line[1], scene), lines[:-1]))
    if titles:
        log_account(source.removesuffix(", "), ["the patterns"], [f"line {number}" for number, _ in titles])
    lines = _grids_joined(lines[len(titles) :], scene, source)
    check_slots(len(lines), scene.elements)
    profiles, labels = [], []
    for number, text in lines:
        try:
            profile, label = _labelled(text, scene)
        except InputError as error:
            raise InputError(f"{source}line {number}: {error}" if source or len(lines) > 1 else str(error)) from None
        profiles.append(profile)
        labels.append(label)
    patterns.check_unrounded(np.array(profiles))
    numbered = [label or str(number) for number, label in enumerate(labels, 1)]
    return Patterns(np.array(profiles), numbered if any(labels) else None)


def _is_title(text: str, scene: Scene) -> bool:
    """A line of words above the patterns. One that may be a damaged pattern is none."""
    letters = len(re.findall(r"[^\W\d_]", re.sub(r"(?i)true|false", "", text)))
    if "0x" in text.lower() or letters <= sum(map(str.isdigit, text)) or len(text) >= 200 or text.isalnum():
        return False
    try:
        _labelled(text, scene)
    except InputError:
        return True
    return False


def _grids_joined(lines: list[Line], scene: Scene, source: str) -> list[Line]:
    """If the first line is one row of the surface, or one element, each run of lines that makes a profile is joined."""
    widths = [surface.columns for surface in scene.surfaces for _ in range(surface.rows)]
    if _width(lines[0][1]) == 1 and len(lines) == scene.elements:
        widths = [1] * scene.elements
    if len(widths) == 1 or _width(lines[0][1]) != widths[0]:
        return lines
    for place, (number, text) in enumerate(lines):
        if _width(text) != (needed := widths[place % len(widths)]):
            raise InputError(f"{source}line {number}: the row has {_width(text)} elements, not {needed}")
    if len(lines) % len(widths):
        raise InputError(f"{source}the grid has {len(lines)} rows, but a profile has {len(widths)}")
    starts = range(0, len(lines), len(widths))
    return [(lines[start][0], " ".join(text for _, text in lines[start : start + len(widths)])) for start in starts]


def _width(text: str) -> int:
    """The elements in one row of a grid."""
    cells = re.findall(r"[^\s,;\[\]()'\"]+", text)
    if any(cell[:2].lower() == "0x" or cell.startswith(("!", "#")) for cell in cells):
        return 0
    return len(cells[0]) if len(cells) == 1 and cells[0].isalnum() else len(cells)


def _labelled(text: str, scene: Scene) -> tuple[Array, str]:
    """A label stands apart from a pattern that is written in one piece, or in brackets."""
    try:
        return patterns.from_cell(scene, text), ""
    except InputError:
        breaks = list(_BREAK.finditer(text.rstrip(",;")))
        ways = [(text[found.end() :], text[: found.start()]) for found in breaks[-1:]]
        ways += [(text[: found.start()], text[found.end() :]) for found in breaks[:1]]
        if "[" in text[1:]:
            ways.append((text[text.index("[") :], text[: text.index("[")]))
        for pattern, label in ways:
            with suppress(InputError):
                return patterns.from_cell(scene, pattern), label.strip(' \t,;:="')
        raise
