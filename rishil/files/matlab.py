"""MATLAB files: versions 5 to 7 through scipy, and 7.3, which is HDF5, through h5py, as are plain HDF5 files.

A cell array becomes one array with an item for each cell. The fields of a struct become variables named STRUCT.FIELD,
and so do the columns of a cell array that is a table with a header row.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rishil.files.arrays import (
    MAX_VARIABLES,
    Budget,
    StoredArray,
    Variable,
    missing_extra,
    record_fields,
    too_many_variables,
)
from rishil.model.errors import InputError

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15  # types of data element
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR = 1, 2, 4  # classes of array
_NUMERIC = range(6, 16)
_IS_COMPLEX = 0x800
_COMPLEX = ("real", "imag")  # the fields of a complex number in HDF5
_DEEPEST = 8  # cells and structs inside each other
_ITEM_BYTES = 512  # about what each cell costs in Python, however little it holds


def mat_variables(data: bytes) -> list[Variable]:
    version = data[124:_HEADER]
    if version in (b"\x00\x02IM", b"\x02\x00MI") or data.startswith(b"\x89HDF"):
        return hdf5_variables(data, matlab=True)
    if version not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise InputError("it is not a MATLAB file of version 5 to 7.3; save it again with the option -v7")
    return list(_version_5_variables(data, "<" if version.endswith(b"IM") else ">"))


def _version_5_variables(data: bytes, order: str) -> Iterator[Variable]:
    """scipy inflates whatever a file asks for, so it gets one variable at a time, cut to the size that it declares."""
    from scipy.io import loadmat, whosmat

    header, start, budget = data[:_HEADER], _HEADER, Budget()

    def load(name: str, element: memoryview, packed: bool, size: int) -> StoredArray:
        budget.spend(size)
        inflater = zlib.decompressobj()
        body = inflater.decompress(element, size + 16) if packed else bytes(element)
        if packed and not inflater.eof:
            raise InputError(f"`{name}` inflates past the size that it declares; the file is damaged")
        if not (checked := _checked(memoryview(body)[8:], order, budget)):
            raise InputError(f"`{name}` is a sparse array or an object; save it as a plain numeric or char array")
        return loadmat(io.BytesIO(header + struct.pack(order + "II", _MATRIX, len(checked)) + checked))[name]

    for _ in range(MAX_VARIABLES + 1):
        if start + 8 > len(data):
            return
        kind, length = struct.unpack_from(order + "II", data, start)
        packed = kind == _COMPRESSED
        element = memoryview(data)[start + 8 * packed : start + 8 + length]
        start += 8 + length
        if start > len(data):
            raise InputError("it is cut short")
        head = zlib.decompressobj().decompress(element[:4096], 1024) if packed else bytes(element[:1024])
        size, flags = struct.unpack_from(order + "4xI8xI", head)
        with suppress(TypeError):  # an object, such as a string or a table, has neither name nor shape here
            name, shape, _ = whosmat(io.BytesIO(header + head[: size + 8]))[0]
            variable = _variable(name, shape, partial(load, name, element, packed, size), flags & 0xFF == _STRUCT)
            yield _as_table(variable) if flags & 0xFF == _CELL else variable
    raise too_many_variables()


def _checked(matrix: memoryview, order: str, budget: Budget, depth: int = 0) -> bytes:
    """The contents of a matrix element, with each object, function or sparse array in it made empty.

    scipy crashes the process on a type of data that it does not expect, and allocates whatever the dimensions say.
    """
    parts, start = [], 0
    while start + 8 <= len(matrix):
        kind, length = struct.unpack_from(order + "II", matrix, start)
        end = start + (8 if kind >> 16 else 8 + -(-length // 8) * 8)  # a small element has its data in its tag
        parts.append((kind if kind == _MATRIX else kind & 0xFFFF, matrix[start:end]))
        budget.spend(_ITEM_BYTES * (kind == _MATRIX))
        start = end
    flags = struct.unpack_from(order + "8xI", matrix)[0] if parts else 0
    leading = {_CELL: 3, _STRUCT: 5, _CHAR: 4, **dict.fromkeys(_NUMERIC, 4 + bool(flags & _IS_COMPLEX))}
    if (count := leading.get(flags & 0xFF)) is None or depth > _DEEPEST:
        return b""
    kinds = [kind for kind, _ in parts]
    whole = start <= len(matrix) + 7 and len(parts) >= count and len(parts[0][1]) == 16
    if not (whole and _DATA_TYPES.issuperset(kinds[:count]) and set(kinds[count:]) <= {_MATRIX}):
        raise ValueError("an array's parts are not those of its class")
    items = math.prod(_integers(parts[1][1], order))
    if flags & 0xFF == _STRUCT:  # times the fields: the length of all their names, over that of one
        items *= max(_length(parts[4][1], order) // _integers(parts[3][1], order)[0], 1)
    inner = len(parts) - count
    if not 0 <= items <= len(matrix) or inner not in ((items,) if flags & 0xFF == _CELL else (0, items)):
        raise ValueError("an array's dimensions do not match its contents")
    if inner and flags & 0xFF not in (_CELL, _STRUCT):
        raise ValueError("a plain array has another inside it")
    if flags & 0xFF == _STRUCT and not inner:
        return b""
    children = (_checked(part[8:], order, budget, depth + 1) for _, part in parts[count:])
    own = b"".join(bytes(part).ljust(-(-len(part) // 8) * 8, b"\0") for _, part in parts[:count])
    return own + b"".join(struct.pack(order + "II", _MATRIX, len(child)) + child for child in children)


def _length(element: memoryview, order: str) -> int:
    kind, length = struct.unpack_from(order + "II", element)
    return kind >> 16 or length


def _integers(element: memoryview, order: str) -> tuple[int, ...]:
    return struct.unpack_from(f"{order}{_length(element, order) // 4}i", element, 4 if len(element) == 8 else 8)


def _variable(name: str, shape: tuple[int, ...], load: Any, is_struct: bool) -> Variable:
    def fields() -> list[Variable]:
        records, found = load(), []
        for key in records.dtype.names or ():
            value = records[key].item() if records.size == 1 else records[key]
            found.append(_variable(f"{name}.{key}", value.shape, value.view, bool(value.dtype.names)))
        return found

    return Variable(name, shape, lambda: _stacked(load()), fields if is_struct else None)


def _as_table(cells: Variable) -> Variable:
    """A cell array of several rows and columns is a table, whose first row names the columns."""

    def fields() -> list[Variable]:
        found = []
        for column in np.split(cells.load(), cells.shape[1]):  # the cells come column by column
            title, values = np.asarray(column[0]), _stacked(column[1:])
            if title.dtype.kind == "U" and title.size == 1:
                found.append(Variable(f"{cells.name}.{title.item()}", values.shape, values.view))
        return found

    return replace(cells, fields=fields) if len(cells.shape) == 2 and min(cells.shape) > 1 else cells


def _stacked(array: StoredArray) -> StoredArray:
    """Cells of single values or of vectors become one plain array. Cells of matrices stay a list of matrices."""
    if array.dtype != object:
        return array
    items = [_stacked(np.asarray(item)) for item in array.ravel(order="F")]
    vectors = [np.squeeze(item) for item in items]
    alike = len({vector.shape for vector in vectors}) == 1 and vectors[0].ndim < 2
    numeric = all(item.dtype.kind in "biufc" for item in items)
    if alike and (numeric or (vectors[0].ndim == 0 and all(item.dtype.kind == "U" for item in items))):
        Budget().spend(max(item.nbytes for item in items) * len(items))  # every text is padded to the longest
        return np.array(vectors)
    if all(item.size == 0 or (item.size == 1 and item.dtype.kind == "U") for item in items):
        return np.array([item.item() if item.size else "" for item in items], object)
    return np.fromiter(items, object, len(items))


def hdf5_variables(data: bytes, matlab: bool = False) -> list[Variable]:
    kind, remedy = ("a MATLAB 7.3", "again with the option -v7") if matlab else ("an HDF5", "as .npz or CSV")
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"it is {kind} file", f"save it {remedy}") from None
    try:
        file = h5py.File(io.BytesIO(data), "r")
    except OSError:
        raise InputError(f"it is damaged, or not {kind} file; if need be, save it {remedy}") from None
    return _members(file, "", Budget(), matlab or data.startswith(b"MATLAB"))


def _members(group: Any, prefix: str, budget: Budget, matlab: bool) -> list[Variable]:
    """Links are not followed, since they can lead into other files."""
    import h5py

    if len(group) > MAX_VARIABLES:
        raise too_many_variables()
    if "pandas_type" in group.attrs:
        raise InputError("it is a store of pandas, which may hold pickles; save the frame with to_csv or to_json")
    found = []
    for key in group:
        if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink):
            node, name = group[key], prefix + key
            load = partial(_hdf5_array, name, node, budget, matlab)
            if isinstance(node, h5py.Group):
                found.append(Variable(name, (), load, partial(_members, node, f"{name}.", budget, matlab)))
            elif h5py.check_ref_dtype(node.dtype):
                found.append(_as_table(Variable(name, node.shape[::-1], load)))
            else:
                fields = partial(record_fields, name, load) if node.dtype.names not in (None, _COMPLEX) else None
                found.append(Variable(name, node.shape[::-1] if matlab else node.shape, load, fields))
    if group.attrs and not matlab:  # settings, of which the frequency matters
        found.append(Variable(f"{prefix}attrs", (), partial(np.zeros, 0), partial(_attributes, group, prefix)))
    return found


def _attributes(group: Any, prefix: str) -> list[Variable]:
    plain = [key for key in list(group.attrs)[:MAX_VARIABLES] if group.attrs.get_id(key).dtype.kind in "iuf"]
    values = {f"{prefix}attrs.{key}": np.asarray(group.attrs[key]) for key in plain}
    return [Variable(name, value.shape, value.view) for name, value in values.items()]


def _hdf5_array(name: str, node: Any, budget: Budget, matlab: bool, depth: int = 0) -> StoredArray:
    """HDF5 holds MATLAB's dimensions in reverse, characters as 16-bit numbers, and cells as references."""
    import h5py

    plain = isinstance(node, h5py.Dataset) and not (node.is_virtual or node.external) and depth <= _DEEPEST
    is_cell = plain and h5py.check_ref_dtype(node.dtype) is h5py.Reference
    is_text = plain and not matlab and node.dtype.hasobject and h5py.check_string_dtype(node.dtype)
    if not plain or (node.dtype.hasobject and not (is_cell or is_text)) or "MATLAB_object_decode" in node.attrs:
        raise InputError(f"`{name}` is a struct, a string or another object; save it as a plain numeric or char array")
    if "MATLAB_empty" in node.attrs:
        return np.zeros(0)
    chunk = math.prod(node.chunks or ())
    budget.spend(max(math.prod(node.shape), chunk) * (_ITEM_BYTES if node.dtype.hasobject else node.dtype.itemsize))
    if is_text:  # texts of any length, which may all be the same long one, so each is counted as it is read
        texts = []
        for place in np.ndindex(node.shape):
            texts.append(node[place].decode(errors="replace"))
            budget.spend(len(texts[-1]))
        return np.array(texts, np.dtypes.StringDType()).reshape(node.shape)
    array = np.asarray(node[()]).T if matlab else np.asarray(node[()])
    if is_cell:
        items = (_hdf5_array(name, node.file[item], budget, matlab, depth + 1) for item in array.ravel(order="F"))
        return _stacked(np.fromiter(items, object, array.size))
    if array.dtype.names == _COMPLEX:
        return array["real"] + 1j * array["imag"]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(array)])
    return array
