"""Writes a SigMF recording slot by slot. docs/rishil.sigmf-ext.md describes the keys.

The metadata has one annotation a line, and each new one is written over the closing brackets together with new
brackets. The pair of files is therefore valid SigMF after every slot, and a killed process loses nothing.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from rishil.estimator.fix import Fix
from rishil.files import patterns
from rishil.files.text import PathLike, write_error
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from rishil.model.scene import Scene

VERSION = 1
OPENING = b'"annotations": [\n'
_CLOSING = b"\n]}\n"
_START = b'{"global": {'
_HASH_ROOM = len('"core:sha512": "",') + 128


def recording_paths(path: PathLike) -> tuple[Path, Path]:
    """The metadata and data files, from the name of either or their common stem."""
    stem = os.fspath(path)
    for suffix in (".sigmf-meta", ".sigmf-data", ".sigmf"):
        stem = stem.removesuffix(suffix)
    return Path(stem + ".sigmf-meta"), Path(stem + ".sigmf-data")


class Recorder:
    """A journal for the loop. `priors` has one entry for each receiver."""

    def __init__(self, path: PathLike, scene: Scene, priors: Sequence[Prior], overwrite: bool = False) -> None:
        self.path, self._data_path = recording_paths(path)
        self.slots = 0
        self._fixes_in_slot = 0
        self._hash = hashlib.sha512()
        files: list[BinaryIO] = []
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            for name in (self.path, self._data_path):
                files.append(name.open("wb" if overwrite else "xb", buffering=0))
        except OSError as error:
            if files:
                files[0].close()
                self.path.unlink()
            raise write_error(self.path, error) from None
        self._meta, self._data = files
        self._end = 0
        self._extend(0, _header(scene, priors))

    def add_slot(self, slot: list[Slots]) -> None:
        samples = np.array([seen.samples[0] for seen in slot], "<c16").tobytes()
        times = [float(seen.times_s[0]) for seen in slot if seen.times_s is not None]
        annotation: dict[str, Any] = {
            "core:sample_start": self.slots,
            "core:sample_count": 1,
            "rishil:time_s": times if len(slot) > 1 else times[0],
            "rishil:states": patterns.encode(slot[0].profiles[0]),
        }
        if any(seen.power_only for seen in slot):
            annotation["rishil:power_only"] = [seen.power_only for seen in slot]
        self._write(self._data, samples)  # first, so that no annotation ever lacks its sample
        self._hash.update(samples)
        self._extend(0, (b",\n" if self.slots else b"") + json.dumps(annotation).encode())
        self.slots += 1
        self._fixes_in_slot = 0

    def add_fix(self, fix: Fix) -> None:
        """The fix joins the annotation of the last slot that it used."""
        entry = json.dumps({**fix.as_dict(), "receiver": fix.receiver, "prior": fix.prior.as_dict()}).encode()
        if self._fixes_in_slot:
            self._extend(len(b"]}"), b", " + entry + b"]}")
        else:
            self._extend(len(b"}"), b', "rishil:fixes": [' + entry + b"]}")
        self._fixes_in_slot += 1

    def close(self) -> None:
        with self._meta, self._data:
            self._meta.seek(len(_START))
            self._write(self._meta, f'"core:sha512": "{self._hash.hexdigest()}",'.encode())
        if not self.slots:
            self.path.unlink()
            self._data_path.unlink()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _extend(self, back: int, text: bytes) -> None:
        self._meta.seek(self._end - back)
        self._write(self._meta, text + _CLOSING)
        self._end += len(text) - back

    def _write(self, file: BinaryIO, data: bytes) -> None:
        try:
            while data:
                data = data[file.write(data) :]
        except OSError as error:
            raise write_error(self.path, error) from None


def _header(scene: Scene, priors: Sequence[Prior]) -> bytes:
    fields = {
        "core:datatype": "cf64_le",
        "core:version": "1.2.5",
        "core:num_channels": len(priors),
        "core:recorder": "rishil",
        "core:extensions": [{"name": "rishil", "version": f"{VERSION}.0.0", "optional": True}],
        "rishil:format_version": VERSION,
        "rishil:scene": scene.as_dict(),
        "rishil:priors": [prior.as_dict() for prior in priors],
    }
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    capture = {"core:sample_start": 0, "core:frequency": scene.carrier_hz, "core:datetime": now}
    rest = f'{json.dumps(fields)[1:]}, "captures": [{json.dumps(capture)}], '
    return _START + b" " * _HASH_ROOM + rest.encode() + OPENING
