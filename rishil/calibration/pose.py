"""The geometry of one surface: one joint fit of its pose, the delay and every position, known or not.

Each survey is reduced to the smooth phase of its wavefront and the length of its path. The cost is their misfit,
−2 ln likelihood, plus |z|², with pose = prior · z. An error of the model, such as an echo, repeats in every slot and
does not average out as noise does; the inflation says by how much it raises the variance of whatever is fitted.

Which prior holds is not known. The causes of `causes.py` are compared by their evidence: the least cost, plus
ln det(1 + prior · information · prior) for the freedom that each takes, plus its penalty.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.calibration.causes import BIAS, DELAY, PITCH, POSITIONS, ROTATION, Cause, mistakes_of, with_all_sizes
from rishil.calibration.fit import Fit, linear_columns, position_part, residual_of
from rishil.calibration.survey import LEAST_STRETCH, Survey
from rishil.estimator.solver import Linearized, Problem, solve
from rishil.model.arrays import RealArray
from rishil.model.blocks import Block, Blocks, Effect
from rishil.model.forward import pose_slopes
from rishil.model.imperfections import smooth_modes

_MOST_STEPS = 12
_CONVERGED_CHI2 = 0.05
_PEAK_RAD = np.array([0.18, 0.6])  # the search's FFT tells a tilt to a tenth of the beam, and other modes barely
_LEAST_PATH_ERROR_M = 0.001  # an antenna's delay changes this much with the direction
_LOOSE_M = 0.05  # the tilts of the search find larger errors of a position
_ROTATION_CHI2 = 21.0  # three degrees of freedom, at 1 in 10,000
_MOST_MISTAKES = 6  # that are tried with every accuracy
RIVAL_CAUSE_CHI2 = 6.0  # a cause within this of the best, or 5 % as likely, is not ruled out


@dataclass(frozen=True, eq=False)
class Wave:
    """One survey's misfit is misfit − 2 · score · d + d · information · d, where d is `wave_at` less `values`."""

    values: RealArray  # (K + 1,)
    information: RealArray
    score: RealArray
    misfit: float = 0.0


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    fit: Fit
    cost: float  # −2 ln of the evidence
    covariance: RealArray  # the mean squared error of `fit.pose`, over all causes that are not ruled out
    causes: list[Cause]  # those

    def least_certain_rotation(self) -> tuple[RealArray, float]:
        """The axis about which the rotation is least certain, and its standard deviation in rad."""
        variances, axes = np.linalg.eigh(self.covariance[ROTATION, ROTATION])
        axis = axes[:, -1]
        return axis * np.sign(axis[np.abs(axis).argmax()]), float(np.sqrt(max(variances[-1], 0)))


def wave_at(fit: Fit, point: RealArray) -> tuple[RealArray, RealArray, RealArray]:
    """The phase in rad of each of K smooth modes at `point`, and then the path's length in m, (K + 1,). Also their
    slopes by the pose less its positions, and by the point, (3, K + 1)."""
    panel, (modes, _) = fit.panel, smooth_modes(fit.declared)
    to_phase = -panel.wavenumber * modes.T / panel.present.sum()
    paths_m = panel.path_differences(point[None])[0][0] + panel.source_path_m
    values = np.append(paths_m @ to_phase, panel.free_path_m(point) + fit.pose[DELAY])
    geometry = pose_slopes(panel, point)
    geometry[PITCH] /= 1 + fit.pose[PITCH, None]  # the errors are relative to the declared pitch
    geometry = np.column_stack([geometry @ to_phase, geometry.mean(1)])
    slopes = np.vstack([geometry[:-3], np.zeros((BIAS.stop - DELAY.start, len(values)))])
    slopes[DELAY, -1], slopes[BIAS, :-1] = 1, np.eye(BIAS.stop - BIAS.start, len(modes))
    return values + fit.pose[BIAS] @ slopes[BIAS], slopes, geometry[-3:]


def fit_pose(fit: Fit, surveys: Sequence[Survey], inflation: float) -> Fit:
    """The most probable pose under the prior of `fit`, from its pose."""
    return _solved(fit, surveys, lambda trial: _waves(trial, surveys, inflation))[0]


