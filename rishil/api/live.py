"""The loop on real or simulated devices."""

from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from rishil.api.offline import check_scene, check_seed
from rishil.estimator.fix import Fix
from rishil.files.recorder import Recorder
from rishil.files.text import PathLike
from rishil.model.errors import DeviceError, InputError
from rishil.model.measurement import Model, model_of
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import Slots, join
from rishil.model.scene import Scene
from rishil.model.simulation import Simulation
from rishil.optimizer.codebook import Codebook
from rishil.optimizer.design import check_budget, least_slots
from rishil.optimizer.plan import Plan
from rishil.scheduler.adaptive import Lookup, cold_start
from rishil.scheduler.devices import Board, Clock, Receiver
from rishil.scheduler.fixed import fixed_plan, fixes_of
from rishil.scheduler.loop import Bench, Journal, Strategy, bench_of, play
from rishil.scheduler.tracking import dynamics_of, tracking


def run(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    at: ArrayLike | None = None,
    radius: float | None = None,
    slots: int = 40,
    seed: int = 0,
    *,
    plan: Plan | None = None,
    codebook: Codebook | None = None,
    until: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_slot: Callable[[], None] | None = None,
) -> Any:
    """Play up to `slots` slots and return the fix; for a list of receivers, a list of fixes.

    The profiles adapt to the samples, from the prior or from the whole region; `until` stops them once the expected
    error is that many metres or less. With `codebook`, they are looked up in place of designed. With `plan`, exactly
    its profiles are played. `out` names a recording to write, and `on_slot` is called after each slot. If a device
    fails, the `DeviceError` carries what was measured.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    model, seed = bench_model(bench), check_seed(seed)
    if plan is not None and at is None:
        prior = plan.prior if radius is None else as_prior(model, plan.prior.centres_m, radius)
    else:
        prior = as_prior(model, at, radius)
    priors = priors_for(prior, len(bench.receivers))
    if plan is None:
        check_budget(model, slots)
        if until is not None and not until > 0:
            raise InputError(f"`until` must be a positive distance in metres, not {until}")
        strategy = cold_start(model, priors, slots, seed, until, _lookup(codebook, _as_known(bench), prior))
    elif codebook is not None:
        raise InputError("give a plan or a codebook, not both")
    elif until is not None:
        raise InputError("`until` needs the adaptive run; a plan is played whole")
    elif plan.scene.boards_text != scene.boards_text:
        raise InputError(
            f"the plan does not match the scene: it is for {plan.scene.boards_text}, not {scene.boards_text}"
        )
    else:
        strategy = fixed_plan(model, plan.profiles, priors)
    kept = _Kept(on_slot)
    try:
        fixes = list(recorded(strategy, bench, priors, out, overwrite, kept))
    except DeviceError as error:
        error.measured = [join(seen) for seen in zip(*kept.slots, strict=True)]
        if len(kept.slots) >= least_slots(model):
            note = f"a device failed; this is from the {len(kept.slots)} finished slots"
            with suppress(InputError):
                error.fixes = [
                    replace(f, warnings=[*f.warnings, note]) for f in fixes_of(model, error.measured, priors)
                ]
        raise
    return fixes if isinstance(receiver, list | tuple) else fixes[0]


def track(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    at: ArrayLike | None = None,
    radius: float | None = None,
    slots: int = 40,
    seed: int = 0,
    *,
    codebook: Codebook | None = None,
    rate_hz: float | None = 25.0,
    max_speed_m_s: float = 2.0,
    acceleration_m_s2: float = 2.0,
    out: PathLike | None = None,
    overwrite: bool = False,
    _journals: Sequence[Journal] = (),
) -> Generator[Fix, None, None]:
    """Follow a moving user: one fix for every `slots` slots, at most `rate_hz` a second, until the caller stops.

    While the track is lost, fixes are untrusted and say so. Closing the iterator finishes the recording `out`.
    With `codebook`, profiles are looked up in place of designed.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    if len(bench.receivers) > 1:
        raise InputError("tracking follows one receiver")
    model = bench_model(bench)
    prior = as_prior(model, at, radius)
    check_budget(model, slots)
    dynamics = dynamics_of(rate_hz, max_speed_m_s, acceleration_m_s2)
    strategy = tracking(model, prior, slots, check_seed(seed), dynamics, _lookup(codebook, _as_known(bench), prior))
    return _paced(recorded(strategy, bench, [prior], out, overwrite, *_journals), bench.clock, dynamics.period_s)


def _lookup(codebook: Codebook | None, scene: Scene, prior: Prior) -> Lookup | None:
    if codebook is None:
        return None
    if not isinstance(codebook, Codebook):
        raise InputError(f"`codebook` must come from rishil.load_codebook, and is a {type(codebook).__name__}")
    codebook.check(scene)
    if prior.centres_m is not None:
        codebook.check_covers(prior.centres_m)
    return codebook.profiles


def _paced(fixes: Generator[Fix, None, None], clock: Clock, period_s: float) -> Generator[Fix, None, None]:
    with closing(fixes):
        began_s = clock.now()
        for fix in fixes:
            yield fix
            clock.sleep(max(began_s + period_s - clock.now(), 0))
            began_s = clock.now()


def recorded(
    strategy: Strategy, bench: Bench, priors: Sequence[Prior], out: PathLike | None, overwrite: bool, *more: Journal
) -> Generator[Any, None, None]:
    """`play`, into the recording `out` if there is one."""
    with ExitStack() as stack:
        recorders = [] if out is None else [stack.enter_context(Recorder(out, bench.scene, priors, overwrite))]
        try:
            yield from play(strategy, bench, [*recorders, *more])
        except DeviceError as error:
            for recorder in recorders:
                if recorder.slots:
                    error.add_note(f"The {recorder.slots} finished slots are in {recorder.path}.")
            raise


def bench_model(bench: Bench) -> Model:
    """The model that strategies work on."""
    return model_of(_as_known(bench))


def _as_known(bench: Bench) -> Scene:
    scene = bench.scene
    if any(getattr(receiver, "power_only", False) for receiver in bench.receivers):
        return scene.replace(unknowns={"power_only": True})
    return scene


def without_truth(scene: Scene) -> Scene:
    """The scene as strategies see it."""
    return scene.model_copy(update={"simulation": Simulation()})


def priors_for(prior: Prior, receivers: int) -> list[Prior]:
    """Several receivers take the prior's centres in order, or all share a single one."""
    each = prior.each()
    if receivers == 1 or len(each) == 1:
        return [prior] * receivers
    if len(each) != receivers:
        raise InputError(f"there are {len(each)} positions in `at` but {receivers} receivers; give one for each")
    return each


class _Kept:
    """A journal in memory, so that a failing device takes nothing with it."""

    def __init__(self, on_slot: Callable[[], None] | None) -> None:
        self.slots: list[list[Slots]] = []
        self._on_slot = on_slot

    def add_slot(self, slot: list[Slots]) -> None:
        self.slots.append(slot)
        if self._on_slot:
            self._on_slot()

    def add_fix(self, fix: Fix) -> None:
        """Fixes reach the caller directly."""
