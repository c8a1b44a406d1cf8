"""The best design: where the joint search starts, how long it runs, and how its profiles fill the slots.

The tuned numbers here were set on the tables of docs/accuracy.md, unless a line gives another reason.
"""

from dataclasses import replace

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray, phasor
from rishil.model.measurement import Model
from rishil.model.prior import Prior, draw
from rishil.model.quadrature import at_band_centre
from rishil.optimizer.feasible import (
    has_many_controls,
    nearest_phase_shifted,
    nearest_profiles,
    rounding_loss,
    rounds_evenly,
)
from rishil.optimizer.joint import BATCH, Problem, batch_size, refine
from rishil.optimizer.objective import POSITION_BEAMS, design_nodes
from rishil.optimizer.point import point_profiles

STEPS = 60  # of the joint search
NARROW_RAD = 0.12  # a prior that changes the elements' phases by less than this RMS acts like a point

# More distinct profiles gain next to nothing, so a longer plan repeats them. The second limit bounds the memory.
_MOST_PROFILES, _MOST_PROFILE_ELEMENTS = 512, 2**24

# The PEB keeps falling as the focused beam gets less energy. But the likelihood's peak then gets so narrow that a
# search misses it and noise raises rivals. This share of the energy costs under 1 % in PEB.
_GAIN_SHARE = 0.01
_GAIN_SHARE_WITH_BAND = 0.1  # the direct path must stand out among the echoes in the delay profile; costs 5 %
_GAIN_SHARE_WITH_MODEL_ERROR = 0.06  # model error leaks into the range through the phase of a weak focused beam
_GAIN_SHARE_PER_RAD = 0.3  # off the prior's middle, the focused beam must outweigh what the derivative beams pick up
_USUAL_SLOTS = 40  # more slots than this put the same energy on the user with a smaller share
_FAR = 2.5  # range over `Panel.curvature_rad_m` beyond which the share grows with the path loss
_LEAST_SCALE, _MOST_SCALE = 0.5, 4.0  # of `_GAIN_SHARE`

_WORST_CASE_EFFORT = 3  # times the steps: each step serves mainly the few worst points of its batch
_OUTWARD = 1.2  # scales draws from a ball, which puts 42 % of them on its surface

_POLISH_STEPS, _POLISH_RATE = 16, 0.012  # a point design is nearly right, and larger steps would undo it
_GOOD_ENOUGH = 1.006  # times the cost that even rounding would give
_RESTART_RATES, _LAST_RATE = (0.03, 0.1), 0.01  # to leave a point design whose rounding may be unlucky
# In a cold start, a design for 4 or 8 points of a narrow posterior has the same PEB, to 0.1 %, as one for 24.
_QUICK_POINTS = 6
_RATE_PER_RAD, _LEAST_RATE, _MOST_RATE = 0.4, 0.08, 0.2  # the first rate of a wide design, which has further to go
_RATE_DECAY = 10  # from the first step to the last
_BEAMS_PER_PROFILE, _MOST_BEAMS = 8, 256  # a wide design starts from random mixes of this many beams
_UNAIMED = 0.7  # of a probe's amplitude is random, so that no direction goes unlit


def best_profiles(model: Model, prior: Prior, slots: int, rng: np.random.Generator, worst: bool = False) -> Array:
    """`profiles_for` points drawn from the prior."""
    steps = STEPS * (_WORST_CASE_EFFORT if worst else 1)
    if prior.sharp:
        assert prior.centres_m is not None
        points = prior.centres_m
    else:
        points = draw(model, prior, BATCH * steps, rng)
        if worst and prior.radius_m:
            points = _pushed_outward(model, prior, points)
    return profiles_for(model, rng.permutation(points), slots, rng, worst=worst, steps=steps)


