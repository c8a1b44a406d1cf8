"""The best design: where the joint search starts, how long it runs, and how its profiles fill the slots."""

from dataclasses import replace

import numpy as np

from rishil.model.arrays import Array, phasor
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.prior import Prior, draw
from rishil.optimizer.core import core_wishes
from rishil.optimizer.feasible import nearest_profiles, rounding_loss
from rishil.optimizer.joint import BATCH, Problem, refine
from rishil.optimizer.objective import LEAST_GAIN_SHARE, targets_at

STEPS = 60
NARROW_RAD = 0.12  # a prior that turns the elements' phases by less than this RMS acts like a point
_BEAMS_MIXED = 8
_UNAIMED = 0.7  # of a probe's amplitude


def best_profiles(model: Model, prior: Prior, slots: int, rng: np.random.Generator, worst: bool = False) -> Array:
    steps = STEPS * (3 if worst else 1)
    if prior.sharp:
        assert prior.centres_m is not None
        points = rng.permutation(prior.centres_m)
    else:
        points = draw(model, prior, BATCH * steps, rng)
        if worst and prior.radius_m:  # the worst places are on the ball's skin, where few draws fall
            assert prior.centres_m is not None
            centres = np.resize(prior.centres_m, points.shape)
            reach = np.linalg.norm(points - centres, axis=1, keepdims=True) + 1e-30
            pushed = centres + (points - centres) * np.minimum(1.2, prior.radius_m / reach)
            allowed = model.in_region(pushed) & model.in_front(pushed)
            points = np.where(allowed[:, None], pushed, points)
        points = rng.permutation(points)
    return profiles_for(model, points, slots, rng, worst=worst, steps=steps)


