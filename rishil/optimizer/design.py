"""The design methods by name."""

from contextlib import suppress

import numpy as np

from rishil.model.arrays import Array, RealArray
from rishil.model.errors import InputError, unknown_name
from rishil.model.fisher import peb
from rishil.model.limits import check_slots
from rishil.model.measurement import Model, model_of
from rishil.model.notice import Notice
from rishil.model.prior import Prior, check_points
from rishil.model.profiles import STATE
from rishil.model.relaxation import check_bound_size
from rishil.model.scene import Scene
from rishil.optimizer.baselines import directional_profiles, random_profiles
from rishil.optimizer.best import best_profiles, most_distinct, suits_point_design, unpolished_point_design
from rishil.optimizer.feasible import rounding_loss
from rishil.optimizer.objective import unobservable_axes
from rishil.optimizer.paper import paper_profiles
from rishil.optimizer.plan import CHUNK_VALUES, Plan, affordable_points, distinct_weights

OTHERS = {"paper": paper_profiles, "random": random_profiles, "directional": directional_profiles}

_FINE_ROUNDING = 1.3  # a `rounding_loss` between that of three states, 1.21, and that of two, 1.57
_SLOTS_FOR_NUISANCES = 16  # four overall phases of each of four profiles cancel a static path
_PROFILES_TO_AVERAGE = 32  # eight overall phases of each
# Before plans are compared over the whole prior, a few points in single precision rule out those that are far worse.
_SCREENING_POINTS, _SCREENING_RATIO = 32, 1.15


def least_slots(model: Model) -> int:
    """Enough for every unknown, with three real values to spare to tell the noise level."""
    unknowns = 2 * (len(model.panels) + model.unknowns.static_path) + len(model.free_axes)
    return (unknowns + (model.unknowns.max_frequency_offset_hz > 0) + 4) // 2


def check_budget(model: Model, slots: int) -> None:
    check_slots(slots, model.elements, least_slots(model), "a fix in this scene")
    if model.stored_profiles < least_slots(model):
        raise InputError(f"too few `stored_profiles`: a fix in this scene needs at least {least_slots(model)}")


def make_plan(scene: Scene, prior: Prior, slots: int, method: str = "best", seed: int = 0, worst: bool = False) -> Plan:
    if method != "best" and method not in OTHERS:
        raise unknown_name("method", str(method), ["best", *OTHERS])
    model = model_of(scene)
    check_budget(model, slots)
    check_bound_size(model, min(slots, most_distinct(model) if method in ("best", "paper") else model.stored_profiles))
    if method == "best":
        profiles = _best(model, prior, slots, seed, worst)
    else:
        profiles = _other_profiles(model, prior, slots, method, seed, model.stored_profiles)
    return Plan(scene, profiles, prior, method, seed, [*model.warnings, *_unobservable(model, prior)])


def _best(model: Model, prior: Prior, slots: int, seed: int, worst: bool) -> Array:
    rng = np.random.default_rng(seed)
    if not _surely_best(model, prior, slots):
        return _best_of_all_methods(model, prior, best_profiles(model, prior, slots, rng, worst), seed, worst)
    if min(slots, model.stored_profiles) < _PROFILES_TO_AVERAGE:
        return best_profiles(model, prior, slots, rng, worst)
    assert prior.centres_m is not None
    return unpolished_point_design(model, prior.centres_m[0], slots, rng)


def _other_profiles(model: Model, prior: Prior, slots: int, method: str, seed: int, most: int) -> Array:
    """The profiles (slots, M) of one of `OTHERS`. A baseline draws at most `most`, and then repeats them."""
    rng = np.random.default_rng(seed)
    if method == "paper":
        return paper_profiles(model, prior, slots, rng)
    distinct, size = min(slots, most), max(1, CHUNK_VALUES // model.elements)
    profiles: Array = np.empty((slots, model.elements), complex if model.continuous else STATE)
    for start in range(0, distinct, size):
        count = min(size, distinct - start)
        profiles[start : start + count] = OTHERS[method](model, prior, count, rng)
    for start in range(distinct, slots, distinct):
        profiles[start : start + distinct] = profiles[: min(distinct, slots - start)]
    return profiles


def _surely_best(model: Model, prior: Prior, slots: int) -> bool:
    """At one point with fine, even rounding, mixing the beams beats sending them in turn, so the other methods,
    which cost many times as much, need not be run. With 1 bit the paper's four beams may round luckily."""
    if not prior.sharp or prior.centres_m is None or len(prior.centres_m) > 1 or len(model.panels) > 1:
        return False
    if len(model.free_axes) < 3 or model.unknowns.power_only or rounding_loss(model.panels[0]) > _FINE_ROUNDING:
        return False
    nuisances = model.unknowns.static_path or model.unknowns.max_frequency_offset_hz
    return (slots >= _SLOTS_FOR_NUISANCES or not nuisances) and suits_point_design(model, prior.centres_m[0])


def _best_of_all_methods(model: Model, prior: Prior, profiles: Array, seed: int, worst: bool) -> Array:
    """`profiles`, unless another method does better on the same problem."""

    def score(candidate: Array, points: RealArray, dtype: type) -> float:
        weights, order = distinct_weights(model, candidate, dtype)
        pebs = peb(model, weights, points, order=order)
        return float(pebs.max() if worst else np.sqrt((pebs**2).mean()))

    points = affordable_points(model, prior, min(len(profiles), most_distinct(model)))
    few = points[: _SCREENING_POINTS if prior.sharp else min(_SCREENING_POINTS, max(len(points) // 4, 4))]
    threshold, least = _SCREENING_RATIO * score(profiles, few, np.complex64), None
    for method in OTHERS:
        with suppress(InputError):  # the paper's method does not apply to every scene
            rival = _other_profiles(model, prior, len(profiles), method, seed, most_distinct(model))
            if score(rival, few, np.complex64) < threshold:
                least = least or score(profiles, points, np.complex128)
                if (rival_score := score(rival, points, np.complex128)) < least:
                    profiles, least = rival, rival_score
            del rival  # in the longest plans, memory holds only a few sets of profiles
    return profiles


def _unobservable(model: Model, prior: Prior) -> list[str]:
    """A warning if the surface is wired as a line, and the region does not fix the coordinate that this hides."""
    (panel, *others) = model.panels
    if panel.line is None or others or not unobservable_axes(model, check_points(model, prior)[:1]).any():
        return []
    angle, part = ("elevation", "column") if panel.block[0] == panel.shape[0] else ("azimuth", "row")
    return [
        Notice(
            "unobservable",
            f"{angle} is unobservable: each {part} holds one state, so the PEB is infinite. The plan serves the other "
            "coordinates; fix one in [region] to get a position",
        )
    ]
