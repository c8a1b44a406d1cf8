"""The likelihood of sweeps.

    y_tf = exp(j θ τ_t) · (Σ_s β_s · h_f · exp(−j k_f L_s) · g_stf(p) + static_f) + noise

L_s is the length of the whole path through the centre of surface s. With a known delay it follows from the position.
Otherwise the first surface's L is a fifth number of each hypothesis. The gain's shape h is flat here; `refine.py`
fits it where the samples ask for it.

Once a hypothesis's delay is undone, its signal varies slowly over the band. So the F frequencies are reduced to Q
nodes of Gaussian quadrature, which keep every polynomial of degree below Q. That is a gate in delay around the
hypothesis, and it makes the cost of a fit almost independent of F.
"""

from functools import lru_cache

import numpy as np

from rishil.estimator.likelihood import Likelihood
from rishil.model.arrays import BoolArray, ComplexArray, RealArray, energy, phasor
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.prior import Motion
from rishil.model.profiles import Slots
from rishil.model.scene import SPEED_OF_LIGHT_M_S

_NODE_ERROR = 3e-3  # of the polynomial at the surface's corner; the sum over all elements is far more exact
_LEAST_NODES = 4  # enough for the delay and for a cubic gain shape
_OVERSAMPLING = 8  # of a delay profile; a peak is then at most 0.06 dB above the best sample
_UNBOUNDED_M = 1e9


