"""The keys of `[surface]` that name files of measured states."""

from pathlib import Path
from typing import Any

from rishil.files.states import load_states
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.section import parse


def resolve_states(data: dict[str, Any], folder: Path) -> None:
    """Replace file names under `states` by the responses at the carrier."""
    surfaces = data.get("surface", data.get("surfaces"))
    for surface in surfaces if isinstance(surfaces, list) else [surfaces]:
        if not isinstance(surface, dict):
            continue
        names = [surface["states"]] if isinstance(surface.get("states"), str) else surface.get("states")
        parameter, columns = surface.pop("states_parameter", None), surface.pop("states_columns", None)
        if isinstance(columns, dict):
            columns = [f"{name}={meaning}" for name, meaning in columns.items()]
        if not isinstance(parameter, str | None) or not isinstance(columns, str | list | None):
            raise InputError('surface.states_parameter is text such as "S21", and states_columns a list of texts')
        if isinstance(names, list) and names and all(isinstance(name, str) for name in names):
            carrier_hz = _carrier_hz(data)
            try:
                surface["states"] = load_states([folder / name for name in names], carrier_hz, parameter, columns)
            except InputError as error:
                raise InputError(f"surface.states: {error}") from None
        elif parameter is not None or columns is not None:
            key = "states_columns" if parameter is None else "states_parameter"
            raise InputError(f"surface.{key} needs Touchstone files or tables under `states`")


def _carrier_hz(data: dict[str, Any]) -> float:
    """The model derives and checks the carrier, here on a stand-in surface."""
    stand_in = {"surface": {"rows": 1, "columns": 1, "bits": 1}, "base_station_m": (0, 1, 0)}
    return parse(Scene, {key: data.get(key) for key in ("carrier_hz", "wavelength_m")} | stand_in).carrier_hz
