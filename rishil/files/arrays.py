"""Named arrays from .npz and .mat files. Nothing is unpickled, and sizes are checked before anything is inflated."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rishil.files.text import PathLike, read_bytes
from rishil.model.arrays import Array
from rishil.model.errors import InputError

MAX_INFLATED_BYTES = 128 * 2**20
MAX_VARIABLES = 1000

_MAT_HEADER = 128
_MAT_COMPRESSED = 15
_MAT_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MAT_PLAIN_CLASSES = {4, *range(6, 16)}  # characters and numbers; not cells, structs, objects or sparse arrays


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    inflated_bytes: int
    load: Callable[[], Array]


def read_arrays(
    path: PathLike, choose: Callable[[dict[str, Variable]], dict[str, Variable]], most_bytes: int
) -> dict[str, Array]:
    """The arrays that `choose` picks, given their names and shapes."""
    data, kind = read_bytes(path, most_bytes), Path(path).suffix.lower()
    try:
        with warnings.catch_warnings(action="ignore"):
            chosen = choose(dict(_npz_variables(data) if kind == ".npz" else _mat_variables(data)))
            _check_inflated(sum(variable.inflated_bytes for variable in chosen.values()))
            return {name: variable.load() for name, variable in chosen.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the libraries raise a dozen kinds for damaged files
        raise InputError(f"{path} is damaged, or not a {kind} file ({type(error).__name__}: {error})") from None


def _check_inflated(size: int) -> None:
    if size > MAX_INFLATED_BYTES:
        raise InputError(f"its arrays inflate past the limit of {MAX_INFLATED_BYTES // 2**20} MiB; split it")


def _too_many() -> InputError:
    return InputError(f"it is over the limit of {MAX_VARIABLES} variables; save only the measurements")


def _npz_variables(data: bytes) -> Iterator[tuple[str, Variable]]:
    if data.count(b"PK\x01\x02") > MAX_VARIABLES:  # the entries of the zip file's directory
        raise _too_many()
    archive = zipfile.ZipFile(io.BytesIO(data))

    def load(entry: zipfile.ZipInfo, pickled: bool) -> Array:
        if pickled:
            raise InputError(
                f"`{entry.filename[:-4]}` holds pickled objects, which rishil never loads; save a plain array"
            )
        with archive.open(entry) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for entry in archive.infolist():
        # zipfile bounds what it inflates only for these two methods, which are the ones that numpy writes.
        if entry.filename.endswith(".npy") and entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            with archive.open(entry) as file:
                head = io.BytesIO(file.read(4096))
            old = np.lib.format.read_magic(head) == (1, 0)
            shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                head
            )
            size = math.prod(shape) * max(dtype.itemsize, 1)
            yield entry.filename[:-4], Variable(shape, size, partial(load, entry, dtype.hasobject))


def _mat_variables(data: bytes) -> Iterator[tuple[str, Variable]]:
    """scipy inflates whatever a file asks for, so it gets one variable at a time, cut to the size that it declares."""
    from scipy.io import whosmat

    header = data[:_MAT_HEADER]
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(header[124:])
    if order is None:
        raise InputError("it is not a MATLAB file of version 5 to 7; save it again with the option -v7 (not -v7.3)")
    start = _MAT_HEADER
    for _ in range(MAX_VARIABLES + 1):
        if start + 8 > len(data):
            return
        kind, length = struct.unpack_from(order + "II", data, start)
        packed = kind == _MAT_COMPRESSED
        element = memoryview(data)[start + 8 * packed : start + 8 + length]
        start += 8 + length
        if start > len(data):
            raise InputError("it is cut short")
        head = zlib.decompressobj().decompress(element[:4096], 1024) if packed else bytes(element[:1024])
        size, flags = struct.unpack_from(order + "4xI8xI", head)
        with suppress(TypeError):  # an object, such as a string or a table, has neither name nor shape here
            name, shape, _ = whosmat(io.BytesIO(header + head[: size + 8]))[0]
            plain = (flags & 0xFF) in _MAT_PLAIN_CLASSES
            load = partial(_load_mat, name, header, order, element, size + 8 if packed else None, plain)
            yield name, Variable(shape, max(size, math.prod(shape)), load)
    raise _too_many()


def _load_mat(name: str, header: bytes, order: str, element: memoryview, inflated: int | None, plain: bool) -> Array:
    from scipy.io import loadmat

    if not plain:
        raise InputError(f"`{name}` is a cell, struct or sparse array; save it as a plain numeric or char array")
    inflater = zlib.decompressobj()
    body = inflater.decompress(element, inflated + 8) if inflated else bytes(element)
    if inflated and not inflater.eof:
        raise InputError(f"`{name}` inflates past the size that it declares; the file is damaged")
    start = 8
    while start + 8 <= len(body):  # scipy crashes the process on a type of data that it does not know
        kind, length = struct.unpack_from(order + "II", body, start)
        start += 8 if kind >> 16 else 8 + -(-length // 8) * 8
        if kind & 0xFFFF not in _MAT_DATA_TYPES or start > len(body) + 7:
            raise InputError(f"`{name}` is damaged")
    return loadmat(io.BytesIO(header + body))[name]
