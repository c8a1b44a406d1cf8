"""`rishil report`: a page about a file of measurements."""

from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Accuracy, At, Columns, Json, Overwrite, PatternFile, Radius, Truth, positions, truth_of
from rishil.cli.output import emit, progress, say
from rishil.files.text import check_new

# Names that promise another format. Any other name is the user's choice.
_NOT_PAGES = (".pdf", ".png", ".svg", ".jpg", ".jpeg", ".eps", ".doc", ".docx", ".tex", ".md", ".csv", ".json", ".mat")


def report(
    files: Annotated[
        list[Path], typer.Argument(metavar="[SCENE] FILE", help="A recording, or a scene and a measurement table.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="PAGE", help="[default: beside FILE, ending in .html]")] = None,
    fix: Annotated[list[str] | None, typer.Option(metavar="LABEL", help="Show this fix in detail.")] = None,
    at: At = None,
    radius: Radius = None,
    column: Columns = None,
    patterns: PatternFile = None,
    truth: Truth = None,
    accuracy: Accuracy = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page about a recording or a measurement table."""
    from rishil.api.report import report_html
    from rishil.estimator.fix import Fix
    from rishil.files.recorder import recording_paths
    from rishil.files.recording import is_recording
    from rishil.files.scene import load_scene
    from rishil.files.text import write_text
    from rishil.model.errors import InputError
    from rishil.report.scores import against_the_truth

    if len(files) > 2:
        raise InputError("give one recording, or a scene and one file of measurements")
    source = recording_paths(files[-1])[0] if is_recording(files[-1]) else files[-1]
    out = out or source.parent / f"{source.stem}.html"
    if out.suffix.lower() in _NOT_PAGES:
        raise InputError(f"cannot write {out}: a report is HTML, so end its name in .html; a browser prints it as PDF")
    check_new(out, overwrite)
    scene = load_scene(files[0]) if len(files) == 2 else None
    fixes: list[Fix] = []
    with progress("report", None):
        page = report_html(
            files[-1],
            scene,
            positions(at, "--at"),
            radius,
            fix or (),
            column,
            truth_of(truth),
            accuracy,
            fixes.append,
            patterns,
        )
    write_text(out, page, overwrite)
    scores = [{"fix": each.label, **each.score.as_dict()} for each in fixes if each.score]
    if as_json:
        emit({"report": str(out), **({"errors": scores} if scores else {})})
    else:
        say(f"wrote {out}" + f"\n{against_the_truth(fixes)}" * bool(scores))
