"""The best profile for any goal on a known channel, by local search. A move changes the state of one group."""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray
from rishil.model.channel import Columns
from rishil.model.element_channel import ElementChannel
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.optimizer.baselines import random_profiles
from rishil.optimizer.focus import group_numbers, state_choices, strongest, working
from rishil.optimizer.goals import Goal

_CLIMB_STEPS = 40  # each changes many elements, so a climb usually takes fewer than ten
_CONTINUOUS_STATES = 32  # the phases among which a continuous element chooses
_MOST_CHANGES = 2**21  # moves times columns that are held at once; beyond that, each step tries some of the states
_LEAST_CHANGE = 1e-9  # of the score; less is rounding error, and would never end a search
_PAIR_VALUES = 2**15  # samples in a trial of pairs of moves, which then takes a millisecond
_MIXED_COLUMNS = 16  # of which a start's focus is made
_STARTS, _WALKS = 16, 3  # climbs in a full search, and how many of the best go on to a walk
_WALK_ROUNDS, _WALK_STEPS = 12, 32  # the moves are worked out anew for each round
_TENURE = 8  # steps for which a group that has moved is left alone, so that the walk leaves a local peak
_FULL_WORK = 2**14  # moves times columns up to which a full search takes about a second; beyond, it does less


@dataclass(frozen=True, eq=False)
class Search:
    model: Model
    channel: Columns
    goal: Goal
    receivers: int
    rng: np.random.Generator

    def scores(self, profiles: Array) -> RealArray:
        return self._scores(self.channel.samples(self.model, profiles))

    def best(self, start: Array | None = None, effort: float = 1.0) -> Array:
        """A full search, (M,). Where a smooth goal is best, the profile focuses on some mixture of the columns, so the
        climbs start from such focuses and from `start`. The best then go on as a tabu search."""
        channel, count = self.channel, len(self.channel.static)
        starts = [self._focus(channel.take(np.linspace(0, count - 1, min(count, _MIXED_COLUMNS)).astype(int)))]
        starts += [] if start is None else [start]
        effort *= min(_FULL_WORK / max(self._moves(starts[0])[2].size, 1), 1)
        if self.goal.kind != "power" or count > 1:
            starts += list(random_profiles(self.model, Prior(), 1, self.rng))
            starts += [self._mixed_focus() for _ in range(max(int(_STARTS * effort), 2))]
        climbed = np.array([self.climb(each) for each in starts])
        best = climbed[np.argsort(-self.scores(climbed), kind="stable")[:_WALKS]]
        walked = np.array([self._walk(each, int(_WALK_ROUNDS * effort)) for each in best])
        return self.climb(walked[np.argmax(self.scores(walked))])

    def climb(self, start: Array) -> Array:
        """A local peak near `start`. A null has a great many solutions, and near `start` a measured channel is most
        reliable."""
        profile, samples = start, self._samples(start)
        for _ in range(_CLIMB_STEPS):
            groups, states, changes = self._moves(profile)
            score = self._scores(samples[None])[0]
            needed = score + _LEAST_CHANGE * abs(score) if np.isfinite(score) else score
            chosen = self._best_moves(samples, needed, groups, changes)
            # Moves add up exactly only without coupling, so fewer are tried if they disappoint.
            for moves in (chosen, chosen[:1]) if len(chosen) else (self._best_pair(samples, groups, changes),):
                trial = self._moved(profile, groups[moves], states[moves])
                if self._scores((reached := self._samples(trial))[None])[0] > needed:
                    profile, samples = trial, reached
                    break
            else:
                break
        return profile

    def _walk(self, start: Array, rounds: int) -> Array:
        """Always take the best move that is not tabu, even downhill, and return the best profile that was seen."""
        profile, seen = start, [start]
        free_at = np.zeros(self.model.elements)
        for first in range(0, rounds * _WALK_STEPS, _WALK_STEPS):
            (groups, states, changes), samples = self._moves(profile), self._samples(profile)
            if len(np.unique(groups)) <= 2 * _TENURE:
                break
            held, peak, top = profile[groups], profile, -np.inf
            for step in range(first, first + _WALK_STEPS):
                scores = np.where((free_at[groups] > step) | (states == held), -np.inf, self._scores(samples + changes))
                move = np.argmax(scores, keepdims=True)
                own, samples = groups == groups[move], samples + changes[move[0]]
                changes[own], held[own] = changes[own] - changes[move], states[move]
                free_at[groups[move]] = step + _TENURE + self.rng.integers(_TENURE)
                profile = self._moved(profile, groups[move], states[move])
                if scores[move[0]] > top:
                    peak, top = profile, scores[move[0]]
            seen.append(peak)
        return seen[np.argmax(self.scores(np.array(seen)))]

    def _samples(self, profile: Array) -> ComplexArray:
        return self.channel.samples(self.model, profile[None])[0]

    def _scores(self, samples: ComplexArray) -> RealArray:
        return self.goal.scores(samples.reshape(len(samples), self.receivers, samples.shape[1] // self.receivers))

    def _focus(self, channel: Columns) -> Array:
        return strongest(self.model, ElementChannel(channel.gains, channel.static))

    def _mixed_focus(self) -> Array:
        count = len(self.channel.static)
        some = self.channel.take(self.rng.permutation(count)[: self.rng.integers(_MIXED_COLUMNS) + 1])
        sizes = np.linalg.norm(some.gains, axis=0)
        mixture = self.rng.standard_normal((len(sizes), 2)).view(complex) / np.where(sizes, sizes, 1)[:, None]
        return strongest(self.model, ElementChannel(some.gains @ mixture, np.zeros(1, complex)), phases=1)

    def _moves(self, profile: Array) -> tuple[IntArray, Array, ComplexArray]:
        """Each group with each state, its own included: the groups (N,), the states (N,), and the changes in y."""
        numbers, parts = group_numbers(self.model), []
        for panel in self.model.panels:
            states = state_choices(panel, _CONTINUOUS_STATES)
            if len(states) > (room := max(_MOST_CHANGES // self.channel.gains.size, 2)):
                states = self.rng.permutation(states)[:room]
            works = working(panel)
            changes, groups = (
                self.channel.changes(self.model, panel, profile, states)[works],
                numbers[panel.span][works],
            )
            if panel.block != (1, 1) and len(groups):
                order = np.argsort(groups, kind="stable")
                groups, firsts = np.unique(groups[order], return_index=True)
                changes = np.add.reduceat(changes[order], firsts)
            parts.append(
                (groups.repeat(len(states)), np.tile(states, len(groups)), changes.reshape(-1, changes.shape[2]))
            )
        all_groups, all_states, all_changes = map(np.concatenate, zip(*parts, strict=True))
        return all_groups, all_states, all_changes

    def _moved(self, profile: Array, groups: IntArray, states: Array) -> Array:
        moved = profile.copy()
        moved[groups] = states
        return moved[group_numbers(self.model)]

    def _best_moves(self, samples: ComplexArray, needed: float, groups: IntArray, changes: ComplexArray) -> IntArray:
        """Each group's best move, ranked; then as many from the top as score most when made together."""
        scores = self._scores(samples + changes)
        ranked = np.argsort(-scores)[: np.count_nonzero(scores > needed)]
        ranked = ranked[np.sort(np.unique(groups[ranked], return_index=True)[1])]
        return ranked[: np.argmax(self._scores(samples + np.cumsum(changes[ranked], 0))) + 1] if len(ranked) else ranked

    def _best_pair(self, samples: ComplexArray, groups: IntArray, changes: ComplexArray) -> IntArray:
        """Near a null, or where the weakest columns are level, any one move overshoots, but two may nearly cancel."""
        tried = self.rng.permutation(np.flatnonzero(changes.any(1)))[: int(np.sqrt(2 * _PAIR_VALUES / len(samples)))]
        pairs = tried[np.array(np.triu_indices(len(tried), 1))]
        pairs = pairs[:, groups[pairs[0]] != groups[pairs[1]]]
        if not pairs.size:
            return tried[:0]
        return pairs[:, np.argmax(self._scores(samples + changes[pairs[0]] + changes[pairs[1]]))]
