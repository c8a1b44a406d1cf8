"""`tune`: the best profile that measurement finds, and what can honestly be said of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.channel import Channel
from rishil.api.offline import check_scene, check_seed
from rishil.api.playing import Memory, Progress, bench_model, new_recorder, play_into, scene_as_measured
from rishil.estimator.channel_fit import receiver_lag
from rishil.estimator.fix import Fix
from rishil.estimator.gain import clearly_above, gain_of, reading_step_db
from rishil.estimator.line_of_sight import has_phase
from rishil.files.text import PathLike
from rishil.model.arrays import RealArray
from rishil.model.display import card
from rishil.model.errors import DeviceError, InputError, unknown_name
from rishil.model.limits import check_slots
from rishil.model.measurement import Model
from rishil.model.notice import Notice, codes_of
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import Slots, States, as_states
from rishil.model.scene import Region, Scene
from rishil.optimizer.focus import working
from rishil.optimizer.goals import Goal, GoalFunction, as_goal
from rishil.report.levels import decibels, gain_text
from rishil.scheduler.devices import Board, Receiver
from rishil.scheduler.handles import warnings_of
from rishil.scheduler.loop import Bench, bench_of
from rishil.scheduler.tuning import LEAST_SLOTS, METHODS, Outcome, tuning

_LEAST_CHANGE_DB = 1.0  # a smaller change may be drift
_LEAST_REACH_M = 10.0  # of the half space that is searched in a scene with no region: a large room
_FACING = 0.999  # a surface whose normal has this much along an axis faces that way


@dataclass(frozen=True, eq=False)
class Tuned:
    """What `tune` left on the surface. Powers are in dB of the receivers' own unit: the mean over receivers and
    frequencies, or for the goal "weakest" the least of them."""

    states: States = field(repr=False)  # as `focus` returns them
    powers_db: RealArray = field(repr=False)  # of every slot; the first is the plain surface and the last is `states`
    method: str  # "focus" if the line of sight to `fix` explains the channel, else "model-free"; or a usual search
    fix: Fix | None = field(repr=False)  # of the first receiver, if `method` is "focus"; it need not be trusted
    warnings: list[str]
    channel: Channel = field(repr=False, kw_only=True)
    goal: str = field(kw_only=True)  # its name, or that of the user's function
    power_db: float = field(kw_only=True)  # the mean of the last readings
    plain_db: float = field(kw_only=True)  # with every element in state 0, read in turn with those
    gain_error_db: float = field(kw_only=True)  # the true gain is within two of these; infinite below 12 slots
    gains_db: list[float] = field(kw_only=True)  # each receiver's own gain in mean power
    scores: tuple[float, float] | None = field(kw_only=True)  # of the user's function: plain, and tuned

    @property
    def slots(self) -> int:
        return len(self.powers_db)

    @property
    def gain_db(self) -> float:
        """Measured, over the plain surface. It is negative for a null."""
        return self.power_db - self.plain_db

    def as_dict(self) -> dict[str, Any]:
        """Plain data, as `--json` prints it beside the profile. Only a trusted fix gives a position."""
        names = ("gain_db", "power_db", "plain_db", "gains_db", "slots", "goal", "method", "warnings")
        found = {
            "gain_error_db": _finite(self.gain_error_db),
            "scores": self.scores and [_finite(score) for score in self.scores],
            "warning_codes": codes_of(self.warnings),
            "position_m": self.fix.position_m.tolist() if self.fix and self.fix.trusted else None,
            "geometry_checked": self.fix is not None and self.fix.geometry_checked,
        }
        return {name: getattr(self, name) for name in names} | found

    def _repr_html_(self) -> str:
        facts: dict[str, str | None] = {"Slots": str(self.slots), "Goal": self.goal, "Method": self.method}
        return card(f"Tuned: {gain_text(self.as_dict())} over a plain surface", facts, self.warnings)


def tune(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    slots: int = 64,
    seed: int = 0,
    *,
    goal: str | GoalFunction | None = None,
    minimize: bool = False,
    method: str = "best",
    at: ArrayLike | None = None,
    radius: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_slot: Callable[[], None] | None = None,
) -> Tuned:
    """Find the best profile for `goal` in `slots` slots, and leave it on.

    The goal is "power", the default; "null", which `minimize` also asks for; "weakest", the power at the weakest
    receiver and frequency; or a function from samples (..., receivers, points) to scores (...), which is maximised.

    The method "best" locates the receivers, and measures whatever their lines of sight do not explain. "model-free"
    does not locate. "greedy", "rows-columns" and "sample-mean" are the usual searches. Other arguments are as in `run`.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    aim = as_goal(("null" if minimize else "power") if goal is None else goal)
    if minimize and aim.kind != "null":
        raise InputError("`minimize` is the goal 'null'; give only one of the two")
    if method not in METHODS:
        raise unknown_name("method", str(method), METHODS)
    model, seed, count = bench_model(bench), check_seed(seed), len(bench.receivers)
    check_slots(slots, model.elements, LEAST_SLOTS, "tuning", len(model.frequencies_hz))
    if not any(working(panel).any() for panel in model.panels):
        raise InputError("every element is stuck or missing, so there is nothing to tune")
    points = aim.points(scene), aim.points(scene, few=True)
    aim.scores(np.ones((3, count, len(points[0])), complex))  # a faulty function fails before any slot is played
    priors = _priors(model, at, radius, count)
    searched = _with_half_space(model) if at is None and model.region is None else model
    strategy = tuning(searched, aim, points, priors if method == "best" else [None] * count, method, slots, seed)
    job = {"name": "tune", "slots": int(slots), "minimize": aim.kind == "null", "goal": aim.name, "method": method}
    recorder, memory = None if out is None else new_recorder(bench, priors, out, overwrite, job), Memory()
    try:
        for outcome in play_into(recorder, strategy, bench, memory, _NoDecibels(bench), Progress(on_slot)):
            tuned = _judged(bench, aim, outcome)
            if recorder:
                recorder.annotate("rishil:tuned", tuned.as_dict() | {"powers_db": tuned.powers_db.round(2).tolist()})
    except DeviceError as error:
        error.measured = memory.measured()
        raise
    return tuned


