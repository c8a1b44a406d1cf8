"""The variants that Rahal et al. (2022) compare, on any scene with one surface and one frequency.

The first three call cvxpy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rishil.model.arrays import Array, RealArray
from rishil.model.fisher import peb
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.scene import Unknowns
from rishil.model.spherical import only_panel
from rishil.optimizer.paper import feasible_beams, ideal_beams
from rishil.optimizer.sdp import Mixture, best_mixture
from rishil.optimizer.sharing import BeamSignals, beam_signals


@dataclass(frozen=True, eq=False)
class TimeSharing:
    """Feasible beams, and their shares of the slots before any rounding."""

    beams: Array  # (K, M) profiles
    signals: BeamSignals
    shares: RealArray  # (K,), summing to T


def unconstrained(model: Model, point: RealArray, slots: int, diagonal: bool = False) -> Mixture:
    """The best mixture of the ideal beams, under a limit on the total energy only.

    Wiring is left out, like the states. So is a static path: a profile and its opposite remove it and give the same Λ.
    """
    beams = ideal_beams(only_panel(model), point)
    ideal = replace(model, panels=(replace(only_panel(model), block=(1, 1)),), unknowns=Unknowns())
    return best_mixture(beam_signals(ideal, beams[beams.any(1)], point), slots, diagonal)


def optimize_then_constrain(model: Model, point: RealArray, slots: int) -> TimeSharing:
    """Feasible beams with the shares that were best for the ideal ones.

    The first share is zero to within the solver's tolerance, so round the shares before taking a PEB.
    """
    beams, shares = feasible_beams(model, point, slots), unconstrained(model, point, slots, diagonal=True).shares
    copies = len(beams) // len(shares)
    return TimeSharing(beams, beam_signals(model, model.responses(beams), point), np.tile(shares, copies) / copies)


def constrain_then_optimize(model: Model, point: RealArray, slots: int) -> TimeSharing:
    """Feasible beams with the shares that are best for them."""
    beams = feasible_beams(model, point, slots)
    signals = beam_signals(model, model.responses(beams), point)
    return TimeSharing(beams, signals, best_mixture(signals, slots, diagonal=True).shares)


def mean_peb(
    model: Model,
    baseline: Callable[[Model, Prior, int, np.random.Generator], Array],
    prior: Prior,
    slots: int,
    draws: int,
    rng: np.random.Generator,
) -> RealArray:
    """The PEB in m at each centre of the prior, averaged over `draws` sets of the baseline's profiles."""
    assert prior.centres_m is not None
    drawn = (model.responses(baseline(model, prior, slots, rng)) for _ in range(draws))
    return np.mean([peb(model, weights, prior.centres_m) for weights in drawn], axis=0)
