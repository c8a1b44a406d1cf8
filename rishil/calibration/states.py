"""What the states reflect, and which elements are stuck. Both need many varied profiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.calibration.fit import Fit, levels_of, linear_columns, residual_of
from rishil.calibration.survey import Survey
from rishil.model.arrays import ComplexArray, IntArray, RealArray

_MEDIAN_CHI2 = 0.455  # of one degree of freedom


def states_without_geometry(fit: Fit, surveys: Sequence[Survey]) -> ComplexArray:
    """The states' responses, with no use of the wiring or the pose.

    The sum of the samples over the slots in which line g held state k is proportional to b_g · s_k. That table has rank
    one, and s is its leading singular vector.
    """
    count, tables = len(fit.states), []
    for survey in surveys:
        centred = (survey.samples - survey.samples.mean()) / (survey.samples.std() or 1.0)
        parts = survey.blocks(fit.line_count)
        tables.append(sum(_sum_by_state(survey.profiles[part].T, centred[part], count) for part in parts))
    stacked = np.vstack(tables)
    stacked -= stacked.mean(1, keepdims=True)
    return _aligned(np.linalg.eigh(stacked.T @ stacked.conj())[1][:, -1], levels_of(fit.declared))


def fit_states(fit: Fit, surveys: Sequence[Survey]) -> tuple[Fit, float]:
    """The fit with the states' responses from linear least squares, and the χ² by which they beat the scene's."""
    nominal = levels_of(fit.declared)
    count = len(nominal)
    normal, matched, nominal_cost = np.zeros((2 * count, 2 * count)), np.zeros(2 * count), 0.0
    for survey in surveys:
        steering = fit.by_line(fit.steering(survey) * ~fit.stuck)
        parts = survey.blocks(fit.line_count)
        sums = np.vstack([_sum_by_state(survey.profiles[part], steering, count) for part in parts]).T  # (K, R)
        samples, linear = survey.whiten(survey.samples), linear_columns(survey, fit.states @ sums)
        sums *= complex(*np.linalg.lstsq(linear.T, samples)[0][:2])  # β
        rows = residual_of(np.vstack([survey.whiten(np.vstack([sums, 1j * sums])), samples]), linear[2:])
        normal += rows[:-1] @ rows[:-1].T
        matched += rows[:-1] @ rows[-1]
        left = residual_of(samples[None], linear_columns(survey, nominal @ sums))
        nominal_cost += float((left**2).sum() - rows[-1] @ rows[-1])
    solved = np.linalg.lstsq(normal, matched, rcond=1e-9)[0]
    states = _aligned(solved[:count] + 1j * solved[count:], nominal)
    return replace(fit, states=states), nominal_cost + float(matched @ solved)


@dataclass(frozen=True, eq=False)
class Activity:
    """How strongly each of G control lines answers."""

    level: RealArray  # (G,): 1 for a line that answers as it should, 0 for one that is stuck
    information: RealArray  # (G,): 1 / the variance of the level, if the residual were noise
    inflation: float  # how much further the levels scatter than that

    def stuck_log_odds(self, inflation: float) -> RealArray:
        """ln p(level | 0) − ln p(level | 1), for Gaussian errors."""
        return (0.5 - self.level) * self.information / inflation


def activity(fit: Fit, surveys: Sequence[Survey]) -> Activity:
    """A matched filter for each line: its own signal, correlated with the whitened residual."""
    score, information = np.zeros((2, fit.line_count))
    states = (fit.states - fit.states.mean()).astype(np.complex64)
    for survey in surveys:
        gain, survey = fit.explain(survey)
        steering = gain * fit.by_line(fit.steering(survey))
        errors, back = survey.errors[survey.fitted], survey.direction[survey.fitted].conj()
        radial, tangential = 1 / survey.radial_variance, 1 / survey.tangential_variance[survey.fitted]
        weighted = (errors.real * radial - 1j * errors.imag * tangential) * back
        for part in survey.blocks(fit.line_count):
            weights = states.take(survey.profiles[part])
            score += (steering * (weighted[part] @ weights)).real
            information += np.abs(steering) ** 2 * ((radial + tangential[part]) @ np.abs(weights) ** 2) / 2
            information += (steering**2 * (((radial - tangential[part]) * back[part] ** 2) @ weights**2)).real / 2
    tested = information > 0  # not so where elements are missing
    information = np.maximum(information, 1e-30)
    inflation = max(1.0, float(np.median((score**2 / information)[tested])) / _MEDIAN_CHI2) if tested.any() else 1.0
    answering = np.bincount(fit.lines, ~fit.stuck) > 0
    return Activity(answering + score / information, information, inflation)


def _aligned(states: ComplexArray, nominal: ComplexArray) -> ComplexArray:
    """`states` with the mean, the power and the overall phase of `nominal`, none of which can be measured."""
    states = states - states.mean()
    factor = np.exp(1j * np.angle(np.vdot(states, nominal))) * nominal.std() / (states.std() or 1.0)
    return states * factor + nominal.mean()


def _sum_by_state(states: IntArray, values: ComplexArray, count: int) -> ComplexArray:
    """For each row of `states`, (A, B), the sum of `values`, (B,), where it holds each state: (A, count)."""
    bins = (states + count * np.arange(len(states))[:, None]).ravel()
    real, imag = (
        np.bincount(bins, np.tile(part, len(states)), count * len(states)) for part in (values.real, values.imag)
    )
    return (real + 1j * imag).reshape(-1, count)
