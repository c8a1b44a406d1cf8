"""Alternatives in which the receiver is elsewhere: outside the prior or the region, or at another range than the
scene's delay gives."""

from dataclasses import replace

import numpy as np

from rishil.estimator.alternatives import (
    EVEN_LOG_ODDS,
    SUSPECT_LOG_ODDS,
    UNEXPLAINED,
    Alternative,
    Case,
    freed_log_odds,
    in_one_beam,
    rival_log_odds,
    searched,
    solved,
)
from rishil.estimator.domain import Domain, domain_of
from rishil.estimator.echoes import earlier_path
from rishil.estimator.error_model import DELAY, SMOOTH
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import climb
from rishil.estimator.refine import Solution
from rishil.estimator.search import cell_count
from rishil.estimator.significance import rules_out_stray_signal
from rishil.estimator.starts import delay_profiles, starts_at
from rishil.estimator.surfaces import direct_paths
from rishil.estimator.verdict import Verdict, place
from rishil.model.blocks import PATH
from rishil.model.display import rough
from rishil.model.notice import Notice
from rishil.model.prior import Prior
from rishil.model.scene import SPEED_OF_LIGHT_M_S

_USUAL_CHANGE_M = 0.3  # of a path, by an adapter or another cable
_USUAL_STRAY_M = 1.0  # of a receiver past the region, in a room
# A calibration's tolerances are on the safe side: in the lab, the curvature then errs by half its stated deviation.
_SHARE_AFTER_CALIBRATION = 0.6
_WORTH_CLIMBING = 1.0  # the χ² that the fit would gain beyond the edge
_MOST_CELLS = 200_000  # a larger search would take seconds
_RAY_STARTS = 6  # ranges from which a stronger arrival is climbed; the wavefront changes slowly along a ray
_STRONGER = 1.2  # times the fix's own energy, which the nearest sample of its delay profile may exceed a little


def outside_or_delayed(case: Case) -> Alternative | None:
    """Set the domain and the delay free together, since each can pass for the other."""
    own, domain = case.verdict, _wider(case)
    if (free := _with_both_free(case, domain)) is None:
        return None
    fit, position = free.fit, free.fix.position_m
    same = _same_peak(own.fit, fit)
    log_odds = -np.inf
    if not same:  # a sidelobe in delay fits as well as its main lobe, so only their order and energy tell them apart
        arrives_apart = abs(_later_m(fit, own.fit)) > fit.likelihood.resolution_m / 2
        log_odds = free.excess_log_odds if arrives_apart else rival_log_odds(case, free, domain)
    if _has_delay(case.likelihood):
        longer_m, deviation_m = _delay_error(case, free)
        delayed = _delay_log_odds(case.likelihood, longer_m, deviation_m)
        exact = not (case.likelihood.model.tolerances.stated or own.misfit)  # as the scene says, and the samples allow
        if delayed > (SUSPECT_LOG_ODDS if same and not exact else EVEN_LOG_ODDS) and (same or log_odds > 0):
            # Another cable leaves no misfit once the delay is free. A second path does, and bends the curvature too.
            if free.misfit and (reflection := earlier_path(case)) and reflection.likely:
                return reflection
            cause = (
                f"delay: the delay disagrees with the curvature by {rough(abs(longer_m))}, and the curvature alone "
                f"gives {place(position)}; has a cable changed? Calibrate again, or remove `delay_s` under [band]"
            )
            return Alternative(Notice("delay", cause), free.fix, delayed, (*UNEXPLAINED, "outside"))
        if same:  # the delay holds, so the verdict's own test of the edge is the sharper one
            return None
    (beyond,) = position - case.domain.pull_in(position[None])
    if not beyond.any():
        return None
    if same:
        distance_m = float(np.linalg.norm(beyond))
        # The range's error grows with the range, so the fit at the edge tells best how far the edge is from the peak.
        chi2 = max(distance_m**4 / (beyond @ free.local_m2 @ beyond + 1e-30), own.gain_beyond_edge)
        log_odds = freed_log_odds(distance_m, distance_m / np.sqrt(chi2), _USUAL_STRAY_M)
    where = "far better than anywhere in the prior" if case.domain.has_ball else "which is outside the region"
    remedy = "" if case.domain.has_ball else "; widen [region]"
    cause = f"outside: the samples fit {place(position)}, {where}{remedy}"
    return Alternative(Notice("outside", cause), replace(free.fix, trusted=False), log_odds, (*UNEXPLAINED, "outside"))


