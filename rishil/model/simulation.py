"""The `[simulation]` table: the simulated world's truth. Only the simulator reads it.

A key whose default is None stays out of `Scene.as_dict()`, which stored studies compare. New keys must be of that kind.
"""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from rishil.model.section import Coordinate, Index, NonNegative, Number, Positive, Section, Vector
from rishil.model.surface import Decibels
from rishil.model.wiring import Wiring

Waypoint = tuple[Number, Coordinate, Coordinate, Coordinate]  # seconds since the world began, then x, y, z
Fraction = Annotated[Number, Field(ge=0, le=1)]
Spread = Annotated[Number, Field(ge=0, le=180)]  # in degrees or decibels
Exponent = Annotated[Number, Field(ge=0, le=20)]  # q in an amplitude of cos^q
Offset = Annotated[Number, Field(ge=-2, le=2)]  # from the surface's centre, in half widths
AntennaKind = Literal["horn", "omni"]


class Circle(Section):
    """Horizontal. It starts on the +x side of the centre, and runs anticlockwise as seen from above."""

    centre_m: Vector
    radius_m: Positive
    speed_m_s: Number


class Room(Section):
    """A box whose walls, floor and ceiling are parallel to the scene's axes."""

    min_m: Vector
    max_m: Vector
    permittivity: Annotated[Number, Field(ge=1, le=1e12)] = 5.3  # relative; concrete is near this
    reflections: Annotated[Index, Field(le=4)] = 2  # the most that one ray makes

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for axis, low, high in zip("xyz", self.min_m, self.max_m, strict=True):
            if low >= high:
                raise ValueError(f"min_m must be below max_m in {axis}")
        return self


class TrueSurface(Section):
    """Keys of `[surface]` as they really are. One that is left out is as `[surface]` says."""

    position_m: Vector | None = None
    normal: Vector | None = None
    up: Vector | None = None
    states: tuple[tuple[Decibels, Number], ...] | None = None
    stuck: tuple[tuple[Index, Index, Index], ...] | None = None
    wiring: Wiring | None = None
    pitch_m: tuple[Positive, Positive] | None = None
    module_gap_m: tuple[NonNegative, NonNegative] | None = None
    element_pattern: Exponent | None = None

    @field_validator("pitch_m", "module_gap_m", mode="before")
    @classmethod
    def _same_both_ways(cls, value: Any) -> Any:
        return (value, value) if isinstance(value, int | float) else value

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


class Simulation(Section):
    user_m: tuple[Vector, ...] = ()  # one position, or several; default: the middle of the region
    seed: Index = 0  # of all that differs from run to run
    noise: bool = True
    slot_s: Positive = 1e-3  # how long a sample takes on the virtual clock
    slot_jitter: Fraction = 0.0  # each slot is longer or shorter by up to this share
    computing_time: Annotated[NonNegative, Field(le=1e3)] | None = None  # clock time for each second of the processor's

    path_m: tuple[Waypoint, ...] = ()  # the first user's, in place of its `user_m`; it rests at both ends
    circle: Circle | None = None  # likewise
    line_of_sight_loss_db: Number | None = None  # of the straight ray from the surface to the user; echoes keep theirs
    direct_loss_db: Number | None = None  # of all that a room carries from the station to the user past the surface
    blockage_s: tuple[tuple[Number, Number], ...] = ()  # from, to: the path over the surface is gone

    static_path: NonNegative = 0.0  # as a fraction of the surface's fully focused return
    echoes: tuple[tuple[Coordinate, Coordinate, Coordinate, NonNegative], ...] = ()  # a scatterer, and its strength
    element_pattern: Exponent = 0.0  # on each leg; 0 leaves it to `element_pattern` under [surface]
    amplitude_spread: bool = False  # each element has the path loss of its own distances
    room: Room | None = None
    station_antenna: AntennaKind | None = None  # aimed at the surface; default omni
    receiver_antenna: AntennaKind | None = None
    taper_db: Annotated[Number, Field(ge=0, le=60)] | None = None  # how much less the edge is lit than the peak
    taper_centre: tuple[Offset, Offset] | None = None  # right, up, in half widths; default random
    base_station_m: Vector | None = None  # where it really is
    station_error_m: Annotated[NonNegative, Field(le=100)] | None = None  # RMS on each axis, on top of that

    delay_s: Annotated[Number, Field(ge=-1, le=1)] | None = None  # beyond free space; default: the band's, or 0
    band_response: tuple[tuple[Positive, Decibels, Number], ...] | None = None  # the surface's: Hz, dB, degrees

    replay: Annotated[str, Field(min_length=1)] | None = None  # a file of channels that stand for the user's leg
    replay_position: Index | None = None  # which of the file's positions, if `user_m` does not say; default 0

    frequency_offset_hz: Number = 0.0
    phase_noise_deg: Spread = 0.0  # RMS, new in each sample
    phase_walk_deg: NonNegative = 0.0  # RMS after one second of a random walk
    settling_s: NonNegative = 0.0  # the elements' time constant
    lag_s: Annotated[NonNegative, Field(le=60)] = 0.0  # samples show the surface as it was this long ago
    lag_slots: Annotated[Index, Field(le=1000)] = 0  # each answer is this many requests old, however long one waits
    conjugate: bool | None = None  # the receiver's Q has the wrong sign

    slot_phase: bool | None = None  # each slot has a random phase, as between radios that share no clock
    slot_delay_s: Annotated[NonNegative, Field(le=1)] | None = None  # and a random delay, up to this either way
    slot_gain_db: Annotated[NonNegative, Field(le=60)] | None = None  # and a random gain, RMS
    carrier_offset_ppm: Annotated[Number, Field(ge=-1000, le=1000)] | None = None  # of the receiver's crystal
    value_bits: Annotated[Index, Field(ge=2, le=32)] | None = None  # of each real and imaginary part reported
    reading_noise_db: Annotated[NonNegative, Field(le=60)] | None = None  # RMS; with it, the receiver reads only power
    reading_step_db: Annotated[Positive, Field(le=60)] | None = None  # likewise: 1 for whole decibels

    surface: tuple[TrueSurface, ...] = ()  # one for each surface; the faults below come on top
    fault_seed: Index = 0  # of what belongs to the board, and so stays when `seed` changes
    turn_deg: Vector = (0.0, 0.0, 0.0)  # a rotation vector in the scene's axes, about the surface's centre
    turn_error_deg: Spread | None = None  # RMS about each axis, on top of that
    shift_m: Vector = (0.0, 0.0, 0.0)
    stuck_fraction: Fraction = 0.0
    state_error_deg: Spread = 0.0  # RMS over the states, alike in all elements
    state_error_db: Spread = 0.0
    element_error_deg: Spread = 0.0  # RMS over the elements, alike in all states
    element_error_db: Spread = 0.0
    coupling: Fraction | None = None  # the share of its reflection that an element passes to each neighbour
    coupling_deg: Number | None = None  # the phase of that share; default random

    @property
    def reads_power(self) -> bool:
        return self.reading_noise_db is not None or self.reading_step_db is not None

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
        if any(later[0] <= earlier[0] for earlier, later in pairwise(self.band_response or ())):
            raise ValueError("each entry of `band_response` is [Hz, dB, degrees], and the frequencies must increase")
        if self.replay_position is not None and not self.replay:
            raise ValueError("`replay_position` needs `replay`, the file of channels")
        for key in ("path_m", "circle", "echoes", "room", "receiver_antenna"):
            if self.replay and getattr(self, key):
                raise ValueError(f"`replay` supplies the whole of the user's leg, so `{key}` cannot go with it")
        return self
