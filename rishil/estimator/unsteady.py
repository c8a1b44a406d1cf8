"""Alternatives in which the slots do not belong together: the receiver lags or moves, or the bench changes."""

from dataclasses import replace

import numpy as np

from rishil.estimator.alternatives import EVEN_LOG_ODDS, Alternative, Case, rival_log_odds, searched, solved, weighed
from rishil.estimator.change_point import Step, likeliest_step
from rishil.estimator.elsewhere import outside_or_delayed
from rishil.estimator.error_model import PHASE_WALK, STATIC_WALK
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import climb
from rishil.estimator.power import likelihood_of
from rishil.estimator.refine import LEAST_DOF
from rishil.estimator.surfaces import find_peaks
from rishil.estimator.verdict import at_largest_offset, place
from rishil.model.arrays import ComplexArray, energy
from rishil.model.blocks import VELOCITY, velocity
from rishil.model.display import rough
from rishil.model.notice import Notice
from rishil.model.nuisances import less_constant

_LAGS = (1, 2)  # in slots; each costs a search, and `calibrate` finds longer ones
_LEAST_SLOTS = 8  # fewer cannot show a signal in a search of their own
_STEP_LOG_ODDS = 14.0  # 1000 to 1, after the choice of a slot and an angle
_STEP_LOG_RATIO = 0.5  # a step must also explain 40 % of the residual, which other model error rarely does
_MOTION_LOG_ODDS = 6.0  # chance gives three free components this much in one fix of 1000
_FARTHEST_WAVELENGTHS = 10  # during the slots; `track` follows a receiver that goes further
_DOPPLER_STARTS_RAD = np.arange(-12, 13, 3.0)  # over all slots; a climb finds its way from within 2 rad
_NOTABLE_DRIFT_RAD = 0.1  # over all slots; less than this hardly widens a fix
_LINEAR_DRIFT_RAD = 1.0  # the fix's own fit allows for a drift only to first order, and is not trusted beyond this
_LEAST_PREDICTED = 0.2  # of the samples' variation; a walker among echoes gives 0.4 or more
_HOLD = "hold it still, or use `track`"


def unsteady(case: Case) -> Alternative | None:
    """Each of these can pass for the later ones, so the first that fits is taken."""
    return _stepped(case) or _lagging(case) or _moved(case)


def _lagging(case: Case) -> Alternative | None:
    """Set free which profile each sample belongs to."""
    own, slots = case.verdict, case.likelihood.slots
    clear = own.excess_log_odds > 0 and own.log_energy_ratio > 1  # such a fix needs no new search
    if clear and not own.misfit:
        return None
    for lag in (lag for lag in _LAGS if len(slots) - lag >= _LEAST_SLOTS):
        shifted = replace(slots[lag:], profiles=slots.profiles[:-lag])
        likelihood = likelihood_of(case.likelihood.model, shifted, case.prior.motion)
        start = likelihood.blocks.packed(own.fit.likelihood.blocks.named(own.fit.values))
        peaks = climb(likelihood, case.domain, start) if clear else searched(likelihood, case.domain)
        late = solved(likelihood, case.domain, peaks, least_log_ratio=own.log_energy_ratio)
        if late and (log_odds := rival_log_odds(case, late, case.domain)) > EVEN_LOG_ODDS:
            cause = (
                f"receiver lag: the samples fit {place(late.fix.position_m)} if each belongs to the profile {lag} "
                f"slot{'s' * (lag > 1)} earlier; raise `settle_s` or the receiver's guard time"
            )
            other = replace(late.fix, trusted=False)
            return Alternative(Notice("receiver_lag", cause), other, log_odds)
    return None


