"""The geometry of one surface: the most probable `Fit.pose`, given the samples and its prior.

The cost is misfit / inflation + |z|², with pose = prior · z. The misfit is −2 ln likelihood. An error of the model,
such as an echo, repeats in every slot and does not average out as noise does; the inflation says by how much it raises
the variance of whatever is fitted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.calibration.fit import (
    PITCH,
    POSITIONS,
    SHIFT,
    STATION,
    TURN,
    Fit,
    linear_columns,
    position_part,
    residual_of,
)
from rishil.calibration.survey import Survey
from rishil.estimator.solver import Linearized, Problem, solve
from rishil.model.arrays import IntArray, RealArray
from rishil.model.blocks import UNBOUNDED, Block, Blocks, Effect
from rishil.model.forward import pose_slopes

# Standard deviations before anything is measured.
TURN_PRIOR_RAD = float(np.radians(5))  # a surface that was aligned by eye
SHIFT_PRIOR_M = 0.05
_STATION_PRIOR = 0.3  # of its range, if it is misplaced
_PITCH_PRIOR = 0.1 * np.ones((2, 2)) + 0.03 * np.eye(2)  # if it is wrong, then mostly by one factor in both directions

_MOST_STEPS = 12
_CONVERGED_CHI2 = 0.05
_TILT_STEPS_A_BEAM = 10  # a peak of the search's FFT is good to about a tenth of the beam's width
_TURN_CHI2 = 21.0  # three degrees of freedom, at 1 in 10,000


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    fit: Fit
    cost: float
    covariance: RealArray  # of `fit.pose`

    def least_certain_turn(self) -> tuple[RealArray, float]:
        """The axis about which the turn is least certain, and its standard deviation in rad."""
        variances, axes = np.linalg.eigh(self.covariance[TURN, TURN])
        axis = axes[:, -1]
        return axis * np.sign(axis[np.abs(axis).argmax()]), float(np.sqrt(max(variances[-1], 0)))


def with_free_parts(fit: Fit, accuracy_m: float, *parts: slice) -> Fit:
    """`fit` with a prior that frees `parts` of the pose, and each known position by `accuracy_m`."""
    station_m = _STATION_PRIOR * np.linalg.norm(fit.station_m - fit.declared.centre_m)
    prior = np.zeros_like(fit.prior)
    prior[POSITIONS, POSITIONS] = accuracy_m * np.eye(len(prior) - POSITIONS.start)
    for part, size in ((TURN, TURN_PRIOR_RAD), (SHIFT, SHIFT_PRIOR_M), (STATION, station_m)):
        prior[part, part] = size * np.eye(3) * (part in parts)
    prior[PITCH, PITCH] = _PITCH_PRIOR * (PITCH in parts)
    return replace(fit, prior=prior)


def is_free(fit: Fit, part: slice) -> bool:
    return bool(fit.prior[part].any())


def position_count(surveys: Sequence[Survey]) -> int:
    """How many distinct positions there are."""
    return len({tuple(survey.position_m) for survey in surveys})


def fit_pose(fit: Fit, surveys: Sequence[Survey], inflation: float) -> PoseEstimate:
    """From the pose of `fit`. β and s are eliminated by variable projection."""

    def linearized(trial: Fit) -> tuple[float, RealArray, RealArray]:
        misfit, gradient, hessian = _linearized(trial, surveys)
        return misfit / inflation, gradient / inflation, hessian / inflation

    return _solved(fit, linearized)


def pose_from_tilts(fit: Fit, surveys: Sequence[Survey], tilts: RealArray, steps: int = 4) -> tuple[Fit, float]:
    """A first pose and its cost, from the tilt of each position's wavefront against that of `fit`: (P, 2), in
    direction cosines along right and up. No sample is used, so this is quick."""
    precision = _TILT_STEPS_A_BEAM / fit.declared.beam_width
    wanted = _tilts(fit, surveys)[0] + tilts

    def linearized(trial: Fit) -> tuple[float, RealArray, RealArray]:
        present, slopes = _tilts(replace(trial, pose=fit.pose + trial.pose), surveys)
        rows, errors = (slopes * precision).reshape(len(slopes), -1), ((wanted - present) * precision).ravel()
        return float(errors @ errors), rows @ errors, rows @ rows.T

    change = _solved(replace(fit, pose=0 * fit.pose), linearized, steps)
    return replace(fit, pose=fit.pose + change.fit.pose), change.cost


def _solved(
    fit: Fit, linearized: Callable[[Fit], tuple[float, RealArray, RealArray]], steps: int = _MOST_STEPS
) -> PoseEstimate:
    """The pose of least χ², prior included. Entries that the prior does not free keep their values."""
    root = np.linalg.pinv(fit.prior, rcond=1e-9, hermitian=True)
    held = ~fit.prior.any(1)
    low, high = (np.where(held, fit.pose, side * UNBOUNDED) for side in (-1, 1))

    def linearize(values: RealArray) -> Linearized:
        cost, gradient, hessian = linearized(replace(fit, pose=values[0].copy()))
        return np.array([cost]), gradient[None], hessian[None]

    blocks = Blocks(Block("pose", len(fit.pose), Effect.ELEMENTS, None, low, high, root @ root))
    found = solve(Problem(blocks, linearize), fit.pose[None], _CONVERGED_CHI2, steps)
    covariance, free = np.zeros_like(fit.prior), np.ix_(~held, ~held)
    covariance[free] = np.linalg.inv(found.hessian[0][free])
    return PoseEstimate(replace(fit, pose=found.values[0]), float(found.cost[0]), covariance)


def simplest_pose(
    fit: Fit, surveys: Sequence[Survey], accuracy_m: float, inflation: float, exact: bool
) -> PoseEstimate:
    """The pose with a turn only if a likelihood ratio test calls for one; its covariance always allows for one.
    If `exact`, any tilt beyond the noise counts as a turn, even one within the positions' accuracy."""

    def fitted(start: Fit, accuracy_m: float, *parts: slice) -> PoseEstimate:
        start = with_free_parts(start, accuracy_m, *parts, *(part for part in (STATION, PITCH) if is_free(fit, part)))
        return fit_pose(replace(start, pose=start.pose * start.prior.any(1)), surveys, inflation)

    # Each position gives two angles, so fewer than three cannot tell a shift from a turn.
    if is_free(fit, SHIFT) and position_count(surveys) >= 3:
        return fit_pose(fit, surveys, inflation)
    turned = fitted(fit, accuracy_m, TURN)
    if position_count(surveys) == 1:
        # One position barely sees a turn about the bisector of its two rays. Unless that turn stands out of its
        # noise, the surface is taken to be about as askew around that axis as around the other two.
        (axis, deviation_rad), turn = turned.least_certain_turn(), turned.fit.pose[TURN]
        along = axis @ turn
        likely_rad = np.sqrt(np.max([(turn @ turn - along**2) / 2, along**2 - 9 * deviation_rad**2, 1e-12]))
        prior = turned.fit.prior.copy()
        prior[TURN, TURN] -= max(TURN_PRIOR_RAD - likely_rad, 0) * np.outer(axis, axis)
        turned = replace(fit_pose(replace(turned.fit, prior=prior), surveys, inflation), covariance=turned.covariance)
    still = fitted(fit, 0.0 if exact else accuracy_m)
    return turned if still.cost - turned.cost > _TURN_CHI2 else replace(still, covariance=turned.covariance)


