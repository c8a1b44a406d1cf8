"""Keeping the simulated world as it is while a calibration rewrites the scene."""

from rishil.model.scene import Scene
from rishil.model.simulation import Simulation, TrueSurface

# The keys that make the simulated bench differ from the scene in a way that calibration may write into the scene.
_GEOMETRY_AND_STATE_FAULTS = (
    "surface",
    "base_station_m",
    "station_error_m",
    "turn_deg",
    "turn_error_deg",
    "shift_m",
    "stuck_fraction",
    "state_error_deg",
    "state_error_db",
    "delay_s",
)


def differs_from_scene(truth: Simulation) -> bool:
    """Whether the table says that the bench is not as the scene describes it."""
    return any(getattr(truth, key) != Simulation.model_fields[key].default for key in _GEOMETRY_AND_STATE_FAULTS)


def pinned_truth(old: Scene, new: Scene) -> Simulation:
    """The `[simulation]` under which `new` has the same world as `old`.

    The world takes from the scene whatever `[simulation]` leaves open. So when calibration rewrites the surfaces, the
    station or the delay, their former values must move into `[simulation]`, or the truth would follow the estimate.
    """
    truth = old.simulation.model_copy(update={"surface": _pinned_surfaces(old, new)})
    if truth.base_station_m is None and new.base_station_m != old.base_station_m:
        truth = truth.model_copy(update={"base_station_m": old.base_station_m})
    if truth.delay_s is None and new.simulated_delay_s != old.simulated_delay_s:
        truth = truth.model_copy(update={"delay_s": old.simulated_delay_s})
    return truth


def _pinned_surfaces(old: Scene, new: Scene) -> tuple[TrueSurface, ...]:
    stated, truths = old.simulation.surface, []
    for index, (before, after) in enumerate(zip(old.surfaces, new.surfaces, strict=True)):
        kept = {key: getattr(before, key) for key in TrueSurface.model_fields}
        if before.states is None and after.states:
            kept["states"] = tuple((0.0, 360 * k / len(after.states)) for k in range(len(after.states)))
        if before.module_gap_m is None and after.module_gap_m:
            kept["module_gap_m"] = (0.0, 0.0)
        kept = {key: value for key, value in kept.items() if getattr(before, key) != getattr(after, key)}
        truths.append(TrueSurface(**kept | (stated[index].given if index < len(stated) else {})))
    return tuple(truths) if any(truth.given for truth in truths) else ()
