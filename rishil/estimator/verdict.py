"""From peaks to a fix: whether the data support it, and what they leave open.

A fault makes the fix untrusted. A note is a warning that leaves it trusted, because the covariance covers it.
"""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.detection import RIVAL_LOG_ODDS, detect
from rishil.estimator.domain import Domain
from rishil.estimator.fix import Fix
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import climb, phase_metric
from rishil.estimator.refine import LEAST_DOF, Solution
from rishil.estimator.significance import best_fit, significance, stated_error, unexplained_error
from rishil.estimator.solver import SMALLEST_COST, Peaks
from rishil.estimator.spread import along_range, local_covariance
from rishil.estimator.surfaces import direct_paths
from rishil.model.arrays import RealArray
from rishil.model.blocks import OFFSET, POSITION, VELOCITY
from rishil.model.display import vector
from rishil.model.notice import Notice
from rishil.model.panel import Panel
from rishil.model.profiles import Slots

ELLIPSOID_999 = 16.27  # χ² with three degrees of freedom
_HOPELESS_LOG_ODDS = -2.0  # noise alone gives about -6, and the last steps of a climb gain less than 1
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
    fit: Solution
    excess_log_odds: float  # log odds of the peak against noise, beyond what chance gives somewhere in the domain
    log_energy_ratio: float  # ln(cost without the surface / cost with it), in white noise
    misfit: bool  # the residual shows model error that the scene does not state
    local_m2: RealArray  # (3, 3): the position's covariance from the curvature of this peak alone
    gain_beyond_edge: float  # the χ² that the fit would gain by leaving the domain


def judge(likelihood: Likelihood, domain: Domain, peaks: Peaks, slots: Slots, quick: bool = False) -> Verdict:
    """With `quick`, a peak that is far below detection is not climbed to its very top."""
    surfaces = likelihood.panels
    likelihood, peaks = direct_paths(likelihood, domain, peaks)
    best = peaks[:1]
    hopeless = quick and detect(likelihood, domain, float(best.cost[0]))[0] < _HOPELESS_LOG_ODDS
    if not (likelihood.model.wideband or hopeless):  # a sweep always goes through `refine`'s own steps
        close = max(1, int((peaks.log_odds(likelihood.dof) > -1).sum()))
        best = climb(likelihood, domain, peaks.values[: min(close, 3)], exact=True)[:1]
    fit, others, log_odds = best_fit(likelihood, domain, peaks, best)
    position, excess_log_odds = fit.position_m, significance(fit, domain)
    nearest = min(likelihood.panels, key=lambda panel: float(panel.ranges(position)))

    information, score = fit.normal_equations(fit.covariance)
    dof = fit.dof(fit.errors.slopes, fit.covariance)
    dof = dof if fit.white else max(dof, _LEAST_SPREAD_DOF)
    local, bench = local_covariance(fit, information, dof, domain)
    covariance = along_range(position, local, dof, nearest, domain)

    faults, notes = _judge_signal(fit, excess_log_odds, len(slots))
    # A stated error of the pose turns the whole beam, which is no doubt about which beam the user is in.
    relative = own = _relative_spread(fit, information, nearest)
    if fit.errors.stated_shared.any():
        own = _relative_spread(fit, fit.normal_equations(fit.own_covariance)[0], nearest)
    open_angles = _unresolved_angles(fit, own, nearest)
    faults += open_angles  # an open direction bends the places that fit, which no ellipsoid describes
    if relative[0, 0] > _UNRESOLVED**2:
        so = ", so only the direction holds" if excess_log_odds > 0 and not open_angles else ""
        notes.insert(
            0, Notice("range_unresolved", f"range is not resolved: the wavefront is too flat here for this signal{so}")
        )
    silent = [str(i + 1) for i, panel in enumerate(surfaces) if panel not in likelihood.panels]
    if silent and excess_log_odds > 0:
        notes.append(Notice("surface_silent", f"surface {', '.join(silent)} is not heard: the fix rests on the others"))

    beyond_edge = 0.0
    if likelihood.dof < LEAST_DOF or excess_log_odds < 0:
        covariance = covariance + np.diag(domain.extent_m**2 / 4)
    else:
        spread, rival_faults = _rivals(fit, others, log_odds, covariance)
        covariance = covariance + spread
        beyond_edge = _gain_beyond_edge(fit, information, score)
        faults += rival_faults + _at_the_edge(fit, domain, beyond_edge)

    log_energy_ratio = detect(likelihood, domain, float(best.cost[0]))[1]
    named = likelihood.blocks.named(fit.values)
    fix = Fix(
        position_m=position,
        covariance_m2=covariance,
        trusted=not faults,
        warnings=faults + notes,
        slots=len(slots),
        snr_db=float(10 * np.log10(max(np.expm1(log_energy_ratio), 1e-6))),
        frequency_offset_hz=named[OFFSET].item() if OFFSET in named and slots.times_s is not None else None,
        velocity_m_s=None if likelihood.motion else named.get(VELOCITY),
        bench_covariance_m2=bench,
        time_s=None if slots.times_s is None else float(slots.times_s.mean()),
    )
    return Verdict(fix, fit, excess_log_odds, log_energy_ratio, _is_misfit(fit), local, beyond_edge)


