"""Which columns together hold one response, such as `re,im` or `S21(DB),S21(DEG)`, and the values that they give."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.files.columns import Column, Faults, described, listed, pick
from rishil.files.headers import Label, Meaning, Naming, parameter_of, vocabulary, words
from rishil.model.arrays import ComplexArray, RealArray, phasor
from rishil.model.errors import InputError

SIZES = ("magnitude", "power")
PHASES = ("phase", "angle")
PARTS = ("re", "im", "i", "q", *SIZES, *PHASES, "value")

# Words that the label of a receiver's reading may have.
RECEIVED = vocabulary("rx received receive receiver measured meas signal channel h csi y trace trc avg mean average")

_PAIRS = [("re", "im"), *((size, phase) for phase in PHASES for size in SIZES), ("i", "q")]
_LARGEST_DB = 3000  # keeps 10^(dB/20) finite
_FULL_TURN_RAD = 6.3  # 2π, with room for rounding
PASSIVE = 1.05  # the largest linear magnitude of a passive response, with room for calibration error


@dataclass(frozen=True, eq=False)
class Response:
    label: Label
    columns: tuple[Column, ...]  # a pair, one complex column, or a magnitude or power with no phase

    @property
    def first(self) -> Meaning:
        return self.columns[0].meaning

    @property
    def has_phase(self) -> bool:
        return len(self.columns) == 2 or self.first.quantity == "value"

    @property
    def name(self) -> str:
        return " with ".join(column.name for column in self.columns)


def responses_in(columns: Iterable[Column]) -> tuple[list[Response], list[Column]]:
    """The responses, in the file's order, and the columns that lack their other half."""
    by_label: dict[Label, list[Column]] = {}
    for column in map(real_as_magnitude, columns):
        if column.meaning.quantity in PARTS:
            by_label.setdefault(column.meaning.label, []).append(column)
    found, single = [], []
    for label, own in by_label.items():
        held = {column.meaning.quantity for column in own}
        named = {column.meaning.quantity for column in own if column.meaning.named}
        forms = [form for form in [*_PAIRS, ("value",)] if held.issuperset(form)]
        if form := max(forms, key=lambda form: len(named.intersection(form)), default=None):
            found.append(Response(label, tuple(filter(None, (pick(own, quantity) for quantity in form)))))
        else:
            single += own
    for size in [column for column in single if column.meaning.quantity in SIZES]:
        phases = [column for column in single if column.meaning.quantity in PHASES and _belong(size, column)]
        rivals = [
            column for column in single if column.meaning.quantity in SIZES and phases and _belong(column, phases[0])
        ]
        if len(phases) == len(rivals) == 1:
            found.append(Response(size.meaning.label or phases[0].meaning.label, (size, phases[0])))
            single = [column for column in single if column not in (size, phases[0])]
    return found, single


def _belong(size: Column, phase: Column) -> bool:
    """Labels that differ can still mean one response: `s21_db` with `phase_deg`, or two traces that both show S21."""
    own, other = size.meaning.label, phase.meaning.label
    if parameter_of(own) and parameter_of(other):
        return parameter_of(own) == parameter_of(other)
    if not other or (parameter_of(other) and not own):
        return True
    return all(word in (*RECEIVED, "gain") or word.isdecimal() or parameter_of([word]) for word in own + other)


def is_complex(column: Column) -> bool:
    cells = column.cells
    if isinstance(cells, list):
        return any(cell.rstrip(") ").endswith(("i", "j", "I", "J")) and any(map(str.isdigit, cell)) for cell in cells)
    return cells.dtype.kind not in "biuf" and (cells.dtype.kind != "c" or bool(cells.imag.any()))


def real_as_magnitude(column: Column) -> Column:
    """A column named just `S21` is the complex response or, if its numbers are real, the magnitude."""
    meaning = column.meaning
    if meaning.quantity != "value" or meaning.named or not parameter_of(meaning.label) or is_complex(column):
        return column
    if {"value", "r"}.intersection(words(column.name)):  # `s21_r` may be the real part
        return column
    return replace(column, meaning=replace(meaning, quantity="magnitude"))


