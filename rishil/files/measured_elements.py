"""The file beside a scene that holds one surface's calibrated element gains and coupling. `measured` names it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files.text import check_version, read_json
from rishil.model.calibrated import MeasuredElements
from rishil.model.errors import InputError

FORMAT = "rishil-elements"
VERSION = 1
MAX_BYTES = 32 * 2**20  # twice what the largest surface needs


def elements_path(scene_path: Path, surface: int = 0) -> Path:
    return scene_path.with_name(f"{scene_path.stem}.elements{f'-{surface + 1}' if surface else ''}.json")


def elements_text(measured: MeasuredElements) -> str:
    """Each gain is a real and an imaginary part. Nine digits bring single precision back exactly."""
    gains = [[float(f"{gain.real:.9g}"), float(f"{gain.imag:.9g}")] for gain in measured.complex_gains]
    return json.dumps({"format": FORMAT, "format_version": VERSION, "coupling": measured.coupling, "gains": gains})


def resolve_elements(surface: dict[str, Any], folder: Path) -> None:
    """Replace a file name under the `measured` key of a `[surface]` table by what the file holds."""
    if isinstance(surface.get("measured"), str):
        try:
            surface["measured"] = _load(folder / surface["measured"])
        except InputError as error:
            raise InputError(
                f"surface.measured: {error}. `rishil calibrate` writes this file, and it must stay beside the scene. "
                "To do without it, remove the key `measured` and the tables [calibration] and [tolerances]"
            ) from None


def _load(path: Path) -> MeasuredElements:
    data = read_json(path, MAX_BYTES)
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path} is not a file of element gains")
    check_version(path, data.get("format_version"), VERSION)
    try:
        with np.errstate(over="raise", invalid="raise"):
            gains, coupling = np.array(data["gains"], float) @ [1, 1j], complex(np.dot(data["coupling"], [1, 1j]))
            if gains.ndim == 1 and abs(coupling) <= 1:
                return MeasuredElements.of(gains, coupling)
    except (KeyError, TypeError, ValueError, ArithmeticError):
        pass
    raise InputError(f"{path} is damaged: `coupling` and each of `gains` must be a finite real and imaginary part")
