"""Cross-validation: fit without one position, and see how well that position is then predicted.

What a position left out disagrees on is what calibration cannot fix, mostly echoes on the user's leg. That gives the
scene's tolerances. The wiring, the states and the stuck elements come from all positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.calibration.delay import excess_paths_m, period_m
from rishil.calibration.fit import TURN, Fit, position_part
from rishil.calibration.gains import Gains, fit_gains, wavefront, wavefront_modes
from rishil.calibration.mistakes import measured_tilts
from rishil.calibration.pose import fit_pose, pose_from_tilts, position_count
from rishil.calibration.surface import SurfaceFit
from rishil.calibration.survey import Survey, longest_surveys
from rishil.model.arrays import ComplexArray, RealArray, energy, phasor
from rishil.model.imperfections import element_deviations
from rishil.model.measurement import Model
from rishil.model.scene import SPEED_OF_LIGHT_M_S
from rishil.model.tolerances import Tolerances

_MOST_FOLDS = 4  # with gains to fit; each costs as much as the fit itself
_MOST_FOLD_VALUES = 2**25  # slots times elements, over all folds: a few seconds
_SEARCH = 0.5  # of the range: how far a position that is left out may be found from where it was
_NO_FIX = 0.8  # the unexplained share at which a position counts as not found at all
_TURN_SHARE = 0.3  # of the least certain turn; fixes feel it only as far as they lie off the known positions
_CUBIC_MARGIN = 3.0  # standard deviations by which smooth errors must exceed what noise and elements explain
_DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True)
class Fold:
    """One position, under a fit that did not see it."""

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
    excess_paths_m: RealArray | None  # (P,): the delay beyond free space at each position; None without a band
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
    gains = fit_gains(found.fit, surveys) if learn_gains else None
    paths_m = (
        _excess_paths_m(model, found.fit, longest_surveys(surveys))
        if model.wideband and not found.fit.conjugated
        else None
    )
    values = sum(len(survey.profiles) for survey in surveys) * found.declared.declared.elements
    count = min(len(surveys), _MOST_FOLDS, 1 + _MOST_FOLD_VALUES // values) if found.varied else len(surveys)
    for survey in longest_surveys(surveys)[-count:]:
        others = [other for other in surveys if not np.array_equal(other.position_m, survey.position_m)]
        fit, range_errors_m = found.fit, [None, None]
        if others:
            fit = fit_pose(_with_likely_turn(fit), others, found.inflation).fit
            fit = fit_gains(fit, others).fit if gains and gains.learned else fit
        if others and paths_m is not None:
            before = None if model.delay_s is None else paths_m[survey.number] - model.delay_s * SPEED_OF_LIGHT_M_S
            range_errors_m = [before, paths_m[survey.number] - paths_m[[other.number for other in others]].mean()]
        folds.append(_fold(model, found, fit, survey, *range_errors_m))
    return Validated(found, gains, folds, paths_m, _tolerances(model.tolerances, found, gains, folds, paths_m))


def _with_likely_turn(fit: Fit) -> Fit:
    """Two positions leave one axis of the turn nearly open, where three fix it. So that a fold's error is not mostly
    that, its prior is told how large the turn is, though not about which axis."""
    prior = fit.prior.copy()
    prior[TURN, TURN] = np.eye(3) * np.linalg.norm(fit.pose[TURN]) / np.sqrt(3)
    return replace(fit, prior=prior)


def _excess_paths_m(model: Model, fit: Fit, surveys: Sequence[Survey]) -> RealArray:
    matched = []
    for survey in surveys:
        free_space_m = fit.panel.ranges(survey.position_m) + fit.panel.source_range_m
        matched.append(fit.spectra(survey)[2] * phasor(model.wavenumbers * free_space_m))
    # Cables only add delay, so of a period's lengths few are negative, unless the scene says otherwise.
    near_m = 0.4 * period_m(model.wavenumbers) if model.delay_s is None else model.delay_s * SPEED_OF_LIGHT_M_S
    return excess_paths_m(matched, model.wavenumbers, near_m)


def _fold(
    model: Model, found: SurfaceFit, fit: Fit, survey: Survey, range_before_m: float | None, range_after_m: float | None
) -> Fold:
    """The range errors come from the delay. Where they are None, the wavefront's curvature gives the range."""
    range_m = float(fit.panel.ranges(survey.position_m))
    old = _with_free_position(model, found.declared, survey, _SEARCH * range_m)
    if found.varied:
        old = pose_from_tilts(old, [survey], measured_tilts(old, [survey]))[0]
    old = fit_pose(old, [survey], 1.0).fit
    before_m = _error_m(old, survey, range_before_m) if old.explain(survey)[1].unexplained < _NO_FIX else np.inf
    located = fit_pose(_with_free_position(model, fit, survey, _SEARCH * range_m), [survey], 1.0).fit
    # The wavefront is judged in the direction that fits, but at the known range: its curvature is what makes errors.
    fit = fit_pose(_with_free_position(model, fit, survey, 0.0), [survey], 1.0).fit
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
        before_m=before_m,
        after_m=_error_m(located, survey, range_after_m),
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


