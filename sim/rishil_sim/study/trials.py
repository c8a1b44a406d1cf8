"""One trial: a simulated world, the ordinary loop, and its fixes beside the truth."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rishil.api.playing import Memory, without_truth
from rishil.model.arrays import Array
from rishil.model.measurement import model_of
from rishil.model.prior import Prior, draw
from rishil.scheduler.loop import bench_of, play
from rishil_sim.backend import SimBoard, SimReceiver
from rishil_sim.study.cases import Case, at_rest
from rishil_sim.study.methods import own_fix, plan_of, strategy_of
from rishil_sim.study.outcomes import OUTCOME as OUTCOME
from rishil_sim.study.outcomes import bounds_at, outcome_of, stored_outcomes
from rishil_sim.world import VirtualClock, World

# A stored study numbers its jobs by this, so it must not change. Five trials outweigh the cost of sending a job.
_TRIALS_PER_JOB = 5


def jobs_of(cases: Sequence[Case], trials: int, seed: int) -> list[Callable[[], bytes]]:
    """Picklable functions that each run a few trials of one case, and return their `OUTCOME`s as bytes."""
    return [partial(_job, case, seed, numbers) for case in cases for numbers in _runs(trials)]


def outcomes_of(cases: Sequence[Case], trials: int, results: Sequence[bytes]) -> list[Array]:
    """The results of `jobs_of`, as one array of `OUTCOME` for each case, (trials, users)."""
    each, tables = iter(results), []
    for case in cases:
        model = model_of(case.scene)
        parts = [stored_outcomes(next(each), len(run) * case.users, model, case.slots) for run in _runs(trials)]
        tables.append(np.concatenate(parts).reshape(trials, -1))
    return tables


def _runs(trials: int) -> list[range]:
    return [range(trials)[start : start + _TRIALS_PER_JOB] for start in range(0, trials, _TRIALS_PER_JOB)]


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
    prior = case.prior(places)

    world = World(scene, VirtualClock())
    boards = [SimBoard(world, index) for index in range(len(scene.surfaces))]
    receivers = [SimReceiver(world, index) for index in range(len(truths))]
    bench, memory = bench_of(scene, boards, receivers), Memory()
    model, priors = model_of(without_truth(bench.scene)), prior.each() if len(truths) > 1 else [prior]
    priors = priors * (len(truths) // len(priors))  # users of whom nothing is known share the region
    plan = plan_of(case.method, scene, prior, case.slots, design_seed)
    fixes = list(play(strategy_of(case.method, plan, model, priors, case.slots, design_seed), bench, [memory]))
    if case.estimator:
        fixes = [own_fix(case.estimator, scene, *told) for told in zip(memory.measured(), priors, strict=True)]

    pebs = np.full(len(truths), np.nan) if plan is None else plan.peb_at(truths)
    return np.array(
        [
            outcome_of(model, fix, truth, bounds_at(model, truth, case.slots), peb)
            for fix, truth, peb in zip(fixes, truths, pebs, strict=True)
        ]
    )
