"""Impairments that unfold in time. Each must be asked at times that never decrease."""

import cmath
import math
from collections import deque

import numpy as np

from rishil.model.arrays import ComplexArray
from rishil.model.simulation import Simulation


class Oscillator:
    """The phase between the transmitter and one receiver."""

    def __init__(self, simulation: Simulation, user: int) -> None:
        self._rad_s, self._walk = 2 * math.pi * simulation.frequency_offset_hz, math.radians(simulation.phase_walk_deg)
        self._rng = np.random.default_rng([simulation.seed, user, 0x05C]) if self._walk else None
        self._time_s = self._walked = 0.0

    def phasor(self, time_s: float) -> complex:
        if self._rng and time_s > self._time_s:
            self._walked += self._walk * math.sqrt(time_s - self._time_s) * self._rng.standard_normal()
            self._time_s = time_s
        return cmath.exp(1j * (self._rad_s * time_s + self._walked))


class Latch:
    """One surface's responses as a receiver sees them: settling exponentially, and late."""

    def __init__(self, simulation: Simulation, responses: ComplexArray) -> None:
        self._settling_s, self._lag_s = simulation.settling_s, simulation.lag_s
        self._start = self._goal = responses
        self._since_s = 0.0
        self._coming: deque[tuple[float, ComplexArray]] = deque()

    def set(self, time_s: float, responses: ComplexArray) -> None:
        self._coming.append((time_s + self._lag_s, responses))
        self._catch_up(time_s)

    def seen(self, time_s: float) -> ComplexArray:
        self._catch_up(time_s)
        return self._settled(time_s)

    def _catch_up(self, time_s: float) -> None:
        while self._coming and self._coming[0][0] <= time_s:
            change_s, goal = self._coming.popleft()
            self._start, self._goal, self._since_s = self._settled(change_s), goal, change_s

    def _settled(self, time_s: float) -> ComplexArray:
        if not self._settling_s:
            return self._goal
        return self._goal + (self._start - self._goal) * math.exp((self._since_s - time_s) / self._settling_s)
