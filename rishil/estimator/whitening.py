"""Weights over the slots for a sweep whose residual is mostly echoes.

Echoes come through the surface, so two slots with similar profiles hold similar echoes. Repeating a profile averages
noise away, but not them.
"""

import numpy as np

from rishil.estimator.likelihood import Likelihood
from rishil.model.arrays import ComplexArray, energy, symmetric_eigen

_RATIOS = np.array([0, 1, 10, 100, 1000])[:, None]  # of the echoes to the noise; the weights need only its order
_MOST_SLOTS = 384  # the work grows with their cube


def echo_whitening(likelihood: Likelihood, residual: ComplexArray) -> ComplexArray | None:
    """A, (T, T), which makes `residual @ A` white. None if `residual`, (frequencies, T), is white already.

    A channel that is independent from element to element gives the slots the covariance I + ratio · W Wᴴ. The ratio
    is the likeliest one.
    """
    if residual.shape[1] > _MOST_SLOTS:
        return None
    weights = likelihood.nuisances.less_static(likelihood.weights[np.float32].T)
    sizes, axes = symmetric_eigen((weights.conj().T @ weights).astype(complex))
    levels = 1 + _RATIOS * np.maximum(sizes, 0) / (sizes.mean() + 1e-30)
    cost = np.log(levels).mean(1) + np.log((energy((residual @ axes).T) / levels).mean(1) + 1e-100)
    best = int(cost.argmin())
    return axes / np.sqrt(levels[best]) if best else None
