"""Starting a recording, or going on with one, and making sure that its parts measure the same thing."""

import re
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from rishil.api.playing import new_recorder
from rishil.files.recorder import Recorder, lock_recording, recording_paths
from rishil.files.recording import Recording, load_recording
from rishil.files.text import PathLike
from rishil.model.errors import InputError
from rishil.model.prior import Prior
from rishil.model.scene import Scene
from rishil.scheduler.loop import Bench
from rishil.scheduler.user_files import is_file_address

_MAY_CHANGE = {"simulation", "board", "receiver"}  # between the parts of a recording: a port is often renamed
# The options of our drivers that change what a sample means or its scale, with their defaults. The others, such as a
# timeout or a bandwidth, may well be what had to be corrected before going on.
_MEANING: dict[str, dict[str, Any]] = {
    "receiver": {
        **{"parameter": "S21", "unit": "dBm", "gain_db": 30, "channel": 0, "reference": False, "query": "READ?"},
        **{"core": 0, "stream": 0},
        **dict.fromkeys(("power_dbm", "antenna", "setup", "combine", "sender")),
    },
    "board": {"modules": None, "tiles": None, "polarisation": "both"},
}


def recorder_for(bench: Bench, out: PathLike, job: dict[str, Any], resume: bool, overwrite: bool) -> Recorder | None:
    """A new recorder, or one that goes on after the finished slots. None if all are finished."""
    if resume and overwrite:
        raise InputError("give --resume or --overwrite, not both")
    with ExitStack() as stack:
        lock = stack.enter_context(lock_recording(out))  # first, since another writer may still be adding slots
        meta = recording_paths(out)[0]
        if meta.exists() and not (resume or overwrite):
            raise InputError(
                f"{meta} exists; pass --resume to go on with it, --overwrite to replace it, or another name"
            )
        resume, done, last_s = resume and meta.exists(), 0, 0.0
        if resume and meta.stat().st_size:  # else it was killed before it wrote anything
            recording = load_recording(out)
            done, last_s = recording.finished()
            if difference := _difference(recording, bench, job):
                raise InputError(f"cannot resume {meta}: {difference}; repeat the first command, or start anew")
        if done >= job.get("slots", np.inf):
            return None
        if done:
            recorder = Recorder.continuing(meta, bench.scene, recording.header, recording.annotations(), done, lock)
            recorder.start_s = max(_age_s(recording), last_s)
        else:
            recorder = new_recorder(bench, [Prior()] * len(bench.receivers), out, overwrite or resume, job, lock)
        stack.pop_all()  # the recorder releases the lock
        return recorder


def _age_s(recording: Recording) -> float:
    """0 if another tool has left a date that cannot be read. SigMF's dates are in UTC."""
    with suppress(ValueError, OverflowError):
        began = datetime.fromisoformat(recording.date or "")
        return (datetime.now(UTC) - began.replace(tzinfo=began.tzinfo or UTC)).total_seconds()
    return 0.0


def measured_settings(scene: Scene) -> dict[str, Any]:
    """What must stay the same when a measurement is resumed."""
    devices = {**dict.fromkeys(_MAY_CHANGE, True), "surfaces": {"__all__": {"board"}}}
    return scene.model_dump(exclude=devices) | _meaning(scene)  # type: ignore[arg-type]


def _difference(recording: Recording, bench: Bench, job: dict[str, Any]) -> str | None:
    def differ(*keys: str) -> bool:
        return any(recording.job.get(key) != job.get(key) for key in keys)

    then, now = _meaning(recording.scene), _meaning(bench.scene)
    drivers = zip(
        map(_driver, recording.devices.get("receivers", ())), map(_driver, bench.receiver_names), strict=False
    )
    first = next((each for each in recording.annotations() if "rishil:states" in each), None)
    magnitudes = [receiver.power_only for receiver in bench.receiver_handles]
    differences = {
        f"it was not made by `{job['name']}`": differ("name"),
        **{f"{key} was {then.get(key)!r}, and is now {now[key]!r}": then.get(key, now[key]) != now[key] for key in now},
        "it has another scene": measured_settings(recording.scene) != measured_settings(bench.scene),
        "it has other profiles": differ("profiles_sha256"),
        "it has other repeats, angles or positions": differ("repeats", "stops", "distance_m"),
        "it has another number of receivers": len(recording.priors) != len(bench.receivers),
        "one part would be simulated and the other not": recording.simulated != bench.simulated,
        "one part would have only magnitudes, and the other complex samples": (
            first is not None and first.get("rishil:power_only", [False] * len(magnitudes)) != magnitudes
        ),
        **{f"it was measured with a {old} receiver, not {new}": old and new and old != new for old, new in drivers},
    }
    return next((difference for difference, differs in differences.items() if differs), None)


def _meaning(scene: Scene) -> dict[str, Any]:
    """The options that must not change, by the words that name each in a message."""
    devices = [("receiver", "", scene.receiver)]
    devices += [("board", f" of surface {i + 1}", scene.board_of(i)) for i in range(len(scene.surfaces))]
    return {
        f"`{key}` under [{kind}]{which}": device.options.get(key, default)
        for kind, which, device in devices
        for key, default in _MEANING[kind].items()
    }


def _driver(name: object) -> str | None:
    """None for a user's own class, whose name says nothing of what it measures."""
    found = re.match(r"(\w+):", str(name))
    return found[1] if found and not is_file_address(str(name)) else None
