"""Playing the user's own profiles into a recording."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.beams import check_direction
from rishil.api.offline import check_scene
from rishil.api.playing import Progress, play_into, playable
from rishil.api.resuming import recorder_for
from rishil.estimator.grid import most_slots_of_fix
from rishil.files.pattern_files import Patterns
from rishil.files.recorder import values_per_slot
from rishil.files.recording import Recording, load_recording
from rishil.files.text import PathLike
from rishil.model.arrays import RealArray
from rishil.model.errors import InputError, RishilError
from rishil.model.limits import MAX_SLOTS, check_slots
from rishil.model.measurement import as_points, model_of
from rishil.model.scene import Scene
from rishil.optimizer.focus import FAR_M, direction, steer_profile
from rishil.scheduler.devices import Board, Receiver
from rishil.scheduler.loop import Bench, bench_of
from rishil.scheduler.moves import call_move
from rishil.scheduler.passes import passes

_SIMULATED_DISTANCE_M = 2.0  # of a simulated receiver on a turntable's arc, if none is given


def record(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    profiles: Any,
    out: PathLike,
    *,
    fan: ArrayLike | None = None,
    repeats: int = 1,
    angles_deg: ArrayLike | None = None,
    distance_m: float | None = None,
    at: ArrayLike | None = None,
    move: Callable[[Any], None] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    on_slot: Callable[[], None] | None = None,
) -> Recording:
    """Play `profiles` and keep every sample in the recording `out`.

    `profiles` is an array (slots, rows, columns), a list of patterns as text, or a file's name. If it is None, `fan`
    gives pairs of azimuth and elevation, (beams, 2) in degrees, and a beam is steered to each. A pass plays the list
    `repeats` times. There is one pass for each of a turntable's `angles_deg`, or each of the receiver's positions `at`:
    `move(angle)` or `move(position)` is called before it, and returns once the bench is at rest. `distance_m` is the
    receiver's from the turntable. `resume` goes on with `out` after its last finished slot.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    patterns, beams_deg = _patterns(scene, profiles, fan)
    if isinstance(repeats, bool) or not isinstance(repeats, Integral) or repeats < 1:
        raise InputError(f"`repeats` must be a whole number from 1, not {repeats!r}")
    count, repeats = len(patterns.profiles), int(repeats)
    _check_pass(scene, count * repeats)
    stop_key, stops = _stops(bench, angles_deg, at, distance_m)
    if len(stops) > 1 and not (move or bench.simulated):
        raise InputError("several passes need `move`, a function that moves the turntable or the receiver")
    if stop_key == "angle_deg" and distance_m is None and bench.simulated:
        distance_m = _SIMULATED_DISTANCE_M
    job = {
        "name": "record",
        "slots": count * repeats * len(stops),
        "profiles": count,
        "profiles_sha256": hashlib.sha256(patterns.profiles.astype("<c16" if scene.continuous else "<i2")).hexdigest(),
        "repeats": repeats,
        "stops": stops,
        "fan_deg": beams_deg,
        "distance_m": None if distance_m is None else float(distance_m),
    }

    def describe_slot(slot: int) -> dict[str, Any]:
        number, label = slot // (count * repeats), patterns.labels[slot % count] if patterns.labels else None
        where = {f"rishil:{stop_key}": stops[number]} if stop_key else {}
        return {"core:label": label or str(slot % count + 1), "rishil:pass": number, **where}

    recorder = recorder_for(bench, out, job, resume, overwrite)
    if recorder is None:
        return load_recording(out)
    recorder.describe_slot = describe_slot
    steps = play_into(
        recorder, passes(patterns.profiles, repeats, len(stops), recorder.slots), bench, Progress(on_slot)
    )
    try:
        with ExitStack() as stack:
            for step in stack.enter_context(closing(steps)):
                stop = stops[step.number]
                if stop_key and bench.simulated:
                    _move_simulated(bench, stop, distance_m, stack)
                if stop_key and move:
                    call_move(move, np.array(stop) if stop_key == "position_m" else stop)
    except (RishilError, KeyboardInterrupt) as error:
        if recorder.slots:
            error.add_note(f"To measure the rest, run it again with --out {out} --resume.")
        raise
    return load_recording(out)


def _check_pass(scene: Scene, slots: int) -> None:
    """A pass is read back whole. In a scene with a region it is also the slots of one fix."""
    check_slots(slots, scene.elements, points=values_per_slot(scene))
    if scene.region and slots > (most := most_slots_of_fix(model_of(scene))):
        raise InputError(
            f"too many slots: {slots}; the limit for a fix over this band is {most}. "
            "If you will not locate from this recording, leave [region] out of the scene"
        )


def _patterns(scene: Scene, profiles: Any, fan: ArrayLike | None) -> tuple[Patterns, list[list[float]] | None]:
    if (profiles is None) == (fan is None):
        raise InputError("give either profiles or a fan of beams")
    if fan is None:
        return playable(profiles, scene), None
    beams_deg = _numbers(fan, "fan")
    if beams_deg.ndim != 2 or beams_deg.shape[1] != 2:
        raise InputError("`fan` must be pairs of azimuth and elevation in degrees, such as [(-30, 0), (30, 0)]")
    _check_pass(scene, len(beams_deg))
    beams, model = beams_deg.tolist(), model_of(scene)
    for beam in beams:
        check_direction(*beam)
    labels = [f"az {azimuth:g} el {elevation:g}" for azimuth, elevation in beams]
    return Patterns(np.array([steer_profile(model, *beam) for beam in beams]), labels), beams


def _stops(bench: Bench, angles_deg: Any, at: Any, distance_m: float | None) -> tuple[str | None, list[Any]]:
    """The name under which each pass's stop is recorded, and the stops. A bench that never moves has one pass."""
    if angles_deg is not None and at is not None:
        raise InputError("give a turntable's angles or the receiver's positions, not both")
    if distance_m is not None and (angles_deg is None or not 0 < _numbers(distance_m, "distance_m").sum() <= FAR_M):
        raise InputError("the distance must be a positive number of metres, and goes with a turntable's angles")
    if angles_deg is not None:
        angles = _numbers(angles_deg, "angles_deg").ravel()
        if bench.simulated and (np.abs((angles + 180) % 360 - 180) >= 90).any():
            raise InputError(
                "a simulated receiver must stay in front of the surface: keep the angles within 90 degrees"
            )
        return "angle_deg", angles.tolist()
    if at is None:
        return None, [None]
    if len(bench.receivers) > 1:
        raise InputError("known positions are those of a single receiver")
    return "position_m", as_points(model_of(bench.scene), at).tolist()


def _numbers(values: Any, name: str) -> RealArray:
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if not 0 < numbers.size <= 2 * MAX_SLOTS or not np.isfinite(numbers).all():
        raise InputError(f"`{name}` must be finite numbers, not {values!r:.80}")
    return numbers


def _move_simulated(bench: Bench, stop: Any, distance_m: float | None, stack: ExitStack) -> None:
    """The station turns with the surface, so a turntable's angle is the receiver's azimuth."""
    panel, receiver = model_of(bench.scene).panels[0], bench.receivers[0]
    move_to = receiver.move_to  # type: ignore[attr-defined]
    stack.callback(move_to, None)
    move_to(stop if distance_m is None else panel.centre_m + distance_m * direction(panel, stop, 0.0))
