"""A step in the receiver's phase in mid-run, found as the change point of a least-squares fit."""

from dataclasses import dataclass, replace

import numpy as np

from rishil.estimator.likelihood import Likelihood, LinearModel
from rishil.estimator.solver import SMALLEST_COST
from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.profiles import Slots


@dataclass(frozen=True)
class PhaseJump:
    slot: int  # how many slots come before it
    angle_rad: float
    log_energy_ratio: float  # ln(cost with one gain / cost with one gain on each side of the jump)

    def undone(self, slots: Slots) -> Slots:
        samples = slots.samples.copy()
        samples[self.slot :] *= np.exp(-1j * self.angle_rad)
        return replace(slots, samples=samples)


def likeliest_jump(likelihood: Likelihood, values: RealArray, local: LinearModel) -> PhaseJump:
    """The split of the slots at which a gain and a static path of their own on each side help the most."""
    samples = likelihood.observed(values[None]).reshape(-1, len(likelihood.slots))
    signal = local.signal.view(complex).reshape(samples.shape)
    static = likelihood.model.unknowns.static_path
    before, after = _running_costs(signal, samples, static), _running_costs(signal[:, ::-1], samples[:, ::-1], static)
    costs = before[:-1] + after[-2::-1]
    slot = int(np.argmin(costs[1:-1])) + 2  # each side has at least two slots
    longer = slice(slot) if 2 * slot > len(before) else slice(slot, None)
    offsets = [static * series[:, longer].mean(1, keepdims=True) for series in (signal, samples)]
    varying = signal - offsets[0]
    gain = np.vdot(varying[:, longer], samples[:, longer]) / (np.vdot(varying[:, longer], varying[:, longer]) + 1e-100)
    agreement = np.vecdot((gain * varying + offsets[1]).T, samples.T)
    angle = np.angle(agreement[slot:].sum() * agreement[:slot].sum().conj())
    return PhaseJump(
        slot, float(angle), float(np.log((before[-1] + SMALLEST_COST) / (costs[slot - 1] + SMALLEST_COST)))
    )


def _running_costs(signal: ComplexArray, samples: ComplexArray, static: bool) -> RealArray:
    """The cost of samples ≈ gain · signal + a constant at each frequency, over the first 1, 2, … T slots, (T,)."""

    def products(a: ComplexArray, b: ComplexArray) -> ComplexArray:
        total = np.cumsum((a.conj() * b).sum(0))
        if static:
            total -= (np.cumsum(a, 1).conj() * np.cumsum(b, 1)).sum(0) / np.arange(1, len(total) + 1)
        return total

    explained = np.abs(products(signal, samples)) ** 2 / np.maximum(products(signal, signal).real, 1e-100)
    return np.maximum(products(samples, samples).real - explained, 0)
