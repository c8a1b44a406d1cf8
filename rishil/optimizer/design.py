"""The design methods by name."""

from contextlib import suppress

import numpy as np

from rishil.model.errors import InputError, unknown_name
from rishil.model.fisher import peb
from rishil.model.limits import check_slots
from rishil.model.panel import Array, panels
from rishil.model.prior import Prior, check_points
from rishil.model.profiles import responses
from rishil.model.scene import Scene
from rishil.optimizer.baselines import directional_profiles, random_profiles
from rishil.optimizer.best import best_profiles, rounds_evenly, stored_profiles
from rishil.optimizer.feasible import rounding_loss
from rishil.optimizer.objective import targets_at
from rishil.optimizer.paper import paper_profiles
from rishil.optimizer.plan import Plan

OTHERS = {"paper": paper_profiles, "random": random_profiles, "directional": directional_profiles}


def least_slots(scene: Scene) -> int:
    """Enough for every unknown, with three real values to spare to tell the noise level."""
    unknowns = 2 * (len(scene.surfaces) + scene.unknowns.static_path) + len(scene.free_axes)
    return (unknowns + (scene.unknowns.max_frequency_offset_hz > 0) + 4) // 2


def check_budget(scene: Scene, slots: int) -> None:
    check_slots(slots, scene.elements, least_slots(scene), "a fix in this scene")
    if stored_profiles(scene) < least_slots(scene):
        raise InputError(f"too few `stored_profiles`: a fix in this scene needs at least {least_slots(scene)}")


def make_plan(scene: Scene, prior: Prior, slots: int, method: str = "best", seed: int = 0, worst: bool = False) -> Plan:
    if method != "best" and method not in OTHERS:
        raise unknown_name("method", str(method), ["best", *OTHERS])
    check_budget(scene, slots)
    if method == "best":
        profiles = best_profiles(scene, prior, slots, np.random.default_rng(seed), worst)
        if not _far_ahead(scene, prior, slots):
            profiles = _or_better(scene, prior, profiles, seed, worst)
    else:
        profiles = _other(scene, prior, slots, method, seed)
    return Plan(scene, profiles, prior, method, seed, _unobservable(scene, prior))


def _other(scene: Scene, prior: Prior, slots: int, method: str, seed: int) -> Array:
    distinct = slots if method == "paper" else min(slots, stored_profiles(scene))
    return OTHERS[method](scene, prior, distinct, np.random.default_rng(seed))[np.arange(slots) % distinct]


def _far_ahead(scene: Scene, prior: Prior, slots: int) -> bool:
    """At one point with fine, even rounding, mixing the beams beats sending them in turn, so the other methods,
    which cost many times as much, need not be run. With 1 bit the paper's four beams may round luckily."""
    if not prior.sharp or prior.centres_m is None or len(prior.centres_m) > 1 or len(scene.surfaces) > 1:
        return False
    (panel,) = panels(scene)
    plain = len(scene.free_axes) == 3 and not scene.unknowns.power_only and (slots >= 16 or least_slots(scene) == 4)
    return plain and rounding_loss(panel) < 1.3 and rounds_evenly(panel, prior.centres_m[0])


def _or_better(scene: Scene, prior: Prior, profiles: Array, seed: int, worst: bool) -> Array:
    """`profiles`, unless another method does better on the same problem."""

    def score(candidate: Array, points: Array, dtype: type) -> float:
        pebs = peb(scene, responses(scene, candidate, dtype), points)
        return float(pebs.max() if worst else np.sqrt((pebs**2).mean()))

    rivals = []
    for method in OTHERS:
        with suppress(InputError):  # the paper's method does not apply to every scene
            rivals.append(_other(scene, prior, len(profiles), method, seed))
    # A quick look at a few points rules most of them out.
    points = check_points(scene, prior)
    rough = score(profiles, points[:32], np.complex64)
    close = [rival for rival in rivals if score(rival, points[:32], np.complex64) < 1.15 * rough]
    return min([profiles, *close], key=lambda each: score(each, points, np.complex128)) if close else profiles


def _unobservable(scene: Scene, prior: Prior) -> list[str]:
    (panel, *others) = panels(scene)
    if panel.line is None or others or not targets_at(scene, check_points(scene, prior)[:1]).hidden.any():
        return []
    angle, part = ("elevation", "column") if panel.block[0] == panel.shape[0] else ("azimuth", "row")
    return [
        f"{angle} is unobservable: each {part} holds one state, so the PEB is infinite. The plan serves the other "
        "coordinates; fix one in [region] to get a position"
    ]
