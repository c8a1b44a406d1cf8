"""Other explanations for a doubtful fix: a user outside the prior or the region, a phase jump, a lagging receiver.

Each one is fitted in turn, and is named only if it explains the samples far better.
"""

from dataclasses import replace

import numpy as np

from rishil.estimator.detection import RIVAL_LOG_ODDS, detect, false_alarm_threshold
from rishil.estimator.domain import Domain, domain_of
from rishil.estimator.fix import Fix
from rishil.estimator.grid import check_search
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import climb
from rishil.estimator.phase_jump import PhaseJump, likeliest_jump
from rishil.estimator.power import likelihood_of
from rishil.estimator.search import cell_count
from rishil.estimator.significance import rules_out_stray_signal
from rishil.estimator.solver import Peaks
from rishil.estimator.surfaces import direct_paths, find_peaks
from rishil.estimator.verdict import ELLIPSOID_999, Verdict, at_largest_offset, judge, place
from rishil.model.arrays import RealArray
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.notice import Notice, codes_of
from rishil.model.prior import Motion, Prior
from rishil.model.profiles import Slots

_LAGS = (1, 2)  # in slots; each costs a search, and `calibrate` finds longer ones
_LEAST_SLOTS = 8  # fewer cannot show a signal in a search of their own
_JUMP_LOG_ODDS = 14.0  # 1000 to 1, after the choice of a slot and an angle
_JUMP_LOG_RATIO = 0.5  # a jump must also explain 40 % of the residual, which other model error rarely does
_MOST_REGION_CELLS = 100_000  # around a larger region, the search would take seconds
_REGION_MARGIN = 0.25  # of the region's longest side: how far outside it a receiver is sought


def diagnosed(likelihood: Likelihood, domain: Domain, slots: Slots, prior: Prior, verdict: Verdict) -> Fix:
    """The verdict's fix, unless another explanation is far better."""
    if domain.has_ball and _may_be_elsewhere(verdict, domain, prior):
        verdict = _beyond_the_prior(likelihood, domain, slots, prior, verdict)
    model, fix = likelihood.model, None
    if verdict.excess_log_odds < 0 or verdict.misfit or verdict.log_energy_ratio < 1:
        fix = _lagging(model, domain, slots, prior.motion, verdict)
    if fix is None and not likelihood.power_only:
        fix = _with_phase_jump(likelihood, domain, slots, prior.motion, verdict)
    if (
        fix is None
        and not verdict.fix.trusted
        and (verdict.excess_log_odds < 0 or verdict.misfit)
        and not domain.has_ball
    ):
        fix = _beyond_the_region(likelihood, domain, slots, verdict)
    return fix or verdict.fix


def _may_be_elsewhere(verdict: Verdict, domain: Domain, prior: Prior) -> bool:
    """Profiles aimed at the prior leak elsewhere, and with few distinct ones that leak can fit inside the prior."""
    fix = verdict.fix
    near_the_wall = np.linalg.norm(fix.position_m - domain.centre_m) > domain.radius_m - 3 * fix.sigma_m
    if not fix.trusted or verdict.misfit or (prior.sharp and near_the_wall):
        return True
    return not rules_out_stray_signal(verdict.fit)


