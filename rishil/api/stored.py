"""Fixes from files of measurements."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.files.frame import Frame
from rishil.files.recording import is_recording, load_recording
from rishil.files.table import load_table
from rishil.files.text import PathLike, read_bytes
from rishil.model.errors import InputError
from rishil.model.prior import as_prior
from rishil.model.scene import Scene


def locate_file(
    path: PathLike, scene: Scene | None = None, at: ArrayLike | None = None, radius: float | None = None
) -> Iterator[tuple[Scene, Frame, Fix]]:
    """Each fix of a recording or a table, with the scene and the slots that gave it.

    A recording brings its own scene and priors; `scene`, `at` and `radius` replace them.
    """
    frames: Iterable[Frame]
    if is_recording(path):
        recording = load_recording(path)
        scene, frames = scene or recording.scene, recording.frames()
        if scene.boards_text != recording.scene.boards_text:
            raise InputError(
                f"{path} does not match the scene: it is from {recording.scene.boards_text}, not {scene.boards_text}"
            )
    elif scene is None:
        read_bytes(path)  # a missing file is the likelier mistake
        raise InputError(f"{path} is not a recording; a measurement table needs its scene: rishil locate SCENE FILE")
    else:
        frames = load_table(path, scene)
    for frame in frames:
        prior = frame.prior
        if at is not None or radius is not None or prior.centres_m is None:
            prior = replace(as_prior(scene, prior.centres_m if at is None else at, radius), motion=prior.motion)
        earlier = np.array([frame.recorded["position_m"]], float) if frame.recorded else None
        fix = estimate(scene, frame.slots, prior, earlier)
        yield scene, frame, replace(fix, label=frame.label, warnings=fix.warnings + frame.warnings)
