"""The file in which a study or a codebook keeps its finished jobs."""

import hashlib
import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from rishil.model.errors import InputError

_FORMAT, _VERSION = 0x52495357, 1  # SQLite's application id, "RISW", and user version
# Part of every job's key. Change it only when earlier results no longer fit: unfinished work then starts again.
_RESULTS_VERSION = "0.1.0"


@contextmanager
def progress_file(path: Path, identity: Any, results: dict[int, bytes]) -> Iterator[Callable[[int, bytes], None]]:
    """Fills `results` from the file, and gives the function that adds one. SQLite survives a kill at any moment."""
    work = hashlib.sha256(json.dumps([_RESULTS_VERSION, identity], sort_keys=True).encode()).hexdigest()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as file:
            marks = [file.execute(f"PRAGMA {mark}").fetchone()[0] for mark in ("application_id", "user_version")]
            if marks != [_FORMAT, _VERSION] and path.stat().st_size:
                raise sqlite3.DatabaseError("it is not a progress file of this rishil")
            file.executescript(
                f"BEGIN; PRAGMA application_id = {_FORMAT}; PRAGMA user_version = {_VERSION};"
                "CREATE TABLE IF NOT EXISTS done (work TEXT, job INTEGER, result BLOB, PRIMARY KEY (work, job)); COMMIT"
            )
            results.update(file.execute("SELECT job, result FROM done WHERE work = ?", [work]))

            def keep(number: int, result: bytes) -> None:
                file.execute("INSERT OR REPLACE INTO done VALUES (?, ?, ?)", [work, number, result])

            yield keep
    except sqlite3.Error as error:
        raise InputError(f"cannot keep progress in {path}: {error}; if it is damaged, delete it") from None
    except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError) as error:
        raise InputError(f"cannot keep progress in {path}: {error.strerror}") from None