def _beyond_the_prior(likelihood: Likelihood, ball: Domain, slots: Slots, prior: Prior, inside: Verdict) -> Verdict:
    """Search the whole region. A bare `at` is only a hint and gives way; a stated radius holds, but is distrusted."""
    wider = Prior()
    if likelihood.model.region is None:  # then as far around the prior as stays clear of the surfaces
        distance = min(panel.ranges(inside.fix.position_m) for panel in likelihood.panels)
        wider = Prior(prior.centres_m, max(0.8 * float(distance), prior.radius_m))
    domain = domain_of(likelihood.model, wider)
    if (peaks := _searched(likelihood, domain, slots, inside.fit.values[None])) is None:
        return inside
    beyond = judge(likelihood, domain, peaks, slots)
    log_odds = likelihood.dof / 2 * (beyond.log_energy_ratio - inside.log_energy_ratio)
    # The wider search has more chances to fit noise, and must make up for them.
    threshold = false_alarm_threshold(likelihood, domain)
    cost_of_moving = max(threshold - false_alarm_threshold(likelihood, ball), 0) if not beyond.misfit else 0
    if prior.sharp and beyond.excess_log_odds > 0 and (beyond.fix.trusted or log_odds > cost_of_moving):
        return beyond
    # With few distinct profiles, model error can explain anything. A place that needs none is then the better fit.
    needs_no_model_error = (
        inside.misfit and not beyond.misfit and likelihood.dof / 2 * beyond.log_energy_ratio > threshold
    )
    if log_odds < RIVAL_LOG_ODDS + cost_of_moving or (beyond.excess_log_odds < 0 and not needs_no_model_error):
        return inside
    warning = f"outside: the samples fit {place(beyond.fix.position_m)} far better than anywhere in the prior"
    return replace(inside, fix=_distrusted(inside.fix, Notice("outside", warning), beyond.fix.position_m))


def _beyond_the_region(likelihood: Likelihood, region: Domain, slots: Slots, inside: Verdict) -> Fix | None:
    """Search a margin around the region. It goes at most halfway to a surface, where a search costs the most."""
    if max(cell_count(panel, region, likelihood.grid_density) for panel in likelihood.panels) > _MOST_REGION_CELLS:
        return None
    low, high = np.array(region.low_m), np.array(region.high_m)
    margin_m = _REGION_MARGIN * region.extent_m.max() * (high > low)
    wider_low, wider_high = low - margin_m, high + margin_m
    for centre in (panel.centre_m for panel in likelihood.panels):
        wider_low = np.where(centre < low, np.maximum(wider_low, (low + centre) / 2), wider_low)
        wider_high = np.where(centre > high, np.minimum(wider_high, (high + centre) / 2), wider_high)
    wider = Domain(tuple(wider_low.tolist()), tuple(wider_high.tolist()))
    beyond = _better(likelihood, wider, _searched(likelihood, wider, slots), slots, inside)
    if beyond is None or likelihood.model.in_region(beyond.fix.position_m[None])[0]:
        return None
    warning = f"outside: the samples fit {place(beyond.fix.position_m)}, which is outside the region; widen [region]"
    return _distrusted(
        inside.fix,
        Notice("outside", warning),
        beyond.fix.position_m,
        replacing=("no_signal", "poor_fit", "static_path", "outside"),
    )


def _lagging(model: Model, domain: Domain, slots: Slots, motion: Motion | None, verdict: Verdict) -> Fix | None:
    for lag in _LAGS:
        shifted = replace(slots[lag:], profiles=slots.profiles[:-lag])
        if len(shifted) < _LEAST_SLOTS:
            break
        likelihood = likelihood_of(model, shifted, motion)
        if late := _better(likelihood, domain, _peaks_again(likelihood, domain, shifted, verdict), shifted, verdict):
            warning = (
                f"receiver lag: the samples fit {place(late.fix.position_m)} if each belongs to the profile {lag} "
                f"slot{'s' * (lag > 1)} earlier; raise `settle_s` or the receiver's guard time"
            )
            return _distrusted(verdict.fix, Notice("receiver_lag", warning), late.fix.position_m)
    return None


