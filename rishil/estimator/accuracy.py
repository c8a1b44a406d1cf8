"""Fixes against the truth: one fix's error, and what many add up to. Every interval is at 95 %."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtr, betaincinv, chdtri

from rishil.model.arrays import Array, IntArray, RealArray
from rishil.model.display import rough
from rishil.model.errors import InputError

_TAIL = 0.025  # of each interval, on either side
_RESAMPLES = 2000  # of the bootstrap: 50 then lie beyond each end of the interval, which steadies it
_NO_SPREAD = 1e-9  # of a resample that drew one place every time
_WORST_SURVEY_M = 100.0


@dataclass(frozen=True, eq=False)
class Score:
    """A fix beside the position where the receiver was known to be."""

    truth_m: RealArray  # (3,)
    error_m: float
    distance2: float  # the squared Mahalanobis distance of the truth from the fix; NaN if it has no covariance
    inside: bool  # whether the truth lies in the fix's 95 % ellipsoid

    def as_dict(self) -> dict[str, Any]:
        return {"truth_m": self.truth_m.tolist(), "error_m": self.error_m, "inside": self.inside}

    def in_words(self) -> str:
        where = "inside" if self.inside else "OUTSIDE"
        return f"the error is {rough(self.error_m)}, and the truth is {where} the 95 % ellipsoid"


def score(
    position_m: RealArray, covariance_m2: RealArray, truth_m: Any, free_axes: Sequence[int], accuracy_m: float = 0.0
) -> Score:
    """The distance is eᵀ (C + σ² I)⁻¹ e over the free coordinates, for the error e, the fix's covariance C, which may
    be singular, and the standard deviation σ = `accuracy_m` of each surveyed coordinate."""
    truth_m = np.array(truth_m, float)
    error, free, distance2 = position_m - truth_m, list(free_axes), np.nan
    if np.isfinite(covariance_m2).all():
        variances, axes = np.linalg.eigh(covariance_m2[np.ix_(free, free)])
        distance2 = float(((error[free] @ axes) ** 2 / (np.maximum(variances, 1e-60) + accuracy_m**2)).sum())
    return Score(truth_m, float(np.linalg.norm(error)), distance2, bool(distance2 <= ellipsoid_size(len(free))))


def ellipsoid_size(dimensions: int) -> float:
    """The squared Mahalanobis distance within which 95 % of a Gaussian lies."""
    return float(chdtri(dimensions, 2 * _TAIL))


def check_accuracy(accuracy_m: float) -> float:
    if not 0 <= accuracy_m < _WORST_SURVEY_M:
        raise InputError(f"`accuracy` must be a distance of zero or more metres, such as 0.005, not {accuracy_m}")
    return float(accuracy_m)


def rms_figures(
    name: str, unit: str, values: RealArray, places: IntArray | None, over: RealArray | None = None
) -> dict[str, float]:
    """The RMS of `values`, (N,), perhaps divided by that of `over`, with a bootstrap's interval.

    `places`, (N,), numbers from 0 where each was measured. Fixes at one place share the errors of the bench and of the
    survey, so here and below it is the places that count as independent. They are few, and at 20 of them the plain
    percentile interval holds the truth only 88 % of the time, mostly by ending too low. So their upper end is
    studentised, but kept below the worst place's value, since one outlier would send it to infinity.
    """
    which = np.arange(len(values)) if places is None else places
    sums: RealArray = np.array([np.bincount(which, values**2), np.bincount(which, None if over is None else over**2)])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # a bound may be infinite, or missing
        whole, spread = _log_ratio(sums)
        logs, spreads = np.array([_log_ratio(sums[:, pick]) for pick in _picks(sums.shape[1])]).T
        low, high = np.quantile(np.exp(logs / 2), [_TAIL, 1 - _TAIL]) if sums.shape[1] > 1 else (np.nan, np.nan)
        if places is not None and (varied := spreads > _NO_SPREAD).any():
            studentised = whole - spread * np.quantile((logs[varied] - whole) / spreads[varied], _TAIL)
            high = np.clip(np.exp(studentised / 2), high, np.sqrt(np.divide(*sums).max()))
        return _with_interval(name, unit, np.sqrt(np.divide(*sums.sum(1))), low, high)


def _log_ratio(sums: RealArray) -> tuple[float, float]:
    """ln(Σ a / Σ b) for the rows a and b, and its standard error by the delta method."""
    totals = sums.sum(1)
    return np.log(totals[0] / totals[1]), float(np.linalg.norm(sums[0] / totals[0] - sums[1] / totals[1]))


def quantile_figures(name: str, share: float, errors_m: RealArray, places: int) -> dict[str, float]:
    """The error that `share` of the fixes stay below. The interval lies between two order statistics, and so holds for
    any distribution. With too few places the upper one would lie beyond the largest error, which is then scaled up as
    for an exponential tail: that is safe for any lighter one."""
    below = bdtr(np.arange(places + 1), places, share)  # the chance that at most so many lie below the quantile
    low_rank, high_rank = np.searchsorted(below, _TAIL), np.searchsorted(below, 1 - _TAIL) + 1
    ordered = np.append(0.0, np.sort(errors_m))
    low, high = ordered[np.minimum([low_rank, high_rank], places) * len(errors_m) // places]
    if high_rank > places:
        high *= np.log(1 - share) / np.log(1 - _TAIL ** (1 / places))
    return _with_interval(name, "_m", np.quantile(errors_m, share), *((low, high) if places > 1 else (np.nan,) * 2))


def share_figures(name: str, hits: Array, places: int) -> dict[str, float]:
    """The mean of `hits`, with its Clopper-Pearson interval. NaN if any is unknown."""
    if np.isnan(mean := float(np.mean(hits))):
        return _with_interval(name, "", mean, mean, mean)
    yes, no = mean * places, (1 - mean) * places
    low, high = betaincinv(yes, no + 1, _TAIL) if yes else 0, betaincinv(yes + 1, no, 1 - _TAIL) if no else 1
    return _with_interval(name, "", mean, low, high)


def _picks(count: int) -> Iterator[IntArray]:
    rng = np.random.default_rng(0)
    return (rng.integers(count, size=count) for _ in range(_RESAMPLES))


def _with_interval(name: str, unit: str, value: Any, low: Any, high: Any) -> dict[str, float]:
    return {f"{name}{unit}": float(value), f"{name}_low{unit}": float(low), f"{name}_high{unit}": float(high)}
