"""Named values in text, as variables for the array reader: JSON, one record a line, or a program's assignments."""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np

from rishil.files import literals, numbers
from rishil.files.arrays import MAX_VARIABLES, StoredArray, Variable, too_many_variables
from rishil.files.headers import meaning_of
from rishil.files.literals import Line
from rishil.files.rows import MAX_LINES
from rishil.model.errors import InputError

_ASSIGNS = r"=|(?<!\d):|:(?!\d\d\b)"  # and is not within a time of day
_KEY = re.compile(rf"""(?:{literals.STRING}|(?:(?i:[tr]x|noise|source) )?[\w.]+(?: ?[(\[][^()\[\]]*[)\]])*)$""")
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,10})|[+-]?(\d+\.\d*|\.\d+)([eE][+-]?\d+)?|[+-]?\d{1,3}[eE][+-]?\d{1,3}")
_WORDS = {"true": True, "false": False, "none": None, "null": None, "nan": None}


def text_variables(text: str) -> list[Variable]:
    """Each line that names no value becomes an empty variable, so that it is reported as left out."""
    with suppress(ValueError, RecursionError):
        return _fields("", _as_columns(json.loads(text), top=True))
    rows: list[Any] = []
    left_out, joins = [], False
    lines = literals.statements(text)
    if len(lines) > MAX_LINES:
        raise InputError(f"it is over the limit of {MAX_LINES:,} lines; split it")
    for number, statement in lines:
        line = number, statement.rstrip(",;")
        if literals.inside(line):
            rows.append(_value(line))
            joins = False
        elif not (members := _members(line, 0)):
            left_out.append(f"line {number}")
        elif joins and rows[-1].keys().isdisjoint(members):  # a record goes on until a name comes again
            rows[-1] |= members
        else:
            rows.append(members)
            joins = True
    if len(left_out) > len(lines) / 2 and not any(isinstance(v, list) for r in rows[:1] for v in _values(r)):
        return []  # a table, whose title has a colon
    return _fields("", _as_columns(rows[0] if len(rows) == 1 else rows, top=True)) + [
        _variable(name, []) for name in left_out[:MAX_VARIABLES]
    ]


def _values(row: Any) -> Any:
    return row.values() if isinstance(row, dict) else ()


def _value(line: Line, depth: int = 0) -> Any:
    """A number, a text, a list or a dictionary. Digits that may be a pattern stay text."""
    text = line[1]
    if _NUMBER.fullmatch(text):
        return float(text) if text.lstrip("+-").strip("0123456789") else int(text)
    if text.startswith(("[", "{")):
        with suppress(ValueError, RecursionError):
            return json.loads(text)
    if re.fullmatch(r"\(?[\d.eE+ -]*\d[ij]\)?", text):
        return numbers.complex_number(text)
    if (inner := literals.inside(line)) is None or depth > literals.DEEPEST:
        return _WORDS.get(text.lower(), literals.unquoted(re.sub(r"^([-\d.e]+\.\d*)f$", r"\1", text)))
    if text.startswith("{") and (members := _members(inner, depth + 1)):
        return members
    # MATLAB ends the rows of a matrix with a semicolon, or with the line.
    one_width = len({len(row.split()) for row in inner[1].strip().split("\n")}) == 1  # and not a wrapped vector
    in_rows = ";" in text or (one_width and not re.search(r"[,\[]", inner[1]))
    items = literals.pieces(inner, r"[;\n]" if in_rows else ",")
    if in_rows and len(items) > 1:
        rows = [_value((n, f"[{row}]"), depth + 1) for n, row in items]
        return [row[0] if isinstance(row, list) and len(row) == 1 else row for row in rows]
    if len(items) == 1:
        items = literals.pieces(inner, r"[,;]|(?<![\s+-])\s++(?![+-]\s|\s*[+-][\d.e]+j)")
    values = [_value(item, depth + 1) for item in items]
    return values[0] if len(values) == 1 and text[0] not in "[{" else values


