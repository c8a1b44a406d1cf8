"""Four constant-modulus profiles for one point. Each is the phase of a mix of the four beams there, so the search is
over 16 complex coefficients, by BFGS."""

import numpy as np

from rishil.model.arrays import Array
from rishil.optimizer.objective import Targets, descent

# The range beam leads. The others ride in quadrature to it, under orthogonal signs that keep them apart.
_START = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [-1, 1, 1, -1], [-1, 1, -1, 1]]) * np.array([1j, 1, 0.7j, 0.7j])
_FIRST_STEPS = np.tile(np.repeat([0.02, 0.3, 0.1, 0.1], 2), 4)  # the cost is stiffer in the weak first beam
_ONCE = np.ones(4)


def core_wishes(target: Targets, floor: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Wishes (4, M) whose phases are the profiles, and the cost in m² when each is sent once."""
    (basis,) = target.bases[0]
    beams, across = basis.conj(), basis.T

    def evaluate(x: Array) -> tuple[float, Array, Array]:
        wishes = x.view(complex).reshape(4, 4).astype(np.complex64) @ beams
        inverse = 1 / (np.abs(wishes) + 1e-12)
        weights = wishes * inverse
        (cost,), pull, _ = descent(target, (basis @ weights.T).astype(complex)[None, None], _ONCE, False, floor)
        wanted = (pull[0, 0].T * (1 / cost)).astype(np.complex64) @ beams
        turned = weights * ((wanted * weights.conj()).imag * inverse)
        return np.log(cost), (turned @ across * -2j).astype(complex).view(float).ravel(), wishes

    # The limit's own shares: each beam in proportion to the error that it alone would leave.
    errors = np.linalg.norm(np.linalg.pinv(target.scales[0, 0], rcond=1e-9), axis=0) + 1e-30
    shares = errors / errors.sum()
    start = _START * np.sqrt([0.3 * floor, *shares])
    # Cut at its median, the range beam's signs cancel and waste no energy on the gain. That is within 2 % of the best.
    start[:, 0] -= np.median((basis[1] / basis[0]).real) * start[:, 1]
    led = shares[0] > 0.6  # otherwise this start is a saddle, which takes a nudge and more steps to leave
    x = start.view(float).ravel() + (0 if led else 0.03) * rng.standard_normal(32)
    inverse_hessian = np.diag(_FIRST_STEPS)
    cost, gradient, wishes = evaluate(x)
    length = 1.0
    for done in range(40):
        step = -length * inverse_hessian @ gradient
        if done >= (3 if led else 20) and -step @ gradient < 1.5e-3 * length:
            break
        tried = evaluate(x + step)
        if not tried[0] < cost:
            length *= 0.3
            continue
        change = tried[1] - gradient
        if (curvature := step @ change) > 0:
            back = inverse_hessian @ change / curvature
            inverse_hessian += step[:, None] * ((1 + change @ back) / curvature * step - back) - back[:, None] * step
        x, length = x + step, 1.0
        cost, gradient, wishes = tried
    return wishes, float(np.exp(cost))
