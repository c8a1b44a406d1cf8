"""The keys of `[surface]` that name files of measured states."""

from pathlib import Path
from typing import Any

import numpy as np

from rishil.files.states import load_states
from rishil.model.arrays import phasor
from rishil.model.band import Band
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.section import parse

_MATERIAL_LOSS_DB = 1.0  # about what rounding to two bits costs
_BAND_CHECKS, _WANTED_PHASES = 9, 360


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
            carrier_hz, over_band = _carrier_hz(data), {hz: list[tuple[float, float]]() for hz in _band_hz(data)}
            try:
                paths = [folder / name for name in names]
                surface["states"] = load_states(paths, carrier_hz, parameter, columns, over_band)
            except InputError as error:
                raise InputError(f"surface.states: {error}") from None
            losses = [(_loss_db(surface["states"], states), hz) for hz, states in over_band.items() if states]
            if losses and max(losses)[0] > _MATERIAL_LOSS_DB:
                surface["states_worst"] = max(losses)[::-1]
        elif parameter is not None or columns is not None:
            key = "states_columns" if parameter is None else "states_parameter"
            raise InputError(f"surface.{key} needs Touchstone files or tables under `states`")


def _band_hz(data: dict[str, Any]) -> list[float]:
    """A few frequencies from edge to edge. None for a faulty [band], which the scene itself then refuses."""
    try:
        band = parse(Band, data["band"])
    except (KeyError, InputError):
        return []
    return np.linspace(band.start_hz, band.stop_hz, _BAND_CHECKS).tolist()


def _loss_db(at_carrier: list[tuple[float, float]], elsewhere: list[tuple[float, float]]) -> float:
    """How much less a focus gives that is rounded to the states at the carrier, when the states are those `elsewhere`.
    A factor that all states share costs nothing: it is part of the path's unknown gain."""
    wanted = phasor(np.linspace(0, 2 * np.pi, _WANTED_PHASES, endpoint=False))
    own, other = (
        10 ** (np.clip(db, -300, 300) / 20) * phasor(np.radians(deg))
        for db, deg in map(np.transpose, (at_carrier, elsewhere))
    )
    chosen = (wanted.conj()[:, None] * own).real.argmax(1)
    before, after = (abs(np.vdot(wanted, each[chosen])) / np.linalg.norm(each) + 1e-6 for each in (own, other))
    return float(20 * np.log10(before / after))


def _carrier_hz(data: dict[str, Any]) -> float:
    """The model derives and checks the carrier, here on a stand-in surface."""
    stand_in = {"surface": {"rows": 1, "columns": 1, "bits": 1}, "base_station_m": (0, 1, 0)}
    return parse(Scene, {key: data.get(key) for key in ("carrier_hz", "wavelength_m")} | stand_in).carrier_hz