def _members(line: Line, depth: int) -> dict[str, Any]:
    """Of `name: value, name: value`, `name=value name=value`, or a declaration."""
    (_, before), *rest = literals.pieces(line, _ASSIGNS) or [line]
    members: dict[str, Any] = {}
    key = _last_key(before)[1]
    for place, (number, text) in enumerate(rest, 1):
        value, following = _last_key(text) if place < len(rest) else (text, "")
        if key in members:
            raise InputError(f"line {number}: {key[:40]!r} is given twice")
        if key:
            members[key] = _value((number, value.strip(" \t\n\f,;|")), depth + 1)
        key = following
    return members


def _last_key(text: str) -> tuple[str, str]:
    """What stands before the name that ends `text`, and that name without the sizes of a C array."""
    found = _KEY.search(text, max(len(text) - 100, 0))
    return (text[: found.start()], re.sub(r"\[[A-Z_\d]*\]", "", literals.unquoted(found[0]))) if found else (text, "")


def _as_columns(value: Any, top: bool = False) -> Any:
    """A table becomes a dictionary of its columns, from any of the orientations that pandas writes."""
    if isinstance(value, dict) and isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        value = [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]
    if isinstance(value, dict) and value and all(isinstance(inner, dict) for inner in value.values()):
        first = next(iter(value.values()))
        held = {meaning_of(key).quantity for key in first} - {""}
        if _alike(value, first) and len(value) > 1 and ("pattern" in held or (held and "".join(value).isdecimal())):
            value = [{"label": key} | record for key, record in value.items()]
        elif _alike(value, first) and not held:
            return {"label": list(first)} | {name: [own[key] for key in first] for name, own in value.items()}
    if isinstance(value, dict) and isinstance(by_name := value.get("patterns"), dict) and "label" not in value:
        return value | {"label": list(by_name), "patterns": list(by_name.values())}
    if not isinstance(value, list) or not value:
        return value
    if top and all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
        headed = all(isinstance(cell, str) and cell[:1].isalpha() for cell in value[0])
        names = value[0] if headed else map(str, range(1, len(value[0]) + 1))
        return dict(zip(names, map(list, zip(*value[headed:], strict=True)), strict=False))
    if not all(isinstance(row, dict) for row in value):
        return value
    # What only the first record has is a setting, such as the frequency.
    later = dict.fromkeys(key for row in value[1:] or value for key in row)
    if not any(meaning_of(key).quantity == "pattern" for key in later):
        later = dict.fromkeys(value[0]) | later
    if len(later) > MAX_VARIABLES and len(later) > len(value[0]):
        raise too_many_variables()
    settings = {key: own for key, own in value[0].items() if key not in later}
    rows = value[len(settings) == len(value[0]) :]
    return settings | {key: [row.get(key) for row in rows] for key in later}


def _alike(records: dict[str, Any], first: dict[str, Any]) -> bool:
    return all(record.keys() == first.keys() for record in records.values())


def _fields(prefix: str, value: Any) -> list[Variable]:
    return [_variable(prefix + key, own) for key, own in value.items()] if isinstance(value, dict) else []


def _variable(name: str, value: Any) -> Variable:
    if isinstance(value := _as_columns(value), dict):
        return Variable(name, (), lambda: np.zeros(0), lambda: _fields(f"{name}.", value))
    array = _array(value)
    return Variable(name, array.shape, array.view)


def _array(value: Any) -> StoredArray:
    """Numbers, with NaN for what is missing; or else one text for each item, to be read as a table's cell is."""
    with suppress(ValueError, OverflowError):
        array = np.array(value, object)
        kinds = set(map(type, array.ravel()))
        if kinds <= {int, float, bool, complex, type(None)}:
            return np.where(array == None, np.nan, array).astype(complex if complex in kinds else float)  # noqa: E711
    items = value if isinstance(value, list) else [value]
    return np.array(["" if item is None else str(item) for item in items], np.dtypes.StringDType())
