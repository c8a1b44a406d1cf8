"""Measurements taken with other software: a CSV table with one row a slot, or its columns as .mat or .npz arrays."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from rishil.files import patterns, values
from rishil.files.arrays import Variable, read_arrays
from rishil.files.frame import Frame
from rishil.files.sheet import read_sheet
from rishil.files.text import PathLike, folded
from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SLOT_ELEMENTS, MAX_SLOTS, check_slots
from rishil.model.profiles import Slots, as_profiles, per_surface
from rishil.model.scene import Scene

MAX_TABLE_BYTES = 64 * 2**20

_NEEDS = f"`pattern`, and {values.FORMS}, or `power_dbm` alone"
# Another script read as Western letters: runs of accents, or the signs that Shift JIS's lead bytes become.
_GARBLED = re.compile("[\x80-\xffŒœŠšŸŽž•€™]{3}|[\x80-\x9fƒˆ˜†‡‰‹›‚]")
_POSITION = ("x_m", "y_m", "z_m")
_SECONDS = {"time_s": 1.0, "time_ms": 1e-3, "time_us": 1e-6}


def load_table(path: PathLike, scene: Scene, columns: Collection[str] | None = None) -> list[Frame]:
    """One frame for each `fix` label, in order of first appearance."""
    if Path(path).suffix.lower() in (".mat", ".npz"):
        return _from_arrays(path, scene)
    most_rows = min(MAX_SLOTS, MAX_SLOT_ELEMENTS // scene.elements)
    sheet = read_sheet(path, _choose, _NEEDS, MAX_TABLE_BYTES, most_rows)
    profiles = np.array(sheet.read("pattern", lambda cell: patterns.from_cell(scene, cell)))
    columns = {
        name: sheet.complexes(name) if name == "value" else sheet.reals(name)
        for name in sheet.columns
        if name not in ("pattern", "fix")
    }
    labels = sheet.labels("fix") if "fix" in sheet.columns else None
    try:
        patterns.check_unrounded(profiles)
        return _frames(scene, profiles, columns, labels, _overlooked(scene, sheet.header) + _garbled(labels or []))
    except InputError as error:
        raise InputError(f"{path}, rows {sheet.lines[0]} to {sheet.lines[-1]}: {error}") from None


def _choose(names: Collection[str]) -> dict[str, str]:
    pattern, value = values.find(names, "pattern"), values.find_value(names)
    if power := values.find(names, "power_dbm"):
        value = {} if value.get("value") == "sample" else value  # beside a power, that is a running number
    time = next((found for name in _SECONDS if (found := values.find(names, name))), {})
    optional = time | values.find(names, "fix") | values.find(names, "freq_hz") | values.find(names, *_POSITION)
    return {**pattern, **(value or power), **optional} if pattern and (value or power) else {}


def _overlooked(scene: Scene, written: Collection[str]) -> list[str]:
    """A warning for each ignored column that looks like an optional one that would change the fix."""
    names = {folded(name): name for name in written}
    chosen = _choose(names)
    matters = {
        "fix": "fix" not in chosen,
        "time_s": scene.unknowns.max_frequency_offset_hz > 0 and not chosen.keys() & _SECONDS.keys(),
        "phase_deg": _power_only(chosen),
    }
    ignored = names.keys() - chosen.values()
    return [
        f"the column {names[near]!r} is ignored; if it holds `{name}`, name it so"
        for name in filter(matters.get, matters)
        for near in get_close_matches(folded(name), ignored, n=1, cutoff=0.7)
    ]


def _garbled(labels: list[str]) -> list[str]:
    if any(map(_GARBLED.search, set(labels))):
        return ["the labels look garbled, as the file does not name its code page; save it as UTF-8"]
    return []


def _power_only(names: Collection[str]) -> bool:
    return "power_dbm" in names and "phase_deg" not in names and "phase_rad" not in names


def _frames(
    scene: Scene, profiles: Array, columns: dict[str, Array], labels: list[str] | None, warnings: list[str]
) -> list[Frame]:
    if "value" in columns and not columns["value"].imag.any():
        raise InputError("no sample has an imaginary part; give readings with no phase in dBm, as `power_dbm`")
    samples = columns["value"] if "value" in columns else values.combine(columns, columns.__getitem__)
    times = next((columns[name] * seconds for name, seconds in _SECONDS.items() if name in columns), None)
    slots = Slots(profiles, samples, times, _power_only(columns))
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels or ["1"] * len(slots)):
        rows.setdefault(label, []).append(row)
    frames = []
    for label, own in rows.items():
        position = np.array([columns[name][own[0]] for name in _POSITION]) if "x_m" in columns else None
        chosen = slots[np.array(own)]
        if "freq_hz" in columns:
            chosen = _swept(scene, chosen, columns["freq_hz"][own])
        frames.append(Frame(label, chosen, warnings=list(warnings), position_m=position))
    return frames


def _swept(scene: Scene, rows: Slots, hz: Array) -> Slots:
    """One slot for each sweep, from one row for each slot and frequency."""
    wanted = scene.band.frequencies_hz if scene.band else [scene.carrier_hz]
    at = [np.flatnonzero(np.isclose(hz, one, rtol=1e-7)) for one in wanted]
    if len(set(map(len, at))) > 1 or not len(at[0]):
        raise InputError(f"the rows, from {hz.min() / 1e9:g} to {hz.max() / 1e9:g} GHz, lack the scene's frequencies")
    return replace(rows[at[0]], samples=rows.samples[np.array(at).T].reshape(-1, *scene.sample_shape))


def _from_arrays(path: PathLike, scene: Scene) -> list[Frame]:
    written: list[str] = []

    def choose(variables: dict[str, Variable]) -> dict[str, Variable]:
        written.extend(variables)
        by_name = {folded(name): variable for name, variable in variables.items()}
        if not (chosen := _choose(by_name)):
            held = ", ".join(repr(name[:20]) for name in written[:8]) or "no plain array"
            raise InputError(f"it needs the arrays `states`, and `samples`, `re,im` or `power_dbm`; it has {held}")
        for name, theirs in chosen.items():
            if len(twins := [other for other in variables if folded(other) == theirs]) > 1:
                raise InputError(f"{twins[0]!r} and {twins[1]!r} both name `{name}`; remove one")
            count = math.prod(by_name[theirs].shape)
            check_slots(count // scene.elements if name == "pattern" else count, scene.elements, least=0)
        return {name: by_name[theirs] for name, theirs in chosen.items()}

    arrays = read_arrays(path, choose, MAX_TABLE_BYTES)
    try:
        states, fix = arrays.pop("pattern"), arrays.pop("fix", None)
        count = next(iter(arrays.values())).size
        check_slots(count, scene.elements, why="a fix")
        columns = {name: _numbers(name, _vector(name, array, count)) for name, array in arrays.items()}
        labels = None if fix is None else [_label(item) for item in _vector("fix", fix, count).tolist()]
        profiles = _profiles(scene, states, count, matlab=Path(path).suffix.lower() == ".mat")
        return _frames(scene, profiles, columns, labels, _overlooked(scene, written))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _vector(name: str, array: Array, count: int) -> Array:
    if array.size != count or max(array.shape, default=1) != count:
        raise InputError(f"`{_shown(name)}` has shape {array.shape}; it must be a row or column with one value a slot")
    return array.ravel()


def _numbers(name: str, array: Array) -> Array:
    if array.dtype.kind not in ("iufc" if name == "value" else "iuf"):
        raise InputError(f"`{_shown(name)}` must hold {'complex' if name == 'value' else 'real'} numbers")
    if not (finite := np.isfinite(array)).all():
        raise InputError(f"`{_shown(name)}` is NaN or infinite in slot {np.argmin(finite) + 1}; drop that slot")
    return array.astype(complex if name == "value" else float)


def _shown(name: str) -> str:
    return "samples" if name == "value" else name


def _label(item: object) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="replace").strip()
    return f"{item:.15g}" if isinstance(item, float) else str(item).strip()


def _profiles(scene: Scene, states: Array, count: int, matlab: bool) -> Array:
    if states.dtype.kind in "US":
        return np.array([patterns.from_cell(scene, _label(text)) for text in _vector("pattern", states, count)])
    grid = (scene.surfaces[0].rows, scene.surfaces[0].columns)
    if len(scene.surfaces) == 1 and states.shape == (*grid, count):
        if states.shape != (count, *grid):
            states = np.moveaxis(states, 2, 0)
        elif matlab:
            raise InputError(
                f"`states` is {count} x {count} x {count}, so the slots could be its first or last dimension; "
                f"save it as {count} x {scene.elements}, each profile row by row"
            )
    if states.shape != (count, scene.elements) and (len(scene.surfaces) > 1 or states.shape != (count, *grid)):
        whole = f"({count}, {grid[0]}, {grid[1]}) or " * (len(scene.surfaces) == 1)
        raise InputError(
            f"`states` has shape {states.shape}, but {count} samples in this scene need {whole}"
            f"({count}, {scene.elements}), each profile row by row"
        )
    parts = per_surface(scene, states.reshape(count, scene.elements))
    return as_profiles(scene, parts if len(parts) > 1 else parts[0])
