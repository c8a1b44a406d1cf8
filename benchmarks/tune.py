"""`tune` beside the usual searches, in the simulated lab with omni receivers.

    python benchmarks/tune.py [power] [readings] [goals] [honesty] [--trials 10] [--plot tune.png]

Each trial is another board and other places. Powers are the true, noiseless ones of the profile that was left on. The
searches that it is compared with are written out here, and spend no slot on checking their result.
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

PLAIN = np.zeros((16, 16), int)
BAND = {"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 21, "delay_s": 0}
SCRAMBLED = {"element_error_deg": 180}
NO_WALLS = {"room": None, "station_antenna": None, "receiver_antenna": None}
# Round a corner the receiver sees neither the station nor the surface, and gets only the walls' echoes of the surface.
CORNER = {"line_of_sight_loss_db": 40, "direct_loss_db": 20}
WHOLE_DB, NOISY = {"reading_step_db": 1}, {"reading_step_db": 1, "reading_noise_db": 2}
# Name, slots (0 for `focus`), the lab, and the targets in dB: median, worst.
# In the room, the path that ignores the surface is as strong as the focus. Without it, a poor profile costs more.
POWER = [
    ("complex", 48, {}, (0.5, 3)),
    ("power", 96, {"power_only": True}, (0.5, 3)),
    ("no region, complex", 128, {"region": False}, (1, 1)),
    ("no region, whole dB", 128, {"region": False} | WHOLE_DB, (1, 1)),
    ("station 1.5 m off, complex", 64, {"base_station_m": (-0.5, 1.5, 0.4)}, (None, None)),
    ("scrambled, complex", 384, SCRAMBLED, (1, None)),
    ("scrambled, power", 384, {"power_only": True} | SCRAMBLED, (1, None)),
    ("no walls, scrambled, power", 384, {"power_only": True} | NO_WALLS | SCRAMBLED, (1, None)),
    ("no walls, focus", 0, NO_WALLS, (0.5, 0.5)),
]
READINGS = {
    "in sight": WHOLE_DB,
    "in sight, noisy": NOISY,
    "corner": CORNER | WHOLE_DB,
    "corner, noisy": CORNER | NOISY,
}
BUDGETS = [16, 32, 48, 96, 192, 384]


def weakest(samples):
    return np.min(abs(samples) ** 2, (-2, -1))


def first_over_second(samples):
    return abs(samples[..., 0, 0]) ** 2 / abs(samples[..., 1, 0]) ** 2


GOALS = [
    ("weaker of two users", {"users": 2}, "weakest", weakest),
    ("worst subcarrier", {"band": BAND}, "weakest", weakest),
    ("one user over another", {"users": 2}, first_over_second, first_over_second),
]


class Listener:
    def __init__(self, world, user, power_only):
        self.world, self.user, self.power_only = world, user, power_only

    def measure(self):
        sample = self.world.measure(self.user)
        return abs(sample) if self.power_only else sample


class Lab:
    """A board, with its `receivers`."""

    def __init__(self, trial, power_only=False, users=1, band=None, region=True, tx_power_dbm=0, **changes):
        places = np.random.default_rng(trial).uniform((-1, 0.8, -0.5), (1, 2.2, 0.5), (users, 3)).tolist()
        truth = {"receiver_antenna": "omni", "user_m": places, "seed": trial, "fault_seed": trial, **changes}
        scene = scene_from_toml(template("lab"), "lab").replace(simulation=truth, band=band, tx_power_dbm=tx_power_dbm)
        self.scene, self.world, self.trial = (
            scene if region else scene.replace(region=None),
            World(scene, VirtualClock()),
            trial,
        )
        self.receivers = [Listener(self.world, n, power_only or scene.simulation.reads_power) for n in range(users)]

    def apply(self, states):
        self.world.hold(states)

    def reading_db(self, states):
        self.apply(states)
        return 20 * np.log10(abs(self.receivers[0].measure()))

    def signal(self, states):
        """Without noise, (receivers, points)."""
        self.apply(states)
        return np.array([np.atleast_1d(self.world.signal(user)) for user in range(len(self.receivers))])

    def power_db(self, states):
        return 10 * np.log10(np.mean(abs(self.signal(states)) ** 2))

    def best_db(self, score=weakest):
        """A search on the true channel. The best four of 200 focuses, each on a random mixture of the receivers and
        frequencies, are improved by single flips until none helps."""
        rng, (off, on) = np.random.default_rng(0), self.world.surfaces[0].table
        gains = np.vstack([self.world.element_gains(user)[0] for user in range(len(self.receivers))]) * (on - off)
        mixtures = rng.normal(size=(200, len(gains), 2)) @ [1, 1j]
        starts = sorted(((mixtures @ gains).real > 0).reshape(-1, 16, 16), key=lambda s: -score(self.signal(s)))
        reached = []
        for states in starts[: 4 if len(gains) > 1 else 1]:
            best, before = score(self.signal(states)), -np.inf
            while best > before:
                before = best
                for element in np.ndindex(states.shape):
                    states[element] ^= True
                    if (tried := score(self.signal(states))) > best:
                        best = tried
                    else:
                        states[element] ^= True
            reached.append(best)
        return 10 * np.log10(max(reached))

    def tuned(self, slots, **options):
        return rishil.tune(self.scene, self, self.receivers, slots, self.trial, **options)

    def sample_mean(self, slots):
        states = np.random.default_rng(self.trial).integers(2, size=(slots, 16, 16))
        levels_db = np.array([self.reading_db(each) for each in states])
        return (np.tensordot(levels_db - levels_db.mean(), states, 1) > 0).astype(int)

    def rows_and_columns(self, slots):
        best, best_db = PLAIN, self.reading_db(PLAIN)
        for slot in range(slots - 1):
            tried = best.copy()
            (tried.T if slot % 32 < 16 else tried)[slot % 16] ^= 1
            if (level_db := self.reading_db(tried)) > best_db:
                best, best_db = tried, level_db
        return best


def shortfalls(trials, slots, changes):
    """Below the best profile in dB, (trials, 3): `tune`, the sample mean, rows and columns. And the CPU time of one."""
    rows, spent_s = [], 0.0
    for lab in (Lab(trial, **changes) for trial in trials):
        began_s = time.process_time()
        tuned = lab.tuned(slots).states if slots else rishil.focus(lab.scene, lab.scene.simulation.user_m[0])
        spent_s += time.process_time() - began_s
        others = [
            lab.power_db(search(slots)) if slots else np.nan for search in (lab.sample_mean, lab.rows_and_columns)
        ]
        rows.append(lab.best_db() - np.array([lab.power_db(tuned), *others]))
    return np.array(rows), spent_s / len(rows)


def compared(name, slots, short, cpu_s, missed):
    (median, mean, lines), worst = np.median(short, 0), short[:, 0].max()
    print(f"{name:<28}{slots:>6}{median:>8.2f}{worst:>7.2f}{mean:>13.1f}{lines:>14.1f}{cpu_s:>7.1f}", "MISSED" * missed)
    return not missed


def heading():
    print("\ndB below the best profile for the true channel; the other two searches are medians")
    print(f"{'':<28}{'slots':>6}{'median':>8}{'worst':>7}{'sample mean':>13}{'rows-columns':>14}{'CPU s':>7}")


def power(trials):
    heading()
    for name, slots, changes, targets in POWER:
        short, cpu_s = shortfalls(trials, slots, changes)
        reached = np.median(short[:, 0]), short[:, 0].max()
        missed = any(target and value > target for value, target in zip(reached, targets, strict=True))
        yield compared(name, slots, short, cpu_s, missed)


def readings(trials):
    heading()
    for name, changes in READINGS.items():
        for slots in (64, 256, 1024):
            short, cpu_s = shortfalls(trials, slots, changes)
            yield compared(f"whole dB, {name}", slots, short, cpu_s, bool(np.median(short, 0).argmin()))


def goals(trials):
    print("\ndB below a search on the true channel, and the error of the channel on 64 unplayed random profiles")
    print(f"{'':<28}{'slots':>6}{'median':>8}{'worst':>7}{'error, median':>15}{'worst':>7}{'CPU s':>7}")
    unplayed = np.random.default_rng(2**31).integers(2, size=(64, 16, 16))
    for name, changes, goal, score in GOALS:
        labs = [Lab(trial, **changes) for trial in trials]
        best_db = np.array([lab.best_db(score) for lab in labs])
        for slots in (96, 384):
            began_s = time.process_time()
            results = [(lab, lab.tuned(slots, goal=goal)) for lab in labs]
            cpu_s = (time.process_time() - began_s) / len(labs)
            short = best_db - [10 * np.log10(score(lab.signal(tuned.states))) for lab, tuned in results]
            errors_db = [prediction_error_db(lab, tuned.channel, unplayed) for lab, tuned in results]
            missed = slots == 384 and bool(np.median(short) > 0.5 or np.median(errors_db) > -15)
            figures = f"{np.median(short):>8.2f}{short.max():>7.2f}{np.median(errors_db):>15.1f}{max(errors_db):>7.1f}"
            print(f"{name:<28}{slots:>6}{figures}{cpu_s:>7.1f}", "MISSED" * missed)
            yield not missed


def prediction_error_db(lab, channel, states):
    """Relative to the part of the samples that changes with the profile."""
    true = np.array([lab.signal(each) for each in states])
    return 10 * np.log10(np.mean(abs(channel.predict(states) - true) ** 2) / np.mean(true.var(0)))


def honesty(trials):
    """Five runs of 64 slots for each trial."""
    seeds = range(5 * trials[0], 5 * trials[-1] + 5)
    print(f"\n{len(seeds)} runs each{'':<22}{'no warning':>11}{'within two error bars':>23}{'median bar, dB':>16}")
    for name, changes, goal in [
        ("transmitter off", {"tx_power_dbm": -200}, "power"),
        ("transmitter off, null", {"tx_power_dbm": -200}, "null"),
        ("complex", {}, "power"),
        ("weak signal", {"tx_power_dbm": -45}, "power"),
        ("whole dB", WHOLE_DB, "power"),
        ("whole dB, noisy", NOISY, "power"),
        ("null, horn", {"receiver_antenna": "horn"}, "null"),
    ]:
        results = [(lab, lab.tuned(64, goal=goal)) for lab in (Lab(seed, **changes) for seed in seeds)]
        silent = np.mean([not tuned.warnings for _, tuned in results])
        errors = [(lab.power_db(t.states) - lab.power_db(PLAIN) - t.gain_db) / t.gain_error_db for lab, t in results]
        within, bar_db = np.mean(np.abs(errors) < 2), np.median([tuned.gain_error_db for _, tuned in results])
        missed = bool(silent > 0.01 if "off" in name else within < 0.9)
        print(f"{name:<34}{silent:>11.0%}{within:>23.0%}{bar_db:>16.2f}", "MISSED" * missed)
        yield not missed


def curves(trials, path):
    from rishil.report.canvas import BLUE, FAINT, INK, ORANGE, label_axes, new_figure, save

    figure = new_figure(10, 3.8)
    kinds = [("tune, complex samples", False, "best", BLUE, "o-"), ("tune, power", True, "best", ORANGE, "o-")]
    kinds += [("rows and columns", True, "rows-columns", INK, "o-"), ("sample mean", True, "sample-mean", INK, "s:")]
    for axes, goal in zip(figure.subplots(1, 2), ("power", "null"), strict=True):
        for name, power_only, method, colour, style in kinds:
            labs = [Lab(trial, power_only) for trial in trials]
            plain = np.array([lab.power_db(PLAIN) for lab in labs])
            levels = [[lab.power_db(lab.tuned(n, goal=goal, method=method).states) for lab in labs] for n in BUDGETS]
            axes.semilogx(BUDGETS, np.median(levels - plain, 1), style, color=colour, label=name)
        if goal == "power":
            best = np.median([lab.best_db() for lab in labs] - plain)
            axes.axhline(best, ls="--", color=FAINT, label="best possible")
        else:
            axes.legend(handles=figure.axes[0].lines, frameon=False, fontsize=9)
        axes.set_xticks(BUDGETS, map(str, BUDGETS))
        axes.minorticks_off()
        label_axes(
            axes, f"the {'most' if goal == 'power' else 'least'} power", "slots", "dB over a plain surface (median)"
        )
    save(figure, path, overwrite=True)
    print(f"wrote {path}")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (power, readings, goals, honesty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all, unless --plot is given")
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--first", type=int, default=100, help="the first trial's seed; constants were set on 0 to 9")
    parser.add_argument("--plot", help="draw the power against the slots")
    arguments = parser.parse_args()
    chosen = range(arguments.first, arguments.first + arguments.trials)
    met = [row for name in arguments.tables or ([] if arguments.plot else tables) for row in tables[name](chosen)]
    if arguments.plot:
        curves(chosen, arguments.plot)
    raise SystemExit(not all(met))
