"""Named arrays in binary files, and .npz and .npy themselves. Nothing is unpickled, and no array is inflated before its
size has been checked."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rishil.files.text import PathLike
from rishil.model.errors import InputError

MAX_INFLATED_BYTES = 128 * 2**20
MAX_VARIABLES = 1000

StoredArray = NDArray[Any]  # as a file holds it: numbers of any kind, texts, cells or records


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet. A struct has `fields` to read instead."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], StoredArray]
    fields: Callable[[], list["Variable"]] | None = None


class Budget:
    """How much one file has been inflated so far."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, size: int) -> None:
        if size < 0 or self._spent + size > MAX_INFLATED_BYTES:
            raise InputError(f"its contents inflate past the limit of {MAX_INFLATED_BYTES // 2**20} MiB; split it")
        self._spent += size


@contextmanager
def damage_named(path: PathLike, kind: str) -> Iterator[None]:
    """Around a library's reader, which raises a dozen kinds of error for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(f"{path} is damaged, or not a {kind} ({type(error).__name__}: {error!s:.200})") from None


def missing_extra(what: str, otherwise: str) -> InputError:
    return InputError(f"{what}, which needs rishil's `files` extra (openpyxl, h5py and scikit-rf); or {otherwise}")


def too_many_variables() -> InputError:
    return InputError(f"it is over the limit of {MAX_VARIABLES} variables; save only the measurements")


def npz_variables(data: bytes) -> list[Variable]:
    if data.count(b"PK\x01\x02") > MAX_VARIABLES:  # the entries of the zip file's directory
        raise too_many_variables()
    archive, budget = zipfile.ZipFile(io.BytesIO(data)), Budget()
    return [
        _npy_variable(entry.filename.removesuffix(".npy"), partial(archive.open, entry), budget)
        for entry in archive.infolist()
        # zipfile bounds what it inflates only for these two methods, which are the ones that numpy writes.
        if entry.filename.endswith(".npy") and entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    ]


def npy_variables(data: bytes) -> list[Variable]:
    return [_npy_variable("states", partial(io.BytesIO, data), Budget())]


def _npy_variable(name: str, opened: Callable[[], IO[bytes]], budget: Budget) -> Variable:
    with opened() as file:
        head = io.BytesIO(file.read(4096))
    old = np.lib.format.read_magic(head) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(head)

    def load() -> StoredArray:
        if dtype.hasobject:
            raise InputError(f"`{name}` holds pickled objects, which rishil never loads; save a plain array")
        budget.spend(math.prod(shape) * max(dtype.itemsize, 1))
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    if not dtype.names:
        return Variable(name, shape, load)
    return Variable(name, shape, load, partial(record_fields, name, load))


def record_fields(name: str, load: Callable[[], StoredArray]) -> list[Variable]:
    """Of a structured array, such as pandas makes with `to_records`."""
    records = load()
    return [Variable(f"{name}.{key}", records[key].shape, records[key].copy) for key in records.dtype.names or ()]
