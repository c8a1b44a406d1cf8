"""The `[band]` table: the evenly spaced frequencies at which each slot gives a value."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from rishil.model.arrays import RealArray
from rishil.model.section import Count, Number, Positive, Section

MAX_BAND_POINTS = 4001  # more than an OFDM symbol's subcarriers or an analyzer's usual sweep

Frequency = Annotated[Positive, Field(ge=1e3, le=1e15)]


class Band(Section):
    start_hz: Frequency
    stop_hz: Frequency
    points: Annotated[Count, Field(le=MAX_BAND_POINTS)]
    delay_s: Annotated[Number, Field(ge=-1, le=1)] | None = None  # all delay beyond free space; None if unknown

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.points == 1 and self.stop_hz != self.start_hz:
            raise ValueError("a band of one point needs `stop_hz` equal to `start_hz`")
        if self.points > 1 and self.stop_hz <= self.start_hz:
            raise ValueError("`stop_hz` must be above `start_hz`")
        return self

    @property
    def frequencies_hz(self) -> RealArray:
        return np.linspace(self.start_hz, self.stop_hz, self.points)

    @property
    def step_hz(self) -> float:
        """Zero for a single point."""
        return (self.stop_hz - self.start_hz) / max(self.points - 1, 1)