def _with_free_position(model: Model, fit: Fit, survey: Survey, along_range_m: float) -> Fit:
    """`fit` with everything held but this position, which starts where it was said to be. A coordinate that the
    region fixes is held too."""
    ray, part = survey.position_m - fit.panel.centre_m, position_part(survey)
    radial, free = np.outer(ray, ray) / (ray @ ray), np.diag(np.isin(range(3), model.free_axes))
    prior, pose = np.zeros_like(fit.prior), fit.pose.copy()
    prior[part, part] = free @ (_SEARCH * np.linalg.norm(ray) * (np.eye(3) - radial) + along_range_m * radial) @ free
    pose[part] = 0
    return replace(fit, prior=prior, pose=pose)


def _error_m(fit: Fit, survey: Survey, range_error_m: float | None) -> float:
    ray = fit.position(survey) - fit.panel.centre_m
    if range_error_m is not None:
        ray *= (fit.panel.ranges(survey.position_m) + range_error_m) / np.linalg.norm(ray)
    return float(np.linalg.norm(fit.panel.centre_m + ray - survey.position_m))


def _scattered_power(fit: Fit, survey: Survey, channel: ComplexArray) -> float:
    """The variance of the samples that independent relative errors of the elements, of variance 1, would cause."""
    _, weights = next(fit.weights(survey))
    return float(energy(channel) * fit.states.var() if len(weights) < 8 else weights.var(0) @ np.abs(channel) ** 2)


def _tolerances(
    stated: Tolerances, found: SurfaceFit, gains: Gains | None, folds: Sequence[Fold], paths_m: RealArray | None
) -> Tolerances:
    """Each is what the folds disagree on, or what the calibration could not see, whichever is larger."""
    count, accuracy_m = position_count(found.surveys), found.accuracy_m
    # n scattered values understate their own spread. This is the variance of Student's t over that of the normal.
    few = (count + 2) / count
    unseen, coupling, smooth = (
        np.square(element_deviations(stated)),
        stated.coupling,
        np.radians(stated.smooth_deg) ** 2,
    )
    if gains and count > 1:
        unseen = np.full(2, gains.rough_variance) if gains.rough_learned else np.minimum(unseen, gains.rough_variance)
        deviation = np.sqrt(gains.coupling_variance)
        coupling = deviation if gains.fit.coupling else min(coupling, 2 * deviation)
        smooth = 0.0
    amplitude, phase = np.sqrt(np.maximum(unseen, np.mean([fold.rough_variance for fold in folds])))

    phases = np.concatenate([fold.smooth_phases for fold in folds])
    variances = np.concatenate([fold.smooth_variances for fold in folds])
    if len(phases) and np.mean(phases**2 / variances) > 1 + _CUBIC_MARGIN * np.sqrt(2 / len(phases)):
        modes = len(wavefront_modes(found.fit)[0]) - 1
        smooth = max(smooth, few * modes * np.mean(phases**2 - variances))

    if found.varied:  # the tilts that echoes cause are among the smooth errors
        turn = _TURN_SHARE * found.estimate.least_certain_turn()[1]
    else:
        turn = max(np.sqrt(few * np.mean([fold.turn_rad**2 for fold in folds])), np.radians(stated.turn_deg))
    spread_m2 = 0.0 if paths_m is None else accuracy_m**2 / count + (few * paths_m.var(ddof=1) if count > 1 else 0)
    limited = {
        "element_deg": min(np.degrees(phase), 180),
        "element_db": min(amplitude * _DB_PER_NEPER, 20),
        "coupling": min(coupling, 1),
        "position_m": accuracy_m,
        "turn_deg": min(np.degrees(turn), 90),
        "smooth_deg": min(np.degrees(np.sqrt(smooth)), 180),
        "delay_s": np.sqrt(spread_m2) / SPEED_OF_LIGHT_M_S,
    }
    return Tolerances(**{key: float(f"{value:.2g}") for key, value in limited.items()})
