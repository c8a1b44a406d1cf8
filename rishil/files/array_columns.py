"""The variables of a .npz, .npy, .mat or HDF5 file, or of text such as JSON, as the columns of a table."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

from rishil.files.arrays import MAX_VARIABLES, StoredArray, Variable, damage_named, npy_variables, npz_variables
from rishil.files.columns import Column
from rishil.files.headers import Meaning, Naming
from rishil.files.matlab import hdf5_variables, mat_variables
from rishil.files.records import text_variables
from rishil.files.rows import MAX_LINES
from rishil.files.sheet import with_axes
from rishil.files.text import PathLike, cleaned, open_text
from rishil.model.errors import InputError
from rishil.model.limits import check_slots

_READERS = {".npz": npz_variables, ".npy": npy_variables, ".mat": mat_variables}
_READERS |= dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5_variables)


def holds_arrays(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _READERS


def read_array_columns(
    path: PathLike, data: bytes, enough: Callable[[list[Meaning]], bool], naming: Naming
) -> list[Column]:
    """Structs are opened, level by level, only while the variables found so far are not `enough`."""
    suffix = Path(path).suffix.lower()
    reading = partial(damage_named, path, f"{suffix} file" if holds_arrays(path) else "file of named values")

    def column_of(variable: Variable, meaning: Meaning) -> Column:
        @cache
        def load() -> list[str] | StoredArray:
            with reading():
                if len(variable.shape) == 1 and variable.shape[0] > MAX_LINES:
                    check_slots(variable.shape[0], 1)
                array = variable.load()
                if meaning.quantity == "value" and not holds_arrays(path) and array.shape[1:][-1:] == (2,):
                    return (
                        array @ np.array([1, 1j]) if array.dtype.kind == "f" else array
                    )  # JSON has no complex numbers
                return array.ravel().tolist() if array.dtype.kind == "T" else array

        return Column(str(path), variable.name, Meaning() if variable.fields else meaning, load, shape=variable.shape)

    def columns_of(variables: list[Variable]) -> list[Column]:
        names = [v.name if naming.get(v.name) else v.name.rpartition(".")[2] for v in variables]
        meanings = naming.meanings(["" if v.fields else n for v, n in zip(variables, names, strict=True)], False)
        return list(map(column_of, variables, meanings))

    text = "" if holds_arrays(path) else cleaned(open_text(path, data).read())
    with reading():
        variables = _READERS[suffix](data) if holds_arrays(path) else text_variables(text)
    for _ in range(3):  # deeper than results.run.data, nobody keeps measurements
        if enough([column.meaning for column in columns_of(variables)]) or not any(v.fields for v in variables):
            break
        with reading():
            variables = [inner for variable in variables for inner in _opened(variable, naming)][:MAX_VARIABLES]
    columns = columns_of(variables)
    if not any(column.meaning.quantity == "frequency" for column in columns):
        # A struct of settings may hold the frequency, and that is never ignored.
        sizes = {1}.union(*(variable.shape for variable in variables))
        for variable in variables:
            with suppress(InputError), reading():
                settings = columns_of([field for field in _opened(variable, naming) if field is not variable])
                columns += [c for c in settings if c.meaning.quantity == "frequency" and math.prod(c.shape) in sizes]
    return with_axes(columns)


def _opened(variable: Variable, naming: Naming) -> list[Variable]:
    if variable.fields and not naming.ignores(variable.name):
        return variable.fields()
    return [variable]
