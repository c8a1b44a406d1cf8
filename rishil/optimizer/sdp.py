"""The semidefinite program of Rahal et al. (2022), in cvxpy: the mixture Λ of a few beams with the least PEB."""

import warnings
from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, RealArray, orthonormal, project_out, real_gram
from rishil.model.errors import RishilError
from rishil.optimizer.sharing import BeamSignals

_AGREEMENT = 1e-5  # between the solver's PEB and the one recomputed from its Λ
_LEAST_SHARE = 1e-9  # the optimum may starve the beam that tells β, and is then approached but not reached
_LEAST_GUESS = 1e-5  # scaling around a smaller share would make the program ill-conditioned again
_ATTEMPTS = 3


@dataclass(frozen=True, eq=False)
class Mixture:
    matrix: Array  # Λ, (K, K), with trace T: the profiles have Σ_t w_t w_tᴴ = U Λ Uᴴ, for the beams as columns of U
    peb_m: float  # recomputed from Λ, not the solver's value

    @property
    def shares(self) -> RealArray:
        """Slots for each beam, (K,), not whole."""
        return self.matrix.diagonal().real


def best_mixture(signals: BeamSignals, slots: int, diagonal: bool) -> Mixture:
    """Minimise Σ u_k subject to [[J(Λ), e_k], [e_kᵀ, u_k]] ⪰ 0, trace Λ = T and Λ ⪰ 0.

    A solver can call a wrong answer optimal, so one counts only if its Λ gives the PEB that it claims. If not, the
    program is scaled afresh around that Λ and solved again.
    """
    even = np.full(len(signals), 1 / len(signals))
    if signals.unobservable:
        return Mixture(np.diag(slots * even), np.inf)  # no mixture observes what all beams together do not
    guess, start = even, signals.cost(even[None])[0]
    for _ in range(_ATTEMPTS):
        matrix, claimed = _solve(signals, guess, diagonal)
        if matrix is None:
            guess = np.sqrt(guess * _balanced(signals))
            continue
        values, axes = np.linalg.eigh(matrix)
        values = np.maximum(values, _LEAST_SHARE)
        factor = axes * np.sqrt(values / values.sum())
        cost = signals.mixed(factor).cost(np.ones((1, len(signals))))[0]
        if abs(cost - claimed) <= 2 * _AGREEMENT * cost and cost <= start * (1 + _AGREEMENT):
            return Mixture(slots * factor @ factor.conj().T, float(np.sqrt(cost / signals.snr / slots)))
        guess = np.maximum(matrix.diagonal().real, _LEAST_GUESS)
    raise RishilError("the solver found no answer to the semidefinite program that survives a recomputation of its PEB")


def _balanced(signals: BeamSignals) -> RealArray:
    """Rough shares: if the cost were Σ c_k / λ_k, the best λ_k would go with √c_k."""
    count = len(signals)
    costs = signals.cost(np.vstack([np.ones(count), 1 - np.eye(count) / 2]))
    shares = np.sqrt(np.maximum(costs[1:] / costs[0] - 1, 1e-8))
    return shares / shares.sum()


def _solve(signals: BeamSignals, guess: RealArray, diagonal: bool) -> tuple[Array | None, float]:
    """Λ with unit trace and its claimed cost, or None.

    Unscaled, J spans some twenty orders of magnitude. So the unknowns are changed to make J the identity at
    Λ = diag(guess), the variable is Z = Λ / √(guess guessᵀ), and the objective is 1 at Z = I.
    """
    import cvxpy as cp

    root = np.sqrt(guess)
    units = [unit for unit in orthonormal([root * column[None] for column in signals.nuisance]) if unit.any()]
    (slopes,) = project_out(units, root * signals.slopes[None])
    values, axes = np.linalg.eigh(real_gram(slopes))
    rows = np.vstack([(axes / np.sqrt(values)).T @ slopes, *units, *(1j * unit for unit in units)])
    size, count = rows.shape

    if diagonal:
        scaled = cp.Variable(count, nonneg=True)
        terms = (rows[:, None] * rows.conj()).real.reshape(-1, count)
        information = cp.reshape(terms @ scaled, (size, size), order="C")
        constraints = [guess @ scaled == 1]
    else:
        scaled = cp.Variable((count, count), hermitian=True)
        information = cp.real(rows @ scaled @ rows.conj().T)
        constraints = [scaled >> 0, cp.real(cp.trace(np.diag(guess) @ scaled)) == 1]
    variances = cp.Variable((len(values), 1))
    for k, unit in enumerate(np.eye(size)[: len(values), None]):
        constraints.append(cp.bmat([[information, unit.T], [unit, variances[k : k + 1]]]) >> 0)
    total = (1 / values).sum()
    problem = cp.Problem(cp.Minimize(cp.sum(1 / values / total @ variances)), constraints)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the caller judges that
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None, np.nan
    if scaled.value is None or not np.isfinite(scaled.value).all():
        return None, np.nan
    return np.outer(root, root) * (np.diag(scaled.value) if diagonal else scaled.value), problem.value * total
