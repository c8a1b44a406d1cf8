"""Reads the recordings that `Recorder` writes, finished or not, one fix's slots at a time."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rishil.files import patterns
from rishil.files.frame import Frame
from rishil.files.recorder import OPENING, VERSION, recording_paths
from rishil.files.text import PathLike, check_version, read_json
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.measurement import model_of
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import Slots, as_slots, per_surface
from rishil.model.scene import Scene
from rishil.model.section import parse

MAX_REWRITTEN_BYTES = 64 * 2**20  # of metadata that another tool has laid out anew, which is read whole

_LONGEST_LINE = 2**25


@dataclass(frozen=True, eq=False)
class Recording:
    path: Path
    scene: Scene = field(repr=False)
    priors: list[Prior] = field(repr=False)  # one for each receiver

    def frames(self) -> Iterator[Frame]:
        """The slots of each fix, in order. Slots after the last fix, as of a run that was cut short, come last."""
        with _reading(self.path):
            pending: list[dict[str, Any]] = []
            made = 0
            for annotation in _annotations(self.path):
                if "rishil:states" not in annotation:  # another tool's
                    continue
                pending.append(annotation)
                check_slots(len(pending), self.scene.elements)
                for fix in annotation.get("rishil:fixes", []):
                    made += 1
                    slots = self._slots(pending[-int(fix["slots"]) :], int(fix["receiver"]))
                    yield Frame(str(fix["fix"]), slots, as_prior(model_of(self.scene), **fix["prior"]), fix)
                if "rishil:fixes" in annotation:
                    pending = []
            if not pending and not made:
                raise InputError("it holds no finished slot")
            for receiver, prior in enumerate(self.priors if pending else []):
                note = f"the run ended early; this is from its last {len(pending)} finished slots"
                yield Frame(str(made + receiver + 1), self._slots(pending, receiver), prior, warnings=[note])

    def _slots(self, annotations: list[dict[str, Any]], receiver: int) -> Slots:
        channels = len(self.priors)
        starts = np.array([annotation["core:sample_start"] for annotation in annotations], int)
        data = np.memmap(recording_paths(self.path)[1], np.uint8, "r")
        if starts.min() < 0 or (starts.max() + 1) * channels * 16 > len(data):
            raise InputError("its data file is shorter than its metadata says")
        samples = data[: (starts.max() + 1) * channels * 16].view("<c16")[starts * channels + receiver]
        times = np.array([annotation["rishil:time_s"] for annotation in annotations]).reshape(-1, channels)
        states = per_surface(
            self.scene, np.array([patterns.decode(self.scene, a["rishil:states"]) for a in annotations])
        )
        power_only = annotations[0].get("rishil:power_only", [False] * channels)[receiver]
        return as_slots(self.scene, states if len(states) > 1 else states[0], samples, times[:, receiver], power_only)


def is_recording(path: PathLike) -> bool:
    named = Path(path).suffix in (".sigmf-meta", ".sigmf-data", ".sigmf")
    return named or (not Path(path).is_file() and recording_paths(path)[0].exists())


def load_recording(path: PathLike) -> Recording:
    """Open a recording by the name of either of its files, or their common stem."""
    meta, data = recording_paths(path)
    if Path(path).suffix == ".sigmf" and Path(path).is_file() and not meta.exists():
        raise InputError(f"{path} is a SigMF archive; unpack it, as a tar file, and name its .sigmf-meta file")
    with _reading(meta):
        fields = (_header(meta) or read_json(meta, MAX_REWRITTEN_BYTES))["global"]
        if "rishil:scene" not in fields:
            raise InputError("it is SigMF, but rishil did not write it, so it holds no profiles")
        check_version("it", fields["rishil:format_version"], VERSION)
        if fields["core:datatype"] != "cf64_le":
            raise InputError(f"its samples are {fields['core:datatype']!r}, not 'cf64_le'")
        # Each slot takes 16 bytes a receiver, and far more than that in the metadata.
        if data.stat().st_size > meta.stat().st_size * len(fields["rishil:priors"]):
            raise InputError("its data file is far longer than its metadata says: it is from another run")
        with data.open("rb") as file:
            if "core:sha512" in fields and hashlib.file_digest(file, "sha512").hexdigest() != fields["core:sha512"]:
                raise InputError("its data file does not match the checksum: it is damaged, or from another run")
        scene = parse(Scene, fields["rishil:scene"])
        return Recording(meta, scene, [as_prior(model_of(scene), **prior) for prior in fields["rishil:priors"]])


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
