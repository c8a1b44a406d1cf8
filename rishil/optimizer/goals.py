"""What a profile is chosen for: a function from samples, (..., receivers, points), to scores, (...), high if good."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rishil.model.arrays import ComplexArray, IntArray, RealArray
from rishil.model.errors import InputError, RishilError, unknown_name
from rishil.model.scene import Scene

GoalFunction = Callable[[ComplexArray], Any]
NAMES = ("power", "null", "weakest")

# While slots are being chosen, a named goal is judged at so many points of a band. A room's response is smooth on that
# scale, and the time for a search goes with the number.
_SEARCHED_POINTS = {"power": 16, "null": 16, "weakest": 64}


@dataclass(frozen=True, eq=False)
class Goal:
    name: str  # one of `NAMES`, or that of the user's function
    function: GoalFunction | None = None  # the user's

    @property
    def kind(self) -> str | None:
        """One of `NAMES`, or None for the user's function, whatever it is called."""
        return None if self.function else self.name

    def scores(self, samples: ComplexArray) -> RealArray:
        if self.function is None:
            return self.levels(samples) * (-1 if self.name == "null" else 1)
        try:
            with np.errstate(all="ignore"):
                scores = np.asarray(self.function(samples.copy()))
        except (RishilError, AssertionError):
            raise
        except Exception as error:
            raise InputError(f"the goal {self.name} failed: {type(error).__name__}: {error}") from error
        if scores.shape != samples.shape[:-2] or scores.dtype.kind not in "biuf":
            raise InputError(
                f"the goal {self.name} must turn samples of shape (..., receivers, points) into real scores of shape "
                f"(...); for {samples.shape} it gave {scores.dtype} of shape {scores.shape}"
            )
        return np.where(np.isnan(scores), -np.inf, scores.astype(float))

    def levels(self, samples: ComplexArray) -> RealArray:
        """The power that is reported: of the weakest receiver and frequency for that goal, and else the mean."""
        powers = (samples.real**2 + samples.imag**2).reshape(*samples.shape[:-2], -1)
        return powers.min(-1) if self.kind == "weakest" else powers.mean(-1)

    def points(self, scene: Scene, few: bool = False) -> IntArray:
        """The points of the band that it is given. A named goal passes over the holes, and can do with a `few`."""
        if scene.band is None or self.function:
            return np.arange(scene.band.points if scene.band else 1)
        used = np.array(scene.band.used)
        count = min(len(used), _SEARCHED_POINTS[self.name]) if few else len(used)
        return used[np.linspace(0, len(used) - 1, count).round().astype(int)]


def as_goal(goal: Any) -> Goal:
    if callable(goal):
        return Goal(str(getattr(goal, "__name__", type(goal).__name__)), goal)
    if not isinstance(goal, str) or goal not in NAMES:
        raise unknown_name("goal", f"{goal!s:.80}", NAMES)
    return Goal(goal)