def tilted_waves(fit: Fit, surveys: Sequence[Survey], tilts: RealArray) -> list[Wave]:
    """Waves that are tilted against those of `fit` by `tilts`, (P, 2), in direction cosines along right and up."""
    panel, (modes, degrees) = fit.declared, smooth_modes(fit.declared)
    phases = panel.wavenumber * tilts @ panel.offsets_m @ modes.T / panel.present.sum()
    information = np.diag(np.append(_PEAK_RAD[np.minimum(degrees, 2) - 1] ** -2.0, 0))
    return [
        Wave(wave_at(fit, fit.position(survey))[0] + np.append(phase, 0), information, 0 * information[0])
        for survey, phase in zip(surveys, phases, strict=True)
    ]


def pose_from_waves(fit: Fit, surveys: Sequence[Survey], waves: Sequence[Wave]) -> Fit:
    """`fit_pose` without the samples. It is quick, and finds the pose from far away."""
    return _solved(fit, surveys, lambda _: waves)[0]


def likeliest_cause(fit: Fit, surveys: Sequence[Survey], waves: Sequence[Wave]) -> PoseEstimate:
    """`fit` under the cause of the best evidence, with all that is linearized at its pose, which is not yet moved."""
    misfit, gradient, hessian = _linearized(fit, surveys, waves)

    def weighed(causes: Sequence[Cause]) -> tuple[RealArray, RealArray, RealArray, RealArray]:
        roots = np.array([cause.prior(fit.stated, fit.bias_rad) for cause in causes])
        systems = np.eye(len(gradient)) + roots @ hessian @ roots
        z = np.linalg.solve(systems, (roots @ (gradient + hessian @ fit.pose))[..., None])[..., 0]
        steps = np.matvec(roots, z) - fit.pose
        costs = misfit + np.vecdot(steps, steps @ hessian - 2 * gradient) + np.vecdot(z, z)
        return costs + np.linalg.slogdet(systems)[1] + [c.penalty(fit.stated) for c in causes], steps, roots, systems

    plain, *mistakes = mistakes_of(fit.stated)
    likely = [mistakes[i] for i in np.argsort(weighed(mistakes)[0])[:_MOST_MISTAKES]]
    costs, steps, roots, systems = weighed(causes := with_all_sizes([plain, *likely], fit.stated))
    # The pitch and the station are rewritten only if nothing else could be the cause.
    best = np.argmin(costs + [RIVAL_CAUSE_CHI2 * (cause.mistake in ("pitch", "station")) for cause in causes])
    kept = np.flatnonzero(costs <= costs[best] + RIVAL_CAUSE_CHI2)
    kept = kept[np.argsort(costs[kept])]
    weights, apart = np.exp((costs.min() - costs[kept]) / 2), steps[kept] - steps[best]
    squares = roots[kept] @ np.linalg.solve(systems[kept], roots[kept]) + apart[:, None] * apart[..., None]
    covariance = np.tensordot(weights / weights.sum(), squares, 1)
    return PoseEstimate(fit.under(causes[best]), float(costs[best]), covariance, [causes[i] for i in kept])


def best_pose(fit: Fit, surveys: Sequence[Survey], inflation: float) -> PoseEstimate:
    """The likeliest cause, and the pose under it. The cost is infinite if that pose is impossible."""
    # Samples that a wrong position explains badly would pass for noisy ones. So where there are enough of them, they
    # are linearized with every position free to follow its own.
    many = min(len(survey.profiles) for survey in surveys) >= LEAST_STRETCH
    loose = replace(fit.cause, accuracy_m=max(fit.cause.accuracy_m, _LOOSE_M * many))
    waves = _waves(fit := fit_pose(fit.under(loose), surveys, inflation), surveys, inflation)
    for _ in range(3):  # a large mistake can only be weighed near its own pose
        before, found = fit.cause, likeliest_cause(fit, surveys, waves)
        fit = pose_from_waves(found.fit, surveys, waves)
        if (before.mistake, before.position) == (fit.cause.mistake, fit.cause.position):
            break
    panel, declared = fit.panel, fit.declared
    possible = panel.faces(panel.source_m) == declared.faces(declared.source_m) and fit.pose[PITCH].min() > -1
    return replace(found, fit=fit, cost=found.cost if possible else np.inf)


