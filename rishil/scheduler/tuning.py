"""The strategy that seeks the best profile for a goal.

It begins with the plain surface, and ends by playing the plain surface and the result in turn. So the surface is left
holding the result, and the gain comes from fresh readings, not from the luckiest of many.
"""

from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rishil.estimator.channel_fit import ChannelFit, fit_channel
from rishil.estimator.fix import Fix
from rishil.estimator.line_of_sight import has_phase
from rishil.model.arrays import Array, IntArray, RealArray, energy
from rishil.model.channel import Columns, side_by_side
from rishil.model.element_channel import ElementChannel
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from rishil.optimizer.baselines import random_profiles
from rishil.optimizer.design import least_slots
from rishil.optimizer.focus import group_numbers, plain_profile, strongest
from rishil.optimizer.goal_search import Search
from rishil.optimizer.goals import Goal
from rishil.scheduler.adaptive import acquire
from rishil.scheduler.loop import Strategy
from rishil.scheduler.trials import Method, Trials
from rishil.scheduler.usual_searches import greedy, rows_and_columns, sample_mean

_USUAL = {"greedy": greedy, "rows-columns": rows_and_columns, "sample-mean": sample_mean}
METHODS = ("best", "model-free", *_USUAL)

LEAST_SLOTS = 4  # the plain surface, two trials, and the best again
_SLOTS_PER_CHECK, _MOST_CHECKS = 24, 8  # a check is two slots; eight tell the gain to half the noise of one reading
_LOCATING_SLOTS = 32  # find a user from complex samples; magnitudes take twice as many
_MOST_LOCATING = 0.7  # of the slots, so that some are left to try the focus
_LEAST_LOCATING = 0.1  # of the slots: a large budget suggests a weak signal
_FIRST_RANDOM_SLOTS = 16  # before the first fit, if there is nowhere to search
_SLOTS_PER_REPEAT, _MOST_REPEATS = 32, 16  # sixteen tell the level of noise to 1.5 dB
_RANDOM_SHARE = 0.8  # of a budget that can measure every element: these slots serve all goals alike
_BATCH_SHARE, _CAREFUL_BATCH_SHARE = 1 / 3, 1 / 5  # of the slots left; the second for a null, or with no phase to go by
_LEAST_BATCH_SHARE = 1 / 40  # of all slots; a smaller batch is not worth a fit
_CHANGED_SHARES = (1.0, 0.7, 0.4, 0.2)  # of the elements that are drawn anew, in trials around the best reading
_JUDGED = 12  # trials of each kind, from which its information is estimated
_LITTLE_TOLD = 0.2  # nats a slot: the noise is then about twice the unknown part of the signal
_AIMED_WORTH = 2.0  # what a profile for a drawn channel tells is worth so much more: it is about the doubtful elements
_DRAWS_AT_ONCE = 16  # channels; bounds the memory on a large surface
_DRAW_PHASES = 16  # overall phases tried for a drawn channel, whose profile need not be exact
_BAND_PARTS = 8  # in which magnitudes are fitted, for a goal that tells frequencies apart
_BATCH_EFFORT = 0.2  # of a full search, while the channel is still changing


@dataclass(frozen=True, eq=False)
class Outcome:
    """The first slot is the plain surface. The last is `profile`, and so is every other one of the last 2 · `checks`,
    with the plain surface between them."""

    profile: Array
    measured: list[Slots] = field(repr=False)  # for each receiver
    checks: int
    channel: Columns = field(repr=False)
    method: str  # "focus", "model-free", or one of the usual searches
    fixes: list[Fix | None]


def powers(slots: Slots) -> RealArray:
    """Each slot's mean power over the band, (T,), in the receiver's own unit."""
    sweeps = slots.samples.reshape(len(slots), -1)
    return energy(sweeps) / sweeps.shape[1]


