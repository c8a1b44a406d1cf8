"""Calibration on real or simulated devices, or from a file."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.offline import check_scene, check_seed
from rishil.api.playing import Progress, recorded, without_truth
from rishil.api.stored import load_frames
from rishil.api.truth import differs_from_scene, pinned_truth
from rishil.calibration.findings import Calibration
from rishil.calibration.stored import LEAST_SLOTS, calibration_from
from rishil.calibration.strategy import Move, Wait, calibration, least_slots, most_sweeps, usual_slots
from rishil.files.frame import Frame
from rishil.files.text import PathLike
from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.errors import DeviceError, InputError
from rishil.model.limits import check_slots
from rishil.model.measurement import as_points, model_of
from rishil.model.notice import Notice
from rishil.model.prior import Prior
from rishil.model.scene import Scene
from rishil.scheduler.devices import Board, Clock, Receiver
from rishil.scheduler.loop import bench_of
from rishil.scheduler.registry import Opened, name_of

MAX_POSITIONS = 32
DEFAULT_ACCURACY_M = 0.003  # a careful tape measure
_NEEDS_PHASE = "calibration needs the phase of the samples"


def calibrate(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    at: ArrayLike,
    slots: int | None = None,
    seed: int = 0,
    *,
    accuracy: float = DEFAULT_ACCURACY_M,
    move: Callable[[RealArray], None] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_slot: Callable[[], None] | None = None,
) -> Calibration:
    """Measure the bench from known positions `at`, each good to `accuracy` metres, and return a corrected scene.

    Several receivers take one position each. A single one visits them all: `move(position)` must return once it is
    there, and a simulated one moves by itself. `slots` is the total, by default four for each element. `out` names
    a recording to write. Open the board again with the new scene, so that its wiring applies.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    stops = stops_of(scene, at, len(bench.receivers))
    slots = usual_slots(scene, len(stops), len(bench.receivers)) if slots is None else slots
    _check_size(scene, slots, len(bench.receivers), least_slots(scene, len(stops)))
    _check_accuracy(accuracy)
    if scene.unknowns.power_only or bench.power_only:
        raise InputError(f"{_NEEDS_PHASE}, and this receiver gives only their power")
    if len(stops) > 1 and not (move or bench.simulated):
        raise InputError("one receiver must be carried between the positions; pass `move`, or a receiver for each")

    delayed = [_Delayed(device, bench.clock) for device in bench.receivers]
    strategy = calibration(without_truth(scene), stops, slots, check_seed(seed), accuracy)
    priors = [Prior() for _ in delayed]
    steps = recorded(strategy, replace(bench, receivers=delayed), priors, out, overwrite, Progress(on_slot))
    with ExitStack() as stack:
        for step in stack.enter_context(closing(steps)):
            if isinstance(step, Wait):
                delayed[0].wait_s = step.seconds
            elif isinstance(step, Move) and move and len(delayed) == 1:
                move(step.position_m[0].copy())
            elif isinstance(step, Move) and bench.simulated:
                for device, position in zip(delayed, step.position_m, strict=True):
                    stack.callback(device.move_to, None)
                    device.move_to(position)
    return _with_truth(step, scene, bench.simulated)


def calibrate_file(
    scene: Scene,
    path: PathLike,
    at: ArrayLike | None = None,
    *,
    accuracy: float = DEFAULT_ACCURACY_M,
    columns: Sequence[str] | None = None,
) -> Calibration:
    """Calibrate from a measurement table or a recording whose positions are known, each to `accuracy` metres.

    `at` gives the positions if the file does not: one for each of its fixes, or one for all. `columns` names the
    columns of a table, as "HEADER=MEANING". Only what the slots can support is changed.
    """
    _check_accuracy(accuracy)
    if len(check_scene(scene).surfaces) > 1:
        raise InputError(
            "a file calibrates one surface at a time; give a scene with one, measured while the others rest"
        )
    frames = list(load_frames(path, scene, columns)[1])
    if scene.unknowns.power_only or any(frame.slots.power_only for frame in frames):
        raise InputError(f"{_NEEDS_PHASE}, and {path} or the scene's `power_only` gives only their power")
    used = _usable(path, _placed(scene, frames, at))
    positions = as_points(model_of(scene), [frame.position_m for frame in used], "x_m,y_m,z_m")
    _check_size(scene, sum(len(frame.slots) for frame in used))
    try:
        found = calibration_from(
            without_truth(scene), [(p, f.slots) for p, f in zip(positions, used, strict=True)], accuracy
        )
    except DeviceError as error:  # no device is at fault here
        raise InputError(f"{path}: {error}") from None
    notes = list(dict.fromkeys(text for frame in used for text in frame.warnings))
    if len(used) < len(frames):
        notes.append(
            Notice(
                "fixes_left_out",
                f"{len(used)} of the file's {len(frames)} fixes were used: at most {MAX_POSITIONS}, each with a known "
                f"position and at least {LEAST_SLOTS} slots",
            )
        )
    return _with_truth(replace(found, warnings=found.warnings + notes), scene, simulated=False)


