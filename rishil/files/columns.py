"""One column of a table, whatever file it came from, and the account of which columns were used."""

import logging
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from rishil.files import numbers
from rishil.files.arrays import StoredArray
from rishil.files.headers import Meaning, meaning_of
from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.errors import InputError

T = TypeVar("T")
Faults = dict[int, str]  # for each row that could not be read, the error to raise if that row turns out to be needed

_PLAIN_NUMBERS = re.compile(r"[0-9eE+.-]*")
_WHOLE = re.compile(r"\d+[.,]0")
_MOST_LISTED = 24  # names in one line of the account
_LOWEST_SWEEP_HZ = 1e6  # frequencies with no unit that all lie below this are in MHz or GHz


@dataclass(frozen=True, eq=False)
class Column:
    """The cells are text, or an array from a binary file. They are not read until they are needed."""

    source: str  # the file
    name: str  # as written
    meaning: Meaning
    load: Callable[[], list[str] | StoredArray]
    lines: Sequence[int] = ()  # each row's number, as an editor shows it; empty for an array
    decimal_mark: str = "."
    axis: "Column | None" = None  # the frequencies that go with it
    shape: tuple[int, ...] = ()  # of an array, as its file declares it

    @cached_property
    def cells(self) -> list[str] | StoredArray:
        return self.load()

    @cached_property
    def texts(self) -> list[str]:
        cells = self.cells
        return cells if isinstance(cells, list) else [as_text(item) for item in cells.ravel().tolist()]

    def where(self, row: int) -> str:
        return f"{self.source}, row {self.lines[row]}" if self.lines else f"{self.source}, slot {row + 1}"

    def read(self, parse: Callable[[str], T], faults: Faults | None = None) -> list[T | None]:
        """Each cell through `parse`. One that fails is an error or, given `faults`, is noted there and gives None."""
        values: list[T | None] = []
        for row, cell in enumerate(self.texts):
            try:
                values.append(parse(cell))
            except InputError as error:
                subject = f"`{self.name:.60}` " if str(error).startswith("is ") else ""
                _fail(faults, row, f"{self.where(row)}: {subject}{error}")
                values.append(None)
        return values

    def reals(self, faults: Faults | None = None, unit: str = "") -> RealArray:
        """A cell may repeat the unit. A fault gives NaN."""
        if not isinstance(self.cells, list):
            return self._checked("iuf", faults).astype(float)
        if (plain := self._plain()) is not None:
            return plain
        unit = unit or self.meaning.unit
        return np.array(self.read(lambda cell: numbers.real(cell, self.decimal_mark, unit), faults), float)

    def complexes(self, faults: Faults | None = None) -> ComplexArray:
        if not isinstance(self.cells, list):
            return self._checked("iufc", faults).astype(complex)
        return np.array(self.read(lambda cell: numbers.complex_number(cell, self.decimal_mark), faults), complex)

    def hertz(self, carrier_hz: float, faults: Faults | None = None) -> RealArray:
        """Frequencies. If the file gives no unit, MHz and GHz are told from Hz by which is nearest to the carrier."""
        unit = self.meaning.unit or "hz"
        if not isinstance(self.cells, list) or self._plain() is not None:
            hz = np.clip(self.reals(faults), -1e100, 1e100) * numbers.HERTZ[unit]
        else:
            hz = np.array(self.read(lambda cell: numbers.frequency(cell, self.decimal_mark, unit), faults), float)
        highest = np.nanmax(hz, initial=0)
        if self.meaning.unit or not 0 < highest < _LOWEST_SWEEP_HZ or self.texts[0].lower().endswith("hz"):
            return hz
        return hz * min((1, 1e6, 1e9), key=lambda scale: abs(np.log(highest) + np.log(scale / carrier_hz)))

    def labels(self) -> list[str]:
        """Labels that differ only in their spaces or in the width of their letters get their first spelling."""
        labels = list(map(str, self.read(_label)))
        first: dict[str, str] = {}
        spelling = {
            label: first.setdefault(" ".join(unicodedata.normalize("NFKC", label).split()), label)
            for label in dict.fromkeys(labels)
        }
        labels = [spelling[label] for label in labels]
        # Whole numbers that went through a column of floats, as 1.0 and 2.0.
        return [label[:-2] for label in labels] if all(map(_WHOLE.fullmatch, labels)) else labels

    def _plain(self) -> RealArray | None:
        """All the cells at once, if each is a plain finite number."""
        joined = "".join(self.texts)
        if not _PLAIN_NUMBERS.fullmatch(joined) or (self.decimal_mark != "." and "." in joined):
            return None
        try:
            values = np.array(self.texts, float)
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def _checked(self, kinds: str, faults: Faults | None) -> StoredArray:
        array = np.atleast_1d(np.squeeze(self.cells))
        if array.dtype.kind not in kinds:
            kind = "complex" if "c" in kinds else "real"
            raise InputError(f"{self.source}: `{self.name}` must hold {kind} numbers, as a plain array")
        finite = np.isfinite(array)
        for place in np.flatnonzero(~finite).tolist():
            slot = place * len(array) // array.size
            _fail(faults, place, f"{self.source}: `{self.name}` is NaN or infinite in slot {slot + 1}; drop that slot")
        return np.where(finite, array, np.nan)


