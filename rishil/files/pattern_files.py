"""A user's own profiles, from a line of text, an array or a file."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files import patterns, values
from rishil.files.arrays import Variable, read_arrays
from rishil.files.sheet import read_sheet
from rishil.files.text import folded, read_bytes, read_text
from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.limits import MAX_SLOTS, check_slots
from rishil.model.profiles import as_profiles, per_surface
from rishil.model.scene import Scene

MAX_PATTERN_BYTES = 64 * 2**20


@dataclass(frozen=True, eq=False)
class Patterns:
    profiles: Array  # (T, M)
    labels: list[str] | None = None  # one for each profile, if the file names them


def read_patterns(source: Any, scene: Scene) -> Patterns:
    """One profile or many, from a pattern as text, a file's name, an array, or a list of any of the three kinds."""
    if isinstance(source, Path) or (isinstance(source, str) and re.search(r"[/\\]|\.[a-zA-Z]\w*$", source)):
        return _from_file(Path(source), scene)
    if isinstance(source, str):
        return _from_text(source, scene)
    return Patterns(_from_array(source, scene))


def _from_file(path: Path, scene: Scene) -> Patterns:
    if path.suffix.lower() == ".npy":
        import io

        return Patterns(_from_array(np.load(io.BytesIO(read_bytes(path, MAX_PATTERN_BYTES))), scene))
    if path.suffix.lower() in (".npz", ".mat"):

        def choose(variables: dict[str, Variable]) -> dict[str, Variable]:
            named = [name for name in variables if folded(name) in values.spellings("pattern")] or list(variables)
            if len(named) != 1:
                raise InputError("it needs one array, or one that is named `states`")
            return {"pattern": variables[named[0]]}

        return Patterns(_from_array(read_arrays(path, choose, MAX_PATTERN_BYTES)["pattern"], scene))
    text = read_text(path, MAX_PATTERN_BYTES)
    if re.search(r"(?im)^[^#]*pattern", text[:200]):
        sheet = read_sheet(
            path,
            lambda names: values.find(names, "pattern") and values.find(names, "pattern") | values.find(names, "label"),
            "`pattern`",
            MAX_PATTERN_BYTES,
            MAX_SLOTS,
        )
        profiles = np.array(sheet.read("pattern", lambda cell: patterns.from_cell(scene, cell)))
        return Patterns(profiles, sheet.labels("label") if "label" in sheet.columns else None)
    try:
        return _from_text(text, scene)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_text(text: str, scene: Scene) -> Patterns:
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith(("#", "%"))] or [""]
    height = scene.surfaces[0].rows
    if len(lines) % height == 0 and len(re.findall(r"\d", lines[0])) == scene.surfaces[0].columns:
        lines = [" ".join(lines[start : start + height]) for start in range(0, len(lines), height)]
    check_slots(len(lines), scene.elements)
    return Patterns(np.array([patterns.from_cell(scene, re.sub(r"[][!]", " ", line)) for line in lines]))


def _from_array(source: Any, scene: Scene) -> Array:
    if len(scene.surfaces) > 1 and isinstance(source, tuple):
        parts = [np.reshape(part, (-1, s.elements)) for s, part in zip(scene.surfaces, source, strict=True)]
        return as_profiles(scene, parts)
    array = np.asarray(source)
    if array.dtype.kind in "US":
        return np.array([patterns.from_cell(scene, str(text)) for text in array.ravel()])
    if array.size % scene.elements:
        raise InputError(f"the patterns have shape {array.shape}, but the scene has {scene.elements} elements")
    each = per_surface(scene, array.reshape(-1, scene.elements))
    return as_profiles(scene, each if len(each) > 1 else each[0])
