"""The methods and estimators that a study compares: ours by name, and the user's own by their file."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from multiprocessing import parent_process
from pathlib import Path
from typing import Any

import numpy as np

from rishil.api.playing import playable, without_truth
from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.files.text import read_bytes
from rishil.model.errors import InputError, RishilError, unknown_name
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots, as_states, join
from rishil.model.scene import Scene
from rishil.optimizer.baselines import random_profiles
from rishil.optimizer.design import OTHERS, least_slots, make_plan
from rishil.optimizer.paper import paper_profiles
from rishil.optimizer.plan import Plan
from rishil.scheduler.adaptive import cold_start
from rishil.scheduler.fixed import fixed_plan
from rishil.scheduler.loop import Strategy
from rishil.scheduler.user_files import is_file_address, load_named

ADAPTIVE = ("adaptive", "random-then-paper")  # every other method is one plan, played whole
METHODS = (*ADAPTIVE, "best", *OTHERS)

_SLOTS_BETWEEN_ESTIMATES = 2  # of `random_then_paper`: few, so that it switches almost as early as it could
_PAPER_BEAMS = 4  # the paper's design needs a slot for the focused beam, and one for each of its three derivatives


def own_slots(method: str, scene: Scene) -> list[int]:
    """The length of a file of profiles, which takes the place of `--slots`. This checks that the method exists."""
    if method in METHODS or (is_file_address(method) and own_function(method) is not None):
        return []
    if not (Path(method).suffix or Path(method).is_file()):
        raise unknown_name("method", method, METHODS)
    return [len(playable(Path(method), scene).profiles)]


def plan_of(method: str, scene: Scene, prior: Prior, slots: int, seed: int) -> Plan | None:
    """None for a method that adapts."""
    if method in ADAPTIVE:
        return None
    known = without_truth(scene)
    if method in METHODS:
        return make_plan(known, prior, slots, method, seed)
    source = _called(method, known, slots, seed, **_told(prior)) if is_file_address(method) else Path(method)
    try:
        profiles = playable(source, scene).profiles
    except InputError as error:
        raise InputError(f"the method {method} gave no profiles that this surface can hold: {error}") from None
    if len(profiles) != slots:
        raise InputError(f"the method {method} was asked for {slots} profiles, and gave {len(profiles)}")
    return Plan(known, profiles, prior, method, seed)


def strategy_of(
    method: str, plan: Plan | None, model: Model, priors: Sequence[Prior], slots: int, seed: int
) -> Strategy:
    """What plays the method, or its plan. `priors` has one entry for each receiver."""
    if plan is not None:
        return fixed_plan(model, plan.profiles, priors)
    if method == "adaptive":
        return cold_start(model, priors, slots, seed)
    return _random_then_paper(model, priors[0], slots, seed)


def own_fix(estimator: str, scene: Scene, slots: Slots, prior: Prior) -> Fix:
    """The answer of the user's function of `(scene, states, samples)`: a position, a position and its covariance, or a
    `Fix`. One that gives no verdict counts as trusted."""
    states, samples = as_states(scene, slots.profiles.copy()), slots.samples.copy()
    answer = _called(estimator, without_truth(scene), states, samples, times_s=slots.times_s, **_told(prior))
    fix = answer
    with suppress(TypeError, ValueError):
        if not isinstance(answer, Fix):
            position, covariance = answer if len(answer) == 2 else (answer, np.full((3, 3), np.nan))
            fix = Fix(position, covariance, True, [])
        position, covariance = np.array(fix.position_m, float), np.array(fix.covariance_m2, float)
        if np.isfinite(position).all() and not (covariance.reshape(3, 3).diagonal() < 0).any():
            return replace(fix, position_m=position.reshape(3), covariance_m2=covariance.reshape(3, 3))
    raise InputError(
        f"the estimator {estimator} must return a finite position (3,), a position and its covariance (3, 3), or a "
        f"rishil.Fix, not {answer!r:.80}"
    )


def own_function(address: str) -> Callable[..., Any]:
    if not is_file_address(address) or not callable(function := load_named(address)):
        raise InputError(f"{address!r} is not FILE.py:NAME, where NAME is a function in that file")
    return function


def fingerprint(name: str, whole_file: bool) -> str:
    """Of the user's own method or estimator, so that an edited one does not resume the work of the old one. Without
    `whole_file`, only the function's own lines count, and a hook in the same file may be mended."""
    if not is_file_address(name):
        return hashlib.sha256(read_bytes(name)).hexdigest()
    text = read_bytes(Path(name.rpartition(":")[0]).expanduser())
    if not whole_file:
        with suppress(OSError, TypeError):  # an object that is no plain function has no lines of its own
            text = inspect.getsource(own_function(name)).encode()
    return hashlib.sha256(text).hexdigest()


def _told(prior: Prior) -> dict[str, Any]:
    """The prior as `rishil.design` and `rishil.locate` take it."""
    at = None if prior.centres_m is None else prior.centres_m.squeeze().copy()
    return {"at": at, "radius": prior.radius_m or None}


def _called(address: str, *arguments: Any, **offered: Any) -> Any:
    """The user's function gets those of `offered` that it has parameters for."""
    # A worker process shares the command's standard output, which may be kept for JSON.
    with redirect_stdout(sys.stderr if parent_process() else sys.stdout):
        return _call(own_function(address), address, arguments, offered)


def _call(function: Callable[..., Any], address: str, arguments: tuple[Any, ...], offered: dict[str, Any]) -> Any:
    try:
        names = list(inspect.signature(function).parameters)[len(arguments) :]
        return function(*arguments, **{name: value for name, value in offered.items() if name in names})
    except RishilError as error:
        error.add_note(f"This was in {address}.")
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{address} failed: {type(error).__name__}: {error}") from error


def _random_then_paper(model: Model, prior: Prior, slots: int, seed: int) -> Strategy:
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
