"""From peaks to a fix: whether the data support it, and what they leave open."""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.fix import Fix
from rishil.estimator.grid import grid_of
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import SMALLEST_COST, Peaks, bounds, climb, phase_metric
from rishil.estimator.search import is_small
from rishil.estimator.spread import Noise, along_range, local_covariance, noise_at
from rishil.estimator.surfaces import heard
from rishil.model.arrays import Array
from rishil.model.display import vector
from rishil.model.panel import Panel
from rishil.model.profiles import Slots

LEAST_DOF = 3
RIVAL_LOG_ODDS = 7.0  # a peak is ruled out at about 1000 to 1
ELLIPSOID_999 = 16.27  # χ² with three degrees of freedom
_FALSE_ALARM_LOG_ODDS = 6.0
_STATIC_LOG_ODDS = 12.0
_UNRESOLVED = 0.2  # a standard deviation of this share of the range


@dataclass(frozen=True, eq=False)
class Verdict:
    fix: Fix
    peaks: Peaks
    noise: Noise
    margin: float  # log odds of the peak against noise, beyond what chance gives somewhere in the domain
    contrast: float  # ln(cost without the surface / cost with it)
    cramped: bool  # the peak leans on the wall of the prior's ball


def chance(likelihood: Likelihood, domain: Domain) -> float:
    """The log odds that noise alone rarely reaches, from the number of places and offsets that it may try."""
    cells = [
        1 if is_small(likelihood, panel, domain) else len(grid_of(panel, domain, likelihood.fineness).cells)
        for panel in likelihood.panels
    ]
    # Designed profiles change quickly near their target, so even a small domain holds many patterns.
    places = np.log(max(*cells, 100)) + 3 * (len(cells) - 1)
    return float(places + np.log(len(likelihood.turns)) + _FALSE_ALARM_LOG_ODDS)


def judge(likelihood: Likelihood, domain: Domain, peaks: Peaks, slots: Slots) -> Verdict:
    surfaces = likelihood.panels
    likelihood, peaks = heard(likelihood, domain, peaks)
    close = max(1, int((peaks.log_odds(likelihood.dof) > -1).sum()))
    best = climb(likelihood, domain, peaks.hypotheses[: min(close, 3)], exact=True)[:1]
    (hypothesis,), (cost,), (hessian,) = best.hypotheses, best.cost, best.hessian
    position, (low, high) = hypothesis[:3], bounds(likelihood, domain)
    free = high > low
    noise = noise_at(likelihood, best, free)
    contrast = float(np.log(max(likelihood.null_cost / cost, 1)))
    margin = noise.dof / 2 * contrast - chance(likelihood, domain)
    nearest = min(likelihood.panels, key=lambda panel: float(np.linalg.norm(position - panel.centre_m)))
    local = local_covariance(hessian, noise, likelihood, domain)
    covariance = along_range(position, local, noise, nearest, domain)

    unresolved = _unresolved(position, hessian, noise, nearest, free[:3])
    notes = [unresolved.pop("range")] if "range" in unresolved else []
    if notes and margin > 0 and not unresolved:
        notes[0] += ", so only the direction holds"
    silent = [str(i + 1) for i, panel in enumerate(surfaces) if panel not in likelihood.panels]
    if silent and margin > 0:
        notes.append(f"surface {', '.join(silent)} is not heard: the fix rests on the others")
    if likelihood.constant_log_odds(best.residual[0]) > _STATIC_LOG_ODDS and cost > 100 * SMALLEST_COST:
        notes.append("poor fit: the samples hold a constant part; set `static_path = true` under [unknowns]")
    faults = []
    if likelihood.dof < LEAST_DOF:
        faults.append(f"too few slots: {len(slots)} cannot fix these unknowns and check the fit; use more")
    elif margin < 0 and not noise.misfit:
        few = ", or too few slots to tell" if likelihood.dof < 12 else ""
        faults.append(f"no signal: no position explains the samples better than noise could{few}")
    elif noise.misfit:
        (faults if margin < 0 else notes).append(
            "poor fit: the residual is model error, not noise, so the covariance is widened; "
            "check the prior, the wiring, the states and [unknowns]"
        )
    faults += unresolved.values()  # an open direction bends the places that fit, which no ellipsoid describes
    if likelihood.dof < LEAST_DOF or margin < 0:
        covariance = covariance + np.diag(domain.extent_m**2 / 4)
    else:
        spread, rival = _rivals(likelihood, peaks, best, covariance, noise)
        covariance = covariance + spread
        if rival is not None:
            remedy = "use more slots or a tighter prior"
            if likelihood.fineness > 1:
                remedy = f"power alone is ambiguous here, so read the phase too, or {remedy}"
            faults.append(f"rival peak: the samples fit {place(rival)} nearly as well; {remedy}")
        if _leaning(likelihood, best, noise, free) > ELLIPSOID_999:
            wall = "the prior or the region" if domain.has_ball else "the region"
            if abs(hypothesis[3]) > 0.999 * likelihood.max_turn:
                wall = "the frequency offsets that `max_frequency_offset_hz` allows"
            faults.append(f"outside: the best fit lies beyond the edge of {wall}; widen it")
    fitted_offset = likelihood.max_turn and slots.times_s is not None
    fix = Fix(
        position_m=position,
        covariance_m2=covariance,
        trusted=not faults,
        warnings=faults + notes,
        slots=len(slots),
        snr_db=float(10 * np.log10(max(np.expm1(contrast), 1e-6))),
        frequency_offset_hz=float(hypothesis[3] / (2 * np.pi * likelihood.half_span_s)) if fitted_offset else None,
        time_s=None if slots.times_s is None else float(slots.times_s.mean()),
    )
    cramped = bool(np.linalg.norm(position - domain.centre_m) > domain.radius_m - 3 * fix.sigma_m)
    return Verdict(fix, best, noise, float(margin), contrast, cramped)


