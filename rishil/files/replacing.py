"""Keeps an old recording until the one that replaces it is whole."""

import os
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path


class SetAside:
    """Renames `NAME.sigmf-*` to `NAME-replaced-1.sigmf-*`, a recording like any other. `path` is its metadata."""

    def __init__(self, files: Sequence[Path]) -> None:
        real = [Path(os.path.realpath(file)) for file in files]  # a link stays, and leads to the new recording
        choices = ([file.with_stem(f"{file.stem}-replaced-{number}") for file in real] for number in count(1))
        names = next(names for names in choices if not any(map(os.path.lexists, names)))
        self.path = names[0]
        self._moved: dict[Path, Path] = {}
        try:
            for file, name in zip(real, names, strict=True):
                if file.is_file():
                    self._moved[file] = file.rename(name)
        except BaseException:
            self.restore()
            raise

    def restore(self) -> None:
        for file, name in self._moved.items():
            with suppress(OSError):
                name.replace(file)

    def delete(self) -> None:
        for name in self._moved.values():
            with suppress(OSError):
                name.unlink()
