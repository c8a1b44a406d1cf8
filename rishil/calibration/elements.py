"""What the states reflect, and which elements do not answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rishil.calibration.response import Fit, chunks, less, linear_columns
from rishil.calibration.survey import Survey
from rishil.model.arrays import Array

_MEDIAN_CHI2 = 0.455  # of one degree of freedom


def correlations(survey: Survey, count: int) -> Array:
    """The sum of the samples over the slots in which each line held each of `count` states, (G, K): ∝ b_g · s_k."""
    centred = survey.samples - survey.samples.mean()
    centred /= centred.std() or 1.0
    total = sum(_sum_by_state(survey.profiles[part].T, centred[part], count) for part in chunks(survey))
    return total - np.mean(total, axis=1, keepdims=True)


def blind_states(tables: Sequence[Array]) -> Array:
    """The states up to a factor, from `correlations` alone: this needs neither the wiring nor the pose."""
    stacked = np.vstack(tables)
    return np.linalg.eigh(stacked.T @ stacked.conj())[1][:, -1]


def fit_states(model: Fit, surveys: Sequence[Survey], nominal: Array) -> tuple[Fit, float]:
    """The model with measured states, and the χ² by which they fit better than `nominal`, which has no mean."""
    count = len(nominal)
    normal, matched = np.zeros((2 * count, 2 * count)), np.zeros(2 * count)
    nominal_cost = 0.0
    for index, survey in enumerate(surveys):
        b = model.steering(survey, index) * model.active
        parts = np.vstack([_sum_by_state(survey.profiles[part], b, count) for part in chunks(survey)]).T
        samples, linear = survey.whiten(survey.samples), linear_columns(survey, model.states @ parts)
        parts *= complex(*np.linalg.lstsq(linear.T, samples)[0][:2])
        rows = less(linear[2:], np.vstack([survey.whiten(np.vstack([parts, 1j * parts])), samples]))
        normal += rows[:-1] @ rows[:-1].T
        matched += rows[:-1] @ rows[-1]
        left = less(linear_columns(survey, nominal @ parts), samples[None])
        nominal_cost += float((left**2).sum() - rows[-1] @ rows[-1])
    solved = np.linalg.lstsq(normal, matched, rcond=1e-9)[0]
    states = aligned(solved[:count] + 1j * solved[count:], nominal)
    return replace(model, states=states), nominal_cost + float(matched @ solved)


def aligned(states: Array, nominal: Array) -> Array:
    """`states` with the mean, the power and the overall phase of `nominal`, none of which can be measured."""
    states = states - states.mean()
    return states * np.exp(1j * np.angle(np.vdot(states, nominal))) * nominal.std() / (states.std() or 1.0)


@dataclass(frozen=True, eq=False)
class Activity:
    level: Array  # (G,): 1 for a line that answers as it should, 0 for one that is stuck
    information: Array  # (G,): 1 / its variance, if the residual were noise
    inflation: float  # how much further the levels scatter than that. Errors of the model do not average out.

    def stuck_log_odds(self, inflation: float) -> Array:
        return (0.5 - self.level) * self.information / inflation


def activity(model: Fit, surveys: Sequence[Survey]) -> Activity:
    """Match each line's own signal with the residual."""
    score, information = np.zeros((2, len(model.active)))
    states = model.states.astype(np.complex64)
    for index, survey in enumerate(surveys):
        gain, _, explained = model.explain(survey, index)
        b, random = gain * model.steering(survey, index), survey.random
        errors, back = explained.errors[random], explained.bearing[random].conj()
        along, across = 1 / explained.along, 1 / explained.across[random]
        pulls = (errors.real * along - 1j * errors.imag * across) * back
        for part in chunks(survey):
            w = states.take(survey.profiles[part])
            score += (b * (pulls[part] @ w)).real
            information += np.abs(b) ** 2 * ((along + across[part]) @ np.abs(w) ** 2) / 2
            information += (b**2 * (((along - across[part]) * back[part] ** 2) @ w**2)).real / 2
    information = np.maximum(information, 1e-30)
    inflation = max(1.0, float(np.median(score**2 / information)) / _MEDIAN_CHI2)
    return Activity(model.active + score / information, information, inflation)


def _sum_by_state(states: Array, values: Array, count: int) -> Array:
    """For each row of `states`, (A, B), the sum of `values`, (B,), where it holds each state: (A, count)."""
    bins = (states + count * np.arange(len(states))[:, None]).ravel()
    real, imag = (
        np.bincount(bins, np.tile(part, len(states)), count * len(states)) for part in (values.real, values.imag)
    )
    return (real + 1j * imag).reshape(-1, count)
