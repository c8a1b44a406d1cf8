"""The set that a fix must lie in: the region's box, cut by the prior's ball."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.prior import Prior

_FAR_M = 1e9
_GAUSSIAN_SIGMAS = 5

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Domain:
    low_m: Triple
    high_m: Triple
    centre_m: Triple = (0.0, 0.0, 0.0)
    radius_m: float = 2 * _FAR_M

    @property
    def has_ball(self) -> bool:
        return self.radius_m < _FAR_M

    @property
    def extent_m(self) -> Array:
        """Its size along each axis, (3,)."""
        return np.minimum(np.subtract(self.high_m, self.low_m), 2 * self.radius_m)

    def ranges(self, panel: Panel) -> tuple[float, float]:
        """Bounds on the distance from the panel's centre. Nothing is sought closer than the panel's half-diagonal."""
        low, high = self.low_m - panel.centre_m, self.high_m - panel.centre_m
        to_ball = float(np.linalg.norm(self.centre_m - panel.centre_m))
        far = min(float(np.linalg.norm(np.maximum(-low, high))), to_ball + self.radius_m)
        near = max(float(np.linalg.norm(np.clip(0, low, high))), to_ball - self.radius_m)
        return max(near, min(float(np.linalg.norm(panel.offsets_m[:, 0])), far / 2), far * 1e-6), far

    def in_ball(self, points: Array) -> bool:
        offsets = points - self.centre_m
        return bool((np.vecdot(offsets, offsets) <= self.radius_m**2).all())

    def pull_in(self, points: Array) -> Array:
        """A point of the domain near each of `points`, (N, 3)."""
        points = np.minimum(np.maximum(points, self.low_m), self.high_m)
        if self.in_ball(points):
            return points
        anchor = np.clip(self.centre_m, self.low_m, self.high_m)
        return anchor + (points - anchor) * np.minimum(1, self.to_sphere(anchor[None], points - anchor))[:, None]

    def stop_inside(self, points: Array, steps: Array) -> Array:
        """Where each step from inside ends, or meets the first wall. Clipping would change its direction."""
        room = np.where(steps > 0, self.high_m - points, points - self.low_m)
        share = np.minimum(room / np.maximum(np.abs(steps), 1e-30) + (steps == 0), 1).min(1)
        return points + steps * np.clip(np.minimum(share, self.to_sphere(points, steps)), 0, 1)[:, None]

    def to_sphere(self, points: Array, steps: Array) -> Array:
        """The multiple of each step at which it leaves the ball, (N,)."""
        inside = points - self.centre_m
        a, b = np.vecdot(steps, steps), np.vecdot(inside, steps)
        room = np.maximum(self.radius_m**2 - np.vecdot(inside, inside), 0)
        return np.where(a > 0, (np.sqrt(b * b + a * room) - b) / np.where(a > 0, a, 1), np.inf)


def domain_of(model: Model, prior: Prior) -> Domain:
    """A prior that is no ball becomes the ball around it. A bare point gets the width of a beam."""
    far = (_FAR_M,) * 3
    low, high = (model.region.min_m, model.region.max_m) if model.region else ((-_FAR_M,) * 3, far)
    if prior.centres_m is None:
        return Domain(low, high)
    centre, blur = prior.centres_m.mean(0), prior.radius_m
    if prior.covariance_m2 is not None:
        blur = _GAUSSIAN_SIGMAS * np.sqrt(max(np.linalg.eigvalsh(prior.covariance_m2)[-1], 0))
    if blur == 0:
        blur = min(np.linalg.norm(centre - p.centre_m) * min(p.beam_width.max(), 0.5) for p in model.panels)
    radius = float(np.linalg.norm(prior.centres_m - centre, axis=1).max() + blur)
    if np.linalg.norm(np.clip(centre, low, high) - centre) >= radius:
        where = ", ".join(f"{x:g}" for x in centre)
        raise InputError(f"the prior around ({where}) lies outside the scene's [region]; move one of them")
    return Domain(low, high, tuple(centre.tolist()), radius)
