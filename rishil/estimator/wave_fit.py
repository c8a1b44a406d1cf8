"""The channel through each element, from observations that are linear in it.

    h = Σ_k c_k · a_k + x

The waves a_k are the coarse part: the line of sight to a fix, if the samples bear it out, and then other plane or
curved wavefronts, which orthogonal matching pursuit finds. The fine part x is Gaussian. It is either independent from
element to element, or diffuse: the station's wave times a field that comes from all directions in front, which on a
pitch below half a wavelength is smooth. The two are mixed by their odds. A few dozen slots give the waves, and x comes
into view as the slots approach the number of elements.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from rishil.estimator.kriging import Kriging
from rishil.model.arrays import Array, ComplexArray, RealArray, energy, phasor
from rishil.model.element_channel import ElementChannel
from rishil.model.measurement import Model
from rishil.model.panel import Panel

_SIGNIFICANT = 3.0  # log likelihood ratio that a wave must add, beyond the log of the number of waves tried
_MOST_WAVES = 16  # a room's strong echoes; weaker ones are left to the fine part
_SLOTS_PER_WAVE = 5  # keeps most of the slots for judging the waves
_PADDING = 4  # of the FFT over directions, which then loses under 0.5 dB between its points
_CURVATURES = np.arange(-3, 4)  # in steps that turn the phase at the corners by about 90 degrees
_EVANESCENT = 0.1  # of a diffuse field's spectrum, beyond the horizon: leakage, and the elements' own errors


@dataclass(frozen=True, eq=False)
class Observations:
    """The slots as a linear problem with white noise: y itself, or Re(conj(u) · y) for magnitudes."""

    weights: ComplexArray  # (N, M)
    values: Array  # (N, F)
    directions: ComplexArray | None = None  # u, (N,), for magnitudes
    # With this, the noise is known to have a variance of 1, and a wave to change y by about so much at most. Magnitudes
    # may hardly show a wave's part in quadrature, which would otherwise be fitted to noise, however large that takes.
    swing: float | None = None
    fine_variance: float | None = None  # as expected, of each real part of x

    def linear(self, responses: ComplexArray) -> Array:
        """The columns by which complex unknowns with these responses, (N, K), enter the values."""
        return responses if self.directions is None else _along(self.directions, responses)

    def unknowns(self, solution: Array) -> ComplexArray:
        """The complex unknowns from the solution for the columns of `linear`."""
        half = len(solution) // 2
        return solution if self.directions is None else solution[:half] + 1j * solution[half:]


def _along(directions: ComplexArray, responses: ComplexArray) -> RealArray:
    turned = directions.conj()[:, None] * responses
    return np.hstack([turned.real, -turned.imag])


class WaveFit:
    """`mean` is the estimate, and `uses_fix` says whether the line of sight to the fix holds most of its energy.

    `like` is a fit of nearly the same observations, whose waves and kind of fine part are then taken without a search.
    """

    def __init__(
        self, model: Model, seen: Observations, line_of_sight: Sequence[ComplexArray], like: "WaveFit | None" = None
    ) -> None:
        self._model, self._seen = model, seen
        self._present = np.concatenate([panel.present for panel in model.panels])
        self._centre = seen.weights.mean(0)  # the static path takes up the mean, which conditions the rest
        self._weights = (seen.weights - self._centre) * self._present
        self._waves: ComplexArray = like._waves if like else np.zeros((model.elements, 0), complex)
        self._sight: ComplexArray = like._sight if like else self._waves
        self._evanescent: float = like._evanescent if like else _EVANESCENT
        self._kriging = Kriging(seen.linear(self._smoothed(self._weights)), seen.fine_variance)
        self._settle()
        if like is None:
            # The fix was itself the best of many places. Its slopes, which come later, were not chosen.
            tried, surfaces = model.elements * len(_CURVATURES), len(model.panels)
            if sum(self._add_if_significant(wave, model.elements) for wave in line_of_sight[:surfaces]):
                for wave in line_of_sight[surfaces:]:
                    self._add_if_significant(wave, 1)
            self._sight = self._waves
            while self._add_if_significant(self._strongest_wave(), tried):
                pass
            white = Kriging(seen.linear(self._weights), seen.fine_variance)
            white.choose_ratio(self._columns(self._waves), seen.values)
            doubt = float(expit((self._kriging.cost - white.cost) / (1 + (seen.directions is not None))))
            if doubt > 1 - _EVANESCENT:
                self._evanescent, self._kriging = 1.0, white
            elif doubt > _EVANESCENT:
                self._evanescent = doubt
                self._kriging = Kriging(seen.linear(self._smoothed(self._weights)), seen.fine_variance)
            self._settle()
        along = np.linalg.qr(self._sight)[0].conj().T @ self.mean.gains
        self.uses_fix = bool(2 * energy(along.ravel()) > energy(self.mean.gains.ravel()))

    @property
    def fine_variance(self) -> float:
        """Of x over that of the noise; in a fit of magnitudes, of each real part."""
        return 1 / self._kriging.ratio

    @property
    def freedom(self) -> int:
        return max(len(self._weights) - self._columns(self._waves).shape[1], 1)

    def draws(self, count: int, rng: np.random.Generator) -> list[ElementChannel]:
        """Channels from the posterior, by Matheron's rule: the mean, plus this fit's error on a simulated channel."""
        components, design = len(self._rss), self._kriging.design

        def normal(rows: int) -> Array:
            real, imaginary = rng.standard_normal((2, rows, count * components))
            return (real + 1j * imaginary) / np.sqrt(2) if self._seen.directions is None else real

        deviations = np.tile(np.sqrt(self._rss / self.freedom), count)
        truth, noise = normal(design.shape[1]) * deviations, normal(len(design)) * deviations
        fitted = self._solve(design @ truth + np.sqrt(self._kriging.ratio) * noise, self._waves)[0]
        gains = self._fine_part(truth)
        gain_errors, static_errors = gains - fitted.gains, -self._centre @ gains - fitted.static
        return [
            ElementChannel(self.mean.gains + gain_error, self.mean.static + static_error)
            for gain_error, static_error in zip(
                np.hsplit(gain_errors, count), np.split(static_errors, count), strict=True
            )
        ]

    def likeliest_wave(self) -> ElementChannel:
        """The waves with one more, the strongest that is not significant, and without the fine part."""
        waves = np.column_stack([self._waves, self._strongest_wave() * self._present / np.sqrt(len(self._present))])
        channel, fine, _ = self._solve(self._seen.values, waves)
        return ElementChannel(channel.gains - fine, channel.static + self._centre @ fine)

    def variances(self, weights: ComplexArray, directions: ComplexArray) -> RealArray:
        """In a fit of magnitudes, the variance of Re(conj(u) · y), (T,), for weights (T, M) and `directions` u."""
        rows = _along(directions, self._smoothed((weights - self._centre) * self._present))
        return self._kriging.variances(rows) * self.fine_variance

    def left_out(self) -> tuple[Array, RealArray]:
        """Each value less its prediction from the others, (N, F), and the channel's share of that error's variance,
        (N, F). The rest is noise."""
        errors, variances = self._kriging.left_out(self._columns(self._waves), self._seen.values)
        return errors, np.outer(np.maximum(variances - self._kriging.ratio, 0), self._rss / self.freedom)

    def unexplained(self, series: Array) -> Array:
        """What this kind of fit leaves of each of `series`, (N, F), whitened."""
        return self._kriging.whitened_residual(self._columns(self._waves), series)

    def _smoothed(self, rows: ComplexArray, lit_first: bool = True) -> ComplexArray:
        """x = a ∘ S ξ for white ξ, the station's wave a, and a symmetric filter S. This is S (a ∘ row) for weights,
        and with `lit_first` off, a ∘ S row for ξ. Rows are (T, M)."""
        if self._evanescent == 1:
            return rows
        parts = []
        for panel in self._model.panels:
            lit = phasor(-panel.wavenumber * panel.source_path_m)
            own = rows[:, panel.span] * (lit if lit_first else 1)
            own = np.fft.ifft2(
                np.fft.fft2(own.reshape(-1, *panel.shape)) * _diffuse_filter(panel, self._evanescent)
            ).reshape(own.shape)
            parts.append(own if lit_first else own * lit)
        return np.hstack(parts)

    def _fine_part(self, solution: Array) -> ComplexArray:
        return (self._smoothed(self._seen.unknowns(solution).T, lit_first=False) * self._present).T

    def _columns(self, waves: ComplexArray) -> Array:
        return self._seen.linear(np.column_stack([np.ones(len(self._weights)), self._weights @ waves]))

    def _settle(self) -> None:
        self._kriging.choose_ratio(self._columns(self._waves), self._seen.values)
        self.mean, self._fine, self._rss = self._solve(self._seen.values, self._waves)

    def _solve(self, values: Array, waves: ComplexArray) -> tuple[ElementChannel, ComplexArray, RealArray]:
        ridge = None
        if self._seen.swing:
            gain = np.mean(np.abs(self._weights) ** 2) / self._seen.swing**2 / self._kriging.ratio
            ridge = np.tile(np.append(0, np.full(waves.shape[1], gain)), 2)
        coefficients, fine, rss = self._kriging.solve(self._columns(waves), values, ridge)
        coefficients, fine = self._seen.unknowns(coefficients), self._fine_part(fine)
        gains = waves @ coefficients[1:] + fine
        return ElementChannel(gains, coefficients[0] - self._centre @ gains), fine, rss

    def _add_if_significant(self, wave: ComplexArray, tried: int) -> bool:
        """A generalized likelihood ratio test of one more wave, (M,), that is the best of `tried`."""
        wave = wave * self._present
        waves = np.column_stack([self._waves, wave / (np.linalg.norm(wave) or 1)])
        count = len(self._weights) / (1 + (self._seen.directions is not None))  # in complex values
        freedom = count - waves.shape[1] - 1
        if freedom <= 0 or waves.shape[1] > min(_MOST_WAVES, max(count / _SLOTS_PER_WAVE, 1)):
            return False
        rss = self._solve(self._seen.values, waves)[2]
        if rss.sum() >= self._rss.sum() * np.exp(-(np.log(tried) + _SIGNIFICANT) / freedom):
            return False
        self._waves = waves
        self._settle()
        return True

    def _strongest_wave(self) -> ComplexArray:
        """The fine part is the residual projected back onto the elements, so a missing wave shows in it."""
        panels = self._model.panels
        found = [_strongest_wave(panel, self._fine[panel.span]) for panel in panels]
        best = max(range(len(found)), key=lambda i: found[i][0])
        wave = np.zeros(self._model.elements, complex)
        wave[panels[best].span] = found[best][1]
        return wave


def _diffuse_filter(panel: Panel, evanescent: float) -> RealArray:
    """S over the bins of a 2-D FFT, with a mean square of 1. A bin is one beam width in direction cosines."""
    down, across = (
        np.maximum(np.abs(np.fft.fftfreq(side) * side) - 0.5, 0) * width
        for side, width in zip(panel.shape, panel.beam_width[::-1], strict=True)
    )
    power = np.where(np.hypot(down[:, None], across) < 1, 1, evanescent)
    return np.sqrt(power / power.mean())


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


def line_of_sight_waves(model: Model, position_m: RealArray) -> list[ComplexArray]:
    """Each surface's wave to the position, and then its slopes with position, which also cover a beam's squint."""
    waves = np.zeros((4, len(model.panels), model.elements), complex)
    for i, panel in enumerate(model.panels):
        waves[:, i, panel.span] = panel.at(model.wavenumbers.mean()).basis(position_m[None])[0][0]
    return list(waves.reshape(-1, model.elements))
