"""The practical method of Rahal et al. (2022): four beams, made feasible, that share the slots."""

import numpy as np

from rishil.model.errors import InputError
from rishil.model.fisher import orthonormal, project_out, real_gram
from rishil.model.limits import check_slots
from rishil.model.panel import Array, Panel, panels
from rishil.model.prior import Prior
from rishil.model.profiles import responses
from rishil.model.scene import Scene
from rishil.optimizer.feasible import nearest


def ideal_beams(panel: Panel, point: Array) -> Array:
    """The conjugates of b and of its derivatives in range, azimuth and elevation, orthonormalised to |u|² = M, (4, M).

    Azimuth and elevation turn about the surface's `up`, so the beams do not depend on the scene's axes.
    """
    (basis,), (directions,) = panel.basis(point[None])
    azimuth = np.cross(panel.axes[1], directions[0])
    azimuth /= np.linalg.norm(azimuth)
    spherical = np.array([directions[0], azimuth, np.cross(azimuth, directions[0])])
    columns = np.vstack([basis[:1], spherical @ directions.T @ basis[1:]]).conj()
    return np.sqrt(panel.elements) * np.vstack(orthonormal(list(columns[:, None])))


def paper_profiles(scene: Scene, prior: Prior, slots: int, rng: np.random.Generator) -> Array:
    """Constrain, then optimize, at the centre of the prior."""
    if prior.centres_m is None or len(scene.surfaces) > 1:
        raise InputError("the paper's method needs `at`, and a scene with one surface; use the method 'best'")
    check_slots(slots, scene.elements, 4, "the paper's method, which sends each of four beams at least once,")
    (panel,), point = panels(scene), prior.centres_m.mean(0)
    beams = nearest(panel, ideal_beams(panel, point))
    if scene.unknowns.static_path:  # four profiles cannot tell a fifth unknown, so each comes with its opposite
        beams = np.vstack([beams, nearest(panel, -ideal_beams(panel, point))])[:slots]
    seen, directions = panel.seen(responses(scene, beams), point[None])
    slopes = directions[0][:, scene.free_axes].T @ seen[0, 1:]
    nuisance = [seen[0, 0]] + [np.ones(len(beams), complex)] * scene.unknowns.static_path
    # Shuffled, so that drift and a lagging receiver do not look like a position.
    return beams[rng.permutation(np.repeat(np.arange(len(beams)), _split(nuisance, slopes, slots)))]


def _split(nuisance: list[Array], slopes: Array, slots: int) -> Array:
    """Whole numbers of slots, at least one a beam: add where it helps most, then trade until no trade helps."""

    def cost(counts: Array) -> Array:
        root = np.sqrt(counts)
        left = project_out(orthonormal([root * column for column in nuisance]), root[:, None] * slopes)
        values = np.linalg.eigvalsh(real_gram(left))
        return (1 / np.maximum(values, 1e-14 * values[:, -1:] + 1e-200)).sum(1)

    one = np.eye(slopes.shape[1], dtype=int)
    counts = one.sum(0)
    while (left := slots - counts.sum()) > 0:
        tried = counts + max(1, left // 8) * one
        counts = tried[cost(tried).argmin()]
    while True:
        tried = np.vstack([counts, (counts + one[:, None] - one).reshape(-1, len(one))])
        tried = tried[tried.min(1) >= 1]
        costs = cost(tried)
        if costs.min() >= costs[0] * (1 - 1e-9):
            return counts
        counts = tried[costs.argmin()]
