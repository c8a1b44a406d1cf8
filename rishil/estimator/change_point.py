"""A step of the bench in mid-run, found as the change point of a least-squares fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rishil.estimator.likelihood import Likelihood, LinearModel
from rishil.estimator.solver import SMALLEST_COST
from rishil.model.arrays import ComplexArray, RealArray, energy

_SMOOTH_TERMS = 5  # they follow a drift of about one cycle, and leave 5 % of a step


@dataclass(frozen=True)
class Step:
    slot: int  # how many slots come before it
    factor: complex  # of the samples after it against those before
    log_energy_ratio: float  # ln(cost with one gain and static path / cost with one on each side of the step)
    cost: float  # the latter
    smooth_cost: Callable[[], float]  # with a gain and a static path that change smoothly; it is rarely needed
    stronger: slice  # the side on which the surface's path has more energy


def likeliest_step(likelihood: Likelihood, values: RealArray, local: LinearModel) -> Step:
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
    expected = gain * varying + offsets[1]
    sides = slice(slot), slice(slot, None)
    first, second = (np.vdot(expected[:, s], samples[:, s]) / (energy(expected[:, s]).sum() + 1e-100) for s in sides)
    cost, smooth = float(costs[slot - 1]), partial(_smooth_cost, signal, samples, static)
    log_ratio = float(np.log((before[-1] + SMALLEST_COST) / (cost + SMALLEST_COST)))
    usable = [side for side in sides if len(before[side]) >= len(before) / 4]
    stronger = max(usable, key=lambda side: energy(samples[:, side] - static * samples[:, side].mean(1)[:, None]).sum())
    return Step(slot, complex(second / (first or 1e-100)), log_ratio, cost, smooth, stronger)


def _smooth_cost(signal: ComplexArray, samples: ComplexArray, static: bool) -> float:
    """The cost of samples ≈ gain · signal + a term for each frequency, where both are polynomials in time."""
    slow = np.linalg.qr(np.vander(np.linspace(-1, 1, signal.shape[1]), min(_SMOOTH_TERMS, signal.shape[1] // 4)))[0]
    series = np.concatenate([samples[None], slow.T[:, None] * signal])
    series = (series - static * series @ slow @ slow.T).reshape(len(series), -1)
    return float(energy(series[0] - np.linalg.lstsq(series[1:].T, series[0])[0] @ series[1:]))


def _running_costs(signal: ComplexArray, samples: ComplexArray, static: bool) -> RealArray:
    """The cost of samples ≈ gain · signal + a constant at each frequency, over the first 1, 2, … T slots, (T,)."""

    def products(a: ComplexArray, b: ComplexArray) -> ComplexArray:
        total = np.cumsum((a.conj() * b).sum(0))
        if static:
            total -= (np.cumsum(a, 1).conj() * np.cumsum(b, 1)).sum(0) / np.arange(1, len(total) + 1)
        return total

    explained = np.abs(products(signal, samples)) ** 2 / np.maximum(products(signal, signal).real, 1e-100)
    return np.maximum(products(samples, samples).real - explained, 0)