def profiles_for(
    model: Model,
    points: RealArray,
    slots: int,
    rng: np.random.Generator,
    *,
    worst: bool = False,
    spent: ComplexArray | None = None,
    moving: bool = False,
    model_error: bool = False,
    steps: int = STEPS,
    quick: bool = False,
) -> Array:
    """Profiles (slots, M) with the least mean, or worst, squared PEB over `points`, (N, 3), given the weights of
    slots already `spent`. `model_error` says that those have shown errors which the scene does not state.
    `quick` gives up about 1 % of the PEB for speed, which suits a design made while the bench waits."""
    codes = path_codes(model, slots, moving)
    length = codes.shape[1]  # each designed profile fills a block of this many slots
    blocks = -(-slots // length)
    distinct = max(1, min(blocks, most_distinct(model) // length))
    if model.unknowns.power_only:  # magnitudes tell most on the flanks of beams, which a wider prior puts on the user
        points = _jittered(model, np.resize(points, (max(len(points), BATCH * steps), 3)), rng)
    spread = phase_spread(model, points)
    least_share = _GAIN_SHARE_WITH_MODEL_ERROR * model_error
    problem = Problem(
        model,
        points,
        counts=length * np.bincount(np.arange(blocks) % distinct),
        static=model.unknowns.static_path and length == 1,  # otherwise the code removes it
        gain_share=_GAIN_SHARE_WITH_BAND if model.wideband else max(_GAIN_SHARE, least_share),
        worst=worst,
        spent=spent,
    )
    if spread < NARROW_RAD and len(model.panels) == 1:
        desired = _narrow_design(problem, spread, least_share, steps, quick, rng)
    else:
        desired = _wide_design(problem, spread, steps, rng)[0]
    coded = [own if length == 1 else own[:, None] * code[:, None] for own, code in zip(desired, codes, strict=True)]
    profiles = nearest_profiles(model, np.concatenate(coded, axis=-1).reshape(distinct * length, -1))
    # The blocks are shuffled, so that drift and a lagging receiver do not look like a position.
    block, within = np.divmod(np.arange(slots), length)
    block = np.append(rng.permutation(slots // length), blocks - 1)[block] % distinct
    return profiles[block * length + within]


def unpolished_point_design(model: Model, point: RealArray, slots: int, rng: np.random.Generator) -> Array:
    """`profiles_for` one point that `suits_point_design`, without the joint search. Under eight or more overall
    phases each, the four profiles' rounding errors average out, and the search would find nothing to improve."""
    distinct = min(slots, most_distinct(model))
    four, _ = point_profiles(model, point, _point_gain_share(model, point, slots), rng)
    return nearest_phase_shifted(model.panels[0], four, *_overall_phases(distinct, rng))[
        rng.permutation(slots) % distinct
    ]


def probing_profiles(model: Model, points: RealArray, slots: int, rng: np.random.Generator) -> Array:
    """Random profiles that favour the directions of `points`. Most of a room's volume is far away, in few directions,
    and that is where the signal is weakest."""
    distinct = min(slots, model.stored_profiles)
    favoured = np.hstack(_mixed_beams(model, points, distinct, rng)) / np.sqrt(len(points))
    anywhere = rng.standard_normal((distinct, 2 * model.elements), np.float32).view(np.complex64)
    return nearest_profiles(model, favoured + _UNAIMED * anywhere)[np.arange(slots) % distinct]


def most_distinct(model: Model) -> int:
    """The most distinct profiles that a design has."""
    return min(model.stored_profiles, _MOST_PROFILES, _MOST_PROFILE_ELEMENTS // model.elements)


def path_codes(model: Model, slots: int, moving: bool) -> RealArray:
    """One row of a Hadamard matrix for each surface: sending each profile under these signs makes the paths
    orthogonal to each other, and to a static path. One surface needs no code unless the user is `moving`, which
    makes a static path drift; and there must be room for four profiles under the code."""
    count, static = len(model.panels), int(model.unknowns.static_path)
    codes = np.ones((1, 1), np.float32)
    while len(codes) < count + static:
        codes = np.block([[codes, codes], [codes, -codes]])
    if (count == 1 and not moving) or min(slots, most_distinct(model)) < 4 * len(codes):
        return np.ones((count, 1), np.float32)
    return codes[static : static + count]


def phase_spread(model: Model, points: RealArray) -> float:
    """About the RMS phase in rad by which the elements differ from one of `points` to their middle."""
    if len(points) == 1:
        return 0.0
    variances = []
    for panel in at_band_centre(model).panels:
        offsets = points - panel.centre_m
        inverse = 1 / np.linalg.norm(offsets, axis=1)
        cosines = offsets @ panel.axes[:2].T * inverse[:, None]
        variances.append(panel.tilt_rad**2 * cosines.var(0).sum() + panel.curvature_rad_m**2 * inverse.var())
    return float(np.sqrt(max(variances)))


def suits_point_design(model: Model, point: RealArray) -> bool:
    """Whether the four profiles of `point_profiles` stay the best once they are rounded to the board's states.
    Their mix of beams knows nothing of coupling, of errors in the elements, or of a beam that squints off the user."""
    (panel,) = at_band_centre(model).panels
    if panel.coupling or model.tolerances.stated or (model.wideband and len(design_nodes(model, point[None])) > 2):
        return False
    return rounds_evenly(panel, point)


def _narrow_design(
    problem: Problem, spread: float, least_share: float, steps: int, quick: bool, rng: np.random.Generator
) -> list[ComplexArray]:
    """Start from the four profiles for the middle of the points, and polish them on the board's states. Where
    they may not stay the best, the search is run from several starts.

    A `quick` design on a surface with many controls takes one start, since all end within about 1 % of each other
    there. On 8 x 8 elements one start was up to 28 % worse than the best of three.
    """
    model, middle = problem.model, problem.points.mean(0)
    (panel,) = model.panels
    slots = problem.counts.sum() + (0 if problem.spent is None else len(problem.spent))
    gain_share = max(_point_gain_share(model, middle, slots), least_share) + _GAIN_SHARE_PER_RAD * spread
    problem = replace(problem, points=problem.points[: batch_size(model)], gain_share=gain_share)
    if suits_point_design(model, middle):
        start, cost_of_four = _point_start(problem, middle, rng)
        expected = cost_of_four * 4 / slots * rounding_loss(panel) ** 2 * (1 + spread) ** 2
        return refine(problem, start, np.full(min(steps, _POLISH_STEPS), _POLISH_RATE), _GOOD_ENOUGH * expected)[0]
    if quick:
        problem = replace(problem, points=problem.points[:_QUICK_POINTS])
    one_start = quick and has_many_controls(panel)
    if one_start and len(problem.counts) < POSITION_BEAMS:  # too few to hold the four profiles of a point design
        return _wide_design(problem, np.inf, steps, rng)[0]
    start, _ = _point_start(problem, middle, rng)
    if one_start:
        return refine(problem, start, np.geomspace(max(_RESTART_RATES), _LAST_RATE, steps))[0]
    tries = [refine(problem, start, np.geomspace(rate, _LAST_RATE, steps)) for rate in _RESTART_RATES]
    tries.append(_wide_design(problem, np.inf, steps, rng))
    return min(tries, key=lambda tried: tried[1])[0]


def _point_start(problem: Problem, point: RealArray, rng: np.random.Generator) -> tuple[list[ComplexArray], float]:
    """The four profiles for `point`, repeated to fill the problem; and their cost in m² when each is sent once."""
    four, cost = point_profiles(problem.model, point, problem.gain_share, rng)
    which, phases = _overall_phases(len(problem.counts), rng)
    return [four[which] * phasor(phases.astype(np.float32))[:, None]], cost


def _overall_phases(count: int, rng: np.random.Generator) -> tuple[IntArray, RealArray]:
    """For each of `count` profiles, which of the four it repeats and under what phase. The phases of each are evenly
    spaced, which averages out the rounding error and cancels a static path."""
    repeat, which = np.divmod(np.arange(count), 4)
    return which, 2 * np.pi * (rng.random(4)[which] + repeat / np.bincount(which)[which])


def _point_gain_share(model: Model, point: RealArray, slots: int) -> float:
    """A far user's samples are weak and need more of the focused beam, and many slots need a smaller share of it."""
    if model.wideband:
        return _GAIN_SHARE_WITH_BAND
    (panel,) = model.panels
    path_loss = float(panel.ranges(point) / (_FAR * panel.curvature_rad_m + 1e-9)) ** 2
    return _GAIN_SHARE * max(min(max(path_loss, 1), _MOST_SCALE) * min(_USUAL_SLOTS / slots, 1), _LEAST_SCALE)


def _wide_design(
    problem: Problem, spread: float, steps: int, rng: np.random.Generator
) -> tuple[list[ComplexArray], float]:
    """Start from beams scattered over the prior, and at least over a beam's width. Fewer steps are longer ones."""
    model, distinct = problem.model, len(problem.counts)
    points = np.resize(problem.points, (min(_BEAMS_PER_PROFILE * distinct, _MOST_BEAMS), 3))
    start = _mixed_beams(model, _jittered(model, points, rng), distinct, rng)
    rate = min(max(_RATE_PER_RAD * spread, _LEAST_RATE), _MOST_RATE) * (STEPS / min(steps, STEPS)) ** 0.5
    return refine(problem, start, np.geomspace(rate, rate / _RATE_DECAY, steps))


def _mixed_beams(model: Model, points: RealArray, count: int, rng: np.random.Generator) -> list[ComplexArray]:
    """For each surface, `count` sums (count, M) of the beams focused on `points`, with complex Gaussian gains."""
    sums = []
    for panel in at_band_centre(model).panels:
        gains = rng.standard_normal((count, 2 * len(points)), np.float32).view(np.complex64)
        mixed = np.zeros((count, panel.elements), np.complex64)
        for part in panel.chunks(len(points)):
            mixed += gains[:, part] @ panel.steering(points[part], np.float32)
        if panel.gains is not None:  # only the elements' phases matter to a beam
            mixed /= np.maximum(np.abs(panel.gains), 1e-30).astype(np.float32)
        sums.append(mixed.conj())
    return sums


def _jittered(model: Model, points: RealArray, rng: np.random.Generator) -> RealArray:
    """`points`, each moved at random by half a radian of RMS phase, which is about a third of a beam's width. On the
    smallest surfaces the move stays near a quarter of the range."""
    panel = model.panels[0]
    deviation = 0.5 * panel.ranges(points)[:, None] / (panel.tilt_rad + 2)
    return points + deviation * rng.standard_normal(points.shape)


def _pushed_outward(model: Model, prior: Prior, points: RealArray) -> RealArray:
    """Draws from a ball, moved toward its surface. The worst places are there, and few draws fall there."""
    assert prior.centres_m is not None
    centres = np.resize(prior.centres_m, points.shape)
    distances = np.linalg.norm(points - centres, axis=1, keepdims=True) + 1e-30
    pushed = centres + (points - centres) * np.minimum(_OUTWARD, prior.radius_m / distances)
    return np.where((model.in_region(pushed) & model.in_front(pushed))[:, None], pushed, points)
