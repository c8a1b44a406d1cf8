"""The README's tables, as docs/accuracy.md gives them in full.

python benchmarks/headline.py [--boards N] [--shared FOLDER] [NAME ...]

A NAME picks the rows that contain it. The measured rows need their data in FOLDER.
"""

import argparse
import time
from pathlib import Path

import benches
import free_running
import numpy as np

import calibration
from calibration import BAND, TAPE_M, calibrated, cold_starts, heading, lab, row, scores

FIRST_SEED = 28_000  # no constant was tuned on these; keep them out of other benchmarks and of the tests
FIXES = 5  # on each board, before and after its calibration
OMNI = {"receiver_antenna": "omni"}

# The slots of a fix, and the scene of a board.
RECEIVERS = {
    "A 400 MHz sweep, omni": (40, lambda board: lab(board, OMNI | {"delay_s": 5e-9}, BAND)),
    "One frequency, horn": (40, lab),
    "One frequency, omni": (40, lambda board: lab(board, OMNI)),
    "No shared clock, 80 MHz, omni": (96, lambda board: free_running.bench(board, 80e6)[0]),
    "Power alone, horn": (96, lambda board: lab(board, unknowns={"power_only": True})),
}
REPLAYED = {"measured tags": 100, "measured room": benches.MOST_ROOM_TRIALS}  # rows of benches.py, and their trials


def in_the_lab(name, boards):
    slots, scene_of = RECEIVERS[name]
    before, after = [], []
    for scene in map(scene_of, range(FIRST_SEED, FIRST_SEED + boards)):
        before += cold_starts(scene, FIXES, slots)
        after += cold_starts(calibrated(scene, error_m=TAPE_M).scene, FIXES, slots)
    found, true = np.array([(fix.position_m, truth) for fix, truth in after]).swapaxes(0, 1)
    angles = np.arctan2(np.linalg.norm(np.cross(found, true), axis=1), np.vecdot(found, true))
    row(name, slots, ", ".join(scores(before)), *scores(after), f"{np.degrees(np.median(angles)):.2f}")


def replayed(name, trial):
    count = REPLAYED[name]
    trials = map(trial, range(FIRST_SEED, FIRST_SEED + count))
    row(name, count, *scores([(benches.cold_start(scene), truth) for scene, truth in trials], dimensions=2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--boards", type=int, default=10)
    parser.add_argument("--shared", type=Path, default=calibration.SHARED)
    asked = parser.parse_args()

    def wanted(name):
        return any(part in name for part in asked.names)

    figures = "Error, mm", "Stated, mm", "Trusted", "Inside"
    heading("Receiver", "Slots", "The next four, before calibration", *figures, "Direction, degrees")
    for name in filter(wanted, RECEIVERS):
        in_the_lab(name, asked.boards)
    print()
    heading("Data", "Fixes", *figures)
    for name, trial in benches.rows(asked.shared):
        if name in REPLAYED and wanted(name):
            replayed(name, trial)
    if wanted("measured OpenRIS"):
        print()
        calibration.measured(asked)
    print(f"\n{time.process_time():.0f} s of processor time")


if __name__ == "__main__":
    main()
