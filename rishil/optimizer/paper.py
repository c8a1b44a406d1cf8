"""The practical method of Rahal et al. (2022): four beams, made feasible, that share the slots."""

from itertools import combinations, product

import numpy as np

from rishil.model.arrays import Array, energy, orthonormal, project_out
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.prior import Prior
from rishil.model.spherical import jacobian, only_panel, spherical_basis
from rishil.optimizer.feasible import nearest
from rishil.optimizer.projection import points_around, project
from rishil.optimizer.sharing import Echoes, best_split, echoes_of, first_least


def ideal_beams(panel: Panel, point: Array) -> Array:
    """The conjugates of b and of its derivatives in range, azimuth and elevation, orthonormalised to |u|² = M, (4, M).

    The angles are the surface's own, so the beams do not depend on the scene's axes. A derivative that adds nothing
    to those before it, as on a single row, gives a beam of zeros.
    """
    columns = spherical_basis(panel, point).conj()
    columns[1:] *= np.linalg.norm(jacobian(panel, point), axis=1)[:, None]  # all per metre, to compare them
    noise = 1e-22 * energy(columns[1:]).max()
    units: list[Array] = []
    for column in columns:
        (left,) = project_out(units, column[None, None])
        units += orthonormal([left * (not units or energy(left)[0] > noise)])
    return np.sqrt(panel.elements) * np.vstack(units)


def wished_beams(model: Model, point: Array) -> Array:
    """The beams to make feasible, (K, M). Four cannot tell a static path too, so for one their opposites follow."""
    beams = ideal_beams(only_panel(model), point)
    beams = beams[beams.any(1)]
    beams[1:] += 1e-6 * beams[0]  # where symmetry leaves a zero or a tie, rounding error must not pick the state
    return np.vstack([beams, -beams]) if model.unknowns.static_path else beams


def feasible_beams(model: Model, point: Array, slots: int) -> Array:
    """`wished_beams` as profiles, (K, M): each one phase-only or by gradient projection, whichever gives the lower
    PEB when they share `slots`."""
    panel, wishes = only_panel(model), wished_beams(model, point)
    both = np.vstack([nearest(panel, wishes), project(model, wishes, points_around(panel, point))])
    echoes, count = echoes_of(model, model.responses(both), point), len(wishes)
    plain = np.arange(count)
    counts = best_split(echoes[plain], max(slots, count))
    copies = 1 + model.unknowns.static_path  # a beam and its opposite are made the same way
    picks = plain + count * np.tile(list(product((0, 1), repeat=count // copies)), copies)
    tried = np.zeros((len(picks), 2 * count))
    np.put_along_axis(tried, picks, counts, 1)
    finalists = [picks[first_least(echoes.cost(tried))], picks[-1]]
    return both[finalists[first_least(np.array([_best_cost(echoes[pick], max(slots, count)) for pick in finalists]))]]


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
    echoes = echoes_of(model, model.responses(beams), point)
    kept = _best_subset(echoes, min(slots, stored), slots)
    # Shuffled, so that drift and a lagging receiver do not look like a position.
    return beams[rng.permutation(np.repeat(kept, best_split(echoes[kept], slots)))]


def _best_subset(echoes: Echoes, most: int, slots: int) -> Array:
    """Which beams to keep when there is room for only `most`. An even split shortlists the subsets."""
    if most >= len(echoes):
        return np.arange(len(echoes))
    subsets = np.array(list(combinations(range(len(echoes)), most)))
    costs = echoes.cost(np.eye(len(echoes))[subsets].sum(1))
    shortlist = subsets[np.argsort(np.log(costs).round(6), kind="stable")[:4]]
    return shortlist[first_least(np.array([_best_cost(echoes[subset], slots) for subset in shortlist]))]


def _best_cost(echoes: Echoes, slots: int) -> float:
    return echoes.cost(best_split(echoes, slots)[None])[0]
