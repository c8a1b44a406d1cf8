"""Calibration on real or simulated devices, or from a file."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from copy import copy
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.api.offline import check_scene, check_seed
from rishil.api.playing import Progress, recorded, scene_as_measured, without_truth
from rishil.api.stored import load_frames
from rishil.api.truth import differs_from_scene, pinned_truth
from rishil.calibration.findings import Calibration, starting_scene
from rishil.calibration.strategy import Move, Stop, Wait, calibration, least_slots, most_sweeps, usual_slots
from rishil.calibration.visits import LEAST_SLOTS, NEEDS_EVERY_POSITION, PASS, Visit, calibration_from, has_surveys
from rishil.files.recording import Recording, is_recording, load_recording
from rishil.files.text import PathLike
from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.display import vector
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
_WRONG_UNIT = 30.0  # times the range of the nearest position, or 1 m: centimetres were taken for metres
_JOB = "calibrate"
Places = ArrayLike | Sequence[ArrayLike | None]


def calibrate(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    at: Places,
    slots: int | None = None,
    seed: int = 0,
    *,
    accuracy: float = DEFAULT_ACCURACY_M,
    move: Callable[[Any], None] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_slot: Callable[[], None] | None = None,
) -> Calibration:
    """Measure the bench from the positions `at`, each good to `accuracy` metres, and return a corrected scene.

    With a band, a position may be None: a place that nobody measured. Several receivers take one position each. A
    single one visits them all: `move(position)` must return once it is there, or for None at some new place, and a
    simulated one moves by itself. `slots` is the total: by default four for each element, and at least 512 for each
    unknown position. `out` names a recording to write, which `calibrate_file` takes. Open the board again with the new
    scene, so that its wiring applies.
    """
    bench = bench_of(check_scene(scene), board, receiver)
    written, scene = scene, scene_as_measured(bench)
    stops = stops_of(scene, at, len(bench.receivers))
    slots = usual_slots(scene, stops) if slots is None else slots
    _check_size(scene, slots, len(bench.receivers), least_slots(scene, len(stops)))
    _check_accuracy(accuracy)
    if len(stops) > 1 and not (move or bench.simulated):
        raise InputError("one receiver must be carried between the positions; pass `move`, or a receiver for each")

    delayed = [_Delayed(device, bench.clock) for device in bench.receivers]
    notes: list[dict[str, Any]] = []
    strategy = calibration(starting_scene(without_truth(scene)), stops, slots, check_seed(seed), accuracy, notes)
    places = [None if place is None else place.tolist() for stop in stops for place in stop]
    steps = recorded(
        strategy, replace(bench, receivers=delayed), [Prior() for _ in delayed], out, overwrite, Progress(on_slot),
        job={"name": _JOB, "slots": slots, "stops": places}, describe_slot=notes.__getitem__,
    )  # fmt: skip
    with ExitStack() as stack:
        for step in stack.enter_context(closing(steps)):
            if isinstance(step, Wait):
                delayed[0].wait_s = step.seconds
            elif isinstance(step, Move) and move and len(delayed) == 1:
                move(copy(stops[step.stop][0]))
            elif isinstance(step, Move) and bench.simulated:
                for number, (device, place) in enumerate(zip(delayed, stops[step.stop], strict=True), step.stop):
                    stack.callback(device.move_to, None)
                    device.move_to(simulated_place(scene, number, seed) if place is None else place)
    return _with_truth(step, written, bench.simulated)


def calibrate_file(
    scene: Scene,
    path: PathLike,
    at: Places | None = None,
    *,
    accuracy: float = DEFAULT_ACCURACY_M,
    columns: Sequence[str] | None = None,
    patterns: Any = None,
) -> Calibration:
    """Calibrate from a measurement table or a recording whose positions are known, each to `accuracy` metres.

    `at` gives the positions if the file does not: one for each of its fixes, or one for all. For a calibration's own
    recording it corrects them, and with a band any may be None. `columns` names the columns of a table, as
    "HEADER=MEANING". Only what the slots can support is changed.
    `patterns` holds those that the rows of a table name, as for `locate_file`.
    """
    _check_accuracy(accuracy)
    scene, stored = load_frames(path, check_scene(scene), columns, patterns)
    frames = list(stored)
    power_only = scene.unknowns.power_only or any(frame.slots.power_only for frame in frames)
    visits = [Visit(frame.position_m, frame.slots, parts=frame.parts) for frame in frames]
    if is_recording(path) and (recording := load_recording(path)).job.get("name") == _JOB:
        # The samples show what the boards did under the wiring of that day.
        wirings = zip(scene.surfaces, recording.scene.surfaces, strict=True)
        scene = scene.replace(surface=[dict(now) | {"wiring": then.wiring} for now, then in wirings])
        visits = _recorded_visits(scene, recording, visits, at)
    elif len(scene.surfaces) > 1:
        raise InputError(
            "a file calibrates one surface at a time; give a scene with one, measured while the others rest"
        )
    else:
        visits = _placed(scene, path, visits, at)
    if not (used := [visit for visit in visits if has_surveys(visit, len(scene.surfaces))]):
        raise InputError(f"too few slots: no position in {path} has the {LEAST_SLOTS} that a calibration needs")
    used = [used[i] for i in np.linspace(0, len(used) - 1, min(len(used), MAX_POSITIONS)).round().astype(int)]
    _check_size(scene, sum(len(visit.slots) for visit in used))
    try:
        measured = starting_scene(without_truth(scene)).replace(unknowns={"power_only": power_only})
        found = calibration_from(measured, used, accuracy)
    except DeviceError as error:  # no device is at fault here
        raise InputError(f"{path}: {error}") from None
    notes = list(dict.fromkeys(text for frame in frames for text in frame.warnings))
    if len(used) < len(frames):
        notes.append(
            Notice(
                "fixes_left_out",
                f"{len(used)} of the file's {len(frames)} fixes were used: at most {MAX_POSITIONS}, each with a known "
                "position and enough slots",
            )
        )
    return _with_truth(replace(found, warnings=found.warnings + notes), scene, simulated=False)


def stops_of(scene: Scene, at: Places, receivers: int) -> list[Stop]:
    """Where each receiver is at each stop."""
    places = _places(scene, at)
    if len(places) > MAX_POSITIONS:
        raise InputError(f"{len(places)} positions are over the limit of {MAX_POSITIONS}")
    if receivers not in (1, len(places)):
        raise InputError(f"there are {receivers} receivers but {len(places)} position(s); give one for each")
    return [places[first : first + receivers] for first in range(0, len(places), receivers)]


def _places(scene: Scene, at: Any, name: str = "at") -> list[RealArray | None]:
    model = model_of(scene)
    if not (isinstance(at, list | tuple) and any(place is None for place in at)):
        at = as_points(model, at, name)
    elif scene.unknowns.hide_phase:
        raise InputError(NEEDS_EVERY_POSITION)
    elif not model.wideband:
        raise InputError("only a sweep can find a position that nobody measured; add a [band], or give every position")
    places = [None if place is None else as_points(model, [place], name)[0] for place in at]
    if known := [place for place in places if place is not None]:
        ranges_m = model.panels[0].ranges(np.array(known))
        if ranges_m.max() > _WRONG_UNIT * max(ranges_m.min(), 1.0):
            raise InputError(
                f"`{name}` {vector(known[ranges_m.argmax()], unit='')} is {ranges_m.max():.0f} m from the surface, far "
                "beyond the other positions; give every position in metres"
            )
    return places


def simulated_place(scene: Scene, number: int, seed: int) -> RealArray:
    """Where a simulated receiver is carried if no position is given: near the surface, then far from it, and so on."""
    model, rng = model_of(scene), np.random.default_rng([seed, number])
    panel, region = model.panels[0], scene.region
    drawn = panel.centre_m + rng.uniform((-1, -0.5, 1), (1, 0.5, 3), (64, 3)) @ panel.axes
    drawn = rng.uniform(region.min_m, region.max_m, (64, 3)) if region else drawn
    points = as_points(model, drawn[model.in_front(drawn)][:4], "region")
    ranges_m = panel.ranges(points)
    return np.array(points[ranges_m.argmax() if number % 2 else ranges_m.argmin()])


def _check_accuracy(accuracy: float) -> None:
    if not isinstance(accuracy, int | float) or not 1e-6 <= accuracy <= 1:
        raise InputError(f"`accuracy` must be a distance from 1e-6 to 1 m, not {accuracy!r}")


def _check_size(scene: Scene, slots: int, receivers: int = 1, least: int = 1) -> None:
    check_slots(slots, scene.elements, least, "this calibration")
    if slots > (most := most_sweeps(scene, receivers)):
        raise InputError(f"too many slots: {slots}; a calibration with this [band] and these receivers takes {most}")


def _placed(scene: Scene, path: PathLike, visits: list[Visit], at: Places | None) -> list[Visit]:
    """`visits` at the positions `at`, or else those whose position the file gives."""
    if at is not None:
        if len(places := _places(scene, at)) not in (1, len(visits)):
            raise InputError(
                f"the file holds {len(visits)} fix(es), but `at` has {len(places)} positions; give one for each"
            )
        return [replace(visit, position_m=places[i % len(places)]) for i, visit in enumerate(visits)]
    if not (known := [visit for visit in visits if visit.position_m is not None]):
        raise InputError(
            f"{path} does not say where the receiver was; give a table the columns x_m, y_m and z_m, or give "
            "--at X,Y,Z once for each fix; with a [band], --unknown N says that nobody measured them"
        )
    _places(scene, [visit.position_m for visit in known], "x_m,y_m,z_m")
    return known


def _recorded_visits(scene: Scene, recording: Recording, visits: list[Visit], at: Places | None) -> list[Visit]:
    """`visits` with what the calibration noted of each slot. An interrupted one has fewer visits than stops."""
    stops = _places(scene, recording.job.get("stops"), "stops")
    if len(places := stops if at is None else _places(scene, at)) != len(stops):
        raise InputError(f"{recording.path} was made at {len(stops)} position(s), but `at` has {len(places)}")
    slots = (each for each in recording.annotations() if "rishil:states" in each)
    passes = [list(same) for _, same in groupby(slots, lambda note: note.get(PASS))]
    notes = [each for each in passes for _ in recording.priors]
    if [len(each) for each in notes] != [len(visit.slots) for visit in visits] or len(visits) > len(places):
        raise InputError(f"{recording.path} is a damaged recording: its passes do not match its stops")
    return [replace(visit, position_m=places[i], notes=notes[i]) for i, visit in enumerate(visits)]


def _with_truth(found: Calibration, scene: Scene, simulated: bool) -> Calibration:
    """A simulated bench keeps its faults. For a real one, the new description is the best account of the truth too.
    One calibration from power does not make the scene ignore another receiver's phase."""
    truth = scene.simulation
    if simulated or differs_from_scene(truth):
        truth = pinned_truth(scene, found.scene)
    unknowns = found.scene.unknowns.model_copy(update={"power_only": scene.unknowns.power_only})
    return replace(found, scene=found.scene.model_copy(update={"simulation": truth, "unknowns": unknowns}))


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
