"""Locating on real or simulated devices."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypedDict, Unpack, overload

from numpy.typing import ArrayLike

from rishil.api.offline import check_scene, check_seed
from rishil.api.playing import Memory, Progress, bench_model, playable, recorded, scene_as_measured
from rishil.api.scoring import scorer
from rishil.estimator.coherent import coherent
from rishil.estimator.fix import Fix
from rishil.estimator.line_of_sight import fit_line_of_sight
from rishil.files.plan import plan_profiles
from rishil.files.text import PathLike
from rishil.model.arrays import Array
from rishil.model.errors import DeviceError, InputError
from rishil.model.measurement import Model, as_points
from rishil.model.notice import Notice
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import Slots
from rishil.model.scene import Scene
from rishil.optimizer.codebook import Codebook
from rishil.optimizer.design import check_budget, least_slots
from rishil.optimizer.focus import strongest
from rishil.optimizer.plan import Plan
from rishil.scheduler.adaptive import Lookup, cold_start
from rishil.scheduler.devices import Board, Receiver
from rishil.scheduler.fixed import fixed_plan, fixes_of
from rishil.scheduler.loop import Bench, bench_of, hold


class _RunOptions(TypedDict, total=False):
    """The keyword arguments of `run`, for its overloads."""

    plan: Plan | ArrayLike | PathLike | None
    codebook: Codebook | None
    until: float | None
    focus: bool
    out: PathLike | None
    overwrite: bool
    on_slot: Callable[[], None] | None
    truth: ArrayLike | None
    accuracy: float


@overload
def run(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver,
    at: ArrayLike | None = ...,
    radius: float | None = ...,
    slots: int = ...,
    seed: int = ...,
    **options: Unpack[_RunOptions],
) -> Fix: ...


@overload
def run(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Sequence[Receiver],
    at: ArrayLike | None = ...,
    radius: float | None = ...,
    slots: int = ...,
    seed: int = ...,
    **options: Unpack[_RunOptions],
) -> list[Fix]: ...


def run(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    at: ArrayLike | None = None,
    radius: float | None = None,
    slots: int = 40,
    seed: int = 0,
    *,
    plan: Plan | ArrayLike | PathLike | None = None,
    codebook: Codebook | None = None,
    until: float | None = None,
    focus: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_slot: Callable[[], None] | None = None,
    truth: ArrayLike | None = None,
    accuracy: float = 0.0,
) -> Fix | list[Fix]:
    """Play up to `slots` slots and return the fix; for a list of receivers, a list of fixes.

    The profiles adapt to the samples, from the prior or from the whole region; `until` stops them once the expected
    error is that many metres or less. With `codebook`, they are looked up in place of designed. With `plan`, which is
    a `Plan` or your own profiles in any form that `record` takes, exactly those are played. `focus` leaves the beam on
    the first receiver. `out` names a recording to write, and `on_slot` is called after each slot. If a device fails,
    the `DeviceError` carries what was measured. `truth` is where each receiver is known to be, to a standard deviation
    of `accuracy` metres in each coordinate. It is recorded, and gives the fix its `score`; the search never sees it.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    model, seed = bench_model(bench), check_seed(seed)
    if isinstance(plan, Plan) and at is None:
        prior = plan.prior if radius is None else as_prior(model, plan.prior.centres_m, radius)
    else:
        prior = as_prior(model, at, radius)
    priors = priors_for(prior, len(bench.receivers))
    if plan is None:
        check_budget(model, slots)
        if until is not None and not until > 0:
            raise InputError(f"`until` must be a positive distance in metres, not {until}")
        strategy = cold_start(model, priors, slots, seed, until, lookup_in(codebook, bench, prior))
    elif codebook is not None:
        raise InputError("give a plan or a codebook, not both")
    elif until is not None:
        raise InputError("`until` needs the adaptive run; a plan is played whole")
    else:
        strategy = fixed_plan(model, _profiles_of(plan, scene, model), priors)
    memory, where = Memory(), _known_positions(model, truth, len(priors))
    scored = scorer(scene, truth, accuracy)
    try:
        steps = recorded(
            strategy, bench, priors, out, overwrite, memory, Progress(on_slot), describe_slot=lambda _: where
        )
        fixes = [scored(fix, None) for fix in steps]
    except DeviceError as error:
        error.measured = memory.measured()
        if len(memory.slots) >= least_slots(model):
            note = Notice("ended_early", f"a device failed; this is from the {len(memory.slots)} finished slots")
            with suppress(InputError):
                error.fixes = [
                    scored(replace(f, warnings=[*f.warnings, note]), None)
                    for f in fixes_of(model, error.measured, priors)
                ]
        raise
    if focus:
        try:
            hold(scene, board, focus_on(model, memory.measured()[0], fixes[0]))
        except DeviceError as error:
            error.measured, error.fixes = memory.measured(), fixes
            raise
    return fixes if isinstance(receiver, list | tuple) else fixes[0]


def priors_for(prior: Prior, receivers: int) -> list[Prior]:
    """Several receivers take the prior's centres in order, or all share a single one."""
    each = prior.each()
    if receivers == 1 or len(each) == 1:
        return [prior] * receivers
    if len(each) != receivers:
        raise InputError(f"there are {len(each)} positions in `at` but {receivers} receivers; give one for each")
    return each


def _known_positions(model: Model, truth: ArrayLike | None, receivers: int) -> dict[str, Any]:
    """What the recording says of them in each slot."""
    if truth is None:
        return {}
    if len(points := as_points(model, truth, "truth")) != receivers:
        raise InputError(f"there are {len(points)} true position(s) but {receivers} receiver(s); give one for each")
    return {"rishil:position_m": points.squeeze().tolist()}


def _profiles_of(plan: Any, scene: Scene, model: Model) -> Array:
    if isinstance(plan, Plan):
        return plan_profiles(plan, scene)
    profiles = playable(plan, scene).profiles
    check_budget(model, len(profiles))
    return profiles


def lookup_in(codebook: Codebook | None, bench: Bench, prior: Prior) -> Lookup | None:
    if codebook is None:
        return None
    if not isinstance(codebook, Codebook):
        raise InputError(f"`codebook` must come from rishil.load_codebook, and is a {type(codebook).__name__}")
    codebook.check(scene_as_measured(bench))
    if prior.centres_m is not None:
        codebook.check_covers(prior.centres_m)
    return codebook.profiles


def focus_on(model: Model, measured: Slots, fix: Fix) -> Array:
    """The focus on a fix, at the overall phase that adds to the static path in the slots that gave the fix."""
    return strongest(model, fit_line_of_sight(model, coherent(model, measured, fix), fix.position_m))