def beyond_a_hint(case: Case) -> Case:
    """A bare `at` is only a hint, and gives way to a clear signal elsewhere."""
    own, ball = case.verdict, case.domain
    near_the_edge = np.linalg.norm(own.fix.position_m - ball.centre_m) > ball.radius_m - 3 * own.fix.sigma_m
    if not (near_the_edge or own.misfit or _in_doubt(own)):
        return case
    domain = _wider(case)
    beyond = solved(case.likelihood, domain, searched(case.likelihood, domain, own.fit.values[None]))
    if beyond is None or beyond.excess_log_odds < 0:
        return case
    better = beyond.fix.trusted or beyond.log_energy_ratio > own.log_energy_ratio
    return replace(case, domain=domain, prior=Prior(motion=case.prior.motion), verdict=beyond) if better else case


def _in_doubt(own: Verdict) -> bool:
    """Profiles leak, and a signal from an unrelated place can resemble the one that was found."""
    return not own.fix.trusted or not rules_out_stray_signal(own.fit)


def _has_delay(likelihood: Likelihood) -> bool:
    return likelihood.model.wideband and PATH not in likelihood.blocks and not likelihood.power_only


def _with_both_free(case: Case, domain: Domain) -> Verdict | None:
    """The solution in `domain` with an unknown delay. None if quick tests show that it would be the fix again."""
    own, likelihood = case.verdict, case.likelihood
    fit, has_delay = own.fit, _has_delay(likelihood)
    search = _in_doubt(own) or (own.misfit and case.domain.has_ball)
    stronger = has_delay and _has_stronger_delay(fit)
    if not (search or stronger or own.gain_beyond_edge > _WORTH_CLIMBING or (has_delay and _delay_in_doubt(own))):
        return None
    if has_delay:
        likelihood = case.likelihood_with(model=replace(likelihood.model, delay_s=None))
    path_m = likelihood.model.panels[0].free_path_m(fit.position_m) + (case.likelihood.model.extra_path_m or 0.0)
    starts = likelihood.blocks.packed({PATH: [path_m]} | fit.likelihood.blocks.named(fit.values))
    if stronger:
        panel = likelihood.panels[0]
        ray = (fit.position_m - panel.centre_m) / panel.ranges(fit.position_m)
        on_ray = panel.centre_m + np.geomspace(*domain.ranges(panel), _RAY_STARTS)[:, None] * ray
        starts = np.vstack([starts, starts_at(likelihood, domain.pull_in(on_ray))])
    search &= max(cell_count(panel, domain, likelihood.grid_density) for panel in likelihood.panels) < _MOST_CELLS
    peaks = (searched(likelihood, domain, starts) if search else None) or climb(likelihood, domain, starts)
    best = likelihood.blocks.position(direct_paths(likelihood, domain, peaks)[1].values[:1])
    inside = (case.domain.pull_in(best) == best).all() and own.gain_beyond_edge < _WORTH_CLIMBING
    return None if inside and not has_delay else solved(likelihood, domain, peaks)


