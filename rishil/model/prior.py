"""Where the user may be before any slot is played."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rishil.model.arrays import RealArray
from rishil.model.errors import InputError
from rishil.model.measurement import Model, as_points

_LARGEST_RADIUS_M = 1e7  # the largest coordinate that a scene may hold
_ROUNDING = 1e-9  # of a covariance's largest entry: the asymmetry or negative variance that is let pass
_DRAW_ATTEMPTS = 2000  # finds a place even if only 1 % of the prior is allowed
_CHECK_POINTS = 400  # give the RMS PEB over a prior to a few per cent
_CHECK_SEED = 0xF4E54  # any seed that a user is unlikely to give a design


@dataclass(frozen=True, eq=False)
class Motion:
    """The user moves while the slots are played."""

    velocity_m_s: RealArray  # (3,), as expected
    max_speed_m_s: float  # bounds the Doppler shift


@dataclass(frozen=True, eq=False)
class Prior:
    """Equally likely centres, each widened by a ball or by a Gaussian. With no centres: the whole region."""

    centres_m: RealArray | None = None  # (K, 3)
    radius_m: float = 0.0
    covariance_m2: RealArray | None = None  # (3, 3)
    motion: Motion | None = None

    @property
    def sharp(self) -> bool:
        """Whether the user is exactly at one of the centres."""
        return self.centres_m is not None and self.radius_m == 0 and self.covariance_m2 is None

    def each(self) -> list["Prior"]:
        """One prior for each centre."""
        if self.centres_m is None:
            return [self]
        return [Prior(centre[None], self.radius_m, self.covariance_m2) for centre in self.centres_m]

    def as_dict(self) -> dict[str, Any]:
        """The arguments of `as_prior`, as plain data."""
        return {
            "at": None if self.centres_m is None else self.centres_m.tolist(),
            "radius": self.radius_m,
            "covariance": None if self.covariance_m2 is None else self.covariance_m2.tolist(),
            **({"motion": [self.motion.velocity_m_s.tolist(), self.motion.max_speed_m_s]} if self.motion else {}),
        }


def as_prior(model: Model, at: Any = None, radius: Any = None, covariance: Any = None, motion: Any = None) -> Prior:
    """A user's arguments, checked."""
    try:
        radius = float(0 if radius is None else radius)
        covariance = None if covariance is None else np.array(covariance, dtype=float)
        motion = motion and Motion(np.array(motion[0], dtype=float).reshape(3), float(motion[1]))
    except (TypeError, ValueError):
        raise InputError("`radius` and `covariance` must be numbers") from None
    if not radius >= 0:
        raise InputError(f"`radius` must be a distance of zero or more metres, not {radius}")
    if radius >= _LARGEST_RADIUS_M:
        raise InputError(
            f"`radius` must be a distance below {_LARGEST_RADIUS_M:,.0f} metres, and {radius:g} is too large; "
            "to search the whole region, leave out `at` and `radius`"
        )
    if at is None:
        if radius or covariance is not None:
            raise InputError("`radius` and `covariance` need `at`, the centre of the prior")
        if model.region is None:
            raise InputError("the scene has no [region] to search; add one, or give `at` and `radius`")
        return Prior(motion=motion)
    if covariance is not None:
        if radius:
            raise InputError("give `radius` or `covariance`, not both")
        square = covariance.shape == (3, 3) and np.isfinite(covariance).all()
        slack = _ROUNDING * np.abs(covariance).max(initial=0)
        if not square or np.abs(covariance - covariance.T).max() > slack or np.linalg.eigvalsh(covariance)[0] < -slack:
            raise InputError("`covariance` must be a symmetric 3 x 3 matrix in m², with no negative variance")
    return Prior(as_points(model, at), radius, covariance, motion)


def draw(model: Model, prior: Prior, count: int, rng: np.random.Generator) -> RealArray:
    """`count` positions from the prior, (count, 3), in front of every surface. Centres take turns.

    A draw keeps the region's fixed coordinates, and stays inside the region if its centre does.
    """
    if prior.centres_m is None:
        assert model.region is not None
        centres = np.zeros((count, 3))
    else:
        centres = np.resize(prior.centres_m, (count, 3))
    if prior.sharp:
        return centres
    points, missing = centres.copy(), np.arange(count)
    for _ in range(_DRAW_ATTEMPTS):
        tried = centres[missing] + _scatter(model, prior, len(missing), rng)
        good = model.in_front(tried)
        if prior.centres_m is not None:
            good &= model.in_region(tried) | ~model.in_region(centres[missing])
        points[missing[good]] = tried[good]
        missing = missing[~good]
        if not len(missing):
            return points
    if prior.centres_m is None:
        raise InputError("almost none of the region lies in front of the surfaces; check [region] and `normal`")
    return points  # a prior far wider than the region: what found no place stays at its centre


def check_points(model: Model, prior: Prior) -> RealArray:
    """Fixed points that stand for the prior when plans are compared; no design has seen them."""
    return draw(model, prior, len(prior.each()) if prior.sharp else _CHECK_POINTS, np.random.default_rng(_CHECK_SEED))


def _scatter(model: Model, prior: Prior, count: int, rng: np.random.Generator) -> RealArray:
    """Steps (count, 3) from a centre, or from the origin into the region if the prior has no centres."""
    if prior.centres_m is None:
        assert model.region is not None
        return rng.uniform(model.region.min_m, model.region.max_m, (count, 3))
    free = model.free_axes
    steps = np.zeros((count, 3))
    normal = rng.standard_normal((count, len(free)))
    if prior.covariance_m2 is not None:
        variances, axes = np.linalg.eigh(prior.covariance_m2[np.ix_(free, free)])
        steps[:, free] = normal * np.sqrt(np.maximum(variances, 0)) @ axes.T
    else:
        lengths = prior.radius_m * rng.random((count, 1)) ** (1 / len(free))
        steps[:, free] = lengths * normal / np.linalg.norm(normal, axis=1, keepdims=True)
    return steps
