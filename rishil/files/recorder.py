"""Writes a SigMF recording slot by slot. docs/rishil.sigmf-ext.md describes the keys.

The metadata has one annotation a line, and each new one is written over the closing brackets together with new
brackets. The pair of files is therefore valid SigMF after every slot, and a killed process loses nothing.

A recorder holds the recording's lock. An old recording is not touched until the first new slot is measured. It is then
set aside, and deleted once the new one is whole.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from rishil.estimator.fix import Fix
from rishil.files import patterns
from rishil.files.lock import WriteLock
from rishil.files.replacing import SetAside
from rishil.files.text import PathLike, write_error, write_lock
from rishil.model.errors import InputError
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from rishil.model.scene import Scene

VERSION = 2  # of a recording with a band; one without is version 1, which earlier releases read
SAMPLE = np.dtype("<c16")
OPENING = b'"annotations": [\n'
_CLOSING = b"\n]}\n"
_START = b'{"global": {'
_HASH_ROOM = len('"core:sha512": "",') + 128  # spaces that the checksum replaces when the recording is closed


def recording_paths(path: PathLike) -> tuple[Path, Path]:
    """The metadata and data files, from the name of either or their common stem."""
    stem = os.fspath(path)
    for suffix in (".sigmf-meta", ".sigmf-data", ".sigmf"):
        stem = stem.removesuffix(suffix)
    return Path(stem + ".sigmf-meta"), Path(stem + ".sigmf-data")


def lock_recording(path: PathLike) -> WriteLock:
    return write_lock(recording_paths(path)[0])


def values_per_slot(scene: Scene) -> int:
    """For each receiver: one, or one for each frequency of the band."""
    return scene.band.points if scene.band else 1


class Recorder:
    """A journal for the loop. `priors` has one entry for each receiver, and `about` holds further global keys.

    `lock` is from `lock_recording`, if the caller already holds it. Closing releases it.
    """

    _is_open: bool
    _old: SetAside | None
    endless = False  # a track, which is whole when Ctrl-C ends it

    def __init__(
        self,
        path: PathLike,
        scene: Scene,
        priors: Sequence[Prior],
        overwrite: bool = False,
        about: Mapping[str, Any] | None = None,
        lock: WriteLock | None = None,
    ) -> None:
        self._header = _first_line(_global_keys(scene, priors) | dict(about or {}), [_capture(scene, 0)])
        self.endless = "rishil:track" in (about or {})
        self._prepare(path, scene, lock or lock_recording(path))
        try:
            if not (overwrite and self._data_path.is_file() and self._data_path.stat().st_size):
                self._begin("wb" if overwrite else "xb")
            elif not os.access(self._data_path, os.W_OK):
                raise InputError(f"cannot write {self._data_path}: it is read-only")
        except BaseException:
            self.close()
            raise

    @classmethod
    def continuing(
        cls,
        path: Path,
        scene: Scene,
        header: Mapping[str, Any],
        annotations: Iterable[dict[str, Any]],
        slots: int,
        lock: WriteLock,
    ) -> Self:
        """Go on after the first `slots` slots of a recording, with a new capture segment.

        The metadata is written anew beside the old and then replaces it, so a kill at any moment leaves one whole.
        """
        self = cls.__new__(cls)
        self._prepare(path, scene, lock)
        samples = slots * values_per_slot(scene)
        keys = {key: value for key, value in header["global"].items() if key != "core:sha512"}
        captures = [capture for capture in header["captures"] if capture["core:sample_start"] < samples]
        draft = path.with_name(f".{path.name}.draft")
        try:
            with draft.open("wb") as file:
                file.write(_first_line(keys, [*captures, _capture(scene, samples)]))
                file.writelines(b",\n" * (n > 0) + json.dumps(each).encode() for n, each in enumerate(annotations))
                file.write(_CLOSING)
            draft.replace(path)
            self._open("r+b")
            self._data.truncate(samples * keys["core:num_channels"] * SAMPLE.itemsize)
            self._hash = hashlib.file_digest(self._data, "sha512")  # type: ignore[call-overload]
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise write_error(path, error) from None
        self.slots, self._end = slots, path.stat().st_size - len(_CLOSING)
        return self

    def add_slot(self, slot: list[Slots]) -> None:
        # SigMF interleaves its channels, so the receivers alternate within each frequency.
        samples = np.stack([seen.samples[0] for seen in slot], -1).astype(SAMPLE).tobytes()
        times = [self.start_s + float(seen.times_s[0]) for seen in slot if seen.times_s is not None]
        annotation: dict[str, Any] = {
            "core:sample_start": self.slots * self._values,
            "core:sample_count": self._values,
            "rishil:time_s": times if len(slot) > 1 else times[0],
            "rishil:states": patterns.encode(slot[0].profiles[0]),
            **self.describe_slot(self.slots),
        }
        if any(seen.power_only for seen in slot):
            annotation["rishil:power_only"] = [seen.power_only for seen in slot]
        if not self._is_open:
            self._set_old_aside()
        self._whole = False  # stays so if a full disk or Ctrl-C ends this method early
        self._write(self._data, samples)  # first, so that no annotation ever lacks its sample
        self._extend(0, (b",\n" if self.slots else b"") + json.dumps(annotation).encode())
        self._hash.update(samples)
        self.slots += 1
        self._fixes_in_slot, self._whole = 0, True

    def add_fix(self, fix: Fix) -> None:
        """The fix joins the annotation of the last slot that it used."""
        entry = json.dumps({**fix.as_dict(), "receiver": fix.receiver, "prior": fix.prior.as_dict()}).encode()
        if self._fixes_in_slot:
            self._extend(len(b"]}"), b", " + entry + b"]}")
        else:
            self._extend(len(b"}"), b', "rishil:fixes": [' + entry + b"]}")
        self._fixes_in_slot += 1

    def annotate(self, key: str, value: Any) -> None:
        """Add a key to the annotation of the last slot, after any fixes."""
        self._extend(len(b"}"), b", " + json.dumps({key: value}).encode()[1:])

    def close(self) -> None:
        """A recording of no slots is removed. One whose last slot was cut off stays readable, without a checksum."""
        with self._lock:
            if self._is_open:
                with self._meta, self._data:
                    if self.slots and self._whole:
                        self._meta.seek(len(_START))
                        self._write(self._meta, f'"core:sha512": "{self._hash.hexdigest()}",'.encode())
                for name in () if self.slots else (self.path, self._data_path):
                    with suppress(OSError):
                        name.unlink()
            if self._old and not self.slots:
                self._old.restore()
            elif self._old:
                self._old.delete()

    def keep_old(self) -> Path | None:
        """Call this if the run fails. Returns where the recording that it was to replace now is, if it was moved."""
        if not (self._old and self.slots):
            return None
        old, self._old = self._old, None
        return old.path

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _prepare(self, path: PathLike, scene: Scene, lock: WriteLock) -> None:
        self.path, self._data_path = recording_paths(path)
        self.slots = 0
        self.start_s = 0.0  # added to each slot's time
        self.describe_slot: Callable[[int], dict[str, Any]] = lambda _: {}  # further keys for the slot of this number
        self._values, self._hash = values_per_slot(scene), hashlib.sha512()
        self._fixes_in_slot, self._end, self._whole = 0, 0, True
        self._lock, self._is_open = lock, False
        self._old = None

    def _set_old_aside(self) -> None:
        try:
            self._old = self._old or SetAside([self.path, self._data_path])
        except OSError as error:
            raise write_error(self.path, error) from None
        self._begin("wb")

    def _begin(self, mode: str) -> None:
        self._open(mode)
        self._extend(0, self._header)

    def _open(self, mode: str) -> None:
        files: list[Any] = []
        try:
            for name in (self.path, self._data_path):
                files.append(name.open(mode, buffering=0))
        except OSError as error:
            if files:
                files[0].close()
                if mode != "r+b":
                    self.path.unlink()
            raise write_error(self.path, error) from None
        self._meta: BinaryIO = files[0]
        self._data: BinaryIO = files[1]
        self._is_open = True

    def _extend(self, back: int, text: bytes) -> None:
        """Write `text` from `back` bytes before the closing brackets, and close them again."""
        self._meta.seek(self._end - back)
        self._write(self._meta, text + _CLOSING)
        self._end += len(text) - back

    def _write(self, file: BinaryIO, data: bytes) -> None:
        try:
            while data:
                data = data[file.write(data) :]
        except OSError as error:
            raise write_error(self.path, error) from None


def _global_keys(scene: Scene, priors: Sequence[Prior]) -> dict[str, Any]:
    version = VERSION if scene.band else 1
    return {
        "core:datatype": "cf64_le",
        "core:version": "1.2.5",
        "core:num_channels": len(priors),
        "core:recorder": "rishil",
        "core:extensions": [{"name": "rishil", "version": f"{version}.0.0", "optional": True}],
        "rishil:format_version": version,
        "rishil:scene": scene.as_dict(),
        "rishil:priors": [prior.as_dict() for prior in priors],
    }


def _capture(scene: Scene, sample_start: int) -> dict[str, Any]:
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    return {"core:sample_start": sample_start, "core:frequency": scene.carrier_hz, "core:datetime": now}


def _first_line(keys: Mapping[str, Any], captures: list[dict[str, Any]]) -> bytes:
    rest = f'{json.dumps(keys)[1:]}, "captures": {json.dumps(captures)}, '
    return _START + b" " * _HASH_ROOM + rest.encode() + OPENING
