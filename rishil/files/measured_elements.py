"""The file beside a scene that holds one surface's calibrated element gains and coupling. `measured` names it."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files.text import check_version, read_json
from rishil.model.calibrated import MeasuredElements
from rishil.model.errors import InputError

FORMAT = "rishil-elements"
VERSION = 1
CHECKSUM_KEY = "measured_checksum"  # beside `measured` in the scene file; earlier releases wrote none
MAX_BYTES = 32 * 2**20  # twice what the largest surface needs


def elements_path(scene_path: Path, surface: int = 0) -> Path:
    return scene_path.with_name(f"{scene_path.stem}.elements{f'-{surface + 1}' if surface else ''}.json")


def elements_text(measured: MeasuredElements) -> str:
    """Each gain is a real and an imaginary part. Nine digits bring single precision back exactly."""
    gains = [[float(f"{gain.real:.9g}"), float(f"{gain.imag:.9g}")] for gain in measured.complex_gains]
    return json.dumps({"format": FORMAT, "format_version": VERSION, "coupling": measured.coupling, "gains": gains})


def checksum(measured: MeasuredElements) -> str:
    """Of the values and not of the file, which may be saved again with other spacing. Adding 0 makes -0.0 plain."""
    values = np.append(measured.complex_gains, complex(*measured.coupling)) + 0
    return hashlib.sha256(values.astype("<c8").tobytes()).hexdigest()[:16]


def resolve_elements(surface: dict[str, Any], folder: Path) -> None:
    """Replace a file name under the `measured` key of a `[surface]` table by what the file holds."""
    expected = surface.pop(CHECKSUM_KEY, None)
    if isinstance(surface.get("measured"), str):
        try:
            surface["measured"] = _load(path := folder / surface["measured"])
            if expected not in (None, checksum(surface["measured"])):
                raise InputError(
                    f"{path} holds the gains of another calibration than this scene's; calibrate again, "
                    f"or remove `{CHECKSUM_KEY}` if you have changed them on purpose"
                )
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
            (real, imaginary), coupling = np.array(data["gains"], float).T, complex(*map(float, data["coupling"]))
            gains = real + 1j * imaginary
            if gains.ndim == 1 and len(data["coupling"]) == 2 and abs(coupling) <= 1:
                return MeasuredElements.of(gains, coupling)
    except (KeyError, TypeError, ValueError, ArithmeticError):
        pass
    raise InputError(f"{path} is damaged: `coupling` and each of `gains` must be a finite real and imaginary part")