class WidebandLikelihood(Likelihood):
    """`samples` is (F, T). The inherited attributes that describe the band are:

    - `node_ratios`, (Q,): each node's frequency over the carrier.
    - `polynomials`, (Q, Q): row d is the polynomial of degree d at the nodes, times the root of their weights.
    - `gain_shape`, (Q,): h at the nodes.
    - `ignored_cost`: energy at other delays, which `arrivals.py` leaves out of the cost once it has chosen a path.
    """

    def __init__(self, model: Model, slots: Slots, motion: Motion | None = None) -> None:
        super().__init__(model, slots, motion)
        wavenumbers = model.wavenumbers
        self.detuning = wavenumbers - wavenumbers.mean()  # (F,) in rad/m, from the middle of the band
        self.period_m = 2 * np.pi / (wavenumbers[1] - wavenumbers[0])  # path lengths this far apart look alike
        self.resolution_m = self.period_m / len(wavenumbers)
        self.extra_path_m = None if model.delay_s is None else model.delay_s * SPEED_OF_LIGHT_M_S
        nodes, self.polynomials, self._to_nodes = quadrature(len(wavenumbers), node_count(model))
        self._node_detuning = nodes * self.detuning[-1]
        self.node_ratios = (wavenumbers.mean() + self._node_detuning) / model.panels[0].wavenumber
        self.gain_shape = np.ones(len(nodes), complex)
        if self.extra_path_m is None:
            self.limits = np.append(self.limits, _UNBOUNDED_M)
            self.dof -= 1

    def path_m(self, panel: Panel, hypotheses: RealArray) -> RealArray:
        """L, (K,)."""
        geometric = _geometric_path_m(panel, hypotheses)
        if self.extra_path_m is not None:
            return geometric + self.extra_path_m
        return hypotheses[:, 4] + geometric - _geometric_path_m(self.model.panels[0], hypotheses)

    def with_paths(self, points: RealArray, turns: RealArray, paths_m: RealArray) -> RealArray:
        """Hypotheses (K, H) in which the first of `panels` has the path lengths `paths_m`, if these are free."""
        if self.extra_path_m is not None:
            return np.column_stack([points, turns])
        longer = _geometric_path_m(self.model.panels[0], points) - _geometric_path_m(self.panels[0], points)
        return np.column_stack([points, turns, paths_m + longer])

    def later_m(self, hypotheses: RealArray, reference: RealArray) -> RealArray:
        """How much longer each path is than that of the hypotheses `reference`, within half a period."""
        longer = self.path_m(self.panels[0], hypotheses)[:, None] - self.path_m(self.panels[0], reference)
        return (longer + self.period_m / 2) % self.period_m - self.period_m / 2

    def competing(self, hypotheses: RealArray) -> BoolArray:
        return np.abs(self.later_m(hypotheses, hypotheses)) < self.resolution_m

    def sweep_patterns(self, points: RealArray) -> ComplexArray:
        """g of the first of `panels` at every frequency, (K, F, T), without the path's delay or its static part."""
        panel, weights = self.panels[0], self.weights[np.float32][:, self.panels[0].span]
        steering = np.stack([panel.at(panel.wavenumber * r).steering(points, np.float32) for r in self.node_ratios], 1)
        return (self._to_nodes.T * self.polynomials[0]) @ self.nuisances.less_static(steering @ weights.T)

    def delay_profiles(self, points: RealArray) -> tuple[RealArray, RealArray]:
        """Path lengths (D,) over one period, and the energy that a path from each point explains at each of them,
        (K, R, D), for R trial turns."""
        patterns = self.sweep_patterns(points)
        spectra = np.einsum("kft,rft->krf", patterns.conj(), self.trials, optimize=True)
        count = _OVERSAMPLING * len(self.detuning)
        matched = np.abs(np.fft.ifft(spectra, count, norm="forward")) ** 2
        explained = matched / (energy(patterns).sum(1) + 1e-30)[:, None, None]
        return np.arange(count) * self.period_m / count, explained + (self.null_cost - self._unexplained)[:, None]

    def hypotheses_at(self, points: RealArray) -> RealArray:
        paths_m, explained = self.delay_profiles(points)
        if self.extra_path_m is None:
            turn, nearest = np.divmod(explained.reshape(len(points), -1).argmax(1), len(paths_m))
        else:
            nearest = np.rint(self.path_m(self.panels[0], points) / paths_m[1]).astype(int) % len(paths_m)
            turn = explained[np.arange(len(points)), :, nearest].argmax(1)
        return self.with_paths(points, self.turns[turn], paths_m[nearest])

    def linearize(self, hypotheses: RealArray, real: type = np.float64) -> tuple[RealArray, RealArray]:
        """Two more values stand for all that lies outside the gate: its part along the turn's slope, and the rest."""
        residual, slopes = super().linearize(hypotheses, real)
        outside = self._static_fit(self._unturned(self.samples, hypotheses[: None if self.max_turn else 1, 3]))
        cost, gradient, curvature = outside - self._static_fit(self.observed(hypotheses))
        slope = np.sqrt(np.maximum(curvature, 1e-30))
        along = gradient / slope * (curvature > 1e-12)
        more = np.zeros((*slopes.shape[:2], 2))
        more[:, 3, 0] = slope
        rest = np.sqrt(np.maximum(cost - along**2, 0))
        return np.column_stack([residual, along, rest]), np.concatenate([slopes, more], axis=2)

    def gated_fit(self, hypothesis: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """The residual at the nodes, (Q, T), and the fitted paths there, each of unit energy, added up."""
        residual, _, units, _ = self._fit(hypothesis[None], np.float32)
        return residual.reshape(-1, len(self.tau)), np.sum(units, axis=0).reshape(-1, len(self.tau))

    def _static_fit(self, series: ComplexArray) -> RealArray:
        """For series (K, frequencies, T) fitted by a static path alone: the cost, and its Gauss-Newton gradient and
        curvature in the turn, (3, K)."""
        residual = self.nuisances.less_static(series)
        cost = energy(residual).sum(1)
        if not self.max_turn:
            return np.array([cost, 0 * cost, 0 * cost])
        slope = self.nuisances.offset_slope(series - residual)
        return np.array([cost, np.vecdot(slope, residual).real.sum(1), energy(slope).sum(1)])

    def observed(self, hypotheses: RealArray) -> ComplexArray:
        """The samples at the nodes, (K, Q, T), with each hypothesis's offset and delay undone."""
        undelayed = phasor(self.path_m(self.panels[0], hypotheses)[:, None, None] * self.detuning) * self._to_nodes
        gated = (undelayed.reshape(-1, len(self.detuning)) @ self.samples).reshape(len(hypotheses), -1, len(self.tau))
        return gated * phasor(-hypotheses[:, 3, None, None] * self.tau) if self.max_turn else gated

    def _path_factors(self, panel: Panel, hypotheses: RealArray) -> ComplexArray:
        longer = self.path_m(panel, hypotheses) - self.path_m(self.panels[0], hypotheses)
        return self.polynomials[0] * phasor(-longer[:, None] * self._node_detuning)

    def _patterns(self, panel: Panel, hypotheses: RealArray, real: type) -> tuple[ComplexArray, ComplexArray]:
        """g, (K, Q T), and its slopes in all numbers of the hypothesis, (K, H, Q T); the turn's is left at zero."""
        at_carrier, count = super()._patterns, len(hypotheses)
        nodes = [at_carrier(panel.at(panel.wavenumber * ratio), hypotheses, real) for ratio in self.node_ratios]
        factors = (self._path_factors(panel, hypotheses) * self.gain_shape)[:, :, None]
        g = np.stack([pattern for pattern, _ in nodes], axis=1) * factors
        path_slopes = np.zeros(hypotheses.shape)  # of L
        path_slopes[:, :3] = _ray(panel, hypotheses)
        if self.extra_path_m is None:
            path_slopes[:, :3] -= _ray(self.model.panels[0], hypotheses)
            path_slopes[:, 4] = 1
        slopes = path_slopes[:, :, None, None] * (-1j * self._node_detuning[:, None] * g)[:, None]
        slopes[:, :3] += np.stack([derivative for _, derivative in nodes], axis=2) * factors[:, None]
        return g.reshape(count, -1), slopes.reshape(count, hypotheses.shape[1], -1)


@lru_cache(maxsize=16)
def quadrature(points: int, count: int) -> tuple[RealArray, RealArray, RealArray]:
    """Gaussian quadrature for a sum over `points` evenly spaced values from −1 to 1, by the Golub-Welsch method.

    It returns the nodes (Q,); the orthonormal polynomials there times the root of the weights, (Q, Q); and the
    orthonormal rows (Q, points) that take a polynomial's values to its weighted values at the nodes.
    """
    x = np.linspace(-1, 1, points)
    basis = np.full((count, points), points**-0.5)
    for degree in range(1, count):  # Lanczos, orthogonalised twice, stays exact up to the full degree
        row = x * basis[degree - 1]
        for _ in range(2):
            row -= basis[:degree] @ row @ basis[:degree]
        basis[degree] = row / np.linalg.norm(row)
    nodes, polynomials = np.linalg.eigh(basis * x @ basis.T)
    polynomials = polynomials * np.where(polynomials[0] < 0, -1, 1)
    return nodes, polynomials, polynomials.T @ basis


def node_count(model: Model) -> int:
    """The degree at which a polynomial follows exp(j x u) for |u| ≤ 1, with an error of about (x/2)^Q / Q!. Here x is
    the phase that the longest path difference turns from the middle of the band to its edge."""
    centres = np.array([panel.centre_m for panel in model.panels])
    between_m = np.linalg.norm(centres - centres[:, None], axis=2).max()
    between_m += np.ptp([panel.source_range_m for panel in model.panels])
    within_m = max((np.linalg.norm(p.offsets_m, axis=0) + np.abs(p.source_path_m)).max() for p in model.panels)
    x = np.ptp(model.wavenumbers) / 2 * (within_m + between_m)
    degrees = np.arange(1, len(model.frequencies_hz) + 1)
    too_coarse = np.cumsum(np.log(x / 2 / degrees + 1e-30)) > np.log(_NODE_ERROR)
    return min(max(int(too_coarse.sum()) + 1, _LEAST_NODES), len(degrees))


def _geometric_path_m(panel: Panel, hypotheses: RealArray) -> RealArray:
    return panel.source_range_m + panel.ranges(hypotheses[:, :3])


def _ray(panel: Panel, hypotheses: RealArray) -> RealArray:
    return (hypotheses[:, :3] - panel.centre_m) / (panel.ranges(hypotheses[:, :3])[:, None] + 1e-30)
