"""A recording's frames as a measurement table, .csv, .npz or .mat, that `load_table` reads back."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rishil.estimator.fix import Fix
from rishil.files import patterns
from rishil.files.arrays import MAX_INFLATED_BYTES, StoredArray
from rishil.files.export import fix_arrays, scene_arrays
from rishil.files.frame import Frame
from rishil.files.recorded_columns import escaped, prior_text
from rishil.files.rows import MAX_LINES
from rishil.files.table import MAX_TABLE_BYTES, TABLE_VERSION
from rishil.model.limits import MAX_SLOT_ELEMENTS, MAX_SLOTS
from rishil.model.scene import Scene

TABLE_SUFFIXES = (".csv", ".npz", ".mat")

_ZERO_POWER_DBM = -3000  # stands for a power of zero


@dataclass(frozen=True)
class TableFile:
    data: bytes
    fixes: int
    slots: int
    too_large: bool  # for `load_table`; other software can still use it


def table_file(
    frames: Iterable[Frame], scene: Scene, suffix: str, fixes: Sequence[Fix | None] | None = None
) -> TableFile:
    """With `fixes`, one for each frame, arrays stand alone: they also hold those, and the scene."""
    frames = list(frames)
    columns = _columns(frames)
    slots = len(columns["fix"])
    if suffix == ".csv":
        data = _csv(columns, scene)
        over = data.count(b"\n") > MAX_LINES
    else:
        data = _arrays(columns, scene, suffix, fixes)
        over = sum(column.nbytes for column in columns.values()) > MAX_INFLATED_BYTES
    over = over or len(data) > MAX_TABLE_BYTES or slots > min(MAX_SLOTS, MAX_SLOT_ELEMENTS // scene.elements)
    return TableFile(data, len(frames), slots, over)


def _arrays(columns: dict[str, StoredArray], scene: Scene, suffix: str, fixes: Sequence[Fix | None] | None) -> bytes:
    slots = len(columns["fix"])
    arrays: dict[str, Any] = {"format_version": TABLE_VERSION, **columns}
    for name in arrays.keys() & {"fix", "label"}:  # the reader takes off one apostrophe
        arrays[name] = np.array([f"'{text}" if text.startswith("'") else text for text in arrays[name].tolist()])
    if scene.band:
        arrays["freq_hz"] = scene.band.frequencies_hz
    grid = (scene.surfaces[0].rows, scene.surfaces[0].columns)
    if len(scene.surfaces) == 1 and not (suffix == ".mat" and grid == (slots, slots)):  # that cube would be ambiguous
        arrays["states"] = arrays["states"].reshape(slots, *grid)
    if fixes is not None:
        labels = list(dict.fromkeys(arrays["fix"].tolist()))
        arrays |= scene_arrays(scene, arrays["states"].shape[1:]) | fix_arrays(labels, fixes)
    file = io.BytesIO()
    if suffix == ".npz":
        np.savez_compressed(file, **arrays)
    else:
        from scipy.io import savemat

        cells = {
            name: array.astype(object) for name, array in arrays.items() if np.ndim(array) and array.dtype.kind == "U"
        }
        savemat(file, arrays | cells, do_compression=True, oned_as="column")
    return file.getvalue()


def _columns(frames: list[Frame]) -> dict[str, StoredArray]:
    """One value for each slot. A column that no frame fills is left out."""

    def each(values: list[Any], missing: Any = None) -> StoredArray | None:
        if all(value is None for value in values):
            return None
        filled = [missing if value is None else value for value in values]
        return np.concatenate([np.broadcast_to(v, len(f.slots)) for v, f in zip(filled, frames, strict=True)])

    samples = np.concatenate([frame.slots.samples for frame in frames])
    power_only = [frame.slots.power_only for frame in frames]
    in_decibels = all(power_only) and samples.ndim == 1
    with np.errstate(divide="ignore"):
        reading = {"power_dbm": np.maximum(20 * np.log10(np.abs(samples)), _ZERO_POWER_DBM)} if in_decibels else {}
    priors = [prior_text(frame) for frame in frames]
    columns = {
        "fix": each(_unique_labels(frames)),
        "states": np.concatenate([frame.slots.profiles for frame in frames]),
        **(reading or {"samples": samples}),
        "time_s": each([frame.slots.times_s for frame in frames]),
        "label": each([frame.profile_labels for frame in frames], ""),
        **{
            f"{axis}_m": each([None if f.position_m is None else f.position_m[place] for f in frames], np.nan)
            for place, axis in enumerate("xyz")
        },
        "turntable_deg": each([frame.angle_deg for frame in frames], np.nan),
        "receiver": each([frame.receiver or None for frame in frames], 0),
        "part": each([frame.parts for frame in frames], 0),
        "power_only": None if reading else each([1 if alone else None for alone in power_only], 0),
        "rishil_prior": each(
            [[text] + [""] * (len(f.slots) - 1) if text else None for text, f in zip(priors, frames, strict=True)], ""
        ),
    }
    return {name: column for name, column in columns.items() if column is not None}


def _unique_labels(frames: list[Frame]) -> list[str]:
    """Rows with one label make one fix, so a label that comes again gets a number."""
    labels: dict[str, None] = {}
    for number, frame in enumerate(frames, 1):
        labels[frame.label if frame.label and frame.label not in labels else f"{frame.label} ({number})".strip()] = None
    return list(labels)


def _csv(columns: dict[str, StoredArray], scene: Scene) -> bytes:
    """With a byte-order mark only if there is text beyond ASCII, which Excel would otherwise garble."""
    columns = dict(columns)
    labels, profiles = columns.pop("fix").tolist(), columns.pop("states")
    samples = columns.pop("samples", None)
    rest = [[_cell(name, value) for value in column.tolist()] for name, column in columns.items()]
    reading = [] if samples is None else ["freq_hz", "re", "im"] if scene.band else ["re", "im"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["fix", "pattern", *reading, *columns, "format_version"])
    frequencies = [[hz] for hz in scene.band.frequencies_hz.tolist()] if scene.band else [[]]
    for slot, label in enumerate(labels):
        start = [escaped(label), patterns.as_cell(scene, profiles[slot])]
        end = [*(column[slot] for column in rest), TABLE_VERSION]
        values = [[]] if samples is None else [[v.real, v.imag] for v in np.ravel(samples[slot]).tolist()]
        writer.writerows([*start, *hz, *value, *end] for hz, value in zip(frequencies, values, strict=True))
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _cell(name: str, value: Any) -> Any:
    if name == "label":
        return escaped(value) if value else ""
    return "" if isinstance(value, float) and np.isnan(value) else value
