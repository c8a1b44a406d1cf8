"""From peaks to a fix: whether the data support it, and what they leave open.

A fault makes the fix untrusted. A note is a warning that leaves it trusted, because the covariance covers it.
"""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.detection import RIVAL_LOG_ODDS, detect
from rishil.estimator.domain import Domain
from rishil.estimator.fix import Fix
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import SMALLEST_COST, Peaks, climb, phase_metric
from rishil.estimator.refine import LEAST_DOF, Fit
from rishil.estimator.significance import best_fit, detection_margin, stated_error, unexplained_error
from rishil.estimator.spread import along_range, local_covariance
from rishil.estimator.surfaces import direct_paths
from rishil.model.arrays import RealArray
from rishil.model.display import vector
from rishil.model.panel import Panel
from rishil.model.profiles import Slots

ELLIPSOID_999 = 16.27  # χ² with three degrees of freedom
_HOPELESS_MARGIN = -2.0  # noise alone gives about -6, and the last steps of a climb gain less than 1
_STATIC_LOG_ODDS = 12.0  # 160,000 to 1: the note asks for a change of the scene, so chance must not give it
_UNRESOLVED = 0.2  # a standard deviation of this share of the range
_FEW_DOF = 12  # below this, even a clean signal may fail to stand out
_LEAST_SPREAD_DOF = 5.0  # a variance that fewer values tell would widen the ellipsoid without bound
_FAR_BEYOND = 2.5  # times the stated error; a true tolerance is not exceeded this far by chance
_NEGLIGIBLE_ERROR = 0.05  # 3°, which no tolerance needs to state
# An error that is this much larger than the signal leaves no usable model. It is taken over the elements that switch
# together, since only their mean matters.
_USELESS_ERROR = 1.5


@dataclass(frozen=True, eq=False)
class Verdict:
    fix: Fix
    fit: Fit
    margin: float  # log odds of the peak against noise, beyond what chance gives somewhere in the domain
    contrast: float  # ln(cost without the surface / cost with it), in white noise
    misfit: bool  # the residual shows model error that the scene does not state


def judge(likelihood: Likelihood, domain: Domain, peaks: Peaks, slots: Slots, quick: bool = False) -> Verdict:
    """With `quick`, a peak that is far below detection is not climbed to its very top."""
    surfaces = likelihood.panels
    likelihood, peaks = direct_paths(likelihood, domain, peaks)
    best = peaks[:1]
    hopeless = quick and detect(likelihood, domain, float(best.cost[0]))[0] < _HOPELESS_MARGIN
    if not (likelihood.model.wideband or hopeless):  # a sweep always goes through `refine`'s own steps
        close = max(1, int((peaks.log_odds(likelihood.dof) > -1).sum()))
        best = climb(likelihood, domain, peaks.hypotheses[: min(close, 3)], exact=True)[:1]
    fit, others, log_odds = best_fit(likelihood, domain, peaks, best.hypotheses[0])
    position, margin = fit.hypothesis[:3], detection_margin(fit, domain)
    nearest = min(likelihood.panels, key=lambda panel: float(panel.ranges(position)))

    information, score = fit.normal_equations(fit.covariance)
    dof = fit.dof(fit.errors.slopes, fit.covariance)
    dof = dof if fit.white else max(dof, _LEAST_SPREAD_DOF)
    covariance = along_range(position, local_covariance(information, dof, likelihood, domain), dof, nearest, domain)

    faults, notes = _judge_signal(fit, margin, len(slots))
    # A stated error of the pose turns the whole beam, which is no doubt about which beam the user is in.
    relative = own = _relative_spread(fit, information, nearest)
    if fit.errors.stated_shared.any():
        own = _relative_spread(fit, fit.normal_equations(fit.own_covariance)[0], nearest)
    open_angles = _unresolved_angles(fit, own, nearest)
    faults += open_angles  # an open direction bends the places that fit, which no ellipsoid describes
    if relative[0, 0] > _UNRESOLVED**2:
        so = ", so only the direction holds" if margin > 0 and not open_angles else ""
        notes.insert(0, f"range is not resolved: the wavefront is too flat here for this signal{so}")
    silent = [str(i + 1) for i, panel in enumerate(surfaces) if panel not in likelihood.panels]
    if silent and margin > 0:
        notes.append(f"surface {', '.join(silent)} is not heard: the fix rests on the others")

    if likelihood.dof < LEAST_DOF or margin < 0:
        covariance = covariance + np.diag(domain.extent_m**2 / 4)
    else:
        spread, rival_faults = _rivals(fit, others, log_odds, covariance)
        covariance = covariance + spread
        faults += rival_faults + _at_the_edge(fit, domain, information, score)

    contrast = detect(likelihood, domain, float(best.cost[0]))[1]
    offset_hz = float(fit.hypothesis[3] / (2 * np.pi * likelihood.half_span_s))
    fix = Fix(
        position_m=position,
        covariance_m2=covariance,
        trusted=not faults,
        warnings=faults + notes,
        slots=len(slots),
        snr_db=float(10 * np.log10(max(np.expm1(contrast), 1e-6))),
        frequency_offset_hz=offset_hz if likelihood.max_turn and slots.times_s is not None else None,
        time_s=None if slots.times_s is None else float(slots.times_s.mean()),
    )
    return Verdict(fix, fit, margin, contrast, _is_misfit(fit))


def place(position: RealArray) -> str:
    return vector(position[:3], form=".2f")