def stops_of(scene: Scene, at: ArrayLike, receivers: int) -> RealArray:
    """Where each receiver is at each stop, (stops, receivers, 3)."""
    positions = as_points(model_of(scene), at)
    if len(positions) > MAX_POSITIONS:
        raise InputError(f"{len(positions)} positions are over the limit of {MAX_POSITIONS}")
    if receivers not in (1, len(positions)):
        raise InputError(f"there are {receivers} receivers but {len(positions)} position(s); give one for each")
    return positions.reshape(-1, receivers, 3)


def _check_accuracy(accuracy: float) -> None:
    if not isinstance(accuracy, int | float) or not 1e-6 <= accuracy <= 1:
        raise InputError(f"`accuracy` must be a distance from 1e-6 to 1 m, not {accuracy!r}")


def _check_size(scene: Scene, slots: int, receivers: int = 1, least: int = 1) -> None:
    check_slots(slots, scene.elements, least, "this calibration")
    if slots > (most := most_sweeps(scene, receivers)):
        raise InputError(f"too many slots: {slots}; a calibration with this [band] and these receivers takes {most}")


def _placed(scene: Scene, frames: list[Frame], at: ArrayLike | None) -> list[Frame]:
    """`frames` with the positions `at` in place of their own."""
    if at is None:
        return frames
    positions = as_points(model_of(scene), at)
    if len(positions) not in (1, len(frames)):
        raise InputError(
            f"the file holds {len(frames)} fix(es), but `at` has {len(positions)} positions; give one for each"
        )
    return [replace(frame, position_m=positions[i % len(positions)]) for i, frame in enumerate(frames)]


def _usable(path: PathLike, frames: list[Frame]) -> list[Frame]:
    """The frames that can serve; of too many, an even selection."""
    if not (known := [frame for frame in frames if frame.position_m is not None]):
        raise InputError(
            f"{path} does not say where the receiver was; give a table the columns x_m, y_m and z_m, or give "
            "--at X,Y,Z once for each fix"
        )
    if not (usable := [frame for frame in known if len(frame.slots) >= LEAST_SLOTS]):
        raise InputError(f"too few slots: no position in {path} has the {LEAST_SLOTS} that a calibration needs")
    return [usable[i] for i in np.linspace(0, len(usable) - 1, min(len(usable), MAX_POSITIONS)).round().astype(int)]


def _with_truth(found: Calibration, scene: Scene, simulated: bool) -> Calibration:
    """A simulated bench keeps its faults. For a real one, the new description is the best account of the truth too."""
    truth = scene.simulation
    if simulated or differs_from_scene(truth):
        truth = pinned_truth(scene, found.scene)
    return replace(found, scene=found.scene.model_copy(update={"simulation": truth}))


class _Delayed(Opened):
    """A receiver that waits before each sample, and that is read slot by slot even if it could stream."""

    timed_slot_s = None

    def __init__(self, receiver: Receiver, clock: Clock) -> None:
        super().__init__(receiver, name_of(receiver), closes=False)
        self._clock, self.wait_s = clock, 0.0

    def measure(self) -> complex | ComplexArray:
        if self.wait_s:
            self._clock.sleep(self.wait_s)
        return self.device.measure()
