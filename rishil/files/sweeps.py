"""A response over frequency, and how the scene's frequencies are taken from it."""

from dataclasses import dataclass, field

import numpy as np

from rishil.files.columns import Column, Faults
from rishil.files.headers import Naming, words
from rishil.files.numbers import HERTZ, METRES
from rishil.files.responses import Response, values_of
from rishil.model.arrays import ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene

# Files round frequencies to six digits or more. This much error moves a path of 10 m by 0.1 mm.
_SAME_FREQUENCY = 1e-5
# A radio's oscillator is set beside the carrier by less than this share of it, and a rounded wavelength is as close.
_NEAR_CARRIER = 0.005


@dataclass(frozen=True, eq=False)
class Sweep:
    """The rows are in the file's order. One that could not be read is NaN, and matters only if it is needed."""

    source: str
    hz: RealArray | None  # (N,); None if the file states no frequency
    values: ComplexArray  # (N,)
    phase_deg: RealArray | None = None  # (N,), as written, so perhaps unwrapped
    faults: Faults = field(default_factory=dict)
    zero_span: bool = False  # the rows are repeated readings at one frequency
    unwrapped: bool = False  # the column's name says so of `phase_deg`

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
    if last.axis and last.axis is not first.axis and not np.array_equal(hz, last.axis.hertz(carrier_hz, {}), True):
        raise InputError(f"{first.source}: {first.name!r} and {last.name!r} are at different frequencies")
    zero_span = len(hz) > 2 and bool((hz == hz[0]).all())
    unwrapped = not {"unwrapped", "cang"}.isdisjoint(words(last.name))  # `cang` is HFSS's cumulative angle
    return Sweep(first.source, hz, values, phase_deg, faults, zero_span, unwrapped)


def scene_frequencies(scene: Scene) -> RealArray:
    """Those that a file must hold, which leaves out a band's holes."""
    return scene.band.frequencies_hz[scene.band.used] if scene.band else np.array([scene.carrier_hz])


def points_of(hz: RealArray, scene: Scene, source: str) -> IntArray:
    """For each of `hz`, which of the scene's frequencies it is, or -1. All of the scene's must be there.

    Nothing is interpolated: between two points of a sweep, the phase of a long path can wrap many times.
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


def check_no_other_frequency(left_out: list[Column], scene: Scene, naming: Naming) -> None:
    """A column such as `tone_hz`, `lo_freq` or `wavelength_m` usually holds something else than the carrier, or repeats
    the scene's. If it comes within 20 % of the carrier and still differs, the table is from another frequency."""
    for column in left_out:
        name_words = words(column.name)
        if column.meaning.named or {"tone", "lo", "rf", "wavelength", "lambda"}.isdisjoint(name_words):
            continue
        units, expected = (
            (METRES, scene.wavelength_m) if {"wavelength", "lambda"} & {*name_words} else (HERTZ, scene.carrier_hz)
        )
        unit = next((units[word] for word in name_words if word in units), 1)
        try:
            values = column.reals({}).clip(-1e100, 1e100) * unit
        except InputError:
            continue
        off = np.abs(values / expected - 1)
        if off.size and (off < 0.2).all() and (off > _NEAR_CARRIER).any():
            raise InputError(
                f"{column.source}: {column.name!r} is {column.texts[off.argmax()]}, but the scene's carrier is "
                f"{gigahertz(scene.carrier_hz)}; set carrier_hz, or give {naming.example(column.name + '=ignore')}"
            )


def gigahertz(hz: float) -> str:
    return f"{hz / 1e9:.9g} GHz"


def span_text(hz: RealArray) -> str:
    """Of sorted frequencies."""
    return gigahertz(hz[0]) if hz[0] == hz[-1] else f"{hz[0] / 1e9:.9g} to {gigahertz(hz[-1])}"
