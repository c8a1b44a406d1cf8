"""Scenes and in-memory links for the device tests."""

import sys
from collections import deque
from contextlib import closing, contextmanager

import numpy as np
import pytest
import tomli_w

from processes import command_here, started  # noqa: F401 (tests/calibration imports them from here)
from rishil.model.scene import Scene
from rishil.scheduler.loop import bench_of, play
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import NativeBoard
from rishil_drivers.bridge import Bridge
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.emulators.servers import repeating

FREE_PORT = "tcp://127.0.0.1:*"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals and signals")


def scene_of(**surface):
    return Scene.model_validate(
        {"carrier_hz": 5.53e9, "base_station_m": [1, 2, 0], "surface": surface, "simulation": {"user_m": [[1, 2, 1]]}}
    )


def random_profiles(count, rows=9, columns=16, bits=2):
    return np.random.default_rng(0).integers(2**bits, size=(count, rows, columns))


def profiles_for(scene, count):
    surface = scene.surface
    return np.random.default_rng(3).integers(surface.state_count, size=(count, surface.rows, surface.columns))


def saved(scene, folder):
    (folder / "scene.toml").write_text(tomli_w.dumps(scene.as_dict()))
    return folder / "scene.toml"


@contextmanager
def bridged(opener, scene, **options):
    """The address of `rishil serve`'s bridge, on a thread of this process."""
    bridge = Bridge(opener, Layout.of(scene.surface), FREE_PORT, **options)
    with closing(bridge), repeating(lambda: bridge.step(0.02)):
        yield f"zmq:{bridge.endpoint}"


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
    """A driver on its emulator. `shown` is everything that the surface has held."""

    def __init__(self, emulator_of, driver_of):
        self.shown = []
        self.emulator = emulator_of(self.shown.append)
        self.link = MemoryLink(self.emulator.feed)
        self.board = driver_of(self.link)

    def holds(self, states):
        return np.array_equal(self.shown[-1], states)


def native_rig(profiles=4, retry_s=1.0, **options):
    """A 9 x 16 2-bit board of the firmware protocol."""
    return Rig(
        lambda latch: NativeEmulator(latch, 9, 16, 2, profiles=profiles, largest_frame=48, clock=options.get("clock")),
        lambda link: NativeBoard(link, Layout(9, 16, 4), retry_s=retry_s, **options),
    )


def played(scene, board, receiver, profiles, journals=()):
    """The slots of these profiles, (T, rows, columns), from the real loop."""

    def strategy():
        yield (yield profiles.reshape(len(profiles), -1))[0]

    (slots,) = play(strategy(), bench_of(scene, board, receiver), journals)
    return slots