def _wider(case: Case) -> Domain:
    """The region around a prior. Around the region, as much again on each side, but at most halfway to a surface,
    where a search costs the most."""
    model, domain, panels = case.likelihood.model, case.domain, case.likelihood.panels
    if model.region is None:  # then as far around the prior as stays clear of the surfaces
        distance = min(float(panel.ranges(case.verdict.fix.position_m)) for panel in panels)
        return domain_of(model, Prior(np.array([domain.centre_m]), max(0.8 * distance, domain.radius_m)))
    if domain.has_ball:
        return domain_of(model, Prior())
    low, high = np.array(domain.low_m), np.array(domain.high_m)
    margin_m = domain.extent_m.max() * (high > low)
    wider_low, wider_high = low - margin_m, high + margin_m
    for centre in (panel.centre_m for panel in panels):
        wider_low = np.where(centre < low, np.maximum(wider_low, (low + centre) / 2), wider_low)
        wider_high = np.where(centre > high, np.minimum(wider_high, (high + centre) / 2), wider_high)
    return Domain(tuple(wider_low.tolist()), tuple(wider_high.tolist()))


def _has_stronger_delay(fit: Solution) -> bool:
    """Whether the fix's direction holds more energy at another delay, of which the fix may be a sidelobe."""
    likelihood = fit.likelihood
    paths_m, (explained,) = delay_profiles(likelihood, fit.position_m[None])
    own = round(float(likelihood.path_m(fit.values[None])[0]) / likelihood.period_m * len(paths_m)) % len(paths_m)
    return bool(explained.max() > _STRONGER * explained[:, own].max())


def _delay_in_doubt(own: Verdict) -> bool:
    """A linear test of the delay. A wrong range leaves a curvature that the fit may have taken for a smooth error."""
    fit = own.fit
    if own.misfit or SMOOTH in fit.components.variances:
        return True
    rest = fit.errors.unfitted
    (pattern,) = fit.errors.patterns[DELAY][:, rest]
    weighted = fit.components.precision @ pattern
    information = float(weighted @ pattern) + 1e-30
    shift_m = float(weighted @ fit.residual[rest]) / information
    return _delay_log_odds(fit.likelihood, shift_m, information**-0.5) > SUSPECT_LOG_ODDS / 4


def _delay_log_odds(likelihood: Likelihood, longer_m: float, deviation_m: float) -> float:
    share = 1.0 if likelihood.model.calibration is None else _SHARE_AFTER_CALIBRATION
    return freed_log_odds(longer_m, share * deviation_m, _USUAL_CHANGE_M)


def _delay_error(case: Case, free: Verdict) -> tuple[float, float]:
    """How much longer the path is than the scene's delay and the curvature allow, and the deviation of that, in m.
    The curvature's error is Gaussian in 1/range."""
    likelihood, position = free.fit.likelihood, free.fix.position_m
    panel = likelihood.panels[0]
    expected_m = panel.free_path_m(position) + (case.likelihood.model.extra_path_m or 0.0)
    longer_m = likelihood.wrapped_m(likelihood.path_m(free.fit.values[None]) - expected_m)[0]
    range_m = float(panel.ranges(position))
    ray = (position - panel.centre_m) / range_m
    stated_m = case.likelihood.model.tolerances.delay_s * SPEED_OF_LIGHT_M_S
    by_curvature = ray @ free.local_m2 @ ray * max(1 + longer_m / range_m, 0.5) ** 2
    return float(longer_m), float(np.sqrt(by_curvature + stated_m**2))


def _later_m(one: Solution, other: Solution) -> float:
    """How much longer the path of `one` is. One frequency cannot tell."""
    if not one.likelihood.model.wideband:
        return 0.0
    longer_m = one.likelihood.path_m(one.values[None]) - other.likelihood.path_m(other.values[None])
    return float(one.likelihood.wrapped_m(longer_m)[0])


def _same_peak(own: Solution, free: Solution) -> bool:
    """Whether two solutions have one direction and one arrival, whatever their ranges."""
    one_beam = in_one_beam(free.likelihood.panels[0], own.position_m, free.position_m)
    return bool(one_beam and abs(_later_m(free, own)) <= free.likelihood.resolution_m / 2)
