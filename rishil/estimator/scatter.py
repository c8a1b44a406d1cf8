"""How far the elements' gains are off, as a track's residuals show it. A scene need not state all of that.

Noise and errors of the gains both leave a residual r. Only the second also projects back onto the elements, since it
is the same in every slot. So ‖r‖² and ‖Eᴴ r‖² tell the two variances, where E holds each element's part of the
samples. What each would give at a variance of 1 is found by sending random errors through the fit.
"""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.route_fit import RouteFit
from rishil.model.arrays import energy
from rishil.model.imperfections import element_deviations

_DRAWS = 12  # of each kind of error
_MEMORY = 0.8  # of the earlier windows' weight, at each new window
_SIGNIFICANT = 3.0  # standard errors; noise that passed for gains would widen the covariance many times


@dataclass(frozen=True)
class Scatter:
    """Sums over windows, each weighted by its precision."""

    weighted: float = 0.0
    precision: float = 0.0
    unstated: float = 0.0  # the variance of the elements' complex gains, beyond the scene's tolerances
    until_s: float = -np.inf  # the end of the last window


def with_window(scatter: Scatter, fit: RouteFit) -> Scatter:
    window, (nodes, slots, _) = fit.window, fit.slopes.shape
    rng = np.random.default_rng(int(window.times_s[-1] * 1e3) % 2**32)
    gains = rng.standard_normal((window.model.elements, 2 * _DRAWS), np.float32).view(np.complex64) / 2**0.5
    noise = rng.standard_normal((nodes, slots, 2 * _DRAWS)).view(complex) / 2**0.5
    errors = sum(
        scale[:, :, None] * (window.elements[:, :, panel.span] @ gains[panel.span]).swapaxes(0, 1)
        for panel, scale in zip(window.model.panels, window.own_paths[1], strict=True)
    )
    drawn = np.concatenate([noise, fit.clutter.whitened(np.asarray(errors))], 2).reshape(nodes * slots, -1)
    slopes = fit.slopes.reshape(nodes * slots, -1)
    left = drawn - slopes @ (2 * fit.covariance @ (slopes.conj().T @ drawn).real)
    left = np.hstack([left, fit.whitened[1].reshape(-1, 1)])
    sizes = energy(left.T)
    shares = sum(map(energy, fit.by_element(left.reshape(nodes, slots, -1)))) / sizes
    of_noise, of_gains, found = np.split(np.asarray(shares), [_DRAWS, 2 * _DRAWS])
    if (contrast := of_gains.mean() - of_noise.mean()) <= 0:
        return Scatter(scatter.weighted, scatter.precision, scatter.unstated, float(window.times_s[-1]))
    per_share = sizes[-1] / sizes[_DRAWS:-1].mean() / contrast
    precision = float(per_share * of_noise.std(ddof=1)) ** -2 / (1 + 4 / _DRAWS)  # the draws have errors of their own
    weighted = _MEMORY * scatter.weighted + precision * float(per_share * (found[0] - of_noise.mean()))
    precision += _MEMORY * scatter.precision
    stated = sum(deviation**2 for deviation in element_deviations(window.model.tolerances))
    significant = weighted > _SIGNIFICANT * precision**0.5
    return Scatter(weighted, precision, max(weighted / precision - stated, 0) * significant, float(window.times_s[-1]))
