"""What trials add up to. Every trial counts, trusted or not, and every interval is at 95 %."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, chdtri

from rishil.model.arrays import Array, BoolArray, RealArray
from rishil_sim.study.cases import Case

_RESAMPLES = 2000  # of the bootstrap: 50 then lie beyond each end of the interval, which steadies it
_MISLED_SIGMAS = 5  # a true error this many times the stated one practically never comes from noise


@dataclass(frozen=True, eq=False)
class Result:
    """One user of one case: a row of the study's table."""

    labels: dict[str, Any]  # the settings: method, bits, slots, power and place
    figures: dict[str, Any]  # what the trials add up to, such as `rmse_m`
    outcomes: Array  # (trials,) of `OUTCOME`

    @property
    def row(self) -> dict[str, Any]:
        """The columns of study.csv."""
        return self.labels | self.figures


def results_of(cases: Sequence[Case], outcomes: Sequence[Array]) -> list[Result]:
    return [
        Result(case.labels(user), summarise(column, len(case.scene.free_axes)), column)
        for case, table in zip(cases, outcomes, strict=True)
        for user, column in enumerate(table.T)
    ]


def summarise(outcomes: Array, dimensions: int) -> dict[str, Any]:
    """The figures for one user's `OUTCOME`s, (trials,), with `dimensions` free coordinates. NaN where there is none."""
    errors, trusted = outcomes["error_m"], outcomes["trusted"]
    squares = np.array([errors, outcomes["limit_m"], outcomes["peb_m"]]) ** 2
    rmse, limit, peb = np.sqrt(squares.mean(1))
    rng = np.random.default_rng(0)
    picks = (rng.integers(len(errors), size=len(errors)) for _ in range(_RESAMPLES))
    resampled_rmse, resampled_limit = np.sqrt([squares[:2, pick].mean(1) for pick in picks]).T
    return {
        "trials": len(errors),
        **_with_interval("rmse", "_m", rmse, _bootstrap(resampled_rmse, len(errors))),
        "limit_m": float(limit),
        **_with_interval("ratio", "", rmse / limit, _bootstrap(resampled_rmse / resampled_limit, len(errors))),
        "peb_m": float(peb),
        "median_m": float(np.median(errors)),
        "p95_m": float(np.quantile(errors, 0.95)),
        "max_m": float(errors.max()),
        **_share("trusted", trusted),
        **_share("coverage", outcomes["distance2"] <= chdtri(dimensions, 0.05)),
        **_share("misled", trusted & (errors > _MISLED_SIGMAS * outcomes["sigma_m"])),
    }


def _bootstrap(resampled: RealArray, trials: int) -> Any:
    """The percentile bootstrap's interval. One trial has none."""
    return np.quantile(resampled, [0.025, 0.975]) if trials > 1 else (np.nan, np.nan)


def _share(name: str, hits: BoolArray) -> dict[str, float]:
    """The share of `hits`, with its Clopper-Pearson interval."""
    yes, no = int(hits.sum()), int((~hits).sum())
    interval = betaincinv(yes, no + 1, 0.025) if yes else 0, betaincinv(yes + 1, no, 0.975) if no else 1
    return _with_interval(name, "", hits.mean(), interval)


def _with_interval(name: str, unit: str, value: float, interval: Any) -> dict[str, float]:
    low, high = interval
    return {f"{name}{unit}": float(value), f"{name}_low{unit}": float(low), f"{name}_high{unit}": float(high)}
