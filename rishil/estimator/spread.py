"""How far a fit may be from the truth: the position's covariance."""

import numpy as np
from scipy.special import chdtri, fdtri

from rishil.estimator.domain import Domain
from rishil.estimator.refine import Solution
from rishil.model.arrays import RealArray
from rishil.model.blocks import POSITION
from rishil.model.panel import Panel

_SMALL_RANGE_VARIANCE = 1e-4  # for a range known to 1 %, 1/range and range are equally Gaussian
_RANGE_SIGMAS = 8


def local_covariance(fit: Solution, information: RealArray, dof: float, domain: Domain) -> tuple[RealArray, RealArray]:
    """The position's covariance (3, 3) from the information (H, H) at a peak, no wider than the domain; and the
    bench's part of it.

    It is widened for a noise level that only `dof` values tell, so that its 99 % ellipsoid is that of Student's t.
    """
    blocks = fit.likelihood.blocks
    extent, own = np.ptp(blocks.bounds, axis=0), blocks.at[POSITION]
    extent[own] = domain.extent_m
    free = np.ix_(extent > 0, extent > 0)
    student = 3 * fdtri(3, max(dof, 2), 0.99) / chdtri(3, 0.01)
    precision = information[free] / student
    precision += np.diag(1 / (extent[extent > 0] / 2) ** 2 + 1e-15 * precision.diagonal())
    covariance = np.zeros(information.shape)
    covariance[free] = np.linalg.inv(precision)
    rows = (covariance + covariance.T)[own] / 2
    return rows[:, own], np.zeros((3, 3)) if fit.white else rows @ fit.bench_share() @ rows.T / student


def along_range(position: RealArray, covariance: RealArray, dof: float, panel: Panel, domain: Domain) -> RealArray:
    """The error's second moment (3, 3), given that the error is Gaussian in 1/range, not in range.

    A step δ of the Gaussian lands at δ / (1 − s), with s its radial part over the range; this sums over s.
    """
    offset = position - panel.centre_m
    distance = float(np.linalg.norm(offset))
    with_range = covariance @ offset / distance**2  # the covariance of the position with s
    variance = float(offset @ with_range) / distance**2
    if variance < _SMALL_RANGE_VARIANCE:
        return covariance
    near, far = domain.ranges(panel)
    sigma = np.sqrt(variance)
    if far - near < 6 * sigma * distance and far < 1.5 * near:
        return covariance  # the domain, not the data, bounds the range
    first = max(near / distance, 1 / (1 + _RANGE_SIGMAS * sigma))
    last = min(far / distance, 1 / max(1 - _RANGE_SIGMAS * sigma, 1e-9))
    stretch = np.geomspace(min(first, 1), max(last, 1), 65)
    s = 1 - 1 / stretch
    # Student's t in s, times the room that there is at each range.
    weight = stretch**2 * (1 + s * s / (dof * variance)) ** (-(dof + 1) / 2)
    weight *= stretch**2 / weight.sum()
    radial = np.outer(with_range, with_range) / variance
    return weight.sum() * (covariance - radial) + max(weight @ s**2 / variance, 1) * radial
