"""The likelihood's peaks over a whole domain, with one surface or several."""

import copy
from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import Peaks, climb, evaluate, starts_for
from rishil.model.arrays import Array
from rishil.model.panel import Panel

_HEARD_LOG_ODDS = 10.0  # a surface's path must explain this much to count; noise picks the best spot on a ray
_RAY_POINTS = 96


def find_peaks(likelihood: Likelihood, domain: Domain, starts: Array | None = None) -> Peaks:
    """The distinct peaks that matter, best first. `starts`, (K, 4), are tried as well as what the search finds.

    Several surfaces are searched one by one, with the others as noise; then where their rays cross, and along each
    one's best ray, in case another is too weak to be found alone.
    """
    surfaces = likelihood.panels
    found = [starts_for(through(likelihood, [panel]), domain) for panel in surfaces]
    if len(surfaces) > 1:
        own = [climb(through(likelihood, [p]), domain, s).hypotheses[:4] for p, s in zip(surfaces, found, strict=True)]
        pairs = range(len(surfaces))
        found = own + [_crossings(surfaces[a], own[a], surfaces[b], own[b], domain) for a, b in combinations(pairs, 2)]
        found += [_on_ray(likelihood, domain, surfaces[a], own[a][0], surfaces[b]) for a, b in permutations(pairs, 2)]
    return climb(likelihood, domain, np.concatenate(found if starts is None else [*found, starts]))


def heard(likelihood: Likelihood, domain: Domain, peaks: Peaks) -> tuple[Likelihood, Peaks]:
    """Without the surfaces whose paths do not show at the best peak. A gain fitted to noise would feign a crossing."""
    while len(likelihood.panels) > 1:
        without = [through(likelihood, [p for p in likelihood.panels if p is not left]) for left in likelihood.panels]
        costs = [evaluate(rest, peaks.hypotheses[:1], np.float32).cost[0] for rest in without]
        if likelihood.dof / 2 * np.log(min(costs) / peaks.cost[0]) > _HEARD_LOG_ODDS:
            break
        likelihood = without[int(np.argmin(costs))]
        peaks = climb(likelihood, domain, peaks.hypotheses)
    return likelihood, peaks


def through(likelihood: Likelihood, surfaces: Sequence[Panel]) -> Likelihood:
    """The likelihood in which the other surfaces are noise."""
    fewer = copy.copy(likelihood)
    fewer.panels = tuple(surfaces)
    return fewer


def _crossings(one: Panel, ones: Array, other: Panel, others: Array, domain: Domain) -> Array:
    """Where the rays from two surfaces pass closest, for every pair of their peaks."""
    ones, others = np.repeat(ones, len(others), axis=0), np.tile(others, (len(ones), 1))
    rays = np.stack([ones[:, :3] - one.centre_m, other.centre_m - others[:, :3]], axis=2)
    lengths = np.linalg.pinv(rays) @ (other.centre_m - one.centre_m)
    points = one.centre_m + np.maximum(lengths[:, :1], 1e-3) * rays[:, :, 0]
    return np.column_stack([domain.pull_in(points), ones[:, 3]])


def _on_ray(likelihood: Likelihood, domain: Domain, panel: Panel, hypothesis: Array, other: Panel) -> Array:
    """The places on the ray from `panel` through `hypothesis` where the `other` surface best explains what is left."""
    offset = hypothesis[:3] - panel.centre_m
    ray = panel.centre_m + np.geomspace(*domain.ranges(panel), _RAY_POINTS)[:, None] * offset / np.linalg.norm(offset)
    points = domain.pull_in(ray)
    left = through(likelihood, [panel]).linearize(hypothesis[None], np.float32)[0][0]
    patterns = other.steering(points, np.float32) @ likelihood.weights[np.float32][:, other.span].T
    if len(left) == 2 * patterns.shape[1]:
        fit = np.abs(patterns @ left.view(complex).conj()) / (np.linalg.norm(patterns, axis=1) + 1e-12)
    else:  # magnitudes do not subtract
        fit = likelihood.scores(patterns)[0]
    best = np.argsort(-fit)[:3]
    return np.column_stack([points[best], np.full(len(best), hypothesis[3])])
