"""The `[tolerances]` table: standard deviations of what the scene cannot know."""

from typing import Annotated

from pydantic import Field

from rishil.model.section import NonNegative, Section


class Tolerances(Section):
    element_deg: Annotated[NonNegative, Field(le=180)] = 0.0  # each element's phase, independent of the others
    element_db: Annotated[NonNegative, Field(le=20)] = 0.0  # each element's amplitude, likewise
    coupling: Annotated[NonNegative, Field(le=1)] = 0.0  # to each of the four neighbours, at one unknown phase
    position_m: Annotated[NonNegative, Field(le=100)] = 0.0  # each coordinate of the station, seen from the surface
    turn_deg: Annotated[NonNegative, Field(le=90)] = 0.0  # the surface's rotation about each axis
    smooth_deg: Annotated[NonNegative, Field(le=180)] = 0.0  # RMS phase of errors that vary slowly over the surface
    delay_s: Annotated[NonNegative, Field(le=1)] = 0.0  # of the band's `delay_s`

    @property
    def stated(self) -> bool:
        return any(value for _, value in self)
