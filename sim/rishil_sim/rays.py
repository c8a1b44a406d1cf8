"""The field of an antenna at the elements of a surface, or at another antenna, as a sum of rays.

A ray of length d contributes A · exp(−j 2π d / λ) / d, where A holds the patterns at both ends and the reflections.
Results have a leading axis of F frequencies if `wavelengths_m` is an array, and none if it is one number.
"""

import math
from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.simulation import AntennaKind, Room
from rishil_sim.hardware import Hardware, Point
from rishil_sim.room import Images, images_of, reflection_factor

HORN_EXPONENT = 6  # an amplitude of cos^6 has a half-power width of 39 degrees, as a small laboratory horn has
HORN_SIDE_LOBES = 10 ** (-26 / 20)  # the amplitude wherever the main lobe is weaker than this
_EVEN_SPACING = 1e-14  # frequencies count as evenly spaced if they are so to within rounding
_NO_REFLECTIONS = np.zeros((1, 3), int)

Wavelengths = float | RealArray  # in m: one, or (F,)


@dataclass(frozen=True)
class Antenna:
    place_m: Point
    kind: AntennaKind | None = None  # None is omni
    target_m: Point = (0.0, 0.0, 0.0)  # what a horn is aimed at

    def amplitude(self, directions: RealArray) -> RealArray | float:
        """Relative to the peak, towards the unit vectors `directions`, (3, ...)."""
        if self.kind != "horn":
            return 1.0
        boresight = np.subtract(self.target_m, self.place_m) / math.dist(self.target_m, self.place_m)
        cosine = np.tensordot(boresight, directions, 1)
        return np.maximum(np.maximum(cosine, 0) ** HORN_EXPONENT, HORN_SIDE_LOBES)


def leg(
    surface: Hardware,
    antenna: Antenna,
    room: Room | None,
    wavelengths_m: Wavelengths,
    *,
    from_behind: bool = False,
    single_precision: bool = False,
) -> ComplexArray:
    """The field at each element, (F, M) or (M,), in 1/m. By reciprocity it is also the way back to the antenna.

    `from_behind` is for the station of a transmissive surface.
    """
    facing = -surface.normal if from_behind else surface.normal
    images = images_of(room, antenna.place_m) if room else Images(np.array([antenna.place_m]), _NO_REFLECTIONS)
    if room:  # the surface takes no ray on its other side
        seen = (images.places_m - surface.centre_m) @ facing > 0
        images = Images(images.places_m[seen], images.reflections[seen])
    sources = images.places_m - surface.centre_m
    squared_ranges = np.vecdot(sources, sources)[:, None]
    distances = np.sqrt(surface.squared_offsets_m2 + squared_ranges - (2 * sources).dot(surface.offsets_m.T))
    amplitudes = 1 / (distances if surface.amplitude_spread else np.sqrt(squared_ranges))
    if surface.element_pattern:
        amplitudes = amplitudes * (np.maximum(sources @ facing, 0)[:, None] / distances) ** surface.element_pattern
    if room or antenna.kind == "horn":
        directions = (surface.offsets_m.T[:, None] - sources.T[:, :, None]) / distances
        amplitudes = amplitudes * _launched(antenna, room, images, directions)
    return sum_of_rays(amplitudes, distances, wavelengths_m, single_precision)


def between_antennas(sender: Antenna, receiver: Antenna, room: Room, wavelengths_m: Wavelengths) -> ComplexArray:
    """The field that ignores the surface, (F,) or (), in 1/m: the straight ray and the room's reflections."""
    images = images_of(room, sender.place_m)
    rays = (receiver.place_m - images.places_m).T[:, :, None]
    # Antennas cannot be closer than their own size, about a wavelength. This keeps a user at the station finite.
    distances = np.maximum(np.linalg.norm(rays, axis=0), np.min(wavelengths_m))
    directions = rays / distances
    amplitudes = _launched(sender, room, images, directions) * receiver.amplitude(-directions) / distances
    return sum_of_rays(amplitudes, distances, wavelengths_m)[..., 0]


def sum_of_rays(
    amplitudes: RealArray, lengths_m: RealArray, wavelengths_m: Wavelengths, single: bool = False
) -> ComplexArray:
    """Σ_i A_in · exp(−j 2π d_in / λ_f), (F, N) or (N,), for amplitudes A and lengths d of shape (I, N).
    `single` computes the sines in single precision."""
    if isinstance(wavelengths_m, float):
        rays = _phasors(lengths_m / wavelengths_m, single)
        rays *= amplitudes
        return rays[0] if len(rays) == 1 else rays.sum(0)
    turns_per_m = 1 / wavelengths_m
    even, step = np.linspace(turns_per_m[0], turns_per_m[-1], max(len(turns_per_m), 2), retstep=True)
    if len(turns_per_m) < 3 or np.abs(turns_per_m / even - 1).max() > _EVEN_SPACING:
        return np.array([sum_of_rays(amplitudes, lengths_m, float(each), single) for each in wavelengths_m])
    # From one frequency to the next a ray gains the same phase, and a product costs far less than a sine.
    rays, advance = amplitudes * _phasors(lengths_m * turns_per_m[0], single), _phasors(lengths_m * step, single)
    total = np.empty((len(turns_per_m), lengths_m.shape[1]), complex)
    for row in total:
        rays.sum(0, out=row)
        rays *= advance
    return total


def _launched(antenna: Antenna, room: Room | None, images: Images, directions: RealArray) -> RealArray | float:
    """The antenna's pattern times the walls' reflections, (I, N), for rays that arrive along `directions`, (3, I, N).
    Each ray left the antenna in the mirrored direction."""
    pattern = antenna.amplitude(directions * images.mirror.T[:, :, None])
    return pattern * reflection_factor(room, images.reflections, directions) if room else pattern


def _phasors(cycles: RealArray, single: bool) -> ComplexArray:
    """exp(−j 2π · cycles). Whole cycles are removed first, so single precision is good to 1e-7 rad at any distance."""
    phases = ((np.rint(cycles) - cycles) * (2 * np.pi)).astype(np.float32 if single else float, copy=False)
    result = np.empty(phases.shape, complex)
    result.real, result.imag = np.cos(phases), np.sin(phases)
    return result
