"""Patterns in text with no header: one a line, grids with one row of elements a line, or a program's list of either.

Every token is part of a pattern, part of a label, or on a line of words that is reported as left out.
"""

import itertools
import re
from contextlib import suppress
from dataclasses import dataclass, field

from rishil.files import literals, patterns
from rishil.files.literals import Line
from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.scene import Scene

_BREAK = r"[\s,;:=|]++|(?<=\w)(?=\[)"
_CELL = re.compile(r"""[^\s,;|\[\](){}'"]+""")
_HEX = re.compile(r"""[b'"!#]*0[xX]""")
_MISSING = re.compile(rf"{literals.ERROR_CELL}|^\W*(?:NaN|nan|None|null|NULL|Err:\d+)\W*$")
_CLOCK = r"\d\d?(?::\d\d){1,2}\b"
_ELEMENT = re.compile(r"(?i)\w|true|false|\d{1,3}|[+-][\d.e+-]*[ij]?|\d*(?:[.+ij-]|e[+-])[\d.e+-]*[ij]?")
_MOST_CHARACTERS = 200  # for each element, which leaves room for a complex number in full, and for indentation
_MOST_TITLES = 200  # lines, as above a table
_MOST_TOKENS = 8  # on a line whose pattern may stand anywhere among them
_SHORTEST_DAMAGED = 8  # digits; fewer make a label such as 10 or 101

Entry = tuple[Array, str]  # a profile, and its label or nothing


class _LineError(InputError):
    """An error that already says where it is."""


@dataclass(eq=False)
class PatternText:
    """A text while it is read."""

    scene: Scene
    titled: bool  # it may have lines of words, as a file may and an argument may not
    left_out: list[str] = field(default_factory=list)
    either_way: bool = False  # its numbers would also fit with one pattern in each column
    lists: int = 0  # of several patterns

    def entries(self, lines: list[Line], depth: int = 0) -> list[Entry]:
        """Each line is one pattern or else a list, whose items are read as lines are."""
        if self.titled and not depth:
            lines = self._without_titles(lines)
        rows = lines
        lines = _grids_joined(lines, self.scene)
        check_slots(len(lines), self.scene.elements)
        # First cells that all differ, and are more than the states, cannot be those of an element.
        firsts = {re.split(_BREAK, text[:100], maxsplit=1)[0] for _, text in lines}
        numbered = len(firsts) == len(lines) > max(surface.state_count or 0 for surface in self.scene.surfaces)
        found: list[Entry] = []
        for place, line in enumerate(lines):
            try:
                found += self._of_line(line, depth, numbered, alone=len(lines) == 1 and not self.lists)
            except _LineError:
                raise
            except InputError as error:
                if self.lists and not depth and _is_words(line[1], self.scene):  # the program around a list
                    self.left_out.append(f"line {line[0]}")
                    continue
                item = f", item {place + 1}" * (depth > 0 and lines[0][0] == lines[-1][0] and len(lines) > 1)
                hint = "; if each column is a pattern, transpose the table" * _could_be_columns(rows, self.scene)
                raise _LineError(f"line {line[0]}{item}: {error}{hint}") from None
        if depth and len({bool(label) for _, label in found}) > 1:
            stray = next(label for _, label in found if label)
            raise InputError(f"the list holds {stray[:40]!r}, which is no pattern; give all patterns a label, or none")
        if _could_be_columns(rows, self.scene) and _width(rows[0][1]) == len(found):
            self.either_way = True
        return found

    def _of_line(self, line: Line, depth: int, numbered: bool, alone: bool) -> list[Entry]:
        number, text = line
        failure = InputError(f"it is far too long for a pattern of {self.scene.elements} elements")
        if short := len(text) <= _MOST_CHARACTERS * (self.scene.elements + 10):
            try:
                return [(patterns.from_cell(self.scene, text), "")]
            except InputError as error:
                failure = error
        tokens = literals.spans(line, _BREAK)
        start, end = tokens[-1] if tokens else (0, 0)
        name = text[:start].rstrip()
        named = not name or (name.endswith(("=", ":")) and not resembles_pattern(name, self.scene))
        inner = literals.inside((number + name.count("\n"), text[start:end])) if named else None
        try:
            if not short:
                raise failure
            # In a list that stands alone, each item is a pattern. Others may pair a pattern with its label.
            paired = inner and not name and (not alone or text.startswith("("))
            return [_labelled(inner if inner and paired else line, self.scene, numbered, failure)]
        except InputError:
            if depth > literals.DEEPEST or not (inner or depth) or _width((inner or line)[1]) == self.scene.elements:
                raise
            cuts = (literals.pieces(inner or line, separator) for separator in (r"[;\n]", ",", r"(?<![:=\s])\s++"))
            items = next((cut for cut in cuts if len(cut) > 1), [])
            if not items and inner and inner[1].strip():
                items = literals.pieces(inner, r"[,;]")
            if not any(resembles_pattern(item, self.scene) or _width(item) > 1 for _, item in items):
                raise
        found = self.entries(items, depth + 1)
        self.lists += bool(inner and len(items) > 1 and len(found) > 1)
        if self.lists > 1:
            raise InputError("this is a second list of patterns; keep one, or give the scene a surface for each")
        return found

    def _without_titles(self, lines: list[Line]) -> list[Line]:
        """Less the words above the patterns, and above each grid, as MATLAB prints `P(:,:,2) =`."""
        kept: list[Line] = []
        for line, (_, below) in itertools.pairwise(lines):
            text = line[1]
            heading = text.endswith(("=", ":")) and _width(below) > 1 and not resembles_pattern(text, self.scene)
            unnamed = text in (",0", "0") and _HEX.search(below)  # how pandas heads a column that has no name
            if heading or (not kept and len(self.left_out) < _MOST_TITLES and (unnamed or _is_words(text, self.scene))):
                self.left_out.append(f"line {line[0]}")
            else:
                kept.append(line)
        return kept + lines[-1:]


