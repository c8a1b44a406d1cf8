"""Gradient projection: the feasible profile whose beam pattern is closest to that of an ideal beam.

After Tranter et al., IEEE TSP 2017, which Rahal et al. cite, and extended from unit modulus to tables of states.
"""

import numpy as np

from rishil.model.arrays import Array, energy
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.spherical import only_panel
from rishil.optimizer.feasible import nearest

STEPS = 20
_BEAM_WIDTHS = np.linspace(-1.5, 1.5, 5)
_DEPTHS = np.array([-1.0, 0.0, 1.0])


def points_around(panel: Panel, point: Array) -> Array:
    """Test points (75, 3) over the main lobe and its first neighbours: 5 x 5 directions at 3 ranges."""
    (range_m,), ((ray, *tangents),) = panel.rays(point[None])
    across, up = np.meshgrid(*(np.minimum(width, 0.5) * _BEAM_WIDTHS for width in panel.beam_width))
    rays = ray + np.column_stack([across.ravel(), up.ravel()]) @ tangents
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    # A step in 1/range that bends the wavefront by half a radian, or as much as keeps the range positive.
    step = 0.5 / max(panel.curvature_rad_m, range_m / 1.8)
    ranges = 1 / (1 / range_m + step * _DEPTHS)
    return panel.centre_m + (ranges[:, None, None] * rays).reshape(-1, 3) @ panel.axes


def project(model: Model, beams: Array, points: Array, steps: int = STEPS) -> Array:
    """Profiles (K, M) that minimise |A u − s · A w|² over feasible w and a complex s, for each of `beams` u, (K, M).

    The rows of A are the steering vectors of `points`, (N, 3). The search starts from the phase-only beams and keeps
    the best iterate, so it never fits worse than they do. It costs O(steps · K · N · M).
    """
    panel = only_panel(model)
    steering = panel.steering(points)
    back = steering.conj()
    rate = 1 / np.linalg.eigvalsh(steering @ back.T)[-1]
    wanted, wishes = beams @ steering.T, beams.astype(complex)
    best, least = nearest(panel, wishes), np.full(len(beams), np.inf)
    for _ in range(steps + 1):
        profiles = nearest(panel, wishes)
        weights = model.responses(profiles)
        pattern = weights @ steering.T
        scale = _ratio(np.vecdot(pattern, wanted), energy(pattern))
        error = wanted - scale[:, None] * pattern
        better = energy(error) < least * (1 - 1e-9)
        best[better], least[better] = profiles[better], energy(error)[better]
        step = (rate * _ratio(np.ones_like(scale), scale)[:, None] * error) @ back
        # One step seldom reaches another discrete state, so there the steps add up until they do. They are shortened,
        # or the many elements whose wish is near zero would all flip at once and overshoot.
        wishes = weights + step if panel.alphabet is None else wishes + step / 5
    return best


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where a pattern vanishes at every test point."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=np.abs(bottom) > 1e-30)
