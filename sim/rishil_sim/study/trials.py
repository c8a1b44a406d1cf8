"""One trial: a simulated world, the ordinary loop, and its fixes beside the truth."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rishil.api.live import run
from rishil.api.playing import without_truth
from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.model.arrays import Array, RealArray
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
from rishil_sim.study.cases import FIXED, Case, at_rest
from rishil_sim.world import VirtualClock, World

# One user in one trial. `distance2` is the squared Mahalanobis distance of the truth from the fix.
OUTCOME = np.dtype(
    [("true_m", "<f8", 3), ("fix_m", "<f8", 3)]
    + [(name, "<f8") for name in ("error_m", "sigma_m", "distance2", "limit_m", "peb_m")]
    + [("trusted", "?")]
)

# A stored study numbers its jobs by this, so it must not change. Five trials outweigh the cost of sending a job.
_TRIALS_PER_JOB = 5
_SLOTS_BETWEEN_ESTIMATES = 2  # of `random_then_paper`: few, so that it switches almost as early as it could
_PAPER_BEAMS = 4  # the paper's design needs a slot for the focused beam, and one for each of its three derivatives


def jobs_of(cases: Sequence[Case], trials: int, seed: int) -> list[Callable[[], bytes]]:
    """Picklable functions that each run a few trials of one case, and return their `OUTCOME`s as bytes."""
    runs = [range(trials)[start : start + _TRIALS_PER_JOB] for start in range(0, trials, _TRIALS_PER_JOB)]
    return [partial(_job, case, seed, numbers) for case in cases for numbers in runs]


def outcomes_of(cases: Sequence[Case], trials: int, results: Sequence[bytes]) -> list[Array]:
    """The results of `jobs_of`, as one array of `OUTCOME` for each case, (trials, users)."""
    ends = np.cumsum([trials * case.users for case in cases])
    return [part.reshape(trials, -1) for part in np.split(np.frombuffer(b"".join(results), OUTCOME), ends[:-1])]


def _job(case: Case, seed: int, numbers: range) -> bytes:
    return b"".join(trial(case, seed, number).tobytes() for number in numbers)


def trial(case: Case, seed: int, number: int) -> Array:
    """An `OUTCOME` for each user.

    All randomness comes from the seed, the trial's number and the places. So cases that differ in method, bits,
    slots or power meet the same users and noise, and no case changes when others join the study.
    """
    # Adding zero turns −0.0 into 0.0, so that equal places have equal bits.
    place_bits = (np.array(case.places_m, "<f8").ravel() + 0.0).view("<u4").tolist()
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[number, *place_bits]))
    world_seed, design_seed = rng.integers(2**62, size=2).tolist()
    places = np.array(case.places_m) if case.places_m else draw(model_of(case.scene), Prior(), 1, rng)
    truths = draw(model_of(case.scene), Prior(places, case.scatter_m), len(places), rng)
    fault_seed = int(rng.integers(2**62)) if case.vary_faults else case.scene.simulation.fault_seed
    scene = at_rest(case.scene, truths.tolist(), seed=world_seed, fault_seed=fault_seed)
    known, prior = without_truth(scene), case.prior(places)

    world = World(scene, VirtualClock())
    boards = [SimBoard(world, index) for index in range(len(scene.surfaces))]
    receivers = [SimReceiver(world, index) for index in range(len(truths))]
    plan = make_plan(known, prior, case.slots, case.method, design_seed) if case.method in FIXED else None
    if case.method == "random-then-paper":
        strategy = random_then_paper(model_of(known), prior, case.slots, design_seed)
        fixes = list(play(strategy, bench_of(scene, boards, receivers)))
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


def _distance2(scene: Scene, fix: Fix, truth: RealArray) -> float:
    """eᵀ C⁻¹ e over the free coordinates, for the error e and the fix's covariance C, which may be singular."""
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
            profiles = random_profiles(model, prior, _SLOTS_BETWEEN_ESTIMATES, rng)
        measured = join([measured, *(yield profiles)])
        fix = estimate(model, measured, prior, fix.position_m[None])
    yield fix
