"""Tracking a carried receiver in the lab: accuracy, honesty, finding it, the link, the highest speeds, and the cost.

    python benchmarks/tracking.py [walkers] [resting] [finding] [link] [speeds] [cost]

The lab has true tolerances and no tape-measure error. Each run has another board and another path: straight legs
between random places, with sharp turns and stops, after a rest.
"""

import sys
import time
import tracemalloc
from dataclasses import dataclass
from itertools import islice

import numpy as np

import rishil
from rishil.estimator.motion import fastest_m_s
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.measurement import model_of

HORNS = scene_from_toml(template("lab"), "lab").replace(
    region={"min_m": [-1, 0.8, -0.5], "max_m": [1, 2.2, 0.5]},
    tolerances={"position_m": 0, "turn_deg": 0},
    simulation={"station_error_m": 0, "turn_error_deg": 0},
)
SWEPT = HORNS.replace(
    band={"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 21, "delay_s": 20e-9},
    simulation={"receiver_antenna": "omni"},
)
SEEDS = range(100, 108)  # the tracker was tuned on others
ELLIPSOID_95 = 7.81


@dataclass(frozen=True)
class Run:
    fixes: list[rishil.Fix]
    errors_m: np.ndarray  # (fixes, 3)

    @property
    def trusted(self) -> np.ndarray:
        return np.array([fix.trusted for fix in self.fixes])


def walking(scene: rishil.Scene, slot_s: float, speed_m_s: float, seed: int, rest_s: float = 1.0) -> rishil.Scene:
    rng = np.random.default_rng(seed)
    places = rng.uniform([-0.9, 0.9, -0.4], [0.8, 2.1, 0.4], (200, 3))
    time_s, path = rest_s, [[-1, *places[0]], [rest_s, *places[0]]]
    for place, leg_m in zip(places[1:], np.linalg.norm(np.diff(places, axis=0), axis=1), strict=True):
        for took_s in [leg_m / speed_m_s, rng.uniform(0.2, 0.8)][: 1 + (rng.random() < 0.3)]:
            time_s += took_s
            path.append([time_s, *place])
    truth = {"slot_s": slot_s, "path_m": np.array(path).tolist(), "seed": seed, "fault_seed": seed}
    return scene.replace(simulation=truth)


def followed(scene: rishil.Scene, count: int, **options: object) -> Run:
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        fixes = list(islice(rishil.track(scene, board, receiver, seed=scene.simulation.seed, **options), count))
        return Run(fixes, np.array([fix.position_m - receiver.world.position(0, fix.time_s) for fix in fixes]))


def figures(runs: list[Run]) -> tuple[float, float, float, float]:
    """The share of fixes that are trusted, from the first on. Of those: the share that hold the truth in their 95 %
    ellipsoid, and the median true and stated errors in mm."""
    good = [(fix, error) for run in runs for fix, error in zip(run.fixes, run.errors_m, strict=True) if fix.trusted]
    if not good:
        return 0.0, 0.0, np.nan, np.nan
    trusted = np.concatenate([run.trusted[run.trusted.argmax() :] for run in runs]).mean()
    inside = np.mean([error @ np.linalg.solve(fix.covariance_m2, error) < ELLIPSOID_95 for fix, error in good])
    return trusted, inside, *1e3 * np.median([(np.linalg.norm(error), fix.sigma_m) for fix, error in good], axis=0)


def show(name: str, runs: list[Run]) -> None:
    trusted, inside, true_mm, stated_mm = figures(runs)
    print(
        f"{name:44}{true_mm:6.1f} mm, stated {stated_mm:5.1f}; {trusted:.0%} trusted, {inside:.0%} inside", flush=True
    )


def walkers() -> None:
    for name, scene, slot_s, speed_m_s, slots, count in [
        ("swept", SWEPT, 0.02, 0.5, 5, 90),
        ("swept", SWEPT, 0.02, 1.0, 5, 90),
        ("swept", SWEPT, 0.005, 1.0, 40, 20),
        ("one tone, horns", HORNS, 0.001, 1.0, 40, 75),
    ]:
        runs = [followed(walking(scene, slot_s, speed_m_s, seed), count, slots=slots) for seed in SEEDS]
        show(f"{name}, {slot_s * 1e3:g} ms, {speed_m_s:g} m/s, {slots} slots", runs)


def resting() -> None:
    runs = [followed(walking(HORNS, 0.001, 1, seed, rest_s=1e4), 1000, slots=5) for seed in SEEDS[:2]]
    show("one tone, horns, at rest for 1,000 fixes", runs)


def finding() -> None:
    first_s, again_s = [], []
    for seed in SEEDS:
        run = followed(walking(SWEPT, 0.02, 0.3, seed, 0).replace(simulation={"blockage_s": [[4, 4.5]]}), 75, slots=5)
        right = run.trusted & (np.linalg.norm(run.errors_m, axis=1) < 0.1)
        out_s = 0.1 * (1 + np.flatnonzero(right))  # when each fix comes out
        first_s.append(out_s.min(initial=np.inf))
        again_s.append(out_s[out_s > 4.5].min(initial=np.inf) - 4.5)
    for name, times_s in (("walking at 0.3 m/s: found", first_s), ("after 0.5 s of blockage: found again", again_s)):
        print(f"{name} in {np.median(times_s):.1f} s, at most {max(times_s):.1f} s")


def link() -> None:
    """The true loss is that of each played profile against `rishil.focus` on the true place, in free space."""
    runs, true_db = [], []
    for seed in SEEDS[:4]:
        scene, played = walking(SWEPT, 0.02, 0.5, seed), []
        with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
            apply, world = board.apply, receiver.world
            board.apply = lambda states: (played.append((states, world.position())), apply(states))[1]  # noqa: B023
            fixes = list(islice(rishil.track(scene, board, receiver, slots=5, focus=True), 60))
            runs.append(Run(fixes, np.array([fix.position_m - world.position(0, fix.time_s) for fix in fixes])))
        for states, place in played[60::7]:
            signals = rishil.predict(scene, np.array([states, rishil.focus(scene, place)]), place)
            true_db.append(np.diff(10 * np.log10((np.abs(signals) ** 2).sum(1))).item())
    show("swept, 20 ms, 0.5 m/s, with focus", runs)
    said_db = np.median([fix.link_loss_db for run in runs for fix in run.fixes if fix.trusted])
    print(f"loss: {np.median(true_db):.1f} dB, {np.quantile(true_db, 0.95):.1f} dB at 95 %; reported {said_db:.1f} dB")


def speeds() -> None:
    """At multiples of the speed that `too_fast` names, for 1.5 m."""
    for name, scene in (("swept", SWEPT), ("one tone, horns", HORNS)):
        for slot_s in (0.005, 0.02, 0.05):
            limit_m_s, cells = fastest_m_s(model_of(scene), slot_s, 1.5), []
            for speed_m_s in limit_m_s * np.array([0.7, 1, 1.4]):
                options = {"slots": 4, "rate_hz": None, "max_speed_m_s": max(2 * speed_m_s, 2)}
                options["acceleration_m_s2"] = max(2 * speed_m_s**1.5, 2)
                runs = [followed(walking(scene, slot_s, speed_m_s, s, 50 * slot_s), 70, **options) for s in SEEDS[:3]]
                cells.append("{:.2f} m/s: {:.0%} trusted, {:.0%} inside, {:.0f} mm".format(speed_m_s, *figures(runs)))
            print(f"{name}, {slot_s * 1e3:g} ms:", "; ".join(cells), flush=True)


def cost() -> None:
    """Frames alternate with solves, since the machine's speed drifts. The simulator's own time is left out."""
    from speed import solve_s

    solve_s()
    for slot_s, speed_m_s, slots, frames in [(0.02, 0.5, 5, 20), (0.005, 1.0, 40, 3), (0.02, 0.5, 1, 40)]:
        scene, simulating_s, rows = walking(SWEPT, slot_s, speed_m_s, SEEDS[0]), [0.0], []
        with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:

            def measure(measure=receiver.measure, simulating_s=simulating_s):
                began_s, sample = time.process_time(), measure()
                simulating_s[0] += time.process_time() - began_s
                return sample

            receiver.measure = measure
            fixes = rishil.track(scene, board, receiver, slots=slots)
            list(islice(fixes, 120 // slots))
            for _ in range(12):
                began_s = time.process_time() - simulating_s[0]
                list(islice(fixes, frames))
                rows.append(((time.process_time() - simulating_s[0] - began_s) / (frames * slots), solve_s()))
            tracemalloc.start()
            held = [tracemalloc.get_traced_memory()[0] for _ in islice(fixes, 6 * frames)]
            tracemalloc.stop()
        ours_s, theirs_s = np.median(rows, axis=0)
        early, late = (max(part) / 1e6 for part in np.array_split(held, 2))
        took = f"{1e3 * ours_s:.2f} ms a slot, 1/{theirs_s / ours_s:.0f} of a solve"
        print(f"{slot_s * 1e3:g} ms, {slots} slots a fix: {took}; holds {early:.1f} MB, and later {late:.1f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (walkers, resting, finding, link, speeds, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()
