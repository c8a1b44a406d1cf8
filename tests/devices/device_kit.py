"""Scenes and in-memory links for the device tests."""

from collections import deque

import numpy as np

from rishil.model.scene import Scene
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import NativeBoard
from rishil_sim.emulators.native import NativeEmulator


def scene_of(**surface):
    return Scene.model_validate(
        {"carrier_hz": 5.53e9, "base_station_m": [1, 2, 0], "surface": surface, "simulation": {"user_m": [[1, 2, 1]]}}
    )


def random_profiles(count, rows=9, columns=16, bits=2):
    return np.random.default_rng(0).integers(2**bits, size=(count, rows, columns))


class MemoryLink:
    """Hands what is sent to `feed`, which a test may swap for a faulty one."""

    name, advice, seconds_per_byte = "memory", "check the test", 0.0

    def __init__(self, feed):
        self.feed, self.sent, self.inbox = feed, [], deque()

    def send(self, data):
        self.sent.append(data)
        self.inbox.append(self.feed(data))

    def receive(self, timeout_s):
        return self.inbox.popleft() if self.inbox else b""

    def close(self):
        pass


class Rig:
    """A 9 x 16 2-bit native driver on its emulator. `shown` is everything that the surface has held."""

    def __init__(self, profiles=4, retry_s=1.0, **options):
        self.shown = []
        self.emulator = NativeEmulator(
            self.shown.append, 9, 16, 2, profiles=profiles, largest_frame=48, clock=options.get("clock")
        )
        self.link = MemoryLink(self.emulator.feed)
        self.board = NativeBoard(self.link, Layout(9, 16, 4), retry_s=retry_s, **options)

    def holds(self, states):
        return np.array_equal(self.shown[-1], states)
