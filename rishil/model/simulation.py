"""The `[simulation]` table: the simulated world's truth. Only the simulator reads it."""

from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from rishil.model.section import Coordinate, Index, NonNegative, Number, Positive, Section, Vector
from rishil.model.surface import Decibels, Surface
from rishil.model.wiring import Wiring

Waypoint = tuple[Number, Coordinate, Coordinate, Coordinate]  # seconds since the world began, then x, y, z
Fraction = Annotated[Number, Field(ge=0, le=1)]
Spread = Annotated[Number, Field(ge=0, le=180)]  # in degrees or decibels

_SURFACE_FAULTS = ("surface", "turn_deg", "shift_m", "stuck_fraction", "state_error_deg", "state_error_db")


class Circle(Section):
    """Horizontal. It starts on the +x side of the centre, and runs anticlockwise as seen from above."""

    centre_m: Vector
    radius_m: Positive
    speed_m_s: Number


class TrueSurface(Section):
    """Keys of `[surface]` as they really are. One that is left out is as `[surface]` says."""

    position_m: Vector | None = None
    normal: Vector | None = None
    up: Vector | None = None
    states: tuple[tuple[Decibels, Number], ...] | None = None
    stuck: tuple[tuple[Index, Index, Index], ...] | None = None
    wiring: Wiring | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


class Simulation(Section):
    user_m: tuple[Vector, ...] = ()  # one position, or several; default: the middle of the region
    seed: Index = 0  # of all that differs from run to run
    noise: bool = True
    slot_s: Positive = 1e-3  # how long a sample takes on the virtual clock
    slot_jitter: Fraction = 0.0  # each slot is longer or shorter by up to this share

    path_m: tuple[Waypoint, ...] = ()  # the first user's, in place of its `user_m`; it rests at both ends
    circle: Circle | None = None  # likewise
    blockage_s: tuple[tuple[Number, Number], ...] = ()  # from, to: the path over the surface is gone

    static_path: NonNegative = 0.0  # as a fraction of the surface's fully focused return
    echoes: tuple[tuple[Coordinate, Coordinate, Coordinate, NonNegative], ...] = ()  # a scatterer, and its strength
    element_pattern: Annotated[Number, Field(ge=0, le=20)] = 0.0  # q in an amplitude of cos^q, in and again out
    amplitude_spread: bool = False  # each element has the path loss of its own distances

    frequency_offset_hz: Number = 0.0
    phase_noise_deg: Spread = 0.0  # RMS, new in each sample
    phase_walk_deg: NonNegative = 0.0  # RMS after one second of a random walk
    settling_s: NonNegative = 0.0  # the elements' time constant
    lag_s: Annotated[NonNegative, Field(le=60)] = 0.0  # samples show the surface as it was this long ago
    lag_slots: Annotated[Index, Field(le=1000)] = 0  # each answer is this many requests old, however long one waits

    surface: tuple[TrueSurface, ...] = ()  # one for each surface; the faults below come on top
    fault_seed: Index = 0  # of what belongs to the board, and so stays when `seed` changes
    turn_deg: Vector = (0.0, 0.0, 0.0)  # a rotation vector in the scene's axes, about the surface's centre
    shift_m: Vector = (0.0, 0.0, 0.0)
    stuck_fraction: Fraction = 0.0
    state_error_deg: Spread = 0.0  # RMS over the states, alike in all elements
    state_error_db: Spread = 0.0
    element_error_deg: Spread = 0.0  # RMS over the elements, alike in all states
    element_error_db: Spread = 0.0

    @field_validator("user_m", mode="before")
    @classmethod
    def _one_user(cls, value: Any) -> Any:
        return [value] if isinstance(value, list | tuple) and value and isinstance(value[0], int | float) else value

    @field_validator("surface", mode="before")
    @classmethod
    def _one_surface(cls, value: Any) -> Any:
        return [value] if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.path_m and self.circle:
            raise ValueError("give `path_m` or `circle`, not both")
        if any(later[0] <= earlier[0] for earlier, later in pairwise(self.path_m)):
            raise ValueError("the times in `path_m` must increase; a jump is two waypoints close in time")
        if any(end <= start for start, end in self.blockage_s):
            raise ValueError("each entry of `blockage_s` is [from, to], and must end after it starts")
        return self

    @property
    def alters_surface(self) -> bool:
        return any(getattr(self, key) != Simulation.model_fields[key].default for key in _SURFACE_FAULTS)

    def pinned(self, old: tuple[Surface, ...], new: tuple[Surface, ...]) -> "Simulation":
        """The same world under a scene whose surfaces change from `old` to `new`."""
        truths = []
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            kept = {key: getattr(before, key) for key in TrueSurface.model_fields}
            if before.states is None and after.states:
                kept["states"] = tuple((0.0, 360 * k / len(after.states)) for k in range(len(after.states)))
            kept = {key: value for key, value in kept.items() if getattr(before, key) != getattr(after, key)}
            truths.append(TrueSurface(**kept | (self.surface[index].given if index < len(self.surface) else {})))
        return self.model_copy(update={"surface": tuple(truths) if any(truth.given for truth in truths) else ()})
