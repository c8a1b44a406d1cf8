"""The design methods by name."""

import numpy as np

from rishil.model.errors import unknown_name
from rishil.model.limits import check_slots
from rishil.model.prior import Prior
from rishil.model.scene import Scene
from rishil.optimizer.baselines import directional_profiles, random_profiles
from rishil.optimizer.paper import paper_profiles
from rishil.optimizer.plan import Plan

METHODS = {"paper": paper_profiles, "random": random_profiles, "directional": directional_profiles}


def least_slots(scene: Scene) -> int:
    """Enough for every unknown, with three real values to spare to tell the noise level."""
    unknowns = 2 * (len(scene.surfaces) + scene.unknowns.static_path) + len(scene.free_axes)
    return (unknowns + (scene.unknowns.max_frequency_offset_hz > 0) + 4) // 2


def make_plan(scene: Scene, prior: Prior, slots: int, method: str = "best", seed: int = 0) -> Plan:
    check_slots(slots, scene.elements, least_slots(scene), "a fix in this scene")
    if method == "best":
        usable = [name for name in METHODS if name != "paper" or prior.centres_m is not None]
        plans = [make_plan(scene, prior, slots, name, seed) for name in usable]
        return Plan(scene, min(plans, key=lambda plan: plan.rms_peb_m).profiles, prior, method, seed)
    if method not in METHODS:
        raise unknown_name("method", str(method), ["best", *METHODS])
    return Plan(scene, METHODS[method](scene, prior, slots, np.random.default_rng(seed)), prior, method, seed)