def place(position: RealArray) -> str:
    return vector(position, form=".2f")


def _is_misfit(fit: Solution) -> bool:
    """Whether the residual shows more model error than the tolerances state, or any at all if they state none."""
    return unexplained_error(fit) > stated_error(fit.likelihood.model.tolerances)


def _judge_signal(fit: Solution, excess_log_odds: float, slots: int) -> tuple[list[str], list[str]]:
    """The faults and the notes about how well the model explains the samples."""
    likelihood, tolerances, residual = fit.likelihood, fit.likelihood.model.tolerances, fit.local.residual
    faults, notes = list[str](), list[str]()
    if likelihood.constant_log_odds(residual) > _STATIC_LOG_ODDS and residual @ residual > 100 * SMALLEST_COST:
        notes.append(
            Notice(
                "static_path", "poor fit: the samples hold a constant part; set `static_path = true` under [unknowns]"
            )
        )
    error, stated = unexplained_error(fit), stated_error(tolerances)
    remedy = "check the prior, the wiring, the states and [unknowns]"
    if likelihood.dof < LEAST_DOF:
        faults.append(
            Notice("too_few_slots", f"too few slots: {slots} cannot fix these unknowns and check the fit; use more")
        )
    elif not _is_misfit(fit):
        if excess_log_odds < 0:
            few = ", or too few slots to tell" if likelihood.dof < _FEW_DOF else ""
            faults.append(
                Notice("no_signal", f"no signal: no position explains the samples better than noise could{few}")
            )
    elif tolerances.stated and error > max(_FAR_BEYOND * stated, _NEGLIGIBLE_ERROR):
        faults.append(
            Notice(
                "poor_fit",
                f"poor fit: the elements' signals are off by {error:.0%}, far beyond the {stated:.0%} that "
                f"[tolerances] allows; {remedy}, or calibrate",
            )
        )
    else:
        (faults if excess_log_odds < 0 or error > _USELESS_ERROR * likelihood.switched_together**0.5 else notes).append(
            Notice(
                "poor_fit", f"poor fit: the residual is model error, not noise, so the covariance is widened; {remedy}"
            )
        )
    return faults, notes


