"""Giving fixes their error, wherever the truth is known."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from rishil.estimator.accuracy import check_accuracy, score
from rishil.estimator.fix import Fix
from rishil.files.frame import Frame
from rishil.files.surveys import load_survey
from rishil.model.arrays import RealArray
from rishil.model.errors import InputError
from rishil.model.measurement import as_points, model_of
from rishil.model.scene import Scene


def scorer(scene: Scene, truth: Any, accuracy: float | None) -> Callable[[Fix, RealArray | None], Fix]:
    """A function that gives a fix its `score`, against `truth` or else the position that is stored with it.

    `truth` is a position, one for each receiver, the file of a reference path with times, or None. `accuracy` is the
    standard deviation in m of each of its coordinates.
    """
    accuracy_m = check_accuracy(accuracy or 0.0)
    path = load_survey(truth, scene, timed=True) if isinstance(truth, str | os.PathLike) else None
    points = None if path or truth is None else as_points(model_of(scene), truth, "truth")

    def scored(fix: Fix, stored_m: RealArray | None) -> Fix:
        truth_m = stored_m
        if path:
            truth_m = path.position_at(fix.time_s) if fix.receiver == 0 else None
        elif points is not None:
            if fix.receiver >= len(points):
                raise InputError(f"receiver {fix.receiver + 1} has no true position; give --truth once for each")
            truth_m = points[fix.receiver]
        if truth_m is None:
            return fix
        return replace(fix, score=score(fix.position_m, fix.covariance_m2, truth_m, scene.free_axes, accuracy_m))

    return scored


def scored_frames(
    located: Iterable[tuple[Scene, Frame, Fix]], truth: Any, accuracy: float | None
) -> Iterator[tuple[Scene, Frame, Fix]]:
    """What `located_frames` yields, with the scores."""
    scored = None
    for scene, frame, fix in located:
        scored = scored or scorer(scene, truth, accuracy)
        yield scene, frame, scored(replace(fix, receiver=frame.receiver), frame.position_m)
