"""The sets of columns that can hold one complex value, in measurement tables, state tables and array files."""

from collections.abc import Callable, Collection

import numpy as np

from rishil.files.text import folded
from rishil.model.arrays import Array

FORMS = "`re,im`, `mag_db,phase_deg` or a complex `value`"

_PAIRS = [("re", "im"), *((size, turn) for size in ("mag_db", "power_dbm") for turn in ("phase_deg", "phase_rad"))]
_OTHER_NAMES = {
    "re": ("real",),
    "im": ("imag", "imaginary"),
    "mag_db": ("magnitude_db", "amplitude_db"),
    "phase_deg": ("phase_degrees", "angle_deg"),
    "value": ("values", "samples", "sample", "iq", "s21"),
    "time_s": ("times_s",),
    "pattern": ("patterns", "states", "weights"),
}
_LOUDEST_DB = 3000


def spellings(name: str) -> list[str]:
    """The folded names that mean `name`, the best first."""
    return [folded(other) for other in (name, *_OTHER_NAMES.get(name, ()))]


def find(names: Collection[str], *wanted: str) -> dict[str, str]:
    """Which of the folded `names` stands for each of `wanted`; nothing unless all are there."""
    found = {name: next((other for other in spellings(name) if other in names), "") for name in wanted}
    return found if all(found.values()) else {}


def find_value(names: Collection[str]) -> dict[str, str]:
    return next((found for form in [*_PAIRS, ("value",)] if (found := find(names, *form))), {})


def combine(parts: Collection[str], column: Callable[[str], Array]) -> Array:
    """The complex values from the real columns `parts`; magnitudes if there is no phase."""
    if "re" in parts:
        return column("re") + 1j * column("im")
    size = 10 ** (np.clip(column("mag_db" if "mag_db" in parts else "power_dbm"), -_LOUDEST_DB, _LOUDEST_DB) / 20)
    if "phase_deg" in parts:
        return size * np.exp(1j * np.radians(column("phase_deg")))
    return size * np.exp(1j * column("phase_rad")) if "phase_rad" in parts else size.astype(complex)
