"""Measurements taken with other software: a table in a text file or a workbook, or its columns as arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files import places, recorded_columns, samples
from rishil.files.array_columns import holds_arrays, read_array_columns
from rishil.files.columns import Column, described, joined, listed, log_account, pick, unused
from rishil.files.frame import Frame
from rishil.files.headers import Meaning, Naming
from rishil.files.numbers import SECONDS
from rishil.files.pattern_columns import PatternNaming, array_profiles, distinct_profiles, square_warnings
from rishil.files.pattern_files import look_up
from rishil.files.pattern_text import resembles_pattern
from rishil.files.reading import choose_reading, reading_warnings
from rishil.files.responses import PARTS, used_by
from rishil.files.rows import is_workbook
from rishil.files.sheet import Layout, read_blocks
from rishil.files.sweeps import Sweep, check_no_other_frequency, sweep_of
from rishil.files.text import PathLike, check_version, cleaned, folded, open_text, read_bytes
from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SLOT_ELEMENTS, MAX_SLOTS, check_slots
from rishil.model.notice import Notice
from rishil.model.profiles import Slots
from rishil.model.scene import Scene

MAX_TABLE_BYTES = 64 * 2**20
TABLE_VERSION = 1

_IN_EXPORTS = "file:"  # an entry of `columns` that starts so names a column of the exports
_MOVED = Notice(
    "position_changes", "the known position changes within this fix; give each place its own label in a `fix` column"
)
# Another script read as Western letters: runs of accents, or the signs that Shift JIS's lead bytes become.
_GARBLED = re.compile("[\x80-\xffŒœŠšŸŽž•€™]{3}|[\x80-\x9fƒˆ˜†‡‰‹›‚]")


def _is_header(meanings: list[Meaning]) -> bool:
    held = {meaning.quantity for meaning in meanings}
    return "pattern" in held and not held.isdisjoint([*PARTS, "file"])


_LAYOUT = Layout(_is_header, "`pattern`, and `re,im`, `mag_db,phase_deg`, a complex `value`, `power_dbm` or `file`")


@dataclass(eq=False)
class _Table:
    """A table while it is read. Columns are taken from it, and what remains is what was left out."""

    remaining: list[Column]
    left_out: list[str]
    used: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    rows: int = 0

    def use(self, *columns: Column) -> None:
        self.used += map(described, columns)
        self.remaining = unused(self.remaining, columns)

    def take(self, quantity: str, with_unit: bool = False) -> Column | None:
        """The column of `quantity`, with a value for each row."""
        if (column := pick([c for c in self.remaining if c.meaning.unit or not with_unit], quantity)) is None:
            return None
        shape = np.shape(column.cells) if not column.lines else (self.rows,)
        if np.prod(shape) != self.rows or max(shape, default=1) != self.rows:
            raise InputError(
                f"{column.source}: `{column.name}` has shape {shape}; it must be a row or column with one value a slot"
            )
        self.use(column)
        return column


@dataclass(frozen=True, eq=False)
class _Readings:
    """Either `sweep`, with one value a row, or `by_slot`, (T, F), where each row is a whole slot."""

    column: Column
    has_phase: bool
    sweep: Sweep | None = None
    by_slot: ComplexArray | None = None


def load_table(path: PathLike, scene: Scene, columns: Sequence[str] | None = None, patterns: Any = None) -> list[Frame]:
    """One frame for each `fix` label, in order of first appearance.

    `columns` has entries such as `Level=power_dbm`, `3=phase_deg` or `Run=ignore`, which say what a column holds.
    With `file:` in front, an entry is for the exports that the table's `file` column names. With `patterns`, in any
    form that `read_patterns` takes, each row gives the label or the number of one of those.
    """
    entries = [entry for entry in columns or () if not entry.startswith(_IN_EXPORTS)]
    naming = PatternNaming(entries, scene, by_name=patterns is not None)
    in_exports = [entry.removeprefix(_IN_EXPORTS) for entry in columns or () if entry.startswith(_IN_EXPORTS)]
    table = _open(path, naming)
    naming.check_all_found(path)
    table.remaining = joined(joined(table.remaining, "pattern"), "fix")
    exported = _is_exported(table)
    pattern = pick(table.remaining, "pattern")
    assert pattern is not None
    table.use(pattern)
    if pattern.lines:
        _check_rows(pattern, table, scene)
    if patterns is not None:
        profiles, named = look_up(pattern, patterns, scene)
        profile_of = _distinct(profiles)[1][named]
    elif pattern.lines:
        profiles, profile_of = _written_out(pattern, scene)
    readings = _readings(table, Path(path).parent, scene, naming, Naming(in_exports, '--column "file:{}"'))
    table.rows = len(readings.sweep.values if readings.sweep else np.asarray(readings.by_slot))
    if not pattern.lines:
        check_slots(table.rows, scene.elements, why="a fix")
    if patterns is None and not pattern.lines:
        profiles, profile_of = _distinct(array_profiles(pattern, scene, table.rows))
        table.warnings += square_warnings(pattern.shape, scene) * (holds_arrays(path) and not exported)
    if len(profile_of) != table.rows:
        raise InputError(f"{path}: `{pattern.name}` names {len(profile_of)} patterns, but there are {table.rows} slots")
    positions, axes = places.known_positions(table.remaining, table.rows)
    table.use(*axes)
    labels = _labels(table, readings, profile_of, positions, naming, exported)

    if readings.sweep:
        keys = list(zip(labels, profile_of.tolist(), strict=True))
        rows = samples.rows_of_slots(readings.sweep, readings.column, keys, scene)
        values, first_rows = readings.sweep.checked(rows), rows.min(1)
    else:
        values, first_rows = np.asarray(readings.by_slot), np.arange(table.rows)
    check_slots(len(first_rows), scene.elements)
    times = _times(table)
    slots = Slots(
        profiles[profile_of[first_rows]],
        (scene.band.filled(values) if scene.band else values).reshape(-1, *scene.sample_shape),
        None if times is None else times[first_rows],
        not readings.has_phase,
    )
    warnings = table.warnings + _misnamed(table.remaining, scene, slots, len(set(labels)) > 1) + _garbled(labels)
    own_slots: dict[str, list[int]] = {}
    for slot, row in enumerate(first_rows.tolist()):
        own_slots.setdefault(labels[row], []).append(slot)
    extras = {name: column for name in recorded_columns.QUANTITIES if exported and (column := table.take(name))}
    frames = []
    for label, own in own_slots.items():
        position = None if positions is None else places.one_position(positions[first_rows[own]])
        moved = positions is not None and position is None and np.isfinite(positions[first_rows[own]]).all()
        frame = Frame(label, slots[np.array(own)], warnings=warnings + [_MOVED] * bool(moved), position_m=position)
        frames.append(recorded_columns.restored(frame, extras, first_rows[own], scene))
    log_account(path, table.used, [column.name for column in table.remaining] + table.left_out)
    return frames


def _open(path: PathLike, naming: Naming) -> _Table:
    data = read_bytes(path, MAX_TABLE_BYTES)
    if holds_arrays(path):
        return _of_arrays(path, read_array_columns(path, data, _is_header, naming), naming)
    try:
        (first, *others), left_out = read_blocks(path, data, _LAYOUT, naming)
    except InputError:
        if columns := _named_values(path, data, naming):
            return _of_arrays(path, columns, naming)
        raise
    if others and others[0].sheet != first.sheet:
        raise InputError(
            f"{path}: the sheets {first.sheet!r} and {others[0].sheet!r} both hold a table; "
            f"leave one out, as in {naming.example(others[0].sheet + '=ignore')}"
        )
    if others:
        raise InputError(
            f"{path}, row {others[0].line}: a second table starts, with other columns; give each its own file"
        )
    return _Table(first.columns, left_out)


def _named_values(path: PathLike, data: bytes, naming: Naming) -> list[Column]:
    """Of a text that is no table, but JSON or lines of `name = value`. Nothing if it is neither."""
    top = "" if is_workbook(data) else cleaned(open_text(path, data[: 2**16]).read())
    if re.match(r"\s*+(\{|\[\s*+[\[({])", top):
        return read_array_columns(path, data, _is_header, naming)
    names = re.findall(r"(\w{1,40})(?:\[\w*\])*+['\"]? *+[:=]", top)
    if any(meaning.quantity == "pattern" for meaning in naming.meanings(list(dict.fromkeys(names)), False)):
        return read_array_columns(path, data, _is_header, naming)
    return []


def _of_arrays(path: PathLike, columns: list[Column], naming: Naming) -> _Table:
    if not _is_header([column.meaning for column in columns]):
        held = listed(repr(column.name[:20]) for column in columns[:8]) or "no plain array"
        raise InputError(
            f"{path}: it needs the arrays `states`, and `samples`, `re,im` or `power_dbm`; it has {held}. "
            f"Name others as in {naming.example('NAME=power_dbm')}"
        )
    return _Table(columns, [])


def _written_out(pattern: Column, scene: Scene) -> tuple[Array, IntArray]:
    try:
        return distinct_profiles(pattern, scene)
    except InputError as error:
        if any(resembles_pattern(text, scene) for text in pattern.texts[:100]) or pattern.shape:
            raise
        raise InputError(f"{error}. If the rows name patterns in another file, give that as --patterns") from None


def _is_exported(table: _Table) -> bool:
    """Whether `rishil export` wrote the table."""
    if (version := pick(table.remaining, "format_version")) is None:
        return False
    check_version(version.source, float(version.reals().max(initial=0)), TABLE_VERSION)
    table.use(version)
    return True


def _check_rows(pattern: Column, table: _Table, scene: Scene) -> None:
    most = min(MAX_SLOTS, MAX_SLOT_ELEMENTS // scene.elements)
    if len(pattern.lines) > most and not any(column.axis for column in table.remaining):
        raise InputError(f"{pattern.source} is over the limit of {most:,} rows; split it")


def _readings(table: _Table, folder: Path, scene: Scene, naming: Naming, in_exports: Naming) -> _Readings:
    """From the table's own columns or, if those hold no reading, from the exports that it names."""
    parameter = scene.receiver.options.get("parameter")
    parameter = None if parameter is None else str(parameter)
    files = pick(table.remaining, "file")
    try:
        response = choose_reading(table.remaining, parameter, naming)
        uses_exports = files and (
            files.meaning.named or (not response.has_phase and samples.names_exports(files, folder))
        )
    except InputError:
        if not files or any(c.meaning.quantity in ("re", "im", "phase") for c in table.remaining):
            raise
        uses_exports = True
    if files and uses_exports:
        by_slot, has_phase, used, left_out = samples.from_exports(files, folder, scene, parameter, in_exports)
        table.use(files)
        table.used.append(f"and of the exports {listed(used)}")
        table.left_out += [f"of the exports {listed(left_out)}"] * bool(left_out)
        return _Readings(files, has_phase, by_slot=by_slot)
    in_exports.check_all_found("a table with no exports")
    first = response.columns[0]
    table.use(*filter(None, [first.axis]))
    if first.axis is None:
        check_no_other_frequency(table.remaining, scene, naming)
    table.warnings += reading_warnings(response, naming)
    table.used += used_by([response])
    table.remaining = unused(table.remaining, response.columns)
    if not first.lines and (matrix := samples.from_matrix(response, scene)) is not None:
        return _Readings(first, response.has_phase, by_slot=matrix)
    return _Readings(first, response.has_phase, sweep=sweep_of(response, scene.carrier_hz))


