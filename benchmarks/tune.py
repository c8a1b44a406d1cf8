"""Received power against slots, for `tune` and for the greedy search, in the simulated lab with an omni receiver.

    python benchmarks/tune.py [--trials 20] [--plot tune.png]

Each trial is another board and another place. Powers are the true, noiseless ones of the profile that was left on.
"""

import argparse
import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import rishil
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil_sim.world import VirtualClock, World

SCRAMBLED = {"element_error_deg": 180}
NO_WALLS = {"room": None, "station_antenna": None, "receiver_antenna": None}
# Name, slots (0 for `focus`), power readings, changes to the lab, and the targets in dB: median, worst.
# In the room, the path that ignores the surface is as strong as the focus. Without it, a poor profile costs more.
CASES = [
    ("complex", 48, False, {}, (0.5, 3)),
    ("power", 96, True, {}, (0.5, 3)),
    ("scrambled, complex", 384, False, SCRAMBLED, (1, None)),
    ("scrambled, power", 384, True, SCRAMBLED, (1, None)),
    ("station 1.5 m off, complex", 64, False, {"base_station_m": (-0.5, 1.5, 0.4)}, (None, None)),
    ("no walls, scrambled, power", 384, True, NO_WALLS | SCRAMBLED, (1, None)),
    ("no walls, focus", 0, False, NO_WALLS, (0.5, 0.5)),
]
BUDGETS = [16, 32, 48, 96, 192, 384]


class Lab:
    """A board and a receiver in one."""

    def __init__(self, trial, power_only=False, **changes):
        user = np.random.default_rng(trial).uniform((-1, 0.8, -0.5), (1, 2.2, 0.5)).tolist()
        truth = {"receiver_antenna": "omni", "user_m": user, "seed": trial, "fault_seed": trial, **changes}
        self.scene = scene_from_toml(template("lab"), "lab").replace(simulation=truth)
        self.world, self.power_only = World(self.scene, VirtualClock()), power_only

    def apply(self, states):
        self.world.hold(states)

    def measure(self):
        return abs(self.world.measure()) if self.power_only else self.world.measure()

    def power_db(self, states):
        self.apply(states)
        return 20 * np.log10(abs(self.world.signal()))

    def best_db(self):
        """The best rounding of the true channel over 72 overall phases, then single flips until none helps."""
        (gains,), (off, on) = self.world.element_gains(), self.world.surfaces[0].table
        turns = np.exp(2j * np.pi * np.arange(72) / 72)
        states = max((((gains * (on - off) * turn).real > 0).reshape(16, 16) for turn in turns), key=self.power_db)
        best, before = self.power_db(states), -np.inf
        while best > before:
            before = best
            for element in np.ndindex(states.shape):
                states[element] ^= True
                if (power := self.power_db(states)) > best:
                    best = power
                else:
                    states[element] ^= True
        return best

    def tuned_db(self, slots, seed, **options):
        if not slots:
            return self.power_db(rishil.focus(self.scene, self.scene.simulation.user_m[0]))
        return self.power_db(rishil.tune(self.scene, self, self, slots, seed, **options).states)


def table(trials, first):
    print(f"dB below the best profile for the true channel, {trials} trials")
    print(f"{'':<28}{'slots':>6}{'median':>8}{'worst':>7}{'greedy':>8}{'CPU s':>7}")
    met = True
    for name, slots, power_only, changes, targets in CASES:
        short, spent_s = [], 0.0
        for trial in range(first, first + trials):
            lab = Lab(trial, power_only, **changes)
            began_s = time.process_time()
            tuned = lab.tuned_db(slots, trial)
            spent_s += time.process_time() - began_s
            greedy = lab.tuned_db(slots, trial, method="greedy") if slots else np.nan
            short.append(lab.best_db() - np.array([tuned, greedy]))
        (median, greedy), worst = np.median(short, 0), np.max(short, 0)[0]
        missed = any(target and value > target for value, target in zip((median, worst), targets, strict=True))
        print(
            f"{name:<28}{slots:>6}{median:>8.2f}{worst:>7.2f}{greedy:>8.1f}{spent_s / trials:>7.1f}", "MISSED" * missed
        )
        met &= not missed
    return met


def curves(trials, path):
    from rishil.report.canvas import BLUE, FAINT, INK, ORANGE, label_axes, new_figure, save

    figure = new_figure(10, 3.8)
    kinds = [("tune, complex samples", False, "best", BLUE), ("tune, power", True, "best", ORANGE)]
    for axes, minimize in zip(figure.subplots(1, 2), (False, True), strict=True):
        print(f"\nmedian dB over a plain surface, {'minimum' if minimize else 'maximum'}; slots: {BUDGETS}")
        for name, power_only, method, colour in [*kinds, ("greedy", True, "greedy", INK)]:
            labs = [Lab(trial, power_only) for trial in range(trials)]
            plain = np.array([lab.power_db(np.zeros((16, 16), int)) for lab in labs])
            gains = [[lab.tuned_db(n, 0, minimize=minimize, method=method) for lab in labs] - plain for n in BUDGETS]
            axes.semilogx(BUDGETS, np.median(gains, 1), "o-", color=colour, label=name)
            print(f"{name:<24}" + "".join(f"{gain:>7.1f}" for gain in np.median(gains, 1)))
        if not minimize:
            axes.axhline(
                np.median([lab.best_db() for lab in labs] - plain), ls="--", color=FAINT, label="best possible"
            )
            axes.legend(frameon=False, fontsize=9)
        axes.set_xticks(BUDGETS, map(str, BUDGETS))
        axes.minorticks_off()
        label_axes(
            axes, "the least power" if minimize else "the most power", "slots", "dB over a plain surface (median)"
        )
    save(figure, path, overwrite=True)
    print(f"wrote {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="for the table; the plot takes a quarter as many")
    parser.add_argument("--first", type=int, default=0, help="the first trial's seed")
    parser.add_argument("--plot", default="tune.png", help="the picture; '' for none")
    arguments = parser.parse_args()
    met = table(arguments.trials, arguments.first)
    if arguments.plot:
        curves(max(arguments.trials // 4, 1), arguments.plot)
    raise SystemExit(not met)
