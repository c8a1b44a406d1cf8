"""What readings of the plain surface and of another profile, taken in turn, say about the gain between them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rishil.model.arrays import RealArray

_TWO_DEVIATIONS = 0.97725  # of a Gaussian lies below two standard deviations
_FALSE_ALARMS = 0.003  # of each test on noise alone; levels of noise in dB are skewed, which about doubles that
_FLOOR_SCATTER_DB = 5.57  # of the level of complex Gaussian noise
_ALIKE = 10.0  # two variances from three readings each differ by up to this nine times in ten
_DRIFT_DB = 0.02  # no bench is steadier, whatever a few readings happen to show
_COARSE_STEPS_DB = (3.0, 2.0, 1.0, 0.5, 0.25, 0.1)  # in which signal strength indicators count


@dataclass(frozen=True)
class Gain:
    plain_db: float
    power_db: float
    error_db: float  # the true gain lies within two of these in 95 % of runs; infinite without repeats


def gain_of(plain_db: RealArray, tuned_db: RealArray, step_db: float) -> Gain:
    """From n levels of each. The error has three parts: their scatter, widened by Student's t with Welch's degrees of
    freedom since n is small; the steps of the readings, which repeats do not average unless noise dithers them; and
    the receiver's own noise power, which a level includes. That shows as scatter, and hides a level of any depth as
    the scatter nears that of pure noise."""
    count, error_db = len(tuned_db), np.inf
    if count > 1:
        variances = np.array([plain_db.var(ddof=1), tuned_db.var(ddof=1)]) + 1e-20
        freedom = (count - 1) * variances.sum() ** 2 / (variances**2).sum()
        scatter_db = np.sqrt(variances.sum() / count) * stdtrit(freedom, _TWO_DEVIATIONS) / 2
        floor_db = max(variances.max() / _FLOOR_SCATTER_DB, _FLOOR_SCATTER_DB * _noise_share(plain_db, tuned_db))
        error_db = float(np.sqrt(scatter_db**2 + step_db**2 / 6 + floor_db**2 + _DRIFT_DB**2))
    return Gain(float(plain_db.mean()), float(tuned_db.mean()), error_db)


def _noise_share(*levels_db: RealArray) -> float:
    """How much of the weaker profile's power may be noise. Added noise scatters both amplitudes alike, so the stronger
    profile shows it too, unless it scatters so much more that its noise must be of another kind."""
    weak, strong = (10 ** ((each - levels_db[0][0]) / 20) for each in sorted(levels_db, key=np.mean))
    noise = 2 * max(weak.var(ddof=1), min(strong.var(ddof=1), _ALIKE * weak.var(ddof=1)))
    return float(min(noise / np.mean(weak**2), 1))


def clearly_above(first: RealArray, second: RealArray) -> bool:
    """Student's test that the mean of `first` is above that of `second`."""
    freedom = len(first) + len(second) - 2
    if freedom < 1 or not np.isfinite([*first, *second]).all():
        return freedom > 0 and bool(first.min() > second.max())
    variance = (len(first) * first.var() + len(second) * second.var()) / freedom
    deviation = np.sqrt(variance * (1 / len(first) + 1 / len(second)))
    return bool(first.mean() - second.mean() > deviation * stdtrit(freedom, 1 - _FALSE_ALARMS))


def reading_step_db(levels_db: RealArray) -> float:
    """The step in which all of `levels_db` count, or 0."""
    apart = levels_db.ravel() - levels_db.flat[0]
    steps = (step for step in _COARSE_STEPS_DB if np.abs(apart / step - np.round(apart / step)).max() < 1e-3)
    return next(steps, 0.0) if apart.any() else 0.0