def _is_misfit(fit: Fit) -> bool:
    """Whether the residual shows more model error than the tolerances state, or any at all if they state none."""
    return unexplained_error(fit) > stated_error(fit.likelihood.model.tolerances)


def _judge_signal(fit: Fit, margin: float, slots: int) -> tuple[list[str], list[str]]:
    """The faults and the notes about how well the model explains the samples."""
    likelihood, tolerances, residual = fit.likelihood, fit.likelihood.model.tolerances, fit.local.residual
    faults, notes = [], []
    if likelihood.constant_log_odds(residual) > _STATIC_LOG_ODDS and residual @ residual > 100 * SMALLEST_COST:
        notes.append("poor fit: the samples hold a constant part; set `static_path = true` under [unknowns]")
    error, stated = unexplained_error(fit), stated_error(tolerances)
    remedy = "check the prior, the wiring, the states and [unknowns]"
    if likelihood.dof < LEAST_DOF:
        faults.append(f"too few slots: {slots} cannot fix these unknowns and check the fit; use more")
    elif not _is_misfit(fit):
        if margin < 0:
            few = ", or too few slots to tell" if likelihood.dof < _FEW_DOF else ""
            faults.append(f"no signal: no position explains the samples better than noise could{few}")
    elif tolerances.stated and error > max(_FAR_BEYOND * stated, _NEGLIGIBLE_ERROR):
        faults.append(
            f"poor fit: the elements' signals are off by {error:.0%}, far beyond the {stated:.0%} that [tolerances] "
            f"allows; {remedy}, or calibrate"
        )
    else:
        (faults if margin < 0 or error > _USELESS_ERROR * likelihood.switched_together**0.5 else notes).append(
            f"poor fit: the residual is model error, not noise, so the covariance is widened; {remedy}"
        )
    return faults, notes


def _rivals(fit: Fit, others: RealArray, log_odds: RealArray, covariance: RealArray) -> tuple[RealArray, list[str]]:
    """The spread (3, 3) of the peaks outside the fix's ellipsoid that are not ruled out, and a fault for the best."""
    if log_odds.max() < -RIVAL_LOG_ODDS:
        return np.zeros((3, 3)), []
    apart = (others - fit.hypothesis)[:, :3]
    distance = np.vecdot(apart @ np.linalg.pinv(covariance, rcond=1e-14, hermitian=True), apart)
    rivals = (log_odds > -RIVAL_LOG_ODDS) & (distance > ELLIPSOID_999)
    metric = phase_metric(fit.likelihood, fit.hypothesis[None])[0, :3, :3]
    rivals &= np.vecdot(apart @ metric, apart) > 1e-6  # not the peak itself
    if not rivals.any():
        return np.zeros((3, 3)), []
    remedy = "use more slots or a tighter prior"
    if fit.likelihood.fineness > 1:
        remedy = f"power alone is ambiguous here, so read the phase too, or {remedy}"
    fault = f"rival peak: the samples fit {place(others[np.argmax(rivals)])} nearly as well; {remedy}"
    odds = np.exp(np.minimum(log_odds, 0)) * rivals
    return (odds * apart.T) @ apart / (1 + odds.sum()), [fault]


def _at_the_edge(fit: Fit, domain: Domain, information: RealArray, score: RealArray) -> list[str]:
    """A fault if the fit would gain a significant χ² by leaving the domain. This is a score test."""
    ridge = 1e-3 * max(fit.likelihood.dof, 1) * phase_metric(fit.likelihood, fit.hypothesis[None])[0]
    free = fit.free
    if score[free] @ np.linalg.solve((information + ridge)[np.ix_(free, free)], score[free]) <= ELLIPSOID_999:
        return []
    wall = "the prior or the region" if domain.has_ball else "the region"
    if abs(fit.hypothesis[3]) > 0.999 * fit.likelihood.max_turn:
        wall = "the frequency offsets that `max_frequency_offset_hz` allows"
    return [f"outside: the best fit lies beyond the edge of {wall}; widen it"]


def _relative_spread(fit: Fit, information: RealArray, panel: Panel) -> RealArray:
    """The covariance (3, 3) along the ray from `panel` and its two tangents, over the squared range. The prior plays
    no part: this is what the data alone say."""
    (distance,), (frame,) = panel.rays(fit.hypothesis[None, :3])
    directions = np.zeros((3, len(fit.free)))
    directions[:, :3] = frame @ panel.axes
    directions, information = directions[:, fit.free], information[np.ix_(fit.free, fit.free)]
    weak = np.eye(len(information)) * (1 / distance**2 + 1e-15 * np.trace(information))
    return directions @ np.linalg.inv(information + weak) @ directions.T / distance**2


def _unresolved_angles(fit: Fit, spread: RealArray, panel: Panel) -> list[str]:
    """A fault for each angle that is uncertain by more than half a beam, from the `_relative_spread`."""
    variances = np.diag(spread)[1:]
    if not fit.free[:3].all():  # in a flat region an open range drags an angle along, which is no fault of that angle
        variances = variances - spread[0, 1:] ** 2 / (spread[0, 0] + 1e-30)
    towards_normal = panel.rays(fit.hypothesis[None, :3])[1][0, 0, 2]  # a beam widens as it leaves the normal
    widest = np.minimum(panel.beam_width / 2 / max(towards_normal, 0.1), _UNRESOLVED)
    return [
        f"{angle} is not resolved: the signal is too weak, or the profiles vary too little from {line} to {line}"
        for angle, line, unresolved in zip(
            ("azimuth", "elevation"), ("column", "row"), variances > widest**2, strict=True
        )
        if unresolved
    ]
