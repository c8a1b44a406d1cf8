"""Reading and writing the files that users name, with errors that say what went wrong."""

import codecs
import io
import json
import locale
import os
import re
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from rishil.files.lock import WriteLock
from rishil.model.errors import InputError

PathLike = str | os.PathLike[str]
MAX_FILE_BYTES = 256 * 2**20

# Numbers and keys are ASCII in every code page. Only labels can come out wrong, and different ones stay different.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_WESTERN[0xFEFF] = ""

_SAVE = "save it as text (a table as CSV)"
_ARRAYS = "which is read only for measurements and patterns, and only if its name ends in"
_NOT_TEXT = {  # by the bytes that they start with
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"): (
        "a workbook or an archive, not text; save it as text (a table as CSV or .xlsx)"
    ),
    (b"\x89HDF",): f"an HDF5 file, {_ARRAYS} .h5; otherwise {_SAVE}",
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): f"a MATLAB file, {_ARRAYS} .mat; otherwise {_SAVE}",
    (b"\x93NUMPY",): f"a NumPy array, {_ARRAYS} .npy; otherwise {_SAVE}",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"): (
        "a pickle, which can run code, so rishil never loads one; save it with numpy.savez, json.dump or to_csv"
    ),
    (b"PAR1\x15", b"ARROW1\0"): "a Parquet or Feather file, which rishil does not read; save it with to_csv",
    (b"SQLite format 3\0",): "an SQLite database, which rishil does not read; export the table as CSV",
    (b"TDSm",): "a TDMS file of LabVIEW, which rishil does not read; export it as CSV",
    (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff"): "a PDF or a picture; export the numbers as CSV",
    (b"<?xml", b"\xef\xbb\xbf<?xml", b"<html", b"<!DOCTYPE"): f"XML or HTML, which rishil does not read; {_SAVE}",
}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROL = 0.03  # of the characters; random bytes have 0.1, and a text a stray one at most


def read_bytes(path: PathLike, most: int = MAX_FILE_BYTES) -> bytes:
    try:
        if (size := Path(path).stat().st_size) <= most:
            with Path(path).open("rb") as file:
                if len(data := file.read(size + 1)) > size:  # a pipe, which has no size, or a file that is growing
                    data += file.read(most + 1 - len(data))
            if len(data) <= most:
                return data
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"cannot read {path!r}: it is not a file name") from None
    raise InputError(f"{path} is over the limit of {most // 2**20} MiB for this kind of file")