def _fail(faults: Faults | None, row: int, message: str) -> None:
    if faults is None:
        raise InputError(message) from None
    faults.setdefault(row, message)


def as_text(item: object) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="replace").strip()
    return f"{item:.15g}" if isinstance(item, float) else str(item).strip()


def _label(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell.strip("\0"))
    if not cell:
        raise InputError("is empty; fill it in on every row")
    return cell


def pick(columns: Iterable[Column], quantity: str) -> Column | None:
    """The column that holds `quantity`; of several, the one with the more usual name."""
    found = sorted((c for c in columns if c.meaning.quantity == quantity), key=lambda c: c.meaning.rank)
    if len(found) > 1 and found[0].meaning.rank == found[1].meaning.rank:
        raise InputError(
            f"{found[0].source}: two columns are named alike, {found[0].name!r} and {found[1].name!r}; "
            "remove one, or have it ignored by its number"
        )
    return found[0] if found else None


def joined(columns: list[Column], quantity: str) -> list[Column]:
    """With one column in place of several that together hold `quantity`: a series, or those that the user named so."""
    parts = [c for c in columns if c.meaning.quantity == quantity and (c.meaning.named or c.meaning.order)]
    if len(parts) < 2:
        return columns
    parts.sort(key=lambda column: column.meaning.order)
    first, rows = parts[0], parts[0].shape[0] if parts[0].shape else len(parts[0].texts)

    def load() -> list[str] | StoredArray:
        if len({column.shape[:1] for column in parts}) > 1:
            raise InputError(f"{first.source}: {listed(c.name for c in parts)} differ in length")
        if any(np.prod(column.shape) > max(column.shape, default=1) for column in parts):
            return np.hstack([np.reshape(column.cells, (rows, -1)) for column in parts])
        cells = [column.labels() if quantity == "fix" else column.texts for column in parts]
        return [", ".join(row) for row in zip(*cells, strict=True)]

    name = " and ".join(c.name for c in parts) if len(parts) < 4 else f"{first.name} to {parts[-1].name}"
    whole = replace(first, name=name, load=load, shape=(max(rows, np.prod(first.shape, dtype=int)), len(parts)))
    return [whole, *unused(columns, parts)]


def listed(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - _MOST_LISTED} more" * (len(unique) > _MOST_LISTED)
    return ", ".join(" ".join(name.split())[:120] for name in unique[:_MOST_LISTED]) + more


def described(column: Column, unit: str = "") -> str:
    """The column's name, and what it was taken for if the name does not say so itself."""
    meaning, own = column.meaning, meaning_of(column.name)
    unit = unit or meaning.unit
    if (own.quantity, own.unit) == (meaning.quantity, unit):
        return column.name
    return f"{column.name} (as {meaning.quantity}{f' in {unit}' * bool(unit)})"


def unused(columns: Iterable[Column], used: Collection[Column | None]) -> list[Column]:
    """A column stays the same one when its meaning is completed, so they are compared by their cells."""
    taken = {id(column.load) for column in used if column}
    return [column for column in columns if id(column.load) not in taken]


def log_account(source: object, used: Iterable[str], left_out: Iterable[str]) -> None:
    """The one line that accounts for every column. The commands print it."""
    logging.getLogger("rishil.files").info(
        "%s: used %s; left out %s", source, listed(used), listed(left_out) or "nothing"
    )
