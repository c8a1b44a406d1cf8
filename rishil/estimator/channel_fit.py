"""One receiver's channel at every frequency, from the slots that have been played.

Complex sweeps are fitted along the few combinations of frequencies in which they vary, so nothing is assumed about how
the channel or the states change over the band. Magnitudes are fitted in a few parts of the band.
"""

from dataclasses import dataclass

import numpy as np

from rishil.estimator.line_of_sight import fit_line_of_sight, has_phase
from rishil.estimator.magnitude_fit import MagnitudeFit, fit_magnitudes
from rishil.estimator.wave_fit import Observations, WaveFit, line_of_sight_waves
from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray, energy
from rishil.model.channel import Columns, term_weights
from rishil.model.element_channel import ElementChannel
from rishil.model.measurement import Model
from rishil.model.profiles import Slots

_MOST_WEIGHTS = 2**22  # slots times elements in one fit, which then takes seconds at most; older slots are left out
_LEAST_WINDOW = 256  # slots that are kept on any surface
_COMPONENTS = 16  # combinations of a band's frequencies that are kept, at most
_WEAKEST_COMPONENT = 3e-4  # of the strongest one's energy: all that is left out is then below about −30 dB
_TERM_PASSES, _TERM_PROGRESS = 24, 0.97  # between the gains and the terms, while each leaves at most this of the error
_SLOTS_PER_TERM = 8  # fewer cannot tell the terms from the gains
_TERM_EVIDENCE = 4.0  # times what noise alone would give: then the terms remove far more error than they add
_LAGS = (1, 2)  # in slots, as a fix tries them
_LAG_SLOTS = 384  # the first so many are enough to tell
_LAG_ERROR_SHARE, _LAG_LOG_ODDS = 0.6, 14.0  # a lag must leave this little of the error, and win by a million to one


@dataclass(frozen=True, eq=False)
class _Part:
    """A fit of C series, and how they spread over the band."""

    waves: WaveFit
    spread: ComplexArray  # (C, F)
    magnitudes: MagnitudeFit | None = None