def _entries(survey: Survey) -> IntArray:
    """The 14 entries of the pose that bear on one survey."""
    return np.r_[: POSITIONS.start, position_part(survey)]


def _path_slopes(fit: Fit, survey: Survey) -> RealArray:
    """∂L_m/∂pose, (14, M), of the path L_m = |p − x_m| + |p_BS − x_m| over each element, less its mean."""
    slopes = pose_slopes(fit.panel, fit.position(survey))
    slopes[PITCH] /= 1 + fit.pose[PITCH, None]  # the errors are relative to the declared pitch
    return slopes - slopes.mean(1, keepdims=True)


def _tilts(fit: Fit, surveys: Sequence[Survey]) -> tuple[RealArray, RealArray]:
    """The slope of the plane that fits −L_m best at each position, (P, 2), and its slopes by the pose, (n, P, 2)."""
    offsets, panel = fit.declared.offsets_m, fit.panel
    plane = -(offsets / ((offsets**2).sum(1, keepdims=True) + 1e-30)).T
    paths = panel.path_differences(np.array([fit.position(survey) for survey in surveys]))[0] + panel.source_path_m
    slopes = np.zeros((len(fit.pose), len(surveys), 2))
    for index, survey in enumerate(surveys):
        slopes[_entries(survey), index] = _path_slopes(fit, survey) @ plane
    return paths @ plane, slopes


def _linearized(fit: Fit, surveys: Sequence[Survey]) -> tuple[float, RealArray, RealArray]:
    """The misfit, minus half its gradient, and half its Hessian. Each position's noise level is fitted out."""
    misfit, gradient, hessian = 0.0, np.zeros(len(fit.pose)), np.zeros_like(fit.prior)
    phase_per_m = fit.panel.wavenumber * (1j if fit.conjugated else -1j)
    for survey in surveys:
        free = fit.prior[_entries(survey)].any(1)
        entries, steering = _entries(survey)[free], fit.steering(survey)
        signals = fit.project(survey, np.vstack([steering, steering * phase_per_m * _path_slopes(fit, survey)[free]]))
        samples, linear = survey.whiten(survey.samples), linear_columns(survey, signals[0])
        gain = complex(*np.linalg.lstsq(linear.T, samples)[0][:2])
        rows = residual_of(np.vstack([survey.whiten(gain * signals[1:]), samples]), linear)
        slopes, residual = rows[:-1], rows[-1]
        variance = float(np.mean(residual**2)) + survey.floor / survey.radial_variance
        misfit += (len(residual) - len(linear)) * np.log(variance)
        gradient[entries] += slopes @ residual / variance * (1 - len(linear) / len(residual))
        hessian[np.ix_(entries, entries)] += slopes @ slopes.T / variance * (1 - len(linear) / len(residual))
    return misfit, gradient, hessian