def _priors(model: Model, at: Any, radius: Any, receivers: int) -> list[Prior]:
    if at is None and radius is None:
        return [Prior()] * receivers
    prior = as_prior(model, at, radius)
    return prior.each() if len(prior.each()) == receivers else [prior] * receivers


def _with_half_space(model: Model) -> Model:
    """The model with a region that stands for everywhere in front of the surfaces. Beyond the far field, 2 D² / λ,
    the wavefront no longer changes, so a receiver farther away fits at the region's wall."""
    centres = np.array([panel.centre_m for panel in model.panels])
    size_m = 2 * max(float(np.linalg.norm(panel.offsets_m, axis=0).max()) for panel in model.panels)
    reach_m = max(2 * size_m**2 / model.wavelength_m, _LEAST_REACH_M)
    low, high = centres.min(0) - reach_m, centres.max(0) + reach_m
    for panel in model.panels:  # a search costs the most right at the surface, so a side that can is kept clear of it
        side = np.abs(panel.axes[2]) > _FACING
        clear = panel.centre_m + size_m * panel.axes[2]
        low, high = np.where(side & (panel.axes[2] > 0), clear, low), np.where(side & (panel.axes[2] < 0), clear, high)
    low, high = np.minimum(low, high), np.maximum(low, high)
    return replace(model, region=Region(min_m=tuple(low.tolist()), max_m=tuple(high.tolist())))


