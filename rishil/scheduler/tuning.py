"""The strategies that seek the most, or the least, received power.

Both begin with the plain surface, and end by playing the best profile again: the surface is left holding it, and its
power is a fresh reading, not the luckiest of many.
"""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import Any

import numpy as np

from rishil.estimator.channel_fit import ChannelFit, fit_channel
from rishil.estimator.coherent import coherent
from rishil.estimator.fix import Fix
from rishil.model.arrays import Array, RealArray, energy
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots, join
from rishil.optimizer.baselines import random_profiles
from rishil.optimizer.design import least_slots
from rishil.optimizer.focus import group_numbers, plain_profile, state_choices, strongest, weakest, working
from rishil.scheduler.adaptive import acquire
from rishil.scheduler.loop import Strategy

LEAST_SLOTS = 4  # the plain surface, two trials, and the best again
_LATER_SLOTS = 2  # at least, after the first fit: its best profile, and the best of all again
_LOCATING_SLOTS = 32  # find a user from complex samples; magnitudes take twice as many
_MOST_LOCATING = 0.7  # of all slots, so that some are left to try the focus
_LEAST_LOCATING = 0.1  # of all slots: a large budget suggests a weak signal
_FIRST_RANDOM_SLOTS = 16  # before the first fit, if there is nowhere to search
_BATCH_SHARE, _CAREFUL_BATCH_SHARE = 1 / 3, 1 / 6  # of the slots left; the second for a null, or with no phase to go by
_CHANGED_SHARE = 0.3  # of the elements, in a trial near the best profile; set on benchmarks/tune.py
_DRAWS_AT_ONCE = 16  # channels; bounds the memory on a large surface
_DRAW_PHASES = 16  # overall phases tried for a drawn channel, whose profile need not be exact
_GREEDY_PHASES = 4  # tried for each element of a continuous surface


@dataclass(frozen=True, eq=False)
class Outcome:
    """A tuning strategy's result. The first slot is the plain surface, and the last is the best profile."""

    measured: Slots = field(repr=False)
    method: str  # "focus", "model-free" or "greedy"
    fix: Fix | None = None


def powers(slots: Slots) -> RealArray:
    """Each slot's mean power over the band, (T,), in the receiver's own unit."""
    sweeps = slots.samples.reshape(len(slots), -1)
    return energy(sweeps) / sweeps.shape[1]


def best_slot(slots: Slots, minimize: bool) -> int:
    return int(np.argmin(powers(slots)) if minimize else np.argmax(powers(slots)))


def tuning(model: Model, prior: Prior | None, slots: int, seed: int, minimize: bool) -> Strategy:
    """Locate the receiver within `prior`, if there is one, and then refine the channel by Thompson sampling.

    Each batch holds the best profile for the estimated channel, and the best for each of some channels that are drawn
    from the posterior. While little is known these are close to random, and later they differ only in the elements that
    are still in doubt. The fix only offers a wave to the fit, so a wrong one costs nothing but its slots.
    """
    rng = np.random.default_rng(seed)
    # The channel's fit always has a static path. The search gets one too, in case the scene forgot it.
    model = replace(model, unknowns=model.unknowns.model_copy(update={"static_path": True}))
    batches = list((yield plain_profile(model)[None]))
    fix, locating = None, _locating_slots(model, slots)
    if prior is not None and locating >= least_slots(model):
        fix = yield from _locate(model, prior, locating, rng, batches)
    if len(batches) == 1:
        count = min(_FIRST_RANDOM_SLOTS, slots // 2, slots - _LATER_SLOTS - 1)
        batches += yield random_profiles(model, Prior(), count, rng)
    reference = fix if fix is not None and fix.trusted else None
    measured, fit = coherent(model, join(batches), reference), None
    while fit is None or len(measured) < slots - 1:
        fit = fit_channel(model, measured, None if fix is None else fix.position_m, fit)
        phase_unknown = fit.from_magnitudes and not (fit.uses_fix or minimize)
        share = _CAREFUL_BATCH_SHARE if minimize or phase_unknown else _BATCH_SHARE
        profiles = _candidates(model, fit, measured, max(int((slots - 1 - len(measured)) * share), 1), minimize, rng)
        if phase_unknown:
            profiles[1:] = _near_the_best(model, profiles[1:], measured, rng)
        batches += yield profiles
        measured = coherent(model, join(batches), reference)
    batches += yield measured.profiles[[best_slot(measured, minimize)]]
    yield Outcome(coherent(model, join(batches), reference), "focus" if fit.uses_fix else "model-free", fix)


def _locating_slots(model: Model, slots: int) -> int:
    usual = _LOCATING_SLOTS * (1 + model.unknowns.hide_phase) * len(model.panels)
    return min(int(np.clip(usual, _LEAST_LOCATING * slots, _MOST_LOCATING * slots)), slots - _LATER_SLOTS - 1)


def _locate(
    model: Model, prior: Prior, slots: int, rng: np.random.Generator, batches: list[Slots]
) -> Generator[Any, list[Slots], Fix | None]:
    """The cold start, with its slots added to `batches`. None if the region is too large to search."""
    search = acquire(model, [prior], slots, rng)
    reply: Any = None
    while True:
        profiles = None
        try:
            with suppress(InputError):
                profiles = search.send(reply)
        except StopIteration as end:
            return end.value[0]
        if profiles is None:
            return None
        reply = yield profiles
        batches += reply


def _candidates(
    model: Model, fit: ChannelFit, measured: Slots, count: int, minimize: bool, rng: np.random.Generator
) -> Array:
    start = measured.profiles[best_slot(measured, minimize)]
    expected = weakest(model, fit.mean, start, rng) if minimize else strongest(model, fit.mean)
    profiles = [] if (measured.profiles == expected).all(1).any() else [expected]
    while len(profiles) < count:
        for channel in fit.draws(min(count - len(profiles), _DRAWS_AT_ONCE), rng):
            profiles.append(
                weakest(model, channel, start, rng) if minimize else strongest(model, channel, _DRAW_PHASES)
            )
    return np.array(profiles)


def _near_the_best(model: Model, profiles: Array, measured: Slots, rng: np.random.Generator) -> Array:
    """`profiles` with most elements as in the best one so far. Those then give a steady reference, against which a
    magnitude shows the phase of the others, even where there is no static path."""
    changed = rng.random(profiles.shape)[:, group_numbers(model)] < _CHANGED_SHARE
    return np.where(changed, profiles, measured.profiles[best_slot(measured, minimize=False)])


def greedy(model: Model, slots: int, minimize: bool) -> Strategy:
    """The usual search: try each other state of one element or group at a time, and keep it if the power improves."""
    batches = list((yield plain_profile(model)[None]))
    best, sign = batches[0], -1 if minimize else 1
    numbers = group_numbers(model)
    trials = [
        (group, state)
        for panel in model.panels
        for group in np.unique(numbers[panel.span][working(panel)])
        for state in state_choices(panel, _GREEDY_PHASES)
    ]
    for group, state in cycle(trials):
        if len(batches) == slots - 1:
            break
        if best.profiles[0, group] != state:
            (batch,) = yield np.where(numbers == group, state, best.profiles)
            batches.append(batch)
            best = batch if sign * powers(batch)[0] > sign * powers(best)[0] else best
    batches += yield best.profiles
    yield Outcome(join(batches), "greedy")
