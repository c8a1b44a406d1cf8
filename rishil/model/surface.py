"""The `[surface]` table, and the `[board]` and `[receiver]` tables that say how a device is reached."""

from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, field_validator, model_validator

from rishil.model.arrays import BoolArray
from rishil.model.calibrated import MeasuredElements
from rishil.model.errors import unknown_name
from rishil.model.limits import MAX_ELEMENTS
from rishil.model.section import Count, Index, NonNegative, Number, Positive, Section, Vector
from rishil.model.wiring import Wiring

Decibels = Annotated[Number, Field(ge=-300, le=300)]


class Device(Section):
    """Keys other than these are the driver's options, checked when it is opened."""

    model_config = ConfigDict(extra="allow")

    address: str | None = None
    settle_s: Annotated[NonNegative, Field(le=60)] = 0.0  # from the board's acknowledgement to the sample

    @model_validator(mode="before")
    @classmethod
    def _catch_misspelling(cls, data: Any) -> Any:
        if isinstance(data, str):
            return {"address": data}
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields and get_close_matches(str(key).lower(), cls.model_fields, cutoff=0.8):
                raise unknown_name("key", key, cls.model_fields)
        return data

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Surface(Section):
    rows: Count
    columns: Count
    bits: Annotated[Count, Field(le=8)] | Literal["continuous"] | None = None
    states: Annotated[tuple[tuple[Decibels, Number], ...], Field(min_length=2, max_length=256)] | None = None
    pitch_m: tuple[Positive, Positive]  # the scene fills in half a wavelength
    position_m: Vector = (0.0, 0.0, 0.0)
    normal: Vector = (0.0, 1.0, 0.0)
    up: Vector = (0.0, 0.0, 1.0)
    preset: str | None = None
    stuck: tuple[tuple[Index, Index, Index], ...] = ()  # row, column, the state it is stuck in
    group: tuple[Count, Count] | Literal["rows", "columns"] = (1, 1)  # a block of elements on one control line
    stored_profiles: Count | None = None  # the most distinct profiles that a plan may have
    element_pattern: Annotated[Number, Field(ge=0, le=20)] | None = None  # q: amplitude cos^q / distance on each leg
    modules: tuple[Count, Count] | None = None  # rows and columns of the equal modules that make up the surface
    module_gap_m: tuple[NonNegative, NonNegative] | None = None  # horizontal, vertical: beyond one pitch
    outline: Literal["round"] | None = None  # the elements outside the ellipse that touches all four sides are missing
    missing: tuple[tuple[Index, Index], ...] | None = None  # row and column of each element that is not there
    transmissive: bool | None = None  # the station lights it from behind
    measured: MeasuredElements | None = None  # from calibration
    # From a state file: the band's frequency in Hz at which the states differ most from the carrier's, and the loss
    # of a focus there in dB. It only gives a warning, and is not written out.
    states_worst: Annotated[tuple[Number, Number] | None, Field(exclude=True)] = None
    wiring: Wiring = Wiring()
    board: Device | None = None

    @field_validator("pitch_m", "module_gap_m", mode="before")
    @classmethod
    def _square_cells(cls, value: Any) -> Any:
        return (value, value) if isinstance(value, int | float) else value

    @field_validator("bits", mode="wrap")
    @classmethod
    def _explain_bits(cls, value: Any, validate: Any) -> Any:
        try:
            return validate(value)
        except ValueError:
            raise ValueError(f'expected a whole number from 1 to 8 or "continuous", not {value!r}') from None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.elements > MAX_ELEMENTS:
            raise ValueError(f"{self.rows} x {self.columns} is over the limit of {MAX_ELEMENTS:,} elements")
        if (self.bits is None) == (self.states is None):
            raise ValueError("give either `bits` or `states`")
        if self.states and len({(db, deg % 360) for db, deg in self.states}) < 2:
            raise ValueError("all `states` are the same, so no profile differs from another")
        lengths = np.linalg.norm(self.normal) * np.linalg.norm(self.up)
        if np.linalg.norm(np.cross(self.up, self.normal)) <= 1e-6 * lengths:
            raise ValueError("`normal` and `up` must be non-zero and not parallel")
        if self.rows % self.block[0] or self.columns % self.block[1]:
            raise ValueError(f"`group` {list(self.block)} does not divide {self.rows} x {self.columns} elements")
        for row, column, state in self.stuck:
            if row >= self.rows or column >= self.columns or state >= (self.state_count or 0):
                raise ValueError(f"`stuck` entry {[row, column, state]} is no row, column and state of this surface")
        self._check_layout()
        self.wiring.check(self.rows, self.columns, self.state_count, self.modules)
        return self

    def _check_layout(self) -> None:
        if self.modules and (self.rows % self.modules[0] or self.columns % self.modules[1]):
            raise ValueError(
                f"`modules` {list(self.modules)} does not divide {self.rows} x {self.columns} elements; "
                "`rows` and `columns` count the elements of all modules together"
            )
        if self.module_gap_m and any(self.module_gap_m) and not self.modules:
            raise ValueError("`module_gap_m` needs `modules`, the rows and columns of modules")
        for row, column in self.missing or ():
            if row >= self.rows or column >= self.columns:
                raise ValueError(f"`missing` entry {[row, column]} is no row and column of this surface")
        if self.missing and not self.present.any():
            raise ValueError("every element is `missing`")
        if self.measured and (count := len(self.measured.complex_gains)) != self.elements:
            raise ValueError(f"the calibration holds {count} elements, not {self.elements}; calibrate again")

    @property
    def module_shape(self) -> tuple[int, int]:
        """Rows and columns of the elements of one module."""
        down, across = self.modules or (1, 1)
        return self.rows // down, self.columns // across

    @property
    def present(self) -> BoolArray:
        """Whether each element, (rows, columns), is there. Profiles keep a place for one that is not."""
        present = np.ones((self.rows, self.columns), bool)
        if self.outline == "round":
            down, across = ((2 * np.arange(count) + 1) / count - 1 for count in present.shape)
            present &= down[:, None] ** 2 + across**2 <= 1
        for row, column in self.missing or ():
            present[row, column] = False
        return present

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def state_count(self) -> int | None:
        """None for a continuous surface."""
        if self.states:
            return len(self.states)
        return 2**self.bits if isinstance(self.bits, int) else None

    @property
    def block(self) -> tuple[int, int]:
        """Rows and columns of one group."""
        if isinstance(self.group, str):
            return (self.rows, 1) if self.group == "columns" else (1, self.columns)
        return self.group