def read_text(path: PathLike, most: int = MAX_FILE_BYTES) -> str:
    """The file's text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    return cleaned(open_text(path, read_bytes(path, most)).read())


def open_text(path: PathLike, data: bytes) -> TextIO:
    """`data` as a stream of text, decoded as it is read. What is read must go through `cleaned`."""
    encoding = _encoding(data)
    for marks, what in _NOT_TEXT.items():
        if data.startswith(marks):
            raise InputError(f"{path} is {what}")
    top = data[:4096].decode(encoding, "replace").rstrip("\0")
    if len(_CONTROL.findall(top)) > max(len(top) * _MOST_CONTROL, 2):
        raise InputError(f"{path} is not text, and rishil does not know its format; {_SAVE}")
    return io.TextIOWrapper(io.BytesIO(data), encoding, "surrogateescape" if encoding == "utf-8" else "replace")


def cleaned(text: str) -> str:
    """Without byte-order and end-of-file marks, and with each byte that is not UTF-8 read as Windows-1252."""
    return (text if text.isascii() else text.translate(_WESTERN)).rstrip("\x1a\0")


def _encoding(data: bytes) -> str:
    start = data[:4096]
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"):
        if start.startswith("\ufeff".encode(name)):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:  # UTF-16 with no mark: every second byte of plain letters is zero
        return "utf-16-le" if odd > even else "utf-16-be"
    if not (local := locale.getencoding()).startswith("cp"):  # only Windows has a code page of its own
        return "utf-8"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for offset in range(0, len(data), 2**20):
            decoder.decode(data[offset : offset + 2**20])
    except UnicodeDecodeError:
        return "utf-8" if local == "cp1252" else local
    return "utf-8"


def folded(name: str) -> str:
    """A column's or variable's name without case, spaces or punctuation: "Phase (°)" and "phase_deg" agree."""
    return "".join(filter(str.isalnum, name.casefold().replace("°", "deg").replace("μ", "u")))


def read_json(path: PathLike, most: int = MAX_FILE_BYTES) -> Any:
    return parse_json(path, read_bytes(path, most))


def parse_json(path: PathLike, data: bytes) -> Any:
    text = cleaned(open_text(path, data).read())
    del data  # a large file is then in memory twice, not three times
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def write_text(path: PathLike, text: str, overwrite: bool = False) -> None:
    write_bytes(path, text.encode(), overwrite)


def write_bytes(path: PathLike, data: bytes, overwrite: bool = False) -> None:
    write_files({path: data}, overwrite)


def write_files(files: Mapping[Any, bytes], overwrite: bool = False) -> None:
    """Write files that belong together, all or none. After a failure, as on a full disk, old files are as they were.

    Each is first written whole under another name. They are then renamed in order, which takes no space. A kill can
    still fall between two of these renamings, so the first file should hold the checksums of the others.
    """
    drafts: dict[PathLike, tuple[Path, Path]] = {}
    try:
        with ExitStack() as locks, ExitStack() as undo:
            for path, data in files.items():
                if overwrite and Path(path).exists() and not Path(path).is_file():
                    Path(path).write_bytes(data)  # a device or a pipe
                    continue
                target = Path(os.path.realpath(path))
                locks.enter_context(WriteLock(Path(path)))
                if os.path.lexists(path) and not overwrite:
                    raise _taken(path)
                draft = target.with_name(f".{target.name}.draft")
                draft.unlink(missing_ok=True)
                locks.callback(draft.unlink, missing_ok=True)
                _write_new(draft, data)
                drafts[path] = draft, target
            for number, path in enumerate(drafts, 1):
                draft, target = drafts[path]
                old = target.read_bytes() if number < len(drafts) and target.exists() else None
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
                # Windows refuses to replace a file that another program has open, which may be a later one.
                if number < len(drafts):
                    undo.callback(target.unlink if old is None else partial(target.write_bytes, old))
            undo.pop_all()
    except OSError as error:
        raise write_error(path, error) from None


def _write_new(path: Path, data: bytes) -> None:
    with path.open("xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())  # a network folder may only now say that it is full


def write_lock(path: Path) -> WriteLock:
    try:
        return WriteLock(path)
    except OSError as error:
        raise write_error(path, error) from None


def check_new(path: PathLike, overwrite: bool) -> None:
    """Refuse before the work is done, not after."""
    if Path(path).exists() and not overwrite:
        raise _taken(path)


def _taken(path: PathLike) -> InputError:
    return InputError(f"{path} exists; choose another name, or pass --overwrite to replace it")


def check_replaceable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder or a device; name a file")


def write_whole(path: Path, data: bytes) -> None:
    """Replace `path` in one step, so that an interruption leaves the old file or the new one."""
    check_replaceable(path)
    write_bytes(path, data, overwrite=True)


def write_error(path: PathLike, error: OSError) -> InputError:
    if isinstance(error, FileExistsError):
        return _taken(error.filename)
    return InputError(f"cannot write {path}: {error.strerror}")


def check_version(path: PathLike, version: Any, newest: int) -> None:
    """Tools that write JSON again may turn 1 into 1.0."""
    if not isinstance(version, int | float) or version % 1 or version < 1:
        raise InputError(f"{path} is damaged: its format version is {version!r:.20}, not a whole number from 1")
    if version > newest:
        raise InputError(f"{path} has format version {version!r}, and this rishil reads up to {newest}; upgrade it")