def profiles_for(
    model: Model,
    points: Array,
    slots: int,
    rng: np.random.Generator,
    *,
    worst: bool = False,
    spent: Array | None = None,
    moving: bool = False,
    steps: int = STEPS,
) -> Array:
    """Profiles (slots, M) with the least mean, or worst, squared PEB over `points`, (N, 3), given the weights of
    slots already `spent`."""
    codes = path_codes(model, slots, moving)
    length = codes.shape[1]
    words = -(-slots // length)
    distinct = max(1, min(words, model.stored_profiles // length))
    if model.unknowns.power_only:  # magnitudes tell most on the flanks of beams, which a wider prior puts on the user
        points = _blurred(model, np.resize(points, (max(len(points), BATCH * steps), 3)), rng)
    spread = phase_spread(model, points)
    problem = Problem(
        model,
        points,
        counts=length * np.bincount(np.arange(words) % distinct),
        static=model.unknowns.static_path and length == 1,  # a code has taken care of it
        worst=worst,
        spent=spent,
    )
    if spread < NARROW_RAD and len(model.panels) == 1:
        wishes = _narrow(problem, spread, steps, rng)
    else:
        wishes = _wide(problem, spread, steps, rng)[0]
    # Shuffled, so that drift and a lagging receiver do not look like a position.
    word, chip = np.divmod(np.arange(slots), length)
    word = np.append(rng.permutation(slots // length), words - 1)[word] % distinct
    if length == 1:
        return nearest_profiles(model, wishes[0] if len(wishes) == 1 else np.hstack(wishes))[word]
    return nearest_profiles(
        model, np.hstack([w[word] * code[chip, None] for w, code in zip(wishes, codes, strict=True)])
    )


def probing_profiles(model: Model, points: Array, slots: int, rng: np.random.Generator) -> Array:
    """Random profiles that favour the directions of `points`. Most of a room's volume is far away, in few directions,
    and that is where the signal is weakest."""
    distinct = min(slots, model.stored_profiles)
    favoured = np.hstack(beams_over(model, points, distinct, rng)) / np.sqrt(len(points))
    anywhere = rng.standard_normal((distinct, 2 * model.elements), np.float32).view(np.complex64)
    return nearest_profiles(model, favoured + _UNAIMED * anywhere)[np.arange(slots) % distinct]


def path_codes(model: Model, slots: int, moving: bool) -> Array:
    """One row of a Hadamard matrix for each surface: sending each profile under these signs makes the paths
    orthogonal to each other, and to a static path. One surface needs no code unless the user is `moving`, which
    makes a static path drift; and too few slots leave no room for one."""
    count, static = len(model.panels), int(model.unknowns.static_path)
    codes = np.ones((1, 1), np.float32)
    while len(codes) < count + static:
        codes = np.block([[codes, codes], [codes, -codes]])
    if (count == 1 and not moving) or min(slots, model.stored_profiles) < 4 * len(codes):
        return np.ones((count, 1), np.float32)
    return codes[static : static + count]


def phase_spread(model: Model, points: Array) -> float:
    """About the RMS phase in rad by which the elements differ from one of `points` to their middle."""
    if len(points) == 1:
        return 0.0
    spreads = []
    for panel in model.panels:
        offsets = points - panel.centre_m
        inverse = 1 / np.linalg.norm(offsets, axis=1)
        cosines = offsets @ panel.axes[:2].T * inverse[:, None]
        spreads.append(panel.tilt_rad**2 * cosines.var(0).sum() + panel.curvature_rad_m**2 * inverse.var())
    return float(np.sqrt(max(spreads)))


def rounds_evenly(panel: Panel, point: Array) -> bool:
    """Whether rounding a beam at `point` acts like noise. It does not on a small or grouped surface, nor near a
    mirror direction, where the beams' phases bunch up and some overall phases round far better than others."""
    if (
        panel.elements < 256
        or min(panel.shape) < 4
        or panel.block != (1, 1)
        or panel.stuck.shape[1] > panel.elements / 10
    ):
        return False
    if panel.alphabet is None:
        return True
    b = panel.steering(point[None], np.float32)[0]
    harmonics = np.cumprod(np.broadcast_to(b, (4, len(b))), axis=0)[: max(len(panel.alphabet), 2)]
    return bool(np.abs(harmonics.mean(1)).max() < 0.1)


def beams_over(model: Model, points: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """For each surface, `count` wishes that each mix beams at all of `points` with random gains."""
    wishes = []
    for panel in model.panels:
        gains = rng.standard_normal((count, 2 * len(points)), np.float32).view(np.complex64)
        mixed = np.zeros((count, panel.elements), np.complex64)
        for part in panel.chunks(len(points)):
            mixed += gains[:, part] @ panel.steering(points[part], np.float32)
        wishes.append(mixed.conj())
    return wishes


def _blurred(model: Model, points: Array, rng: np.random.Generator) -> Array:
    """`points`, each moved by about a third of a beam's width."""
    panel = model.panels[0]
    blur = 0.5 * np.linalg.norm(points - panel.centre_m, axis=1, keepdims=True) / (panel.tilt_rad + 2)
    return points + blur * rng.standard_normal(points.shape)


def _narrow(problem: Problem, spread: float, steps: int, rng: np.random.Generator) -> list[Array]:
    """Start from the four profiles that are best for the middle, each under evenly spaced overall phases."""
    model, distinct = problem.model, len(problem.counts)
    (panel,), middle = model.panels, problem.points.mean(0)
    played = problem.counts.sum() + (0 if problem.spent is None else len(problem.spent))
    # A far user's samples are weak, and need more of the gain beam to stand clear of other places; many slots need a
    # smaller share for that. Off the middle, the gain must also outweigh what the derivative beams pick up.
    farness = np.linalg.norm(middle - panel.centre_m) / (panel.curvature_rad_m + 1e-9)
    need = min(max(float(farness / 2.5) ** 2, 1), 4) * min(40 / played, 1)
    floor = LEAST_GAIN_SHARE * max(need, 0.5) + 0.3 * spread
    problem = replace(problem, points=problem.points[:BATCH], floor=floor)
    core, ideal = core_wishes(targets_at(model, middle[None]), problem.floor, rng)
    turn, which = np.divmod(np.arange(distinct), 4)
    phases = 2 * np.pi * (rng.random(4)[which] + turn / np.bincount(which)[which])
    start = [core[which] * phasor(phases.astype(np.float32))[:, None]]
    expected = ideal * 4 / played * rounding_loss(panel) ** 2 * (1 + spread) ** 2
    if not rounds_evenly(panel, middle):
        tries = [refine(problem, start, np.geomspace(rate, 0.01, steps)) for rate in (0.03, 0.1)]
        return min([*tries, _wide(problem, 1.0, steps, rng)], key=lambda tried: tried[1])[0]
    return refine(problem, start, np.full(min(steps, 16), 0.012), enough=1.006 * expected)[0]


def _wide(problem: Problem, spread: float, steps: int, rng: np.random.Generator) -> tuple[list[Array], float]:
    """Start from beams scattered over the prior, and at least over a beam's width."""
    model, distinct = problem.model, len(problem.counts)
    points = np.resize(problem.points, (min(_BEAMS_MIXED * distinct, 256), 3))
    start = beams_over(model, _blurred(model, points, rng), distinct, rng)
    rate = float(np.clip(0.4 * spread, 0.08, 0.2)) * (STEPS / min(steps, STEPS)) ** 0.5
    return refine(problem, start, np.geomspace(rate, rate / 10, steps))
