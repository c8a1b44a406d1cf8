"""Calibration on real or simulated devices."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from rishil.api.live import recorded, without_truth
from rishil.api.offline import check_scene, check_seed
from rishil.calibration.findings import Calibration
from rishil.calibration.strategy import Move, Wait, calibration, least_slots, usual_slots
from rishil.files.text import PathLike
from rishil.model.arrays import Array
from rishil.model.errors import InputError
from rishil.model.limits import check_slots
from rishil.model.measurement import as_points, model_of
from rishil.model.prior import Prior
from rishil.model.scene import Scene
from rishil.scheduler.devices import Board, Clock, Receiver
from rishil.scheduler.loop import bench_of

MAX_POSITIONS = 32


def calibrate(
    scene: Scene,
    board: Board | Sequence[Board],
    receiver: Receiver | Sequence[Receiver],
    at: ArrayLike,
    slots: int | None = None,
    seed: int = 0,
    *,
    accuracy: float = 0.003,
    move: Callable[[Array], None] | None = None,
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
    slots = usual_slots(scene, len(stops)) if slots is None else slots
    check_slots(slots, scene.elements, least_slots(scene, len(stops)), "this calibration")
    if not isinstance(accuracy, int | float) or not 1e-6 <= accuracy <= 1:
        raise InputError(f"`accuracy` must be a distance from 1e-6 to 1 m, not {accuracy!r}")
    if scene.unknowns.power_only or any(getattr(device, "power_only", False) for device in bench.receivers):
        raise InputError("calibration needs the phase of the samples, and this receiver gives only their power")
    simulated: list[Any] = [device for device in bench.receivers if hasattr(device, "move_to")]
    if len(stops) > 1 and not (move or simulated):
        raise InputError("one receiver must be carried between the positions; pass `move`, or a receiver for each")

    patient = [_Patient(device, bench.clock) for device in bench.receivers]
    strategy = calibration(without_truth(scene), stops, slots, check_seed(seed), accuracy)
    priors = [Prior() for _ in patient]
    steps = recorded(strategy, replace(bench, receivers=patient), priors, out, overwrite, _Ticks(on_slot))
    with ExitStack() as stack:
        for step in stack.enter_context(closing(steps)):
            if isinstance(step, Wait):
                patient[0].wait_s = step.seconds
            elif isinstance(step, Move) and move and len(patient) == 1:
                move(step.position_m[0].copy())
            elif isinstance(step, Move):
                for device, position in zip(simulated, step.position_m, strict=False):
                    stack.callback(device.move_to, None)
                    device.move_to(position)
    found: Calibration = step
    # A simulated board keeps its faults. For a real one, the new description is the best account of the truth too.
    truth = scene.simulation
    if simulated or truth.alters_surface:
        truth = truth.pinned(scene.surfaces, found.scene.surfaces)
    return replace(found, scene=found.scene.model_copy(update={"simulation": truth}))


def stops_of(scene: Scene, at: ArrayLike, receivers: int) -> Array:
    """Where each receiver is at each stop, (stops, receivers, 3)."""
    positions = as_points(model_of(scene), at)
    if len(positions) > MAX_POSITIONS:
        raise InputError(f"{len(positions)} positions are over the limit of {MAX_POSITIONS}")
    if receivers not in (1, len(positions)):
        raise InputError(f"there are {receivers} receivers but {len(positions)} position(s); give one for each")
    return positions.reshape(-1, receivers, 3)


class _Patient:
    """A receiver that waits before each sample, and that is read slot by slot even if it could stream."""

    timed_slot_s = None

    def __init__(self, receiver: Receiver, clock: Clock) -> None:
        self._receiver, self._clock = receiver, clock
        self.wait_s = 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._receiver, name)

    def measure(self) -> complex:
        if self.wait_s:
            self._clock.sleep(self.wait_s)
        return self._receiver.measure()


class _Ticks:
    """A journal that only reports progress."""

    def __init__(self, on_slot: Callable[[], None] | None) -> None:
        self._on_slot = on_slot

    def add_slot(self, slot: Any) -> None:
        if self._on_slot:
            self._on_slot()

    def add_fix(self, fix: Any) -> None:
        """A calibration makes none."""
