"""The one world behind the emulated boards and receivers.

It sums element by element over exact distances, from the scene's raw numbers: it shares no mathematics with the
estimator, so that their agreement means something.
"""

import cmath
import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rishil.model.arrays import Array, ComplexArray, RealArray
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.scheduler.devices import Clock, HostClock
from rishil_sim.channel import Channel, Frequencies, SurfacePath
from rishil_sim.hardware import Point, hardware
from rishil_sim.motion import rest, routes
from rishil_sim.radio import Radio
from rishil_sim.replay import open_replay
from rishil_sim.static_path import StaticPath, random_static_path
from rishil_sim.timing import Latch, Oscillator

Sample = Any  # a complex number; or a complex array, (F,), in a scene with a band or where frequencies are asked for
_BETWEEN_RUNS_S = 5.0  # without a profile; longer than any computing within a run


class VirtualClock:
    """Time that passes when someone sleeps, and by `computing` times the processor time of the thread that uses it."""

    def __init__(self, computing: float = 0.0) -> None:
        self._now_s, self._computing = 0.0, computing
        self._charged_s: float | None = None  # up to when; None before the first slot, and while nothing is charged

    def now(self) -> float:
        if self._computing and self._charged_s is not None:
            earlier_s, self._charged_s = self._charged_s, time.thread_time()
            self._now_s += self._computing * max(self._charged_s - earlier_s, 0)
        return self._now_s

    def sleep(self, seconds: float) -> None:
        self._now_s += seconds

    @contextmanager
    def uncharged(self) -> Iterator[None]:
        """For the simulator's own work, which a real bench does not wait for."""
        self.now()
        self._charged_s = None
        try:
            yield
        finally:
            self._charged_s = time.thread_time()


@dataclass(eq=False)
class _Link:
    """What reaches one user at one set of frequencies, for as long as the user stays at `place`."""

    place: Point
    over_surfaces: list[SurfacePath]
    past_surfaces: ComplexArray | float


