"""Scenes, commands and in-memory links for the device tests."""

import json
import socket
import subprocess
import sys
from collections import deque
from contextlib import contextmanager

import numpy as np
import pytest
import tomli_w

from rishil.cli.app import main
from rishil.model.scene import Scene
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import NativeBoard
from rishil_sim.emulators.native import NativeEmulator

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


def command_here(capsys, *arguments, status=0):
    """Runs `rishil` in this process, which spares its imports. Returns what it printed."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
        patch.setattr(sys, "argv", ["rishil", *map(str, arguments)])
        main()
    printed = capsys.readouterr()
    assert ended.value.code == status, printed
    return printed


def records(printed):
    return [json.loads(line) for line in printed.out.splitlines()]


@contextmanager
def started(command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def unserved_port():
    """A loopback port that is ours, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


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
