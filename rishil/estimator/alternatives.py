"""An alternative to a fix: the same samples, solved again with one of the fix's assumptions set free.

This is solution separation, as satellite receivers use it to monitor their integrity. One rule weighs every
alternative. With p its posterior probability and d the distance between the two positions, the fix's covariance becomes

    Σ + p · (d dᵀ + what the alternative's covariance has beyond Σ)

So a fix can be 5 deviations from an alternative only if p is below 1/25. An alternative that is more likely than not
is named, and takes the fix's trust unless the two agree.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from rishil.estimator.detection import RIVAL_LOG_ODDS, detect, false_alarm_threshold
from rishil.estimator.domain import Domain
from rishil.estimator.fix import Fix
from rishil.estimator.grid import check_search
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.power import likelihood_of
from rishil.estimator.solver import Peaks
from rishil.estimator.surfaces import direct_paths, find_peaks
from rishil.estimator.verdict import Verdict, judge
from rishil.model.arrays import BoolArray, RealArray
from rishil.model.blocks import OFFSET, PATH, POSITION, VELOCITY
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.notice import Notice, codes_of
from rishil.model.panel import Panel
from rishil.model.prior import Prior

EVEN_LOG_ODDS = 2.3  # beforehand, an assumption is taken to hold at 10 to 1
# Samples that cannot test an assumption give log odds below 1. It then stands, and the fix is not widened.
SUSPECT_LOG_ODDS = 1.0
_ELLIPSOID_95 = 7.81  # χ² with three degrees of freedom
_WORTH_A_NOTE = 2.0  # times the stated error without the alternative
_ONE_BEAM_RAD = 1.0  # RMS phase; nearer to the fix, a second source cannot be told from a taper
UNEXPLAINED = ("no_signal", "poor_fit", "static_path")  # warnings that any likely cause replaces


@dataclass(frozen=True, eq=False)
class Case:
    """A fix, and all that it was made from."""

    likelihood: Likelihood
    domain: Domain
    prior: Prior
    verdict: Verdict

    @property
    def coherent(self) -> bool:
        """Whether the slots share one phase."""
        return not (self.likelihood.power_only or self.likelihood.model.unknowns.free_running)

    def likelihood_with(self, model: Model) -> Likelihood:
        """The likelihood of the same slots and further unknowns under another model."""
        more = [block for block in self.likelihood.blocks.each if block.name not in (POSITION, OFFSET, PATH, VELOCITY)]
        return likelihood_of(model, self.likelihood.slots, self.prior.motion, more)


@dataclass(frozen=True, eq=False)
class Alternative:
    cause: Notice
    fix: Fix
    log_odds: float  # of the samples, for the alternative against the fix
    explains: tuple[str, ...] = UNEXPLAINED  # the codes of the fix's warnings that its cause replaces

    @property
    def likely(self) -> bool:
        return self.log_odds > EVEN_LOG_ODDS


def weighed(fix: Fix, alternative: Alternative) -> Fix:
    if alternative.log_odds < SUSPECT_LOG_ODDS:
        return fix
    other, share = alternative.fix, float(expit(alternative.log_odds - EVEN_LOG_ODDS))
    apart = other.position_m - fix.position_m
    sizes, axes = np.linalg.eigh(other.covariance_m2 - fix.covariance_m2)
    free = fix.covariance_m2.diagonal() > 0
    more = share * (np.outer(apart, apart) + (axes * np.maximum(sizes, 0)) @ axes.T) * np.outer(free, free)
    bench = None if fix.bench_covariance_m2 is None else fix.bench_covariance_m2 + more
    wider = replace(fix, covariance_m2=fix.covariance_m2 + more, bench_covariance_m2=bench)
    if not alternative.likely:
        note = Notice(
            "widened", f"widened: the covariance allows for a chance of {share:.0%} of this. {alternative.cause}"
        )
        return replace(wider, warnings=[*fix.warnings, note]) if wider.sigma_m > _WORTH_A_NOTE * fix.sigma_m else wider
    kept = [each for each in fix.warnings if codes_of([each])[0] not in alternative.explains]
    trusted = fix.trusted and other.trusted and agree(apart, fix.covariance_m2 + other.covariance_m2)
    return replace(wider, trusted=trusted, warnings=[alternative.cause, *kept])


def agree(apart_m: RealArray, covariance_m2: RealArray) -> bool:
    """Whether the difference of two positions lies within its 95 % ellipsoid."""
    return bool(apart_m @ np.linalg.pinv(covariance_m2, hermitian=True) @ apart_m < _ELLIPSOID_95)


def freed_log_odds(shift: float, deviation: float, usual: float) -> float:
    """The Bayes factor for a quantity that was assumed to be zero, and is measured as `shift` ± `deviation`. If it is
    not zero, it is Gaussian with the `usual` size."""
    ratio = (usual / max(deviation, 1e-12)) ** 2
    return float(((shift / usual) ** 2 * ratio**2 / (1 + ratio) - np.log1p(ratio)) / 2)


def in_one_beam(panel: Panel, points: RealArray, other: RealArray) -> BoolArray:
    """Whether each of `points`, (..., 3), has about the direction of `other`, whatever their ranges."""
    rays = [(each - panel.centre_m) / panel.ranges(each)[..., None] for each in (points, other)]
    return np.linalg.norm(rays[0] - rays[1], axis=-1) * panel.tilt_rad < _ONE_BEAM_RAD


def searched(likelihood: Likelihood, domain: Domain, starts: RealArray | None = None) -> Peaks | None:
    """None if the domain is too large to search."""
    try:
        check_search(likelihood.model, domain, len(likelihood.slots), likelihood.power_only)
        return find_peaks(likelihood, domain, starts, least_log_odds=0.0)
    except InputError:
        return None


def solved(likelihood: Likelihood, domain: Domain, peaks: Peaks | None, least_log_ratio: float = 0.0) -> Verdict | None:
    """The verdict on `peaks`, if they stand out from white noise, and by more than that log energy ratio."""
    if peaks is None:
        return None
    direct, best = direct_paths(likelihood, domain, peaks)
    excess, log_ratio = detect(direct, domain, float(best.cost[0]))
    return judge(likelihood, domain, peaks, likelihood.slots) if excess > 0 and log_ratio > least_log_ratio else None


def rival_log_odds(case: Case, other: Verdict, domain: Domain) -> float:
    """For a solution in `domain` that explains the samples in another way than the fix does.

    A wider search has more chances to fit noise, and must make up for them. The odds are those in white noise, which
    model error overstates, so they are even only where a rival peak would be ruled out.
    """
    own, likelihood = case.verdict, other.fit.likelihood
    threshold = false_alarm_threshold(likelihood, domain)
    # With few distinct profiles, model error can explain anything. A place that needs none is then the better fit.
    simpler = own.misfit and not other.misfit and likelihood.dof / 2 * other.log_energy_ratio > threshold
    if other.excess_log_odds < 0 and not simpler:
        return -np.inf
    chances = 0.0 if other.misfit else max(threshold - false_alarm_threshold(case.likelihood, case.domain), 0)
    lead = likelihood.dof / 2 * (other.log_energy_ratio - own.log_energy_ratio)
    return lead - chances - RIVAL_LOG_ODDS + EVEN_LOG_ODDS
