"""The unit-modulus design by pymanopt's conjugate gradients, with an analytic gradient: what a user would write."""

import time

import numpy as np
import pymanopt

from rishil import Scene
from rishil.model.measurement import model_of

PATIENCE_S = 5.0


class _Reached(Exception):
    pass


def time_to_reach(
    scene: Scene, at: np.ndarray, slots: int, peb_m: float, rng: np.random.Generator
) -> tuple[float, bool]:
    """Processor time until the PEB is `peb_m` or less, from random phases; and whether it got there."""
    (panel,) = model_of(scene).panels
    (basis,), _ = panel.basis(at[None])  # (4, M): b and its derivatives along three orthonormal directions
    snr = 2 * scene.symbol_snr * panel.gain(at[None])[0] ** 2
    manifold = pymanopt.manifolds.ComplexCircle(slots * panel.elements)

    def parts(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slopes E = G B with the gain projected out, the mix B that does that, and J⁻¹."""
        projections = weights.reshape(slots, -1) @ basis.T
        mix = np.vstack(
            [-projections[:, 0].conj() @ projections[:, 1:] / np.vdot(projections[:, 0], projections[:, 0]), np.eye(3)]
        )
        slopes = projections @ mix
        return slopes, mix, np.linalg.inv(snr * (slopes.conj().T @ slopes).real)

    @pymanopt.function.numpy(manifold)
    def cost(weights: np.ndarray) -> float:
        squared = np.trace(parts(weights)[2])
        if squared <= peb_m**2:
            raise _Reached
        return np.log(squared)

    @pymanopt.function.numpy(manifold)
    def gradient(weights: np.ndarray) -> np.ndarray:
        slopes, mix, inverse = parts(weights)
        return (-2 * snr / np.trace(inverse) * slopes @ inverse @ inverse @ mix.conj().T @ basis.conj()).ravel()

    solver = pymanopt.optimizers.ConjugateGradient(
        max_iterations=10**6, max_time=PATIENCE_S, max_cost_evaluations=10**6, min_gradient_norm=1e-9, verbosity=0
    )
    start = np.exp(2j * np.pi * rng.random(slots * panel.elements))
    began = time.process_time()
    try:
        solver.run(pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=start)
    except _Reached:
        return time.process_time() - began, True
    return time.process_time() - began, False
