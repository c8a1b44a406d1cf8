"""Maximum likelihood over the prior, and a second look wherever the first leaves a doubt."""

from dataclasses import replace

import numpy as np

from rishil.estimator.domain import Domain, domain_of
from rishil.estimator.fix import Fix
from rishil.estimator.grid import check_search
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import climb, with_turns
from rishil.estimator.power import PowerLikelihood
from rishil.estimator.surfaces import find_peaks
from rishil.estimator.verdict import LEAST_DOF, RIVAL_LOG_ODDS, Verdict, judge, place
from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.prior import Motion, Prior
from rishil.model.profiles import Slots

_BEYOND_DOUBT = 9.0  # log odds against a signal from elsewhere that happens to fit
_LAGS = (1, 2)


def likelihood_of(model: Model, slots: Slots, motion: Motion | None = None) -> Likelihood:
    return (PowerLikelihood if slots.power_only or model.unknowns.power_only else Likelihood)(model, slots, motion)


def estimate(model: Model, slots: Slots, prior: Prior, starts: Array | None = None) -> Fix:
    """The fix from `slots`. `starts`, (K, 3), are positions to fall back on: they change nothing unless the search
    misses a better peak there, so a recording gives the same fix as its run."""
    domain = domain_of(model, prior)
    check_search(model, domain, len(slots), slots.power_only)
    likelihood = likelihood_of(model, slots, prior.motion)
    peaks = find_peaks(likelihood, domain)
    if starts is not None:
        hinted = climb(likelihood, domain, with_turns(likelihood, domain.pull_in(starts)))
        if likelihood.dof / 2 * np.log(peaks.cost[0] / hinted.cost[0]) > 1:
            peaks = climb(likelihood, domain, np.vstack([peaks.hypotheses, hinted.hypotheses]))
    verdict = judge(likelihood, domain, peaks, slots)
    if likelihood.dof >= LEAST_DOF:
        if domain.has_ball and _doubtful(verdict, prior):
            verdict = _look_beyond(model, likelihood, slots, prior, verdict)
        if verdict.margin < 0 or verdict.noise.misfit or verdict.contrast < 1:
            verdict = _look_for_lag(model, domain, slots, prior.motion, verdict)
    return _with_calibration(
        model, replace(verdict.fix, prior=prior, warnings=[*verdict.fix.warnings, *model.warnings])
    )


def _with_calibration(model: Model, fix: Fix) -> Fix:
    if model.calibration is None or model.calibration.trusted:
        return replace(fix, geometry_checked=model.calibration is not None)
    warning = "untrusted calibration: the scene comes from a calibration that failed its checks; calibrate again"
    return replace(fix, trusted=False, warnings=[*fix.warnings, warning])


def _verdict(likelihood: Likelihood, domain: Domain, slots: Slots, starts: Array | None = None) -> Verdict:
    return judge(likelihood, domain, find_peaks(likelihood, domain, starts), slots)


def _doubtful(verdict: Verdict, prior: Prior) -> bool:
    """Profiles aimed at the prior leak elsewhere, and with few distinct ones that leak can fit inside the prior."""
    certain = verdict.noise.certainty > _BEYOND_DOUBT
    return not (verdict.fix.trusted and certain) or verdict.noise.misfit or (prior.sharp and verdict.cramped)


def _look_beyond(model: Model, likelihood: Likelihood, slots: Slots, prior: Prior, inside: Verdict) -> Verdict:
    """Search the whole region. A bare `at` is only a hint and gives way; a stated radius holds, but is distrusted."""
    if model.region is None:
        distance = min(np.linalg.norm(inside.fix.position_m - panel.centre_m) for panel in likelihood.panels)
        wider = Prior(prior.centres_m, max(0.8 * distance, prior.radius_m))
    else:
        wider = Prior()
    try:
        beyond = _verdict(likelihood, domain_of(model, wider), slots, inside.peaks.hypotheses)
    except InputError:  # too large to search
        return inside
    log_odds = likelihood.dof / 2 * (beyond.contrast - inside.contrast)
    cost_of_moving = max(inside.margin - beyond.margin + log_odds, 0) if not beyond.noise.misfit else 0
    if prior.sharp and beyond.margin > 0 and (beyond.fix.trusted or log_odds > cost_of_moving):
        return beyond
    if log_odds < RIVAL_LOG_ODDS + cost_of_moving or beyond.margin < 0:
        return inside
    warning = f"outside: the samples fit {place(beyond.fix.position_m)} far better than anywhere in the prior"
    return _distrusted(inside, warning, beyond.fix.position_m)


def _look_for_lag(model: Model, domain: Domain, slots: Slots, motion: Motion | None, verdict: Verdict) -> Verdict:
    for lag in _LAGS:
        shifted = replace(slots[lag:], profiles=slots.profiles[:-lag])
        if len(shifted) < 8:
            break
        late = _verdict(likelihood_of(model, shifted, motion), domain, shifted)
        if late.margin > 0 and late.contrast > verdict.contrast + 2 * RIVAL_LOG_ODDS / late.noise.dof:
            warning = (
                f"receiver lag: the samples fit {place(late.fix.position_m)} if each belongs to the profile {lag} "
                f"slot{'s' * (lag > 1)} earlier; raise `settle_s` or the receiver's guard time"
            )
            return _distrusted(verdict, warning, late.fix.position_m)
    return verdict


def _distrusted(verdict: Verdict, warning: str, likelier: Array) -> Verdict:
    fix, apart = verdict.fix, likelier - verdict.fix.position_m
    covariance = fix.covariance_m2 + np.outer(apart, apart)
    return replace(
        verdict, fix=replace(fix, trusted=False, warnings=[warning, *fix.warnings], covariance_m2=covariance)
    )
