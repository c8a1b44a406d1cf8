"""The one world behind the emulated boards and receivers.

It sums element by element over exact distances, from the scene's raw numbers: it shares no mathematics with the
estimator, so that their agreement means something.
"""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.surface import Surface
from rishil.scheduler.devices import Clock, HostClock
from rishil_sim.motion import routes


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
        self.scene = scene
        self.clock = clock or HostClock()
        self._start_s = self.clock.now()
        self._routes = routes(scene)
        self._places = [route(0.0) for route in self._routes]
        self.users = [np.array(place) for place in self._places]  # where each starts
        self._elements = [_element_positions(surface) for surface in scene.surfaces]
        self._held = [_reflection(s, np.zeros((s.rows, s.columns), int)) for s in scene.surfaces]
        self._channels = [self._channel(user) for user in self.users]
        # A stream of its own, so that a design made with the same seed is independent of the noise.
        self._rng = np.random.default_rng([scene.simulation.seed, 0x51A])
        self._static = [
            scene.simulation.static_path
            * sum(np.abs(h).sum() for h in channel)
            * np.exp(2j * np.pi * self._rng.random())
            for channel in self._channels
        ]
        self._lock = threading.Lock()

    def hold(self, states: NDArray[Any], surface: int = 0) -> None:
        """Latch what a board decoded, in its own order and codes, on one surface."""
        wired, states = self.scene.surfaces[surface], np.asarray(states)
        if states.shape == wired.wiring.wire_shape(wired.rows, wired.columns):
            states = wired.wiring.from_wire(states, wired.rows, wired.columns)
        held = _reflection(wired, states)
        with self._lock:
            self._held[surface] = held

    @property
    def time_s(self) -> float:
        """Since the world began."""
        return self.clock.now() - self._start_s

    def position(self, user: int = 0, time_s: float | None = None) -> NDArray[Any]:
        """Where a user is, now or at `time_s` since the world began."""
        return np.array(self._routes[user](self.time_s if time_s is None else time_s))

    def signal(self, user: int = 0) -> complex:
        """The present sample, without the receiver's noise."""
        with self._lock:
            time_s = self.time_s
            if any(start <= time_s < end for start, end in self.scene.simulation.blockage_s):
                return complex(self._static[user])
            if (place := self._routes[user](time_s)) != self._places[user]:
                self._places[user], self._channels[user] = place, self._channel(np.array(place))
            return complex(
                self._static[user] + sum(w @ h for w, h in zip(self._held, self._channels[user], strict=True))
            )

    def measure(self, user: int = 0) -> complex:
        sample = self.signal(user)
        if self.scene.simulation.noise:
            with self._lock:
                sample += complex(*self._rng.standard_normal(2)) / 2**0.5
        return sample

    def _channel(self, user: NDArray[Any]) -> list[NDArray[Any]]:
        """For each surface, the gain from the base station through every element to `user`."""
        scene, source = self.scene, np.array(self.scene.base_station_m)
        gains = []
        for surface, elements in zip(scene.surfaces, self._elements, strict=True):
            legs = np.linalg.norm(source - surface.position_m) * np.linalg.norm(user - surface.position_m)
            amplitude = np.sqrt(scene.symbol_snr) * (scene.wavelength_m / (4 * np.pi)) ** 2 / legs
            path = np.linalg.norm(elements - source, axis=1) + np.linalg.norm(elements - user, axis=1)
            gains.append(amplitude * np.exp(-2j * np.pi * path / scene.wavelength_m))
        return gains


def _element_positions(surface: Surface) -> NDArray[Any]:
    normal = np.array(surface.normal) / np.linalg.norm(surface.normal)
    up = surface.up - normal * (normal @ np.array(surface.up))
    up /= np.linalg.norm(up)
    across = (np.arange(surface.columns) - (surface.columns - 1) / 2) * surface.pitch_m[0]
    down = ((surface.rows - 1) / 2 - np.arange(surface.rows)) * surface.pitch_m[1]
    grid = np.array(surface.position_m) + across[None, :, None] * np.cross(up, normal) + down[:, None, None] * up
    return grid.reshape(-1, 3)


def _reflection(surface: Surface, states: NDArray[Any]) -> NDArray[Any]:
    if states.shape != (surface.rows, surface.columns):
        raise InputError(f"states have shape {states.shape}, but the surface is {surface.rows} x {surface.columns}")
    if surface.state_count is None:
        return states.ravel().astype(complex)
    if states.dtype.kind not in "biu" or states.min() < 0 or states.max() >= surface.state_count:
        raise InputError(f"states must be whole numbers from 0 to {surface.state_count - 1}")
    states = states.astype(int)
    for row, column, state in surface.stuck:
        states[row, column] = state
    if surface.states:
        table = np.array([10 ** (db / 20) * np.exp(1j * np.pi * deg / 180) for db, deg in surface.states])
    else:
        table = np.exp(2j * np.pi * np.arange(surface.state_count) / surface.state_count)
    return table[states.ravel()]
