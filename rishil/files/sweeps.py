"""A response over frequency, and how the scene's frequencies are taken from it."""

from dataclasses import dataclass, field

import numpy as np

from rishil.files.columns import Faults
from rishil.files.responses import Response, values_of
from rishil.model.arrays import ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene

# Files round frequencies to six digits or more. This much error moves a path of 10 m by 0.1 mm.
_SAME_FREQUENCY = 1e-5


@dataclass(frozen=True, eq=False)
class Sweep:
    """The rows are in the file's order. One that could not be read is NaN, and matters only if it is needed."""

    source: str
    hz: RealArray | None  # (N,); None if the file states no frequency
    values: ComplexArray  # (N,)
    phase_deg: RealArray | None = None  # (N,), as written, so perhaps unwrapped
    faults: Faults = field(default_factory=dict)
    zero_span: bool = False  # the rows are repeated readings at one frequency

    def checked(self, rows: IntArray) -> ComplexArray:
        """The values of `rows`, which must all have been read."""
        values = self.values.ravel()[rows]
        if not (finite := np.isfinite(values)).all():
            row = int(rows[~finite].min())
            raise InputError(self.faults.get(row, f"{self.source} holds a value that is NaN or infinite"))
        return values


def sweep_of(response: Response, carrier_hz: float) -> Sweep:
    """A trace that is shorter than others in the same table ends in empty cells, which are dropped."""
    first, last = response.columns[0], response.columns[-1]
    faults: Faults = {}
    values, phase_deg = values_of(response, faults)
    if first.axis is None:
        return Sweep(first.source, None, values, phase_deg, faults)
    unread: Faults = {}
    hz = first.axis.hertz(carrier_hz, unread)
    for row, message in unread.items():
        if first.axis.texts[row] or row >= len(first.texts) or first.texts[row]:
            raise InputError(message)
    if last.axis not in (None, first.axis) and not np.array_equal(
        hz, (last.axis or first.axis).hertz(carrier_hz, {}), True
    ):
        raise InputError(f"{first.source}: {first.name!r} and {last.name!r} are at different frequencies")
    return Sweep(first.source, hz, values, phase_deg, faults, len(hz) > 2 and bool((hz == hz[0]).all()))


def scene_frequencies(scene: Scene) -> RealArray:
    return scene.band.frequencies_hz if scene.band else np.array([scene.carrier_hz])


def points_of(hz: RealArray, scene: Scene, source: str) -> IntArray:
    """For each of `hz`, which of the scene's frequencies it is, or -1. All of the scene's must be there.

    Nothing is interpolated: between two points of a sweep, the phase of a long path can turn many times.
    """
    wanted, held = scene_frequencies(scene), np.unique(hz[np.isfinite(hz)])
    if not len(held):
        raise InputError(f"{source} has no data rows")
    above = np.searchsorted(held, wanted).clip(max=len(held) - 1)
    below = (above - 1).clip(min=0)
    nearest = np.where(np.abs(held[above] - wanted) < np.abs(held[below] - wanted), above, below)
    tolerance = np.minimum(_SAME_FREQUENCY * wanted, np.diff(wanted).min(initial=np.inf) / 4)
    if (missing := np.abs(held[nearest] - wanted) > tolerance).any():
        needs = "a frequency of the scene's [band]" if scene.band else "the scene's carrier"
        first = missing.argmax()
        near = f" (the nearest is {gigahertz(held[nearest[first]])})" * (len(held) > 1)
        raise InputError(
            f"{source} is at {span_text(held)}, and lacks {gigahertz(wanted[first])}, {needs}{near}; "
            f"set {'[band]' if scene.band else 'carrier_hz'} to what was measured"
        )
    point = np.full(len(held) + 1, -1)  # NaN sorts after them all
    point[nearest] = np.arange(len(wanted))
    return point[np.searchsorted(held, hz)]


def gigahertz(hz: float) -> str:
    return f"{hz / 1e9:.9g} GHz"


def span_text(hz: RealArray) -> str:
    """Of sorted frequencies."""
    return gigahertz(hz[0]) if hz[0] == hz[-1] else f"{hz[0] / 1e9:.9g} to {gigahertz(hz[-1])}"
