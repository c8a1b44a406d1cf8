"""Fixes from files of measurements."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.offline import check_scene
from rishil.api.scoring import scored_frames
from rishil.api.tracking import tracked_again
from rishil.estimator.fix import Fix
from rishil.estimator.parts import estimate_in_parts
from rishil.files.frame import Frame
from rishil.files.recording import is_recording, load_recording
from rishil.files.table import load_table
from rishil.files.text import PathLike
from rishil.model.errors import InputError
from rishil.model.measurement import model_of
from rishil.model.notice import stored_warnings
from rishil.model.prior import as_prior
from rishil.model.scene import Scene

_OPTIONAL = ("snr_db", "frequency_offset_hz", "time_s", "link_loss_db")  # numbers of a recorded fix


def load_frames(
    path: PathLike, scene: Scene | None = None, columns: Sequence[str] | None = None, patterns: Any = None
) -> tuple[Scene, Iterable[Frame]]:
    """The frames of a recording or a table, and their scene. A recording brings its own, which `scene` replaces."""
    if not is_recording(path):
        if scene is not None:
            return scene, load_table(path, scene, columns, patterns)
        if not Path(path).exists():
            raise InputError(f"cannot read {path}: there is no such file or recording")
        raise InputError(f"{path} is not a recording; a measurement table needs its scene: rishil locate SCENE FILE")
    if columns or patterns is not None:
        raise InputError(f"{'--column' if columns else '--patterns'} is for tables, and {path} is a recording")
    recording = load_recording(path)
    scene = scene or recording.scene
    if scene.boards_text != recording.scene.boards_text:
        raise InputError(
            f"{path} does not match the scene: it is from {recording.scene.boards_text}, not {scene.boards_text}"
        )
    if recording.scene.unknowns.free_running and scene.band:  # the receiver may have said so, and not the scene file
        scene = scene.replace(unknowns={"free_running": True, "static_path": True})
    if scene.sample_shape != recording.scene.sample_shape:
        raise InputError(f"{path} does not match the scene: it was measured with another [band], or with none")
    return scene, recording.frames()


def locate_file(
    path: PathLike,
    scene: Scene | None = None,
    at: ArrayLike | None = None,
    radius: float | None = None,
    *,
    columns: Sequence[str] | None = None,
    patterns: Any = None,
    truth: ArrayLike | PathLike | None = None,
    accuracy: float = 0.0,
) -> list[Fix]:
    """The fixes of a recording or a measurement table, as `rishil locate` prints them.

    A table needs its `scene`. A recording brings its own scene and priors, which `scene`, `at` and `radius` replace.
    `columns` names the columns of a table, as "HEADER=MEANING". With `patterns`, a file or an array, its rows give the
    labels or numbers of those. A fix has a `score` if the file holds its position, or
    if `truth` gives a position or the file of a reference path; `accuracy` is that of each coordinate, in m.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` comes first and must name a file, but is a {type(path).__name__}")
    scene = None if scene is None else check_scene(scene)
    located = located_frames(path, scene, at, radius, columns=columns, patterns=patterns)
    return [fix for _, _, fix in scored_frames(located, truth, accuracy)]


def located_frames(
    path: PathLike,
    scene: Scene | None = None,
    at: ArrayLike | None = None,
    radius: float | None = None,
    as_recorded: bool = False,
    columns: Sequence[str] | None = None,
    patterns: Any = None,
) -> Iterator[tuple[Scene, Frame, Fix]]:
    """Each fix of a recording or a table, with the scene and the slots that gave it.

    The arguments are those of `locate_file`. If they replace nothing in a recording, `as_recorded` takes the fixes
    that were made at the time. Otherwise a track is followed again from its first slot.
    """
    as_recorded = as_recorded and scene is None and at is None and radius is None
    scene, frames = load_frames(path, scene, columns, patterns)
    model = model_of(scene)
    recording = load_recording(path) if is_recording(path) else None
    if recording and recording.track and not as_recorded:
        again = tracked_again(recording, scene, _finished(frames, True), at, radius)
        if (first := next(again, None)) is not None:
            yield from ((scene, frame, fix) for frame, fix in chain([first], again))
            return
        frames = recording.frames()
    for frame in _finished(frames, bool(recording and recording.track)):
        made, prior = recorded_fix(frame) if frame.recorded else None, frame.prior
        if at is not None or radius is not None or prior.centres_m is None:
            prior = replace(as_prior(model, prior.centres_m if at is None else at, radius), motion=prior.motion)
        start = made.position_m if made else frame.start_m
        if made and as_recorded:
            fix = made
        else:
            fix = estimate_in_parts(model, frame.slots, frame.parts, prior, None if start is None else start[None])
        yield scene, frame, replace(fix, label=frame.label, warnings=fix.warnings + frame.warnings)


def _finished(frames: Iterable[Frame], track: bool) -> Iterator[Frame]:
    """All frames but the one in which a track was stopped. Tracks of earlier releases are told by their priors."""
    begun = False
    for frame in frames:
        if frame.recorded or not begun:
            yield frame
        begun |= bool(frame.recorded) and (track or frame.prior.motion is not None)


def recorded_fix(frame: Frame) -> Fix:
    made = frame.recorded
    try:
        position, covariance = np.array(made["position_m"], float), np.array(made["covariance_m2"], float)
        optional = {key: float(made[key]) for key in _OPTIONAL if key in made}
        if not np.isfinite(position.sum() + covariance.sum()):
            raise ValueError("NaN")
        return Fix(
            position.reshape(3),
            covariance.reshape(3, 3),
            bool(made["trusted"]),
            stored_warnings(made),
            len(frame.slots),
            velocity_m_s=np.array(made["velocity_m_s"], float) if "velocity_m_s" in made else None,
            prior=frame.prior,
            geometry_checked=bool(made.get("geometry_checked")),
            **optional,  # type: ignore[arg-type]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the recorded fix {frame.label!r} is damaged ({error!r})") from None
