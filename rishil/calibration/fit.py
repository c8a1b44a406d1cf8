"""The unknowns of one surface, and the samples that they predict. At position p, in slot t,

    y_pt = β_p · Σ_m w̃_tm · b_m(p) + s_p

as in `rishil.model.measurement`, with w̃ and b from a trial `Panel`. The gain β_p and the constant s_p are free at each
position. A factor that all states share is absorbed by β_p, and a term that they share by s_p, so neither can be
measured. A stuck element adds a constant too, so its state cannot be measured either.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from rishil.calibration.causes import PITCH, POSITIONS, ROTATION, SHIFT, STATION, Cause, Stated
from rishil.calibration.survey import Survey, line_of, longest_surveys
from rishil.model.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, energy, phasor
from rishil.model.panel import Panel
from rishil.model.wiring import Wiring

CONTINUOUS_LEVELS = np.array([1, 1j, -1, -1j])  # what a continuous surface is surveyed with
_SQUINT_POINTS = 128  # at which the beam squint is computed; it is smooth, and is interpolated between them
_SPECTRUM_SLOTS = 256  # enough for one gain at each frequency, and they bound the work on a wide band


@dataclass(frozen=True, eq=False)
class Fit:
    """M elements on G control lines, with K states, seen from P positions."""

    declared: Panel  # as the scene describes it
    wiring: Wiring
    lines: IntArray  # (M,): the control line that really drives each element
    conjugated: bool  # the receiver gives the complex conjugate of the field
    station_m: RealArray  # (3,): before the shift in `pose`
    pose: RealArray  # with the parts that `causes.py` names
    stated: Stated
    cause: Cause
    bias_rad: float  # the standard deviation of each mode of the bias
    prior: RealArray  # of `pose`, as `Cause.prior` gives it
    states: ComplexArray  # (K,)
    stuck: BoolArray  # (M,)
    gains: ComplexArray  # (M,): c_m, and zero where an element is missing
    coupling: complex
    element_pattern: float | None  # q of `Panel`

    @cached_property
    def panel(self) -> Panel:
        declared = self.declared
        held = np.zeros(declared.elements, int)
        held[declared.stuck[0]] = declared.stuck[1]
        panel = replace(
            declared,
            centre_m=declared.centre_m + self.pose[SHIFT],
            axes=Rotation.from_rotvec(self.pose[ROTATION]).apply(declared.axes),
            offsets_m=declared.offsets_m * (1 + self.pose[PITCH, None]),
            source_m=self.station_m + self.pose[STATION],
            alphabet=self.states,
            stuck=np.array([np.flatnonzero(self.stuck), held[self.stuck]]),
            coupling=self.coupling,
            element_pattern=self.element_pattern,
            gains=self.gains,
        )
        path, ranges = panel.path_differences(panel.source_m[None])
        gains = self.gains * _station_amplitudes(panel)
        return replace(panel, source_path_m=path[0], source_range_m=ranges.item(), gains=gains)

    def under(self, cause: Cause) -> "Fit":
        """With the prior of `cause`, and at zero where that holds the pose."""
        prior = cause.prior(self.stated, self.bias_rad)
        return replace(self, cause=cause, prior=prior, pose=self.pose * prior.any(1))

    @property
    def line_count(self) -> int:
        return self.declared.elements // (self.declared.block[0] * self.declared.block[1])

    def by_line(self, values: ComplexArray) -> ComplexArray:
        """Values (M,) summed over each control line, (G,)."""
        return np.bincount(self.lines, values.real) + 1j * np.bincount(self.lines, values.imag)

    def position(self, survey: Survey) -> RealArray:
        """Where the receiver really was."""
        return survey.position_m + self.pose[position_part(survey)]

    def is_as_given(self, survey: Survey) -> bool:
        """Whether its position was given, and is not mistyped."""
        return survey.known and survey.number != self.cause.position

    def steering(self, survey: Survey) -> ComplexArray:
        """b, (M,). Over a band it is the sum that the survey's gate makes of b at each frequency."""
        steering = self.panel.steering(self.position(survey)[None])[0]
        if len(survey.wavenumbers) > 1:
            path = self._paths(survey)
            lengths = np.linspace(path.min(), path.max(), _SQUINT_POINTS)
            spectrum = survey.spectrum.conj() if self.conjugated else survey.spectrum
            steering *= np.interp(path, lengths, spectrum @ self._squint(survey, lengths) / spectrum.sum())
        return steering.conj() if self.conjugated else steering

    def weights(self, survey: Survey) -> Iterator[tuple[slice, ComplexArray]]:
        """w̃ for one run of slots after another, in single precision. The whole matrix is never formed."""
        in_order = np.array_equal(self.lines, np.arange(len(self.lines)))
        for part in survey.blocks(len(self.lines)):
            profiles = survey.profiles[part] if in_order else survey.profiles[part].take(self.lines, axis=1)
            yield part, self.panel.responses(profiles, np.complex64)

    def project(self, survey: Survey, columns: ComplexArray) -> ComplexArray:
        """Σ_m w̃_tm · x_m, (n, R), for each x of `columns`, (n, M)."""
        columns = columns.astype(np.complex64)
        return np.hstack([columns @ weights.T for _, weights in self.weights(survey)]).astype(complex)

    def explain(self, survey: Survey) -> tuple[complex, Survey]:
        """β, and the survey with this fit's prediction of it."""
        (signal,) = self.project(survey, self.steering(survey)[None])
        gain, constant = np.linalg.lstsq(linear_columns(survey, signal).T, survey.whiten(survey.samples))[0].view(
            complex
        )
        return complex(gain), survey.expecting(gain * signal + constant)

    def spectra(self, survey: Survey) -> tuple[ComplexArray, ComplexArray]:
        """By least squares at each frequency: the gain β_f and the constant s_f, (F,) each."""
        slots = np.flatnonzero(survey.fitted)[: spectrum_slots(survey)]
        sweeps = survey.sweeps[slots].T * phasor(-survey.phase[slots])
        path, steering = self._paths(survey).astype(np.float32), self.panel.steering(self.position(survey)[None])[0]
        some, parts = replace(survey, profiles=survey.profiles[: len(slots)]), []
        for run in np.array_split(survey.wavenumbers, len(survey.wavenumbers) // _SQUINT_POINTS + 1):
            columns = self._squint(replace(survey, wavenumbers=run), path) * steering.astype(np.complex64)
            parts.append(self.project(some, columns.conj() if self.conjugated else columns))
        signals = np.vstack(parts)
        varying = signals - signals.mean(1, keepdims=True)
        gains = np.vecdot(varying, sweeps) / (energy(varying) + 1e-30)
        return gains, sweeps.mean(1) - gains * signals.mean(1)

    def _paths(self, survey: Survey) -> RealArray:
        """How much longer the path over each element is than that over the centre, (M,) in m."""
        return self.panel.path_differences(self.position(survey)[None])[0][0] + self.panel.source_path_m

    def _squint(self, survey: Survey, paths_m: RealArray) -> ComplexArray:
        """b at each frequency over b at the carrier, (F, n), for n path differences."""
        return phasor(np.outer((self.panel.wavenumber - survey.wavenumbers).astype(paths_m.dtype), paths_m))


def declared_fit(
    panel: Panel, wiring: Wiring, surveys: Sequence[Survey], accuracy_m: float, rotation_rad: float
) -> Fit:
    """The surface as the scene describes it, with the gains of any earlier calibration."""
    places, gains, cause = longest_surveys(surveys), panel.present + 0j, Cause(accuracy_m)
    ranges_m = panel.ranges(np.array([survey.position_m for survey in places]))
    stated = Stated(accuracy_m, [s.number for s in places if s.known], ranges_m, panel.source_range_m, rotation_rad)
    if panel.gains is not None:  # they include the amplitude of the station's leg, which a trial panel computes anew
        gains = panel.gains / _station_amplitudes(panel)
    return Fit(
        declared=panel,
        wiring=wiring,
        lines=line_of(panel),
        conjugated=False,
        station_m=panel.source_m,
        pose=np.zeros(POSITIONS.start + 3 * len(places)),
        stated=stated,
        cause=cause,
        bias_rad=0.0,
        prior=cause.prior(stated, 0.0),
        states=levels_of(panel),
        stuck=np.isin(np.arange(panel.elements), panel.stuck[0]),
        gains=gains,
        coupling=panel.coupling,
        element_pattern=panel.element_pattern,
    )


def _station_amplitudes(panel: Panel) -> ComplexArray:
    """A_m of the station's leg, (M,)."""
    unit = replace(panel, gains=np.ones(panel.elements, complex))
    return np.asarray(unit.amplitudes(*panel.path_differences(panel.source_m[None]))).ravel()


def levels_of(panel: Panel) -> ComplexArray:
    return CONTINUOUS_LEVELS if panel.alphabet is None else panel.alphabet


def spectrum_slots(survey: Survey) -> int:
    """How many of the fitted slots `Fit.spectra` uses."""
    return min(len(survey.profiles), _SPECTRUM_SLOTS) if len(survey.wavenumbers) > 1 else len(survey.profiles)


def position_part(survey: Survey) -> slice:
    """Where this survey's position is in `Fit.pose`."""
    return slice(POSITIONS.start + 3 * survey.number, POSITIONS.start + 3 * survey.number + 3)


def linear_columns(survey: Survey, signal: ComplexArray) -> RealArray:
    """The whitened slopes, (4, 2 R), of β · signal + s by the real and imaginary parts of β and s."""
    ones = np.ones(len(signal))
    return survey.whiten(np.array([signal, 1j * signal, ones, 1j * ones]))


def residual_of(series: Array, columns: Array) -> Array:
    """What is left of `series`, (n, N), once `columns`, (k, N), are fitted out by least squares."""
    return series - np.linalg.lstsq(columns.T, series.T)[0].T @ columns
