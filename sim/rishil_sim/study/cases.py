"""What a study asks for, and the cases that it spans."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np

from rishil.estimator.domain import domain_of
from rishil.model.arrays import RealArray
from rishil.model.errors import InputError
from rishil.model.measurement import as_points, model_of
from rishil.model.prior import Prior, as_prior
from rishil.model.scene import Scene
from rishil.model.spherical import only_panel
from rishil.optimizer.design import check_budget
from rishil_sim.study.methods import ADAPTIVE, METHODS, fingerprint, own_function, own_slots
from rishil_sim.world import VirtualClock, World

MAX_TRIALS = 2_000_000  # in a whole study: their outcomes, which are held in memory, then take about 200 MB
_MAX_SCATTER_M = 1e7  # the largest coordinate that a scene may hold

Places = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Case:
    """One combination of a study's settings."""

    scene: Scene  # with this case's bits and power
    method: str
    slots: int
    places_m: Places  # of the users that one schedule serves; empty for one user anywhere in the region
    radius_m: float | None
    scatter_m: float
    vary_faults: bool = False
    estimator: str | None = None

    @property
    def users(self) -> int:
        return len(self.places_m) or 1

    def prior(self, places_m: RealArray) -> Prior:
        """What the method is told. With no radius, only a fixed plan for a named place knows anything."""
        if self.radius_m is None and (self.method in ADAPTIVE or not self.places_m):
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
    places_m: Sequence[Sequence[float]] = ()  # empty: anywhere in the region
    together: bool = False  # the places are several users of one schedule
    methods: Sequence[str] = ("adaptive",)
    bits: Sequence[int | str] = ()
    slots: Sequence[int] = (40,)
    powers_dbm: Sequence[float] = ()
    radius_m: float | None = None  # each method is told that the user is within this distance of the place
    scatter_m: float = 0.0  # the true position is drawn within this distance of the place
    trials: int = 100
    seed: int = 0
    vary_faults: bool = False  # each trial draws its own `fault_seed`, and so is another bench
    estimator: str | None = None  # "FILE.py:NAME", in place of ours

    def as_dict(self) -> dict[str, Any]:
        """All that the figures depend on, as plain data."""
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        own = [name for name in (*self.methods, self.estimator) if name and name not in METHODS]
        data["fingerprints"] = [fingerprint(name, whole_file=True) for name in own]
        for key in ("vary_faults", "estimator", "fingerprints"):
            if not data[key]:  # a stored study without this key must still compare equal, so that it resumes
                del data[key]
        lists = {key: [_plain(value) for value in data[key]] for key in ("methods", "bits", "slots")}
        lists["powers_dbm"] = [float(power) for power in self.powers_dbm]
        return data | lists | {"scene": self.scene.as_dict(), "places_m": self._places()}

    def _places(self) -> Places:
        """`places_m`, checked."""
        if not len(self.places_m):
            return ()
        return tuple(map(tuple, as_points(model_of(self.scene), self.places_m, "--user").tolist()))

    def cases(self, simulated: bool = True) -> list[Case]:
        """Checked, so that a mistake in the last is not found after the work on the first."""
        if not 0 <= self.scatter_m < _MAX_SCATTER_M:
            raise InputError(f"--scatter must be a distance of zero or more metres, not {self.scatter_m}")
        for name in ("methods", "bits", "slots", "powers_dbm"):
            if np.ndim(value := getattr(self, name)) != 1:
                raise InputError(f"`{name}` takes a list of values, such as [{value!r}]")
        places = self._places()
        if not places and self.scene.region is None:
            raise InputError("the scene has no [region] to draw users from; add one, or give --user")
        groups = [places] if self.together or not places else [(place,) for place in places]
        boards = [_plain(bits) for bits in self.bits] or [None]
        powers = list(self.powers_dbm) or [self.scene.tx_power_dbm]
        scenes = [
            self.scene.replace(surface={} if bits is None else {"bits": bits}, tx_power_dbm=power)
            for bits, power in dict.fromkeys(product(boards, powers))
        ]
        if self.estimator is not None:
            own_function(self.estimator)
        cases = [
            Case(scene, method, _plain(slots), group, self.radius_m, self.scatter_m, self.vary_faults, self.estimator)
            for method, scene in product(dict.fromkeys(self.methods), scenes)
            for slots in dict.fromkeys(own_slots(method, scene) or self.slots)
            for group in dict.fromkeys(groups)
        ]
        if not 1 <= self.trials * len(cases) <= MAX_TRIALS:
            raise InputError(f"a study has 1 to {MAX_TRIALS:,} trials in all, not {self.trials * len(cases):,}")
        for group in groups if simulated else ():
            _check_world(self.scene, group, self.scatter_m)
        for case in cases:
            _check(case)
        return cases


def _plain(value: Any) -> Any:
    """A NumPy number as a Python one, which JSON can hold."""
    return value.item() if isinstance(value, np.generic) else value


def at_rest(scene: Scene, users_m: Sequence[Sequence[float]], **simulation: int) -> Scene:
    """The scene of one trial: its users stand still, whatever route the scene gives them."""
    return scene.replace(simulation={"user_m": users_m, "path_m": [], "circle": None, **simulation})


def _check_world(scene: Scene, places_m: Places, scatter_m: float) -> None:
    """The simulator must have a channel for every user that a trial can draw."""
    if scene.simulation.replay and (scatter_m or not places_m):
        raise InputError("a replayed file has channels at its own positions only; leave out --anywhere and --scatter")
    if places_m:
        World(at_rest(scene, places_m), VirtualClock())
    if not (room := scene.simulation.room):
        return
    centres = places_m or ([scene.region.min_m, scene.region.max_m] if scene.region else [])
    low, high = np.min(centres, 0) - scatter_m, np.max(centres, 0) + scatter_m
    if np.less(low, room.min_m).any() or np.greater(high, room.max_m).any():
        raise InputError("a trial could draw a user outside the simulated room; narrow the [region] or --scatter")


def _check(case: Case) -> None:
    check_budget(model_of(case.scene), case.slots)
    if case.method in ("paper", "random-then-paper"):
        only_panel(model_of(case.scene))
        if case.users > 1:
            raise InputError(f"the method {case.method!r} serves one user; leave out --together")
    if case.method == "paper" and not case.places_m and case.radius_m is None:
        raise InputError("the paper's method needs a position: give --user, or --radius with --anywhere")
    if case.places_m:
        for prior in case.prior(np.array(case.places_m)).each():
            domain_of(model_of(case.scene), prior)
