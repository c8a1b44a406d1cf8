"""A joint fit of two paths through one surface, such as the direct one and its reflection in a wall.

    y_tf = Σ_paths β · exp(−j (k_f − k_c) L) · g_t(p; k_f) + s_f

Each path has the blocks of the likelihood, and a gain β that is fitted out. Fitted together, two paths can be told
apart although they share a beam and a cell of delay.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import phase_metric
from rishil.estimator.solver import SMALLEST_COST, Linearized, Peaks, Problem, solve
from rishil.model.arrays import BoolArray, ComplexArray, IntArray, RealArray, energy, phasor
from rishil.model.blocks import POSITION, Blocks

_RIDGE = 1e-4  # keeps the gains of two nearly equal paths from growing to cancel each other
_STEPS, _FIRST_DAMPING, _TOLERANCE = 25, 0.25, 0.05
_STEPS_FOR_ALL, _KEPT_STARTS = 4, 3  # after so many steps, only the best few starts go on


@dataclass(frozen=True, eq=False)
class TwoPaths:
    """The earlier path comes first."""

    values: RealArray  # (2, H)
    powers: RealArray  # (2,): |β|²
    sweeps: ComplexArray  # (2, F, T): what each adds to the samples
    curvature: RealArray  # (2 H, 2 H): half the Hessian of the squared residual


def two_paths(likelihood: Likelihood, domain: Domain, starts: RealArray) -> TwoPaths:
    """The best fit from `starts`, (K, 2, H). The likelihood must have no block that changes the slots' phases."""
    one = likelihood.blocks.within(POSITION, domain.low_m, domain.high_m)
    blocks = Blocks(*one.each, *(replace(block, name=f"second {block.name}") for block in one.each))
    samples = likelihood.nuisances.less_static(likelihood.samples).ravel().astype(np.complex64)

    def fitted(values: RealArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The paths and their slopes, (K, 2, 1 + H, F · T); the paths' pseudo-inverse; and the gains (K, 2)."""
        paths = _sweeps(likelihood, values.reshape(-1, one.size)).reshape(len(values), 2, 1 + one.size, -1)
        gram = (paths[:, :, 0].conj() @ paths[:, :, 0].mT).astype(complex)
        unmixing = np.linalg.inv(gram * (1 + _RIDGE * np.eye(2)) + 1e-30 * np.eye(2)).astype(np.complex64)
        inverse = unmixing @ paths[:, :, 0].conj()
        return paths, inverse, inverse @ samples

    def linearize(values: RealArray) -> Linearized:
        paths, inverse, gains = fitted(values)
        residual = samples - (gains[:, None] @ paths[:, :, 0])[:, 0]
        slopes = (gains[:, :, None, None] * paths[:, :, 1:]).reshape(len(values), blocks.size, -1)
        rows: RealArray = (slopes - slopes @ inverse.mT @ paths[:, :, 0]).astype(complex).view(float)
        left: RealArray = residual.astype(complex).view(float)
        behind = ~likelihood.panels[0].faces(one.position(values.reshape(len(values), 2, -1))).all(1)
        return energy(left) + SMALLEST_COST + behind, np.matvec(rows, left), rows @ rows.mT

    def metric(values: RealArray) -> RealArray:
        each = phase_metric(likelihood, values.reshape(-1, one.size)).reshape(len(values), 2, one.size, one.size)
        return np.array([block_diag(*pair) for pair in each])

    def promising(peaks: Peaks, moving: IntArray, _: RealArray, __: RealArray, ___: RealArray, done: int) -> BoolArray:
        return (done < _STEPS_FOR_ALL) | (peaks.cost.argsort().argsort()[moving] < _KEPT_STARTS)

    problem = Problem(blocks, linearize, max(likelihood.dof, 1), metric)
    flat = np.clip(starts.reshape(len(starts), -1), *blocks.bounds)
    peaks = solve(problem, flat, _TOLERANCE, _STEPS, _FIRST_DAMPING, promising=promising)
    pair = peaks.values[peaks.cost.argmin()].reshape(2, -1)
    pair = pair[::-1] if likelihood.later_m(pair[1:], pair[:1])[0, 0] < 0 else pair
    (paths,), _, (gains,) = fitted(pair.reshape(1, -1))
    sweeps = (gains[:, None] * paths[:, 0]).reshape(2, *likelihood.samples.shape)
    return TwoPaths(pair, np.abs(gains) ** 2, sweeps, linearize(pair.reshape(1, -1))[2][0])


def _sweeps(likelihood: Likelihood, values: RealArray) -> ComplexArray:
    """`Likelihood.path` at every frequency and with its delay, (K, 1 + H, F, T)."""
    nodes = likelihood.nodes
    path = likelihood.path(likelihood.panels[0], values, np.float32).astype(np.complex64)
    spread = phasor(-likelihood.path_m(values)[:, None] * likelihood.detuning)[:, :, None] * nodes.gate.T
    return spread.astype(np.complex64)[:, None] @ path.reshape(*path.shape[:2], len(nodes), -1)
