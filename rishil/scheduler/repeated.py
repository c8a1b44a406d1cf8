"""A track from repeated fixes, for a bench whose carrier cannot be followed: power readings, or free-running radios."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from rishil.estimator.fix import Fix
from rishil.estimator.track_verdict import FOUND_AGAIN, LOST, NOT_FOUND
from rishil.model.measurement import Model
from rishil.model.notice import Notice, codes_of
from rishil.model.prior import Motion, Prior
from rishil.model.profiles import Slots, join
from rishil.scheduler.adaptive import Lookup, acquire
from rishil.scheduler.loop import Strategy
from rishil.scheduler.tracking import Settings, labelled

_FEWEST_SLOTS = 32  # of one fix; shorter frames repeat the last
_SPREAD_SIGMAS = 3  # the highest speed is so many standard deviations of the velocity
_WIDE_M = 1e3  # the uncertainty before the first fix


def repeated_fixes(
    model: Model, priors: Sequence[Prior], settings: Settings, seed: int, lookup: Lookup | None = None
) -> Strategy:
    """Each fix is a cold start, with the place that the last two fixes point to as its hint."""
    rng, slots = np.random.default_rng(seed), settings.slots
    size = -(-_FEWEST_SLOTS // slots) * slots
    frames, played = count(), 0
    shown = [_before_any(model, prior) for prior in priors]
    good: list[Fix | None] = [None] * len(priors)
    step_s = settings.period_s * size / slots
    while True:
        where = [_hint(model, *each, step_s, settings) for each in zip(priors, good, shown, strict=True)]
        lost = all(last is not None and not now.trusted for last, now in zip(good, shown, strict=True))
        run = acquire(model, where, size, rng, lookup=lookup, lost=lost)
        profiles = next(run)
        while True:  # each of its batches is cut at the ends of frames
            parts: list[list[Slots]] = []
            while len(profiles):
                piece, profiles = np.split(profiles, [slots - played % slots])
                parts.append((yield piece))
                played += len(piece)
                if played % slots == 0 and played % size:
                    yield from _each(shown, next(frames), slots, parts[-1])
            try:
                profiles = run.send([join(own) for own in zip(*parts, strict=True)])
            except StopIteration as end:
                found: list[Fix] = end.value
                break
        if played > size:
            step_s = (found[0].time_s or 0.0) - (shown[0].time_s or 0.0)
        shown = [_on_track(*each, settings) for each in zip(found, good, shown, strict=True)]
        if model.unknowns.free_running:
            shown = [_with_limit(now, last, size) for now, last in zip(shown, good, strict=True)]
        good = [now if now.trusted else last for now, last in zip(shown, good, strict=True)]
        yield from _each(shown, next(frames), slots, parts[-1])


def _each(fixes: Sequence[Fix], frame: int, slots: int, last: Sequence[Slots]) -> Strategy:
    for i, (fix, own) in enumerate(zip(fixes, last, strict=True)):
        assert own.times_s is not None
        timed = replace(fix, time_s=float(own.times_s[-1])) if fix.time_s is None else fix
        yield labelled(timed, frame, i, len(fixes), slots)


def _with_limit(fix: Fix, good: Fix | None, slots: int) -> Fix:
    """Free-running radios lose their reference when the receiver moves. The first fix says so, and each lost one."""
    if good is not None and fix.trusted:
        return fix
    text = (
        f"without a shared clock, a fix needs the receiver at rest for its {slots} slots, so "
        "the track follows it from pause to pause"
    )
    blamed = ("weak_reference", "no_contrast") if good else ()  # the static path served before
    kept = [each for each in fix.warnings if codes_of([each])[0] not in blamed]
    return replace(fix, warnings=[*kept[:1], Notice("track_needs_pauses", text), *kept[1:]])


def _before_any(model: Model, prior: Prior) -> Fix:
    corners = (
        prior.centres_m if prior.centres_m is not None or not model.region else (model.region.min_m, model.region.max_m)
    )
    return Fix(np.mean(np.asarray(corners), 0), _WIDE_M**2 * np.eye(3), False, [NOT_FOUND], prior=prior)


def _hint(model: Model, prior: Prior, good: Fix | None, last: Fix, step_s: float, settings: Settings) -> Prior:
    if good is None:
        return prior if last.time_s is None or not model.region else Prior()
    if not last.trusted:
        range_m = min(float(panel.ranges(good.position_m)) for panel in model.panels)
        return Prior() if model.region else Prior(good.position_m[None], range_m / 2)
    assert good.velocity_m_s is not None
    ahead_m = (good.position_m + step_s * good.velocity_m_s)[None]
    in_view = model.in_front(ahead_m)[0] and model.in_region(ahead_m)[0]
    motion = Motion(good.velocity_m_s, settings.dynamics.max_speed_m_s) if model.unknowns.power_only else None
    return Prior(ahead_m if in_view else good.position_m[None], motion=motion)


def _on_track(fix: Fix, good: Fix | None, last: Fix, settings: Settings) -> Fix:
    """With the velocity since the last fix, and a warning if the track is not as it was."""
    velocity_m_s, state = np.zeros(3), list[str]()
    if not fix.trusted:
        state = [NOT_FOUND if good is None else LOST]
    elif not last.trusted:
        state = [] if good is None else [FOUND_AGAIN]
    elif (since_s := (fix.time_s or 0.0) - (last.time_s or 0.0)) > 0:
        # The move is shrunk in the directions where the two fixes are uncertain: a Wiener estimate.
        usual = (settings.dynamics.max_speed_m_s * since_s / _SPREAD_SIGMAS) ** 2 * np.eye(3)
        move_m = usual @ np.linalg.solve(
            usual + fix.covariance_m2 + last.covariance_m2, fix.position_m - last.position_m
        )
        velocity_m_s = move_m / max(since_s, float(np.linalg.norm(move_m)) / settings.dynamics.max_speed_m_s)
    return replace(fix, velocity_m_s=velocity_m_s, warnings=[*state, *fix.warnings])
