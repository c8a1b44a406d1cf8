"""One fix from slots that were measured in parts, as by a resumed recording, each part with its own unknown phase.

The phases are one more block of unknowns. The search cannot try them, so they are first fitted at a trial position
and taken out of the samples.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate, fitted_at
from rishil.model.arrays import BoolArray, IntArray, RealArray
from rishil.model.blocks import Block, Effect
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots


def estimate_in_parts(
    model: Model, slots: Slots, parts: IntArray | None, prior: Prior, starts: RealArray | None = None
) -> Fix:
    """`estimate`, where `parts`, (T,), says to which part each slot belongs."""
    if (phases := part_phases(model, slots, parts)) is None:
        return estimate(model, slots, prior, starts)
    tried = []
    for fix in _first_guesses(model, slots, np.sum(np.asarray(phases.series), 0) == 0, prior):
        for _ in range(2):  # the second round starts from a position that all parts agree on
            fix = estimate(model, aligned(model, slots, parts, fix), prior, fix.position_m[None], more=[phases])
        tried.append(fix)
        if fix.trusted:
            break
    return max(tried, key=lambda fix: (fix.trusted, fix.snr_db or -np.inf))


def aligned(model: Model, slots: Slots, parts: IntArray | None, fix: Fix) -> Slots:
    """The slots with the phase of every part brought to that of the largest, as `fix` was made from them."""
    if (phases := part_phases(model, slots, parts)) is None:
        return slots
    # The cost is a sinusoid in each phase, so of a few starts around the circle one is near enough.
    starts = np.pi / 2 * np.outer(np.arange(4), np.arange(1, phases.size + 1))
    likelihood, values = fitted_at(model, slots, fix, {phases: starts})
    (undone,) = likelihood.slot_phasors(
        -likelihood.blocks.packed({phases.name: likelihood.blocks.get(values, phases.name)})
    )
    return replace(slots, samples=(slots.samples.T * undone).T)


def part_phases(model: Model, slots: Slots, parts: IntArray | None) -> Block | None:
    """The phase of each part but the largest. None if there are no phases to fit."""
    if parts is None or len(np.unique(parts)) < 2 or slots.power_only or model.unknowns.hide_phase:
        return None
    names, sizes = np.unique(parts, return_counts=True)
    members = parts == names[np.argsort(-sizes, kind="stable")[1:], None]
    return Block("part_phases_rad", len(members), Effect.PHASE, members.astype(float))


def _first_guesses(model: Model, slots: Slots, largest: BoolArray, prior: Prior) -> Iterator[Fix]:
    """Fixes that need no phases: from the largest part, from magnitudes, and as if the phase had not changed."""
    subsets = [slots[largest]]
    if slots.samples.ndim == 1:
        subsets.append(replace(slots, samples=np.abs(slots.samples).astype(complex), power_only=True))
    for subset in subsets:
        fix = None
        with suppress(InputError):  # too few slots
            fix = estimate(model, subset, prior)
        if fix:
            yield fix
    yield estimate(model, slots, prior)
