"""Profiles as text, one digit an element, row by row and surface after surface; and profiles as arrays."""

import re
from itertools import accumulate
from typing import Any

import numpy as np

from rishil.files import numbers
from rishil.files.arrays import StoredArray
from rishil.files.columns import as_text
from rishil.files.literals import CONVERSION, ERROR_CELL
from rishil.model.arrays import Array, IntArray
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.profiles import STATE, as_profiles, per_surface
from rishil.model.scene import Scene

_DIGITS = np.frombuffer(b"0123456789abcdefghijklmnopqrstuvwxyz", np.uint8)
_VALUES = np.full(256, -1, STATE)
_VALUES[_DIGITS] = _VALUES[np.frombuffer(_DIGITS.tobytes().upper(), np.uint8)] = np.arange(len(_DIGITS))

_AS_NUMBER = re.compile(r"\d+([.,]\d+)?[eE][+-]\d+|\d[.,]\d+[eE]\d+|\d+[.,]0+")
_SEPARATORS = re.compile(r"[\s,;_|/\[\](){}'\"]+")
_NUMBER = re.compile(r"[+-]?[0-9]{1,9}(\.[0-9]*)?([eE][+-]?[0-9]{1,2})?")  # also as numpy.savetxt writes it
_BOOLEANS = {"True": "1", "False": "0", "true": "1", "false": "0", "TRUE": "1", "FALSE": "0"}
_CTLAB_COMMAND = re.compile(r"\+ *([0-9]{1,10})@")
_WRAPPING = re.compile(  # the first group only makes the search quick
    rf"""(?=[=a-z\\{{]|, *d)(?:^=|(?<![\w'"])b(?=['"])|\\[rn]|\b{CONVERSION}|\bnp\.(?=True|False)|, *dtype=[\w.]+"""
    r"""|^\{['"]?\d+['"]?:)"""
)
_SPREADSHEET_DIGITS = 15
_PLAINLY_HEX = 16  # so many digits, some above 1, are neither a decimal number nor a pattern that lost its zeros
_KEEP_AS_TEXT = "import the column as text from the original file"


def encode(profile: Array) -> Any:
    """For JSON: digits; a list of states if one is over 35; or [re, im] pairs for a continuous surface."""
    if profile.dtype.kind == "c":
        return np.column_stack([profile.real, profile.imag]).tolist()
    return _DIGITS[profile].tobytes().decode() if profile.max() < len(_DIGITS) else profile.tolist()


