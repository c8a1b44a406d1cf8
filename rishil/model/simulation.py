"""The `[simulation]` table: the simulated world's truth. Only the simulator reads it."""

from typing import Any

from pydantic import field_validator

from rishil.model.section import Index, NonNegative, Positive, Section, Vector


class Simulation(Section):
    user_m: tuple[Vector, ...] = ()  # one position, or several; default: the middle of the region
    seed: Index = 0
    noise: bool = True
    static_path: NonNegative = 0.0  # as a fraction of the surface's fully focused return
    slot_s: Positive = 1e-3  # how long a sample takes on the virtual clock

    @field_validator("user_m", mode="before")
    @classmethod
    def _one_user(cls, value: Any) -> Any:
        return [value] if isinstance(value, list | tuple) and value and isinstance(value[0], int | float) else value
