"""A user's own profiles, from a line of text, an array or a file."""

import logging
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files import literals, patterns
from rishil.files.array_columns import holds_arrays, read_array_columns
from rishil.files.columns import Column, joined, listed, log_account, pick, unused
from rishil.files.headers import Meaning, meaning_of
from rishil.files.pattern_columns import PatternNaming, array_profiles, either_way, is_key, square_warnings
from rishil.files.pattern_text import PatternText, resembles_pattern
from rishil.files.plan import is_plan, load_plan, plan_profiles
from rishil.files.rows import MAX_LINES, is_workbook, workbook_sheets
from rishil.files.sheet import Layout, read_blocks
from rishil.files.text import cleaned, open_text, read_bytes
from rishil.model.arrays import Array, IntArray
from rishil.model.errors import InputError
from rishil.model.profiles import as_profiles
from rishil.model.scene import Scene
from rishil.optimizer.plan import Plan

MAX_PATTERN_BYTES = 64 * 2**20

_FILE_NAME = re.compile(r"/|\\(?![rn](\\n)?['\"]?$)|\.[a-zA-Z]\w*$")
_RECORDS = re.compile(r"""\s*+(\w++\s*+=\s*+)?\[?\s*+\{\s*+["'\d][^\n:,\[{]*+:""")  # starts with a dictionary


@dataclass(frozen=True, eq=False)
class Patterns:
    profiles: Array  # (T, M)
    labels: list[str] | None = None  # one for each profile, if the file names them
    others: dict[str, list[str]] = field(default_factory=dict)  # a table's other columns, which may name them too


def read_patterns(source: Any, scene: Scene) -> Patterns:
    """One profile or many: from patterns as text, a file's name, an array, a list of either, or a plan.

    For several surfaces, `source` may also be a tuple with one array for each.
    """
    if isinstance(source, Plan):
        return Patterns(plan_profiles(source, scene))
    if isinstance(source, Path) or (isinstance(source, str) and _names_file(source)):
        return _from_file(Path(source), scene)
    if isinstance(source, str):
        return _from_text("\n".join(source.splitlines()), scene, "")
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


def look_up(names: Column, source: Any, scene: Scene) -> tuple[Array, IntArray]:
    """The profiles of `source`, and which of them each row of `names` means: by its label or else by its place."""
    book, where = read_patterns(source, scene), source if isinstance(source, str | Path) else "the patterns"
    wanted = list(map(_key, names.labels()))
    own = {"labels": book.labels} if book.labels else {}
    keys = {name: list(map(_key, texts)) for name, texts in (book.others | own).items()}
    named = keys.get(names.name)
    likely = [named] if named else sorted(keys.values(), key=lambda key: -len({*wanted}.intersection(key)))
    whole = [key for key in likely if {*wanted} <= {*key} and len({*key}) == len(key)]
    if len({tuple(map(_places(key).get, wanted)) for key in whole}) > 1:
        raise InputError(
            f"{where}: more than one of {listed(keys)} could name the patterns; call the right one {names.name!r}"
        )
    if whole or (likely and (named or not {*wanted}.isdisjoint(likely[0]))):
        labels = (whole or likely)[0]
    else:
        count = len(book.profiles)
        labels = [str(place + ("0" not in wanted)) for place in range(count)]
        if {*wanted} <= {*labels} and {"0", str(count)}.isdisjoint(wanted):
            raise InputError(
                f"{names.source}: `{names.name}` could count the {count} patterns of {where} from 0 or from 1; "
                "put each pattern's number in front of it there"
            )
    places = _places(labels)
    for row, key in enumerate(wanted):
        if key not in places:
            raise InputError(f"{names.where(row)}: there is no pattern {key[:40]!r} in {where}, only {listed(labels)}")
    for label, profile in zip(labels, book.profiles, strict=True):
        if (profile != book.profiles[places[label]]).any() and label in wanted:
            raise InputError(f"{where} has two different patterns named {label[:40]!r}; rename one")
    return book.profiles, np.array([places[key] for key in wanted])


def _key(label: str) -> str:
    """7, 7.0, 007, [7] and 7.000e+00 name the same pattern."""
    with suppress(ValueError):
        return f"{float(label.strip('[]#')) + 0:.15g}"
    return label.strip()


