"""The surface's pose: the most probable one, given the samples and how well everything was placed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.calibration.response import TURN, Fit, less, linear_columns
from rishil.calibration.survey import Survey
from rishil.model.arrays import Array

TURN_PRIOR_RAD = np.radians(5)
SHIFT_PRIOR_M = 0.05
_STEPS = 12


@dataclass(frozen=True, eq=False)
class Posed:
    model: Fit
    misfit: float  # −2 ln likelihood, up to a constant
    surprise: float  # χ² of the pose under its prior
    covariance: Array  # of `model.pose`

    def cost(self, inflation: float) -> float:
        return self.misfit / inflation + self.surprise

    def loosest_turn(self) -> tuple[Array, float]:
        """The axis about which the turn is least certain, and its standard deviation in rad."""
        variances, axes = np.linalg.eigh(self.covariance[TURN, TURN])
        axis = axes[:, -1]
        return axis * np.sign(axis[np.abs(axis).argmax()]), float(np.sqrt(variances[-1]))


def prior_spread(positions: int, accuracy_m: float, turn: bool = True, shift: bool = True) -> Array:
    """The prior of `Fit.pose`, as the symmetric root of its covariance. A zero holds its entry at zero."""
    return np.diag(np.repeat([TURN_PRIOR_RAD * turn, SHIFT_PRIOR_M * shift, *[accuracy_m] * positions], 3))


def from_tilts(model: Fit, surveys: Sequence[Survey], tilts: Array, spread: Array) -> Fit:
    """A first pose, from how far each position's phase slope, (P, 2) in direction cosines, is from the model's."""
    precision = 10 / model.panel.beam_width
    wanted = _slopes(model, surveys)[0] + tilts
    z = np.zeros(len(spread))
    for _ in range(4):
        slopes, jacobian = _slopes(model, surveys)
        rows = spread @ (jacobian * precision).reshape(len(z), -1)
        z += np.linalg.solve(rows @ rows.T + np.eye(len(z)), rows @ ((wanted - slopes) * precision).ravel() - z)
        model = replace(model, pose=spread @ z)
    return model


def fit_pose(model: Fit, surveys: Sequence[Survey], spread: Array, inflation: float = 1.0) -> Posed:
    """Gauss-Newton, from the model's pose."""
    z = np.linalg.lstsq(spread, model.pose, rcond=1e-9)[0]
    best, step = None, np.zeros(len(z))
    for _ in range(_STEPS):
        trial = replace(model, pose=spread @ (z + step))
        misfit, gradient, hessian = _linearized(trial, surveys)
        hessian = spread @ hessian @ spread / inflation + np.eye(len(z))
        covariance = spread @ np.linalg.solve(hessian, spread)
        posed = Posed(trial, misfit, float((z + step) @ (z + step)), covariance)
        if best is None or posed.cost(inflation) < best.cost(inflation):
            best, z = posed, z + step
            pull = spread @ gradient / inflation - z
            step = np.linalg.solve(hessian, pull)
        else:
            step /= 3
        if step @ pull < 0.05:
            break
    assert best is not None
    return best


def _slopes(model: Fit, surveys: Sequence[Survey]) -> tuple[Array, Array]:
    """The sum of the two ends' direction cosines, (P, 2), and its slopes by the pose, (n, P, 2)."""
    sums, slopes = [], []
    for index, survey in enumerate(surveys):
        ends, moves = model.ends(survey, index)
        lengths = np.linalg.norm(ends, axis=1, keepdims=True)
        rays = ends / lengths
        sums.append(rays.sum(0)[:2])
        slopes.append(((moves - rays * np.vecdot(moves, rays)[..., None]) / lengths).sum(1)[:, :2])
    return np.array(sums), np.stack(slopes, 1)


def _linearized(model: Fit, surveys: Sequence[Survey]) -> tuple[float, Array, Array]:
    """The misfit, and its half-gradient downhill and half-Hessian. Each position's noise level is fitted out."""
    count = len(model.pose)
    misfit, gradient, hessian = 0.0, np.zeros(count), np.zeros((count, count))
    for index, survey in enumerate(surveys):
        ends, moves = model.ends(survey, index)
        seen = model.seen(survey, model.basis(ends))
        samples, linear = survey.whiten(survey.samples), linear_columns(survey, seen[0])
        gain = complex(*np.linalg.lstsq(linear.T, samples)[0][:2])
        rows = less(linear, np.vstack([survey.whiten(gain * seen[1:]), samples]))
        slopes, residual = moves.reshape(count, 6) @ rows[:-1], rows[-1]
        variance = float(np.mean(residual**2)) + survey.floor / survey.along
        misfit += len(residual) * np.log(variance)
        gradient += slopes @ residual / variance
        hessian += slopes @ slopes.T / variance
    return misfit, gradient, hessian
