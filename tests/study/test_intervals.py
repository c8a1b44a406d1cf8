"""Whether the intervals and the ellipsoid hold the truth as often as they say."""

import numpy as np
import pytest
from scipy import stats

from rishil.estimator.accuracy import quantile_figures, rms_figures, score
from rishil_sim.study.outcomes import OUTCOME
from rishil_sim.study.summary import summarise


@pytest.mark.parametrize("law", [stats.halfnorm, stats.maxwell, stats.expon], ids=lambda law: law.name)
@pytest.mark.parametrize(("stops", "repeats"), [(8, 1), (20, 1), (20, 5), (100, 1)])
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_a_quantile_s_interval_holds_it(law, stops, repeats, share):
    """The repeats at a stop have one error, as on a bench with no noise."""
    campaigns = law.rvs(size=(400, stops), random_state=np.random.default_rng(stops)).repeat(repeats, 1)
    _, low, high = np.array([[*quantile_figures("q", share, errors, stops).values()] for errors in campaigns]).T
    assert np.mean((low <= law.ppf(share)) & (law.ppf(share) <= high)) > 0.92
    assert np.median(high) < 4 * law.ppf(share)


def test_the_interval_of_the_rmse_holds_it_at_twenty_stops(monkeypatch):
    monkeypatch.setattr("rishil.estimator.accuracy._RESAMPLES", 200)
    campaigns = stats.halfnorm.rvs(size=(300, 20), random_state=np.random.default_rng(0))  # their RMS is 1
    _, low, high = np.array([[*rms_figures("r", "", errors, np.arange(20)).values()] for errors in campaigns]).T
    assert np.mean((low <= 1) & (high >= 1)) > 0.91


def test_repeats_of_the_same_errors_do_not_narrow_an_interval():
    outcomes = np.ones(20, OUTCOME)
    outcomes["error_m"] = np.random.default_rng(0).rayleigh(size=20)
    once, often = summarise(outcomes, 3, np.arange(20)), summarise(outcomes.repeat(10), 3, np.arange(20).repeat(10))
    ends = [key for key in once if "_low" in key or "_high" in key]
    assert [often[key] for key in ends] == pytest.approx([once[key] for key in ends])


def test_the_survey_s_own_error_is_allowed_for():
    rng, covariance = np.random.default_rng(0), np.diag([0.002, 0.006, 0.0]) ** 2
    fixes, surveyed = rng.normal(size=(2, 1500, 3)) * np.array([[0.002, 0.006, 0], [0.005, 0.005, 0]])[:, None]
    exact, allowed = (
        [score(*pair, [0, 1], m) for pair in zip(fixes, [covariance] * 1500, surveyed, strict=True)] for m in (0, 0.005)
    )
    assert np.mean([each.inside for each in exact]) < 0.7
    assert np.mean([each.inside for each in allowed]) == pytest.approx(0.95, abs=0.02)
    outcomes = np.ones(1500, OUTCOME)
    outcomes["error_m"] = [each.error_m for each in allowed]
    assert summarise(outcomes, 2, np.arange(1500), 0.005)["net_rmse_m"] == pytest.approx(40e-6**0.5, rel=0.08)
