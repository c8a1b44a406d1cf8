"""The scene: everything that is known about a bench before the first slot."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from rishil.model.band import Band, Frequency
from rishil.model.calibrated import CalibrationRecord
from rishil.model.errors import InputError
from rishil.model.limits import MAX_ELEMENTS
from rishil.model.presets import preset_surface
from rishil.model.section import NonNegative, Positive, Section, Vector, parse
from rishil.model.simulation import Simulation
from rishil.model.surface import Decibels, Device, Surface
from rishil.model.tolerances import Tolerances

SPEED_OF_LIGHT_M_S = 299_792_458.0
THERMAL_NOISE_DBM_HZ = -174.0
SCENE_VERSION = 1
FEWEST_FREE_POINTS = 4  # a slot's phase, delay and gain take three of its real numbers, which must leave most


class Region(Section):
    min_m: Vector
    max_m: Vector

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for axis, low, high in zip("xyz", self.min_m, self.max_m, strict=True):
            if low > high:
                raise ValueError(f"min_m is above max_m in {axis}")
        if self.min_m == self.max_m:
            raise ValueError("min_m equals max_m, which leaves no coordinate to find")
        return self


class Unknowns(Section):
    static_path: bool = False
    max_frequency_offset_hz: NonNegative = 0.0
    power_only: bool = False  # every sample's phase is unknown
    free_running: bool = False  # every slot's sweep has a phase, a delay and a gain of its own

    @property
    def hide_phase(self) -> bool:
        """Whether the phase of one slot says nothing about that of the next."""
        return self.power_only or self.free_running


class Scene(Section):
    format_version: int = SCENE_VERSION
    carrier_hz: Frequency
    wavelength_m: Positive
    base_station_m: Vector
    bandwidth_hz: Positive = 120e3
    tx_power_dbm: Decibels = 20.0
    noise_figure_db: Decibels = 8.0
    surfaces: Annotated[tuple[Surface, ...], Field(alias="surface", min_length=1, max_length=16)]
    region: Region | None = None
    unknowns: Unknowns = Unknowns()
    band: Band | None = None
    tolerances: Tolerances | None = None
    calibration: CalibrationRecord | None = None
    board: Device = Device()
    receiver: Device = Device()
    simulation: Simulation = Simulation()

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, data: Any) -> Any:
        """Derive what depends on the carrier, so that a stored scene stands without presets or defaults."""
        if not isinstance(data, dict):
            return data
        if data.get("format_version", SCENE_VERSION) not in (SCENE_VERSION, str(SCENE_VERSION)):
            raise ValueError(f"format_version {data['format_version']!r} is unknown to this rishil; upgrade it")
        data = dict(cls._suggest_keys(data))  # type: ignore[operator]
        data["carrier_hz"], data["wavelength_m"] = _carrier_and_wavelength(data)
        surfaces = data.pop("surface", data.pop("surfaces", None))
        if surfaces is None:
            raise ValueError("a [surface] table is required")
        listed = surfaces if isinstance(surfaces, list | tuple) else [surfaces]
        data["surface"] = [_fill_surface(surface, data["carrier_hz"], data["wavelength_m"]) for surface in listed]
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.elements > MAX_ELEMENTS:
            raise ValueError(f"the surfaces together are over the limit of {MAX_ELEMENTS:,} elements")
        if len({surface.state_count is None for surface in self.surfaces}) > 1:
            raise ValueError("surfaces must be all continuous or all discrete")
        if self.unknowns.free_running and not (self.band and self.unknowns.static_path):
            raise ValueError(
                "`free_running` needs a [band], and `static_path = true` under [unknowns]: the path that ignores the "
                "surface is the reference for each slot's phase, delay and gain"
            )
        if self.unknowns.free_running and self.band and len(self.band.used) < FEWEST_FREE_POINTS:
            raise ValueError(f"`free_running` needs a [band] with at least {FEWEST_FREE_POINTS} points in use")
        if self.band and not self.band.start_hz / 2 <= self.carrier_hz <= 2 * self.band.stop_hz:
            raise ValueError(
                f"the [band], {self.band.start_hz:g} to {self.band.stop_hz:g} Hz, is far from the carrier, "
                f"{self.carrier_hz:g} Hz; all three are in hertz"
            )
        for surface in self.surfaces:
            normal, position = np.array(surface.normal), np.array(surface.position_m)
            height = (self.base_station_m - position) @ normal
            if surface.transmissive and height >= 0:
                raise ValueError(
                    "base_station_m is not behind the transmissive surface; `normal` points to the users' side"
                )
            if not surface.transmissive and height <= 0:
                raise ValueError("base_station_m is behind the surface; check it and the surface's `normal`")
            if self.region:
                foremost = np.where(normal > 0, self.region.max_m, self.region.min_m)
                if (foremost - position) @ normal <= 0:
                    raise ValueError("the whole region is behind the surface; check it and the surface's `normal`")
        return self

    @property
    def surface(self) -> Surface:
        if len(self.surfaces) > 1:
            raise InputError(f"this needs a scene with one surface, not {len(self.surfaces)}")
        return self.surfaces[0]

    @property
    def elements(self) -> int:
        return sum(surface.elements for surface in self.surfaces)

    @property
    def continuous(self) -> bool:
        return self.surfaces[0].state_count is None

    @property
    def symbol_snr(self) -> float:
        """Es / N0 as a ratio, with Es = P_tx / W and the noise figure in N0."""
        return 10 ** ((self.tx_power_dbm - THERMAL_NOISE_DBM_HZ - self.noise_figure_db) / 10) / self.bandwidth_hz

    @property
    def free_axes(self) -> list[int]:
        """The coordinates that the region does not fix."""
        return [i for i in range(3) if self.region is None or self.region.min_m[i] < self.region.max_m[i]]

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Of what one slot gives: a single value, or one for each frequency of the band."""
        return (self.band.points,) if self.band else ()

    @property
    def simulated_delay_s(self) -> float:
        """The delay beyond free space in the simulated world."""
        if self.simulation.delay_s is not None:
            return self.simulation.delay_s
        return (self.band.delay_s or 0.0) if self.band else 0.0

    @property
    def boards_text(self) -> str:
        """The surfaces' sizes and numbers of states, in words. Scenes that agree in it can share profiles."""
        return " and ".join(
            f"{s.rows} x {s.columns} with {s.state_count or 'continuous'} states" for s in self.surfaces
        )

    def board_of(self, surface: int) -> Device:
        return self.surfaces[surface].board or self.board

    def as_dict(self) -> dict[str, Any]:
        """Plain data with the keys of the scene file, which `parse(Scene, ...)` reads back."""
        data = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        if len(self.surfaces) == 1:
            data["surface"] = data["surface"][0]
        if not self.unknowns.free_running:  # stored studies compare this, and those from before the key lack it
            del data["unknowns"]["free_running"]
        return data

    def replace(self, **changes: Any) -> "Scene":
        """A checked copy with other top-level keys. A dict is merged into its table, for `surface` into each one."""
        data = self.as_dict()
        if any(surface.states_worst for surface in self.surfaces):  # which `as_dict` leaves out
            data["surface"] = list(self.surfaces)
        if changes.keys() & {"carrier_hz", "wavelength_m"}:
            del data["carrier_hz"], data["wavelength_m"]
        for key, value in changes.items():
            if key == "surface" and isinstance(value, dict):
                cleared = dict.fromkeys(["bits", "states", "states_worst"]) if value.keys() & {"bits", "states"} else {}
                data[key] = [{**dict(surface), **cleared, **value} for surface in self.surfaces]
            else:
                data[key] = {**data.get(key, {}), **value} if isinstance(value, dict) else value
        return parse(Scene, data)


