"""Slots as radios with a shared clock would have given them, for the fits that know nothing of clocks."""

from dataclasses import replace

import numpy as np

from rishil.estimator.alignment import align, to_static_path
from rishil.estimator.fix import Fix
from rishil.estimator.free_running import FreeRunningLikelihood
from rishil.estimator.locate import fitted_at
from rishil.model.arrays import phasor
from rishil.model.measurement import Model
from rishil.model.profiles import Slots


def coherent(model: Model, slots: Slots, fix: Fix | None = None) -> Slots:
    """`slots` with zeros in the band's holes, and if the radios share no clock, with one phase, delay and gain.
    Power readings become magnitudes.

    They are aligned to the static path plus the path to `fix`. Without a fix, the static path alone gives the phase
    and the delay, and each slot keeps its level: the radio's gain cannot then be told from the surface's own.
    """
    if slots.power_only or model.unknowns.power_only:
        slots = replace(slots, samples=np.abs(slots.samples) + 0j)
    if not model.wideband:
        return slots
    sweeps = (slots.samples * model.used).T
    if not model.unknowns.free_running or slots.power_only or model.unknowns.power_only or not sweeps.any():
        return replace(slots, samples=sweeps.T)
    scale, detuning = np.abs(sweeps).max(), model.wavenumbers - model.wavenumbers.mean()
    if fix is None:
        undelayed, gains = align(sweeps / scale, to_static_path(sweeps / scale, detuning)[0].static[:, None], detuning)
        return replace(slots, samples=scale * (undelayed * phasor(-np.angle(gains))).T)
    likelihood, values = fitted_at(model, slots, fix)
    assert isinstance(likelihood, FreeRunningLikelihood)
    undelayed, gains = align(sweeps / scale, likelihood.channel(values), detuning)
    usual = np.median(np.abs(gains))
    return replace(slots, samples=scale * (undelayed * usual / np.where(gains == 0, np.inf, gains)).T)
