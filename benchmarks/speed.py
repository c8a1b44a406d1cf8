"""Speed and memory on one thread, as ratios to one cvxpy build and solve of the paper's reduced program.

    python benchmarks/speed.py [growth] [calls] [benches] [pymanopt] [scaling] [setup]

Each call is at a new position, alternates with a solve, and is timed in processor time. Medians are shown.
"""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from benches import DESK_USERS
from benches import rows as bench_rows
from threadpoolctl import threadpool_limits

import rishil
from calibration import BAND, TAPE_M, calibrated, lab
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.measurement import model_of
from rishil.optimizer.paper_variants import unconstrained

PAPER = scene_from_toml(template("paper"), "paper")
WALK = {"user_m": [], "circle": {"centre_m": [0, 3, 0.5], "radius_m": 0.95, "speed_m_s": 1}, "slot_s": 1e-4}
RUN = "rishil.run(scene, rishil.open_board('sim', scene), rishil.open_receiver('sim', scene))"
SHARED = Path(__file__).resolve().parents[2] / "shared"
RNG = np.random.default_rng(0)


def somewhere(y: float = 2) -> np.ndarray:
    return np.array([1, y, 1]) + RNG.uniform(-0.2, 0.2, 3)


def timed(call: Callable[[], object]) -> tuple[float, object]:
    began = time.process_time()
    result = call()
    return time.process_time() - began, result


def solve_s() -> float:
    at = somewhere()
    return timed(lambda: unconstrained(model_of(PAPER), at, 40))[0]


class Devices:
    """The simulator, with a count of the time that it takes, which is not rishil's."""

    def __init__(self, scene: rishil.Scene = PAPER, **simulation: object) -> None:
        scene = scene.replace(simulation=simulation)
        self._board, self._receiver = rishil.open_board("sim", scene), rishil.open_receiver("sim", scene)
        self.clock, self.spent_s = self._receiver.clock, 0.0

    def apply(self, states: np.ndarray) -> None:
        self.spent_s += timed(lambda: self._board.apply(states))[0]

    def measure(self) -> complex:
        seconds, sample = timed(self._receiver.measure)
        self.spent_s += seconds
        return sample


# Each case gives its time, and its error or PEB over the limit.


def bound() -> tuple[float, float]:
    places = [somewhere() for _ in range(20)]
    return timed(lambda: [rishil.bound(PAPER, at) for at in places])[0] / len(places), 1.0


def design(radius: float) -> tuple[float, float]:
    at = somewhere()
    seconds, plan = timed(lambda: rishil.design(PAPER, at, radius))
    return seconds, plan.peb_m / rishil.bound(PAPER, at)


def locate() -> tuple[float, float]:
    at = somewhere()
    user = at + RNG.uniform(-0.025, 0.025, 3)
    plan, devices = rishil.design(PAPER, at, 0.05), Devices(user_m=[user.tolist()], seed=int(RNG.integers(2**31)))
    samples = [devices.apply(states) or devices.measure() for states in plan.states]
    seconds, fix = timed(lambda: rishil.locate(PAPER, plan.states, samples, at=at, radius=0.05))
    return seconds, np.linalg.norm(fix.position_m - user) / rishil.bound(PAPER, user)


def cold_start(y: float, scene: rishil.Scene = PAPER) -> tuple[float, float]:
    user = somewhere(y)
    seconds, error_m = cold_start_at(scene, user, user_m=[user.tolist()])
    return seconds, error_m / rishil.bound(scene, user)


def cold_start_at(scene: rishil.Scene, truth: np.ndarray, **simulation: object) -> tuple[float, float]:
    """The time of a cold start without the simulator's, and its error in m."""
    seed = int(RNG.integers(2**31))
    devices = Devices(scene, seed=seed, **simulation)
    seconds, fix = timed(lambda: rishil.run(scene, devices, devices, seed=seed))
    return seconds - devices.spent_s, float(np.linalg.norm(fix.position_m - truth))


