"""One writer at a time for a file, among all processes.

The lock is the operating system's, on an empty hidden file beside the real one, so it ends with its process however
that ends. Readers take no lock.
"""

import errno
import gc
import os
import sys
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Self

from rishil.model.errors import InputError

# A POSIX record lock is used because a forked child does not inherit it, and so cannot keep it after a kill. It does
# not exclude the process that holds it; this set does.
_held: set[Path] = set()
_guard = threading.Lock()


class WriteLock:
    """Held from its making until `release`. Raises `InputError` at once if another writer has it, or `OSError`."""

    def __init__(self, path: Path) -> None:
        real = Path(os.path.realpath(path))
        name = real.with_name(f".{real.name}.lock")
        real.parent.mkdir(parents=True, exist_ok=True)
        with _guard:
            if name in _held:
                gc.collect()  # its writer may have been dropped without being closed
            if name in _held:
                raise InputError(f"{path} is still being written by this program; close that first, or use a new name")
            if (descriptor := _locked(name)) is None:
                raise InputError(f"{path} is being written by another program; let it finish, or use a new name")
            _held.add(name)
        self.release = weakref.finalize(self, _release, name, descriptor, os.getpid())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


def _locked(name: Path) -> int | None:
    """The open and locked file, or None if another process has it."""
    while True:
        descriptor = os.open(name, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                return descriptor  # some network folders have no locks, and must still take a recording
            os.close(descriptor)
            return None
        with suppress(FileNotFoundError):
            if sys.platform == "win32" or os.path.samestat(os.fstat(descriptor), name.stat()):
                return descriptor
        os.close(descriptor)  # its last holder removed it between our opening and our locking


def _release(name: Path, descriptor: int, process: int) -> None:
    """POSIX must remove the file while it is locked. Windows removes only a file that nobody has open."""
    if process != os.getpid():  # a forked child
        return
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        name.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
    _held.discard(name)
