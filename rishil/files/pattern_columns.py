"""The profiles in a table: in one column, in one for each surface or element, or in an array."""

import re
from collections.abc import Sequence

import numpy as np

from rishil.files import patterns
from rishil.files.columns import Column
from rishil.files.headers import Meaning, Naming, meaning_of, vocabulary, words
from rishil.model.arrays import Array, IntArray
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.notice import Notice
from rishil.model.scene import Scene

_NUMBERS = re.compile(r"[0-9]{1,7}")
_COLUMN_FIRST = re.compile(r"(?i)(?<![a-z])(c|col|column|x)[ _]?#.*#")  # such as x3y0, which does not go row by row
_PATTERN_WORDS = vocabulary("pattern profile config configuration codeword codebook beam mask label")
_KEY_WORDS = vocabulary("ris id index idx no nr num number name key")


class PatternNaming(Naming):
    """Also finds the columns that hold the pattern in a table where none is named so.

    They are a series such as `e1, e2, …` with one of `sizes` members or, if `by_name`, a column such as `beam_id`.
    """

    def __init__(self, entries: Sequence[str] | None, scene: Scene, by_name: bool = False, grid: bool = False) -> None:
        super().__init__(entries, '--column "{}"')
        self._sizes = {scene.elements, scene.surfaces[0].columns if grid else 0} - {0, 1}
        self._states = max(surface.state_count or 0 for surface in scene.surfaces)
        self._surfaces, self._by_name = len(scene.surfaces), by_name

    def series(self, names: Sequence[str]) -> dict[int, tuple[int, ...]]:
        stems: dict[str, list[int]] = {}
        for place, name in enumerate(names if len({*names}) >= min(self._sizes | {max(self._surfaces, 2)}) else ()):
            if len(name) < 100 and self._is_free(name, place):
                stems.setdefault(_NUMBERS.sub("#", name.replace("#", " ")), []).append(place)
        for stem, own in stems.items():
            for_each_surface = len(own) == self._surfaces > 1 and not _PATTERN_WORDS.isdisjoint(words(stem))
            if (len(own) in self._sizes or for_each_surface) and not _COLUMN_FIRST.search(stem):
                order = {place: tuple(map(int, _NUMBERS.findall(names[place]))) for place in own}
                counts = [sorted(set(index)) for index in zip(*order.values(), strict=True)]
                whole = np.prod([index[-1] - index[0] + 1 for index in counts], dtype=float) == len(own)
                named = re.search(r"[^\W\d_]", stem) or (stem == "#" and self._cannot_be_states(names, counts[0][-1]))
                if whole and len({*order.values()}) == len(own) and named:
                    return order
        return {}

    def _cannot_be_states(self, names: Sequence[str], highest: int) -> bool:
        """pandas names columns 0, 1, 2, 3, which could also be the states of four elements."""
        return highest >= self._states or is_key(names[0]) or any(meaning_of(name).quantity for name in names)

    def _is_free(self, name: str, place: int) -> bool:
        return (self.get(str(place + 1)) or (not name.isdecimal() and self.get(name))) in (None, False, "pattern")

    def meanings(self, names: Sequence[str], by_number: bool = True) -> list[Meaning]:
        meanings = super().meanings(names, by_number)
        if not any(meaning.quantity == "pattern" for meaning in meanings):
            found = {} if self._by_name else self.series(names)
            keys = [place for place, name in enumerate(names) if self._by_name and is_key(name, plainly=True)]
            for place, order in (found or dict.fromkeys(keys[: len(keys) == 1], ())).items():
                meanings[place] = meanings[place] if meanings[place].named else Meaning("pattern", order=order)
        return meanings


def is_key(name: str, plainly: bool = False) -> bool:
    """Whether a column such as `beam_id` or `index` may name patterns; or, `plainly`, whether it says that it does."""
    name_words = set(words(name))
    return name_words <= _PATTERN_WORDS | _KEY_WORDS and not (plainly and name_words.isdisjoint(_PATTERN_WORDS))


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
        rows = f", rows {column.lines[0]} to {column.lines[-1]}" if column.lines else ""
        raise InputError(f"{column.source}{rows}: {error}") from None
    return distinct, which


def array_profiles(column: Column, scene: Scene, count: int | None = None) -> Array:
    if isinstance(column.cells, list) and count in (None, len(column.cells)):
        distinct, which = distinct_profiles(column, scene)
        check_slots(len(which), scene.elements)
        return distinct[which]
    try:
        states = np.asarray(column.cells)
        return patterns.from_array(scene, states, count, matlab=column.source.lower().endswith(".mat"))
    except InputError as error:
        raise InputError(f"{column.source}: {error}") from None


def square_warnings(shape: tuple[int, ...], scene: Scene) -> list[str]:
    """For an array whose shape does not show along which dimension its profiles follow each other."""
    grid = (scene.surfaces[0].rows, scene.surfaces[0].columns)
    cube = len(shape) == 3 and shape[1:] == grid == shape[:2]
    if scene.elements == 1 or not (cube or shape == (scene.elements, scene.elements)):
        return []
    return [either_way(" x ".join(map(str, shape)), "along the first dimension" if cube else "one in each row")]


def either_way(size: str, taken: str) -> Notice:
    return Notice(
        "square_patterns",
        f"the patterns are {size} numbers, which could be read either way; they were taken {taken}. "
        "If the file has them in its columns or its last dimension, transpose it",
    )
