"""Writes a scene as a TOML file that `load_scene` reads back as an equal scene."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

import tomli_w

from rishil.files.measured_elements import CHECKSUM_KEY, checksum, elements_path, elements_text
from rishil.files.text import PathLike, write_files
from rishil.model.scene import SCENE_VERSION, SPEED_OF_LIGHT_M_S, Scene

_WIDTH = 118
_NUMBERS = re.compile(r"^([\w-]+ = )(\[\n[-+\d\s.,e\[\]]*?\n\])$", re.M)


def save_scene(scene: Scene, path: PathLike, overwrite: bool = False, comments: Sequence[str] = ()) -> None:
    """Write a scene file, with `comments` at its top. Calibrated element gains go into NAME.elements.json beside it."""
    data = scene.model_dump(mode="json", by_alias=True, exclude_none=True, exclude_defaults=True)
    # One of the two is derived, and a reader who edits the other must not meet a contradiction.
    exact = SPEED_OF_LIGHT_M_S / scene.carrier_hz == scene.wavelength_m
    del data["wavelength_m" if exact else "carrier_hz"]
    beside: dict[Path, bytes] = {}
    for index, surface in enumerate(scene.surfaces):
        if surface.measured:
            gains_path = elements_path(Path(path), index)
            beside[gains_path] = elements_text(surface.measured).encode()
            data["surface"][index] |= {"measured": gains_path.name, CHECKSUM_KEY: checksum(surface.measured)}
    if len(scene.surfaces) == 1:
        for table in (data, data.get("simulation", {})):
            if "surface" in table:
                (table["surface"],) = table["surface"]
    body = _NUMBERS.sub(_packed, tomli_w.dumps({"format_version": SCENE_VERSION, **data}))
    lines = [
        line for comment in comments for line in textwrap.wrap(_printable(comment), _WIDTH, subsequent_indent="  ")
    ]
    write_files({path: ("".join(f"# {line}\n" for line in lines) + body).encode(), **beside}, overwrite)


def _packed(match: re.Match[str]) -> str:
    """An array of numbers on as few lines as it needs: tomli-w gives every number a line of its own."""
    flat = re.sub(r"\s+", "", match[2]).replace(",]", "]")
    if len(line := match[1] + flat.replace(",", ", ")) <= _WIDTH:
        return line
    items = re.sub(r"\],", "], ", flat[1:-1]) if "[" in flat[1:] else flat[1:-1].replace(",", ", ")
    rows = textwrap.wrap(items, 90, break_on_hyphens=False, break_long_words=False)
    return "\n".join([match[1] + "[", *("    " + re.sub(r",(?=\S)", ", ", row) for row in rows), "]"])


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
