"""The report of a file of measurements."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from rishil.api.scoring import scored_frames
from rishil.api.stored import load_frames, located_frames
from rishil.estimator.fix import Fix
from rishil.files.frame import Frame
from rishil.files.recording import is_recording, load_recording
from rishil.model.errors import InputError
from rishil.model.scene import Scene


def report_html(
    path: Path,
    scene: Scene | None = None,
    at: ArrayLike | None = None,
    radius: float | None = None,
    labels: Sequence[str] = (),
    columns: Sequence[str] | None = None,
    truth: Any = None,
    accuracy: float | None = None,
    on_fix: Callable[[Fix], None] = lambda _: None,
    patterns: Any = None,
) -> str:
    """The page about a recording or a table. `labels` chooses the fixes that it shows in detail."""

    def scored() -> Iterator[tuple[Scene, Frame, Fix]]:
        for each in scored_frames(located_frames(path, scene, at, radius, True, columns, patterns), truth, accuracy):
            on_fix(each[2])
            yield each

    recording = load_recording(path) if is_recording(path) else None
    located = scored()
    if not (recording and recording.job.get("name") in ("record", "tune", "open_bench")):
        first = next(located)
        from rishil.report.page import report_page  # only now, so that a bad file is refused sooner

        pairs = (each[1:] for each in chain([first], located))
        return report_page(recording.path.name if recording else path.name, first[0], pairs, labels, recording)

    from rishil.report.page import job_page

    used, loaded = load_frames(path, scene, columns)
    frames = list(loaded)
    fixes: list[tuple[Frame, Fix]] = []
    # The user's own profiles need not give a fix: they may be too few, or the scene may have no region.
    asked = at is not None or radius is not None or labels or truth is not None
    if asked or (recording.job.get("name") != "tune" and frames[0].angle_deg is None):
        with suppress(*() if asked else (InputError,)):
            fixes.extend(each[1:] for each in located)
    return job_page(recording, used, frames, fixes, labels)
