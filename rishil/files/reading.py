"""Which of the responses in a measurement table or an analyzer's export is what the receiver read."""

import re

import numpy as np

from rishil.files.columns import Column, listed, pick
from rishil.files.headers import UNIT_ALONE, Naming, parameter_of, vocabulary
from rishil.files.responses import (
    PARTS,
    RECEIVED,
    SIZES,
    Response,
    is_complex,
    real_as_magnitude,
    responses_in,
    with_parameter,
    with_units,
)
from rishil.model.errors import InputError
from rishil.model.notice import Notice

PARAMETER_SETTING = 'parameter = "{}" under [receiver]'

# Words that mark a setting, or another instrument's value.
_SETTINGS = vocabulary(
    "tx source src set generator gen transmit noise snr sinr evm ref reference attenuation att std error steer "
    "steering beam target"
)
_FEWEST_TO_JUDGE = 4  # rows; fewer can be constant or evenly spaced by accident
_STEADY_DB = 0.5  # a source's power, read back, wanders less than this (RMS), and a tenth as much as the reading
_PLENTY = 16  # rows; the phases of so many readings fill most of the circle


def choose_reading(columns: list[Column], parameter: str | None, naming: Naming) -> Response:
    """In order of preference: what the user named; a plainly labelled response; one that has a phase."""
    source = columns[0].source
    parts = [real_as_magnitude(c) for c in columns if c.meaning.quantity in PARTS]
    possible = [c for c in parts if c.meaning.named or _can_be_reading(c, parts)]
    pairs, single = responses_in(possible)
    sizes = [c for c in single if c.meaning.quantity in SIZES and _is_level(c)]
    labels = dict.fromkeys(c.meaning.label for c in sizes)
    found = pairs + [Response(label, (_best_size([c for c in sizes if c.meaning.label == label]),)) for label in labels]
    if not found:
        raise _no_reading(source, columns, naming)
    found = [r for r in found if any(c.meaning.named for c in r.columns)] or found
    found = [r for r in found if _is_plain(r)] or found
    if parameter is None and any(
        map(_is_documented_form, found)
    ):  # a reflection beside the reading is the antenna's own
        found = [r for r in found if not re.fullmatch(r"s(\d)\1", parameter_of(r.label))]
    if parameter is not None or not any(r.has_phase and _is_documented_form(r) for r in found):
        found = with_parameter(found, parameter, source, PARAMETER_SETTING)
    best = [r for r in found if r.has_phase] or found
    best = [r for r in best if _is_documented_form(r)] or best
    if best[0].first.quantity == "power":  # beside an S-parameter, a power may be the source's
        best += [r for r in found if r not in best and parameter_of(r.label)]
    if len(best) > 1:
        raise InputError(
            f"{source}: the reading could be {' or '.join(repr(r.name[:60]) for r in best[:4])}; "
            f"leave one out, as in {naming.example(best[0].columns[0].name + '=ignore')}"
        )
    _check_not_source(best[0].columns[0], columns, naming)
    return with_units(best, naming)[0]


def reading_warnings(response: Response, naming: Naming) -> list[str]:
    """For numbers that do not look like what their column's name says."""
    first, last = response.columns[0], response.columns[-1]
    if first is last or last.meaning.named or np.size(last.cells) < _PLENTY or _is_constant(first):
        return []
    if _is_constant(last):
        remedy = f"if no phase was measured, give {naming.example(last.name + '=ignore')}"
        return [Notice("constant_column", f"the column {last.name!r} is the same in every row; {remedy}")]
    if last.meaning.unit == "deg" and 3 * np.pi / 4 < np.nanmax(np.abs(last.reals({})), initial=0) < np.pi + 0.01:
        remedy = f"if it is in radians, give {naming.example(last.name + '=phase_rad')}"
        return [Notice("reading_unit", f"the column {last.name!r} is read in degrees, but lies within ±3.14; {remedy}")]
    return []


def _check_not_source(chosen: Column, columns: list[Column], naming: Naming) -> None:
    """A constant power is no reading if a column of an unknown name varies as measurements do."""
    if chosen.meaning.quantity != "power" or chosen.meaning.named or not chosen.lines or not _is_constant(chosen):
        return
    for column in columns:
        if column.meaning.quantity in ("", *SIZES) and not column.meaning.named and not _is_constant(column):
            values = column.reals({})
            if np.isfinite(values).all() and (values % 1).any() and (values[1:] < values[:-1]).any():
                raise InputError(
                    f"{chosen.source}: {chosen.name!r} is the same in every row, as a source's power is; "
                    f"name the reading, as in {naming.example(column.name + '=power_dbm')}"
                )