def resembles_pattern(text: str, scene: Scene) -> bool:
    """Whether `text` is a pattern or most of one, or stands where one is missing. Such a text is never a label."""
    if _MISSING.search(text):
        return True
    states, digits = max(surface.state_count or 10 for surface in scene.surfaces), 0
    for cell in (found[0].lstrip("!#") for found in re.finditer(rf"""{_CLOCK}|[^\s,;:=|\[\](){{}}'"]+""", text)):
        if found := re.fullmatch(r"0[xX]([0-9a-fA-F]+)\w*|(?=\d*[a-fA-F])([0-9a-fA-F]{16,})", cell):
            digits += 4 * len(found[1] or found[2])
        elif (found := re.fullmatch(r"(?:0b)?([0-9]+)(?:\.0*)?", cell)) and int(max(found[1])) < states:
            digits += len(found[1])
        elif re.fullmatch(r"(?i)true|false|\+\d+@|[\d.e+-]+[ij]", cell):
            digits += scene.elements if cell.endswith("@") else 1
        if digits >= max(min(scene.elements, max(scene.elements // 2 + 1, _SHORTEST_DAMAGED)), 4):
            return True
    return False


def _is_words(text: str, scene: Scene) -> bool:
    """A title, or a line of a program. One that may be a damaged pattern is neither."""
    if len(text) >= 200 or text.isalnum() or "0x" in text.lower() or resembles_pattern(text, scene):
        return False
    if len(re.findall(r"[^\W\d_]", re.sub(r"(?i)true|false", "", text))) <= sum(map(str.isdigit, text)):
        return False
    with suppress(InputError):
        _labelled((0, text), scene, False, InputError(text))
        return False
    return True


def _labelled(line: Line, scene: Scene, numbered: bool, failure: InputError) -> Entry:
    """The pattern is a run of the tokens, and what is left is its label. `failure` says why the whole is no pattern."""
    text, tokens = line[1], literals.spans(line, _BREAK)
    if len(tokens) == 1 and text.startswith('"'):  # a spreadsheet's single cell
        tokens = literals.spans((line[0], text := text.strip('"')), _BREAK)
    runs = []
    if in_hex := [token for token in tokens if _HEX.match(text, token[0])]:  # one for each surface, row or byte
        runs.append((in_hex[0][0], in_hex[-1][1]))
    runs += tokens[::-1] if len(tokens) <= _MOST_TOKENS else [tokens[-1], tokens[0]]
    runs += [(start, tokens[-1][1]) for start, _ in tokens[1:] if text[start] == "["][:1]
    if len(tokens) > 2 and (numbered or text[0].isalpha() or ":" in text[: tokens[1][0]]):
        runs.append((tokens[1][0], tokens[-1][1]))
    causes = []
    for start, end in dict.fromkeys(runs):
        parts = (literals.unquoted(part.strip(" \t\n\f,;:=|")).strip('"') for part in (text[:start], text[end:]))
        label = " ".join(filter(None, parts))
        try:
            profile = patterns.from_cell(scene, text[start:end])
        except InputError as error:
            causes += [error] * (not resembles_pattern(label, scene) and resembles_pattern(text[start:end], scene))
            continue
        if resembles_pattern(label, scene) and not re.fullmatch(r"0x\w\w?:[ =]*", text[:start] + text[end:]):
            raise InputError(
                f"beside its pattern stands {label[:40]!r}, which is no label; write one pattern a line, "
                "or a list in square brackets, or give the scene a surface for each"
            )
        return profile, label
    raise causes[0] if causes else failure


def _grids_joined(lines: list[Line], scene: Scene) -> list[Line]:
    """If the lines are rows of the surface, or single elements, each run of them that is a profile is joined."""
    widths = [surface.columns for surface in scene.surfaces for _ in range(surface.rows)]
    if _width(lines[0][1]) == 1 and len(lines) == scene.elements:
        widths = [1] * scene.elements
    first, second = lines[0][1], lines[:2][-1][1]
    # Digits above the states are hex or decimal, and a damaged first row shows by the one below it.
    states = max(surface.state_count or 0 for surface in scene.surfaces)
    beyond = (
        first.isascii() and first.isalnum() and len(first) == widths[0] > 1 and int(max(first.lower()), 36) >= states
    )
    below = _width(second) == len(_CELL.findall(second)) == widths[0] > 1 and not resembles_pattern(first, scene)
    if len(widths) == 1 or not ((_width(first) == widths[0] and not beyond) or below):
        return lines
    for (number, text), needed in zip(lines, itertools.cycle(widths)):
        if _width(text) != needed:
            held = f"has {_width(text)} elements, not {needed}" if _width(text) else f"is {text[:40]!r}"
            raise _LineError(f"line {number}: the row {held}")
    if len(lines) % len(widths):
        raise _LineError(f"line {lines[-1][0]}: the grid has {len(lines)} rows, but a profile has {len(widths)}")
    starts = range(0, len(lines), len(widths))
    return [(lines[start][0], " ".join(text for _, text in lines[start : start + len(widths)])) for start in starts]


def _width(text: str) -> int:
    """The elements in one row of a grid. Zero for what cannot be one."""
    cells = _CELL.findall(text)
    if len(cells) == 1 and cells[0].isalnum() and not _HEX.match(cells[0]):
        return 1 if _ELEMENT.fullmatch(cells[0]) and not cells[0].isdigit() else len(cells[0])
    return len(cells) * all(len(cell) < 100 and _ELEMENT.fullmatch(cell) for cell in set(cells))


def _could_be_columns(lines: list[Line], scene: Scene) -> bool:
    """Whether the lines are one block of numbers with a row for each element."""
    block = len(lines) == scene.elements > 1 and lines[-1][0] - lines[0][0] < len(lines)
    return block and _width(lines[0][1]) == len(_CELL.findall(lines[0][1])) > 1
