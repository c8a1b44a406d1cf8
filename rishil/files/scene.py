"""Scene files, in TOML. Units and other files are resolved here, so that a `Scene` holds plain numbers only."""

import re
import tomllib
from pathlib import Path
from typing import Any

from rishil.files import numbers
from rishil.files.measured_elements import resolve_elements
from rishil.files.scene_states import resolve_states
from rishil.files.text import PathLike, read_text
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.section import parse

MAX_SCENE_BYTES = 2**20  # TOML is slow to parse

_BARE_FREQUENCY = re.compile(r"^([ \t]*[\w.]+_hz[ \t]*=[ \t]*)([\d.,e+]+ ?[kmgt]?hz)(?=[ \t]*(#|$))", re.I | re.M)
_SPACES = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b")
_HINTS = {
    r"[“”‘’„]": "use straight quotation marks",
    r"[−–]": "use the plain minus sign",
    r'"[^"]*\\': "put a path with backslashes in single quotes",
    r"=\s*[+-]?\d+,\d|[\[ ]0,0\d": "write decimals with a point",
    r"\[.*;": "separate values by commas, and write decimals with a point",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[A-Za-z/]": "put text in quotation marks",
    r"^[^=\[]*$": "start a title or comment with #",
}


def load_scene(path: PathLike) -> Scene:
    """Read and check a scene file."""
    return scene_from_toml(read_text(path, MAX_SCENE_BYTES), str(path), Path(path).parent)


def scene_from_toml(text: str, name: str, folder: Path = Path()) -> Scene:
    """Files that the scene names are sought from `folder`."""
    text = _BARE_FREQUENCY.sub(r'\1"\2"', text.translate(_SPACES))
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not a valid TOML scene file: {error}{_hint(text, str(error))}") from None
    try:
        data = _tidied(data)
        _resolve_files(data, folder)
        return parse(Scene, data)
    except (InputError, OverflowError, RecursionError) as error:
        raise InputError(f"{name}: {error}") from None


def _resolve_files(data: dict[str, Any], folder: Path) -> None:
    """Read the files that the scene names. Channels to replay only get a full path, since the simulator opens them."""
    resolve_states(data, folder)
    surfaces = data.get("surface", data.get("surfaces"))
    for surface in surfaces if isinstance(surfaces, list) else [surfaces]:
        if isinstance(surface, dict):
            resolve_elements(surface, folder)
    simulation = data.get("simulation")
    if isinstance(simulation, dict) and isinstance(simulation.get("replay"), str) and simulation["replay"]:
        simulation["replay"] = str((folder / simulation["replay"]).absolute())


def _hint(text: str, message: str) -> str:
    """The line that TOML's error `message` points to, and the likely remedy."""
    where = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(where[1]) - 1].partition("#")[0].strip()[:200] if where else ""
    hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    return f", in `{line:.60}`{hint}" if line else ""


def _tidied(table: dict[str, Any], device: bool = False) -> dict[str, Any]:
    """Keys in lower case, and frequencies in Hz. Tables inside a driver's options are the driver's own."""
    tidy: dict[str, Any] = {}
    for written, value in table.items():
        key = re.sub(r"[ -]+", "_", written.strip().lower())
        if key in tidy:
            raise InputError(f"the key {key!r} is given twice")
        if key.endswith("_hz") and isinstance(value, str):
            try:
                value = numbers.frequency(value)
            except InputError as error:
                raise InputError(f"{key} {error}") from None
        elif isinstance(value, dict) and not device:
            value = _tidied(value, key in ("board", "receiver"))
        elif isinstance(value, list) and not device:
            value = [_tidied(item) if isinstance(item, dict) else item for item in value]
        elif key in ("bits", "group", "preset") and isinstance(value, str):
            value = value.strip().lower()
        tidy[key] = value
    return tidy
