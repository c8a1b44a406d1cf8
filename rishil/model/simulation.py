"""The `[simulation]` table: the simulated world's truth. Only the simulator reads it."""

from itertools import pairwise
from typing import Any, Self

from pydantic import field_validator, model_validator

from rishil.model.section import Coordinate, Index, NonNegative, Number, Positive, Section, Vector

Waypoint = tuple[Number, Coordinate, Coordinate, Coordinate]  # seconds since the world began, then x, y, z


class Circle(Section):
    """Horizontal. It starts on the +x side of the centre, and runs anticlockwise as seen from above."""

    centre_m: Vector
    radius_m: Positive
    speed_m_s: Number


class Simulation(Section):
    user_m: tuple[Vector, ...] = ()  # one position, or several; default: the middle of the region
    seed: Index = 0
    noise: bool = True
    static_path: NonNegative = 0.0  # as a fraction of the surface's fully focused return
    slot_s: Positive = 1e-3  # how long a sample takes on the virtual clock
    path_m: tuple[Waypoint, ...] = ()  # the first user's, in place of its `user_m`; it rests at both ends
    circle: Circle | None = None  # likewise
    blockage_s: tuple[tuple[Number, Number], ...] = ()  # from, to: the path over the surface is gone

    @field_validator("user_m", mode="before")
    @classmethod
    def _one_user(cls, value: Any) -> Any:
        return [value] if isinstance(value, list | tuple) and value and isinstance(value[0], int | float) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.path_m and self.circle:
            raise ValueError("give `path_m` or `circle`, not both")
        if any(later[0] <= earlier[0] for earlier, later in pairwise(self.path_m)):
            raise ValueError("the times in `path_m` must increase; a jump is two waypoints close in time")
        if any(end <= start for start, end in self.blockage_s):
            raise ValueError("each entry of `blockage_s` is [from, to], and must end after it starts")
        return self
