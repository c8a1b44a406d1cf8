"""Which of the responses in a measurement table or an analyzer's export is what the receiver read."""

import numpy as np

from rishil.files.columns import Column, listed, pick
from rishil.files.headers import UNIT_ALONE, Naming, parameter_of, vocabulary
from rishil.files.responses import PARTS, SIZES, Response, responses_in, with_parameter, with_units
from rishil.model.errors import InputError

PARAMETER_SETTING = 'parameter = "{}" under [receiver]'

# Words that a label of the reading may have, and words that mark a setting or another instrument's value.
_RECEIVED = vocabulary("rx received receive receiver measured meas signal channel h csi y trace trc avg mean average")
_SETTINGS = vocabulary(
    "tx source src set generator gen transmit noise snr sinr evm ref reference loss attenuation att std error steer "
    "steering beam target"
)
_FEWEST_TO_JUDGE = 4  # rows; fewer can be constant or evenly spaced by accident


def choose_reading(columns: list[Column], parameter: str | None, naming: Naming) -> Response:
    """In order of preference: what the user named; a plainly labelled response; one that has a phase."""
    source = columns[0].source
    parts = [c for c in columns if c.meaning.quantity in PARTS]
    possible = [c for c in parts if c.meaning.named or _can_be_reading(c, parts)]
    pairs, single = responses_in(possible)
    sizes = [c for c in single if c.meaning.quantity in SIZES and _is_level(c)]
    labels = dict.fromkeys(c.meaning.label for c in sizes)
    found = pairs + [Response(label, (_best_size([c for c in sizes if c.meaning.label == label]),)) for label in labels]
    if not found:
        raise _no_reading(source, columns, naming)
    found = [r for r in found if any(c.meaning.named for c in r.columns)] or found
    found = [r for r in found if _is_plain(r)] or found
    if parameter is not None or not any(r.has_phase and _is_own_form(r) for r in found):
        found = with_parameter(found, parameter, source, PARAMETER_SETTING)
    best = [r for r in found if r.has_phase] or found
    best = [r for r in best if _is_own_form(r)] or best
    if best[0].first.quantity == "power":  # beside an S-parameter, a power may be the source's
        best += [r for r in found if r not in best and parameter_of(r.label)]
    if len(best) > 1:
        raise InputError(
            f"{source}: the reading could be {' or '.join(repr(r.name[:60]) for r in best[:4])}; "
            f"leave one out, as in {naming.example(best[0].columns[0].name + '=ignore')}"
        )
    return with_units(best, naming)[0]


def _is_plain(response: Response) -> bool:
    return bool(parameter_of(response.label)) or _RECEIVED.issuperset(response.label)


def _is_own_form(response: Response) -> bool:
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
    if _SETTINGS.intersection(column.meaning.label):
        return False
    if quantity == "value":  # `Sample` with real numbers is a running number
        better = any(
            c.meaning.quantity == quantity and c.meaning.rank < column.meaning.rank and _is_complex(c)
            for c in parts
            if c.meaning.label == column.meaning.label
        )
        return not better and _is_complex(column)
    if quantity == "angle":
        return not _is_stepped(column)
    if quantity in SIZES and _is_constant(column):  # the source's power, if another column holds the reading
        return not any(
            c.meaning.quantity in SIZES
            and _is_level(c)
            and not _SETTINGS.intersection(c.meaning.label)
            and not _is_constant(c)
            for c in parts
        )
    return True


def _is_complex(column: Column) -> bool:
    if isinstance(column.cells, list):
        return any(
            cell.rstrip(") ").endswith(("i", "j", "I", "J")) and any(map(str.isdigit, cell)) for cell in column.cells
        )
    return column.cells.dtype.kind not in "biuf" and (column.cells.dtype.kind != "c" or bool(column.cells.imag.any()))


def _is_constant(column: Column) -> bool:
    if isinstance(column.cells, list):
        return len(column.cells) > 1 and len(set(column.cells)) == 1
    return column.cells.dtype.kind in "iuf" and bool((column.cells == column.cells.ravel()[:1]).all())


def _is_stepped(column: Column) -> bool:
    """An angle that takes few values, or whole and evenly spaced ones, was set and not measured."""
    if parameter_of(column.meaning.label) or column.meaning.label or np.size(column.cells) < _FEWEST_TO_JUDGE:
        return False
    values = np.unique(np.clip(column.reals({}), -1e100, 1e100))
    steps = np.diff(values)
    few = len(values) * _FEWEST_TO_JUDGE <= min(np.size(column.cells), 64)
    return few or (len(values) >= _FEWEST_TO_JUDGE and bool(np.allclose(steps, steps[0])))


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
