"""Whether the radios share a clock, and if they do not, whether the static path can be their reference."""

from dataclasses import replace

import numpy as np

from rishil.estimator.alignment import align, to_static_path
from rishil.estimator.detection import false_alarm_threshold
from rishil.estimator.domain import Domain
from rishil.estimator.fix import Fix
from rishil.estimator.free_running import FreeRunningLikelihood
from rishil.estimator.likelihood import Likelihood
from rishil.model.arrays import ComplexArray, RealArray, energy
from rishil.model.notice import Notice, codes_of
from rishil.model.scene import FEWEST_FREE_POINTS

_LEAST_SLOTS = 12  # fewer do not tell how the sweeps vary
_MOST_SLOTS = 256  # enough to tell it
_STEADY_DB = 3.0  # a radio's gain varies by about 1 dB, and a path through random profiles alone by 5.6 dB
_LEAST_SCATTERED = 0.3  # of the energy: any static path is smeared beyond this by a random phase in each slot
_ALIGNMENT_GAIN = 2.0  # aligning must leave this many times less; it takes little from noise
_ABOVE_NOISE = 3.0  # times what aligning makes of noise alone; false fixes begin at about a third of this
_CLEAR_DB = 12.0  # a fit this good needs no support from the levels; those without a static path stay below it
_LEAST_SHOWN = 2e-3  # of the energy, by the fitted path; beside a static path of its own size it shows ten times that

_FAINT = Notice("no_signal", "no signal: no position explains the samples clearly better than the radio's own errors")
_FREE_RUNNING = Notice(
    "free_running",
    "free-running radios: the sweeps are alike but for a phase or a delay that is new in each slot; if the radios "
    "share no clock, set `free_running = true` and `static_path = true` under [unknowns]",
)
_WEAK = Notice(
    "weak_reference",
    "weak reference: the static path is too weak to be the reference for each slot's phase, delay and gain; let the "
    "receiver also see the transmitter directly, or raise the power",
)
_NO_CONTRAST = Notice(
    "no_contrast",
    "no contrast: without a shared clock, the surface shows only against a static path of another delay; check that "
    "the static path is neither too weak nor far stronger than the surface's, and use a wider band or more slots",
)


def reference_checked(likelihood: Likelihood, domain: Domain, fix: Fix) -> Fix:
    """`fix`, with a first warning if its doubts may come from the radios' clocks or the static path. Without a
    reference, aligning the slots can make noise look like a signal, so no such fix is trusted."""
    codes = set(codes_of(fix.warnings))
    if likelihood.model.used.sum() < FEWEST_FREE_POINTS or not likelihood.slots.samples.any():
        return fix
    if not isinstance(likelihood, FreeRunningLikelihood):
        if (not fix.trusted or "poor_fit" in codes) and "moved" not in codes and _looks_free_running(likelihood):
            return replace(fix, warnings=[_FREE_RUNNING, *fix.warnings])
        return fix
    if _in_the_noise(likelihood) or _surface_alone(likelihood, fix):
        others = [each for each in fix.warnings if codes_of([each])[0] not in ("receiver_lag", "outside")]
        anywhere = np.diag(domain.extent_m**2 / 4) * ("no_signal" not in codes)
        return replace(fix, trusted=False, warnings=[_WEAK, *others], covariance_m2=fix.covariance_m2 + anywhere)
    if fix.trusted and _faint(likelihood, domain, fix):
        anywhere = np.diag(domain.extent_m**2 / 4)
        warnings = [_FAINT, *fix.warnings, _NO_CONTRAST]
        return replace(fix, trusted=False, warnings=warnings, covariance_m2=fix.covariance_m2 + anywhere)
    if not fix.trusted and codes & {"no_signal", "poor_fit"} and not codes & {"receiver_lag", "outside"}:
        return replace(fix, warnings=[*fix.warnings, _NO_CONTRAST])
    return fix


def _looks_free_running(likelihood: Likelihood) -> bool:
    if len(likelihood.slots) < _LEAST_SLOTS:
        return False
    sweeps = _some_sweeps(likelihood)
    aligned, left = to_static_path(sweeps, likelihood.detuning)
    if likelihood.null_cost + likelihood.ignored_cost < max(_LEAST_SCATTERED, _ALIGNMENT_GAIN * left):
        return False
    # Without a static path, coherent sweeps also share one shape. But their level fades, and their delay stays.
    gains = align(sweeps, aligned.static[:, None], likelihood.detuning)[1]
    left_by_delays, left_by_one = energy(sweeps.ravel()) - np.array(
        [energy(gains) * energy(aligned.static), np.linalg.norm(sweeps, 2) ** 2]
    )
    return _spread_db(np.abs(gains)) < _STEADY_DB or bool(left_by_one > 2 * _ALIGNMENT_GAIN * left_by_delays)


def _in_the_noise(likelihood: FreeRunningLikelihood) -> bool:
    """Noise alone gives a common sweep of about this energy, in units of the noise at one frequency: ln 4F from the
    choice of each slot's delay, and (1 + √(F/T))² from the choice of the sweep."""
    points, left = likelihood.model.used.sum(), likelihood.static_cost
    by_chance = np.log(4 * points) + (1 + np.sqrt(points / len(likelihood.slots))) ** 2
    return bool((1 - left) * (points - 2) < _ABOVE_NOISE * by_chance * left)


def _faint(likelihood: Likelihood, domain: Domain, fix: Fix) -> bool:
    """Real packets vary mostly in one way, which gives a slot one degree of freedom where noise has two. So the odds
    against the static path alone must pass with half the usual number."""
    return bool(
        likelihood.dof / 4 * np.log1p(10 ** ((fix.snr_db or 0) / 10)) < false_alarm_threshold(likelihood, domain)
    )


def _surface_alone(likelihood: FreeRunningLikelihood, fix: Fix) -> bool:
    """Whether the slots' levels vary as the surface's path alone would make them, while their shape hardly does."""
    if len(likelihood.slots) < _LEAST_SLOTS or (fix.snr_db or 0) > _CLEAR_DB:
        return False
    fades = _spread_db(np.sqrt(energy(_some_sweeps(likelihood).T))) > _STEADY_DB
    vague = not fix.trusted or "range_unresolved" in codes_of(fix.warnings)
    return fades and bool(vague or likelihood.static_cost - likelihood.aligned.cost < _LEAST_SHOWN)


def _some_sweeps(likelihood: Likelihood) -> ComplexArray:
    """Sweeps as they were measured, (F, T)."""
    sweeps = (likelihood.slots.samples[:: -(-len(likelihood.slots) // _MOST_SLOTS)] * likelihood.model.used).T
    return sweeps / np.abs(sweeps).max(initial=1e-300)


def _spread_db(amplitudes: RealArray) -> float:
    """A standard deviation from the quartiles, which a few focused or damaged slots do not move."""
    low, high = np.quantile(20 * np.log10(amplitudes + 1e-150), [0.25, 0.75])
    return float(high - low) / 1.349