def _distinct(profiles: Array) -> tuple[Array, IntArray]:
    """As `distinct_profiles`, for an array: each row points to the first that is equal to it."""
    first: dict[bytes, int] = {}
    return profiles, np.array([first.setdefault(profile.tobytes(), row) for row, profile in enumerate(profiles)])


def _labels(
    table: _Table,
    readings: _Readings,
    profile_of: IntArray,
    positions: RealArray | None,
    naming: Naming,
    exported: bool,
) -> list[str]:
    """Each row's fix."""
    if fix := table.take("fix"):
        labels = fix.labels()
        if exported:
            return [recorded_columns.unescaped(label) for label in labels]
        table.warnings += _alike(labels)
        if not fix.meaning.named:
            places.check_fixes(table.remaining, labels, profile_of, naming)
        return labels
    if place := places.place_column(table.remaining, profile_of):
        table.use(place)
        return place.labels()
    if positions is not None and (by_position := places.labels_by_position(positions, profile_of)):
        return by_position
    others = [column for column in table.remaining if column.meaning.quantity != "frequency"]
    table.warnings += places.check_one_place(others, profile_of, _at_one_frequency(readings), naming)
    return ["1"] * table.rows


def _at_one_frequency(readings: _Readings) -> ComplexArray:
    """One reading for each row that is at the middle frequency, and NaN for the others."""
    if (sweep := readings.sweep) is None:
        by_slot = np.asarray(readings.by_slot)
        return by_slot[:, by_slot.shape[1] // 2]
    if sweep.hz is None:
        return sweep.values
    return np.where(sweep.hz == np.sort(sweep.hz)[len(sweep.hz) // 2], sweep.values, np.nan)


def _times(table: _Table) -> RealArray | None:
    """A time with no unit is left out."""
    timed = table.take("time", with_unit=True)
    return None if timed is None else timed.reals() * SECONDS[timed.meaning.unit]


def _misnamed(remaining: list[Column], scene: Scene, slots: Slots, grouped: bool) -> list[str]:
    """A warning for each ignored column that looks like an optional one that would change the fix."""
    names = {folded(column.name): column.name for column in remaining if not column.meaning.named}
    matters = {
        "fix": not grouped,
        "time_s": scene.unknowns.max_frequency_offset_hz > 0 and slots.times_s is None,
        "phase_deg": slots.power_only,
    }
    return [
        Notice("ignored_column", f"the column {names[near]!r} is ignored; if it holds `{name}`, name it so")
        for name in filter(matters.get, matters)
        for near in get_close_matches(folded(name), names, n=1, cutoff=0.7)
    ]


def _alike(labels: list[str]) -> list[str]:
    """A slip in typing a label would split a fix in two."""
    first: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        if (other := first.setdefault(label.casefold().rstrip("."), label)) != label:
            return [
                Notice(
                    "similar_labels",
                    f"the labels {other!r} and {label!r} make two fixes; if they are one, spell them alike",
                )
            ]
    return []


def _garbled(labels: list[str]) -> list[str]:
    if any(map(_GARBLED.search, set(labels))):
        return [
            Notice(
                "garbled_labels", "the labels look garbled, as the file does not name its code page; save it as UTF-8"
            )
        ]
    return []
