"""Powers in decibels of the receiver's own unit."""

from typing import Any

import numpy as np

from rishil.model.arrays import RealArray
from rishil.model.profiles import Slots
from rishil.scheduler.tuning import powers


def decibels(power: RealArray) -> RealArray:
    """A power of exactly zero comes out 300 dB below the largest, so that it can be drawn. NaN stays NaN."""
    return 10 * np.log10(np.maximum(power, 1e-30 * (np.max(np.nan_to_num(power)) or 1)))


def powers_db(slots: Slots) -> RealArray:
    """Each slot's mean power over the band, (T,)."""
    return decibels(powers(slots))


def gain_text(tuned: dict[str, Any]) -> str:
    """Such as "+6.2 ± 0.3 dB", from `Tuned.as_dict`."""
    error_db = tuned.get("gain_error_db")
    return f"{tuned['gain_db']:+.1f}" + ("" if error_db is None else f" ± {max(error_db, 0.1):.1f}") + " dB"
