"""Four phase-only profiles for one point.

Each is the phase of a mix of the four beams there: the focused beam, and its derivatives in range and in the two
angles. So the search is over 16 complex coefficients, whatever the size of the surface. It uses BFGS.
"""

from collections.abc import Callable

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.measurement import Model
from rishil.model.quadrature import at_band_centre
from rishil.optimizer.objective import POSITION_BEAMS, Targets, cost_and_descent, targets_at

# The sign of each beam (column) in each profile (row). The columns are orthogonal, which keeps the beams apart.
_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [-1, 1, 1, -1], [-1, 1, -1, 1]])
# Taking the phase of a mix keeps what is in quadrature to its strongest beam, and loses what is in phase with it. The
# range beam passes through zero, where the others take over, so they start weaker beside it.
_BESIDE_RANGE_BEAM = np.array([1j, 1, 0.5j, 0.5j])
_BESIDE_FOCUSED_BEAM = np.array([1, 1j, 1j, 1j])
_FOCUSED_START = 0.3  # of its final share, since taking the phase strengthens a weak beam
_DOMINANT_SHARE = 0.6  # with less in the strongest beam, the start is a saddle point
_NUDGE = 0.03  # a random change of the coefficients that leaves the saddle
_LEAST_STEPS, _LEAST_STEPS_FROM_SADDLE, _MOST_STEPS = 2, 20, 40
_TOLERANCE = 1.5e-3  # stop when a step promises less than this share of the cost
_BACKTRACK = 0.3  # shortens a step that failed
# The inverse Hessian's first diagonal, for the real and imaginary part of each beam's coefficient. The cost is most
# sensitive to a weak focused beam. These values took the fewest steps on the paper's scene, about four.
_FIRST_STEPS = np.tile([0.001, 0.001, 0.2, 0.2, 0.1, 0.2, 0.1, 0.2], 4)
_ONCE_EACH = np.ones(4)

Evaluation = tuple[float, RealArray, ComplexArray]  # the log of the cost, its gradient, and the mixed beams


def point_profiles(
    model: Model, point: RealArray, gain_share: float, rng: np.random.Generator
) -> tuple[ComplexArray, float]:
    """Desired responses (4, M) whose phases are the profiles, and the cost in m² when each is sent once."""
    targets = targets_at(model, point[None])
    aimed = targets_at(at_band_centre(model), point[None]) if model.wideband else targets
    receiving = aimed.beams[0][0, 0, :POSITION_BEAMS]
    beams = receiving.conj()

    def evaluate(coefficients: RealArray) -> Evaluation:
        mixed = coefficients.view(complex).reshape(4, 4).astype(np.complex64) @ beams
        inverse_size = 1 / (np.abs(mixed) + 1e-12)
        weights = mixed * inverse_size
        (cost,), descent, _ = cost_and_descent(targets, targets.project([weights]), _ONCE_EACH, False, gain_share)
        (direction,) = targets.back_project(descent * (1 / cost))
        # The chain rule through w = u / |u|: only the part of a change that rotates w counts, scaled by 1 / |u|.
        tangential = weights * ((direction * weights.conj()).imag * inverse_size)
        return np.log(cost), (tangential @ receiving.T * -2j).astype(complex).view(float).ravel(), mixed

    shares = _ideal_shares(targets, beams)
    start = _start(beams, shares, gain_share).view(float).ravel()
    saddle = shares[:2].max() <= _DOMINANT_SHARE
    start = start + saddle * _NUDGE * rng.standard_normal(len(start))
    log_cost, _, mixed = _bfgs(evaluate, start, _LEAST_STEPS_FROM_SADDLE if saddle else _LEAST_STEPS)
    return mixed, float(np.exp(log_cost))


def _ideal_shares(targets: Targets, beams: ComplexArray) -> RealArray:
    """The best shares of the energy, (4,), if the beams could be sent as they are, in turn.

    The cost is then about Σ c_i / share_i, which is least for shares in proportion to √c_i. With equal shares, c_i is
    the rate at which the cost falls with beam i's energy.
    """
    projections = targets.project([beams * beams.shape[1] ** 0.5])
    descent = cost_and_descent(targets, projections, _ONCE_EACH, False, 0.0)[1]
    shares = np.sqrt(np.abs((descent * projections.conj()).real.sum((0, 1, 2, 3)))) + 1e-100
    return shares / shares.sum()


def _start(beams: ComplexArray, shares: RealArray, gain_share: float) -> ComplexArray:
    """Coefficients (4, 4). The focused beam is the strongest when a known delay gives the range."""
    if shares[0] > shares[1]:
        return _SIGNS * _BESIDE_FOCUSED_BEAM * np.sqrt(shares)
    start = _SIGNS * _BESIDE_RANGE_BEAM * np.sqrt([max(shares[0], _FOCUSED_START * gain_share), *shares[1:]])
    # The range beam is the focused one times a bowl, so its phase is the focused one times the bowl's sign. With the
    # bowl cut at its median the signs cancel, and no energy leaks into the focus. That is within 2 % of the best.
    present = beams[0] != 0
    bowl = np.sort((beams[1, present] / beams[0, present]).real)
    start[:, 0] -= (bowl[len(bowl) // 2] + bowl[(len(bowl) - 1) // 2]) / 2 * start[:, 1]
    return start


def _bfgs(evaluate: Callable[[RealArray], Evaluation], x: RealArray, least_steps: int) -> Evaluation:
    """BFGS with backtracking. scipy's would take longer to set up than this takes to finish."""
    inverse_hessian, best, length = np.diag(_FIRST_STEPS), evaluate(x), 1.0
    for done in range(_MOST_STEPS):
        cost, gradient, _ = best
        step = -length * inverse_hessian @ gradient
        if done >= least_steps and -step @ gradient < _TOLERANCE * length:
            break
        tried = evaluate(x + step)
        if not tried[0] < cost:
            length *= _BACKTRACK
            continue
        change = tried[1] - gradient
        if (curvature := step @ change) > 0:
            back = inverse_hessian @ change / curvature
            inverse_hessian += step[:, None] * ((1 + change @ back) / curvature * step - back) - back[:, None] * step
        x, best, length = x + step, tried, 1.0
    return best