def _rivals(
    fit: Solution, others: RealArray, log_odds: RealArray, covariance: RealArray
) -> tuple[RealArray, list[str]]:
    """The spread (3, 3) of the peaks outside the fix's ellipsoid that are not ruled out, and a fault for the best."""
    if log_odds.max() < -RIVAL_LOG_ODDS:
        return np.zeros((3, 3)), []
    own = fit.likelihood.blocks.at[POSITION]
    apart = (others - fit.values)[:, own]
    distance = np.vecdot(apart @ np.linalg.pinv(covariance, rcond=1e-14, hermitian=True), apart)
    rivals = (log_odds > -RIVAL_LOG_ODDS) & (distance > ELLIPSOID_999)
    metric = phase_metric(fit.likelihood, fit.values[None])[0, own, own]
    rivals &= np.vecdot(apart @ metric, apart) > 1e-6  # not the peak itself
    if not rivals.any():
        return np.zeros((3, 3)), []
    remedy = "use more slots or a tighter prior"
    if fit.likelihood.power_only:
        remedy = f"power alone is ambiguous here, so read the phase too, or {remedy}"
    fault = f"rival peak: the samples fit {place(others[np.argmax(rivals), own])} nearly as well; {remedy}"
    odds = np.exp(np.minimum(log_odds, 0)) * rivals
    return (odds * apart.T) @ apart / (1 + odds.sum()), [Notice("rival_peak", fault)]


def _gain_beyond_edge(fit: Solution, information: RealArray, score: RealArray) -> float:
    """Rao's score test, as a χ²."""
    ridge = 1e-3 * max(fit.likelihood.dof, 1) * phase_metric(fit.likelihood, fit.values[None])[0]
    free = fit.free
    return float(score[free] @ np.linalg.solve((information + ridge)[np.ix_(free, free)], score[free]))


def _at_the_edge(fit: Solution, domain: Domain, gain_beyond_edge: float) -> list[str]:
    if gain_beyond_edge <= ELLIPSOID_999:
        return []
    wall = "the prior or the region" if domain.has_ball else "the region"
    if at_largest_offset(fit):
        wall = "the frequency offsets that `max_frequency_offset_hz` allows"
    return [Notice("outside", f"outside: the best fit lies beyond the edge of {wall}; widen it")]


def at_largest_offset(fit: Solution) -> bool:
    return OFFSET in fit.likelihood.blocks and abs(fit[OFFSET].item()) > 0.999 * fit.likelihood.nuisances.max_offset_hz


def _relative_spread(fit: Solution, information: RealArray, panel: Panel) -> RealArray:
    """The covariance (3, 3) along the ray from `panel` and its two tangents, over the squared range. The prior plays
    no part: this is what the data alone say."""
    (distance,), (frame,) = panel.rays(fit.position_m[None])
    directions = np.zeros((3, len(fit.free)))
    fit.likelihood.blocks.position(directions)[:] = frame @ panel.axes
    directions, information = directions[:, fit.free], information[np.ix_(fit.free, fit.free)]
    weak = np.diag(directions.any(0) / distance**2 + 1e-15 * information.diagonal() + 1e-18)
    return directions @ np.linalg.inv(information + weak) @ directions.T / distance**2


def _unresolved_angles(fit: Solution, spread: RealArray, panel: Panel) -> list[str]:
    """A fault for each angle that is uncertain by more than half a beam, from the `_relative_spread`."""
    variances = np.diag(spread)[1:]
    if (
        len(fit.likelihood.model.free_axes) < 3
    ):  # in a flat region an open range drags an angle along, which is no fault of that angle
        variances = variances - spread[0, 1:] ** 2 / (spread[0, 0] + 1e-30)
    towards_normal = panel.rays(fit.position_m[None])[1][0, 0, 2]  # a beam widens as it leaves the normal
    widest = np.minimum(panel.beam_width / 2 / max(towards_normal, 0.1), _UNRESOLVED)
    return [
        Notice(
            f"{angle}_unresolved",
            f"{angle} is not resolved: the signal is too weak, or the profiles vary too little from {line} to {line}",
        )
        for angle, line, unresolved in zip(
            ("azimuth", "elevation"), ("column", "row"), variances > widest**2, strict=True
        )
        if unresolved
    ]