def _is_plain(response: Response) -> bool:
    return bool(parameter_of(response.label)) or RECEIVED.issuperset(response.label) or response.label == ("gain",)


def _is_documented_form(response: Response) -> bool:
    """Named as rishil's manual names it."""
    return not response.label or (response.label == ("s21",) and response.first.quantity == "value")


def _is_level(column: Column) -> bool:
    """Whether a column can be the reading without a phase. Many other things are given in dB."""
    meaning = column.meaning
    return meaning.unit != "db" or meaning.rank < UNIT_ALONE or _is_plain(Response(meaning.label, (column,)))


def _best_size(columns: list[Column]) -> Column:
    named = [column for column in columns if column.meaning.named] or columns
    return pick(named, "power") or pick(named, "magnitude") or named[0]


def _can_be_reading(column: Column, parts: list[Column]) -> bool:
    quantity = column.meaning.quantity
    if column.meaning.loss or _SETTINGS.intersection(column.meaning.label):
        return False
    if quantity == "value":  # `Sample` with real numbers is a running number
        better = any(
            c.meaning.quantity == quantity and c.meaning.rank < column.meaning.rank and is_complex(c)
            for c in parts
            if c.meaning.label == column.meaning.label
        )
        return not better and is_complex(column)
    if quantity == "angle":  # with no unit and beside a power, it is where the beam or a turntable pointed
        beside_magnitude = any(c.meaning.quantity == "magnitude" for c in parts)
        return bool(column.meaning.unit or beside_magnitude) and not _is_stepped(column)
    return quantity not in SIZES or not any(_is_source_beside(column, other) for other in parts if other is not column)


def _is_source_beside(column: Column, other: Column) -> bool:
    """Whether `column` is as steady as a source's power, while `other` varies as a reading does."""
    meaning = other.meaning
    if meaning.quantity not in SIZES or meaning.loss or _SETTINGS.intersection(meaning.label) or not _is_level(other):
        return False
    if _is_constant(column) or _is_constant(other):
        return not _is_constant(other)
    if column.meaning.unit != "dbm" or meaning.unit not in ("db", "dbm") or not _is_plain(Response(meaning.label, ())):
        return False
    own, theirs = (np.nan_to_num(c.reals({})).clip(-1e9, 1e9).std() for c in (column, other))
    return bool(own < min(_STEADY_DB, theirs / 10))


def _is_constant(column: Column) -> bool:
    if isinstance(column.cells, list):
        return len(column.cells) > 1 and len(set(column.cells)) == 1
    return column.cells.dtype.kind in "iuf" and bool((column.cells == column.cells.ravel()[:1]).all())


def _is_stepped(column: Column) -> bool:
    """An angle that takes few values, evenly spaced ones or only round ones was set and not measured."""
    if parameter_of(column.meaning.label) or column.meaning.label or np.size(column.cells) < _FEWEST_TO_JUDGE:
        return False
    values = np.unique(np.clip(column.reals({}), -1e100, 1e100))
    steps = np.diff(values)
    few = len(values) * _FEWEST_TO_JUDGE <= min(np.size(column.cells), 64)
    coarse = np.size(column.cells) >= _PLENTY and any(not (values % step).any() for step in (2, 3, 5))
    return few or coarse or (len(values) >= _FEWEST_TO_JUDGE and bool(np.allclose(steps, steps[0])))


def _no_reading(source: str, columns: list[Column], naming: Naming) -> InputError:
    if real := next((c for c in columns if c.meaning.quantity == "value"), None):
        real.complexes()  # raises if the cells are not numbers
        return InputError(
            f"{source}: no sample has an imaginary part; give readings with no phase in dBm, as `power_dbm`, "
            f"or say so with {naming.example(real.name + '=power_dbm')}"
        )
    return InputError(
        f"{source}: none of the columns {listed(c.name for c in columns)} is a whole reading; "
        f"name the one that is, as in {naming.example('HEADER=power_dbm')}"
    )