def with_parameter(responses: list[Response], parameter: str | None, source: str, how: str) -> list[Response]:
    """Those that hold the S-parameter, or the trace, that the user chose. `how` is the setting that chooses."""
    held = list(dict.fromkeys(filter(None, (parameter_of(response.label) for response in responses))))
    if counts_from_zero(held):
        held = []
    shown = listed(name.upper() for name in held)
    if parameter is None:
        if len(held) > 1:
            raise InputError(f"{source} holds {shown}; say which response to take, as in {how.format(held[0].upper())}")
        return responses
    wanted = " ".join(["", *words(parameter), ""])
    chosen = [response for response in responses if wanted in " ".join(["", *response.label, ""])]
    if not chosen and held and not _is_same_kind(held, parameter):
        raise InputError(f"{source} holds {shown}, but not the response that {how.format(parameter)} asks for")
    return chosen or responses


def counts_from_zero(parameters: Iterable[str]) -> bool:
    """No port is 0, so names such as s00 to s11 are those of states."""
    return any("0" in name for name in parameters if "," not in name)


def _is_same_kind(held: list[str], parameter: str) -> bool:
    """A solver names its ports, so its only response is S11 if both ports are the same, and S21 if they are not."""
    ports = held[0].removeprefix("s").split(",")
    named = len(held) == 1 and len(ports) == 2 and not ports[0].isdecimal()
    return named and parameter_of(words(parameter)) == ("s11" if ports[0] == ports[1] else "s21")


def with_units(responses: Sequence[Response], naming: Naming) -> list[Response]:
    """Fill in the units that the names leave out, where the numbers of all `responses` allow only one."""
    units: dict[Column, str] = {}
    for quantities in (("magnitude",), ("power",), PHASES):
        bare = [c for r in responses for c in r.columns if c.meaning.quantity in quantities and not c.meaning.unit]
        units |= dict.fromkeys(bare, _evident_unit(bare, naming) if bare else "")
    return [
        replace(
            r,
            columns=tuple(
                replace(c, meaning=replace(c.meaning, unit=units[c])) if c in units else c for c in r.columns
            ),
        )
        for r in responses
    ]


def _evident_unit(columns: list[Column], naming: Naming) -> str:
    first = columns[0]
    quantity = first.meaning.quantity
    choices = ("deg", "rad") if quantity in PHASES else ("dbm", "mw") if quantity == "power" else ("db", "lin")
    if isinstance(first.cells, list) and (written := {*words(first.cells[0])} & {*choices, "db", "dbm"}):
        return written.pop()
    values = np.concatenate([column.reals({}).ravel() for column in columns])
    if np.isnan(values).all():
        first.reals()  # raises, with the row and the cause
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    if (max(-low, high) > _FULL_TURN_RAD) if quantity in PHASES else low < 0:
        return choices[0]
    if quantity == "magnitude" and high <= PASSIVE:
        return "lin"
    stem = "phase" if quantity in PHASES else quantity
    either = " or ".join(naming.example(f"{first.name}={'_'.join([*first.meaning.label, stem, u])}") for u in choices)
    raise InputError(f"{first.source}: {first.name!r} has no unit, and its numbers fit two; give {either}")


def values_of(response: Response, faults: Faults) -> tuple[ComplexArray, RealArray | None]:
    """The complex values, NaN where `faults` says why; and the phases in degrees as written, if they were written."""
    first, *rest = response.columns
    if first.meaning.quantity == "value":
        return first.complexes(faults), None
    size, other = first.reals(faults), rest[0].reals(faults) if rest else None
    if other is not None and other.shape != size.shape:
        raise InputError(
            f"{first.source}: `{first.name}` has shape {size.shape} and `{rest[0].name}` {other.shape}; "
            "each must have one value a slot"
        )
    if other is not None and first.meaning.quantity not in SIZES:
        return size + 1j * other, None
    if first.meaning.unit in ("db", "dbm"):
        size = from_decibels(-np.abs(size) if first.meaning.loss else size)
    elif (size < 0).any():
        raise InputError(f"{first.source}: {first.name!r} is negative, so its unit cannot be {first.meaning.unit}")
    elif first.meaning.quantity == "power":
        size = np.sqrt(size)
    if other is None:
        return size.astype(complex), None
    if rest[0].meaning.unit == "rad":
        return size * phasor(other), np.degrees(np.clip(other, -1e100, 1e100))
    return size * phasor(np.radians(other)), other


def from_decibels(decibels: RealArray) -> RealArray:
    return 10 ** (np.clip(decibels, -_LARGEST_DB, _LARGEST_DB) / 20)


def used_by(responses: Iterable[Response]) -> list[str]:
    return [described(column) for response in responses for column in response.columns]
