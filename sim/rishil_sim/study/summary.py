"""What trials add up to. Every trial counts, trusted or not, and every interval is at 95 %."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rishil.estimator.accuracy import ellipsoid_size, quantile_figures, rms_figures, share_figures
from rishil.model.arrays import Array, IntArray
from rishil_sim.study.cases import Case

_MISLED_SIGMAS = 5  # a true error this many times the stated one practically never comes from noise


@dataclass(frozen=True, eq=False)
class Result:
    """One user of one case: a row of the study's table."""

    labels: dict[str, Any]  # the settings: method, bits, slots, power and place
    figures: dict[str, Any]  # what the trials add up to, such as `rmse_m`
    outcomes: Array  # (trials,) of `OUTCOME`
    origins: Sequence[dict[str, Any]] = ()  # on devices, each trial's stop and recording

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


def summarise(
    outcomes: Array, dimensions: int, stops: IntArray | None = None, accuracy_m: float = 0.0
) -> dict[str, Any]:
    """The figures for one user's `OUTCOME`s, (trials,), with `dimensions` free coordinates. NaN where there is none.

    On devices, `stops`, (trials,), numbers each trial's stop from 0, and `accuracy_m` is the standard deviation of
    each surveyed coordinate. Simulated trials are all independent.
    """
    errors, trusted, distances2 = outcomes["error_m"], outcomes["trusted"], outcomes["distance2"]
    count = len(errors) if stops is None else int(stops.max()) + 1
    limit, noise, peb = (float(np.sqrt(np.mean(outcomes[key] ** 2))) for key in ("limit_m", "noise_bound_m", "peb_m"))
    rmse, unknown = rms_figures("rmse", "_m", errors, stops), np.where(np.isnan(distances2), np.nan, 0)
    misled = trusted & (errors > _MISLED_SIGMAS * np.sqrt(outcomes["sigma_m"] ** 2 + dimensions * accuracy_m**2))
    # The survey's error is independent of the fix's, so their mean squares add.
    net = {f"net_{key}": float(np.sqrt(np.maximum(x**2 - dimensions * accuracy_m**2, 0))) for key, x in rmse.items()}
    return {
        "trials": len(errors),
        **rmse,
        **({} if stops is None else net),
        "limit_m": limit,
        **rms_figures("ratio", "", errors, stops, outcomes["limit_m"]),
        "noise_bound_m": noise,
        "hybrid_bound_m": None if limit == noise else limit,
        "peb_m": peb,
        **quantile_figures("median", 0.5, errors, count),
        **quantile_figures("p90", 0.9, errors, count),
        "p95_m": float(np.quantile(errors, 0.95)),
        "max_m": float(errors.max()),
        **share_figures("trusted", trusted, count),
        **share_figures("coverage", (distances2 <= ellipsoid_size(dimensions)) + unknown, count),
        **share_figures("misled", misled + unknown, count),
    }