def _carrier_and_wavelength(data: dict[str, Any]) -> tuple[float, float]:
    given = {key: data[key] for key in ("carrier_hz", "wavelength_m") if data.get(key) is not None}
    if not given:
        raise ValueError("give `carrier_hz` or `wavelength_m`")
    for key, value in given.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < np.inf:
            raise ValueError(f"{key}: expected a positive number, not {value!r}")
    if given.get("carrier_hz", np.inf) < 1e3:
        raise ValueError(f"carrier_hz: {given['carrier_hz']:g} is too low; it is in hertz, so 5.5 GHz is 5.5e9")
    carrier = given.get("carrier_hz") or SPEED_OF_LIGHT_M_S / given["wavelength_m"]
    wavelength = given.get("wavelength_m") or SPEED_OF_LIGHT_M_S / carrier
    if abs(carrier * wavelength / SPEED_OF_LIGHT_M_S - 1) > 1e-9:
        raise ValueError("`carrier_hz` and `wavelength_m` disagree; give only one")
    return carrier, wavelength


def _fill_surface(surface: Any, carrier_hz: float, wavelength_m: float) -> Any:
    if not isinstance(surface, dict):
        return surface
    supplied: dict[str, Any] = {"pitch_m": (wavelength_m / 2, wavelength_m / 2)}
    if surface.get("preset") is not None:
        supplied = preset_surface(surface["preset"], carrier_hz)
        if surface.get("bits") is not None:
            del supplied["states"]
    return {**supplied, **surface}
