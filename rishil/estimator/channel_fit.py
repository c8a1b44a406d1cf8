"""The channel through each element, estimated from the slots that have been played.

    h = Σ_k c_k · a_k + x

The waves a_k are the coarse part: the line of sight to a fix, if the samples bear it out, and then other plane or
curved wavefronts, which orthogonal matching pursuit finds. The fine part x is independent from element to element.
A few dozen slots give the waves, and x comes into view as the slots approach the number of elements.

Magnitudes are fitted by Gauss-Newton: |y_t| ≈ Re(conj(u_t) · y_t), where u_t is the phase that the last fit predicts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rishil.estimator.kriging import Kriging
from rishil.model.arrays import Array, ComplexArray, RealArray, energy, phasor
from rishil.model.element_channel import ElementChannel, free_space_gains, sampled_frequencies
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.profiles import Slots

_MOST_WEIGHTS = 2**22  # slots times elements in one fit, which then takes seconds at most; older slots are left out
_LEAST_WINDOW = 256  # slots that are kept on any surface
_COMPONENTS = 6  # combinations of a band's frequencies that are kept, at most
_WEAKEST_COMPONENT = 0.01  # of the strongest one's energy; a weaker one changes the power by under 0.05 dB
_GAUSS_NEWTON_STEPS = 2  # in one fit; the next fit goes on from this one
_SIGNIFICANT = 3.0  # log likelihood ratio that a wave must add, beyond the log of the number of waves tried
_MOST_WAVES = 16  # a room's strong echoes; weaker ones are left to the fine part
_SLOTS_PER_WAVE = 5  # keeps most of the slots for judging the waves
_PADDING = 4  # of the FFT over directions, which then loses under 0.5 dB between its points
_CURVATURES = np.arange(-3, 4)  # in steps that turn the phase at the corners by about 90 degrees
_PROJECTIONS = 60  # Gerchberg-Saxton steps for a few paths; the error halves in each where the static path is strong
_START_PHASES = 8  # of the surface's path against the static one; the nearest is within 23 degrees


@dataclass(frozen=True, eq=False)
class _Observations:
    """The slots as a linear problem: complex for complex samples, and real for magnitudes."""

    weights: ComplexArray  # (N, M)
    values: Array  # (N, F)
    phases: ComplexArray | None = None  # u, (N,), for magnitudes

    def linear(self, responses: ComplexArray) -> Array:
        """The columns by which complex unknowns with these responses, (N, K), enter the values."""
        if self.phases is None:
            return responses
        turned = self.phases.conj()[:, None] * responses
        return np.hstack([turned.real, -turned.imag])

    def unknowns(self, solution: Array) -> ComplexArray:
        """The complex unknowns from the solution for the columns of `linear`."""
        return solution if self.phases is None else solution[: len(solution) // 2] + 1j * solution[len(solution) // 2 :]


class ChannelFit:
    """`mean` is the estimate, and `uses_fix` says whether the line of sight to the fix holds most of its energy."""

    def __init__(self, model: Model, observations: _Observations, line_of_sight: Sequence[ComplexArray]) -> None:
        self._seen, self._present = observations, np.concatenate([panel.present for panel in model.panels])
        self._centre = observations.weights.mean(0)  # the static path takes up the mean, which conditions the rest
        self._weights = (observations.weights - self._centre) * self._present
        self._kriging = Kriging(observations.linear(self._weights))
        self._waves = np.zeros((model.elements, 0), complex)
        self._kriging.choose_ratio(self._columns(self._waves), observations.values)
        self.mean, self._rss = self._solve(observations.values, self._waves)
        for wave in line_of_sight:
            self._add_if_significant(wave, 1)
        sight = self._waves
        while self._add_if_significant(self._strongest_wave(model), model.elements * len(_CURVATURES)):
            pass
        along = np.linalg.qr(sight)[0].conj().T @ self.mean.gains
        self.uses_fix = bool(2 * energy(along.ravel()) > energy(self.mean.gains.ravel()))

    @property
    def from_magnitudes(self) -> bool:
        return self._seen.phases is not None

    def draws(self, count: int, rng: np.random.Generator) -> list[ElementChannel]:
        """Channels from the posterior, by Matheron's rule: the mean, plus this fit's error on a simulated channel."""
        components, design = len(self._rss), self._kriging.design

        def normal(rows: int) -> Array:
            real, imaginary = rng.standard_normal((2, rows, count * components))
            return real if self.from_magnitudes else (real + 1j * imaginary) / np.sqrt(2)

        deviations = np.tile(np.sqrt(self._rss / max(len(design) - self._columns(self._waves).shape[1], 1)), count)
        truth, noise = normal(design.shape[1]) * deviations, normal(len(design)) * deviations
        fitted, _ = self._solve(design @ truth + np.sqrt(self._kriging.ratio) * noise, self._waves)
        gains = self._seen.unknowns(truth) * self._present[:, None]
        gain_errors, static_errors = gains - fitted.gains, -self._centre @ gains - fitted.static
        return [
            ElementChannel(self.mean.gains + gain_error, self.mean.static + static_error)
            for gain_error, static_error in zip(
                np.hsplit(gain_errors, count), np.split(static_errors, count), strict=True
            )
        ]

    def _columns(self, waves: ComplexArray) -> Array:
        return self._seen.linear(np.column_stack([np.ones(len(self._weights)), self._weights @ waves]))

    def _solve(self, values: Array, waves: ComplexArray) -> tuple[ElementChannel, RealArray]:
        coefficients, fine, rss = self._kriging.solve(self._columns(waves), values)
        coefficients, self._fine = self._seen.unknowns(coefficients), self._seen.unknowns(fine)
        gains = waves @ coefficients[1:] + self._fine
        return ElementChannel(gains, coefficients[0] - self._centre @ gains), rss

    def _add_if_significant(self, wave: ComplexArray, tried: int) -> bool:
        """A generalized likelihood ratio test of one more wave, (M,), that is the best of `tried`."""
        wave = wave * self._present
        waves = np.column_stack([self._waves, wave / (np.linalg.norm(wave) or 1)])
        count, real = len(self._weights), self.from_magnitudes
        if waves.shape[1] > min(_MOST_WAVES, max(count / _SLOTS_PER_WAVE / (1 + real), 1)):
            return False
        fine, freedom = self._fine, count / (1 + real) - waves.shape[1] - 1
        rss = self._solve(self._seen.values, waves)[1]
        if freedom <= 0 or rss.sum() >= self._rss.sum() * np.exp(-(np.log(tried) + _SIGNIFICANT) / freedom):
            self._fine = fine
            return False
        self._waves = waves
        self._kriging.choose_ratio(self._columns(waves), self._seen.values)
        self.mean, self._rss = self._solve(self._seen.values, waves)
        return True

    def _strongest_wave(self, model: Model) -> ComplexArray:
        """The fine part is the residual projected back onto the elements, so a missing wave shows in it."""
        found = [_strongest_wave(panel, self._fine[panel.span]) for panel in model.panels]
        best = max(range(len(found)), key=lambda i: found[i][0])
        wave = np.zeros(model.elements, complex)
        wave[model.panels[best].span] = found[best][1]
        return wave


def _strongest_wave(panel: Panel, gains: ComplexArray) -> tuple[float, ComplexArray]:
    """The energy and shape, (M,), of the wavefront that best matches `gains`, (M, F): one FFT for each curvature."""
    leading = gains @ np.linalg.eigh(gains.conj().T @ gains)[1][:, -1]
    squared_m2 = energy(panel.offsets_m.T)
    step = max(np.pi / 2 / (squared_m2.max() or 1), panel.wavenumber / (2 * panel.source_range_m))
    fronts = phasor(step * _CURVATURES[:, None] * squared_m2)
    size = [_PADDING * side for side in panel.shape]
    spectra = np.abs(np.fft.fft2((leading * fronts.conj()).reshape(-1, *panel.shape).astype(np.complex64), size))
    curvature, down, across = np.unravel_index(np.argmax(spectra), spectra.shape)
    row, column = np.divmod(np.arange(panel.elements), panel.shape[1])
    tilt = phasor(2 * np.pi * (down * row / size[0] + across * column / size[1]))
    return float(spectra.max()) ** 2 / panel.elements, fronts[curvature] * tilt


def fit_channel(
    model: Model, slots: Slots, position_m: RealArray | None, earlier: ChannelFit | None = None
) -> ChannelFit:
    """`position_m` is where the receiver may be, and `earlier` is the fit before the last slots were played."""
    slots = slots[-max(_MOST_WEIGHTS // model.elements, _LEAST_WINDOW) :]
    weights, samples = model.responses(slots.profiles), slots.samples.reshape(len(slots), -1)
    line_of_sight = [] if position_m is None else _line_of_sight(model, position_m)
    if _has_phase(model, slots):
        return ChannelFit(model, _Observations(weights, _leading_components(samples)), line_of_sight)

    magnitudes = np.sqrt(energy(samples))
    if earlier is not None:
        predicted = earlier.mean.samples(weights)[:, 0]
    elif position_m is not None:
        predicted = fit_line_of_sight(model, slots, position_m).samples(weights)[:, 0]
    else:
        predicted = np.ones(len(slots), complex)
    # Magnitudes leave the overall phase free. One more row fixes it: the strongest slot keeps the phase that it has.
    strongest = np.argmax(magnitudes)
    rows, values = np.vstack([weights, weights[strongest]]), np.append(magnitudes, 0)[:, None]
    for _ in range(_GAUSS_NEWTON_STEPS):
        phases = phasor(np.angle(np.append(predicted, 1j * predicted[strongest])))
        fit = ChannelFit(model, _Observations(rows, values, phases), line_of_sight)
        predicted = fit.mean.samples(weights)[:, 0]
    return fit


def fit_line_of_sight(model: Model, slots: Slots, position_m: RealArray) -> ElementChannel:
    """The free-space channel to a position, with each surface's gain and the static path fitted by least squares.

    This gives the overall phase at which a focused beam adds to the static path.
    """
    weights, samples = model.responses(slots.profiles), slots.samples.reshape(len(slots), -1)
    gains = np.stack([free_space_gains(model, panel, position_m) for panel in model.panels], -1)  # (M, F, surfaces)
    gains /= np.abs(gains).max() or 1
    has_phase = _has_phase(model, slots)
    if not has_phase:
        gains = gains[:, [gains.shape[1] // 2]]
    paths = np.moveaxis(np.tensordot(weights, gains, 1), 1, 0)
    paths = np.concatenate([np.ones_like(paths[..., :1]), paths], -1)  # (F, T, 1 + surfaces)
    inverse = np.linalg.pinv(paths)
    if has_phase:
        fitted = np.einsum("fkt,tf->fk", inverse, samples[:, sampled_frequencies(model)])
    else:
        fitted = _fit_magnitudes(paths[0], inverse[0], np.sqrt(energy(samples)))[None]
    return ElementChannel((gains * fitted[:, 1:]).sum(-1), fitted[:, 0])


def _fit_magnitudes(paths: ComplexArray, inverse: ComplexArray, magnitudes: RealArray) -> ComplexArray:
    """The c, (K,), that minimises ‖ |paths · c| − magnitudes ‖, by Gerchberg-Saxton from several relative phases."""
    turns = np.arange(paths.shape[1])[:, None] * np.arange(_START_PHASES) / _START_PHASES
    fitted = phasor(2 * np.pi * turns) / np.maximum(np.linalg.norm(paths, axis=0), np.finfo(float).eps)[:, None]
    for _ in range(_PROJECTIONS):
        fitted = inverse @ (magnitudes[:, None] * phasor(np.angle(paths @ fitted)))
    return fitted[:, np.argmin(energy(np.abs(paths @ fitted).T - magnitudes))]


def _has_phase(model: Model, slots: Slots) -> bool:
    """A frequency offset turns the phase by an unknown amount while the next slots are being worked out."""
    magnitudes = slots.power_only or model.unknowns.power_only or not slots.samples.imag.any()
    return not (magnitudes or model.unknowns.max_frequency_offset_hz > 0)


def _leading_components(samples: ComplexArray) -> ComplexArray:
    """The sweeps, (T, F), along the few combinations of frequencies in which they vary from slot to slot."""
    _, singular, directions = np.linalg.svd(samples - samples.mean(0), full_matrices=False)
    kept = min(np.count_nonzero(singular**2 >= _WEAKEST_COMPONENT * singular[0] ** 2), _COMPONENTS)
    return samples @ directions[:kept].conj().T


def _line_of_sight(model: Model, position_m: RealArray) -> list[ComplexArray]:
    """Each surface's wave to the position, and then its slopes with position, which also cover a beam's squint."""
    waves = np.zeros((4, len(model.panels), model.elements), complex)
    for i, panel in enumerate(model.panels):
        waves[:, i, panel.span] = panel.at(model.wavenumbers.mean()).basis(position_m[None])[0][0]
    return list(waves.reshape(-1, model.elements))
