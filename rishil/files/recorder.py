"""Writes a SigMF recording slot by slot. docs/rishil.sigmf-ext.md describes the keys.

The metadata has one annotation a line, and each new one is written over the closing brackets together with new
brackets. The pair of files is therefore valid SigMF after every slot, and a killed process loses nothing.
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
from rishil.files.text import PathLike, write_error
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


def values_per_slot(scene: Scene) -> int:
    """For each receiver: one, or one for each frequency of the band."""
    return scene.band.points if scene.band else 1


class Recorder:
    """A journal for the loop. `priors` has one entry for each receiver, and `about` holds further global keys."""

    def __init__(
        self,
        path: PathLike,
        scene: Scene,
        priors: Sequence[Prior],
        overwrite: bool = False,
        about: Mapping[str, Any] | None = None,
    ) -> None:
        self._open(path, scene, "wb" if overwrite else "xb")
        try:
            self._extend(0, _first_line(_global_keys(scene, priors) | dict(about or {}), [_capture(scene, 0)]))
        except BaseException:
            self.close()
            raise

    @classmethod
    def continuing(
        cls, path: Path, scene: Scene, header: Mapping[str, Any], annotations: Iterable[dict[str, Any]], slots: int
    ) -> Self:
        """Go on after the first `slots` slots of a recording, with a new capture segment.

        The metadata is written anew beside the old and then replaces it, so a kill at any moment leaves one whole.
        """
        self = cls.__new__(cls)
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
            self._open(path, scene, "r+b")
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
        with self._meta, self._data:
            if self.slots and self._whole:
                self._meta.seek(len(_START))
                self._write(self._meta, f'"core:sha512": "{self._hash.hexdigest()}",'.encode())
        for name in () if self.slots else (self.path, self._data_path):
            with suppress(OSError):
                name.unlink()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, path: PathLike, scene: Scene, mode: str) -> None:
        self.path, self._data_path = recording_paths(path)
        self.slots = 0
        self.start_s = 0.0  # added to each slot's time
        self.describe_slot: Callable[[int], dict[str, Any]] = lambda _: {}  # further keys for the slot of this number
        self._values, self._hash = values_per_slot(scene), hashlib.sha512()
        self._fixes_in_slot, self._end, self._whole = 0, 0, True
        files: list[Any] = []
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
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