@dataclass(frozen=True, eq=False)
class ChannelFit:
    parts: list[_Part]
    offset: ComplexArray  # (F,), added to the static path
    terms: ComplexArray | None = None  # (B, F)
    unit: float = 1.0  # in which magnitudes are fitted

    @property
    def uses_fix(self) -> bool:
        return self.parts[len(self.parts) // 2].waves.uses_fix

    @property
    def magnitudes(self) -> MagnitudeFit | None:
        """The fit at the middle of the band, if the samples have no phase."""
        return self.parts[len(self.parts) // 2].magnitudes

    def mean(self, points: IntArray | slice = slice(None)) -> Columns:
        """The estimate at these `points` of the band."""
        return self._columns([part.waves.mean for part in self.parts], points)

    def draws(self, count: int, points: IntArray, rng: np.random.Generator) -> list[Columns]:
        """Channels from the posterior."""
        drawn = zip(*(part.waves.draws(count, rng) for part in self.parts), strict=True)
        return [self._columns(list(each), points) for each in drawn]

    def _columns(self, channels: list[ElementChannel], points: IntArray | slice) -> Columns:
        spread = np.vstack([part.spread[:, points] for part in self.parts])
        gains, static = np.hstack([each.gains for each in channels]), np.hstack([each.static for each in channels])
        terms = None if self.terms is None else self.terms[:, points]
        return Columns(gains @ spread, static @ spread + self.offset[points], terms)


def fit_channel(
    model: Model, slots: Slots, position_m: RealArray | None, earlier: ChannelFit | None = None, parts: int = 1
) -> ChannelFit:
    """`position_m` is where the receiver may be, and `earlier` is the fit before the last slots were played.
    Without phase, the band is fitted in so many `parts`."""
    slots = slots[-max(_MOST_WEIGHTS // model.elements, _LEAST_WINDOW) :]
    weights, samples = model.responses(slots.profiles), slots.samples.reshape(len(slots), -1)
    sight = [] if position_m is None else line_of_sight_waves(model, position_m)
    if has_phase(model, slots):
        return _from_complex(model, slots.profiles, weights, samples, sight)
    powers = np.abs(samples) ** 2
    earlier = earlier if earlier and earlier.magnitudes else None
    unit = earlier.unit if earlier else float(np.sqrt(powers.mean())) or 1.0
    fitted = []
    for number, points in enumerate(np.array_split(np.arange(samples.shape[1]), min(parts, samples.shape[1]))):
        magnitudes = np.sqrt(powers[:, points].mean(1)) / unit
        start = earlier.parts[number].magnitudes if earlier else None
        guess = np.full(len(slots), magnitudes.mean(), complex)
        if start is None and position_m is not None:
            guess = fit_line_of_sight(model, Slots(slots.profiles, magnitudes), position_m).samples(weights)[:, 0]
        fit = fit_magnitudes(model, weights, magnitudes, sight, start or guess)
        spread = np.zeros((1, samples.shape[1]), complex)
        spread[0, points] = unit * np.sqrt(powers[:, points].mean(0) / (powers[:, points].mean() or 1))
        fitted.append(_Part(fit.waves, spread, fit))
    return ChannelFit(fitted, np.zeros(samples.shape[1], complex), unit=unit)


def _from_complex(
    model: Model, profiles: Array, weights: ComplexArray, samples: ComplexArray, sight: list[ComplexArray]
) -> ChannelFit:
    """The terms of `Columns` multiply the gains, so the two are fitted in turn."""

    def fitted(values: ComplexArray, terms: ComplexArray | None, like: WaveFit | None) -> ChannelFit:
        offset = values.mean(0)
        spread = _leading_directions(values - offset)
        seen = Observations(weights, (values - offset) @ spread.conj().T)
        return ChannelFit([_Part(WaveFit(model, seen, sight, like), spread)], offset, terms)

    fit, shapes = fitted(samples, None, None), term_weights(model, profiles)
    if len(samples) < _SLOTS_PER_TERM * (len(shapes) + 1):
        return fit
    before = np.inf
    for done in range(_TERM_PASSES):
        (part,) = fit.parts
        gains = part.waves.mean.gains
        paths = np.stack([shape @ gains[span] for span, shape in shapes])  # (B, T, C)
        columns = np.stack([part.waves.unexplained(path) for path in paths]) @ part.spread  # (B, ·, F)
        left = part.waves.unexplained(samples)
        gram, products = np.einsum("atf,btf->fab", columns.conj(), columns), np.vecdot(columns.mT, left.T).T
        terms = np.matvec(np.linalg.pinv(gram, 1e-9, hermitian=True), products)
        explained, total = np.vdot(products, terms).real, energy(left.ravel())
        if not done and explained * (part.waves.freedom - len(shapes)) <= _TERM_EVIDENCE * len(shapes) * total:
            break
        corrected = samples - np.einsum("btf,fb->tf", paths @ part.spread, terms)
        error = (total - explained) / part.waves.fine_variance
        if error > _TERM_PROGRESS * before:
            # The waves are sought again, since the error that the terms remove has hidden some.
            return fitted(corrected, terms.T, None)
        fit, before = fitted(corrected, terms.T, part.waves), error
    return fit


def _leading_directions(changes: ComplexArray) -> ComplexArray:
    """The orthonormal combinations of frequencies, (C, F), in which sweeps, (T, F), change from slot to slot."""
    _, singular, directions = np.linalg.svd(changes, full_matrices=False)
    return directions[: min(np.count_nonzero(singular**2 >= _WEAKEST_COMPONENT * singular[0] ** 2), _COMPONENTS)]


def receiver_lag(model: Model, slots: Slots) -> int:
    """By how many slots the samples are late: 0, unless earlier profiles predict them far better than their own."""
    most, slots = max(_LAGS), slots[:_LAG_SLOTS]
    samples = slots.samples.reshape(len(slots), -1)[most:]
    if len(samples) < _SLOTS_PER_TERM:
        return 0
    weights, coherent = model.responses(slots.profiles), has_phase(model, slots)
    values: Array = np.sqrt(energy(samples))[:, None]
    if coherent:
        values = samples @ _leading_directions(samples - samples.mean(0))[:1].conj().T
    errors, directions = [], None if coherent else np.ones(len(values), complex)
    for lag in (0, *_LAGS):
        seen = Observations(weights[most - lag : len(slots) - lag], values, directions)
        errors.append(np.mean(np.abs(WaveFit(model, seen, []).left_out()[0])) ** 2)
    best = int(np.argmin(errors))
    limit = min(_LAG_ERROR_SHARE, np.exp(-_LAG_LOG_ODDS * (2 - coherent) / len(values)))
    return (0, *_LAGS)[best] if errors[best] < limit * errors[0] else 0
