"""What the errors of several fixes add up to, in a sentence."""

from collections.abc import Sequence

import numpy as np

from rishil.estimator.fix import Fix
from rishil.model.display import rough


def against_the_truth(fixes: Sequence[Fix]) -> str:
    """Empty if no fix has a score. Untrusted fixes count too."""
    scored = [(fix.score, fix.trusted) for fix in fixes if fix.score]
    if len(scored) < 2:
        return scored[0][0].in_words() if scored else ""
    errors_m = np.array([score.error_m for score, _ in scored])
    median, p90, rmse = (rough(x) for x in (*np.quantile(errors_m, [0.5, 0.9]), np.sqrt(np.mean(errors_m**2))))
    trusted, inside = sum(trusted for _, trusted in scored), sum(score.inside for score, _ in scored)
    return (
        f"{len(scored):,} fixes against the truth: median error {median}, 90 % point {p90}, RMSE {rmse}; "
        f"{trusted:,} trusted, {inside:,} with the truth inside the 95 % ellipsoid"
    )
