"""The searches that most labs use, for comparison. They need no model, and only compare the readings' scores."""

from collections.abc import Iterable
from itertools import cycle

import numpy as np

from rishil.model.arrays import Array, BoolArray, IntArray
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.prior import Prior
from rishil.optimizer.baselines import random_profiles
from rishil.optimizer.focus import group_numbers, plain_profile, state_choices, working
from rishil.scheduler.trials import Method, Trials

_PHASES = 4  # tried for each element of a continuous surface


def greedy(trials: Trials) -> Method:
    """Try each other state of one element or group at a time, and keep it if the score improves."""
    numbers = group_numbers(trials.model)
    groups = [(p, number) for p in trials.model.panels for number in np.unique(numbers[p.span][working(p)])]
    return _keep_what_helps(trials, ((panel, numbers == number) for panel, number in cycle(groups)))


def rows_and_columns(trials: Trials) -> Method:
    """Move every element of one column on by some states, keep that if the score improves, and then do the rows."""
    lines = [
        (p, side, n) for p in trials.model.panels for side in (1, 0) for n in range(p.shape[side] // p.block[side])
    ]
    return _keep_what_helps(trials, ((line[0], _line(trials.model, *line)) for line in cycle(lines)))


def sample_mean(trials: Trials) -> Method:
    """The conditional sample mean: play random profiles, and give each element the state whose slots scored best on
    average. A named goal is averaged in decibels."""
    model, goal = trials.model, trials.goal
    profiles = random_profiles(model, Prior(), trials.left, trials.rng)
    if model.continuous:
        profiles = 1j ** np.round(np.angle(profiles) / (np.pi / 2))
    scores = yield from trials.play(profiles)
    if goal.kind:
        scores = np.log(np.maximum(np.abs(scores), 1e-30 * np.abs(scores).max() or 1)) * (
            -1 if goal.kind == "null" else 1
        )
    finite = scores[np.isfinite(scores)]
    scores = np.clip(scores, finite.min(), finite.max()) if len(finite) else np.zeros(len(scores))
    best = plain_profile(model)
    for panel in model.panels:
        states, means = state_choices(panel, _PHASES), []
        for state in states:
            held = np.isclose(profiles[:, panel.span], state)
            means.append(np.where(held.any(0), scores @ held / np.maximum(held.sum(0), 1), -np.inf))
        best[panel.span] = states[np.argmax(means, 0)]
    return best


def _keep_what_helps(trials: Trials, sets: Iterable[tuple[Panel, BoolArray]]) -> Method:
    best, (score,) = plain_profile(trials.model), trials.goal.scores(trials.samples(trials.batches[0]))
    for panel, members in sets:
        before = best
        for step in range(1, len(state_choices(panel, _PHASES))):
            if not trials.left:
                return best
            tried = np.where(members, _moved_on(panel, before, step), before)
            if panel.block == (1, 1):
                tried[panel.span][panel.stuck[0]] = before[panel.span][panel.stuck[0]]
            (reached,) = yield from trials.play(tried[None])
            best, score = (tried, reached) if reached > score else (best, score)
    return best


def _moved_on(panel: Panel, profile: Array, step: int) -> Array:
    if panel.alphabet is None:
        return profile * np.exp(2j * np.pi * step / _PHASES)
    return (profile + step) % len(panel.alphabet)


def _line(model: Model, panel: Panel, side: int, number: int) -> BoolArray:
    """The elements, (M,), of one row (`side` 0) or column (1) of groups."""
    places: IntArray = np.indices(panel.shape)[side].ravel() // panel.block[side]
    members = np.zeros(model.elements, bool)
    members[panel.span] = places == number
    return members
