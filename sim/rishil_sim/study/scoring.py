"""The figures of a campaign, from its recordings alone."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from rishil.api.stored import load_frames, located_frames
from rishil.estimator.accuracy import check_accuracy
from rishil.files.recording import load_recording
from rishil.model.arrays import RealArray
from rishil.model.errors import InputError
from rishil.model.measurement import as_points, model_of
from rishil.model.scene import Scene
from rishil.optimizer.plan import Plan
from rishil_sim.study.campaign import Play, StoredCampaign
from rishil_sim.study.cases import Case
from rishil_sim.study.methods import own_fix, own_function
from rishil_sim.study.outcomes import OUTCOME, bounds_at, outcome_of
from rishil_sim.study.summary import Result, summarise
from rishil_sim.workers import OnProgress, Workers, complete


def scored(
    stored: StoredCampaign, estimator: str | None, workers: Workers, on_progress: OnProgress | None
) -> list[Result]:
    """A `Result` for each method and number of slots, under the campaign's scene and survey. Only finished stops
    count, so that all methods are compared at the same places."""
    campaign, scene = stored.campaign, stored.campaign.scene
    accuracy_m, truths = check_accuracy(campaign.accuracy_m), as_points(model_of(scene), campaign.stops_m, "stops")
    if estimator is not None:
        own_function(estimator)
    if not (stops := [stop for stop, left in enumerate(stored.remaining()) if not left]):
        raise InputError(f"{stored.path} holds no finished stop; run its study again, which resumes it")
    plays = [stored.plays(stop) for stop in stops]
    jobs = [
        partial(_scored_stop, scene, [stored.path / play.name for play in own], truths[stop], estimator, accuracy_m)
        for stop, own in zip(stops, plays, strict=True)
    ]
    outcomes = np.frombuffer(b"".join(complete(jobs, workers, None, None, on_progress)), OUTCOME)
    results = []
    for case, (method, slots) in enumerate(stored.settings):
        own = [play for each in plays for play in each if play.case == case]
        mine = outcomes[[play.case == case for each in plays for play in each]]
        labels = Case(scene, method, slots, (), campaign.radius_m, campaign.scatter_m).labels(0)
        labels |= {"estimator": estimator or "rishil", "accuracy_m": accuracy_m, "stops": len(stops)}
        figures = summarise(mine, len(scene.free_axes), np.arange(len(own)) // campaign.trials, accuracy_m)
        results.append(Result(labels, figures, mine, [_origin(stored, play) for play in own]))
    return results


def _origin(stored: StoredCampaign, play: Play) -> dict[str, Any]:
    turn = load_recording(stored.path / play.name).job.get("turn")
    return {"trial": play.trial, "stop": stored.campaign.label(play.stop), "turn": turn, "recording": play.name}


def _scored_stop(
    scene: Scene, paths: Sequence[Path], truth_m: RealArray, estimator: str | None, accuracy_m: float
) -> bytes:
    """An `OUTCOME` for each recording. Our own fix is the one that `rishil locate SCENE RECORDING` prints."""
    scene = _as_received(scene, paths[0])
    model, outcomes = model_of(scene), []
    bounds = cache(partial(bounds_at, model, truth_m))
    for path in paths:
        if estimator is None:
            ((_, frame, fix),) = located_frames(path, scene)
        else:
            (frame,) = load_frames(path, scene)[1]
            fix = own_fix(estimator, scene, frame.slots, frame.prior)
        (peb_m,) = Plan(scene, frame.slots.profiles, frame.prior, "", 0).peb_at(truth_m)
        outcomes.append(outcome_of(model, fix, truth_m, bounds(len(frame.slots)), peb_m, accuracy_m))
    return np.array(outcomes).tobytes()


def _as_received(scene: Scene, path: Path) -> Scene:
    """The scene with what the receiver said of itself, which the user's file need not state."""
    recording = load_recording(path)
    swept, stated = (model_of(each).frequencies_hz for each in (recording.scene, scene))
    if (scene.band or recording.scene.band) and (swept.shape != stated.shape or not np.allclose(swept, stated, 1e-9)):
        raise InputError(f"the scene's [band] is not the one that {path} was measured with; copy it from study.json")
    if recording.scene.unknowns.free_running:
        scene = scene.replace(unknowns={"free_running": True, "static_path": True})
    return scene.replace(unknowns={"power_only": True}) if next(recording.frames()).slots.power_only else scene
