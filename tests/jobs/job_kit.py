"""A simulated bench whose true powers a test can ask for, and the program run in this process."""

import numpy as np

from processes import command_here, records
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil_sim.world import VirtualClock, World

BAND = {"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 11, "delay_s": 0}
NO_WALLS = {"room": None, "station_antenna": None, "receiver_antenna": None}


def lab(**truth):
    return scene_from_toml(template("lab"), "lab").replace(simulation={"receiver_antenna": "omni", **truth})


class Bench:
    """A board and a receiver in one. `failure` is raised in place of reading number `fail_at`."""

    def __init__(self, scene, power_only=False, fail_at=None, failure=KeyboardInterrupt):
        self.world, self.power_only = World(scene, VirtualClock()), power_only
        self.clock = self.world.clock
        self.played, self.readings, self._fail_at, self._failure = [], 0, fail_at, failure

    def apply(self, states):
        self.played.append(states)
        self.world.hold(states)

    def measure(self):
        if self.readings == self._fail_at:
            raise self._failure
        self.readings += 1
        self.clock.sleep(1e-3)
        return abs(self.world.measure()) if self.power_only else self.world.measure()

    def power_db(self, states=None):
        """Without noise, of `states` or of what the surface holds."""
        if states is not None:
            self.world.hold(states)
        return 10 * np.log10(np.mean(np.abs(self.world.signal()) ** 2))

    def best_db(self, best=max):
        """The best focus that rounds the true gains, at the middle frequency, over 72 overall phases."""
        (gains,), (surface,) = self.world.element_gains(), self.world.surfaces
        gains = np.atleast_2d(gains)[len(np.atleast_2d(gains)) // 2]
        turns = np.exp(2j * np.pi * np.arange(72) / 72)[:, None, None]
        profiles = (turns * gains[:, None] * surface.table).real.argmax(2)
        return best(self.power_db(profile.reshape(surface.described.rows, -1)) for profile in profiles)


def command(capsys, line, status=0):
    """What `rishil LINE` prints, as `out` and `err`."""
    return command_here(capsys, *(line.split() if isinstance(line, str) else line), status=status)


def json_lines(capsys, line):
    return records(command(capsys, f"{line} --json"))
