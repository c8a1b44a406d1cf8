"""The one world behind the emulated boards and receivers.

It sums element by element over exact distances, from the scene's raw numbers: it shares no mathematics with the
estimator, so that their agreement means something.
"""

import cmath
import math
import threading
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rishil.model.scene import Scene
from rishil.scheduler.devices import Clock, HostClock
from rishil_sim.channel import Channel
from rishil_sim.hardware import hardware
from rishil_sim.motion import Point, rest, routes
from rishil_sim.timing import Latch, Oscillator


class VirtualClock:
    """Time that passes only when someone sleeps."""

    def __init__(self) -> None:
        self._now_s = 0.0

    def now(self) -> float:
        return self._now_s

    def sleep(self, seconds: float) -> None:
        self._now_s += seconds


class World:
    """Truth comes from `scene.simulation`. Samples are in units of the noise's standard deviation. Thread-safe."""

    def __init__(self, scene: Scene, clock: Clock | None = None) -> None:
        simulation = scene.simulation
        self.scene = scene
        self.clock = clock or HostClock()
        self.surfaces = hardware(scene)
        self._start_s = self.clock.now()
        self._channels = [Channel(scene, surface) for surface in self.surfaces]
        self._latches = [Latch(simulation, surface.at_rest()) for surface in self.surfaces]
        self._routes = routes(scene)
        self._places = [route(0.0) for route in self._routes]
        self.users = [np.array(place) for place in self._places]  # where each starts
        self._gains = [self._gains_at(place) for place in self._places]
        # A stream of its own, so that a design made with the same seed is independent of the noise.
        self._rng = np.random.default_rng([simulation.seed, 0x51A])
        self._static = [self._static_path(gains) for gains in self._gains]
        self._oscillators = [Oscillator(simulation, user) for user in range(len(self.users))]
        self._answers: list[deque[complex]] = [deque(maxlen=simulation.lag_slots + 1) for _ in self.users]
        self._lock = threading.RLock()

    @property
    def time_s(self) -> float:
        """Since the world began."""
        return self.clock.now() - self._start_s

    def position(self, user: int = 0, time_s: float | None = None) -> NDArray[Any]:
        """Where a user is, now or at `time_s` since the world began."""
        return np.array(self._routes[user](self.time_s if time_s is None else time_s))

    def move(self, user: int, position_m: ArrayLike | None) -> None:
        """Carry a user to a place with a static path of its own. With None, back to where the scene has it."""
        with self._lock:
            if position_m is None:
                self._routes[user] = routes(self.scene)[user]
            else:
                self._routes[user] = rest(self.scene, tuple(np.asarray(position_m, float).tolist()))
            self._places[user] = self._routes[user](self.time_s)
            self._gains[user] = self._gains_at(self._places[user])
            self._static[user] = self._static_path(self._gains[user])

    def hold(self, states: NDArray[Any], surface: int = 0) -> None:
        """Latch what a board decoded, in its own order and codes, on one surface."""
        responses = self.surfaces[surface].reflection(np.asarray(states))
        with self._lock:
            self._latches[surface].set(self.time_s, responses)

    def signal(self, user: int = 0) -> complex:
        """The present sample, without what is new in each one: noise and `phase_noise_deg`."""
        with self._lock:
            time_s, total = self.time_s, self._static[user]
            if not any(start <= time_s < end for start, end in self.scene.simulation.blockage_s):
                if (place := self._routes[user](time_s)) != self._places[user]:
                    self._places[user], self._gains[user] = place, self._gains_at(place, moving=True)
                for latch, gains in zip(self._latches, self._gains[user], strict=True):
                    total += complex(latch.seen(time_s) @ gains)
            return total * self._oscillators[user].phasor(time_s)

    def measure(self, user: int = 0) -> complex:
        simulation = self.scene.simulation
        with self._lock:
            sample = self.signal(user)
            if simulation.phase_noise_deg:
                sample *= cmath.exp(1j * math.radians(simulation.phase_noise_deg) * self._rng.standard_normal())
            if simulation.noise:
                sample += complex(*self._rng.standard_normal(2)) / math.sqrt(2)
            self._answers[user].append(sample)
            return self._answers[user][0]

    def slot_s(self) -> float:
        """How long the next sample takes."""
        simulation = self.scene.simulation
        if not simulation.slot_jitter:
            return simulation.slot_s
        with self._lock:
            return simulation.slot_s * (1 + simulation.slot_jitter * self._rng.uniform(-1, 1))

    def _gains_at(self, place: Point, moving: bool = False) -> list[NDArray[Any]]:
        return [channel.to(place, moving) for channel in self._channels]

    def _static_path(self, gains: list[NDArray[Any]]) -> complex:
        focused = sum(float(np.abs(part).sum()) for part in gains)
        return self.scene.simulation.static_path * focused * cmath.exp(2j * math.pi * self._rng.random())
