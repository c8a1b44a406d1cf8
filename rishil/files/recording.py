"""Reads the recordings that `Recorder` writes, finished or not, one fix's slots at a time."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files import patterns
from rishil.files.frame import Frame
from rishil.files.recorder import OPENING, SAMPLE, VERSION, recording_paths, values_per_slot
from rishil.files.text import PathLike, check_version, read_json
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.measurement import model_of
from rishil.model.notice import Notice
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import Slots, as_slots, as_states
from rishil.model.scene import Scene
from rishil.model.section import parse

MAX_REWRITTEN_BYTES = 64 * 2**20  # of metadata that another tool has laid out anew, which is read whole

_LONGEST_LINE = 2**25  # bytes: holds a profile, or the gains, of the largest surface


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording on disk. Its slots are read only when they are asked for."""

    path: Path
    scene: Scene = field(repr=False)
    priors: list[Prior] = field(repr=False)  # one for each receiver
    header: dict[str, Any] = field(default_factory=dict, repr=False)  # SigMF's `global` and `captures`

    @property
    def date(self) -> str | None:
        """When the first slot was played: ISO 8601, in UTC."""
        return next((str(each["core:datetime"]) for each in self._captures if "core:datetime" in each), None)

    @property
    def simulated(self) -> bool | None:
        """Whether the samples came from the simulator. None if the recording does not say."""
        return self._key("rishil:simulated", bool)

    @property
    def devices(self) -> dict[str, Any]:
        """The names of the `boards` and the `receivers`, if the recording has them."""
        return self._key("rishil:devices", dict) or {}

    @property
    def job(self) -> dict[str, Any]:
        """The `name` and the settings of `record` or `tune`. Empty for a recording that was made to get fixes."""
        return self._key("rishil:job", dict) or {}

    @property
    def track(self) -> dict[str, Any]:
        """The settings of `track`, with which its fixes can be made again. Empty for any other recording."""
        return self._key("rishil:track", dict) or {}

    def frames(self) -> Iterator[Frame]:
        """The slots of each fix, in order. Slots after the last fix, as of a run that was cut short, come last.

        A recording by `record` has no fixes, and gives one frame for each pass and receiver.
        """
        with _reading(self.path):
            pending: list[dict[str, Any]] = []
            labels = map(str, count(1))
            last = -1
            for annotation in self.annotations():
                if "rishil:states" not in annotation:  # another tool's
                    continue
                if (number := self._slot_number(annotation)) <= last:
                    raise InputError(f"its annotation of slot {number + 1} is doubled or out of order")
                last = number
                if pending and annotation.get("rishil:pass") != pending[-1].get("rishil:pass"):
                    yield from self._unlocated(pending, labels)
                    pending = []
                pending.append(annotation)
                check_slots(len(pending), self.scene.elements)
                for fix in annotation.get("rishil:fixes", []):
                    next(labels)
                    frame = self._frame(str(fix["fix"]), pending[-int(fix["slots"]) :], int(fix["receiver"]))
                    yield replace(frame, prior=_prior(self.scene, fix["prior"]), recorded=fix)
                if "rishil:fixes" in annotation:
                    pending = []
            if last < 0:
                raise InputError("it holds no finished slot")
            if pending:
                finished = self.job and self._slot_number(pending[-1]) + 1 >= self.job.get("slots", 0)
                text = f"the run ended early; this is from its last {len(pending)} finished slots"
                warnings: list[str] = [] if finished else [Notice("ended_early", text)]
                yield from (replace(frame, warnings=warnings) for frame in self._unlocated(pending, labels))

    def finished(self) -> tuple[int, float]:
        """How many slots it holds, and the time of the last in s. To be resumed, it must have each slot once."""
        slots, last_s = 0, 0.0
        with _reading(self.path):
            for annotation in self.annotations():
                if "rishil:states" in annotation:
                    if (number := self._slot_number(annotation)) != slots:
                        fault = "missing" if number > slots else "doubled or out of order"
                        raise InputError(f"its annotation of slot {min(number, slots) + 1} is {fault}")
                    slots, last = slots + 1, annotation
                    last_s = float(np.max(annotation["rishil:time_s"]))
            if slots:
                self._slots([last], 0)  # refuses a data file that was cut short
        return slots, last_s

    def annotations(self) -> Iterator[dict[str, Any]]:
        """SigMF's annotations, in order: one for each finished slot, and any that other tools have added."""
        with _reading(self.path):
            yield from _annotations(self.path)

    @property
    def _captures(self) -> list[dict[str, Any]]:
        return self.header.get("captures", [])

    def _key(self, name: str, kind: type) -> Any:
        value = self.header.get("global", {}).get(name)
        return value if isinstance(value, kind) else None

    def _slot_number(self, annotation: dict[str, Any]) -> int:
        return int(annotation["core:sample_start"]) // values_per_slot(self.scene)

    def _unlocated(self, annotations: list[dict[str, Any]], labels: Iterator[str]) -> Iterator[Frame]:
        return (self._frame(next(labels), annotations, receiver) for receiver in range(len(self.priors)))

    def _frame(self, label: str, annotations: list[dict[str, Any]], receiver: int) -> Frame:
        first = annotations[0]
        position, angle = first.get("rishil:position_m"), first.get("rishil:angle_deg")
        labelled = "rishil:pass" in first and all("core:label" in each for each in annotations)
        # Each resumed part is a capture segment of its own.
        segments = [capture["core:sample_start"] for capture in self._captures[1:]] if self.job else []
        parts = np.searchsorted(segments, [each["core:sample_start"] for each in annotations], "right")
        return Frame(
            label,
            self._slots(annotations, receiver),
            self.priors[receiver],
            position_m=None if position is None else np.array(position, float).reshape(-1, 3)[receiver],
            angle_deg=None if angle is None else float(angle),
            profile_labels=[str(each["core:label"]) for each in annotations] if labelled else None,
            receiver=receiver,
            parts=parts if parts[0] != parts[-1] else None,
        )

    def _slots(self, annotations: list[dict[str, Any]], receiver: int) -> Slots:
        channels, values = len(self.priors), values_per_slot(self.scene)
        starts = np.array([annotation["core:sample_start"] for annotation in annotations], int)
        data = np.memmap(recording_paths(self.path)[1], np.uint8, "r")
        needed_bytes = (int(starts.max()) + values) * channels * SAMPLE.itemsize
        if starts.min() < 0 or needed_bytes > len(data):
            raise InputError("its data file is shorter than its metadata says")
        samples = data[:needed_bytes].view(SAMPLE).reshape(-1, channels)[starts[:, None] + np.arange(values), receiver]
        times = np.array([annotation["rishil:time_s"] for annotation in annotations]).reshape(-1, channels)
        states = as_states(self.scene, np.array([patterns.decode(self.scene, a["rishil:states"]) for a in annotations]))
        # Earlier releases could resume with a receiver of the other kind. Such parts have only magnitudes in common.
        power_only = any(each.get("rishil:power_only", [False] * channels)[receiver] for each in annotations)
        return as_slots(self.scene, states, np.abs(samples) if power_only else samples, times[:, receiver], power_only)


