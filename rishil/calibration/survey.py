"""The samples of one position, as one value a slot that is free of the oscillators' phase.

Most slots hold random profiles, and the model is fitted to those. The rest repeat one reference profile, which shows
the phase and the noise before anything is known about the surface. A file may have no reference slots.
A survey covers a stretch of slots in which the bench was steady, so a disturbed position has several.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rishil.calibration.delay import direct_path_gate
from rishil.calibration.phase import (
    offset_of_pilots,
    offset_of_signal,
    period_of,
    steady_stretches,
    tracked_phase,
)
from rishil.model.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, energy, phasor
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.profiles import Slots

FIX_SLOTS = 40  # drift matters over the length of one fix
_CACHE_VALUES = 2**17  # responses that fit the processor's cache
LEAST_STRETCH = 32  # slots: three for each coefficient of a wavefront
_BLOCKED = 0.1  # of the best stretch's SNR, below which something stood in the way of the surface
_ROUNDING = 1e-7  # of the surface's power: single precision's share, when there is no noise
_FROZEN = 1e-13  # of the largest sample's power: what is left of a receiver that always gives the same value


@dataclass(frozen=True, eq=False)
class Survey:
    """T slots, of which R are fitted, at F frequencies. G is the number of control lines."""

    number: int  # of the position, from 0
    position_m: RealArray  # as it was given, or where the search for it starts
    known: bool  # whether it was given
    left_out: int  # slots of this position that were disturbed, and are in no survey
    profiles: Array  # (R, G)
    fitted: BoolArray  # (T,): False in the reference slots
    sweeps: ComplexArray  # (T, F), as measured
    wavenumbers: RealArray  # (F,) in rad/m
    gate: ComplexArray  # (F,): the weights that sum a sweep to the value of its direct path
    spectrum: ComplexArray  # (F,): each frequency's share of that value
    arrival_m: float  # the length of the path that the gate passes
    times_s: RealArray  # (T,)
    drifts: bool  # whether the phase is tracked; if not, it keeps the steady offset
    offset_hz: float
    phase: RealArray  # (T,) in rad, of the oscillators
    expected: ComplexArray  # (T,): the best prediction so far of `steady`
    path_m: float | None = None  # the length of the direct path, cables included, once a fit has measured it

    @cached_property
    def steady(self) -> ComplexArray:
        """All samples, (T,), as if the oscillators were locked."""
        return self.sweeps @ self.gate * phasor(-self.phase)

    @cached_property
    def samples(self) -> ComplexArray:
        """Those of the fitted slots, (R,)."""
        return self.steady[self.fitted]

    @cached_property
    def power(self) -> float:
        """Of the part of the samples that the model explains by the profiles."""
        return float(self.expected[self.fitted].var())

    @property
    def floor(self) -> float:
        """The least variance that a residual is taken to have."""
        return _ROUNDING * self.power + _FROZEN

    @cached_property
    def direction(self) -> ComplexArray:
        """The unit phasor of each expected sample, (T,)."""
        return phasor(np.angle(self.expected))

    @cached_property
    def errors(self) -> ComplexArray:
        """(T,): the real part is the error of amplitude, and the imaginary part lies across the expected sample."""
        return (self.steady - self.expected) * self.direction.conj()

    @cached_property
    def radial_variance(self) -> float:
        """Of the errors of amplitude, which no phase noise reaches."""
        return float(np.mean(self.errors.real[self.fitted] ** 2)) + self.floor

    @cached_property
    def tangential_variance(self) -> RealArray:
        """Of the error across each sample, (T,). Phase noise adds to it in proportion to the power."""
        powers = np.abs(self.expected) ** 2 + 1e-30
        excess = np.mean(self.errors.imag[self.fitted] ** 2) - self.radial_variance
        return self.radial_variance + max(excess, 0) * powers / powers[self.fitted].mean()

    @property
    def variance(self) -> float:
        """The complex variance of the residual."""
        return self.radial_variance + float(self.tangential_variance.mean())

    @property
    def noise(self) -> float:
        """The complex variance of the reference slots, in which no error of the model shows; 0 if there are none."""
        return 0.0 if self.fitted.all() else 2 * float(self.errors.real[~self.fitted].var(ddof=1))

    @property
    def path_variance(self) -> float:
        """Of `path_m`, which is the slope of the gain's phase over the wavenumber."""
        spread = np.cov(self.wavenumbers, aweights=np.hanning(len(self.wavenumbers) + 2)[1:-1], ddof=0)
        return self.variance / (2 * len(self.profiles) * self.power * float(spread) + 1e-30)

    def beyond_noise(self, residual: ComplexArray | None = None) -> float:
        """The power of the residual, or of another one (R,), that is clearly more than noise."""
        errors = self.errors[self.fitted] if residual is None else residual * self.direction[self.fitted].conj()
        margin = 4 * np.sqrt(2 / max((~self.fitted).sum(), 1))  # four standard deviations of the measured noise
        return float(max(2 * np.mean(errors.real**2) - self.noise * (1 + margin) - self.floor, 0))

    @property
    def unexplained(self) -> float:
        """The share of the surface's signal that neither the model nor noise accounts for."""
        return self.beyond_noise() / (self.beyond_noise() + self.power + 1e-30)

    def blocks(self, width: int) -> Iterator[slice]:
        """Runs of fitted slots whose responses, `width` in each slot, fit the processor's cache."""
        size = max(1, _CACHE_VALUES // width)
        return (slice(start, start + size) for start in range(0, len(self.profiles), size))

    def whiten(self, series: ComplexArray) -> RealArray:
        """Complex (..., R) as real (..., 2 R), in which the errors have a variance of 1."""
        rotated = series * self.direction[self.fitted].conj()
        radial, tangential = np.sqrt(self.radial_variance), np.sqrt(self.tangential_variance[self.fitted])
        return np.concatenate([rotated.real / radial, rotated.imag / tangential], -1)

    def expecting(self, predicted: ComplexArray) -> "Survey":
        """With a new prediction, (R,), of the fitted slots."""
        expected = np.full(len(self.fitted), 0j if self.fitted.all() else self.steady[~self.fitted].mean())
        expected[self.fitted] = predicted
        return replace(self, expected=expected)

    def retracked(self) -> "Survey":
        """With the phase tracked on every slot, now that each one is predicted."""
        if not self.drifts:
            return self
        pilots = self.sweeps @ self.gate * self.expected.conj() / self.tangential_variance
        phase, offset_hz = tracked_phase(pilots, self.times_s, self.offset_hz)
        return replace(self, phase=phase, offset_hz=offset_hz)

    def wander_rad(self) -> float:
        """The RMS departure from a steady offset during one fix, beyond what noise explains; 0 if none is clear."""
        powers = np.abs(self.expected) ** 2 + 1e-30
        phase = self.phase + self.errors.imag / np.sqrt(powers)
        squares, dof = 0.0, 0
        for part in np.array_split(np.arange(len(phase)), max(1, len(phase) // FIX_SLOTS)):
            times, weights = self.times_s[part] - self.times_s[part].mean(), np.sqrt(powers[part])
            line = np.column_stack([weights, weights * times])
            weighted = weights * (phase[part] - phase[part[0]])
            squares += float(((weighted - line @ np.linalg.lstsq(line, weighted)[0]) ** 2).sum())
            dof += len(part) - 2
        excess = squares / dof - self.radial_variance
        clear = excess > 9 * self.radial_variance / np.sqrt(dof)  # 4.5 deviations of a difference of two variances
        return float(np.sqrt(excess / powers.mean())) if clear else 0.0

    def carry_over(self) -> tuple[complex, float]:
        """The share of the previous slot's signal that is left in a sample, and the variance of that estimate."""
        before = (np.roll(self.expected, 1) - self.expected.mean())[1:]
        weight = float(energy(before)) + 1e-30
        return complex(np.vdot(before, (self.steady - self.expected)[1:])) / weight, self.variance / weight


def surveys_of(
    model: Model, panel: Panel, number: int, place: RealArray | None, slots: Slots, fitted: BoolArray, parts: IntArray
) -> list[Survey]:
    """One for each steady stretch within each of `parts`, (T,). `slots` holds a state for each control line."""

    def survey(some: BoolArray) -> Survey:
        return _survey(model, panel, number, place, slots[some], fitted[some] | ((~fitted[some]).sum() < 4))

    stretches = []
    for part in _long(parts):
        whole, labels = survey(parts == part), np.where(parts == part, 0, -1)
        if not whole.fitted.all():
            sweeps = whole.sweeps * phasor(-2 * np.pi * whole.offset_hz * whole.times_s)[:, None]
            labels[parts == part] = steady_stretches(sweeps, whole.gate, whole.fitted)
        disturbed = labels.max() and np.bincount(labels[labels >= 0]).max() >= LEAST_STRETCH
        stretches += [survey(labels == label) for label in _long(labels)] if disturbed else [whole]
    snrs = [each.samples.var() / (each.noise + each.floor) if each.noise else np.nan for each in stretches]
    kept = [each for each, snr in zip(stretches, snrs, strict=True) if not snr < _BLOCKED * np.fmax.reduce(snrs)]
    return [replace(each, left_out=len(slots) - sum(len(s.fitted) for s in kept)) for each in kept]


def _long(labels: IntArray) -> list[int]:
    """The labels from 0 up that enough slots have, or else the most frequent."""
    counts = np.bincount(labels[labels >= 0])
    return np.flatnonzero(counts >= min(LEAST_STRETCH, counts.max())).tolist()


def _survey(
    model: Model, panel: Panel, number: int, place: RealArray | None, slots: Slots, fitted: BoolArray
) -> Survey:
    """Slots without times are taken to be evenly spaced."""
    region = np.mean([model.region.min_m, model.region.max_m], 0) if model.region else panel.centre_m
    position_m = place if place is not None else region if panel.faces(region) else panel.centre_m + panel.axes[2]
    sweeps, declared_hz = normalised(slots.samples), model.unknowns.max_frequency_offset_hz
    times_s = np.arange(len(slots), dtype=float) if slots.times_s is None else slots.times_s - slots.times_s[0]
    offset_hz = 0.0
    phase: RealArray = np.zeros(len(slots))
    tracked = not model.unknowns.hide_phase  # else the slots were aligned one by one
    if tracked and not fitted.all():
        pilots = np.zeros(len(slots), complex)
        pilots[~fitted] = principal_component(sweeps[~fitted])
        offset_hz = offset_of_pilots(pilots[~fitted], times_s[~fitted], period_of(times_s), len(slots), declared_hz)
        for _ in range(2):
            phase, offset_hz = tracked_phase(pilots, times_s, offset_hz)
    elif tracked and declared_hz:
        signal = panel.responses(slots.profiles[:, line_of(panel)], np.complex64) @ panel.steering(position_m[None])[0]
        offset_hz = offset_of_signal(sweeps, signal, times_s, 0.5 if slots.times_s is None else declared_hz)
        phase = 2 * np.pi * offset_hz * times_s
    gate, arrival_m = direct_path_gate(sweeps * phasor(-phase)[:, None], fitted, model.wavenumbers, panel)
    survey = Survey(
        number=number,
        position_m=position_m,
        known=place is not None,
        left_out=0,
        profiles=slots.profiles[fitted],
        fitted=fitted,
        sweeps=sweeps,
        wavenumbers=model.wavenumbers,
        gate=gate,
        spectrum=gate * phasor(-model.wavenumbers * arrival_m),
        arrival_m=arrival_m,
        times_s=times_s,
        drifts=tracked and (not fitted.all() or (declared_hz > 0 and len(slots) > 2 * FIX_SLOTS)),
        offset_hz=offset_hz,
        phase=phase,
        expected=np.zeros(len(slots), complex),
    )
    return survey.expecting(np.full(fitted.sum(), survey.samples.mean()))


def longest_surveys(surveys: Sequence[Survey]) -> list[Survey]:
    """One for each position, in their order."""
    longest = {survey.number: survey for survey in sorted(surveys, key=lambda survey: len(survey.profiles))}
    return [longest[number] for number in sorted(longest)]


def same_position(one: Survey, other: Survey) -> bool:
    return one.number == other.number or (
        one.known and other.known and np.array_equal(one.position_m, other.position_m)
    )


def position_count(surveys: Sequence[Survey]) -> int:
    """How many distinct positions there are."""
    return len({tuple(survey.position_m) if survey.known else survey.number for survey in surveys})


def line_of(panel: Panel) -> IntArray:
    """The control line of each element, (M,)."""
    row, column = np.divmod(np.arange(panel.elements), panel.shape[1])
    return row // panel.block[0] * (panel.shape[1] // panel.block[1]) + column // panel.block[1]


def normalised(samples: ComplexArray) -> ComplexArray:
    """Samples in any unit as sweeps, (T, F), whose largest real or imaginary part is 1."""
    parts = np.ascontiguousarray(samples.reshape(len(samples), -1)).view(float)
    return (parts / (np.abs(parts).max() or 1.0)).view(complex)


def principal_component(sweeps: ComplexArray) -> ComplexArray:
    """One value, (T,), for each of `sweeps`, (T, F): its part along the spectrum that they share most."""
    spectrum = sweeps[np.argmax(energy(sweeps))]
    for _ in range(4):  # power iteration
        spectrum = (sweeps @ spectrum.conj()).conj() @ sweeps
        spectrum /= np.linalg.norm(spectrum) or 1.0
    return sweeps @ spectrum.conj()
