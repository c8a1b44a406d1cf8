"""The cold start: probe until a peak stands clear, then design each batch for the posterior and the slots spent."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

import numpy as np

from rishil.estimator.fix import Fix
from rishil.estimator.grid import check_search
from rishil.model.arrays import Array, RealArray
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from rishil.optimizer.best import probing_profiles, profiles_for
from rishil.scheduler.loop import Strategy
from rishil.scheduler.user import DRAWS, User

_DESIGN_STEPS = 8  # few, because the next batch corrects what this one leaves
_SHARED_DESIGN_STEPS = 32  # for several users or surfaces, which have no good starting design
_SHARE_OF_THE_WAY = 0.8  # of the slots that `until_m` seems to need: the stated error is noisy, so look again early

Lookup = Callable[[RealArray], Array]  # from a position, (3,), to the stored profiles for it, (T, M)


def cold_start(
    model: Model,
    priors: Sequence[Prior],
    slots: int,
    seed: int,
    until_m: float | None = None,
    lookup: Lookup | None = None,
) -> Strategy:
    """`priors` has one entry for each receiver. Fewer than `slots` are played once every fix is within `until_m`."""
    fixes = yield from acquire(model, priors, slots, np.random.default_rng(seed), until_m, lookup)
    for fix in fixes:  # noqa: UP028 - a list cannot be sent to
        yield fix


def acquire(
    model: Model,
    priors: Sequence[Prior],
    slots: int,
    rng: np.random.Generator,
    until_m: float | None = None,
    lookup: Lookup | None = None,
    lost: bool = False,
) -> Generator[Array, list[Slots], list[Fix]]:
    """A cold start as a part of another strategy: it returns its fixes. `User` says what `lost` changes."""
    users = [User(model, prior, lost) for prior in priors]
    for user in users:
        check_search(model, user.domain, slots)
    spent, enough = 0, slots
    while spent < slots:
        wanted = min(user.next_batch(spent, enough) for user in users)
        count = min(wanted, slots - spent)
        batch = yield _profiles(model, users, count, rng, lookup)
        spent += count
        for user, measured in zip(users, batch, strict=True):
            user.learn(measured, last=spent == slots)
        if until_m is not None and spent < slots and all(user.confirmed for user in users):
            fixes = _fixes(users)
            worst = max(fix.sigma_m for fix in fixes)
            if worst <= until_m and all(fix.trusted for fix in fixes):
                return fixes
            # The error falls with the square root of the aimed slots. The total at most triples between two looks.
            needed = min(user.aimed for user in users) * ((worst / until_m) ** 2 - 1)
            enough = spent + max(2, int(min(_SHARE_OF_THE_WAY * needed, 2 * spent)))
    return _fixes(users)


def _profiles(
    model: Model, users: Sequence[User], count: int, rng: np.random.Generator, lookup: Lookup | None
) -> Array:
    """The next `count` profiles: probes while any user is still sought, and otherwise a design for all of them."""
    targets = [user.targets(rng) for user in users]
    aimed = [points for points in targets if points is not None]
    if len(aimed) < len(users):
        sought = [user.probe_points(rng) for user, points in zip(users, targets, strict=True) if points is None]
        return probing_profiles(model, np.concatenate(sought), count, rng)
    played = users[0].measured
    if lookup is not None:
        return _looked_up(users, aimed, 0 if played is None else len(played), count, lookup)
    if len(users) > 1:  # users alternate, so that each step of the design sees them all
        aimed = [np.stack([points[: max(DRAWS // len(users), 1)] for points in aimed], 1).reshape(-1, 3)]
    return profiles_for(
        model,
        aimed[0],
        count,
        rng,
        worst=len(users) > 1,
        spent=None if played is None else model.responses(played.profiles, np.complex64),
        moving=users[0].prior.motion is not None,
        model_error=any(user.model_error for user in users),
        steps=_DESIGN_STEPS if len(users) * len(model.panels) == 1 else _SHARED_DESIGN_STEPS,
        quick=len(users) == 1,
    )


def _looked_up(users: Sequence[User], targets: Sequence[RealArray], done: int, count: int, lookup: Lookup) -> Array:
    """Stored profiles for the next `count` slots. Users take turns, and so do the peaks of one who is in doubt."""
    tables = []
    for user, points in zip(users, targets, strict=True):
        places = [user.middle(points)] if user.confirmed or not done else points[:count]
        tables.append([lookup(place) for place in places])
    rows = []
    for slot in range(done, done + count):
        cycle, which = divmod(slot, len(users))
        table = tables[which][cycle % len(tables[which])]
        rows.append(table[cycle % len(table)])
    return np.array(rows)


def _fixes(users: Sequence[User]) -> list[Fix]:
    return [replace(user.fix(), label=str(i + 1), receiver=i) for i, user in enumerate(users)]