def _stepped(case: Case) -> Alternative | None:
    """Set free that the bench stays the same: solve from the slots on one side of a step."""
    own, likelihood, slots = case.verdict, case.likelihood, case.likelihood.slots
    fit, found = own.fit, own.excess_log_odds > 0
    if not case.coherent or len(slots) < _LEAST_SLOTS or (found and at_largest_offset(fit)):
        return None
    tried = [(likeliest_step(fit.likelihood, fit.values, fit.local), fit.values)]
    if not found and len(slots) >= 2 * _LEAST_SLOTS:  # the two sides may cancel, so each half is searched
        for half in (slots[: len(slots) // 2], slots[len(slots) // 2 :]):
            part = likelihood_of(likelihood.model, half, case.prior.motion)
            values = likelihood.blocks.packed(part.blocks.named(find_peaks(part, case.domain, None, 0.0).values[0]))[0]
            tried.append((likeliest_step(likelihood, values, likelihood.linear_model(values)), values))
    step, values = max(tried, key=lambda each: each[0].log_energy_ratio)
    log_odds = likelihood.dof / 2 * step.log_energy_ratio - _STEP_LOG_ODDS + EVEN_LOG_ODDS
    if log_odds < EVEN_LOG_ODDS or step.log_energy_ratio < _STEP_LOG_RATIO or step.smooth_cost() < step.cost:
        return None
    part = likelihood_of(likelihood.model, slots[step.stronger], case.prior.motion)
    start = part.blocks.packed(likelihood.blocks.named(values))
    steady = solved(part, case.domain, searched(part, case.domain, start)) if part.dof >= LEAST_DOF else None
    if steady is None and not (found or likelihood.model.unknowns.static_path):
        return None
    other = replace(own.fix, trusted=False) if steady is None else steady.fix
    if steady and (elsewhere := outside_or_delayed(Case(part, case.domain, case.prior, steady))):
        other = weighed(other, elsewhere)
    without = f", and the slots on one side of that fit {place(other.position_m)}" if steady else ""
    return Alternative(_cause_of(step, without), other, log_odds)


def _cause_of(step: Step, without: str) -> Notice:
    level_db = 20 * np.log10(abs(step.factor) + 1e-6)
    if abs(level_db) > 20 / np.log(10) * abs(np.angle(step.factor)):
        return Notice(
            "gain_step",
            f"gain step: the level changes by {level_db:.1f} dB after slot {step.slot}{without}; check for automatic "
            "gain, a loose cable, a blocked path or a transmitter that stopped",
        )
    return Notice(
        "phase_jump",
        f"phase jump: the phase changes by {np.degrees(np.angle(step.factor)):.0f}° after slot {step.slot}{without}; "
        "check for a retune, lost samples, or a cable or an antenna that moved",
    )


def _moved(case: Case) -> Alternative | None:
    """Set the receiver's velocity free, if the residual shows a phase or a static path that wanders."""
    own, variances = case.verdict, case.verdict.fit.components.variances
    if VELOCITY in case.likelihood.blocks or case.prior.motion or not case.coherent:
        return None
    if variances.keys() & {PHASE_WALK, STATIC_WALK} and (walking := _with_velocity(case)):
        return walking
    largest = max(variances, key=lambda name: variances[name] * np.trace(own.fit.errors.kernels[name]))
    if not own.fix.trusted and (largest == STATIC_WALK or (largest != PHASE_WALK and _follows_time(case.likelihood))):
        cause = (
            "moved: the path that ignores the surface changed during the slots, so the receiver or something near it "
            f"moved, or the radios' frequencies differ; {_HOLD}"
        )
        return Alternative(Notice("moved", cause), own.fix, np.inf)
    if largest == PHASE_WALK and (not own.fix.trusted or variances[PHASE_WALK] > _NOTABLE_DRIFT_RAD**2):
        cause = (
            "phase drift: the phase wanders during the slots. Either the receiver moved, or the radios need a shared "
            "reference, or a larger `max_frequency_offset_hz` under [unknowns]"
        )
        other = replace(own.fix, trusted=bool(variances[PHASE_WALK] < _LINEAR_DRIFT_RAD**2))
        return Alternative(Notice("phase_drift", cause), other, np.inf)
    return None


def _follows_time(likelihood: Likelihood) -> bool:
    """Whether each sample predicts the next far better than its profile predicts the next profile. A receiver at
    walking pace changes the static path too fast for the error model's walk, but still smoothly."""

    def predicted_share(series: ComplexArray) -> float:
        series = less_constant(series)
        return float(abs(np.vdot(series[:, :-1], series[:, 1:])) / (energy(series).sum() + 1e-30)) ** 2

    share = predicted_share(likelihood.samples) - predicted_share(likelihood.weights[np.float32].T)
    return share > max(_LEAST_PREDICTED, _STEP_LOG_ODDS / len(likelihood.slots))


def _with_velocity(case: Case) -> Alternative | None:
    """The alternative's covariance spans the whole way, since the receiver was at each point of it."""
    own, slots, model = case.verdict, case.likelihood.slots, case.likelihood.model
    times_s = np.arange(len(slots), dtype=float) if slots.times_s is None else slots.times_s
    span_s, panel = float(np.ptp(times_s)) or 1.0, own.fit.likelihood.panels[0]
    fastest = (case.domain.extent_m > 0) * _FARTHEST_WAVELENGTHS * model.wavelength_m / span_s
    likelihood = likelihood_of(model, slots, None, [velocity(times_s, -fastest, fastest)])
    ray = (own.fix.position_m - panel.centre_m) / panel.ranges(own.fix.position_m)
    speeds = _DOPPLER_STARTS_RAD[:, None] / (panel.wavenumber * span_s) * ray
    starts = likelihood.blocks.packed(own.fit.likelihood.blocks.named(own.fit.values) | {VELOCITY: speeds})
    least_log_ratio = own.log_energy_ratio + 2 * _MOTION_LOG_ODDS / likelihood.dof
    walking = solved(likelihood, case.domain, climb(likelihood, case.domain, starts), least_log_ratio)
    if walking is None or walking.excess_log_odds < 0:
        return None
    fit, part = walking.fit, likelihood.blocks.at[VELOCITY]
    covariance = np.linalg.pinv(fit.normal_equations(fit.covariance)[0], rcond=1e-14, hermitian=True)[part, part]
    log_odds = float(fit[VELOCITY] @ np.linalg.pinv(covariance) @ fit[VELOCITY]) / 2 - _MOTION_LOG_ODDS
    if log_odds < EVEN_LOG_ODDS:
        return None
    way_m = fit[VELOCITY] * span_s
    offset = "" if model.unknowns.static_path else ", or the radios' frequencies differ"
    cause = (
        f"moved: the receiver moved by about {rough(float(np.linalg.norm(way_m)))} during the slots{offset}; {_HOLD}"
    )
    covariance = walking.fix.covariance_m2 + np.outer(way_m, way_m) / 12
    trusted = walking.fix.trusted and bool(panel.wavenumber * np.linalg.norm(way_m) < _LINEAR_DRIFT_RAD)
    other = replace(walking.fix, covariance_m2=covariance, trusted=trusted)
    return Alternative(Notice("moved", cause), other, log_odds)
