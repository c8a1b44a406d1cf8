"""The likelihood's peaks over a whole domain, with one surface or several."""

from itertools import combinations, permutations

import numpy as np

from rishil.estimator.arrivals import first_arrival
from rishil.estimator.detection import cost_for_log_odds
from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import climb, evaluate
from rishil.estimator.solver import Peaks
from rishil.estimator.starts import starts_for
from rishil.model.arrays import RealArray
from rishil.model.blocks import OFFSET
from rishil.model.panel import Panel

_PATH_LOG_ODDS = 10.0  # a surface's path must explain this much to count, since noise picks the best spot on a ray
_RAY_POINTS = 96
_PEAKS_PER_SURFACE = 4


def find_peaks(
    likelihood: Likelihood, domain: Domain, starts: RealArray | None = None, least_log_odds: float | None = None
) -> Peaks:
    """The distinct peaks that matter, best first. `starts`, (K, H), are tried as well as what the search finds.
    With `least_log_odds`, little time is spent on peaks that cannot reach that excess, as `detect` defines it.

    Several surfaces are searched one by one, with the others as noise; then where their rays cross, and along each
    one's best ray, in case another is too weak to be found alone.
    """
    alone = [likelihood.through([panel]) for panel in likelihood.panels]
    found = [starts_for(each, domain) for each in alone]
    if len(alone) > 1:
        own = [
            direct_paths(each, domain, climb(each, domain, start))[1].values[:_PEAKS_PER_SURFACE]
            for each, start in zip(alone, found, strict=True)
        ]
        surfaces, pairs = likelihood.panels, range(len(alone))
        found = own + [_crossings(alone[a], own[a], surfaces[b], own[b], domain) for a, b in combinations(pairs, 2)]
        found += [_on_ray(likelihood, domain, surfaces[a], own[a][0], surfaces[b]) for a, b in permutations(pairs, 2)]
    useful_cost = np.inf if least_log_odds is None else cost_for_log_odds(likelihood, domain, least_log_odds)
    return climb(likelihood, domain, np.concatenate(found if starts is None else [*found, starts]), False, useful_cost)


def direct_paths(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> tuple[Likelihood, Peaks]:
    """The likelihood and the peaks of the paths that lead straight to the user.

    A surface whose path does not show at the best peak is left out, because a gain fitted to noise would add
    information that is not there. Of a sweep, the later arrivals are left out.
    """
    while len(likelihood.panels) > 1:
        without = [likelihood.through([p for p in likelihood.panels if p is not left]) for left in likelihood.panels]
        costs = [evaluate(rest, peaks.values[:1], np.float32).cost[0] for rest in without]
        dof = likelihood.dof * len(likelihood.model.frequencies_hz)
        if dof / 2 * np.log(min(costs) / peaks.cost[0]) > _PATH_LOG_ODDS:
            break
        likelihood = without[int(np.argmin(costs))]
        peaks = climb(likelihood, domain, peaks.values)
    return first_arrival(likelihood, domain, peaks) if likelihood.model.wideband else (likelihood, peaks)


def _moved(likelihood: Likelihood, values: RealArray, points: RealArray) -> RealArray:
    """`values` at other `points`, with the same offset and the same delay through the first surface."""
    offsets_hz = likelihood.blocks.named(values).get(OFFSET, np.zeros((1, 1)))[:, 0]
    return likelihood.values_of(points, offsets_hz, likelihood.path_m(values))


def _crossings(one: Likelihood, ones: RealArray, other: Panel, others: RealArray, domain: Domain) -> RealArray:
    """Where the rays from two surfaces pass closest, for every pair of their peaks. `one` holds the first surface."""
    centre_m = one.panels[0].centre_m
    ones, others = np.repeat(ones, len(others), axis=0), np.tile(others, (len(ones), 1))
    rays = np.stack([one.blocks.position(ones) - centre_m, other.centre_m - one.blocks.position(others)], axis=2)
    lengths = np.linalg.pinv(rays) @ (other.centre_m - centre_m)
    return _moved(one, ones, domain.pull_in(centre_m + np.maximum(lengths[:, :1], 1e-3) * rays[:, :, 0]))


def _on_ray(likelihood: Likelihood, domain: Domain, panel: Panel, values: RealArray, other: Panel) -> RealArray:
    """The places on the ray from `panel` through `values` where the `other` surface best explains what is left."""
    point = likelihood.blocks.position(values)
    direction = (point - panel.centre_m) / panel.ranges(point)
    points = domain.pull_in(panel.centre_m + np.geomspace(*domain.ranges(panel), _RAY_POINTS)[:, None] * direction)
    alone = likelihood.through([panel])
    on_ray = _moved(alone, values[None], points)
    if likelihood.model.wideband:
        return on_ray[np.argsort(evaluate(likelihood.through([panel, other]), on_ray, np.float32).cost)[:3]]
    left = alone.projected(values[None], np.float32)[0][0]
    patterns = other.steering(points, np.float32) @ likelihood.weights[np.float32][:, other.span].T
    if not likelihood.power_only:
        fit = np.abs(patterns @ left.conj()) / (np.linalg.norm(patterns, axis=1) + 1e-12)
    else:  # magnitudes do not subtract
        fit = likelihood.scores(patterns)[0]
    return on_ray[np.argsort(-fit)[:3]]
