"""What `export` keeps of a recording beyond an ordinary table's columns, and how it is read back."""

import json
import re
from dataclasses import replace

import numpy as np

from rishil.files import numbers
from rishil.files.columns import Column
from rishil.files.frame import Frame
from rishil.model.arrays import IntArray
from rishil.model.errors import InputError
from rishil.model.measurement import model_of
from rishil.model.prior import as_prior
from rishil.model.scene import Scene

QUANTITIES = ("label", "part", "receiver", "turntable_deg", "power_only", "prior")

# A spreadsheet keeps a small whole number as it is, and text that starts with a letter and is no date or truth value.
_STAYS_AS_WRITTEN = re.compile(
    r"0|[1-9][0-9]{0,8}|(?!(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\D*\d|true$|false$)[^\W\d_].*", re.I | re.S
)


def escaped(label: str) -> str:
    """With an apostrophe in front, if a spreadsheet would take the label for a formula, a number or a date."""
    return label if _STAYS_AS_WRITTEN.fullmatch(label) else f"'{label}"


def unescaped(label: str) -> str:
    return label.removeprefix("'")


def prior_text(frame: Frame) -> str:
    """Where the fix was sought and where it was found at the time, as JSON; empty if the frame has neither."""
    prior = {key: value for key, value in frame.prior.as_dict().items() if value}
    if "position_m" in frame.recorded:
        prior["start"] = frame.recorded["position_m"]
    return json.dumps(prior, separators=(",", ":")) if prior else ""


def restored(frame: Frame, columns: dict[str, Column], rows: IntArray, scene: Scene) -> Frame:
    """`frame` with what `columns` say of its slots, which start at `rows`."""
    if not columns:
        return frame
    cells = {name: [column.texts[row] for row in rows.tolist()] for name, column in columns.items()}
    first = {name: next(filter(None, own), "") for name, own in cells.items()}
    some = next(iter(columns.values()))

    def number(text: str) -> float:
        return numbers.real(text, some.decimal_mark)

    try:
        if first.get("label"):
            frame = replace(frame, profile_labels=[unescaped(label) for label in cells["label"]])
        if first.get("part"):
            frame = replace(frame, parts=np.array([int(number(part)) for part in cells["part"]], np.int64))
        if first.get("receiver"):
            frame = replace(frame, receiver=int(number(first["receiver"])))
        if first.get("turntable_deg", "").lower() not in ("", "nan"):
            frame = replace(frame, angle_deg=number(first["turntable_deg"]))
        if first.get("power_only") and number(first["power_only"]):
            frame = replace(frame, slots=replace(frame.slots, power_only=True))
        if first.get("prior"):
            prior = json.loads(first["prior"])
            start = np.array(prior.pop("start"), float).reshape(3) if "start" in prior else None
            frame = replace(frame, prior=as_prior(model_of(scene), **prior) if prior else frame.prior, start_m=start)
    except (ValueError, TypeError, AttributeError, LookupError, OverflowError, RecursionError) as error:
        raise InputError(f"{some.where(int(rows[0]))}: what `export` wrote for this fix is damaged ({error})") from None
    return frame
