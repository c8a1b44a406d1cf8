"""A complex gain for each element, and the coupling between neighbours.

The channel of position p is h_p = b_p ∘ (1 + d) ∘ (Q a_p). The columns of Q are polynomials over the surface, so Q a_p
is the smooth shape of that position's wavefront. The rough part d differs from element to element, and all positions
share it. What their a_p share is error on the station's side, and what they differ in is echoes on the user's side.

Both parts are empirical Bayes estimates: the samples give the variance of the errors, and the estimate is shrunk by
it. A part that does not stand out of the noise is left at zero, so that an ideal bench loses nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from rishil.calibration.fit import Fit
from rishil.calibration.survey import Survey
from rishil.model.arrays import ComplexArray, IntArray, RealArray, energy
from rishil.model.imperfections import smooth_modes

_CLEAR = 4.0  # standard deviations by which an estimate must stand out of the noise
_LEAST_ERROR = 2e-3  # RMS, a tenth of a degree: smaller errors are not worth a file of gains
_ROUNDS = 3  # each leaves about a tenth of the error that coupling and gains cause in each other
_CG_STEPS, _CG_TOLERANCE = 12, 0.02  # in each round
_LEAST_PATTERN_CHANGE = 0.25  # in q; less is a taper that every fix allows for by itself
_LEAST_NOISE_SHARE = 0.05  # of the first residual, should the elements' errors seem to explain all of it
_LARGEST_PATTERN = 20.0  # that a scene may hold
_MOST_FITTED = 0.75  # of the degrees of freedom: with fewer slots than elements, the residual still counts for the rest


@dataclass(frozen=True, eq=False)
class Wavefront:
    """One position's samples, fitted by a constant and a smooth factor Q a over the model's b."""

    shape: ComplexArray  # (K − 1,): a over its constant term. The real part is amplitude, and the imaginary part phase.
    variances: RealArray  # (K − 1,), of each real and each imaginary part
    channel: ComplexArray  # (M,): b ∘ Q a
    residual: ComplexArray  # (R,)
    basis: ComplexArray  # (R, K + 1): an orthonormal basis of what was fitted

    def unfitted_part(self, series: ComplexArray) -> ComplexArray:
        """`series`, (R,), less what this fit would take up."""
        return series - self.basis @ (series @ self.basis.conj())


@dataclass(frozen=True, eq=False)
class Gains:
    fit: Fit
    learned: bool  # False if nothing stood out of the noise
    # What is still unknown, as variances. If nothing was learned of a part, it is the most that could have been missed.
    rough_variance: float  # of each element's phase and of its log amplitude
    coupling_variance: float
    rough_prior: float  # the complex variance of the rough part; 0 if none was clear


def wavefront_modes(fit: Fit) -> tuple[RealArray, IntArray]:
    """Q, (K, M): a constant, and the smooth modes of [tolerances] at the middle of each element's control line. Also
    the degree of each."""
    count = np.bincount(fit.lines)[0]
    middles = np.array([np.bincount(fit.lines, offsets)[fit.lines] / count for offsets in fit.declared.offsets_m])
    modes, degrees = smooth_modes(replace(fit.declared, offsets_m=middles.round(12)))
    return np.vstack([fit.declared.present, modes]), np.append(0, degrees)


def wavefront(fit: Fit, survey: Survey, modes: RealArray) -> Wavefront:
    """Linear least squares."""
    steering = fit.steering(survey)
    columns = np.vstack([fit.project(survey, steering * modes), np.ones(len(survey.samples))]).T
    inverse = np.linalg.pinv(columns, rcond=1e-6)
    coefficients = inverse @ survey.samples
    residual = survey.samples - columns @ coefficients
    variance = float(energy(residual)) / (len(residual) - len(inverse)) + survey.floor
    gain = coefficients[0] or 1e-30
    return Wavefront(
        shape=coefficients[1:-1] / gain,
        variances=variance / 2 * energy(inverse[1:-1]) / abs(gain) ** 2,
        channel=steering * (coefficients[:-1] @ modes),
        residual=residual,
        basis=np.linalg.qr(columns)[0],
    )


def fit_element_pattern(fit: Fit, surveys: Sequence[Survey]) -> Fit:
    """`fit` with the q of `element_pattern` that the positions show, if that is clearly another.

    The log amplitude of the user's leg is −(1 + q) · ln(1 + δ_m / range). It differs from position to position, so no
    gains can stand for it. The wavefronts' amplitudes are regressed on it, less the mean over the positions. Terms of
    the second degree are left out, because the pattern of the receiver's antenna has them too.
    """
    modes, degrees = wavefront_modes(fit)
    odd = degrees[1:] % 2 == 1
    wavefronts = [wavefront(fit, survey, modes) for survey in surveys]
    paths_m, ranges_m = fit.panel.path_differences(np.array([fit.position(survey) for survey in surveys]))
    slopes = -np.log(np.maximum(1 + paths_m / ranges_m, 1e-3)) @ modes[1:][odd].T / modes[0].sum()
    amplitudes = np.array([front.shape.real[odd] for front in wavefronts])
    slopes, amplitudes = (np.ravel(each - each.mean(0)) for each in (slopes, amplitudes))
    if (dof := (len(surveys) - 1) * odd.sum() - 1) < 1 or not slopes.any():
        return fit
    step = slopes @ amplitudes / (slopes @ slopes)
    variance = max(energy(amplitudes - step * slopes) / dof, np.mean([front.variances[odd] for front in wavefronts]))
    before = -1.0 if fit.element_pattern is None else fit.element_pattern  # q = −1 is an amplitude of 1 everywhere
    clear = abs(step) > max(_CLEAR * np.sqrt(variance / (slopes @ slopes)), _LEAST_PATTERN_CHANGE)
    if not (clear and -_LEAST_PATTERN_CHANGE < before + step < _LARGEST_PATTERN):
        return fit
    return replace(fit, element_pattern=round(max(float(before + step), 0.0), 2))


def rough_gains(start: Fit, surveys: Sequence[Survey]) -> Gains:
    """Multiply the gains of `start` by the rough part that the surveys show, and correct its coupling. Gauss-Newton,
    in which the two alternate. An error of the pose does not disturb either."""
    fit, (modes, _) = start, wavefront_modes(start)
    rough, prior, least_clear = np.zeros(fit.line_count, complex), 0.0, 0.0
    for done in range(_ROUNDS):
        wavefronts = [wavefront(fit, survey, modes) for survey in surveys]
        coupling, coupling_variance, wavefronts = _fit_coupling(fit, surveys, wavefronts, start.coupling)
        fit = replace(fit, coupling=coupling)
        problem = _RoughProblem(fit, surveys, wavefronts, rough)
        if not done:
            prior, least_clear = problem.prior_variance()
        if prior:
            rough, rough_variance = problem.solve(prior, first=not done)
            fit = replace(fit, gains=start.gains * (1 + rough[fit.lines]))
        elif coupling == start.coupling:
            break
    learned = bool(prior or coupling != start.coupling)
    return Gains(fit, learned, (rough_variance if prior else least_clear) / 2, coupling_variance, prior)


def with_smooth_part(rough: Gains, posed: Fit, surveys: Sequence[Survey]) -> Gains:
    """`rough` under the pose of `posed`, and with the smooth part that this pose leaves."""
    fit, (modes, degrees) = replace(posed, gains=rough.fit.gains, coupling=rough.fit.coupling), wavefront_modes(posed)
    wavefronts = [wavefront(fit, survey, modes) for survey in surveys]
    smooth = _shared_shape(wavefronts, degrees[1:], rough.rough_prior / fit.line_count)
    gains = fit.gains * (1 + smooth @ modes[1:])
    gains /= np.sqrt(np.mean(np.abs(gains[fit.declared.present]) ** 2))
    learned = bool(rough.learned or smooth.any())
    return replace(rough, fit=replace(fit, gains=gains) if learned else posed, learned=learned)


def _fit_coupling(
    fit: Fit, surveys: Sequence[Survey], wavefronts: Sequence[Wavefront], before: complex
) -> tuple[complex, float, list[Wavefront]]:
    """κ by weighted least squares, or `before` if it is not clearly another; its variance; and what it leaves."""
    uncoupled, slopes, score, information = replace(fit, coupling=0j), [], 0j, 1e-30
    for survey, front in zip(surveys, wavefronts, strict=True):
        channel = front.channel.astype(np.complex64)
        parts = [fit.panel.coupling_slope(weights) @ channel for _, weights in uncoupled.weights(survey)]
        slopes.append(slope := front.unfitted_part(np.concatenate(parts)))
        variance = float(np.mean(np.abs(front.residual) ** 2)) + survey.floor
        score += complex(np.vdot(slope, front.residual)) / variance
        information += float(energy(slope)) / variance
    coupling = fit.coupling + score / information
    if abs(coupling - before) < max(_CLEAR / np.sqrt(information), _LEAST_ERROR / 2) or abs(coupling) > 1:
        coupling = before
    step = coupling - fit.coupling
    wavefronts = [
        replace(front, residual=front.residual - step * slope) for front, slope in zip(wavefronts, slopes, strict=True)
    ]
    return complex(coupling), 1 / information, wavefronts


class _RoughProblem:
    """The residual of position p is A_p · (d − `rough`) plus noise, with one column of A_p for each control line."""

    def __init__(
        self, fit: Fit, surveys: Sequence[Survey], wavefronts: Sequence[Wavefront], rough: ComplexArray
    ) -> None:
        self._fit = replace(fit, coupling=0j)  # that changes the slopes little, and takes a third of the time
        self._surveys, self._fronts, self._rough = surveys, wavefronts, rough
        self._channels = [front.channel * ~fit.stuck / (1 + rough[fit.lines]) for front in wavefronts]
        self._scores = np.array(
            [self._back(index, front.residual) for index, front in enumerate(wavefronts)]
        )  # A_pᴴ r_p
        self._slots = np.array([len(front.residual) - front.basis.shape[1] for front in wavefronts])
        self._variances = np.array(
            [energy(front.residual) + s.floor for front, s in zip(wavefronts, surveys, strict=True)]
        )
        self._variances /= self._slots
        # The diagonal of A_pᴴ A_p, (P, G), as it is on average for random profiles.
        powers = np.array([np.abs(fit.by_line(channel)) ** 2 for channel in self._channels])
        self._energies = powers * fit.states.var() * self._slots[:, None]

    def prior_variance(self) -> tuple[float, float]:
        """E|d|² by the method of moments, or 0 if it is not clear; and the least that would have been clear.

        Products of different positions' scores hold only what they share. A single position's are compared with noise.
        """
        scores, energies = self._scores / self._variances[:, None], self._energies / self._variances[:, None]
        if len(scores) == 1:
            products, expected, spread = energy(scores[0]) - energies.sum(), energy(energies[0]), energy(energies[0])
        else:
            powers = np.abs(scores) ** 2
            products = energy(scores.sum(0)) - powers.sum()
            expected, spread = (energy(each.sum(0)) - (each**2).sum() for each in (energies, powers))
        least = max(float(_CLEAR * np.sqrt(spread) / (expected + 1e-300)), _LEAST_ERROR**2)
        variance = float(products / (expected + 1e-300))
        return (variance if variance > least else 0.0), least

    def solve(self, prior: float, first: bool) -> tuple[ComplexArray, float]:
        """Ridge regression, (Σ A_pᴴ A_p / σ_p² + I / prior) · step = Σ A_pᴴ r_p / σ_p² − rough / prior, by conjugate
        gradients. Gives the new d and its mean posterior variance."""
        noises, count = np.array([survey.noise for survey in self._surveys]), len(self._rough)
        if first:  # the residual still holds d itself
            variances = np.maximum(
                self._variances - prior * self._energies.sum(1) / self._slots, _LEAST_NOISE_SHARE * self._variances
            )
        else:  # and now it lacks the degrees of freedom that d has taken
            information = prior * (self._energies / self._variances[:, None]).sum(0)
            variances = self._variances / (
                1 - min((information / (1 + information)).sum() / self._slots.sum(), _MOST_FITTED)
            )
        # What exceeds the noise is an error of one position, which repeats in all of its slots.
        variances = np.maximum(variances, noises) + np.maximum(variances - noises, 0) * self._slots / count
        diagonal = (self._energies / variances[:, None]).sum(0) + 1 / prior

        def normal(step: ComplexArray) -> ComplexArray:
            total = step / prior
            for index, (survey, front) in enumerate(zip(self._surveys, self._fronts, strict=True)):
                (signal,) = self._fit.project(survey, (self._channels[index] * step[self._fit.lines])[None])
                total += self._back(index, front.unfitted_part(signal)) / variances[index]
            return total

        step, _ = cg(
            LinearOperator((count, count), normal, dtype=complex),
            (self._scores / variances[:, None]).sum(0) - self._rough / prior,
            M=LinearOperator((count, count), lambda x: x / diagonal, dtype=complex),
            rtol=_CG_TOLERANCE,
            maxiter=_CG_STEPS,
        )
        unmeasured = max(1 - self._slots.sum() / count, 0)
        return self._rough + step, max(float(np.median(1 / diagonal)), prior * unmeasured)

    def _back(self, index: int, series: ComplexArray) -> ComplexArray:
        """A_pᴴ · series, (G,), for a series without a constant."""
        back = series.conj().astype(np.complex64)
        image = sum(back[part] @ weights for part, weights in self._fit.weights(self._surveys[index]))
        return self._fit.by_line(np.conj(image * self._channels[index]))


def _shared_shape(wavefronts: Sequence[Wavefront], degrees: IntArray, least_prior: float) -> ComplexArray:
    """The mean of the positions' shapes, (K − 1,), with amplitude and phase each shrunk towards zero by their own
    Wiener factor. `least_prior` is the complex variance that the rough part alone gives each coefficient."""
    shapes, variances = np.array([f.shape for f in wavefronts]), np.array([f.variances for f in wavefronts])
    shared = np.zeros(len(degrees), complex)
    for unit, values in ((1, shapes.real), (1j, shapes.imag)) if len(degrees) else ():
        # Tilts scatter more than the rest: with the errors of the positions, and with the elements' pattern.
        scatter = np.zeros(len(degrees))
        for group in (degrees == 1, degrees > 1) if len(wavefronts) > 1 else ():
            if group.any():
                scatter[group] = max(values[:, group].var(0, ddof=1).mean() - variances[:, group].mean(), 0)
        weights = 1 / (variances + scatter + 1e-30)
        mean, noise = (weights * values).sum(0) / weights.sum(0), 1 / weights.sum(0)
        clear = (mean**2 / noise).sum() > len(mean) + _CLEAR * np.sqrt(2 * len(mean)) + _CLEAR
        prior = np.mean(mean**2 - noise) if clear and mean @ mean > _LEAST_ERROR**2 else 0.0
        prior = max(prior, least_prior / 2)
        shared += unit * mean * prior / (prior + noise)
    return shared
