"""The variables of a .npz, .npy or .mat file, as the columns of a table."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from rishil.files.arrays import MAX_VARIABLES, StoredArray, Variable, damage_named, npy_variables, npz_variables
from rishil.files.columns import Column
from rishil.files.headers import Meaning, Naming
from rishil.files.matlab import mat_variables
from rishil.files.rows import MAX_LINES
from rishil.files.sheet import with_axes
from rishil.files.text import PathLike
from rishil.model.errors import InputError
from rishil.model.limits import check_slots

_READERS = {".npz": npz_variables, ".npy": npy_variables, ".mat": mat_variables}


def holds_arrays(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _READERS


def read_array_columns(
    path: PathLike, data: bytes, enough: Callable[[list[Meaning]], bool], naming: Naming
) -> list[Column]:
    """Structs are opened, level by level, only while the variables found so far are not `enough`."""
    suffix = Path(path).suffix.lower()

    def column_of(variable: Variable) -> Column:
        @cache
        def load() -> StoredArray:
            with damage_named(path, f"{suffix} file"):
                if len(variable.shape) == 1 and variable.shape[0] > MAX_LINES:
                    check_slots(variable.shape[0], 1)
                return variable.load()

        name = variable.name if naming.get(variable.name) else variable.name.rpartition(".")[2]
        meaning = Meaning() if variable.fields else naming.meaning(name)
        return Column(str(path), variable.name, meaning, load, shape=variable.shape)

    with damage_named(path, f"{suffix} file"):
        variables = _READERS[suffix](data)
    for _ in range(3):  # deeper than results.run.data, nobody keeps measurements
        if enough([column_of(variable).meaning for variable in variables]):
            break
        with damage_named(path, f"{suffix} file"):
            variables = [inner for variable in variables for inner in _opened(variable, naming)][:MAX_VARIABLES]
    columns = [column_of(variable) for variable in variables]
    if not any(column.meaning.quantity == "frequency" for column in columns):
        # A struct of settings may hold the frequency, and that is never ignored.
        sizes = {1}.union(*(variable.shape for variable in variables))
        for variable in variables:
            with suppress(InputError), damage_named(path, f"{suffix} file"):
                settings = [column_of(field) for field in _opened(variable, naming) if field is not variable]
                columns += [c for c in settings if c.meaning.quantity == "frequency" and math.prod(c.shape) in sizes]
    return with_axes(columns)


def _opened(variable: Variable, naming: Naming) -> list[Variable]:
    if variable.fields and not naming.ignores(variable.name):
        return variable.fields()
    return [variable]
