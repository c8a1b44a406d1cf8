"""What a scene remembers of its calibration: the `[calibration]` table, and each surface's measured elements."""

import base64
from typing import Self

import numpy as np
from pydantic import Field, field_validator

from rishil.model.arrays import ComplexArray
from rishil.model.section import Number, Section

_STORED = "<c8"  # little-endian single precision, which is 140 dB finer than any measured gain


class CalibrationRecord(Section):
    trusted: bool
    date: str | None = None  # ISO 8601


class MeasuredElements(Section):
    """The gains are base64 text, so that a scene stays frozen plain data that plans and recordings can carry."""

    gains: str = Field(repr=False)  # c_m, row by row
    coupling: tuple[Number, Number] = (0.0, 0.0)  # κ, real and imaginary part

    @classmethod
    def of(cls, gains: ComplexArray, coupling: complex = 0j) -> Self:
        text = base64.b64encode(np.asarray(gains, _STORED).tobytes()).decode()
        return cls(gains=text, coupling=(coupling.real, coupling.imag))

    @field_validator("gains")
    @classmethod
    def _readable(cls, text: str) -> str:
        try:
            gains = _decoded(text)
        except ValueError:
            raise ValueError("the elements' gains are damaged; calibrate again") from None
        if not np.isfinite(gains).all() or not gains.any():
            raise ValueError("the elements' gains must be finite and not all zero; calibrate again")
        return text

    @property
    def complex_gains(self) -> ComplexArray:
        return _decoded(self.gains).astype(complex)


def _decoded(text: str) -> ComplexArray:
    return np.frombuffer(base64.b64decode(text, validate=True), _STORED)