class _NoDecibels:
    """A journal that stops at a reading in dBm. Taken as an amplitude, the strongest would seem the weakest."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench

    def add_slot(self, slot: list[Slots]) -> None:
        for seen, handle in zip(slot, self._bench.receiver_handles, strict=True):
            real = seen.power_only or self._bench.scene.unknowns.power_only or handle.reads_real
            if real and not seen.samples.imag.any() and (least := seen.samples.real.min()) < 0:
                raise InputError(
                    f"the receiver gave the negative reading {least:g}, which looks like decibels; have it return the "
                    "magnitude, 10 ** (dBm / 20), and set `power_only = true` under [unknowns]"
                )

    def add_fix(self, fix: Fix) -> None:
        """There are none."""


def _judged(bench: Bench, goal: Goal, outcome: Outcome) -> Tuned:
    model, scene, measured = bench_model(bench), scene_as_measured(bench), outcome.measured
    samples = np.stack([slots.samples.reshape(len(slots), -1)[:, goal.points(scene)] for slots in measured], 1)
    last = np.arange(len(samples) - 2 * outcome.checks, len(samples))
    plain, tuned = (last[::2], last[1::2]) if outcome.checks else (np.array([0]), np.array([-1]))
    levels_db, each_db = decibels(goal.levels(samples)), decibels((np.abs(samples) ** 2).mean(-1))
    step_db = reading_step_db(decibels(np.abs(samples[:, 0, 0]) ** 2))
    gain = gain_of(levels_db[plain], levels_db[tuned], step_db)
    scores = goal.scores(samples) if goal.function else levels_db * (-1 if goal.kind == "null" else 1)
    before, after = float(scores[plain].mean()), float(scores[tuned].mean())
    better = clearly_above(scores[tuned], scores[plain]) and bool(goal.function or after - before >= _LEAST_CHANGE_DB)
    warnings = _warnings(model, goal, outcome, better) + _drift(each_db[:1], each_db[plain], step_db)
    warnings += [warning for warning in model.warnings if codes_of([warning]) == ["states_vary"]]
    warnings += [warning for receiver in bench.receivers for warning in warnings_of(receiver)] + bench.board_warnings
    return Tuned(
        as_states(scene, outcome.profile),
        levels_db,
        outcome.method,
        outcome.fixes[0] if outcome.method == "focus" else None,
        warnings,
        channel=Channel(scene, outcome.channel, all(has_phase(model, slots) for slots in measured)),
        goal=goal.name,
        power_db=gain.power_db,
        plain_db=gain.plain_db,
        gain_error_db=gain.error_db,
        gains_db=(each_db[tuned].mean(0) - each_db[plain].mean(0)).tolist(),
        scores=(before, after) if goal.function else None,
    )


def _warnings(model: Model, goal: Goal, outcome: Outcome, better: bool) -> list[str]:
    warnings: list[str] = []
    if not model.unknowns.power_only and any(s.samples.any() and not s.samples.imag.any() for s in outcome.measured):
        text = (
            "no phase: every sample is a real number; if the receiver reads power, have it return the magnitude, "
            "10 ** (dBm / 20), and set `power_only = true` under [unknowns]"
        )
        warnings.append(Notice("no_phase", text))
    in_doubt = outcome.method != "focus" or not better
    if lag := in_doubt and max(receiver_lag(model, slots) for slots in outcome.measured):
        text = (
            f"receiver lag: each sample belongs to the profile {lag} slot{'s' * (lag > 1)} earlier, so neither the "
            "profile nor its gain can be relied on; raise `settle_s` or the receiver's guard time"
        )
        return [*warnings, Notice("receiver_lag", text)]
    if better and not warnings and outcome.method == "model-free" and any(outcome.fixes):
        text = (
            "no line of sight fits the samples, so the channel was measured without the scene's geometry; more slots "
            "gain more, up to about 1.5 for each element; `rishil calibrate` checks the geometry"
        )
        warnings.append(Notice("no_line_of_sight", text))
    if not better:
        remedy = "check that the transmitter is on and that the board switches; noisy readings need more slots"
        if not outcome.checks:
            remedy = "it takes 12 slots to tell a gain from noise"
        elif goal.kind == "null" and model.wideband:
            remedy = "over a band, the surface can cancel only paths of nearly its own delay; tune without [band]"
        text = f"little gain: no profile did clearly better than the plain surface; {remedy}"
        warnings.append(Notice("little_gain", text))
    return warnings


def _drift(first_db: RealArray, last_db: RealArray, step_db: float) -> list[str]:
    """The plain surface in the first slot, (1, receivers), against its last readings, (n, receivers)."""
    for first, last in zip(first_db.T, last_db.T, strict=True):
        change_db = float(last.mean() - first[0])
        if abs(change_db) > _LEAST_CHANGE_DB + step_db and (clearly_above(first, last) or clearly_above(last, first)):
            text = (
                f"unsteady: the plain surface read {abs(change_db):.1f} dB {'more' if change_db > 0 else 'less'} at "
                "the end than at the start; the transmitter, a gain or the channel changed, so tune again"
            )
            return [Notice("unsteady", text)]
    return []


def _finite(value: float) -> float | None:
    return value if isfinite(value) else None
