"""The gain from the base station through every element of one surface to a point, over exact distances."""

import math

import numpy as np

from rishil.model.scene import Scene
from rishil_sim.hardware import Array, Hardware
from rishil_sim.motion import Point


class Channel:
    """Gains are (M,), in units of the noise's standard deviation."""

    def __init__(self, scene: Scene, surface: Hardware) -> None:
        self._surface, self._simulation, self._wavelength_m = surface, scene.simulation, scene.wavelength_m
        self._squares = (surface.offsets_m**2).sum(1)
        strength = math.sqrt(scene.symbol_snr) * (scene.wavelength_m / (4 * np.pi)) ** 2
        self._lit = strength * surface.gains * self._leg(scene.base_station_m)
        self._echoes = [(echo[:3], echo[3] * self._leg(echo[:3])) for echo in scene.simulation.echoes]

    def to(self, point: Point, moving: bool = False) -> Array:
        """A `moving` user needs new gains in every slot, so its phases are in single precision."""
        leg = self._leg(point, moving)
        centre = self._surface.centre_m
        for scatterer, via in self._echoes:  # each at its stated share of the straight ray's amplitude
            onward = np.exp(-2j * np.pi * math.dist(scatterer, point) / self._wavelength_m)
            leg = leg + via * (onward * math.dist(scatterer, centre) / math.dist(point, centre))
        return self._lit * leg

    def _leg(self, point: Point, quick: bool = False) -> Array:
        """exp(−j 2π d / λ) / d between each element and `point`."""
        ray = point - self._surface.centre_m
        square = ray @ ray
        distances = np.sqrt(self._squares + square - self._surface.offsets_m @ (2 * ray))
        turns = distances / self._wavelength_m
        phases = ((np.rint(turns) - turns) * (2 * np.pi)).astype(np.float32 if quick else float)
        size = 1 / (distances if self._simulation.amplitude_spread else math.sqrt(square))
        if exponent := self._simulation.element_pattern:
            size = size * (max(ray @ self._surface.normal, 0) / distances) ** exponent
        leg = np.empty(len(phases), complex)
        leg.real, leg.imag = np.cos(phases), np.sin(phases)
        return leg * size
