"""The channel from readings of magnitude, by statistical linearisation.

    z_t = |y_t| + n_t,    var n_t = α + β · |y_t|²

β is noise that is constant in decibels, as a Wi-Fi card's or a phone's is. The fit so far says that y_t is Gaussian,
with a mean μ_t and a variance v_t. Then |y_t| has Rice's distribution, and its best linear approximation is

    |y_t| ≈ R_t + g_t · (Re(conj(u_t) · y_t) − |μ_t|),    u_t = μ_t / |μ_t|

with an error of variance Ω_t, which counts as noise. Where the phase is well known, g is 1 and Ω is 0: a Gauss-Newton
step. Where it is not, the reading is trusted less, and μ_t leaves out the reading itself, as in expectation
propagation. So the fit does not confirm its own guess of the phase.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import i0e, i1e

from rishil.estimator.gain import reading_step_db
from rishil.estimator.wave_fit import Observations, WaveFit
from rishil.model.arrays import BoolArray, ComplexArray, IntArray, RealArray, energy, phasor
from rishil.model.measurement import Model

_PASSES = 2  # in one fit; the next fit goes on from this one
_LEAST_RICE, _MOST_RICE = 0.25, 1e6  # |μ|² / v. At zero no reading would count; beyond the other, Ω is rounding error
_PHASE_DOUBT = 8.0  # times Ω, in choosing profiles: readings of uncertain phase err alike, and so add up to less
_LEFT_OUT_REACH = 2.0  # in deviations of y: leaving out a reading of little weight cannot move μ farther
_MOST_POWER = 1.0  # of the median reading's: what the unknown part of the channel may give
_MODEL_ERROR = 0.1  # of the squared median deviation of the readings: coupling and the like, which repeats do not show
_NOISE_LEVELS = 10 ** (np.arange(-60, 1, 2) / 10)  # tried for α and β, of the mean power


@dataclass(frozen=True, eq=False)
class MagnitudeFit:
    waves: WaveFit
    noise: tuple[float, float]  # α and β
    left_out: dict[
        int, complex
    ]  # μ of each profile that was fitted, without its own reading, by the hash of its weights

    def information(self, weights: ComplexArray) -> RealArray:
        """What a reading of each of `weights`, (T, M), is expected to tell about the channel, in nats."""
        means, variances = self.beliefs(weights)
        _, slopes, errors, powers = _rice(np.abs(means), variances)
        signal = slopes**2 * self.waves.variances(weights, phasor(np.angle(means)))
        return np.log1p(signal / (_PHASE_DOUBT * errors + self.noise[0] + self.noise[1] * powers)) / 2

    def beliefs(self, weights: ComplexArray) -> tuple[ComplexArray, RealArray]:
        """μ and v. Only the error across u makes |y| nonlinear, so that one stands for both."""
        means = self.waves.mean.samples(weights)[:, 0]
        return means, 2 * self.waves.variances(weights, 1j * phasor(np.angle(means)))


def fit_magnitudes(
    model: Model,
    weights: ComplexArray,
    magnitudes: RealArray,
    line_of_sight: Sequence[ComplexArray],
    start: MagnitudeFit | ComplexArray,
) -> MagnitudeFit:
    """`magnitudes`, (T,), have a mean square of about 1. `start` is an earlier fit, or a guess of y, (T,)."""
    keys, firsts, which, counts = np.unique([hash(row.tobytes()) for row in weights], True, True, True)
    averages = np.bincount(which, magnitudes) / counts
    allowed = _allowed_noise(magnitudes, averages, which, counts)
    weights, magnitudes = weights[firsts], averages  # Ω does not average, so a repeated profile counts once
    per_gain = 2 * float(energy(weights - weights.mean(0)).mean()) or 1.0  # var y over that of each real part of x
    largest = (_MOST_POWER * float(np.median(magnitudes)) ** 2 + _NOISE_LEVELS[0]) / per_gain
    if isinstance(start, MagnitudeFit):
        (means, variances), noise, fine = start.beliefs(weights), start.noise, start.waves.fine_variance
        means = np.array([start.left_out.get(key, mean) for key, mean in zip(keys.tolist(), means, strict=True)])
    else:
        scatter = float(np.mean((magnitudes - np.abs(start[firsts])) ** 2)) + _NOISE_LEVELS[0]
        noise = _NOISE_LEVELS[allowed[:, 0] & (scatter >= _NOISE_LEVELS)].max(), 0.0
        means, variances, fine = start[firsts], np.full(len(keys), 2 * scatter), 2 * scatter / per_gain
    fit = None
    for _ in range(_PASSES):
        sizes, phases = np.abs(means), phasor(np.angle(means))
        expected, slopes, errors, powers = _rice(sizes, variances)
        deviations = np.sqrt(errors + (noise[0] + noise[1] * powers) / counts)
        directions, values = phases * slopes / deviations, (magnitudes - expected + slopes * sizes) / deviations
        # Magnitudes leave the overall phase free. One more row fixes it: the strongest slot keeps its phase.
        kept = np.argmax(sizes)
        seen = Observations(
            np.vstack([weights, weights[kept]]),
            np.append(values, 0)[:, None],
            np.append(directions, 1j * directions[kept]),
            swing=2 * float(magnitudes.std()) + _NOISE_LEVELS[0],
            fine_variance=float(np.clip(fine, _NOISE_LEVELS[0] * largest, largest)),
        )
        waves = WaveFit(model, seen, line_of_sight, fit.waves if fit else None)
        missed, doubt = (each[:-1, 0] for each in waves.left_out())
        noise = _noise(missed * deviations, doubt * deviations**2 + errors, powers, allowed)
        fit, fine = MagnitudeFit(waves, noise, {}), waves.fine_variance
        fitted, variances = fit.beliefs(weights)
        shift, reach = (values - missed) * deviations / slopes - (phases.conj() * fitted).real, np.sqrt(variances)
        means = fitted + phases * np.clip(shift, -_LEFT_OUT_REACH * reach, _LEFT_OUT_REACH * reach)
        fit.left_out.update(zip(keys.tolist(), means, strict=True))
    assert fit is not None
    return fit


def _rice(sizes: RealArray, variances: RealArray) -> tuple[RealArray, RealArray, RealArray, RealArray]:
    """R, g, Ω and the mean of |y|², for |μ| and v."""
    variances = np.maximum(variances, sizes**2 / _MOST_RICE + _NOISE_LEVELS[0] ** 2)
    ratio = np.maximum(sizes**2 / variances, _LEAST_RICE)
    first, second = i0e(ratio / 2), i1e(ratio / 2)
    mean = np.sqrt(np.pi) / 2 * ((1 + ratio) * first + ratio * second)
    slopes = np.sqrt(np.pi * ratio) / 2 * (first + second)
    errors = np.maximum(1 + ratio - mean**2 - slopes**2 / 2, 0)
    expected = np.sqrt(variances) * (mean - slopes * np.sqrt(ratio)) + slopes * sizes
    return expected, slopes, variances * errors, variances * (1 + ratio)


def _allowed_noise(magnitudes: RealArray, averages: RealArray, which: IntArray, counts: IntArray) -> BoolArray:
    """Which α and β among `_NOISE_LEVELS` the repeated profiles allow. Until the slots outnumber the elements, nothing
    else tells noise from a channel that is not yet known."""
    repeated = counts > 1
    freedom, powers = counts[repeated] - 1, averages[repeated] ** 2
    scatter = np.bincount(which, (magnitudes - averages[which]) ** 2)[repeated] / freedom
    step = reading_step_db(20 * np.log10(np.maximum(magnitudes, 1e-150))) * np.log(10) / 20
    unseen = _MODEL_ERROR * np.median(np.abs(averages - np.median(averages))) ** 2 + step**2 / 12 * powers
    variances = _NOISE_LEVELS[:, None, None] + _NOISE_LEVELS[:, None] * powers
    costs = ((scatter + unseen) / variances + np.log(variances)) @ freedom
    plausible = costs <= costs.min() + 1
    return np.logical_or.accumulate(np.logical_or.accumulate(plausible[::-1, ::-1], 0), 1)[::-1, ::-1]  # or less


def _noise(missed: RealArray, known: RealArray, powers: RealArray, allowed: BoolArray) -> tuple[float, float]:
    """The likeliest α and β, given the errors of readings that were left out and the `known` part of their variance."""
    variances = known + _NOISE_LEVELS[:, None, None] + _NOISE_LEVELS[:, None] * powers
    costs = (missed**2 / variances + np.log(variances)).sum(-1)
    added, relative = np.unravel_index(np.argmin(np.where(allowed, costs, np.inf)), costs.shape)
    return float(_NOISE_LEVELS[added]), float(_NOISE_LEVELS[relative])
