"""Single profiles: a focus, a beam, the user's own pattern, or the best one that measurement finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.offline import check_scene, check_seed
from rishil.api.playing import Memory, Progress, bench_model, playable, recorded
from rishil.estimator.fix import Fix
from rishil.files.text import PathLike
from rishil.model.arrays import Array, RealArray
from rishil.model.display import card
from rishil.model.errors import DeviceError, InputError, unknown_name
from rishil.model.limits import check_slots
from rishil.model.measurement import Model, as_points, model_of
from rishil.model.notice import Notice, codes_of
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import States, as_states
from rishil.model.scene import Scene
from rishil.optimizer.focus import focus_profile, steer_profile, working
from rishil.report.levels import powers_db
from rishil.scheduler.devices import Board, Receiver
from rishil.scheduler.handles import warnings_of
from rishil.scheduler.loop import bench_of, hold
from rishil.scheduler.tuning import LEAST_SLOTS, Outcome, greedy, tuning

_LEAST_GAIN_DB = 1.0  # a change below this may be noise or drift
_REPEATABLE_DB = 3.0  # a maximum that moves by more than this between two readings was not a steady one


@dataclass(frozen=True, eq=False)
class Tuned:
    """What `tune` left on the surface. Powers are in dB of the receiver's own unit, averaged over any band."""

    states: States = field(repr=False)  # as `focus` returns them
    powers_db: RealArray = field(repr=False)  # of every slot; the first is the plain surface and the last is `states`
    method: str  # "focus" if the line of sight to `fix` explains the channel, else "model-free"; or "greedy"
    fix: Fix | None = field(repr=False)  # where the receiver was found, if `method` is "focus"
    warnings: list[str]

    @property
    def slots(self) -> int:
        return len(self.powers_db)

    @property
    def power_db(self) -> float:
        return float(self.powers_db[-1])

    @property
    def plain_db(self) -> float:
        """With every element in state 0."""
        return float(self.powers_db[0])

    @property
    def gain_db(self) -> float:
        """Measured, over the plain surface. It is negative for a minimum."""
        return self.power_db - self.plain_db

    def as_dict(self) -> dict[str, Any]:
        """Plain data, as `--json` prints it beside the profile."""
        names = ("gain_db", "power_db", "plain_db", "slots", "method", "warnings")
        found = {
            "warning_codes": codes_of(self.warnings),
            "position_m": None if self.fix is None else self.fix.position_m.tolist(),
            "geometry_checked": self.fix is not None and self.fix.geometry_checked,
        }
        return {name: getattr(self, name) for name in names} | found

    def _repr_html_(self) -> str:
        facts: dict[str, str | None] = {"Slots": str(self.slots), "Method": self.method}
        return card(f"Tuned: {self.gain_db:+.1f} dB over a plain surface", facts, self.warnings)


def focus(scene: Scene, at: ArrayLike) -> States:
    """The profile with the most power at `at`: states (rows, columns), or complex responses on a continuous surface.

    For several surfaces, a tuple of such arrays. This knows no static path; `tune` measures it and adds to it.
    """
    model = model_of(check_scene(scene))
    points = as_points(model, at)
    if len(points) > 1:
        raise InputError(f"a profile focuses on one position, and `at` has {len(points)}")
    return as_states(scene, focus_profile(model, points[0]))


def steer(scene: Scene, azimuth_deg: float = 0.0, elevation_deg: float = 0.0) -> States:
    """The profile with the most power in a direction, far away, in the form that `focus` returns.

    Both angles count from the surface's normal: azimuth towards its right as seen from the front, and elevation up.
    """
    check_direction(azimuth_deg, elevation_deg)
    return as_states(scene, steer_profile(model_of(check_scene(scene)), float(azimuth_deg), float(elevation_deg)))


def apply(scene: Scene, board: Board | Sequence[Board], profile: Any) -> None:
    """Set one profile and leave it on. It may be an array, a pattern as text, or the name of a file that holds one."""
    hold(scene, board, one_profile(check_scene(scene), profile))


