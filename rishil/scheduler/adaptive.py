"""The cold start: probe until a peak stands clear, then design each batch for the posterior and the slots spent."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

import numpy as np

from rishil.estimator.domain import domain_of
from rishil.estimator.fix import Fix
from rishil.estimator.grid import check_search
from rishil.estimator.locate import estimate, likelihood_of
from rishil.estimator.posterior import Posterior, followed, searched
from rishil.model.arrays import Array
from rishil.model.measurement import Model
from rishil.model.prior import Prior, draw
from rishil.model.profiles import Slots, join
from rishil.optimizer.best import NARROW_RAD, phase_spread, probing_profiles, profiles_for
from rishil.optimizer.design import least_slots
from rishil.scheduler.loop import Strategy

_WORTH_AIMING = -3.5  # a margin at which aiming at the peaks settles them sooner than more probing would
_CONFIRMED = 8.0
_BROAD_RAD = 3.0  # a prior this wide gains little from a design, and is probed
_STEPS = 8
_DRAWS = 24


Lookup = Callable[[Array], Array]  # from a position, (3,), to the stored profiles for it, (T, M)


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
) -> Generator[Array, list[Slots], list[Fix]]:
    users = [_User(model, prior) for prior in priors]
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
            # The error falls with the root of the aimed slots. Go most of the way, then look again.
            aimed = min(user.aimed for user in users)
            enough = spent + max(2, int(min(0.8 * aimed * ((worst / until_m) ** 2 - 1), 2 * spent)))
    return _fixes(users)


class _User:
    """What is known of one receiver."""

    def __init__(self, model: Model, prior: Prior) -> None:
        self.model, self.prior = model, prior
        self.domain = domain_of(model, prior)
        self.measured: Slots | None = None
        self.posterior: Posterior | None = None
        self.aimed = 0  # slots designed for this user since it was last in doubt

    @property
    def found(self) -> bool:
        return self.posterior is not None and self.posterior.margin > _WORTH_AIMING

    @property
    def confirmed(self) -> bool:
        return self.posterior is not None and self.aimed > 0 and self.posterior.margin > _CONFIRMED

    def next_batch(self, spent: int, enough: int) -> int:
        if self.posterior is None:
            return least_slots(self.model) * (1 + self.model.unknowns.power_only) + 1
        if self.confirmed:
            narrow = phase_spread(self.model, self.posterior.draw(_DRAWS, np.random.default_rng(0))) < NARROW_RAD / 2
            return max(enough - spent, 2) if narrow else max(4, self.aimed)
        return max(2 + (self.posterior.margin > 0), spent // 5)

    def targets(self, rng: np.random.Generator) -> Array | None:
        """Where the next batch should be accurate, or None if it should probe."""
        if self.posterior is not None:
            return self.posterior.draw(_DRAWS, rng) if self.found else None
        if not self.domain.has_ball:
            return None
        points = draw(self.model, self._searched if self.prior.sharp else self.prior, _DRAWS * _STEPS, rng)
        return points if phase_spread(self.model, points) < _BROAD_RAD else None

    def middle(self, targets: Array) -> Array:
        return np.array(self.domain.centre_m) if self.posterior is None else targets.mean(0)

    def probe_points(self, rng: np.random.Generator) -> Array:
        return draw(self.model, self._searched, 192, rng)

    def learn(self, batch: Slots, last: bool) -> None:
        was_aimed = self.found or (self.posterior is None and self.domain.has_ball)
        self.aimed = self.aimed + len(batch) if was_aimed else 0
        self.measured = batch if self.measured is None else join([self.measured, batch])
        if last:
            return
        likelihood, earlier = likelihood_of(self.model, self.measured, self.prior.motion), self.posterior
        if earlier is not None and was_aimed and len(earlier.likelihood.panels) == len(likelihood.panels):
            self.posterior = followed(likelihood, earlier)
            # Slots aimed at a true peak are far stronger than probes, and fit as well.
            if (
                self.posterior.margin > max(_CONFIRMED, earlier.margin)
                and self.posterior.contrast > earlier.contrast - 1
            ):
                return
        self.posterior = searched(likelihood, self.domain, self.posterior)
        if self.prior.sharp and self.domain.has_ball and self.model.region and not self._inside_hint():
            self.domain = domain_of(self.model, Prior())
            self.posterior = searched(likelihood, self.domain, self.posterior)
        if earlier is not None and not self._same_peak(earlier):
            self.aimed = 0

    def fix(self) -> Fix:
        assert self.measured is not None
        starts = None if self.posterior is None else self.posterior.peaks.hypotheses[:, :3]
        return estimate(self.model, self.measured, self.prior, starts)

    @property
    def _searched(self) -> Prior:
        return Prior(np.array([self.domain.centre_m]), self.domain.radius_m) if self.domain.has_ball else Prior()

    def _inside_hint(self) -> bool:
        """A bare `at` is only a hint: it is given up unless a clear peak lies well within its ball."""
        assert self.posterior is not None
        off_centre = np.linalg.norm(self.posterior.peaks.hypotheses[0, :3] - self.domain.centre_m)
        return self.posterior.margin > 2 * _CONFIRMED and bool(off_centre < 0.9 * self.domain.radius_m)

    def _same_peak(self, earlier: Posterior) -> bool:
        assert self.posterior is not None
        pair = np.array([posterior.peaks.hypotheses[0, :3] for posterior in (earlier, self.posterior)])
        return phase_spread(self.model, pair) < 0.5


def _profiles(
    model: Model, users: Sequence[_User], count: int, rng: np.random.Generator, lookup: Lookup | None
) -> Array:
    targets = [user.targets(rng) for user in users]
    aimed = [points for points in targets if points is not None]
    if len(aimed) < len(users):
        lost = [user.probe_points(rng) for user, points in zip(users, targets, strict=True) if points is None]
        return probing_profiles(model, np.concatenate(lost), count, rng)
    played = users[0].measured
    if lookup is not None:
        return _looked_up(users, aimed, 0 if played is None else len(played), count, lookup)
    if len(users) > 1:  # users alternate, so that each batch of the search sees them all
        aimed = [np.stack([points[: max(_DRAWS // len(users), 1)] for points in aimed], 1).reshape(-1, 3)]
    return profiles_for(
        model,
        aimed[0],
        count,
        rng,
        worst=len(users) > 1,
        spent=None if played is None else model.responses(played.profiles, np.complex64),
        moving=users[0].prior.motion is not None,
        steps=_STEPS * (1 if len(users) * len(model.panels) == 1 else 4),
    )


def _looked_up(users: Sequence[_User], targets: Sequence[Array], done: int, count: int, lookup: Lookup) -> Array:
    """Stored profiles for the next `count` slots. Users take turns, and so do the peaks of one who is in doubt."""
    tables = []
    for user, points in zip(users, targets, strict=True):
        places = [user.middle(points)] if user.confirmed or not done else points[:count]
        tables.append([lookup(place) for place in places])
    rows = []
    for slot in range(done, done + count):
        turn, which = divmod(slot, len(users))
        table = tables[which][turn % len(tables[which])]
        rows.append(table[turn % len(table)])
    return np.array(rows)


def _fixes(users: Sequence[_User]) -> list[Fix]:
    return [replace(user.fix(), label=str(i + 1), receiver=i) for i, user in enumerate(users)]