def _places(labels: list[str]) -> dict[str, int]:
    return {label: place for place, label in enumerate(labels)}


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
    data, naming = read_bytes(path, MAX_PATTERN_BYTES), PatternNaming(None, scene, grid=True)
    if holds_arrays(path):
        return _from_columns(read_array_columns(path, data, _has_patterns, naming), scene)
    if is_workbook(data):
        rows = next((rows for _, rows in workbook_sheets(path, data)), ())
        text = "\n".join("\t".join(filter(None, cells)).replace("\n", " ") for _, cells in rows).rstrip()
    else:
        text = cleaned(open_text(path, data).read())
    if _RECORDS.match(text):
        return _from_records(read_array_columns(path, data, _has_patterns, naming), text, scene, str(path))
    if text.count("\n") > MAX_LINES and not text.lstrip().startswith("["):
        raise InputError(f"{path} is over the limit of {MAX_LINES:,} lines; split it")
    if not any(_is_header(line, naming) for line in text[: 2**20].split("\n")[:20]):
        return _from_text(text, scene, str(path))
    blocks, _ = read_blocks(path, data, Layout(_has_patterns, "`pattern`"), naming)
    if len(blocks) > 1:
        raise InputError(f"{blocks[1].columns[0].source}, row {blocks[1].line}: a second table starts; keep one")
    return _from_columns(blocks[0].columns, scene)


def _is_header(line: str, naming: PatternNaming) -> bool:
    """Not a line such as `pattern 3: 0x…` or `patterns = [`."""
    if len(line) > 2**15 or line.lstrip().startswith(("[[", "{")):
        return False
    cells = [cell.strip() for cell in re.split(r"[,;\t|]| {2,}", line.strip("\r "))]
    if (len(cells) == 1 and line.startswith(("#", "%"))) or re.search(
        r"(?i)0x|=\s*([\[{]|$)|^[\w.]+\([^()]*\);?$", line
    ):
        return False
    if naming.series([cell.strip('"') for cell in cells] if len(cells) > 1 else line.split()):
        return True
    return len(line) < 1000 and any(meaning_of(cell).quantity == "pattern" for cell in cells)


def _from_records(columns: list[Column], text: str, scene: Scene, source: str) -> Patterns:
    """A dictionary holds the patterns under one name such as `patterns`, or else each under its own label."""
    if not any(column.meaning.quantity == "pattern" and not column.meaning.order for column in columns):
        try:
            return _from_text(text, scene, source)
        except InputError:
            likely = [c for c in columns if math.prod(c.shape) > 1 or resembles_pattern(" ".join(c.texts), scene)]
            if not _has_patterns([column.meaning for column in columns]) and len(likely) != 1:
                raise
    return _from_columns(columns, scene)


def _from_columns(columns: list[Column], scene: Scene) -> Patterns:
    if not columns:
        raise InputError("the file of patterns holds no plain array")
    columns = joined(columns, "pattern")
    names = pick(columns, "label")
    others = [column for column in columns if column is not names and math.prod(column.shape) > 1]
    pattern = pick(columns, "pattern") or (others[0] if len(others) == 1 else None)
    if pattern is None:
        held = listed(column.name for column in columns)
        raise InputError(f"{columns[0].source} needs one array, or one that is named `states`; it has {held}")
    if pattern.meaning.order and len(scene.surfaces) != pattern.shape[1] != scene.elements:
        rows = dict(zip(pattern.lines or range(1, len(pattern.texts) + 1), pattern.texts, strict=True))  # of grids
        return _from_text("\n".join(rows.get(line + 1, "") for line in range(max(rows))), scene, pattern.source)
    profiles = array_profiles(pattern, scene)
    if not pattern.meaning.order or pattern.name[0].isdigit():  # names such as e1, e2, … say which way it goes
        _warn(pattern.source, square_warnings(pattern.shape, scene))
    rest = [c for c in unused(columns, [pattern]) if len(c.lines) == len(profiles) or c.shape == (len(profiles),)]
    if names is None and pattern.lines and len(columns) == 2:  # the one other column, such as a beam's angle
        (names,) = rest
    if names and len(names.texts) != len(profiles):
        names = None
    labels = [text or str(number) for number, text in enumerate(names.texts, 1)] if names else None
    if left_out := unused(columns, [pattern, names]):
        log_account(pattern.source, [c.name for c in (pattern, names) if c], [column.name for column in left_out])
    return Patterns(profiles, labels, {c.name: c.texts for c in rest if c.lines or is_key(c.name)})


def _from_text(text: str, scene: Scene, source: str) -> Patterns:
    read = PatternText(scene, titled=bool(source))
    try:
        entries = read.entries(lines) if (lines := literals.statements(text)) else []
    except InputError as error:
        alone = "line 1: " * ("\n" not in text)
        raise InputError(f"{source}, {error}" if source else str(error).removeprefix(alone)) from None
    if not entries:
        raise InputError(f"{source or 'the text'} holds no pattern")
    profiles = np.array([profile for profile, _ in entries])
    patterns.check_unrounded(profiles)
    if read.left_out:
        log_account(source or "the text", ["the patterns"], read.left_out)
    if read.either_way:
        _warn(source or "the text", [either_way(f"{scene.elements} x {len(profiles)}", "row by row")])
    numbered = [label or str(number) for number, (_, label) in enumerate(entries, 1)]
    return Patterns(profiles, numbered if any(label for _, label in entries) else None)


def _warn(source: str, warnings: list[str]) -> None:
    for warning in warnings:
        logging.getLogger("rishil.files").warning("warning: %s: %s", source, warning)