def as_cell(scene: Scene, profile: Array) -> str:
    """For a table, in a form that a spreadsheet leaves as text and `from_cell` reads."""
    if profile.dtype.kind == "c":
        return "[" + " ".join(f"{weight.real!r}{weight.imag:+}j" for weight in profile.tolist()) + "]"
    if all(surface.state_count == 2 for surface in scene.surfaces):
        return "0x" + np.packbits(profile.astype(np.uint8)).tobytes().hex().upper()[: -(-len(profile) // 4)]
    digits = encode(profile)
    return f"'{digits}" if isinstance(digits, str) else "[" + " ".join(map(str, digits)) + "]"


def decode(scene: Scene, pattern: Any) -> Array:
    """The profile, (M,), from what `encode` wrote or, on 1-bit surfaces, from `0x` and hex digits."""
    if isinstance(pattern, str):
        if scene.continuous:
            raise InputError("a pattern of digits needs a surface with `bits` or `states`, not a continuous one")
        profile = _from_hex(scene, pattern[2:]) if _is_hex(scene, pattern) else _from_digits(pattern)
    else:
        try:
            values = np.array(pattern, dtype=float).reshape((-1, 2) if scene.continuous else -1)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if not (np.abs(values) < 1e4).all():
            raise InputError("the pattern is neither digits nor a list of numbers")
        profile = values.view(complex)[:, 0] if scene.continuous else values
    if len(profile) != scene.elements:
        raise InputError(f"the pattern's length is {len(profile)}, but the scene has {scene.elements} elements")
    for surface, states in zip(scene.surfaces, per_surface(scene, profile), strict=True):
        if (count := surface.state_count) and (wrong := (states < 0) | (states >= count) | (states % 1 != 0)).any():
            raise InputError(
                f"the pattern has a state that the surface lacks, {states[wrong][0]:g}; it has 0 to {count - 1}. "
                "Turn phases in degrees or radians, signs, and states that count from 1 into those numbers"
            )
    return profile if scene.continuous else profile.astype(STATE, copy=False)


def from_cell(scene: Scene, text: str) -> Array:
    """`decode` for a pattern as a person, a script, a spreadsheet or a board wrote it."""
    if found := re.search(ERROR_CELL, text):
        raise InputError(f"the pattern is {found[0]}, a spreadsheet's error; mend the formula, or remove the row")
    if not text.isalnum():
        _check_not_transposed(scene, text)
        text = _unwrapped(text)
    if _is_hex(scene, text.lstrip("(")):
        text = re.sub(r"(?<=[0-9a-fA-F])[uUlL]{1,3}\b", "", text)  # C's suffixes
    if _AS_NUMBER.fullmatch(text) and scene.elements > 1:
        raise InputError(f"the pattern is {text:.24}: a spreadsheet turned it into a number; {_KEEP_AS_TEXT}")
    if "..." in text:
        raise InputError("the pattern was shortened with ... when it was printed; save it with .tolist()")
    if command := _CTLAB_COMMAND.fullmatch(text):
        return _from_ctlab(scene, int(command[1]))
    if scene.continuous and text.rstrip(") ").endswith(("i", "j")):
        weights = np.array([numbers.complex_number(part) for part in _SEPARATORS.split(text) if part])
        return decode(scene, np.column_stack([weights.real, weights.imag]))
    if not text.isalnum():
        parts = [_BOOLEANS.get(part, part) for part in _SEPARATORS.split(text) if part]
        one_each = len(parts) == scene.elements and not scene.continuous and max(map(len, parts)) > 1
        if one_each:
            if stray := sorted(part for part in set(parts) if not _NUMBER.fullmatch(part)):
                raise InputError(f"the pattern holds {stray[0][:20]!r}, which is not a state")
            return decode(scene, parts)
        if len(parts) > 1 and all(_is_hex(scene, part) for part in parts):  # one for each surface, row or byte
            parts = ["0x", *(part[2:] for part in parts)]
        elif len(parts) > 1:
            if "0b" in text:
                parts = [part[2:] if re.fullmatch("0b[01]{3,}", part) else part for part in parts]
            _check_groups(scene, parts)
        text = "".join(parts)
    if text[:2] == "0b" and len(text) == scene.elements + 2:
        text = text[2:]
    if not text:
        raise InputError("the pattern is empty")
    try:
        return decode(scene, text)
    except InputError as error:
        if scene.continuous or "length" not in str(error):
            raise
        if _is_hex(scene, text):
            short = 4 * (len(text) - 2) < scene.elements and text[2:3] != "0"
            hint = "; if its leading zeros were dropped, write them out" * short
        elif len(text) == -(-scene.elements // 4) and text.strip("01") and scene.surfaces[0].state_count == 2:
            if len(text) >= _PLAINLY_HEX:
                return decode(scene, "0x" + text)
            hint = "; if it is hex, put 0x in front" + "; if it is decimal, write it in hex" * text.isdecimal()
        else:
            short = len(text) < scene.elements and (text == "0" or text[0] != "0")
            hint = f"; if a spreadsheet dropped its leading zeros, {_KEEP_AS_TEXT}" * short
        raise InputError(f"{error}{hint}") from None


def _check_groups(scene: Scene, parts: list[str]) -> None:
    """Digits may stand in groups of one size, of rows or of fours. Others are a label and a damaged pattern."""
    sizes = list(map(len, parts))
    if len(set(sizes)) > 1 and sum(sizes) == scene.elements:
        rows = set(accumulate(surface.columns for surface in scene.surfaces for _ in range(surface.rows)))
        if any(end % 4 and end not in rows for end in accumulate(sizes)) and (
            len(sizes) < 3 or len(set(sizes[:-1])) > 1
        ):
            raise InputError(
                f"the pattern is in {len(parts)} uneven pieces, but the scene has {scene.elements} elements"
            )


def _check_not_transposed(scene: Scene, text: str) -> None:
    """Nested lists hold the rows. Lists of the columns have as many numbers, so the length would not show them."""
    if text.rstrip("; ").endswith("]'") and text.count("'") == 1:
        raise InputError("the pattern ends in MATLAB's transpose; write it out row by row")
    surface, inner = scene.surfaces[0], re.findall(r"[\[{]([^\[\]{}]*)[\]}]", text)
    inner = inner[0].split(";") if len(inner) == 1 else inner
    lengths = {len(list(filter(None, _SEPARATORS.split(row)))) for row in inner}
    oblong = len(scene.surfaces) == 1 and surface.rows != surface.columns and min(surface.rows, surface.columns) > 1
    if oblong and len(inner) == surface.columns and lengths == {surface.rows}:
        raise InputError(
            f"the pattern has {len(inner)} rows of {surface.rows}, but the surface {surface.rows} rows of "
            f"{surface.columns}; transpose it"
        )


def _unwrapped(text: str) -> str:
    """Without what keeps a cell as text, what Python prints around a value, and the marks of a board's commands."""
    text = _WRAPPING.sub("", text)
    return re.sub(r"[!#](?=0[xX])", "", text.strip("'\"[]{} \r\n"))


def _from_ctlab(scene: Scene, number: int) -> IntArray:
    """The CT-Lab board takes +N@, with N = Σ state[i] · 4^i."""
    if number >= 4**scene.elements or any(surface.state_count != 4 for surface in scene.surfaces):
        raise InputError("the pattern is a CT-Lab command, which does not fit this surface")
    return np.array([number >> 2 * element & 3 for element in range(scene.elements)], STATE)


def from_array(scene: Scene, states: StoredArray, count: int | None = None, matlab: bool = False) -> Array:
    """Profiles, (T, M), from an array of states, complex responses or texts. `count` is T, if that is known.

    MATLAB users put the slots in the last dimension as often as in the first, so a cube from a .mat file is refused.
    """
    if states.dtype == object or states.dtype.kind in "US":
        if count is not None and states.size != count:
            raise InputError(f"`states` has {states.size} patterns, but there are {count} slots")
        check_slots(states.size, scene.elements)
        return np.array([_from_item(scene, item) for item in states.ravel()])
    grid = (scene.surfaces[0].rows, scene.surfaces[0].columns) if len(scene.surfaces) == 1 else (scene.elements,)
    slots = states.size // scene.elements if count is None else count
    if states.ndim == 3 and states.shape == (*grid, slots):
        if states.shape != (slots, *grid):
            states = np.moveaxis(states, 2, 0)
        elif matlab:
            raise InputError(
                f"`states` is {slots} x {slots} x {slots}, so the slots could be its first or last dimension; "
                f"save it as {slots} x {scene.elements}, each profile row by row"
            )
    alone = [grid, (scene.elements,), (scene.elements, 1)] if slots == 1 else []
    if states.shape not in [(slots, scene.elements), (slots, *grid), *alone]:
        size = "slots" if count is None else count
        whole = f"({size}, {grid[0]}, {grid[-1]}) or " * (len(scene.surfaces) == 1)
        raise InputError(
            f"`states` has shape {states.shape}, but {f'{count} samples in ' * bool(count)}this scene "
            f"need{'s' * (not count)} {whole}({size}, {scene.elements}), each profile row by row"
        )
    parts = per_surface(scene, states.reshape(slots, scene.elements))
    return as_profiles(scene, parts if len(parts) > 1 else parts[0])


def _from_item(scene: Scene, item: Any) -> Array:
    item = np.asarray(item)
    if item.dtype.kind in "US":  # a matrix of characters has one text for each row
        return from_cell(scene, " ".join(map(as_text, item.ravel().tolist())).strip())
    if item.dtype == object:
        raise InputError("`states` must hold numbers or text")
    return from_array(scene, item, 1)[0]


def check_unrounded(profiles: Array) -> None:
    """A spreadsheet that shows a long number in full keeps its first digits and makes zeros of the rest."""
    tail = profiles[:, _SPREADSHEET_DIGITS:]
    if tail.size >= 32 and profiles[:, 0].all() and not tail.any() and (profiles != profiles[0]).any():
        raise InputError(
            f"every pattern is zero after digit {_SPREADSHEET_DIGITS}: a spreadsheet rounded them; {_KEEP_AS_TEXT}"
        )


def _is_hex(scene: Scene, pattern: str) -> bool:
    return pattern[:2].lower() == "0x" and max(s.state_count or 0 for s in scene.surfaces) <= _VALUES[ord("x")]


def _from_digits(text: str) -> IntArray:
    values = _VALUES[np.frombuffer(text.encode("ascii", "replace"), np.uint8)]
    if (values < 0).any():
        raise InputError(f"the pattern holds {text[np.argmax(values < 0)]!r}, which is not a digit")
    return values


def _from_hex(scene: Scene, text: str) -> IntArray:
    if any(surface.state_count != 2 for surface in scene.surfaces):
        raise InputError("a 0x pattern is for 1-bit surfaces; write one digit for each element")
    nibbles = _from_digits(text)
    if (nibbles > 15).any():
        raise InputError(f"the pattern holds {text[np.argmax(nibbles > 15)]!r}, which is not a hex digit")
    needed = -(-scene.elements // 4)
    if len(nibbles) != needed:
        raise InputError(
            f"the pattern's length is {len(nibbles)} hex digits, but {scene.elements} elements need {needed}"
        )
    bits = (nibbles[:, None] >> np.arange(3, -1, -1) & 1).ravel().astype(STATE)
    if bits[scene.elements :].any():
        raise InputError("the pattern has bits set past the last element; the first element is the top bit")
    return bits[: scene.elements]