class World:
    """Truth comes from `scene.simulation`. Samples are in units of the noise's standard deviation. Thread-safe."""

    def __init__(self, scene: Scene, clock: Clock | None = None) -> None:
        simulation = scene.simulation
        self.scene = scene
        self.clock = clock or HostClock()
        self.surfaces = hardware(scene)
        self._start_s = self.clock.now()
        self._walk_from_s = 0.0  # when the routes and the blockages begin
        self._last_held_s: float | None = None  # None unless they begin anew with each run
        self._lock = threading.RLock()
        self._latches = [Latch(simulation, surface.at_rest()) for surface in self.surfaces]

        self._replay = open_replay(simulation)
        self._own: Frequencies = tuple(scene.band.frequencies_hz.tolist()) if scene.band else None
        self._channel = Channel(scene, self.surfaces, self._replay, self._own)
        self._other: tuple[Frequencies, Channel] | None = None  # the last other sweep that was asked for
        self._links: dict[tuple[int, Channel], _Link] = {}

        self._scene_routes = routes(scene, self._replay.default_place if self._replay else None)
        self._routes = list(self._scene_routes)
        self.users = [np.array(route(0.0)) for route in self._routes]  # where each starts
        # A stream of its own, so that a design made with the same seed is independent of the noise.
        self._rng = np.random.default_rng([simulation.seed, 0x51A])
        self._static: dict[int, StaticPath] = {}
        self._static_at: dict[tuple[int, Channel], ComplexArray] = {}
        for user, route in enumerate(self._routes):
            self._arrive(user, route(0.0))
        self._oscillators = [Oscillator(simulation, user) for user in range(len(self.users))]
        self._radios = [Radio(scene, user) for user in range(len(self.users))]
        self._answers: list[deque[Sample]] = [deque(maxlen=simulation.lag_slots + 1) for _ in self.users]

    @property
    def time_s(self) -> float:
        """Since the world began."""
        return self.clock.now() - self._start_s

    @property
    def station_m(self) -> RealArray:
        """Where the base station really is."""
        return np.array(self._channel.station.place_m)

    def position(self, user: int = 0, time_s: float | None = None) -> RealArray:
        """Where a user is, now or at `time_s` since the world began."""
        return np.array(self._place(user, self.time_s if time_s is None else time_s))

    def move(self, user: int, position_m: ArrayLike | None) -> None:
        """Carry a user to a place with a static path of its own. With None, back to where the scene has it."""
        with self._lock:
            if position_m is None:
                route = self._scene_routes[user]
            else:
                route = rest(self.scene, tuple(np.asarray(position_m, float).tolist()))
            self._arrive(user, route(self.time_s))
            self._routes[user] = route

    def hold(self, states: Array, surface: int = 0) -> None:
        """Latch what a board decoded, in its own order and codes, on one surface."""
        responses = self.surfaces[surface].reflection(np.asarray(states))
        with self._lock:
            self._latches[surface].set(self.time_s, responses)
            if self._last_held_s is not None:
                if self.time_s - self._last_held_s > _BETWEEN_RUNS_S:
                    self._walk_from_s = self.time_s
                self._last_held_s = self.time_s

    def walk_with_each_run(self) -> None:
        """For a world that waits for its clients: the user stays at the start of its route until a profile is set, and
        starts again from there with the first profile after a long silence."""
        with self._lock:
            self._walk_from_s, self._last_held_s = math.inf, -math.inf

    def signal(self, user: int = 0, frequencies_hz: ArrayLike | None = None) -> Sample:
        """The present sample, without what is new in each one: noise and `phase_noise_deg`.

        It is at the scene's carrier, or over its band, unless `frequencies_hz`, (F,), asks for others. The level at
        one frequency does not depend on how many are asked for.
        """
        simulation = self.scene.simulation
        with self._lock:
            time_s, channel = self.time_s, self._channel_at(frequencies_hz)
            link = self._link(user, channel, self._place(user, time_s))
            total: Sample = self._static_path(user, channel) + link.past_surfaces
            blocked = simulation.blockage_s and any(
                start <= time_s - self._walk_from_s < end for start, end in simulation.blockage_s
            )
            if not blocked:
                for latch, path in zip(self._latches, link.over_surfaces, strict=True):
                    total = total + path.signal(latch.seen(time_s))
            total = total * (channel.cables * self._oscillators[user].phasor(time_s))
        if simulation.conjugate:
            total = total.conjugate()
        return total if total.ndim else complex(total)

    def measure(self, user: int = 0, frequencies_hz: ArrayLike | None = None) -> Sample:
        """`signal` as a receiver reports it: with noise of variance 1, the radio's faults, and `lag_slots` late."""
        simulation = self.scene.simulation
        with self._lock:
            sample = self.signal(user, frequencies_hz)
            if simulation.phase_noise_deg:
                sample *= cmath.exp(1j * math.radians(simulation.phase_noise_deg) * self._rng.standard_normal())
            if simulation.noise:
                sample += self._noise(sample) / math.sqrt(2)
            sample = self._radios[user].reported(sample, self._channel_at(frequencies_hz).frequencies_hz, self.time_s)
            answers = self._answers[user]
            answers.append(sample)
            return answers[0] if isinstance(answers[0], complex) else answers[0].copy()

    def element_gains(self, user: int = 0) -> list[ComplexArray]:
        """For each surface, the true gain from the station over each element to a user: (M,), or (F, M) with a band.
        Without coupling, `signal` is these times the elements' responses, plus what ignores the surface."""
        with self._lock:
            link = self._link(user, self._channel, self._place(user, self.time_s))
            return [path.gains * np.asarray(self._channel.cables)[..., None] for path in link.over_surfaces]

    def slot_s(self) -> float:
        """How long the next sample takes."""
        simulation = self.scene.simulation
        if not simulation.slot_jitter:
            return simulation.slot_s
        with self._lock:
            return simulation.slot_s * (1 + simulation.slot_jitter * self._rng.uniform(-1, 1))

    def _place(self, user: int, time_s: float) -> Point:
        return self._routes[user](max(time_s - self._walk_from_s, 0.0))

    def _noise(self, like: Sample) -> Sample:
        """Complex Gaussian values with a variance of 1 in each part."""
        if isinstance(like, complex):
            return complex(*self._rng.standard_normal(2))
        return self._rng.standard_normal(2 * len(like)).view(complex)

    def _channel_at(self, frequencies_hz: ArrayLike | None) -> Channel:
        if frequencies_hz is None:
            return self._channel
        array = np.array(frequencies_hz, float, ndmin=1)
        if array.ndim != 1 or not len(array) or not ((array > 0) & np.isfinite(array)).all():
            raise InputError("`frequencies_hz` must be a list of positive frequencies")
        wanted = tuple(array.tolist())
        if wanted == self._own:
            return self._channel
        if self._other is None or self._other[0] != wanted:
            self._other = wanted, Channel(self.scene, self.surfaces, self._replay, wanted)
            self._links = {key: link for key, link in self._links.items() if key[1] is self._channel}
            self._static_at.clear()
            for answers in self._answers:  # a receiver that is set up anew keeps no old sweep
                answers.clear()
        return self._other[1]

    def _link(self, user: int, channel: Channel, place: Point, afresh: bool = False) -> _Link:
        link = self._links.get((user, channel))
        if afresh or link is None or link.place != place:
            moving = link is not None and not afresh
            link = _Link(place, channel.over_surfaces(place, moving), channel.past_surfaces(place))
            self._links[user, channel] = link
        return link

    def _arrive(self, user: int, place: Point) -> None:
        """Put a user down at `place`, and draw the static path that it has there."""
        link = self._link(user, self._channel, place, afresh=True)
        level = self.scene.simulation.static_path
        if level:
            level *= sum(float(np.abs(path.gains).sum(-1).mean()) for path in link.over_surfaces)
        distance_m = math.dist(place, self._channel.station.place_m)
        self._static[user] = random_static_path(level, distance_m, self.scene.band is not None, self._rng)
        self._static_at.clear()

    def _static_path(self, user: int, channel: Channel) -> ComplexArray:
        if (user, channel) not in self._static_at:
            self._static_at[user, channel] = self._static[user].at(channel.frequencies_hz - self.scene.carrier_hz)
        return self._static_at[user, channel]