def check_count(slots: int) -> int:
    """Two checks give an error bar, and three a useful one. A very small budget can spare none."""
    return int(np.clip(slots // _SLOTS_PER_CHECK, 2 + (slots >= 32), _MOST_CHECKS)) if slots >= 12 else 0


def tuning(
    model: Model,
    goal: Goal,
    points: tuple[IntArray, IntArray],
    priors: Sequence[Prior | None],
    method: str,
    slots: int,
    seed: int,
) -> Strategy:
    """`points` are all those of the band that the goal is given, and a few that stand for them. `priors` has one entry
    for each receiver; with None, they are not located."""
    # The channel's fit always has a static path. The search gets one too, in case the scene forgot it.
    model = replace(model, unknowns=model.unknowns.model_copy(update={"static_path": True}))
    checks, plain, rng = check_count(slots), plain_profile(model), np.random.default_rng(seed)
    trials = Trials(model, goal, points[0], slots - max(2 * checks, 1), rng, [None] * len(priors))
    fits: list[Any] = [None] * len(priors)
    yield from trials.play(plain[None])
    if method in _USUAL:
        profile = yield from _USUAL[method](trials)
    else:
        if located := [prior for prior in priors if prior is not None]:
            yield from _locate(trials, located)
        profile = yield from _refine(trials, fits, points[1])
    if method in _USUAL:  # before the checks, which would only repeat two profiles
        _fit(trials, fits)
    else:
        method = "focus" if all(fit.uses_fix for fit in fits) else "model-free"
    yield from trials.play(np.array([plain, profile] * checks or [profile]))
    yield Outcome(profile, trials.measured(), checks, side_by_side([fit.mean() for fit in fits]), method, trials.fixes)


def _locate(trials: Trials, priors: list[Prior]) -> Generator[Any, list[Slots], None]:
    """The cold start. It gives no fixes if the region is too large to search."""
    model = trials.model
    usual = _LOCATING_SLOTS * (1 + model.unknowns.hide_phase) * len(model.panels)
    slots = min(int(np.clip(usual, _LEAST_LOCATING * trials.slots, _MOST_LOCATING * trials.slots)), trials.left - 1)
    if slots < least_slots(model):
        return
    search = acquire(model, priors, slots, trials.rng)
    reply: Any = None
    while True:
        profiles = None
        try:
            with suppress(InputError):
                profiles = search.send(reply)
        except StopIteration as end:
            trials.fixes = end.value
        if profiles is None:
            return
        yield from trials.play(profiles)
        reply = trials.batches[-1]


def _fit(trials: Trials, fits: list[Any]) -> list[Slots]:
    """Bring each receiver's entry of `fits` up to date, and return the slots."""
    measured, parts = trials.measured(), 1 if trials.goal.kind in ("power", "null") else _BAND_PARTS
    for i, (slots, fix) in enumerate(zip(measured, trials.fixes, strict=True)):
        fits[i] = fit_channel(trials.model, slots, None if fix is None else fix.position_m, fits[i], parts)
    return measured


def _refine(trials: Trials, fits: list[ChannelFit], few: IntArray) -> Method:
    """Thompson sampling: each batch holds the best profile for the estimated channel, and the best for each of some
    channels that are drawn from the posterior. While little is known these are close to random, and later they differ
    only in the elements that are still in doubt. A fix only offers a wave to the fit, so a wrong one costs nothing but
    its slots."""
    model, goal, rng = trials.model, trials.goal, trials.rng
    count = min(_FIRST_RANDOM_SLOTS, (trials.left + 1) // 2) * (trials.played == 1)
    if trials.slots >= len(np.unique(group_numbers(model))) and has_phase(model, trials.batches[0][0]):
        count = max(count, int(_RANDOM_SHARE * trials.slots) - trials.played)
    if count:
        yield from trials.play(random_profiles(model, Prior(), count, rng))
    if not has_phase(model, trials.batches[0][0]):  # repeats tell the noise from the channel
        earlier = trials.measured()[0].profiles
        if len(again := earlier[: min(max(trials.slots // _SLOTS_PER_REPEAT, 2), _MOST_REPEATS, trials.left // 4)]):
            yield from trials.play(again)
    best, kept = None, 2 * (trials.left > 4)  # for the play-off
    while True:
        measured, last = _fit(trials, fits), trials.left <= kept
        scores = goal.scores(trials.samples(measured))
        top = measured[0].profiles[np.argmax(scores)]
        channel = side_by_side([fit.mean(trials.points if last else few) for fit in fits])
        search = Search(model, channel, goal, len(fits), rng)
        # A null has many solutions, and the one to refine is the one that was measured.
        best = search.climb(top) if goal.kind == "null" else search.best(best, 1 if last else _BATCH_EFFORT)
        if last:
            break
        careful = goal.kind != "power" or (fits[0].magnitudes and not fits[0].uses_fix)
        count = max(int(trials.left * (_CAREFUL_BATCH_SHARE if careful else _BATCH_SHARE)), 1)
        count = min(max(count, int(_LEAST_BATCH_SHARE * trials.slots)), trials.left - kept)
        new = [] if (measured[0].profiles == best).all(1).any() else [best]
        if goal.kind != "null" and count > 2 * len(fits):
            new += _tests_of_waves(trials, fits)
        yield from trials.play(np.array(new + _next_trials(search, fits, few, best, top, count - len(new))))
    if not kept:
        return best if goal.kind == "power" else top
    # The best reading so far may be luck, and the estimate may be wrong. How well that reading repeats tells which.
    yield from trials.play(np.array([best, top]))
    first, expected, again = goal.scores(trials.samples(trials.measured()))[[int(np.argmax(scores)), -2, -1]].tolist()
    return top if again - expected > 2 * abs(first - again) else best


def _tests_of_waves(trials: Trials, fits: list[ChannelFit]) -> list[Array]:
    """Where readings are so noisy that a random profile tells little, a focus on the likeliest wave bears it out or
    refutes it at once. It is played twice, which also tells the noise."""
    model = trials.model
    weights = model.responses(random_profiles(model, Prior(), _JUDGED, trials.rng))
    noisy = [m for m in (fit.magnitudes for fit in fits) if m and m.information(weights).mean() < _LITTLE_TOLD]
    return [strongest(model, fit.waves.likeliest_wave()) for fit in noisy] * 2


def _next_trials(
    search: Search, fits: list[ChannelFit], few: IntArray, best: Array, top: Array, count: int
) -> list[Array]:
    """Profiles for drawn channels. A magnitude may tell more elsewhere: noise that is constant in decibels grows with a
    focus, while a phase shows only against a steady part of the signal. So there, partly random profiles compete."""
    model, rng, magnitudes = search.model, search.rng, [fit.magnitudes for fit in fits if fit.magnitudes]

    def aimed(count: int) -> list[Array]:
        profiles: list[Array] = []
        while len(profiles) < count:
            size = min(count - len(profiles), _DRAWS_AT_ONCE)
            for drawn in map(side_by_side, map(list, zip(*(fit.draws(size, few, rng) for fit in fits), strict=True))):
                if search.goal.kind == "power":
                    profiles.append(strongest(model, ElementChannel(drawn.gains, drawn.static), _DRAW_PHASES))
                else:
                    profiles.append(replace(search, channel=drawn).climb(best))
        return profiles

    def around(share: float, count: int) -> list[Array]:
        changed = rng.random((count, model.elements))[:, group_numbers(model)] < share
        return list(np.where(changed, random_profiles(model, Prior(), count, rng), top))

    if not magnitudes or not count:
        return aimed(count)
    kinds = [aimed(_JUDGED), *(around(share, _JUDGED) for share in _CHANGED_SHARES)]
    weights = model.responses(np.concatenate(kinds))
    told = sum(fit.information(weights) for fit in magnitudes)
    kind = int(np.argmax(np.reshape(told, (len(kinds), -1)).mean(1) * [_AIMED_WORTH, *(1,) * len(_CHANGED_SHARES)]))
    return around(_CHANGED_SHARES[kind - 1], count) if kind else kinds[0][:count] + aimed(count - _JUDGED)
