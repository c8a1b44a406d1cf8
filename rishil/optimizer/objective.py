"""The squared PEB at a set of target points, and how the profiles should change to lower it.

N points, S surfaces, D distinct profiles. Each surface has its own gain, and the paths are taken to be kept apart.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, energy
from rishil.model.measurement import Model
from rishil.model.nuisances import less_constant
from rishil.model.panel import blinded

# The PEB keeps falling as the beam at the user is starved, but a starved gain makes the likelihood a needle. This
# share of the energy costs under 1 % in PEB.
LEAST_GAIN_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Targets:
    bases: list[Array]  # for each surface (N, 4, M): b, and derivatives with no part along it, each of unit length
    scales: Array  # (N, S, 3, F): from the free coordinates to those derivatives, times sqrt(2 Es |β|² / N0)
    hidden: Array  # (N, F, F): projects on what the wiring cannot observe, which the cost leaves out

    def seen(self, weights: list[Array]) -> Array:
        """G, (N, S, 4, D), for each surface's weights (D, M)."""
        parts = [
            (b.reshape(-1, b.shape[2]) @ w.T).reshape(len(b), 1, 4, -1)
            for b, w in zip(self.bases, weights, strict=True)
        ]
        return np.concatenate(parts, axis=1, dtype=complex)

    def wishes(self, pull: Array) -> list[Array]:
        """For each surface (D, M): the change of weights that moves G along `pull`, (N, S, 4, D)."""
        pull = pull.conj().astype(np.complex64)
        return [
            (pull[:, s].reshape(-1, pull.shape[3]).T @ b.reshape(-1, b.shape[2])).conj()
            for s, b in enumerate(self.bases)
        ]


def targets_at(model: Model, points: Array) -> Targets:
    bases, scales, free = [], [], model.free_axes
    for panel in model.panels:
        path, slopes, directions = panel.paths(points, np.float32)
        slopes -= slopes.mean(2, keepdims=True)
        sizes = np.sqrt(energy(slopes))
        slopes *= 1 / np.maximum(sizes, 1e-25)[:, :, None]
        basis = np.empty((len(points), 4, panel.elements), np.complex64)
        basis[:, 0], basis[:, 1:] = panel.elements**-0.5, slopes
        basis *= panel.phasors(path, panel.ranges(points).astype(np.float32)[:, None])[:, None]
        bases.append(basis)
        amplitude = np.sqrt(2 * model.symbol_snr) * panel.wavenumber * panel.gain(points)
        observed = blinded(directions, panel.line)[:, :, free]
        scales.append((amplitude[:, None] * sizes)[:, :, None] * observed)
    hidden = np.zeros((len(points), len(free), len(free)))
    if len(bases) == 1 and panel.line is not None:
        values, axes = np.linalg.eigh(observed.mT @ observed)
        hidden = (axes * (values < 1e-6)[:, None]) @ axes.mT
    return Targets(bases, np.stack(scales, axis=1), hidden)


def descent(targets: Targets, seen: Array, counts: Array, static: bool, floor: float) -> tuple[Array, Array, Array]:
    """The cost (N,) in m², its downhill direction with respect to conj(G), (N, S, 4, D), and the gain's share (N, S).

    With H = GᴴG over `counts` (D,) repeats and B = [−H₀d / H₀₀; I], the information is J = Σ_s Rᵀ Re(BᴴHB) R and the
    direction is G · B R J⁻² Rᵀ Bᴴ. The cost is trace J⁻¹ · (1 + floor² / share).
    """
    if static:
        seen = less_constant(seen, counts)
    weighted = seen * counts
    gram = seen.conj() @ weighted.mT
    total = gram.trace(axis1=2, axis2=3).real + 1e-30
    gain = gram[..., 0, 0].real + 1e-12 * total
    lean = gram[..., :1, 1:] / gain[..., None, None]
    scales = targets.scales
    information = (scales.mT @ (gram[..., 1:, 1:] - gram[..., 1:, :1] * lean).real @ scales).sum(1)
    size = information.trace(axis1=1, axis2=2)[:, None, None] + 1e-100
    inverse = np.linalg.inv(information + size * (targets.hidden + 1e-13 * np.eye(information.shape[1])))
    error = inverse.trace(axis1=1, axis2=2)
    share = gain / total
    starved = floor**2 / share
    penalty = 1 + starved.sum(1)

    reach = scales @ inverse[:, None]
    pull = np.empty_like(seen)
    pull[:, :, 1:] = (
        penalty[:, None, None, None] * reach @ reach.mT @ (weighted[:, :, 1:] - lean.mT * weighted[:, :, :1])
    )
    pull[:, :, :1] = (error[:, None] * starved / gain)[..., None, None] * weighted[:, :, :1] - lean.conj() @ pull[
        :, :, 1:
    ]
    return error * penalty, pull, share
