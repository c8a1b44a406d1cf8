"""The tables of docs/calibration.md: what each impairment costs, and how much of that `calibrate` wins back.

python benchmarks/impairments.py [impairments | positions] [--trials N] [--boards N]
"""

import argparse
from contextlib import contextmanager

import numpy as np

import rishil
from rishil.api.calibration import calibrate
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template

USER, RADIUS_M, SLOTS = np.array([1.0, 2.0, 1.0]), 0.05, 48
SPOTS = np.array([(-1, 1.5, -0.5), (0.8, 1.5, 0.9), (0.2, 0.7, -0.3)])
UNEVEN = {"slot_s": 0.02, "slot_jitter": 0.25}
STATES = {"state_error_deg": 20, "state_error_db": 2}

IMPAIRMENTS = {
    "None": {},
    "Frequency offset, 2.5 Hz": {"frequency_offset_hz": 2.5},
    "Phase noise, 1° a sample": {"phase_noise_deg": 1},
    "Phase walk, 5° in a second": {"phase_walk_deg": 5},
    "Static path, 0.3": {"static_path": 0.3},
    "Echo, 0.05": {"echoes": [[-2, 1.5, -1, 0.05]]},
    "Stuck elements, 3 %": {"stuck_fraction": 0.03},
    "State errors, 20° and 2 dB": STATES,
    "Element errors, 10° and 1 dB": {"element_error_deg": 10, "element_error_db": 1},
    "Element pattern, cos^0.5": {"element_pattern": 0.5},
    "Amplitude spread": {"amplitude_spread": True},
    "Turn, 2°": {"turn_deg": [0, 0, 2]},
    "Shift, 20 mm": {"shift_m": [0.02, 0, 0]},
    "Mirrored wiring": {"surface": {"wiring": {"flip_columns": True}}},
    "Settling, 5 ms": {"settling_s": 0.005},
    "Receiver lag, 20 ms": {"lag_s": 0.02},
    "All, as in the `realistic` preset": None,
}

POSITIONS = {  # where the receiver is, and the RMS error of each coordinate that the calibration is told
    "One, the user's": (USER[None], 0),
    "One, 2.5 m from the user": (SPOTS[:1], 0),
    "Two": (SPOTS[:2], 0),
    "Three": (SPOTS, 0),
    "Three, measured to 3 mm": (SPOTS, 0.003),
}


def preset(name):
    return scene_from_toml(template(name), name)


@contextmanager
def simulator(scene):
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        yield board, receiver


def calibrated(scene, spots, error_m=0.0, seed=0):
    told, truly = spots + np.random.default_rng([seed, 1]).normal(0, error_m, spots.shape), iter(spots)
    with simulator(scene) as (board, receiver):
        return calibrate(scene, board, receiver, told, seed=seed, move=lambda _: receiver.move_to(next(truly)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def study(scene, trials):
    """The RMSE and the RMS of the error that the fixes state, in m, and the share that is trusted."""
    plan, fixes = rishil.design(scene, USER, radius=RADIUS_M, slots=SLOTS), []
    for seed in range(trials):
        trial = scene.replace(simulation={"seed": 1000 + seed})
        with simulator(trial) as devices:
            fixes.append(rishil.run(trial, *devices, plan=plan))
    errors = [np.linalg.norm(fix.position_m - USER) for fix in fixes]
    return rms(errors), rms([fix.sigma_m for fix in fixes]), np.mean([fix.trusted for fix in fixes])


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def impairments(options):
    heading("Impairment", "Untreated", "Trusted", "Treated", "Trusted", "What `calibrate` changes")
    for name, faults in IMPAIRMENTS.items():
        scene = preset("realistic") if faults is None else preset("paper").replace(simulation=UNEVEN | faults)
        scene = scene.replace(surface={"bits": 2})
        found, before = calibrated(scene, SPOTS), study(scene, options.trials)
        cells = []
        for rmse_m, stated_m, trusted in (before, study(found.scene, options.trials) if found.changes else before):
            cells += [f"{1e3 * rmse_m:.1f} ({1e3 * stated_m:.1f})", f"{100 * trusted:.0f} %"]
        row(name, *cells, ", ".join(f"`{key.partition('.')[2]}`" for key in found.changes) or "nothing")


def positions(options):
    heading("Known positions", "2-bit, all boards", "Worst board", "1-bit, all boards", "Worst board")
    for name, (spots, error_m) in POSITIONS.items():
        cells = []
        for bits in (2, 1):
            clean, ratios = preset("paper").replace(surface={"bits": bits}), []
            peb_m = rishil.design(clean, USER, radius=RADIUS_M, slots=SLOTS).peb_m
            for seed in range(options.boards):
                axis = np.random.default_rng(seed).standard_normal(3)
                faults = {"stuck_fraction": 0.03, "turn_deg": (2 * axis / np.linalg.norm(axis)).tolist(), **STATES}
                scene = clean.replace(simulation={"seed": seed, "fault_seed": seed, **faults})
                ratios.append(study(calibrated(scene, spots, error_m, seed).scene, options.trials)[0] / peb_m)
            cells += [f"{rms(ratios):.2f}", f"{max(ratios):.2f}"]
        row(name, *cells)


if __name__ == "__main__":
    tables = {"impairments": impairments, "positions": positions}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=tables, help="default: both")
    parser.add_argument("--trials", type=int, default=100, help="fixes for each figure")
    parser.add_argument("--boards", type=int, default=6, help="draws of the faults, for the table of positions")
    options = parser.parse_args()
    for name in [options.table] if options.table else tables:
        tables[name](options)
        print()