def tune(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    slots: int = 64,
    seed: int = 0,
    *,
    minimize: bool = False,
    method: str = "best",
    at: ArrayLike | None = None,
    radius: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_slot: Callable[[], None] | None = None,
) -> Tuned:
    """Find the profile with the most received power, or with `minimize` the least, in `slots` slots, and leave it on.

    The method "best" locates the receiver and focuses on it, and measures whatever that does not explain. "model-free"
    does not locate, and "greedy" is the usual search, one element at a time. Other arguments are as in `run`.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    if len(bench.receivers) > 1:
        raise InputError("tuning serves one receiver")
    if method not in (methods := ("best", "model-free", "greedy")):
        raise unknown_name("method", str(method), methods)
    model, seed = bench_model(bench), check_seed(seed)
    check_slots(slots, model.elements, LEAST_SLOTS, "tuning")
    if not any(working(panel).any() for panel in model.panels):
        raise InputError("every element is stuck or missing, so there is nothing to tune")
    prior = None if at is None and radius is None and model.region is None else as_prior(model, at, radius)
    if method == "greedy":
        strategy = greedy(model, slots, bool(minimize))
    else:
        strategy = tuning(model, prior if method == "best" else None, slots, seed, bool(minimize))
    job, memory = {"name": "tune", "slots": int(slots), "minimize": bool(minimize), "method": method}, Memory()
    try:
        (outcome,) = recorded(strategy, bench, [prior or Prior()], out, overwrite, memory, Progress(on_slot), job=job)
    except DeviceError as error:
        error.measured = memory.measured()
        raise
    warnings = _warnings(model, outcome, minimize) + warnings_of(bench.receivers[0]) + bench.board_warnings
    states, fix = as_states(scene, outcome.measured.profiles[-1]), outcome.fix if outcome.method == "focus" else None
    return Tuned(states, powers_db(outcome.measured), outcome.method, fix, warnings)


def _warnings(model: Model, outcome: Outcome, minimize: bool) -> list[str]:
    samples, levels_db = outcome.measured.samples, powers_db(outcome.measured)
    warnings: list[str] = []
    if samples.any() and not samples.imag.any() and not model.unknowns.power_only:
        warnings.append(
            Notice(
                "no_phase",
                "no phase: every sample is a real number; if the receiver reads power, have it return the magnitude, "
                "10 ** (dBm / 20), and set `power_only = true` under [unknowns]",
            )
        )
    elif (samples.real < 0).all() and not samples.imag.any():
        warnings.append(
            Notice("reading_unit", "negative readings: they look like decibels; return the magnitude, 10 ** (dBm / 20)")
        )
    elif outcome.fix is not None and outcome.method == "model-free":
        warnings.append(
            Notice(
                "no_line_of_sight",
                "no line of sight fits the samples, so the channel was measured without the scene's geometry; more "
                "slots gain more, up to about 1.5 for each element; `rishil calibrate` checks the geometry",
            )
        )
    if (levels_db[-1] - levels_db[0]) * (-1 if minimize else 1) < _LEAST_GAIN_DB:
        remedy = (
            "over a band, the surface can cancel only paths of nearly its own delay; tune in a scene without [band]"
            if minimize and model.wideband
            else "check that the board switches, and that the receiver gets the signal from the surface"
        )
        warnings.append(
            Notice("little_gain", f"little gain: no profile did clearly better than the plain surface; {remedy}")
        )
    if not minimize and levels_db.max() - levels_db[-1] > _REPEATABLE_DB:
        warnings.append(
            Notice(
                "unsteady",
                f"unsteady: the best profile read {levels_db.max() - levels_db[-1]:.1f} dB less when it was played "
                "again; the signal is weak, the channel changes, or the receiver lags",
            )
        )
    return warnings


def one_profile(scene: Scene, source: Any) -> Array:
    """A user's pattern as a profile, (M,)."""
    profiles = playable(source, scene).profiles
    if len(profiles) > 1:
        raise InputError(f"there are {len(profiles)} profiles, and a surface holds one; `record` plays several")
    return profiles[0]


def check_direction(azimuth_deg: Any, elevation_deg: Any) -> None:
    for name, angle in (("azimuth", azimuth_deg), ("elevation", elevation_deg)):
        if not isinstance(angle, Real) or not np.abs(float(angle)) <= 90:
            raise InputError(f"the {name} must be from -90 to 90 degrees, counted from the normal, not {angle!r}")
