from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Accuracy, At, Columns, Json, PatternFile, Radius, Truth, positions, truth_of
from rishil.cli.output import say, say_if_unchecked, show_fix


def locate(
    files: Annotated[
        list[Path], typer.Argument(metavar="[SCENE] FILE...", help="Recordings, or a scene and measurement tables.")
    ],
    at: At = None,
    radius: Radius = None,
    column: Columns = None,
    patterns: PatternFile = None,
    truth: Truth = None,
    accuracy: Accuracy = None,
    as_json: Json = False,
) -> None:
    """Print the fixes in recordings or measurement tables, and their errors where the truth is known."""
    from rishil.api.scoring import scored_frames
    from rishil.api.stored import located_frames
    from rishil.files.recorder import recording_paths
    from rishil.files.recording import is_recording, load_recording
    from rishil.files.scene import load_scene
    from rishil.report.scores import against_the_truth

    scene = load_scene(files[0]) if len(files) > 1 and not is_recording(files[0]) else None
    # A pattern such as lab/* names both files of each recording.
    paths = {recording_paths(p)[0] if is_recording(p) else p: p for p in files[scene is not None :]}.values()
    scored, unchecked = [], []
    for path in paths:
        located = located_frames(path, scene, positions(at, "--at"), radius, columns=column, patterns=patterns)
        named = {"file": str(path)} if len(paths) > 1 else {}
        if named and not as_json:
            say(f"{path}:")
        last = []
        for _, _, fix in scored_frames(located, truth_of(truth), accuracy):
            show_fix(fix, as_json, **named)
            last = [fix]
            scored += [fix] * bool(fix.score)
        if not (is_recording(path) and load_recording(path).simulated):
            unchecked += last
    if len(scored) > 1:
        say(against_the_truth(scored), error=as_json)
    if truth and not scored:
        say("warning: no fix has a time within those of --truth, which count from the start of the run", error=True)
    say_if_unchecked(unchecked, as_json)
