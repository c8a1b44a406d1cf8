"""Averages over the band by Gauss quadrature, so that a few frequencies stand for all of them."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray, phasor
from rishil.model.measurement import Model
from rishil.model.scene import SPEED_OF_LIGHT_M_S

# exp(j a x) for |x| ≤ 1 takes a little over a / 2 nodes. Three more cover the factor k² in the delay's information.
_NODES_PER_RAD, _LEAST_NODES = 0.55, 3
_NODE_ERROR = 3e-3  # of a gate's polynomial at the surface's corner; the sum over all elements is far more exact


@dataclass(frozen=True, eq=False)
class Nodes:
    """The mean of a smooth h(k) over the band's frequencies is Σ_q shares_q · h(wavenumbers_q)."""

    wavenumbers: RealArray  # (Q,) in rad/m
    shares: RealArray  # (Q,), summing to 1
    centre: float  # the band's mean wavenumber
    polynomials: RealArray  # (Q, Q): row d is the orthonormal one of degree d at the nodes, times the shares' roots
    gate: RealArray  # (Q, F), orthonormal: takes a polynomial's values over the band to those weighted ones

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def offsets(self) -> RealArray:
        return self.wavenumbers - self.centre

    def delayed(self, paths_m: RealArray) -> ComplexArray:
        """exp(−j (k_q − k_c) L) times the root of each share, (K, Q), for path lengths L, (K,)."""
        return self.polynomials[0] * phasor(-paths_m[:, None] * self.offsets)


def band_nodes(model: Model, count: int) -> Nodes:
    """At most `count` nodes, exact for polynomials in k of degree below 2 · count."""
    if not model.wideband:
        wavenumber = model.panels[0].wavenumber
        return Nodes(np.array([wavenumber]), np.ones(1), wavenumber, np.ones((1, 1)), np.ones((1, 1)))
    wavenumbers = model.wavenumbers
    nodes, polynomials, gate = _gauss_rule(
        len(wavenumbers), min(count, len(wavenumbers) - len(model.holes)), model.holes
    )
    centre = float(wavenumbers[0] + wavenumbers[-1]) / 2
    return Nodes(centre + nodes * (wavenumbers[-1] - centre), polynomials[0] ** 2, centre, polynomials, gate)


def exact_nodes(model: Model, squint: float, most: int) -> Nodes:
    """Nodes for a bound that is right to 0.1 % under the `squint_rad`; but at most `most`, or the two that a delay
    needs."""
    return band_nodes(model, min(_LEAST_NODES + round(_NODES_PER_RAD * squint), max(most, 2)))


def gate_nodes(model: Model) -> Nodes:
    """Nodes that keep all of a path's signal, wherever the user is, once its delay is undone.

    A polynomial of degree Q follows exp(j x u) for |u| ≤ 1 to about (x/2)^Q / Q!. Here x is the phase of the longest
    path difference from the middle of the band to its edge. A cubic gain shape needs four nodes.
    """
    if not model.wideband:
        return band_nodes(model, 1)
    centres = np.array([panel.centre_m for panel in model.panels])
    between_m = np.linalg.norm(centres - centres[:, None], axis=2).max()
    between_m += np.ptp([panel.source_range_m for panel in model.panels])
    within_m = max((np.linalg.norm(p.offsets_m, axis=0) + np.abs(p.source_path_m)).max() for p in model.panels)
    x = np.ptp(model.wavenumbers) / 2 * (within_m + between_m)
    degrees = np.arange(1, len(model.frequencies_hz) + 1)
    too_coarse = np.cumsum(np.log(x / 2 / degrees + 1e-30)) > np.log(_NODE_ERROR)
    return band_nodes(model, max(int(too_coarse.sum()) + 1, 4))


def squint_rad(model: Model, points: RealArray, across_surfaces: bool = False) -> float:
    """The most that the paths through two elements differ in phase from the band's centre to its edge, for a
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
        holes=(),
    )


@lru_cache(maxsize=64)
def _gauss_rule(points: int, count: int, holes: tuple[int, ...]) -> tuple[RealArray, RealArray, RealArray]:
    """The nodes, `polynomials` and `gate` for `points` evenly spaced values from −1 to 1, by Golub and Welsch's
    method. The gate is zero at the `holes`. With as many nodes as other values, the nodes are those values."""
    x = np.linspace(-1, 1, points)
    basis = np.full((count, points), (points - len(holes)) ** -0.5)
    basis[:, list(holes)] = 0
    for degree in range(1, count):  # Lanczos, orthogonalised twice, stays exact up to the full degree
        row = x * basis[degree - 1]
        for _ in range(2):
            row -= basis[:degree] @ row @ basis[:degree]
        basis[degree] = row / np.linalg.norm(row)
    nodes, polynomials = np.linalg.eigh(basis * x @ basis.T)
    polynomials = polynomials * np.where(polynomials[0] < 0, -1, 1)
    return nodes, polynomials, polynomials.T @ basis
