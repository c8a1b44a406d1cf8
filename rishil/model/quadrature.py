"""Averages over the band by Gauss quadrature, so that a few frequencies stand for all of them."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rishil.model.arrays import RealArray
from rishil.model.measurement import Model
from rishil.model.scene import SPEED_OF_LIGHT_M_S

# exp(j a x) for |x| ≤ 1 takes a little over a / 2 nodes. Three more cover the factor k² in the delay's information.
_NODES_PER_RAD, _LEAST_NODES = 0.55, 3


@dataclass(frozen=True, eq=False)
class Nodes:
    """The mean of a smooth h(k) over the band's frequencies is Σ_q shares_q · h(wavenumbers_q)."""

    wavenumbers: RealArray  # (Q,) in rad/m
    shares: RealArray  # (Q,), summing to 1
    centre: float  # the band's mean wavenumber

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def offsets(self) -> RealArray:
        return self.wavenumbers - self.centre


def band_nodes(model: Model, count: int) -> Nodes:
    """At most `count` nodes, exact for polynomials in k of degree below 2 · count."""
    if not model.wideband:
        wavenumber = model.panels[0].wavenumber
        return Nodes(np.array([wavenumber]), np.ones(1), wavenumber)
    wavenumbers = model.wavenumbers
    steps, shares = _gauss_rule(len(wavenumbers), min(count, len(wavenumbers)))
    centre = float(wavenumbers[0] + wavenumbers[-1]) / 2
    return Nodes(centre + steps * (wavenumbers[1] - wavenumbers[0]), shares, centre)


def exact_nodes(model: Model, squint: float, most: int) -> Nodes:
    """Nodes for a bound that is right to 0.1 % under the `squint_rad`; but at most `most`, or the two that a delay
    needs."""
    return band_nodes(model, min(_LEAST_NODES + round(_NODES_PER_RAD * squint), max(most, 2)))


def squint_rad(model: Model, points: RealArray, across_surfaces: bool = False) -> float:
    """The most that the paths through two elements turn against each other from the band's centre to its edge, for a
    user at any of `points`, (N, 3). The two are on one surface, unless `across_surfaces`.

    Signal powers vary over the band like exp(j a x) for |x| ≤ 1, with a up to this.
    """
    if not model.wideband:
        return 0.0
    shortest, longest = [], []
    for panel in model.panels:
        for part in panel.chunks(len(points)):
            path, ranges = panel.path_differences(points[part], np.float32)
            path = path + panel.source_path_m + (ranges + panel.source_range_m) * across_surfaces
            shortest.append(path.min(1))
            longest.append(path.max(1))
    low, high = (np.concatenate(ends).reshape(len(model.panels), -1) for ends in (shortest, longest))
    spread_m = high.max(0) - low.min(0) if across_surfaces else high - low
    return float(spread_m.max() * np.ptp(model.wavenumbers) / 2)


def at_band_centre(model: Model) -> Model:
    """The model at the one frequency in the middle of its band, which need not be the carrier. Beams aim there."""
    if not model.wideband:
        return model
    centre = band_nodes(model, 1).centre
    return replace(
        model,
        panels=tuple(panel.at(centre) for panel in model.panels),
        wavelength_m=2 * np.pi / centre,
        frequencies_hz=np.array([centre * SPEED_OF_LIGHT_M_S / (2 * np.pi)]),
        delay_s=None,
    )


@lru_cache(maxsize=256)
def _gauss_rule(points: int, count: int) -> tuple[RealArray, RealArray]:
    """Nodes, in steps from the middle, and weights for the mean over `points` evenly spaced values.

    By Golub and Welsch's method, they are the eigenvalues, and the squared first components of the eigenvectors, of the
    Jacobi matrix of the discrete Chebyshev polynomials. With `count` equal to `points` they are those values.
    """
    n = np.arange(1.0, count)
    nodes, vectors = np.linalg.eigh(np.diag(n / 2 * np.sqrt((points**2 - n**2) / (4 * n**2 - 1)), -1))
    return nodes, vectors[0] ** 2
