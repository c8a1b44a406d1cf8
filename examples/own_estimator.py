"""An estimator of one's own: a matched filter on a grid, and then a climb. Run `rishil init` first, for scene.toml."""

import numpy as np
from scipy.optimize import minimize

import rishil

user, guess = np.array([0.93, 2.06, 1.04]), np.array([1.0, 2.0, 1.0])
scene = rishil.load_scene("scene.toml").replace(simulation={"user_m": [user.tolist()]})
states = rishil.design(scene, at=guess, radius=0.15, slots=40).states
with (
    rishil.open_board("sim", scene) as board,
    rishil.open_receiver("sim", scene) as receiver,
    rishil.open_bench(scene, board, receiver) as bench,
):
    samples = np.array([bench.measure(profile) for profile in states])


def mismatch(points):
    """How poorly the samples fit one position, or each of (N, 3), with the unknown gain fitted out."""
    expected = rishil.predict(scene, states, at=points)
    return -abs(expected.conj() @ samples) / np.linalg.norm(expected, axis=-1)


grid = guess + np.mgrid[-0.15:0.15:11j, -0.15:0.15:11j, -0.15:0.15:11j].reshape(3, -1).T
best = minimize(mismatch, grid[mismatch(grid).argmin()], method="Nelder-Mead").x
error_m, bound_m = np.linalg.norm(best - user), rishil.peb(scene, states, at=user)
print(f"found at {best.round(3)} m: {1e3 * error_m:.1f} mm off, and the bound is {1e3 * bound_m:.1f} mm")
