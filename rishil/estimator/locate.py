"""The fix from a set of slots: maximum likelihood over the prior, then a look for the cause of any doubt."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rishil.estimator.arrivals import first_arrival
from rishil.estimator.diagnosis import diagnosed
from rishil.estimator.domain import Domain, domain_of
from rishil.estimator.fix import Fix, with_calibration
from rishil.estimator.grid import check_search
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import climb, climb_in_place
from rishil.estimator.power import at_one_frequency, likelihood_of
from rishil.estimator.reference import reference_checked
from rishil.estimator.refine import LEAST_DOF
from rishil.estimator.starts import delay_profiles, starts_at
from rishil.estimator.surfaces import find_peaks
from rishil.estimator.verdict import judge
from rishil.model.arrays import RealArray
from rishil.model.blocks import OFFSET, PATH, Block
from rishil.model.errors import explaining_numerics
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots

_ARRIVALS = 8  # the strongest peaks in delay, among which the direct path of a stored fix is sought


@explaining_numerics()
def estimate(
    model: Model,
    slots: Slots,
    prior: Prior,
    starts: RealArray | None = None,
    diagnose: bool = True,
    more: Sequence[Block] = (),
) -> Fix:
    """The fix from `slots`. `starts`, (K, 3), are positions to fall back on: they change nothing unless the search
    misses a better peak there, so a recording gives the same fix as its run. Without `diagnose`, no time is
    spent on samples that hold no signal, nor on the cause. `more` are unknowns beyond those that the scene asks for."""
    model, slots = at_one_frequency(model, slots)
    domain = domain_of(model, prior)
    check_search(model, domain, len(slots), slots.power_only)
    likelihood = likelihood_of(model, slots, prior.motion, more)
    peaks = find_peaks(likelihood, domain, least_log_odds=None if diagnose else 0.0)
    if starts is not None:
        hinted = climb(likelihood, domain, starts_at(likelihood, domain.pull_in(starts)))
        same_arrival = likelihood.competing(np.vstack([hinted.values[0], peaks.values]))[0, 1:]
        found = peaks.cost[same_arrival].min(initial=1.0)
        if likelihood.dof * len(model.frequencies_hz) / 2 * np.log(found / hinted.cost[0]) > 1:
            peaks = climb(likelihood, domain, np.vstack([peaks.values, hinted.values]))
    verdict = judge(likelihood, domain, peaks, slots, quick=not diagnose)
    fix = verdict.fix
    if likelihood.dof >= LEAST_DOF and (diagnose or verdict.excess_log_odds > 0):
        fix = diagnosed(likelihood, domain, prior, verdict)
    fix = reference_checked(verdict.fit.likelihood, domain, fix)
    return with_calibration(model, replace(fix, prior=prior, warnings=[*fix.warnings, *model.warnings]))


def fitted_at(
    model: Model, slots: Slots, fix: Fix, more: Mapping[Block, RealArray] | None = None
) -> tuple[Likelihood, RealArray]:
    """The likelihood of a fix's direct path, and the values (H,) at its position, for a fix that was stored or made
    from other slots. `more` has further blocks, each with several starts (K, size)."""
    more = more or {}
    likelihood, point = likelihood_of(model, slots, fix.prior.motion, list(more)), fix.position_m[None]
    starts = starts_at(likelihood, point)
    if PATH in likelihood.blocks and not more:  # a fix does not say which delay it rests on, so each peak is a start
        paths_m, (explained,) = delay_profiles(likelihood, point)
        level = explained.max(0)
        tops = np.flatnonzero((level >= np.roll(level, 1)) & (level >= np.roll(level, -1)))
        tops = tops[np.argsort(-level[tops])[:_ARRIVALS]]
        starts = likelihood.values_of(point, likelihood.offsets_hz[explained.argmax(0)[tops]], paths_m[tops])
    named = likelihood.blocks.named(starts) | {block.name: each for block, each in more.items()}
    if fix.frequency_offset_hz is not None:
        named[OFFSET] = np.array([fix.frequency_offset_hz])
    peaks = climb_in_place(likelihood, likelihood.blocks.packed(named))
    if likelihood.model.wideband:
        place = tuple(fix.position_m.tolist())  # slots that are aligned anew are fitted anew, and the fix must stay
        domain = Domain(place, place) if likelihood.free_running else domain_of(model, fix.prior)
        likelihood, peaks = first_arrival(likelihood, domain, peaks)
    return likelihood, peaks.values[0]
