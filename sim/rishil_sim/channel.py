"""The channel from the base station to a user, over the surfaces and past them, at one set of frequencies.

Arrays have a leading axis of F frequencies for a sweep, and none for a single frequency. Gains are in units of the
noise's standard deviation.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.errors import InputError
from rishil.model.scene import SPEED_OF_LIGHT_M_S, Scene
from rishil.model.simulation import Room
from rishil_sim.hardware import Hardware, Point, true_station
from rishil_sim.rays import Antenna, Wavelengths, between_antennas, leg
from rishil_sim.replay import Replay
from rishil_sim.room import check_inside

Frequencies = tuple[float, ...] | None  # in Hz; None is the carrier alone, which gives numbers in place of arrays

MAX_GAINS = 2**25  # frequencies times elements: 512 MB for each of the few such arrays that a channel holds


@dataclass(frozen=True, eq=False)
class SurfacePath:
    """The way over one surface to one place."""

    surface: Hardware
    lit: ComplexArray  # (F, M): what each element would reflect in a state of response 1
    onward: ComplexArray  # (F, M): the leg from each element to the user
    gains: ComplexArray  # (F, M): the product of the two

    def signal(self, responses: ComplexArray) -> ComplexArray:
        """Σ_m onward_m · (r_m + κ · g_m · w_m · Σ_n r_n), (F,), for responses w (M,).

        r = lit · w is the first reflection, g an element's own gain, and n runs over the neighbours of m.
        """
        total = self.gains @ responses
        if self.surface.coupling:
            passed_on = self.surface.from_neighbours(self.lit * responses)
            total = total + self.surface.coupling * ((self.onward * passed_on) @ (self.surface.gains * responses))
        return total


class Channel:
    """Holds what does not depend on the user: the station's leg, the scatterers' legs and the cables."""

    def __init__(self, scene: Scene, surfaces: list[Hardware], replay: Replay | None, frequencies: Frequencies) -> None:
        self._truth = truth = scene.simulation
        self._surfaces, self._replay = surfaces, replay
        self.frequencies_hz: RealArray | float = scene.carrier_hz if frequencies is None else np.array(frequencies)
        self.wavelengths_m: Wavelengths = scene.wavelength_m if frequencies is None else _wavelengths(frequencies)
        if np.size(self.frequencies_hz) * scene.elements > MAX_GAINS:
            raise InputError(
                f"the simulator's limit for {scene.elements} elements is {MAX_GAINS // scene.elements} frequencies; "
                "give the [band] fewer points"
            )
        target = tuple(np.mean([surface.centre_m for surface in surfaces], 0).tolist())
        self.station = Antenna(true_station(scene), truth.station_antenna, target)
        _check_station(self.station.place_m, surfaces, truth.room)

        # Friis' equation gives λ / 4π for each leg. It is taken at the carrier, since the elements' area is fixed.
        one_leg = scene.wavelength_m / (4 * np.pi)
        self._strength = math.sqrt(scene.symbol_snr / (scene.band.points if scene.band else 1)) * one_leg
        level = self._strength * one_leg * self._band_response()
        self._lit = [
            level * _lit(surface, self.station, truth.room, frequencies or scene.wavelength_m) for surface in surfaces
        ]
        self._scattered = [
            [leg(surface, Antenna(echo[:3]), None, self.wavelengths_m) for echo in truth.echoes] for surface in surfaces
        ]
        delay_s = scene.simulated_delay_s
        self.cables = np.exp(-2j * np.pi * delay_s * self.frequencies_hz) if delay_s else 1.0

    def over_surfaces(self, place: Point, moving: bool = False) -> list[SurfacePath]:
        """A `moving` user needs new gains in every slot, so its phases are in single precision."""
        paths = []
        for index, (surface, lit) in enumerate(zip(self._surfaces, self._lit, strict=True)):
            if self._replay:
                onward = self._replay.leg(surface, place, self.frequencies_hz)
            else:
                onward = self._user_leg(index, self._receiver(place), moving)
            paths.append(SurfacePath(surface, lit, onward, lit * onward))
        return paths

    def past_surfaces(self, place: Point) -> ComplexArray | float:
        """What reaches the user straight and by the room's walls, (F,). Without a room it is not simulated."""
        if not self._truth.room:
            return 0.0
        strength = self._strength * 10 ** (-(self._truth.direct_loss_db or 0.0) / 20)
        return strength * between_antennas(self.station, self._receiver(place), self._truth.room, self.wavelengths_m)

    def _receiver(self, place: Point) -> Antenna:
        return Antenna(place, self._truth.receiver_antenna, self.station.target_m)

    def _user_leg(self, index: int, receiver: Antenna, moving: bool) -> ComplexArray:
        surface, place = self._surfaces[index], receiver.place_m
        field = leg(surface, receiver, self._truth.room, self.wavelengths_m, single_precision=moving)
        if self._truth.line_of_sight_loss_db:
            straight = leg(surface, receiver, None, self.wavelengths_m, single_precision=moving)
            field = field - (1 - 10 ** (-self._truth.line_of_sight_loss_db / 20)) * straight
        for (*scatterer, strength), scattered in zip(self._truth.echoes, self._scattered[index], strict=True):
            # Each echo has its stated share of the straight ray's amplitude, whatever the antenna's pattern.
            share = strength * math.dist(scatterer, surface.centre_m) / math.dist(place, surface.centre_m)
            last_hop = share * np.exp(-2j * np.pi * math.dist(scatterer, place) / self.wavelengths_m)
            field = field + last_hop[..., None] * scattered
        return field

    def _band_response(self) -> ComplexArray | float:
        """The factor by which all elements answer at each frequency, (F, 1)."""
        if not self._truth.band_response:
            return 1.0
        known_hz, *columns = np.array(self._truth.band_response).T
        db, deg = (np.interp(self.frequencies_hz, known_hz, column) for column in columns)
        return np.asarray(10 ** (db / 20) * np.exp(1j * np.radians(deg)), complex)[..., None]


def _wavelengths(frequencies_hz: tuple[float, ...]) -> RealArray:
    return SPEED_OF_LIGHT_M_S / np.array(frequencies_hz)


@lru_cache(maxsize=2)  # a study builds a world for each trial, all with one station; each entry can be large
def _lit(surface: Hardware, station: Antenna, room: Room | None, at: tuple[float, ...] | float) -> ComplexArray:
    """The station's leg times the elements' gains. `at` is a sweep's frequencies, or the carrier's wavelength."""
    wavelengths_m = _wavelengths(at) if isinstance(at, tuple) else at
    incident = leg(surface, station, room, wavelengths_m, from_behind=bool(surface.described.transmissive))
    return incident * (surface.gains * surface.taper)


def _check_station(station: Point, surfaces: list[Hardware], room: Room | None) -> None:
    if room:
        check_inside(room, station, "the base station")
        for surface in surfaces:
            check_inside(room, tuple(surface.centre_m), "the surface")
    for surface in surfaces:
        in_front = (station - surface.centre_m) @ surface.normal > 0
        if in_front == bool(surface.described.transmissive):
            raise InputError("[simulation] puts the base station on the wrong side of the surface, so nothing is lit")
