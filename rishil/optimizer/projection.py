"""Gradient projection: the feasible profile whose beam pattern is closest to that of an ideal beam.

After Tranter et al., IEEE TSP 2017, which Rahal et al. cite, and extended from unit modulus to tables of states.
"""

import numpy as np

from rishil.model.arrays import Array, ComplexArray, RealArray, energy
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.spherical import only_panel
from rishil.optimizer.feasible import nearest

# The paper gives none of these settings. docs/paper.md shows how near they come to its curves.
STEPS = 20
_BEAM_WIDTHS = np.linspace(-1.5, 1.5, 5)
_DEPTHS = np.array([-1.0, 0.0, 1.0])
_WIDEST_BEAM = 0.5  # in direction cosines; keeps the test points of a small surface near the user's direction
_DEPTH_RAD = 0.5  # RMS phase over the surface from one range to the next
_FARTHEST = 1.8  # range over this is the least curvature assumed, which keeps the farthest range finite
_DISCRETE_DAMPING = 5


def points_around(panel: Panel, point: RealArray) -> RealArray:
    """Test points (75, 3) over the main lobe and its first neighbours: 5 x 5 directions at 3 ranges."""
    (range_m,), ((ray, *tangents),) = panel.rays(point[None])
    across, up = np.meshgrid(*(np.minimum(width, _WIDEST_BEAM) * _BEAM_WIDTHS for width in panel.beam_width))
    rays = ray + np.column_stack([across.ravel(), up.ravel()]) @ tangents
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    step = _DEPTH_RAD / max(panel.curvature_rad_m, range_m / _FARTHEST)  # in 1/range
    ranges = 1 / (1 / range_m + step * _DEPTHS)
    return panel.centre_m + (ranges[:, None, None] * rays).reshape(-1, 3) @ panel.axes


def project(model: Model, beams: ComplexArray, points: RealArray, steps: int = STEPS) -> Array:
    """Profiles (K, M) that minimise |A u − s · A w|² over feasible w and a complex s, for each of `beams` u, (K, M).

    The rows of A are the steering vectors of `points`, (N, 3). The search starts from the phase-only beams and keeps
    the best iterate, so it never fits worse than they do. It costs O(steps · K · N · M).
    """
    panel = only_panel(model)
    steering = panel.steering(points)
    adjoint = steering.conj()
    rate = 1 / np.linalg.eigvalsh(steering @ adjoint.T)[-1]
    wanted, desired = beams @ steering.T, beams.astype(complex)
    best, least = nearest(panel, desired), np.full(len(beams), np.inf)
    for _ in range(steps + 1):
        profiles = nearest(panel, desired)
        weights = model.responses(profiles)
        pattern = weights @ steering.T
        scale = _ratio(np.vecdot(pattern, wanted), energy(pattern))
        error = wanted - scale[:, None] * pattern
        better = energy(error) < least * (1 - 1e-9)
        best[better], least[better] = profiles[better], energy(error)[better]
        step = (rate * _ratio(np.ones_like(scale), scale)[:, None] * error) @ adjoint
        # One step seldom reaches another discrete state, so there the steps add up until they do. They are shortened,
        # or the many elements whose desired response is near zero would all flip at once and overshoot.
        desired = weights + step if panel.alphabet is None else desired + step / _DISCRETE_DAMPING
    return best


def _ratio(top: ComplexArray, bottom: Array) -> ComplexArray:
    """Zero where a pattern vanishes at every test point."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=np.abs(bottom) > 1e-30)
