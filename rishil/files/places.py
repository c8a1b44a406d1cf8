"""Which rows of a measurement table were taken with the receiver at one place, and where that was."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rishil.files.columns import Column, pick
from rishil.files.headers import Meaning, Naming, vocabulary, words
from rishil.files.numbers import METRES
from rishil.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.notice import Notice

_PLACE_NAMES = vocabulary("fix position pos location loc place spot site point")
_PLACE_QUALIFIERS = vocabulary("id no nr number index label name rx ue user receiver measurement meas")
_OF_RECEIVER = _PLACE_NAMES | vocabulary("turntable rotation rx ue user receiver antenna polarization polarisation pol")
# These may also say where a profile was aimed.
_GEOMETRY = vocabulary("x y z angle azimuth az elevation el theta phi deg distance dist range height radius")
_BOOKKEEPING = vocabulary("temperature temp humidity date time timestamp repeat rep repetition batch")
_FEWEST_PROFILES = 4  # in a group of rows that could be a fix; beam angles and running numbers make smaller groups
_SAME_PLACE_M = 0.02  # how far a surveyed position may wander within one fix
# Readings of the same profiles at one place correlate by SNR / (1 + SNR), so by more than this above 0 dB.
_SAME_PLACE_CORRELATION = 0.5


def known_positions(columns: Sequence[Column], rows: int) -> tuple[RealArray | None, list[Column]]:
    """(rows, 3) in metres, NaN where a cell is empty; and the columns that gave it."""
    axes = [column for axis in "xyz" if (column := pick(columns, axis))]
    values = [column.reals({}) * METRES[column.meaning.unit] for column in axes]
    if len(axes) < 3 or any(own.shape not in ((rows,), (1,)) for own in values):
        return None, []
    return np.column_stack([np.broadcast_to(own, rows) for own in values]), axes


def one_position(positions: RealArray) -> RealArray | None:
    """Of the rows of one fix. None if they give none, or if the receiver moved."""
    known = positions[np.isfinite(positions).all(1)].clip(-1e100, 1e100)
    if not len(known) or np.ptp(known, axis=0).max() > _SAME_PLACE_M:
        return None
    return known[0] + (known - known[0]).mean(0)


def place_column(others: Sequence[Column], profile_of: IntArray) -> Column | None:
    """In a table with no `fix`: a column such as `position` or `Fix ID` that does its job."""
    for column in others:
        if _names_places(column):
            sizes = _group_sizes(_texts(column, profile_of), profile_of)
            if len(sizes) > 1 and max(sizes) >= _FEWEST_PROFILES:
                return replace(column, meaning=Meaning("fix"))
    return None


def _names_places(column: Column) -> bool:
    name_words = set(words(column.name))
    return bool(name_words & _PLACE_NAMES) and name_words <= _PLACE_NAMES | _PLACE_QUALIFIERS


def check_fixes(others: Sequence[Column], fixes: Sequence[str], profile_of: IntArray, naming: Naming) -> None:
    """For a table with `fix`: refuse it if a column such as `position` or `polarization` divides one of them."""
    rows: dict[str, list[int]] = {}
    for row, fix in enumerate(fixes):
        rows.setdefault(fix, []).append(row)
    for column in others:
        if _OF_RECEIVER.intersection(words(column.name)) and (texts := _texts(column, profile_of)):
            for fix, own in rows.items():
                if _divides([texts[row] for row in own], profile_of[own]):
                    raise InputError(
                        f"{column.source}: the column {column.name!r} divides the rows of fix {fix!r}; "
                        + _remedy(column, naming)
                    )


def _remedy(column: Column, naming: Naming) -> str:
    return (
        f"if those are different places, give {naming.example(column.name + '=fix')}, "
        f"and if not, {naming.example(column.name + '=ignore')}"
    )


def labels_by_position(positions: RealArray, profile_of: IntArray) -> list[str] | None:
    """In a table with no `fix`: 1, 2, ... for each known position, if there are several."""
    labels, places = [], np.empty((0, 3))
    for position in np.nan_to_num(positions, nan=1e9).clip(-1e100, 1e100):
        near = np.flatnonzero(np.abs(places - position).max(1) <= _SAME_PLACE_M / 2)
        if not len(near):
            places = np.vstack([places, position])
            if len(places) > min(len(positions) // _FEWEST_PROFILES, 1000):
                return None
        labels.append(str(near[0] + 1 if len(near) else len(places)))
    return labels if _divides(labels, profile_of) else None


def check_one_place(others: Sequence[Column], profile_of: IntArray, values: ComplexArray, naming: Naming) -> list[str]:
    """For a table that would give one fix: refuse it, or warn, if a column that was left out divides its rows.

    `values` has one reading for each row, NaN where it is not needed.
    """
    warnings: list[str] = []
    for column in others:
        name_words, texts = set(words(column.name)), _texts(column, profile_of)
        if not _divides(texts, profile_of):
            continue
        groups, remedy = f"divides the rows into {len(set(texts))} groups", _remedy(column, naming)
        describes_profile = len(set(zip(texts, profile_of.tolist(), strict=True))) == len(set(profile_of.tolist()))
        if name_words & _OF_RECEIVER or (name_words & _GEOMETRY and not describes_profile):
            raise InputError(f"{column.source}: the column {column.name!r} {groups}; {remedy}")
        agree, routine = _groups_agree(texts, profile_of, values), bool(name_words & _BOOKKEEPING)
        if agree is False and not routine:
            raise InputError(f"{column.source}: the column {column.name!r} {groups} whose readings disagree; {remedy}")
        in_runs = sum(map(str.__ne__, texts, texts[1:])) < len(set(texts))  # each group's rows follow each other
        if agree is False or (agree is None and in_runs and not routine):
            warnings.append(
                Notice("ignored_column", f"the column {column.name!r} is ignored, but it {groups}; {remedy}")
            )
    return warnings


def _texts(column: Column, profile_of: IntArray) -> list[str]:
    """Nothing for a column that the user had ignored, or for an array that has no value for each row."""
    if column.meaning.named or not (column.lines or np.prod(column.shape) == len(profile_of)):
        return []
    try:
        return column.texts if len(column.texts) == len(profile_of) else []
    except InputError:
        return []


def _divides(texts: Sequence[str], profile_of: IntArray) -> bool:
    """Whether the texts form two groups of rows or more, most of them large enough for a fix."""
    sizes = _group_sizes(texts, profile_of)
    return len(sizes) > 1 and min(np.median(sizes), sorted(sizes)[-2]) >= _FEWEST_PROFILES


def _group_sizes(texts: Sequence[str], profile_of: IntArray) -> list[int]:
    """For each text, how many different profiles its rows have."""
    profiles: dict[str, set[int]] = {}
    for text, profile in zip(texts, profile_of.tolist(), strict=False):
        profiles.setdefault(text, set()).add(profile)
    return [len(own) for text, own in profiles.items() if text]


def _groups_agree(texts: Sequence[str], profile_of: IntArray, values: ComplexArray) -> bool | None:
    """Whether every group's readings correlate with the first's, over the profiles that both have. None if too few do.

    The mean is taken off first, because a static path would make any two places look alike.
    """
    readings: dict[str, dict[int, complex]] = {}
    usable: BoolArray = np.isfinite(values)
    for row in np.flatnonzero(usable).tolist():
        readings.setdefault(texts[row], {}).setdefault(profile_of[row], values[row])
    first, *rest = list(readings.values()) or [{}]
    verdicts = []
    for other in rest:
        if len(shared := [profile for profile in other if profile in first]) >= 2 * _FEWEST_PROFILES:
            pair = np.array([[first[profile], other[profile]] for profile in shared])
            pair = pair / max(np.abs(pair).max(), 1e-300)
            a, b = (pair - pair.mean(0)).T
            verdicts.append(abs(np.vdot(a, b)) >= _SAME_PLACE_CORRELATION * np.linalg.norm(a) * np.linalg.norm(b))
    return all(verdicts) if verdicts else None
