"""The design methods by name."""

from contextlib import suppress

import numpy as np

from rishil.model.arrays import Array
from rishil.model.errors import InputError, unknown_name
from rishil.model.fisher import peb
from rishil.model.limits import check_slots
from rishil.model.measurement import Model, model_of
from rishil.model.prior import Prior, check_points
from rishil.model.scene import Scene
from rishil.optimizer.baselines import directional_profiles, random_profiles
from rishil.optimizer.best import best_profiles, suits_point_design
from rishil.optimizer.feasible import rounding_loss
from rishil.optimizer.objective import unobservable_axes
from rishil.optimizer.paper import paper_profiles
from rishil.optimizer.plan import Plan

OTHERS = {"paper": paper_profiles, "random": random_profiles, "directional": directional_profiles}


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
    if method == "best":
        profiles = best_profiles(model, prior, slots, np.random.default_rng(seed), worst)
        if not _far_ahead(model, prior, slots):
            profiles = _or_better(model, prior, profiles, seed, worst)
    else:
        profiles = _other(model, prior, slots, method, seed)
    return Plan(scene, profiles, prior, method, seed, [*model.warnings, *_unobservable(model, prior)])


def _other(model: Model, prior: Prior, slots: int, method: str, seed: int) -> Array:
    distinct = slots if method == "paper" else min(slots, model.stored_profiles)
    return OTHERS[method](model, prior, distinct, np.random.default_rng(seed))[np.arange(slots) % distinct]


def _far_ahead(model: Model, prior: Prior, slots: int) -> bool:
    """At one point with fine, even rounding, mixing the beams beats sending them in turn, so the other methods,
    which cost many times as much, need not be run. With 1 bit the paper's four beams may round luckily."""
    if not prior.sharp or prior.centres_m is None or len(prior.centres_m) > 1 or len(model.panels) > 1:
        return False
    (panel,) = model.panels
    plain = len(model.free_axes) == 3 and not model.unknowns.power_only and (slots >= 16 or least_slots(model) == 4)
    return plain and rounding_loss(panel) < 1.3 and suits_point_design(model, prior.centres_m[0])


def _or_better(model: Model, prior: Prior, profiles: Array, seed: int, worst: bool) -> Array:
    """`profiles`, unless another method does better on the same problem."""

    def score(candidate: Array, points: Array, dtype: type) -> float:
        pebs = peb(model, model.responses(candidate, dtype), points)
        return float(pebs.max() if worst else np.sqrt((pebs**2).mean()))

    rivals = []
    for method in OTHERS:
        with suppress(InputError):  # the paper's method does not apply to every scene
            rivals.append(_other(model, prior, len(profiles), method, seed))
    # A quick look at a few points rules most of them out.
    points = check_points(model, prior)
    rough = score(profiles, points[:32], np.complex64)
    close = [rival for rival in rivals if score(rival, points[:32], np.complex64) < 1.15 * rough]
    return min([profiles, *close], key=lambda each: score(each, points, np.complex128)) if close else profiles


def _unobservable(model: Model, prior: Prior) -> list[str]:
    (panel, *others) = model.panels
    if panel.line is None or others or not unobservable_axes(model, check_points(model, prior)[:1]).any():
        return []
    angle, part = ("elevation", "column") if panel.block[0] == panel.shape[0] else ("azimuth", "row")
    return [
        f"{angle} is unobservable: each {part} holds one state, so the PEB is infinite. The plan serves the other "
        "coordinates; fix one in [region] to get a position"
    ]
