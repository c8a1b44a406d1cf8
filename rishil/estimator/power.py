"""The likelihood when only magnitudes are read.

    |y_t|² = Σ_ab C_ab · conj(g_at) · g_bt + floor + noise

The paths g are each surface's pattern and, if there is one, the static path. The Hermitian C and the noise floor are
linear unknowns. Each slot is weighted by 1 / |y_t|, which makes the noise even.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from rishil.estimator.likelihood import Likelihood, LinearModel
from rishil.model.arrays import Array, RealArray, energy, orthonormal, project_out
from rishil.model.measurement import Model
from rishil.model.prior import Motion
from rishil.model.profiles import Slots
from rishil.model.scene import Unknowns

_WEAKEST = 0.1  # no slot is weighted as if its power were below this share of the geometric mean


class PowerLikelihood(Likelihood):
    fineness = 2  # a squared pattern changes twice as fast

    def __init__(self, model: Model, slots: Slots, motion: Motion | None = None) -> None:
        # No offset shows in a magnitude, and a static path is not linear in it.
        still = None if motion is None else replace(motion, max_speed_m_s=0.0)
        super().__init__(replace(model, unknowns=Unknowns()), slots, still)
        self._static_path = model.unknowns.static_path
        power = np.abs(self.samples) ** 2
        self._weight = 1 / np.sqrt(power + _WEAKEST * np.exp(np.log(power + 1e-6 * (power.mean() or 1)).mean()))
        self._floor = self._weight / np.linalg.norm(self._weight)
        self._power = self._weighted(power)
        self.null_cost = float(self._power @ self._power)
        self.dof = (
            len(slots) - (len(self.panels) + self._static_path) ** 2 - (not self._static_path) - len(model.free_axes)
        )

    def scores(self, patterns: Array) -> tuple[Array, Array, Array]:
        units = orthonormal([self._weighted(feature) for feature in self._features([patterns])])
        fits = np.array([unit @ self._power for unit in units])
        if not self._static_path:
            fits = np.maximum(fits, 0)  # power cannot fall as the pattern grows
        return energy(fits.T), np.abs(patterns) @ np.abs(self.samples), np.zeros(len(patterns))

    def linearize(self, hypotheses: Array, real: type = np.float64) -> tuple[Array, Array]:
        residual, units, levers, derivatives = self._fit_powers(hypotheses, real)
        slopes = np.zeros((len(hypotheses), 4, len(self.samples)))
        for lever, derivative in zip(levers, derivatives, strict=True):
            slopes[:, :3] += self._weighted((lever[:, None] * derivative).real)
        return residual, project_out(units, slopes)

    def linear_fit_step(self, hypotheses: RealArray) -> RealArray:
        return np.zeros((len(hypotheses), 3))  # powers are not linear in the step

    def constant_log_odds(self, residual: Array) -> float:
        return 0.0  # the noise floor has taken up any constant

    def linear_model(self, hypothesis: RealArray) -> LinearModel:
        (residual,), (slopes,) = self.linearize(hypothesis[None])
        _, units, levers, _ = self._fit_powers(hypothesis[None], np.float64)
        steering = [panel.steering(hypothesis[None, :3], np.float32) for panel in self.panels]
        weighted = [lever * self._weight for lever in levers]
        return LinearModel(
            self._power - residual, residual, slopes, np.vstack([*units, self._floor]), weighted, steering
        )

    def _fit_powers(self, hypotheses: Array, real: type) -> tuple[Array, list[Array], list[Array], list[Array]]:
        """The residual (K, T); the linear unknowns' span; and for each surface ∂|y|²/∂g, (K, T), and ∂g/∂p."""
        patterns, derivatives = zip(*(self._patterns(panel, hypotheses, real) for panel in self.panels), strict=True)
        features = np.stack([self._weighted(feature) for feature in self._features(list(patterns))], axis=1)
        fitted = iter((self._power @ np.linalg.pinv(features, rcond=1e-10)).T[:, :, None])
        paths = self._paths(list(patterns))
        levers = [2 * next(fitted) * pattern.conj() for pattern in patterns] + [0 * paths[0]] * self._static_path
        for a, b in combinations(range(len(paths)), 2):
            cross = next(fitted) - 1j * next(fitted)
            levers[a], levers[b] = levers[a] + cross * paths[b].conj(), levers[b] + (cross * paths[a]).conj()
        units = orthonormal(list(features.swapaxes(0, 1)))
        residual = project_out(units, np.broadcast_to(self._power, (len(hypotheses), 1, len(self._power))))[:, 0]
        return residual, units, levers[: len(patterns)], list(derivatives)

    def _paths(self, patterns: list[Array]) -> list[Array]:
        return patterns + [np.ones_like(patterns[0])] * self._static_path

    def _features(self, patterns: list[Array]) -> list[Array]:
        crossed = [a * b.conj() for a, b in combinations(self._paths(patterns), 2)]
        return [np.abs(pattern) ** 2 for pattern in patterns] + [part for c in crossed for part in (c.real, c.imag)]

    def _weighted(self, series: Array) -> Array:
        """Weighted, and less the noise floor."""
        series = (series - series[..., :1]) * self._weight
        return series - (series @ self._floor)[..., None] * self._floor