def is_recording(path: PathLike) -> bool:
    named = Path(path).suffix in (".sigmf-meta", ".sigmf-data", ".sigmf")
    return named or (not Path(path).is_file() and recording_paths(path)[0].exists())


def load_recording(path: PathLike) -> Recording:
    """Open a recording by the name of either of its files, or their common stem."""
    meta, data = recording_paths(path)
    if Path(path).suffix == ".sigmf" and Path(path).is_file() and not meta.exists():
        raise InputError(f"{path} is a SigMF archive; unpack it, as a tar file, and name its .sigmf-meta file")
    with _reading(meta):
        header = _header(meta) or read_json(meta, MAX_REWRITTEN_BYTES)
        fields = header["global"]
        if "rishil:scene" not in fields:
            raise InputError("it is SigMF, but rishil did not write it, so it holds no profiles")
        check_version("it", fields["rishil:format_version"], VERSION)
        if fields["core:datatype"] != "cf64_le":
            raise InputError(f"its samples are {fields['core:datatype']!r}, not 'cf64_le'")
        scene = parse(Scene, fields["rishil:scene"])
        # Each slot takes 16 bytes for each receiver and frequency, and far more than 16 in the metadata.
        if data.stat().st_size > meta.stat().st_size * len(fields["rishil:priors"]) * values_per_slot(scene):
            raise InputError("its data file is far longer than its metadata says: it is from another run")
        with data.open("rb") as file:
            if "core:sha512" in fields and hashlib.file_digest(file, "sha512").hexdigest() != fields["core:sha512"]:
                raise InputError("its data file does not match the checksum: it is damaged, or from another run")
        captures = [
            {**capture, "core:sample_start": int(capture.get("core:sample_start", 0))}
            for capture in header.get("captures", [])
        ]
        priors = [_prior(scene, prior) for prior in fields["rishil:priors"]]
        return Recording(meta, scene, priors, {"global": fields, "captures": captures})


def _prior(scene: Scene, stored: dict[str, Any]) -> Prior:
    """`record` and `tune` work in a scene with no region, where `as_prior` would ask for one."""
    return Prior() if scene.region is None and stored["at"] is None else as_prior(model_of(scene), **stored)


def _header(path: Path) -> Any:
    """The first line as JSON, or None if another tool has laid the file out anew."""
    with path.open("rb") as file:
        line = file.readline(_LONGEST_LINE)
    return json.loads(line + b"]}") if line.startswith(b'{"global"') and line.endswith(OPENING) else None


def _annotations(path: Path) -> Iterator[dict[str, Any]]:
    if _header(path) is None:
        yield from read_json(path, MAX_REWRITTEN_BYTES)["annotations"]
        return
    with path.open("rb") as file:
        file.readline()
        while line := file.readline(_LONGEST_LINE):
            try:
                if line.strip() not in (b"", b"]}"):
                    yield json.loads(line.rstrip().removesuffix(b","))
            except json.JSONDecodeError:
                if file.read(64).strip(b"]}\r\n"):  # only the last write can have been torn
                    raise


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is a damaged recording ({type(error).__name__}: {error})") from None
