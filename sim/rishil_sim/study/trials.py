"""One trial: a simulated world, the ordinary loop, and its fixes beside the truth."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rishil.api.live import run, without_truth
from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.model.arrays import Array
from rishil.model.fisher import limit
from rishil.model.measurement import Model, model_of
from rishil.model.prior import Prior, draw
from rishil.model.profiles import join
from rishil.model.scene import Scene
from rishil.optimizer.baselines import random_profiles
from rishil.optimizer.design import least_slots, make_plan
from rishil.optimizer.paper import paper_profiles
from rishil.scheduler.loop import Strategy, bench_of, play
from rishil_sim.backend import SimBoard, SimReceiver
from rishil_sim.study.cases import FIXED, Case
from rishil_sim.world import VirtualClock, World

# One user in one trial. `distance2` is the squared Mahalanobis distance of the truth from the fix.
OUTCOME = np.dtype(
    [("true_m", "<f8", 3), ("fix_m", "<f8", 3)]
    + [(name, "<f8") for name in ("error_m", "sigma_m", "distance2", "limit_m", "peb_m")]
    + [("trusted", "?")]
)
_TRIALS_A_JOB = 5
_PROBES_A_LOOK = 2
_PAPER_BEAMS = 4


def jobs_of(cases: Sequence[Case], trials: int, seed: int) -> list[Callable[[], bytes]]:
    runs = [range(trials)[start : start + _TRIALS_A_JOB] for start in range(0, trials, _TRIALS_A_JOB)]
    return [partial(_job, case, seed, numbers) for case in cases for numbers in runs]


def outcomes_of(cases: Sequence[Case], trials: int, results: Sequence[bytes]) -> list[Array]:
    """The results of `jobs_of`, as one array of `OUTCOME` for each case, (trials, users)."""
    ends = np.cumsum([trials * case.users for case in cases])
    return [part.reshape(trials, -1) for part in np.split(np.frombuffer(b"".join(results), OUTCOME), ends[:-1])]


def _job(case: Case, seed: int, numbers: range) -> bytes:
    return b"".join(trial(case, seed, number).tobytes() for number in numbers)


def trial(case: Case, seed: int, number: int) -> Array:
    """An `OUTCOME` for each user.

    All chance comes from the seed, the trial's number and the places. So cases that differ in method, bits, slots or
    power meet the same users and noise, and no case changes when others join the study.
    """
    words = (np.array(case.places_m, "<f8").ravel() + 0.0).view("<u4").tolist()
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[number, *words]))
    world_seed, design_seed = rng.integers(2**62, size=2).tolist()
    places = np.array(case.places_m) if case.places_m else draw(model_of(case.scene), Prior(), 1, rng)
    truths = draw(model_of(case.scene), Prior(places, case.scatter_m), len(places), rng)
    scene = case.scene.replace(simulation={"user_m": truths.tolist(), "seed": world_seed, "path_m": [], "circle": None})
    known, prior = without_truth(scene), case.prior(places)

    world = World(scene, VirtualClock())
    boards = [SimBoard(world, index) for index in range(len(scene.surfaces))]
    receivers = [SimReceiver(world, index) for index in range(len(truths))]
    plan = make_plan(known, prior, case.slots, case.method, design_seed) if case.method in FIXED else None
    if case.method == "random-then-paper":
        fixes = list(
            play(random_then_paper(model_of(known), prior, case.slots, design_seed), bench_of(scene, boards, receivers))
        )
    else:
        fixes = run(scene, boards, receivers, prior.centres_m, prior.radius_m, case.slots, design_seed, plan=plan)

    pebs = np.full(len(truths), np.nan) if plan is None else plan.peb_at(truths)
    return np.array(
        [
            (
                truth,
                fix.position_m,
                np.linalg.norm(fix.position_m - truth),
                fix.sigma_m,
                _distance2(scene, fix, truth),
                limit(model_of(known), truth, case.slots),
                peb,
                fix.trusted,
            )
            for fix, truth, peb in zip(fixes, truths, pebs, strict=True)
        ],
        OUTCOME,
    )


def _distance2(scene: Scene, fix: Fix, truth: Array) -> float:
    free = scene.free_axes
    variances, axes = np.linalg.eigh(fix.covariance_m2[np.ix_(free, free)])
    return float((((fix.position_m - truth)[free] @ axes) ** 2 / np.maximum(variances, 1e-60)).sum())


def random_then_paper(model: Model, prior: Prior, slots: int, seed: int) -> Strategy:
    """The plain way to start the paper's method with no position: random profiles until the estimator trusts a fix,
    then the paper's design there. The last fix uses every slot."""
    rng = np.random.default_rng(seed)
    (measured,) = yield random_profiles(model, prior, least_slots(model), rng)
    fix = estimate(model, measured, prior)
    while left := slots - len(measured):
        if left < _PAPER_BEAMS:
            profiles = random_profiles(model, prior, left, rng)
        elif fix.trusted:
            profiles = paper_profiles(model, Prior(fix.position_m[None]), left, rng)
        else:
            profiles = random_profiles(model, prior, _PROBES_A_LOOK, rng)
        measured = join([measured, *(yield profiles)])
        fix = estimate(model, measured, prior, fix.position_m[None])
    yield fix
