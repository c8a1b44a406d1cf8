"""The likelihood when only magnitudes are read.

    |y_t|² = Σ_ab C_ab · conj(g_at) · g_bt + floor + noise

The paths g are each surface's pattern and, if there is one, the static path. The Hermitian C and the noise floor are
linear unknowns. Each slot is weighted by 1 / |y_t|, which makes the noise even.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from rishil.estimator.free_running import FreeRunningLikelihood
from rishil.estimator.likelihood import Likelihood, LinearModel
from rishil.model.arrays import Array, ComplexArray, RealArray, energy, orthonormal, project_out
from rishil.model.blocks import Block
from rishil.model.measurement import Model
from rishil.model.prior import Motion
from rishil.model.profiles import Slots
from rishil.model.quadrature import at_band_centre
from rishil.model.scene import Unknowns

_WEAKEST = 0.1  # no slot is weighted as if its power were below this share of the geometric mean
_MOST_SQUINT_RAD = 0.6  # at the surface's corner, which is about 0.2 rad RMS at the last frequency that is summed
_MOST_SLOTS = 512  # enough to tell how the powers vary over the band


class PowerLikelihood(Likelihood):
    power_only = True

    def __init__(self, model: Model, slots: Slots, motion: Motion | None = None, more: Sequence[Block] = ()) -> None:
        # No offset shows in a magnitude, and a static path is not linear in it.
        still = None if motion is None else replace(motion, max_speed_m_s=0.0)
        super().__init__(replace(model, unknowns=Unknowns()), slots, still, more)
        self._static_path = model.unknowns.static_path
        power = np.abs(self.samples[0]) ** 2
        self._weight = 1 / np.sqrt(power + _WEAKEST * np.exp(np.log(power + 1e-6 * (power.mean() or 1)).mean()))
        self._floor = self._weight / np.linalg.norm(self._weight)
        self._power = self._weighted(power)
        self.null_cost = float(self._power @ self._power)
        self.dof = (
            len(slots) - (len(self.panels) + self._static_path) ** 2 - (not self._static_path) - self.fitted_count
        )

    def scores(self, patterns: Array) -> tuple[Array, Array, Array]:
        units = orthonormal([self._weighted(feature) for feature in self._features([patterns])])
        fits = np.array([unit @ self._power for unit in units])
        if not self._static_path:
            fits = np.maximum(fits, 0)  # power cannot fall as the pattern grows
        return energy(fits.T), np.abs(patterns) @ np.abs(self.samples[0]), np.zeros(len(patterns))

    def constant_log_odds(self, residual: Array) -> float:
        return 0.0  # the noise floor has taken up any constant

    def linear_model(self, values: RealArray) -> LinearModel:
        (residual,), (slopes,), units, gains = self.projected(values[None], np.float64)
        steering = [panel.steering(self.blocks.position(values[None]), np.float32) for panel in self.panels]
        linear, weighted = np.vstack([*units, self._floor]), [gain * self._weight for gain in gains]
        return LinearModel(self._power - residual, residual, slopes, linear, weighted, steering)

    def measured_and_fitted(self, values: RealArray) -> tuple[Array, Array]:
        magnitudes, (residual,) = np.abs(self.samples[0]), self.projected(values[None], np.float64)[0]
        return magnitudes, np.sqrt(np.maximum(magnitudes**2 - residual / self._weight, 0))

    def projected(self, values: RealArray, real: type) -> tuple[Array, Array, list[Array], list[ComplexArray]]:
        """Here the residuals and slopes are real, and a surface's gain is ∂|y|²/∂g, (K, T)."""
        each = [self.path(panel, values, real) for panel in self.panels]
        patterns = [path[:, 0] for path in each]
        features = np.stack([self._weighted(feature) for feature in self._features(patterns)], axis=1)
        fitted = iter((self._power @ np.linalg.pinv(features, rcond=1e-10)).T[:, :, None])
        paths = self._paths(patterns)
        gains = [2 * next(fitted) * pattern.conj() for pattern in patterns] + [0 * paths[0]] * self._static_path
        for a, b in combinations(range(len(paths)), 2):
            cross = next(fitted) - 1j * next(fitted)
            gains[a], gains[b] = gains[a] + cross * paths[b].conj(), gains[b] + (cross * paths[a]).conj()
        units = orthonormal(list(features.swapaxes(0, 1)))
        residual = project_out(units, np.broadcast_to(self._power, (len(values), 1, len(self._power))))[:, 0]
        slopes = sum((gain[:, None] * path[:, 1:]).real for gain, path in zip(gains, each, strict=False))
        return residual, project_out(units, self._weighted(np.asarray(slopes))), units, gains[: len(each)]

    def _paths(self, patterns: list[Array]) -> list[Array]:
        return patterns + [np.ones_like(patterns[0])] * self._static_path

    def _features(self, patterns: list[Array]) -> list[Array]:
        crossed = [a * b.conj() for a, b in combinations(self._paths(patterns), 2)]
        return [np.abs(pattern) ** 2 for pattern in patterns] + [part for c in crossed for part in (c.real, c.imag)]

    def _weighted(self, series: Array) -> Array:
        """Weighted, and less the noise floor."""
        series = (series - series[..., :1]) * self._weight
        return series - (series @ self._floor)[..., None] * self._floor


def at_one_frequency(model: Model, slots: Slots) -> tuple[Model, Slots]:
    """Magnitudes over a band as magnitudes at its middle. Any other slots stay as they are.

    The static path's phase at each frequency is unknown, so the band gives no delay. But any weighted sum of its powers
    has the form above, with another C. The sum that varies most from slot to slot is taken, over the frequencies at
    which the beam squints little. A plain sum would lose the term in which the two paths beat.
    """
    if not (model.wideband and (slots.power_only or model.unknowns.power_only)):
        return model, slots
    used = model.with_holes_of(slots.samples).used
    arm_m = max((np.linalg.norm(p.offsets_m, axis=0) + np.abs(p.source_path_m)).max() for p in model.panels)
    squint = np.abs(model.wavenumbers - model.wavenumbers.mean()) * arm_m
    magnitudes = np.abs(slots.samples[:, used & (squint <= max(_MOST_SQUINT_RAD, squint[used].min()))])
    powers = (magnitudes / (magnitudes.max() or 1.0)) ** 2
    levels = np.sqrt(powers.mean(0) + 1e-12)  # the noise of a power grows with the magnitude
    some = powers[:: -(-len(powers) // _MOST_SLOTS)] / levels
    weights = np.linalg.svd(some - some.mean(0), full_matrices=False)[2][0] / levels
    summed = powers @ weights * np.copysign(1, weights @ levels**2)
    summed += np.abs(weights) @ levels**2 - summed.mean()  # a constant is fitted out, and this one tells the noise
    narrow = replace(at_band_centre(model), unknowns=model.unknowns.model_copy(update={"free_running": False}))
    return narrow, replace(slots, samples=np.sqrt(summed - min(summed.min(), 0)) + 0j, power_only=True)


def likelihood_of(model: Model, slots: Slots, motion: Motion | None = None, more: Sequence[Block] = ()) -> Likelihood:
    if slots.power_only or model.unknowns.power_only:
        return PowerLikelihood(*at_one_frequency(model, slots), motion, more)
    return (FreeRunningLikelihood if model.unknowns.free_running else Likelihood)(model, slots, motion, more)
