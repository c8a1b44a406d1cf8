"""Our values for each of the paper's curves, from its settings alone."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.arrays import RealArray
from rishil.model.fisher import limit
from rishil.model.measurement import Model, model_of
from rishil.model.prior import Prior
from rishil.model.scene import Scene
from rishil.model.spherical import from_spherical, only_panel, to_spherical
from rishil.optimizer.baselines import directional_profiles, random_profiles
from rishil.optimizer.paper import ideal_beams
from rishil.optimizer.paper_variants import constrain_then_optimize, mean_peb, optimize_then_constrain, unconstrained
from rishil.optimizer.sharing import best_split, rounded_split

Y_M = range(1, 16)
USERS_M = np.array([[1.0, y, 1.0] for y in Y_M])
CUT_USER_M = np.array([1.0, 2.0, 1.0])
SLOTS = 40
BEAMS = ("beam", "range", "azimuth", "elevation")
DIVISIONS = (4, 8, 16, 32)
RANDOM_SLOTS = (40, 80, 100)
RADII_M = (0.2, 0.5, 2)  # the paper names the last two; the first explains its curve for 0.5 m
RANDOM_DRAWS = 200
DIRECTIONAL_DRAWS = 30
STEPS = len(Y_M) + len(RANDOM_SLOTS)

Curves = dict[str, RealArray]  # a value for each of Y_M


@dataclass(frozen=True, eq=False)
class Cut:
    """The four ideal beams along one spherical coordinate, in m or rad, with the other two at the user's."""

    user: float
    coordinate: RealArray  # (N,)
    gain: RealArray  # (4, N): |uᵀ a(p)|²


def paper_scene() -> Scene:
    """Any phase, and no region: the paper's balls are not cut off at a wall."""
    return scene_from_toml(template("paper"), "paper").replace(surface={"bits": "continuous"}, region=None)


def compute_curves(seed: int = 0, advance: Callable[[], None] = lambda: None) -> Curves:
    """The paper's curves by their names, and a few that explain them. `advance` is called STEPS times."""
    model, rng = model_of(paper_scene()), np.random.default_rng(seed)
    curves = defaultdict(list)
    for slots in RANDOM_SLOTS:
        curves[f"random_{slots}"] = list(mean_peb(model, random_profiles, Prior(USERS_M), slots, RANDOM_DRAWS, rng))
        advance()
    for user in USERS_M:
        for radius in RADII_M:
            (mean,) = mean_peb(model, directional_profiles, Prior(user[None], radius), SLOTS, DIRECTIONAL_DRAWS, rng)
            curves[f"directional_{radius}"].append(mean)
        for name, value in designed_values(model, user).items():
            curves[name].append(value)
        advance()
    return {name: np.array(values) for name, values in curves.items()}


def designed_values(model: Model, user: RealArray) -> dict[str, float]:
    """One point of each curve that needs no random draw."""
    optimized_first = optimize_then_constrain(model, user, SLOTS)
    constrained_first = constrain_then_optimize(model, user, SLOTS)
    signals, shares = constrained_first.signals, constrained_first.shares
    values = {
        "closed_form": limit(model, user, SLOTS),
        "full": unconstrained(model, user, SLOTS).peb_m,
        "diagonal": unconstrained(model, user, SLOTS, diagonal=True).peb_m,
        "optimize_then_constrain": optimized_first.signals.peb_m(rounded_split(optimized_first.shares, SLOTS)),
        "each_beam_once": optimized_first.signals.peb_m(np.ones(len(BEAMS))),
        "constrain_then_optimize": signals.peb_m(shares),
    }
    values |= {f"share_{beam}": share for beam, share in zip(BEAMS, shares, strict=True)}
    for slots in DIVISIONS:
        energy = SLOTS / slots  # the paper plots every T at the energy of 40 slots
        values[f"time_division_{slots}"] = signals.peb_m(energy * rounded_split(shares, slots))
        values[f"best_split_{slots}"] = signals.peb_m(energy * best_split(signals, slots))
    return values


def beam_cuts(scene: Scene, user: RealArray) -> dict[str, Cut]:
    """Cuts in azimuth, elevation and range. Each passes exactly through the user, where three beams have a null."""
    panel = only_panel(model_of(scene))
    beams, centre = ideal_beams(panel, user), to_spherical(panel, user)
    sweep = np.linspace(-1, 1, 601)
    spans = {
        "azimuth": (1, centre[1] + 5 * panel.beam_width[0] * sweep),
        "elevation": (2, centre[2] + 5 * panel.beam_width[1] * sweep),
        "range": (0, centre[0] * 8**sweep),
    }
    cuts = {}
    for name, (axis, values) in spans.items():
        coordinates = np.tile(centre, (len(values), 1))
        coordinates[:, axis] = values
        steering = panel.steering(from_spherical(panel, coordinates))
        cuts[name] = Cut(centre[axis], values, np.abs(beams @ steering.T) ** 2)
    return cuts
