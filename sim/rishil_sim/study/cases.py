"""What a study asks for, and the cases that it spans."""

from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np

from rishil.estimator.domain import domain_of
from rishil.model.arrays import Array
from rishil.model.errors import InputError, unknown_name
from rishil.model.measurement import as_points, model_of
from rishil.model.prior import Prior, as_prior
from rishil.model.scene import Scene
from rishil.model.spherical import only_panel
from rishil.optimizer.design import OTHERS, check_budget

FIXED = ("best", *OTHERS)  # one plan, played whole
METHODS = ("adaptive", *FIXED, "random-then-paper")
MAX_TRIALS = 2_000_000  # in a whole study

Places = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Case:
    scene: Scene  # with this case's bits and power
    method: str
    slots: int
    places_m: Places  # of the users that one schedule serves; empty for one user anywhere in the region
    radius_m: float | None
    scatter_m: float

    @property
    def users(self) -> int:
        return len(self.places_m) or 1

    def prior(self, places_m: Array) -> Prior:
        """What the method is told. With no radius, only a fixed plan for a named place knows anything."""
        if self.radius_m is None and not (self.method in FIXED and self.places_m):
            return as_prior(model_of(self.scene))
        return as_prior(model_of(self.scene), places_m, self.radius_m)

    def labels(self, user: int) -> dict[str, Any]:
        """The columns that tell this case's user from the others in a study."""
        bits = {"states" if surface.bits is None else surface.bits for surface in self.scene.surfaces}
        x, y, z = self.places_m[user] if self.places_m else (None,) * 3
        return {
            "method": self.method,
            "bits": bits.pop() if len(bits) == 1 else "mixed",
            "slots": self.slots,
            "tx_power_dbm": self.scene.tx_power_dbm,
            "users": self.users,
            "x_m": x,
            "y_m": y,
            "z_m": z,
            "radius_m": self.radius_m,
            "scatter_m": self.scatter_m,
        }


@dataclass(frozen=True)
class Study:
    """Every combination of places, methods, bits, slots and powers is a case. Empty bits or powers are the scene's."""

    scene: Scene
    places_m: Places = ()  # empty: anywhere in the region
    together: bool = False  # the places are several users of one schedule
    methods: tuple[str, ...] = ("adaptive",)
    bits: tuple[int | str, ...] = ()
    slots: tuple[int, ...] = (40,)
    powers_dbm: tuple[float, ...] = ()
    radius_m: float | None = None
    scatter_m: float = 0.0
    trials: int = 100
    seed: int = 0

    def as_dict(self) -> dict[str, Any]:
        """All that the figures depend on, as plain data."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"scene": self.scene.as_dict()}

    def cases(self) -> list[Case]:
        """Checked, so that a mistake in the last is not found after the work on the first."""
        if not 0 <= self.scatter_m < 1e7:
            raise InputError(f"--scatter must be a distance of zero or more metres, not {self.scatter_m}")
        if self.places_m:
            as_points(model_of(self.scene), self.places_m, "--user")
        elif self.scene.region is None:
            raise InputError("the scene has no [region] to draw users from; add one, or give --user")
        groups = [self.places_m] if self.together or not self.places_m else [(place,) for place in self.places_m]
        scenes = [
            self.scene.replace(surface={} if bits is None else {"bits": bits}, tx_power_dbm=power)
            for bits, power in dict.fromkeys(product(self.bits or [None], self.powers_dbm or [self.scene.tx_power_dbm]))
        ]
        combinations = product(dict.fromkeys(self.methods), scenes, dict.fromkeys(self.slots), dict.fromkeys(groups))
        cases = [Case(s, m, n, g, self.radius_m, self.scatter_m) for m, s, n, g in combinations]
        if not 1 <= self.trials * len(cases) <= MAX_TRIALS:
            raise InputError(f"a study has 1 to {MAX_TRIALS:,} trials in all, not {self.trials * len(cases):,}")
        for case in cases:
            _check(case)
        return cases


def _check(case: Case) -> None:
    if case.method not in METHODS:
        raise unknown_name("method", case.method, METHODS)
    check_budget(model_of(case.scene), case.slots)
    if "paper" in case.method:
        only_panel(model_of(case.scene))
        if case.users > 1:
            raise InputError(f"the method {case.method!r} serves one user; leave out --together")
    if case.method == "paper" and not case.places_m and case.radius_m is None:
        raise InputError("the paper's method needs a position: give --user, or --radius with --anywhere")
    if case.places_m:
        for prior in case.prior(np.array(case.places_m)).each():
            domain_of(model_of(case.scene), prior)
