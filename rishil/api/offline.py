"""Bounds, designs and fixes, with no device."""

from numbers import Integral
from typing import Any

from numpy.typing import ArrayLike

from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.model.errors import InputError
from rishil.model.fisher import limit
from rishil.model.imperfections import noise_only
from rishil.model.limits import check_slots
from rishil.model.measurement import as_points, model_of
from rishil.model.prior import as_prior
from rishil.model.profiles import as_slots
from rishil.model.scene import Scene
from rishil.optimizer.design import make_plan
from rishil.optimizer.plan import Plan


def bound(scene: Scene, at: ArrayLike, slots: int = 40, *, tolerances: bool = True) -> float:
    """The least RMS position error in m of any `slots` profiles at `at`; at several positions, the largest.

    In a scene with `[tolerances]` this is the hybrid bound: it holds on average over all benches that they allow, and
    one bench can do better. With `tolerances=False` it is the noise-only bound, which no profiles can beat on any.
    """
    model = model_of(check_scene(scene))
    model = model if tolerances else noise_only(model)
    check_slots(slots, model.elements, why="a bound")
    return max(limit(model, point, slots) for point in as_points(model, at))


def design(
    scene: Scene,
    at: ArrayLike | None = None,
    radius: float | None = 0.0,
    slots: int = 40,
    method: str = "best",
    seed: int = 0,
    *,
    covariance: ArrayLike | None = None,
    worst: bool = False,
) -> Plan:
    """Profiles for a user within `radius` metres of `at`, or anywhere in the region if there is no `at`.

    `at` may be several positions, (K, 3): equally likely places, or several users. `covariance`, (3, 3) in m², makes
    the prior a Gaussian instead of a ball. `method` is "best", "paper", "random" or "directional"; "best" minimises
    the mean squared PEB over the prior or, with `worst`, the largest. The same seed gives the same plan.
    """
    prior = as_prior(model_of(check_scene(scene)), at, radius, covariance)
    return make_plan(scene, prior, slots, method, check_seed(seed), worst)


def locate(
    scene: Scene,
    states: Any,
    samples: ArrayLike,
    times_s: ArrayLike | None = None,
    at: ArrayLike | None = None,
    radius: float | None = None,
) -> Fix:
    """The most likely position, from one complex sample for each of `states`, shape (slots, rows, columns).

    With a `[band]`, `samples` has the shape (slots, points).
    On a continuous surface, `states` are the complex responses. With `radius`, the fix lies within that distance of
    `at`. Without it, `at` only says where to look first.
    """
    model = model_of(check_scene(scene))
    return estimate(model, as_slots(scene, states, samples, times_s), as_prior(model, at, radius))


def check_scene(scene: Scene) -> Scene:
    if not isinstance(scene, Scene):
        raise InputError(f"`scene` must come from rishil.load_scene, and is a {type(scene).__name__}")
    return scene


def check_seed(seed: int | None) -> int:
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise InputError(f"`seed` must be a whole number of zero or more, not {seed!r}")
    return int(seed or 0)