def without_needless_rotation(
    found: PoseEstimate, surveys: Sequence[Survey], inflation: float, exact: bool
) -> PoseEstimate:
    """The pose with a rotation only if a likelihood ratio test calls for one; its covariance always allows for one.
    If `exact`, any tilt beyond the noise counts as a rotation, even one within the positions' accuracy."""
    if not found.fit.stated.known:  # the rotation then rests on its prior, and the small step from it is kept
        return found
    fit, waves = found.fit, _waves(found.fit, surveys, inflation)
    cause = replace(fit.cause, rotation_rad=0.0, accuracy_m=0.0 if exact else fit.cause.accuracy_m)
    (_, cost), (still, still_cost) = (_solved(each, surveys, lambda _: waves) for each in (fit, fit.under(cause)))
    return (
        found
        if still_cost - cost > _ROTATION_CHI2
        else replace(found, fit=replace(still, cause=fit.cause, prior=fit.prior))
    )


def _solved(fit: Fit, surveys: Sequence[Survey], waves_of: Callable[[Fit], Sequence[Wave]]) -> tuple[Fit, float]:
    """The pose of least cost, and that cost. What the prior does not free keeps its value."""
    start = np.linalg.lstsq(fit.prior, fit.pose, rcond=1e-12)[0]

    def moved(z: RealArray) -> Fit:
        return replace(fit, pose=fit.pose + fit.prior @ (z - start))

    def linearize(values: RealArray) -> Linearized:
        cost, gradient, hessian = _linearized(trial := moved(values[0]), surveys, waves_of(trial))
        return np.array([cost]), gradient[None] @ fit.prior, (fit.prior @ hessian @ fit.prior)[None]

    blocks = Blocks(
        Block("pose", POSITIONS.start, Effect.ELEMENTS, precision=1.0),
        Block("positions", len(start) - POSITIONS.start, Effect.POSITION, precision=1.0),
    )
    found = solve(Problem(blocks, linearize), start[None], _CONVERGED_CHI2, _MOST_STEPS)
    best = moved(found.values[0])
    for survey in surveys:  # a position's mirror image behind the surface has the same wave, and a step may land there
        height_m = (best.position(survey) - best.panel.centre_m) @ best.panel.axes[2]
        best.pose[position_part(survey)] -= 2 * min(height_m, 0) * best.panel.axes[2]
    return best, float(found.cost[0])


def _linearized(fit: Fit, surveys: Sequence[Survey], waves: Sequence[Wave]) -> tuple[float, RealArray, RealArray]:
    """The misfit, minus half its gradient, and half its Hessian."""
    misfit, gradient, hessian = 0.0, np.zeros(len(fit.pose)), np.zeros_like(fit.prior)
    for survey, wave in zip(surveys, waves, strict=True):
        values, *parts = wave_at(fit, fit.position(survey))
        entries, slopes, apart = np.r_[: POSITIONS.start, position_part(survey)], np.vstack(parts), values - wave.values
        misfit += wave.misfit + float(apart @ (wave.information @ apart - 2 * wave.score))
        gradient[entries] += slopes @ (wave.score - wave.information @ apart)
        hessian[np.ix_(entries, entries)] += slopes @ wave.information @ slopes.T
    return misfit, gradient, hessian


def _waves(fit: Fit, surveys: Sequence[Survey], inflation: float) -> list[Wave]:
    """The samples, linearized at `fit`. β and s are eliminated by variable projection, and the noise level too."""
    modes, waves = smooth_modes(fit.declared)[0] * (-1j if fit.conjugated else 1j), []
    for survey in surveys:
        steering = fit.steering(survey)
        signals = fit.project(survey, np.vstack([steering, steering * modes]))
        samples, linear = survey.whiten(survey.samples), linear_columns(survey, signals[0])
        gain = complex(*np.linalg.lstsq(linear.T, samples)[0][:2])
        rows = residual_of(np.vstack([survey.whiten(gain * signals[1:]), samples]), linear)
        variance = float(np.mean(rows[-1] ** 2)) + survey.floor / survey.radial_variance
        dof = (len(samples) - len(linear)) / inflation
        products = rows @ rows.T * dof / len(samples) / variance
        information, score = products.copy(), np.append(products[-1, :-1], 0)
        information[-1], information[:, -1] = 0, 0
        values = wave_at(fit, fit.position(survey))[0]
        values[:-1] -= fit.pose[BIAS][: len(modes)]  # the steering vector has no bias
        if survey.path_m is not None:
            values[-1], information[-1, -1] = (
                survey.path_m,
                1 / (survey.path_variance + _LEAST_PATH_ERROR_M**2),
            )
        waves.append(Wave(values, information, score, dof * np.log(variance)))
    return waves
