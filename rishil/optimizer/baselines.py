"""The two designs that the paper compares itself with."""

import numpy as np

from rishil.model.arrays import Array, phasor
from rishil.model.measurement import Model
from rishil.model.prior import Prior, draw
from rishil.model.profiles import STATE
from rishil.model.quadrature import at_band_centre
from rishil.optimizer.feasible import nearest_profiles

_WIDEST_BEAM = 0.5  # in direction cosines; a ball as wide as a smaller surface's beam would reach that surface


def random_profiles(model: Model, prior: Prior, slots: int, rng: np.random.Generator) -> Array:
    """Every element, or group, takes any of its states with equal probability."""
    parts = []
    for panel in model.panels:
        (rows, columns), (high, wide) = panel.shape, panel.block
        groups = (slots, rows // high, columns // wide)
        drawn: Array
        if panel.alphabet is None:
            drawn = phasor(2 * np.pi * rng.random(groups))
        else:
            drawn = rng.integers(len(panel.alphabet), size=groups, dtype=STATE)
        profiles = drawn.repeat(high, 1).repeat(wide, 2).reshape(slots, -1)
        if panel.block == (1, 1):
            profiles[:, panel.stuck[0]] = panel.stuck[1]
        parts.append(profiles)
    return np.hstack(parts)


def directional_profiles(model: Model, prior: Prior, slots: int, rng: np.random.Generator) -> Array:
    """Each slot focuses on a point drawn from the prior.

    Beams at one point tell nothing about it, so a bare point is widened to a ball of one beam's width.
    """
    panels = at_band_centre(model).panels
    if prior.sharp:
        assert prior.centres_m is not None
        width = panels[0].ranges(prior.centres_m).mean() * min(panels[0].beam_width.max(), _WIDEST_BEAM)
        prior = Prior(prior.centres_m, float(width))
    points = draw(model, prior, slots, rng)
    # Each beam's overall phase is free. Drawing it keeps the surfaces' paths, and a static one, apart.
    beams = [p.steering(points).conj() * phasor(2 * np.pi * rng.random((slots, 1))) for p in panels]
    return nearest_profiles(model, np.hstack(beams))
