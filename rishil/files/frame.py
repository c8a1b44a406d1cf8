"""What a file of measurements yields."""

from dataclasses import dataclass, field
from typing import Any

from rishil.model.arrays import IntArray, RealArray
from rishil.model.prior import Prior
from rishil.model.profiles import Slots


@dataclass(frozen=True, eq=False)
class Frame:
    """The slots that make one fix."""

    label: str
    slots: Slots
    prior: Prior = field(default_factory=Prior)
    recorded: dict[str, Any] = field(default_factory=dict)  # the fix that was made at the time, if any
    warnings: list[str] = field(default_factory=list)  # about the file or the receiver, to be added to the fix
    position_m: RealArray | None = None  # (3,): where the receiver was known to be
    angle_deg: float | None = None  # where a turntable stood
    profile_labels: list[str] | None = None  # the user's name for each slot's profile
    receiver: int = 0  # of several in one recording, from 0
    parts: IntArray | None = None  # (T,): slots of different parts, as of a resumed run, differ by an unknown phase
    start_m: RealArray | None = None  # (3,): an earlier answer, which the fit tries beside its own search
