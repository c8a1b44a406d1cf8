"""Reading and writing the files that users name, with errors that say what went wrong."""

import codecs
import json
import os
from pathlib import Path
from typing import Any

from rishil.model.errors import InputError

PathLike = str | os.PathLike[str]
MAX_FILE_BYTES = 256 * 2**20


def read_bytes(path: PathLike, most: int = MAX_FILE_BYTES) -> bytes:
    try:
        if Path(path).stat().st_size <= most:
            with Path(path).open("rb") as file:
                if len(data := file.read(most + 1)) <= most:  # a pipe has no size
                    return data
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    raise InputError(f"{path} is over the limit of {most // 2**20} MiB for this kind of file")


def read_text(path: PathLike, most: int = MAX_FILE_BYTES) -> str:
    """The file's text with `\\n` line ends, from UTF-8, UTF-16 or a Windows code page."""
    data = read_bytes(path, most)
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def write_text(path: PathLike, text: str, overwrite: bool = False) -> None:
    write_bytes(path, text.encode(), overwrite)


def write_bytes(path: PathLike, data: bytes, overwrite: bool = False) -> None:
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with Path(path).open("wb" if overwrite else "xb") as file:
            file.write(data)
    except OSError as error:
        raise write_error(path, error) from None


def write_error(path: PathLike, error: OSError) -> InputError:
    if isinstance(error, FileExistsError):
        return InputError(f"{error.filename} exists; choose another name, or pass --overwrite to replace it")
    return InputError(f"cannot write {path}: {error.strerror}")


def check_version(path: PathLike, version: Any, newest: int) -> None:
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(f"{path} has format version {version!r}, and this rishil reads up to {newest}; upgrade it")