def _with_phase_jump(
    likelihood: Likelihood, domain: Domain, slots: Slots, motion: Motion | None, verdict: Verdict
) -> Fix | None:
    fit = verdict.fit
    if len(slots) < _LEAST_SLOTS:
        return None
    if verdict.excess_log_odds > 0 and at_largest_offset(fit):
        return None  # the phase drifts faster than the scene allows, and the verdict says so
    tried = [(likeliest_jump(fit.likelihood, fit.values, fit.local), fit.values)]
    if (
        verdict.excess_log_odds < 0 and len(slots) >= 2 * _LEAST_SLOTS
    ):  # the two parts may cancel, so each half is searched
        for half in (slots[: len(slots) // 2], slots[len(slots) // 2 :]):
            part = likelihood_of(likelihood.model, half, motion)
            values = find_peaks(part, domain, least_log_odds=0.0).values[0]
            tried.append((likeliest_jump(likelihood, values, likelihood.linear_model(values)), values))
    jump, values = max(tried, key=lambda each: each[0].log_energy_ratio)
    if jump.log_energy_ratio < max(2 * _JUMP_LOG_ODDS / likelihood.dof, _JUMP_LOG_RATIO):
        return None
    joined = jump.undone(slots)
    likelihood = likelihood_of(likelihood.model, joined, motion)
    steady = _better(likelihood, domain, climb(likelihood, domain, values[None]), joined, verdict)
    if steady is None or steady.log_energy_ratio < verdict.log_energy_ratio + _JUMP_LOG_RATIO:
        return None
    return _after_jump(verdict.fix, jump, steady.fix.position_m)


def _after_jump(fix: Fix, jump: PhaseJump, steady_m: RealArray) -> Fix:
    """A jump that leaves the position within its ellipsoid is only a note."""
    warning = Notice(
        "phase_jump",
        f"phase jump: the phase changes by {np.degrees(jump.angle_rad):.0f}° after slot {jump.slot}, and without that "
        f"the samples fit {place(steady_m)}; check for a retune, lost samples, a moved cable or a frequency offset",
    )
    apart = steady_m - fix.position_m
    if fix.trusted and apart @ np.linalg.pinv(fix.covariance_m2, hermitian=True) @ apart < ELLIPSOID_999 / 4:
        return replace(fix, warnings=[warning, *fix.warnings])
    return _distrusted(fix, warning, steady_m, replacing=("no_signal",))


def _searched(likelihood: Likelihood, domain: Domain, slots: Slots, starts: RealArray | None = None) -> Peaks | None:
    """None if the domain is too large to search."""
    try:
        check_search(likelihood.model, domain, len(slots), slots.power_only)
        return find_peaks(likelihood, domain, starts, least_log_odds=0.0)
    except InputError:
        return None


def _peaks_again(likelihood: Likelihood, domain: Domain, slots: Slots, verdict: Verdict) -> Peaks | None:
    """The peaks of slightly different slots. A fix that explains most of the samples needs no new search."""
    if verdict.excess_log_odds > 0 and verdict.log_energy_ratio > 1:
        return climb(likelihood, domain, verdict.fit.values[None])
    return _searched(likelihood, domain, slots)


def _better(likelihood: Likelihood, domain: Domain, peaks: Peaks | None, slots: Slots, than: Verdict) -> Verdict | None:
    """The verdict on `peaks`, if they are a clear signal and rule `than` out."""
    if peaks is None:
        return None
    direct, best = direct_paths(likelihood, domain, peaks)
    excess, log_energy_ratio = detect(direct, domain, float(best.cost[0]))
    if excess < 0 or likelihood.dof / 2 * (log_energy_ratio - than.log_energy_ratio) < RIVAL_LOG_ODDS:
        return None
    verdict = judge(likelihood, domain, peaks, slots)
    return verdict if verdict.excess_log_odds > max(than.excess_log_odds, 0) else None


def _distrusted(fix: Fix, warning: str, likelier_m: RealArray, replacing: tuple[str, ...] = ()) -> Fix:
    """`fix` with a first `warning` in place of those that it explains, and a covariance that reaches `likelier_m`."""
    apart = likelier_m - fix.position_m
    warnings = [warning, *(each for each in fix.warnings if codes_of([each])[0] not in replacing)]
    return replace(fix, trusted=False, warnings=warnings, covariance_m2=fix.covariance_m2 + np.outer(apart, apart))
