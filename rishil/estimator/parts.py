"""One fix from slots that were measured in parts, as by a resumed recording, each part with its own unknown phase.

The phases are fitted at a trial position and removed, and the usual estimator then takes all slots together.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.model.arrays import BoolArray, IntArray, RealArray, phasor
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots

_FREQUENCIES = 16  # of a band, for the phases; more would cost time and add little
_SWEEPS = 50  # of coordinate descent over the phases; two parts need one
_PARTS_IN_COVARIANCE = 3  # each costs one more fit, and the largest parts move the fix most


def estimate_in_parts(
    model: Model, slots: Slots, parts: IntArray | None, prior: Prior, starts: RealArray | None = None
) -> Fix:
    """`estimate`, where `parts`, (T,), says to which part each slot belongs."""
    if (members := _members(model, slots, parts)) is None:
        return estimate(model, slots, prior, starts)

    def fix_with(phases: RealArray, near: Fix) -> Fix:
        return estimate(model, _turned(slots, phases @ members), prior, near.position_m[None])

    tried = []
    for fix in _first_guesses(model, slots, members[0] > 0, prior):
        for _ in range(2):  # the second round starts from a position that all parts agree on
            phases, deviations = _phases(model, slots, members, fix)
            fix = fix_with(phases, fix)
        tried.append((fix, phases, deviations))
        if fix.trusted:
            break
    fix, phases, deviations = max(tried, key=lambda each: (each[0].trusted, each[0].snr_db or -np.inf))

    # The estimator took the phases as known. Add how far one standard deviation of each moves the fix.
    steps = np.diag(deviations)[1 : 1 + _PARTS_IN_COVARIANCE]
    moves = np.array([fix_with(phases + step, fix).position_m - fix.position_m for step in steps])
    return replace(fix, covariance_m2=fix.covariance_m2 + moves.T @ moves)


def aligned(model: Model, slots: Slots, parts: IntArray | None, fix: Fix) -> Slots:
    """The slots with every part turned onto one phase, as `fix` was made from them."""
    members = _members(model, slots, parts)
    return slots if members is None else _turned(slots, _phases(model, slots, members, fix)[0] @ members)


def _members(model: Model, slots: Slots, parts: IntArray | None) -> RealArray | None:
    """1 where a slot belongs to a part, (P, T), with the largest part first. None if there are no phases to fit."""
    if parts is None or len(np.unique(parts)) < 2 or slots.power_only or model.unknowns.power_only:
        return None
    names, sizes = np.unique(parts, return_counts=True)
    return (parts == names[np.argsort(-sizes, kind="stable"), None]).astype(float)


def _turned(slots: Slots, phases: RealArray) -> Slots:
    return replace(slots, samples=(slots.samples.T * phasor(phases)).T)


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


def _phases(model: Model, slots: Slots, members: RealArray, fix: Fix) -> tuple[RealArray, RealArray]:
    """The phases φ, (P,) in rad, that turn each part onto the first, and their standard deviations.

    They minimise Σ_f |(I − Π_f) Σ_p exp(j φ_p) y_pf|² = uᴴ Q u with u = exp(j φ). Here y_pf is part p's samples, zero
    elsewhere, and Π_f projects on the pattern at the fix, its slopes with position, and the static path.
    """
    samples = slots.samples.reshape(len(slots), -1)
    drifting = fix.frequency_offset_hz is not None and slots.times_s is not None
    times = np.zeros(len(slots)) if slots.times_s is None else slots.times_s - slots.times_s.mean()
    samples = samples * phasor(-2 * np.pi * (fix.frequency_offset_hz or 0.0) * times)[:, None]
    weights = model.responses(slots.profiles)
    form, freedom = np.zeros((len(members), len(members)), complex), 0
    for f in np.unique(np.linspace(0, samples.shape[1] - 1, _FREQUENCIES).round().astype(int)):
        panels = [panel.at(float(model.wavenumbers[f])) for panel in model.panels]
        columns = [row for panel in panels for row in panel.seen(weights, fix.position_m[None])[0][0]]
        columns += [np.ones(len(slots))] * model.unknowns.static_path + [times * samples[:, f]] * drifting
        design, split = np.transpose(columns), members.T * samples[:, f, None]
        residual = split - design @ np.linalg.lstsq(design, split)[0]
        form += residual.conj().T @ residual
        freedom += max(len(slots) - len(columns), 1)
    turns, between = np.ones(len(form), complex), form - np.diag(form.diagonal())
    for _ in range(_SWEEPS):
        for part in (*range(1, len(form)), 0):
            turns[part] = np.exp(1j * np.angle(-between[part] @ turns))
    noise = max((turns.conj() @ form @ turns).real, 0) / freedom
    curvature = np.maximum(2 * np.abs(between @ turns), noise + np.finfo(float).tiny)  # so a deviation is at most 1 rad
    return np.angle(turns / turns[0]), np.sqrt(noise / curvature)
