"""The practical method of Rahal et al. (2022): four beams, made feasible, that share the slots."""

from itertools import combinations, product

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray, energy, orthonormal, project_out
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.prior import Prior
from rishil.model.spherical import jacobian, only_panel, spherical_basis
from rishil.optimizer.feasible import nearest
from rishil.optimizer.projection import points_around, project
from rishil.optimizer.sharing import BeamSignals, beam_signals, best_split, first_minimum

_ROUNDING = 1e-22  # of the strongest derivative's energy: a beam with less is rounding error
_TIE_BREAK = 1e-6  # of the focused beam, added to the others: far above rounding error, and far below any effect
_SHORTLIST = 4  # subsets of beams that get their best split


def ideal_beams(panel: Panel, point: RealArray) -> ComplexArray:
    """The conjugates of b and of its derivatives in range, azimuth and elevation, orthogonalised, (4, M).

    Each has the energy of a phase-only profile on the elements that are present.
    The angles are the surface's own, so the beams do not depend on the scene's axes. A derivative that adds nothing
    to those before it, as on a single row, gives a beam of zeros.
    """
    columns = spherical_basis(panel, point).conj()
    columns[1:] *= np.linalg.norm(jacobian(panel, point), axis=1)[:, None]  # all per metre, to compare them
    noise = _ROUNDING * energy(columns[1:]).max()
    units: list[ComplexArray] = []
    for column in columns:
        (left,) = project_out(units, column[None, None])
        units += orthonormal([left * (not units or energy(left)[0] > noise)])
    return np.sqrt(panel.present.sum()) * np.vstack(units)


def desired_beams(model: Model, point: RealArray) -> ComplexArray:
    """The beams to make feasible, (K, M). Four cannot tell a static path too, so for one their opposites follow."""
    beams = ideal_beams(only_panel(model), point)
    beams = beams[beams.any(1)]
    beams[1:] += _TIE_BREAK * beams[0]  # where symmetry leaves a tie, rounding error must not pick the state
    return np.vstack([beams, -beams]) if model.unknowns.static_path else beams


def feasible_beams(model: Model, point: RealArray, slots: int) -> Array:
    """`desired_beams` as profiles, (K, M): each one phase-only or by gradient projection, whichever gives the lower
    PEB when they share `slots`."""
    panel, desired = only_panel(model), desired_beams(model, point)
    both = np.vstack([nearest(panel, desired), project(model, desired, points_around(panel, point))])
    signals, count = beam_signals(model, model.responses(both), point), len(desired)
    phase_only = np.arange(count)
    counts = best_split(signals[phase_only], max(slots, count))
    # Every choice is tried under that one split. Its winner, and projecting all, then get their own best splits.
    copies = 1 + model.unknowns.static_path  # a beam and its opposite are made the same way
    picks = phase_only + count * np.tile(list(product((0, 1), repeat=count // copies)), copies)
    tried = np.zeros((len(picks), 2 * count))
    np.put_along_axis(tried, picks, counts, 1)
    finalists = [picks[first_minimum(signals.cost(tried))], picks[-1]]
    return both[
        finalists[first_minimum(np.array([_best_cost(signals[pick], max(slots, count)) for pick in finalists]))]
    ]


def paper_profiles(model: Model, prior: Prior, slots: int, rng: np.random.Generator) -> Array:
    """Constrain, then optimize, at the centre of the prior, with the best whole-number split."""
    only_panel(model)
    if prior.centres_m is None:
        raise InputError("the paper's method needs `at`; without a position, use the method 'best'")
    check_slots(slots, model.elements, 4, "the paper's method, which sends each of four beams at least once,")
    stored, needed = model.stored_profiles, 1 + len(model.free_axes) + model.unknowns.static_path
    if stored < needed:
        raise InputError(
            f"the paper's method needs {needed} distinct profiles in this scene, but `stored_profiles` is {stored}; "
            "use the method 'best'"
        )
    point = prior.centres_m.mean(0)
    beams = feasible_beams(model, point, slots)
    signals = beam_signals(model, model.responses(beams), point)
    kept = _best_subset(signals, min(slots, stored), slots)
    # Shuffled, so that drift and a lagging receiver do not look like a position.
    return beams[rng.permutation(np.repeat(kept, best_split(signals[kept], slots)))]


def _best_subset(signals: BeamSignals, most: int, slots: int) -> IntArray:
    """Which beams to keep when there is room for only `most`. An even split shortlists the subsets."""
    if most >= len(signals):
        return np.arange(len(signals))
    subsets = np.array(list(combinations(range(len(signals)), most)))
    costs = signals.cost(np.eye(len(signals))[subsets].sum(1))
    shortlist = subsets[np.argsort(np.log(costs).round(6), kind="stable")[:_SHORTLIST]]
    return shortlist[first_minimum(np.array([_best_cost(signals[subset], slots) for subset in shortlist]))]


def _best_cost(signals: BeamSignals, slots: int) -> float:
    return signals.cost(best_split(signals, slots)[None])[0]
