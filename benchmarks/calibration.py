"""The tables of docs/calibration.md.

python benchmarks/calibration.py [TABLE] [--boards N] [--fixes N] [--only TEXT]
"""

import argparse
import time
import tracemalloc
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import rishil
from rishil.api.calibration import calibrate_file
from rishil.api.stored import located_frames
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template

SHARED = Path(__file__).resolve().parents[2] / "shared"
CHI2_95 = {2: 5.99, 3: 7.81}
SPOTS = np.array([(-0.8, 1.2, -0.4), (0.5, 1.8, 0.45), (0.0, 0.9, 0.2)])
USERS = (-1, 0.8, -0.5), (1, 2.2, 0.5)  # corners of the box that users are drawn from
SLOTS, TAPE_M = 1536, 0.003
BAND = {"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 41}
EXACT = {"station_error_m": 0, "turn_error_deg": 0}
PERFECT = {"element_error_deg": 0, "element_error_db": 0, "coupling": 0}

# What differs from the `lab` preset in [simulation], the band, and the RMS error of each known coordinate.
BENCHES = {
    "Perfect elements, no walls": (EXACT | PERFECT | {"room": None}, None, 0),
    "Real elements, no walls": (EXACT | {"room": None}, None, 0),
    "Room, horns, tape measure": ({}, None, TAPE_M),
    "The same, omni receiver": ({"receiver_antenna": "omni"}, None, TAPE_M),
    "The same, omni receiver, 400 MHz": ({"receiver_antenna": "omni", "delay_s": 5e-9}, BAND, TAPE_M),
}

STATION = (1.0, 1.5, 0.0)
# What the scene says, what is true, and the words that name the mistake.
MISTAKES = {
    "None": ({}, {}, None),
    "Mirrored wiring": ({}, {"surface": {"wiring": {"flip_columns": True}}}, "mirrored left to right"),
    "Conjugated I/Q": ({}, {"conjugate": True}, "conjugated I/Q"),
    "Pitch 25 mm for 27": ({"surface": {"pitch_m": 0.025}}, {"surface": {"pitch_m": (0.027, 0.027)}}, "the pitch is"),
    "Station's x with the wrong sign": (
        {"base_station_m": (-1, 1.5, 0)},
        {"base_station_m": STATION},
        "had the wrong sign",
    ),
    "Station in centimetres": ({"base_station_m": (100, 150, 0)}, {"base_station_m": STATION}, "centimetres"),
    "Station 0.4 m off": ({"base_station_m": (1.3, 1.25, 0.1)}, {"base_station_m": STATION}, "the station is"),
}


def lab(board, truth=(), band=None, **written):
    scene = scene_from_toml(template("lab"), "lab")
    return scene.replace(simulation={**dict(truth), "seed": board, "fault_seed": board}, band=band, **written)


@contextmanager
def simulator(scene):
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        yield board, receiver


def calibrated(scene, spots=SPOTS, error_m=0.0, slots=SLOTS):
    told = spots + np.random.default_rng([scene.simulation.seed, 1]).normal(0, error_m, spots.shape)
    return calibrated_at(scene, told, spots, slots)


def calibrated_at(scene, told, spots, slots=None):
    truly, seed = iter(spots), scene.simulation.seed
    with simulator(scene) as (board, receiver):
        return rishil.calibrate(scene, board, receiver, told, slots, seed, move=lambda _: receiver.move_to(next(truly)))


def cold_starts(scene, count, slots=40):
    """Fixes at random places, each with its truth."""
    rng = np.random.default_rng([scene.simulation.fault_seed, 2])
    for seed in rng.integers(2**31, size=count).tolist():
        user = rng.uniform(*USERS)
        with simulator(trial := scene.replace(simulation={"seed": seed, "user_m": user.tolist()})) as devices:
            yield rishil.run(trial, *devices, slots=slots, seed=seed), user


def scores(results, dimensions=3):
    """The median error and the median stated one in mm, the share that is trusted, and the share of those inside."""
    errors = np.array([fix.position_m - truth for fix, truth in results])
    inside = [
        error @ np.linalg.pinv(fix.covariance_m2, hermitian=True) @ error < CHI2_95[dimensions]
        for error, (fix, _) in zip(errors, results, strict=True)
        if fix.trusted
    ]
    error_mm, stated_mm = (
        1e3 * np.median(np.linalg.norm(errors, axis=1)),
        1e3 * np.median([f.sigma_m for f, _ in results]),
    )
    return f"{error_mm:.1f}", f"{stated_mm:.1f}", f"{len(inside) / len(results):.0%}", f"{np.mean(inside or 0):.0%}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def chosen(table, options):
    return [(name, entry) for name, entry in table.items() if options.only in name]


def in_the_lab(options):
    heading("Bench", "Before, mm", "After, mm", "Stated, mm", "Trusted", "Inside")
    for name, (truth, band, error_m) in chosen(BENCHES, options):
        before, after = [], []
        for board in range(options.boards):
            scene = lab(board, truth, band)
            before += cold_starts(scene, max(1, options.fixes // 2))
            after += cold_starts(calibrated(scene, error_m=error_m).scene, options.fixes)
        row(name, scores(before)[0], *scores(after))


def mistakes(options):
    heading("Mistake", "Named", "Trusted", "Anything else named")
    for name, (written, truth, words) in chosen(MISTAKES, options):
        counts = Counter()
        for board in range(options.boards):
            found = calibrated(lab(board, truth, **written), error_m=TAPE_M)
            said = " ".join([*found.changes.values(), *found.warnings])
            named = {other for _, _, other in MISTAKES.values() if other and other in said}
            expected = {words, "the station is"} if "base_station_m" in written else {words}
            counts.update(named=words in named, trusted=found.trusted, other=bool(named - expected))
        row(name, *(f"{counts[key]} of {options.boards}" for key in ("named", "trusted", "other")))


def positions(options):
    heading("Known positions", "Error, mm", "Stated, mm", "Trusted", "Inside")
    for count in (1, 2):
        results = []
        for board in range(options.boards):
            results += cold_starts(calibrated(lab(board), SPOTS[:count], TAPE_M).scene, options.fixes)
        row(count, *scores(results))


def mistyped(rng):
    return SPOTS + 0.12 * rng.choice([-1, 1]) * np.eye(9)[rng.integers(9)].reshape(3, 3)


# What the user says of the positions, and where the receiver really is.
PLACES = {
    "Three, exact": lambda rng: (SPOTS, SPOTS),
    "Three, taped to 3 mm": lambda rng: (rng.normal(SPOTS, TAPE_M), SPOTS),
    "Three, taped to 20 mm": lambda rng: (rng.normal(SPOTS, 0.02), SPOTS),
    "Three, one mistyped by 12 cm": lambda rng: (mistyped(rng), SPOTS),
    "One exact, two unknown": lambda rng: ([SPOTS[0], None, None], SPOTS),
    "Six unknown, at random": lambda rng: ([None] * 6, rng.uniform(*USERS, (6, 3))),
}


def places(options):
    heading("Positions", "Calibrations trusted", "Error, mm", "Stated, mm", "Trusted", "Inside")
    for name, draw in chosen(PLACES, options):
        results, trusted = [], 0
        for board in range(200, 200 + options.boards):
            scene = lab(board, {"receiver_antenna": "omni", "delay_s": 20e-9}, BAND | {"points": 21})
            found = calibrated_at(scene, *draw(np.random.default_rng([board, 3])))
            trusted += found.trusted
            results += cold_starts(found.scene, options.fixes * found.trusted)
        row(name, f"{trusted} of {options.boards}", *scores(results))


def size(_):
    """Time is given against that of a 32 x 32 surface in the same run. Memory is the peak of Python's allocations."""
    heading("Elements", "Slots", "Processor time", "Memory, MB", "Slots x elements in double precision, MB")
    baseline_s = None
    for side in (32, 100):
        scene = scene_from_toml(template("paper"), "paper").replace(surface={"rows": side, "columns": side})
        scene = scene.replace(tx_power_dbm=35, simulation={"element_error_deg": 8, "coupling": 0.05})
        tracemalloc.start()
        start_s = time.process_time()
        found = calibrated(scene, SPOTS * 2, slots=None)
        spent_s, peak = time.process_time() - start_s, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        baseline_s = baseline_s or spent_s
        took = f"{spent_s:.0f} s, {spent_s / baseline_s:.1f} times"
        row(f"{side} x {side}", found.slots, took, f"{peak / 1e6:.0f}", f"{16 * found.slots * side**2 / 1e6:.0f}")


def measured(options):
    if not (folder := options.shared / "measured/band").exists():
        print(f"the measured sweeps are not in {folder}")
        return
    found = calibrate_file(rishil.load_scene(folder / "scene.toml"), folder / "known.csv", accuracy=0.05)
    truths = {
        f"{label:g}": position for label, *position in np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)
    }
    results = [(fix, truths[fix.label]) for *_, fix in located_frames(folder / "sweeps.csv", found.scene)]
    ranges_mm = [1e3 * abs(np.linalg.norm(fix.position_m) - np.linalg.norm(truth)) for fix, truth in results]
    heading("Delay, m", "Range error, median and 90 %, mm", "Error, mm", "Stated, mm", "Trusted", "Inside")
    range_mm = "{:.0f} and {:.0f}".format(*np.percentile(ranges_mm, [50, 90]))
    row(f"{found.delay_s * 299_792_458:.3f}", range_mm, *scores(results, dimensions=2))


if __name__ == "__main__":
    tables = {
        "lab": in_the_lab,
        "mistakes": mistakes,
        "positions": positions,
        "places": places,
        "size": size,
        "measured": measured,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=tables, help="default: all")
    parser.add_argument("--boards", type=int, default=10, help="draws of the bench's errors")
    parser.add_argument("--fixes", type=int, default=6, help="cold starts on each calibrated board")
    parser.add_argument("--only", default="", help="only the rows whose name holds this text")
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder of the measured data")
    options = parser.parse_args()
    for name in [options.table] if options.table else tables:
        tables[name](options)
        print()