def tracking(**simulation: object) -> Callable[[], tuple[float, float]]:
    devices = Devices(**WALK, **simulation)
    fixes = rishil.track(PAPER, devices, devices)
    list(islice(fixes, 10))

    def update() -> tuple[float, float]:
        before_s = devices.spent_s
        seconds, fix = timed(lambda: next(fixes))
        user = devices._receiver.world.position(0, fix.time_s)
        return seconds - (devices.spent_s - before_s), np.linalg.norm(fix.position_m - user) / rishil.bound(PAPER, user)

    return update


def square(side: int) -> rishil.Scene:
    return PAPER.replace(surface={"rows": side, "columns": side})


def growth() -> None:
    """How the cost of a cold start grows. Each case alternates with its baseline, since the machine's speed drifts."""

    def usual_s() -> float:
        return cold_start(2)[0]

    nobody = PAPER.replace(tx_power_dbm=-100)
    band = PAPER.replace(band={"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 201})
    cases = [  # name, case, baseline, runs, what it must reach, and the goal
        ("32 x 32, in solves", partial(cold_start, 2), solve_s, 31, 2, 1),
        ("64 x 64, over 32 x 32", partial(cold_start, 2, square(64)), usual_s, 11, 8, 4),
        ("100 x 100, over 32 x 32", partial(cold_start, 2, square(100)), usual_s, 7, 30, 10),
        ("nobody there, over a user who is", partial(cold_start, 2, nobody), usual_s, 15, 3, 1.5),
        ("201 points, over one frequency", partial(cold_start, 2, band), usual_s, 11, 10, 3),
        ("a lost track's frame, in solves", tracking(blockage_s=[[0.2, 1e3]]), solve_s, 31, "", ""),
    ]
    print(f"{'':36}{'ms':>9}{'ratio':>8}{'must':>7}{'goal':>7}")
    for name, case, baseline, runs, must, goal in cases:
        case(), baseline()  # imports and the scene's set-up
        ours, theirs = np.median([(case()[0], baseline()) for _ in range(runs)], axis=0)
        print(f"{name:36}{1e3 * ours:9.0f}{ours / theirs:8.1f}{must:>7}{goal:>7}", flush=True)
    seconds, megabytes = fresh(
        f"scene = scene.replace(surface=dict(rows=256, columns=256)); fix = {RUN};"
        "assert fix.trusted and abs(fix.position_m - (1, 2, 1)).max() < 1e-3"
    )
    ratio = seconds / np.median([usual_s() for _ in range(11)])
    print(f"{'256 x 256, over 32 x 32':36}{1e3 * seconds:9.0f}{ratio:8.0f}{'2 GB':>7}{64:7}   {megabytes:.0f} MB")


def calls() -> None:
    cases = {
        "bound": (bound, 30),
        "design, point": (lambda: design(0.0), 60),
        "design, 0.5 m ball": (lambda: design(0.5), 10),
        "locate, 5 cm prior": (locate, 40),
        "cold start, y = 2": (lambda: cold_start(2), 30),
        "cold start, y = 10": (lambda: cold_start(10), 30),
        "tracking update": (tracking(), 60),
    }
    print(f"{'':22}{'ms':>9}{'solve ms':>10}{'solves':>9}{'faster':>9}{'RMS / limit':>13}")
    for name, (case, count) in cases.items():
        case(), solve_s()  # imports and the scene's set-up
        rows = np.array([(*case(), solve_s()) for _ in range(count)])
        ours, _, solve = np.median(rows, axis=0)
        accuracy = np.sqrt((rows[:, 1] ** 2).mean())
        print(f"{name:22}{1e3 * ours:9.2f}{1e3 * solve:10.1f}{ours / solve:9.3f}{solve / ours:9.1f}{accuracy:13.2f}")


def benches() -> None:
    """Cold starts on the ideal scene, on a calibrated swept bench in a room, and on a room's measured channel."""
    sweep, truth = BAND | {"points": 21}, {"receiver_antenna": "omni", "delay_s": 20e-9}
    swept = calibrated(lab(0, truth, sweep), error_m=TAPE_M).scene

    def simulated(scene: rishil.Scene, user: np.ndarray) -> tuple[float, float]:
        return cold_start_at(scene, user, user_m=[user.tolist()])

    cases = {
        "ideal, one frequency": (lambda: simulated(PAPER, somewhere()), 21),
        "calibrated, swept, in a room": (lambda: simulated(swept, RNG.uniform(*DESK_USERS)), 21),
    }
    if room := dict(bench_rows(SHARED)).get("measured room"):
        cases["measured room (room.npz)"] = partial(cold_start_at, *room(0)), 5
    print(f"{'a cold start':30}{'ms':>9}{'solve ms':>10}{'solves':>9}{'error mm':>10}")
    for name, (case, count) in cases.items():
        case(), solve_s()  # imports and the scene's set-up
        ours, error_m, solve = np.median([(*case(), solve_s()) for _ in range(count)], axis=0)
        print(f"{name:30}{1e3 * ours:9.0f}{1e3 * solve:10.1f}{ours / solve:9.2f}{1e3 * error_m:10.1f}", flush=True)


def scaling() -> None:
    def cost(rows: int, columns: int, slots: int, radius: float) -> np.ndarray:
        scene = PAPER.replace(surface={"rows": rows, "columns": columns})
        seconds = min(timed(lambda: rishil.design(scene, somewhere(), radius, slots))[0] for _ in range(3))
        tracemalloc.start()
        rishil.design(scene, somewhere(), radius, slots)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    for name, radius in (("point", 0.0), ("0.5 m ball", 0.5)):
        base = cost(32, 32, 40, radius)
        for what, size in (("elements", (80, 128, 40)), ("slots", (32, 32, 400))):
            slower, larger = cost(*size, radius) / base
            print(f"{name}, ten times the {what}: {slower:.1f} times the time, {larger:.1f} times the memory")
    seconds, megabytes = fresh(
        "rishil.design(scene.replace(surface={'rows': 128, 'columns': 128}), (1, 2, 1), 0.5)",
    )
    print(f"128 x 128, 0.5 m ball: {seconds:.1f} s, {megabytes:.0f} MB in all")


def setup() -> None:
    seconds, megabytes = fresh(RUN)
    print(f"imports, set-up and a first cold start: {seconds:.2f} s, {megabytes:.0f} MB in all")


def fresh(statement: str) -> tuple[float, float]:
    """Processor time and peak memory of a new process that runs `statement`. Linux only."""
    program = (
        "import resource, time, threadpoolctl, rishil, rishil.files.scene as s, rishil.files.templates as t;"
        f"threadpoolctl.threadpool_limits(1); scene = s.scene_from_toml(t.template('paper'), 'paper'); {statement};"
        "print(time.process_time(), open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True, timeout=600)
    seconds, kilobytes = map(float, done.stdout.split())
    return seconds, kilobytes / 1024


def pymanopt() -> None:
    from general_solver import time_to_reach

    scene = PAPER.replace(surface={"bits": "continuous"})
    for slots in (4, 40):
        rows = []
        for _ in range(7):
            at = somewhere()
            seconds, plan = timed(lambda at=at, slots=slots: rishil.design(scene, at, slots=slots))
            rows.append((seconds, *time_to_reach(scene, at, slots, plan.peb_m, RNG)))
        ours, theirs, _ = np.median(rows, axis=0)
        reached = int(np.sum(rows, axis=0)[2])
        print(
            f"any phase, T = {slots}: rishil {1e3 * ours:.1f} ms; pymanopt {1e3 * theirs:.0f} ms, "
            f"{theirs / ours:.0f} times as long, and it reached rishil's PEB in {reached} of {len(rows)} runs"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, calls, benches, pymanopt, scaling, setup)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
