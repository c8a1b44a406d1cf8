"""Single profiles: a focus, a beam, or the user's own pattern."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.offline import check_scene
from rishil.api.playing import playable
from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.measurement import as_points, model_of
from rishil.model.profiles import States, as_states
from rishil.model.scene import Scene
from rishil.optimizer.focus import focus_profile, steer_profile
from rishil.scheduler.devices import Board
from rishil.scheduler.loop import hold


def focus(scene: Scene, at: ArrayLike) -> States:
    """The profile with the most power at `at`: states (rows, columns), or complex responses on a continuous surface.

    For several surfaces, a tuple of such arrays. This knows no static path; `tune` measures it and adds to it.
    """
    model = model_of(check_scene(scene))
    points = as_points(model, at)
    if len(points) > 1:
        raise InputError(f"a profile focuses on one position, and `at` has {len(points)}")
    return as_states(scene, focus_profile(model, points[0]))


def steer(scene: Scene, azimuth_deg: float = 0.0, elevation_deg: float = 0.0) -> States:
    """The profile with the most power in a direction, far away, in the form that `focus` returns.

    Both angles count from the surface's normal: azimuth towards its right as seen from the front, and elevation up.
    """
    check_direction(azimuth_deg, elevation_deg)
    return as_states(scene, steer_profile(model_of(check_scene(scene)), float(azimuth_deg), float(elevation_deg)))


def apply(scene: Scene, board: Board | Sequence[Board], profile: Any) -> None:
    """Set one profile and leave it on. It may be an array, a pattern as text, or the name of a file that holds one."""
    hold(scene, board, one_profile(check_scene(scene), profile))


def one_profile(scene: Scene, source: Any) -> Array:
    """A user's pattern as a profile, (M,)."""
    profiles = playable(source, scene).profiles
    if len(profiles) > 1:
        raise InputError(f"there are {len(profiles)} profiles, and a surface holds one; `record` plays several")
    return profiles[0]


def check_direction(azimuth_deg: Any, elevation_deg: Any) -> None:
    for name, angle in (("azimuth", azimuth_deg), ("elevation", elevation_deg)):
        if not isinstance(angle, Real) or not np.abs(float(angle)) <= 90:
            raise InputError(f"the {name} must be from -90 to 90 degrees, counted from the normal, not {angle!r}")
