"""One fix of a study beside the truth and the bounds there, as a record that can be sent between processes."""

import numpy as np

from rishil.estimator.accuracy import score
from rishil.estimator.fix import Fix
from rishil.model.arrays import Array, RealArray
from rishil.model.imperfections import noise_only
from rishil.model.measurement import Model
from rishil.model.relaxation import limit

# `distance2` is the squared Mahalanobis distance of the truth from the fix. `limit_m` is `rishil.bound`, which is the
# hybrid bound in a scene with tolerances, and otherwise equals `noise_bound_m`.
_FIRST_OUTCOME = np.dtype(
    [("true_m", "<f8", 3), ("fix_m", "<f8", 3)]
    + [(name, "<f8") for name in ("error_m", "sigma_m", "distance2", "limit_m", "peb_m")]
    + [("trusted", "?")]
)
OUTCOME = np.dtype([*_FIRST_OUTCOME.descr, ("noise_bound_m", "<f8")])


def bounds_at(model: Model, point: RealArray, slots: int) -> tuple[float, float]:
    """`limit_m` and `noise_bound_m`."""
    limit_m = limit(model, point, slots)
    return limit_m, limit(noise_only(model), point, slots) if model.tolerances.stated else limit_m


def outcome_of(
    model: Model, fix: Fix, truth_m: RealArray, bounds_m: tuple[float, float], peb_m: float, accuracy_m: float = 0.0
) -> Array:
    found = score(fix.position_m, fix.covariance_m2, truth_m, model.free_axes, accuracy_m)
    figures = found.error_m, fix.sigma_m, found.distance2, bounds_m[0], peb_m
    return np.array((truth_m, fix.position_m, *figures, fix.trusted, bounds_m[1]), OUTCOME)


def stored_outcomes(data: bytes, count: int, model: Model, slots: int) -> Array:
    """`count` outcomes from a study's journal, where those of the first releases lack the noise-only bound."""
    if len(data) == count * OUTCOME.itemsize:
        return np.frombuffer(data, OUTCOME)
    outcomes = np.zeros(count, OUTCOME)
    outcomes[list(_FIRST_OUTCOME.names or ())] = np.frombuffer(data, _FIRST_OUTCOME)
    outcomes["noise_bound_m"] = [limit(noise_only(model), point, slots) for point in outcomes["true_m"]]
    return outcomes
