"""Cross-validation: fit without one position, and see how well that position is then predicted.

What a position left out disagrees on is what calibration cannot fix, mostly echoes on the user's leg. That and the
covariance of the pose give the scene's tolerances. The wiring, the states and the stuck elements come from all
positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from rishil.calibration.causes import BIAS, DELAY, POSITIONS, ROTATION, STATION
from rishil.calibration.fit import Fit, position_part
from rishil.calibration.gains import Gains, rough_gains, wavefront, wavefront_modes, with_smooth_part
from rishil.calibration.mistakes import measured_tilts
from rishil.calibration.pose import fit_pose, pose_from_waves, tilted_waves, wave_at
from rishil.calibration.surface import SurfaceFit
from rishil.calibration.survey import Survey, longest_surveys, position_count, same_position
from rishil.model.arrays import ComplexArray, RealArray, energy
from rishil.model.imperfections import element_deviations, smooth_modes
from rishil.model.measurement import Model
from rishil.model.scene import SPEED_OF_LIGHT_M_S
from rishil.model.tolerances import Tolerances

_MOST_FOLDS = 4  # with gains to fit; each costs as much as the fit itself
_MOST_FOLD_VALUES = 2**25  # slots times elements, over all folds: a few seconds
_SEARCH = 0.5  # of the range: how far a position that is left out may be found from where it was
_NO_FIX = 0.8  # the unexplained share at which a position counts as not found at all
_UNSURE = 2.0  # times the pose's variance if positions are wrong or unknown: a few values then tell their errors
_CUBIC_MARGIN = 3.0  # standard deviations by which smooth errors must exceed what noise and elements explain
_DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True)
class Fold:
    """One position, under a fit that did not see it."""

    known: bool  # whether its errors are against a position that was given, and rightly
    before_m: float  # the error of the position under the old scene; infinite if that explains nothing
    after_m: float
    turn_rad: float  # the turn of the surface that would cause the error of its direction
    unexplained: float  # the share of its signal that neither noise nor a smooth error accounts for
    rough_variance: float  # of each element's phase and of its log amplitude, as would leave that residual
    smooth_phases: RealArray  # in rad: the coefficients of its wavefront's error, of degree 2 and 3
    smooth_variances: RealArray  # what noise and the rough errors give each of those


@dataclass(frozen=True, eq=False)
class Validated:
    found: SurfaceFit
    gains: Gains | None  # None if the samples do not support them
    folds: list[Fold]
    tolerances: Tolerances

    @property
    def fit(self) -> Fit:
        return self.gains.fit if self.gains else self.found.fit

    @property
    def unexplained(self) -> float:
        return float(np.mean([fold.unexplained for fold in self.folds]))


def validate(model: Model, found: SurfaceFit, learn_gains: bool) -> Validated:
    """With a single position nothing can be left out. It is then judged without the new gains, which errs on the safe
    side: they may be that position's own echoes."""
    surveys, folds = found.surveys, []
    gains = with_smooth_part(found.rough, found.fit, surveys) if found.rough and learn_gains else None
    values = sum(len(survey.profiles) for survey in surveys) * found.declared.declared.elements
    count = min(_MOST_FOLDS, 1 + _MOST_FOLD_VALUES // values) if found.varied else len(surveys)
    for survey in sorted(longest_surveys(surveys), key=lambda survey: survey.known)[-count:]:
        fit, others = found.fit, [other for other in surveys if not same_position(other, survey)]
        if others:
            fit = fit_pose(fit, others, found.inflation) if survey.known else fit
            fit = with_smooth_part(rough_gains(fit, others), fit, others).fit if gains and gains.learned else fit
        folds.append(_fold(model, found, fit, survey))
    return Validated(found, gains, folds, _tolerances(model, found, gains, folds))


def _fold(model: Model, found: SurfaceFit, fit: Fit, survey: Survey) -> Fold:
    known = fit.is_as_given(survey)
    if not known or (found.varied and found.fit.cause.accuracy_m > found.fit.stated.accuracy_m):
        survey = replace(survey, position_m=found.fit.position(survey))
    old, seen = _with_free_position(model, found.declared, survey, _SEARCH), survey
    old.pose[DELAY] = model.extra_path_m or 0.0
    if model.extra_path_m is None:
        seen = replace(survey, path_m=None)
    if found.varied:
        old = pose_from_waves(old, [seen], tilted_waves(old, [seen], measured_tilts(old, [seen])))
    old, located = fit_pose(old, [seen], 1.0), fit_pose(_with_free_position(model, fit, survey, _SEARCH), [survey], 1.0)
    before_m, after_m = (float(np.linalg.norm(each.pose[position_part(survey)])) for each in (old, located))
    # The wavefront is judged in the direction that fits, but at the known range: its curvature is what makes errors.
    fit = fit_pose(_with_free_position(model, fit, survey, 0.0), [replace(survey, path_m=None)], 1.0)
    gain, survey = fit.explain(survey)
    residual = None
    phases: RealArray = np.zeros(0)
    variances: RealArray = np.zeros(0)
    if found.varied:
        modes, degrees = wavefront_modes(fit)
        front, curved = wavefront(fit, survey, modes), degrees[1:] > 1
        residual, phases, variances = front.residual, front.shape.imag[curved], front.variances[curved]
    excess = survey.beyond_noise(residual)
    rough_variance = excess / (2 * _scattered_power(fit, survey, gain * fit.steering(survey)) + 1e-30)
    return Fold(
        known=known,
        before_m=before_m if old.explain(survey)[1].unexplained < _NO_FIX else np.inf,
        after_m=after_m,
        turn_rad=_equivalent_turn_rad(fit, survey),
        unexplained=excess / (excess + survey.power + 1e-30),
        rough_variance=rough_variance,
        smooth_phases=phases,
        smooth_variances=variances + rough_variance / fit.line_count,
    )


def _equivalent_turn_rad(fit: Fit, survey: Survey) -> float:
    """A turn by a small angle changes the user's direction cosines by that angle times |cos θ_user + cos θ_station|,
    with each θ taken from the normal. Behind a transmissive surface the two cancel, and the user's is used alone."""
    panel = fit.panel
    given, found, station = panel.rays(np.array([survey.position_m, fit.position(survey), panel.source_m]))[1][:, 0]
    return float(np.linalg.norm((found - given)[:2]) / (given[2] + max(station[2], 0)))


def _with_free_position(model: Model, fit: Fit, survey: Survey, along_range: float) -> Fit:
    """`fit` with everything held but this position, which starts where it was said to be. A coordinate that the
    region fixes is held too."""
    ray, part = survey.position_m - fit.panel.centre_m, position_part(survey)
    radial, free = np.outer(ray, ray) / (ray @ ray), np.diag(np.isin(range(3), model.free_axes))
    prior, pose = np.zeros_like(fit.prior), fit.pose.copy()
    prior[part, part] = free @ (_SEARCH * (np.eye(3) - radial) + along_range * radial) @ free * np.linalg.norm(ray)
    pose[part], pose[BIAS] = 0, 0
    return replace(fit, prior=prior, pose=pose)


def _scattered_power(fit: Fit, survey: Survey, channel: ComplexArray) -> float:
    """The variance of the samples that independent relative errors of the elements, of variance 1, would cause."""
    _, weights = next(fit.weights(survey))
    return float(energy(channel) * fit.states.var() if len(weights) < 8 else weights.var(0) @ np.abs(channel) ** 2)


def _tolerances(model: Model, found: SurfaceFit, gains: Gains | None, folds: Sequence[Fold]) -> Tolerances:
    """Each is what the folds disagree on, or what the calibration could not see, whichever is larger."""
    count, stated, fit = position_count(found.surveys), model.tolerances, found.fit
    # n scattered values understate their own spread. This is the variance of Student's t over that of the normal.
    few = (count + 2) / count
    unseen, coupling, smooth = (
        np.square(element_deviations(stated)),
        stated.coupling,
        np.radians(stated.smooth_deg) ** 2,
    )
    if gains and count > 1:
        unseen = np.full(2, gains.rough_variance) if gains.rough_prior else np.minimum(unseen, gains.rough_variance)
        deviation = np.sqrt(gains.coupling_variance)
        coupling = deviation if gains.fit.coupling else min(coupling, 2 * deviation)
        smooth = 0.0
    amplitude, phase = np.sqrt(np.maximum(unseen, np.mean([fold.rough_variance for fold in folds])))

    phases = np.concatenate([fold.smooth_phases for fold in folds])
    variances = np.concatenate([fold.smooth_variances for fold in folds])
    if len(phases) and np.mean(phases**2 / variances) > 1 + _CUBIC_MARGIN * np.sqrt(2 / len(phases)):
        modes = len(wavefront_modes(found.fit)[0]) - 1
        smooth = max(smooth, few * modes * np.mean(phases**2 - variances))

    rotation, station, curvature, path = _pose_variances(model, found)
    if not fit.stated.known:
        station = max(station, stated.position_m**2)
    known = [survey for survey in found.surveys if fit.is_as_given(survey)]
    if not found.varied and position_count(known) > 1:
        # No wavefront shows the echoes, so the scatter of the known positions stands for all errors.
        scatter = few * np.mean([fold.turn_rad**2 for fold in folds if fold.known])
        rotation, station = max(scatter, np.radians(stated.turn_deg) ** 2), fit.stated.accuracy_m**2
        excess_m = [s.path_m - fit.panel.free_path_m(s.position_m) for s in known if s.path_m]
        path = station / len(known) + few * np.var(excess_m, ddof=1) if excess_m else 0.0
    limited = {
        "element_deg": min(np.degrees(phase), 180),
        "element_db": min(amplitude * _DB_PER_NEPER, 20),
        "coupling": min(coupling, 1),
        "position_m": min(np.sqrt(station), 100),
        "turn_deg": min(np.degrees(np.sqrt(rotation)), 90),
        "smooth_deg": min(np.degrees(np.sqrt(max(smooth, curvature))), 180),
        "delay_s": np.sqrt(path) / SPEED_OF_LIGHT_M_S,
    }
    return Tolerances(**{key: float(f"{value:.2g}") for key, value in limited.items()})


def _pose_variances(model: Model, found: SurfaceFit) -> RealArray:
    """The variances of the rotation, the station's position, the smooth errors and the path's length that give a
    user's wavefront the error that the pose's covariance gives it. They are means over the middle of the region.

    The rotation stands for the tilt. It tilts nothing behind a transmissive surface, where the station does.
    """
    fit, (_, degrees) = found.fit, smooth_modes(found.fit.declared)
    points = [fit.position(survey) for survey in found.surveys]
    if region := model.region:
        corners = (
            np.array(list(product(*zip(region.min_m, region.max_m, strict=True))))
            + np.add(region.min_m, region.max_m) / 2
        ) / 2
        points = list(corners[fit.panel.faces(corners)]) or points
    covariance, variances = found.estimate.covariance[: POSITIONS.start, : POSITIONS.start], np.zeros(4)
    reflects, (tilts, curves) = fit.panel.faces(fit.panel.source_m), (np.append(degrees == d, False) for d in (1, 2))
    for point in points:
        slopes = wave_at(fit, point)[1]
        errors, unit = slopes.T @ covariance @ slopes, slopes[ROTATION if reflects else STATION, tilts]
        variances[0 if reflects else 1] += np.trace(np.linalg.pinv(unit.T @ unit) @ errors[np.ix_(tilts, tilts)]) / max(
            tilts.sum(), 1
        )
        variances[2] += len(degrees) * errors.diagonal()[curves].max(initial=0)
        variances[3] += errors[-1, -1] * (found.surveys[0].path_m is not None)
    unsure = fit.cause.accuracy_m > fit.stated.accuracy_m or fit.cause.mistake == "position" or not fit.stated.known
    return np.maximum(variances, 0) / len(points) * (_UNSURE if unsure else 1)
