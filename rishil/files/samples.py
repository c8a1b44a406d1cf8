"""The samples of a measurement table at the scene's frequencies, from its rows, its arrays or the exports it names."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rishil.files.columns import Column, Faults, described, unused
from rishil.files.headers import Meaning, Naming
from rishil.files.reading import PARAMETER_SETTING, choose_reading
from rishil.files.responses import PARTS, Response, used_by, values_of
from rishil.files.sheet import Layout, read_blocks
from rishil.files.sweeps import Sweep, gigahertz, points_of, scene_frequencies, sweep_of
from rishil.files.text import read_bytes
from rishil.files.touchstone import is_touchstone, read_touchstone
from rishil.model.arrays import ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene

MAX_EXPORT_BYTES = 8 * 2**20


def _is_export_header(meanings: list[Meaning]) -> bool:
    held = {meaning.quantity for meaning in meanings}
    return "frequency" in held and not held.isdisjoint(PARTS)


_EXPORT = Layout(_is_export_header, "a frequency, and a response such as `S21(DB),S21(DEG)` or `re,im`")


def rows_of_slots(sweep: Sweep, column: Column, keys: Sequence[object], scene: Scene) -> IntArray:
    """The row of each slot and frequency, (T, F), in a table with one row for each.

    Rows belong to one slot if they have the same key, which is their fix and profile. If a profile was played again,
    its second row at each frequency belongs to the second slot. So the rows may come in any order.
    """
    wanted = scene_frequencies(scene)
    if sweep.hz is None:
        if len(wanted) > 1:
            raise InputError(f"{sweep.source} has one value a slot, but the scene has a [band]; it needs `freq_hz`")
        return np.arange(len(keys))[:, None]
    if not (finite := np.isfinite(sweep.hz)).all():
        raise InputError(f"{column.where(int(finite.argmin()))}: the frequency is empty")
    points = points_of(sweep.hz, scene, sweep.source).tolist()
    seen: Counter[tuple[object, int]] = Counter()
    slots: dict[tuple[object, int], dict[int, int]] = {}  # the row at each point; -1 is any other frequency
    for row, (key, point) in enumerate(zip(keys, points, strict=True)):
        slots.setdefault((key, seen[key, point]), {}).setdefault(point, row)
        seen[key, point] += point >= 0
    for own in slots.values():
        if len(own) - (-1 in own) < len(wanted):
            missing, row = next(hz for point, hz in enumerate(wanted) if point not in own), min(own.values())
            raise InputError(
                f"{column.where(row)}: its slot, at {gigahertz(sweep.hz[row])} here, has no row at {gigahertz(missing)}"
            )
    rows = np.array([[own[point] for point in range(len(wanted))] for own in slots.values()])
    return rows[np.argsort(rows.min(1))]


def from_matrix(response: Response, scene: Scene) -> ComplexArray | None:
    """(T, F) from arrays that have a sweep for each slot, (slots, points). None if they have one value a row."""
    first = response.columns[0]
    faults: Faults = {}
    values, _ = values_of(response, faults)
    hz = first.axis.hertz(scene.carrier_hz) if first.axis else None
    if hz is not None and hz.ndim == 2 and hz.shape == values.shape and (hz == hz[0]).all():
        hz = hz[0]
    count = len(scene_frequencies(scene)) if hz is None else hz.size
    if hz is None and scene.band and values.ndim == 2 and values.shape[1] == scene.band.points:
        values = values[:, scene.band.used] if scene.band.holes else values
    if values.ndim == 1 and hz is not None and hz.size == 1:
        values = values[:, None]
    elif values.shape == (count,) and first.shape == (1, count) and scene.band and _all_differ(hz):
        values = values[None]  # the sweep of a single slot
    elif values.ndim == 1:
        if hz is not None and hz.shape != values.shape:
            raise InputError(f"{first.source}: there are {hz.size} frequencies, but {values.size} samples")
        return None
    if values.ndim > 2 or count not in values.shape or (hz is not None and hz.ndim > 1):
        remedy = "it must be a row or column with one value a slot, unless the file has `freq_hz` or the scene a [band]"
        remedy = f"it must be (slots, {count}), one value for each frequency" if count > 1 else remedy
        raise InputError(f"{first.source}: `{first.name}` has shape {values.shape}; {remedy}")
    places = np.arange(values.size).reshape(values.shape)
    places = places if values.shape[1] == count else places.T
    if hz is not None:
        points = points_of(hz, scene, first.source)
        if np.bincount(points[points >= 0]).max() > 1:
            raise InputError(f"{first.source}: its frequencies hold one of the scene's twice")
        places = places[:, np.flatnonzero(points >= 0)[np.argsort(points[points >= 0])]]
    return Sweep(first.source, hz, values, faults=faults).checked(places)


def _all_differ(hz: RealArray | None) -> bool:
    return hz is None or len(np.unique(hz)) == hz.size


def names_exports(names: Column, folder: Path) -> bool:
    """Whether the first name is an export beside the table, and not a note of where a power reading came from."""
    name = names.texts[0].replace("\\", "/") if names.texts else ""
    return bool(re.search(r"\.(s\d+p|ts|csv|ci?ti|mdi?f)$", name, re.IGNORECASE)) and os.path.isfile(folder / name)  # noqa: PTH113


def from_exports(
    names: Column, folder: Path, scene: Scene, parameter: str | None, naming: Naming
) -> tuple[ComplexArray, bool, list[str], list[str]]:
    """(T, F) from one export for each slot; whether they have a phase; and what was used and left out in them."""
    used: dict[str, None] = {}
    left_out: dict[str, None] = {}
    phases = set()

    def read(name: str) -> ComplexArray:
        if not name:
            raise InputError("is empty")
        path = folder / name.replace("\\", "/")
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"{path} is a folder or a device; name a file")
        except (OSError, ValueError):
            raise InputError(f"cannot read {name[:80]!r}: it is not a file name") from None
        sweep, has_phase, taken, rest = _read_export(path, scene, parameter, naming)
        used.update(dict.fromkeys(taken))
        left_out.update(dict.fromkeys(rest))
        phases.add(has_phase)
        if len(phases) > 1:
            raise InputError(f"{path} and the exports before it do not all have a phase")
        return _at_scene_frequencies(sweep, scene)

    samples = np.array(names.read(read))
    naming.check_all_found(f"{names.source}: each export")
    return samples, phases.pop(), list(used), list(left_out)


def _read_export(
    path: Path, scene: Scene, parameter: str | None, naming: Naming
) -> tuple[Sweep, bool, list[str], list[str]]:
    data = read_bytes(path, MAX_EXPORT_BYTES)
    if is_touchstone(path, data):
        # An analyzer saves any single trace, S21 too, as a file of one port.
        asked = None if path.suffix.lower() == ".s1p" else parameter
        sweep, name, others = read_touchstone(path, data, asked, PARAMETER_SETTING, naming)
        return sweep, True, [name], [others] * bool(others)
    blocks, left_out = read_blocks(path, data, _EXPORT, naming)
    columns = [column for block in blocks for column in block.columns]
    response = choose_reading(columns, parameter, naming)
    axes = [column.axis for column in response.columns if column.axis]
    rest = [column.name for column in unused(columns, [*axes, *response.columns])]
    return (
        sweep_of(response, scene.carrier_hz),
        response.has_phase,
        [*map(described, axes), *used_by([response])],
        rest + left_out,
    )


def _at_scene_frequencies(sweep: Sweep, scene: Scene) -> ComplexArray:
    """Readings at zero span are averaged, and so are the two where the segments of a sweep meet."""
    assert sweep.hz is not None
    points = points_of(sweep.hz, scene, sweep.source)
    rows = np.flatnonzero(points >= 0)
    values, counts = sweep.checked(rows), np.bincount(points[rows])
    if not sweep.zero_span and 2 * len(np.unique(sweep.hz)) <= len(sweep.hz):
        raise InputError(f"{sweep.source} holds several sweeps; a slot's export must hold one")
    if np.abs(values).max() < 1e-100:
        raise InputError(f"{sweep.source}: the response is zero throughout; the analyzer did not measure it")
    means = np.zeros(len(counts), complex)
    np.add.at(means, points[rows], values / counts[points[rows]])
    return means
