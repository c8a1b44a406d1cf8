"""A recording as a file that other software can use on its own."""

from contextlib import suppress

from rishil.api.stored import recorded_fix
from rishil.estimator.fix import Fix
from rishil.estimator.parts import estimate_in_parts
from rishil.files.frame import Frame
from rishil.files.recording import Recording
from rishil.files.table_writer import TableFile, table_file
from rishil.model.errors import InputError
from rishil.model.measurement import model_of


def exported(recording: Recording, suffix: str) -> TableFile:
    """As a measurement table. Arrays also hold the scene and the fixes, for which a CSV file has no room."""
    frames = list(recording.frames())
    fixes = None if suffix == ".csv" else [_fix_of(recording, frame) for frame in frames]
    return table_file(frames, recording.scene, suffix, fixes)


def _fix_of(recording: Recording, frame: Frame) -> Fix | None:
    """The fix that was made at the time, or else the one that `locate` gives. A turntable's passes and the slots of
    `tune` were not played to give one, and the user's own profiles may be too few."""
    with suppress(InputError):
        if frame.recorded:
            return recorded_fix(frame)
        searchable = recording.scene.region or frame.prior.centres_m is not None
        if searchable and frame.angle_deg is None and recording.job.get("name") != "tune":
            return estimate_in_parts(model_of(recording.scene), frame.slots, frame.parts, frame.prior)
    return None
