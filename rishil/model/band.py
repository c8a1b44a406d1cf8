"""The `[band]` table: the evenly spaced frequencies at which each slot gives a value."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from rishil.model.arrays import Array, RealArray
from rishil.model.section import Count, Index, Number, Positive, Section

MAX_BAND_POINTS = 4001  # more than an OFDM symbol's subcarriers or an analyzer's usual sweep

Frequency = Annotated[Positive, Field(ge=1e3, le=1e15)]


class Band(Section):
    start_hz: Frequency
    stop_hz: Frequency
    points: Annotated[Count, Field(le=MAX_BAND_POINTS)]
    delay_s: Annotated[Number, Field(ge=-1, le=1)] | None = None  # all delay beyond free space; None if unknown
    holes: tuple[Index, ...] | None = None  # the points, counted from 0, that carry nothing, such as guard carriers

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.points == 1 and self.stop_hz != self.start_hz:
            raise ValueError("a band of one point needs `stop_hz` equal to `start_hz`")
        if self.points > 1 and self.stop_hz <= self.start_hz:
            raise ValueError("`stop_hz` must be above `start_hz`")
        if self.holes and max(self.holes) >= self.points:
            raise ValueError(f"`holes` counts the points from 0 to {self.points - 1}, and has {max(self.holes)}")
        if self.holes and self.points - len(set(self.holes)) < 2:
            raise ValueError("`holes` must leave at least two points")
        return self

    @property
    def frequencies_hz(self) -> RealArray:
        return np.linspace(self.start_hz, self.stop_hz, self.points)

    @property
    def used(self) -> list[int]:
        """The points that are not holes."""
        return sorted(set(range(self.points)) - set(self.holes or ()))

    def filled(self, values: Array) -> Array:
        """Sweeps (..., points) from `values` that leave the holes out, or hold no number there. Any other array stays
        as it is."""
        if not self.holes or values.shape[-1:] not in ((self.points,), (len(self.used),)):
            return values
        sweeps = np.zeros((*values.shape[:-1], self.points), values.dtype)
        if values.shape == sweeps.shape:
            sweeps[..., self.holes] = np.nan_to_num(values[..., self.holes], posinf=0, neginf=0)
            values = values[..., self.used]
        sweeps[..., self.used] = values
        return sweeps

    @property
    def step_hz(self) -> float:
        """Zero for a single point."""
        return (self.stop_hz - self.start_hz) / max(self.points - 1, 1)