def place(position: Array) -> str:
    return vector(position[:3], form=".2f")


def _rivals(
    likelihood: Likelihood, peaks: Peaks, best: Peaks, covariance: Array, noise: Noise
) -> tuple[Array, Array | None]:
    """The spread (3, 3) of the peaks that are not ruled out, and the best of them outside the fix's ellipsoid."""
    if len(peaks.cost) == 1:
        return np.zeros((3, 3)), None
    log_odds = np.minimum(noise.dof / 2 * np.log(best.cost[0] / peaks.cost), 0)
    apart = (peaks.hypotheses - best.hypotheses)[:, :3]
    distance = np.vecdot(apart @ np.linalg.pinv(covariance, rcond=1e-14, hermitian=True), apart)
    rivals = (log_odds > -RIVAL_LOG_ODDS) & (distance > ELLIPSOID_999)
    metric = phase_metric(likelihood, best.hypotheses)[0, :3, :3]
    rivals &= np.vecdot(apart @ metric, apart) > 1e-6  # not the peak itself
    if not rivals.any():
        return np.zeros((3, 3)), None
    odds = np.exp(log_odds) * rivals
    return (odds * apart.T) @ apart / (1 + odds.sum()), peaks.hypotheses[np.argmax(rivals)]


def _leaning(likelihood: Likelihood, best: Peaks, noise: Noise, free: Array) -> float:
    """The χ² that the fit would gain if the domain had no walls."""
    ridge = 1e-3 * best.cost[0] * phase_metric(likelihood, best.hypotheses)[0]
    gradient = best.gradient[0, free]
    return float(gradient @ np.linalg.solve((best.hessian[0] + ridge)[np.ix_(free, free)], gradient) / noise.variance)


def _unresolved(position: Array, hessian: Array, noise: Noise, panel: Panel, free: Array) -> dict[str, str]:
    """A warning for each coordinate, as the surface sees them, that the data leave open whatever the prior says."""
    (distance,), (frame,) = panel.rays(position[None])
    directions = (frame @ panel.axes)[:, free]
    information = hessian[:3, :3][np.ix_(free, free)] / noise.variance
    weak = np.eye(free.sum()) * (1 / distance**2 + 1e-15 * np.trace(information))
    spread = directions @ np.linalg.inv(information + weak) @ directions.T / distance**2
    # In a flat region an open range drags an angle along, which is no fault of that angle.
    angles = np.diag(spread)[1:] - (spread[0, 1:] ** 2 / (spread[0, 0] + 1e-30) if not free.all() else 0)
    widest = np.minimum(panel.beam_width / 2 / max(frame[0, 2], 0.1), _UNRESOLVED)
    open_ = [spread[0, 0] > _UNRESOLVED**2, *(angles > widest**2)]
    causes = {
        "range": "the wavefront is too flat here for this signal",
        "azimuth": "the signal is too weak, or the profiles vary too little from column to column",
        "elevation": "the signal is too weak, or the profiles vary too little from row to row",
    }
    return {name: f"{name} is not resolved: {causes[name]}" for name, so in zip(causes, open_, strict=True) if so}
