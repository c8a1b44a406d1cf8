"""The accuracy figures that `rishil study` does not give: designs at a point, and tracking.

python benchmarks/accuracy.py [points] [walk] [recovery]
"""

import sys
from itertools import islice

import numpy as np
from speed import PAPER, WALK

import rishil


def points() -> None:
    """PEB over the limit at (1, y, 1) for y from 2 to 15: the least and the largest, over five seeds."""
    for method in ("best", "paper"):
        for slots in (40, 4):
            cells = []
            for bits in ("continuous", 2, 1):
                scene = PAPER.replace(surface={"bits": bits})
                ratios = [
                    rishil.design(scene, (1, y, 1), 0, slots, method, seed).peb_m
                    / rishil.bound(scene, (1, y, 1), slots)
                    for y in range(2, 16)
                    for seed in range(5)
                ]
                cells.append(f"{bits}: {min(ratios):.2f} to {max(ratios):.2f}")
            print(f"{method}, T = {slots}:", "; ".join(cells))


def followed(count: int, **simulation: object) -> tuple[list[rishil.Fix], np.ndarray]:
    scene = PAPER.replace(simulation=simulation)
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        fixes = list(islice(rishil.track(scene, board, receiver, seed=scene.simulation.seed), count))
        return fixes, np.array([receiver.world.position(0, fix.time_s) for fix in fixes])


def walk() -> None:
    fixes, truths = followed(1000, **WALK)
    rmse = np.sqrt(np.mean(np.sum(([fix.position_m for fix in fixes] - truths) ** 2, axis=1)))
    limit = np.sqrt(np.mean([rishil.bound(PAPER, truth) ** 2 for truth in truths]))
    trusted = sum(fix.trusted for fix in fixes)
    print(f"walk: {trusted} of {len(fixes)} trusted, RMSE {1e3 * rmse:.1f} mm, {rmse / limit:.2f} times the RMS limit")


def recovery() -> None:
    """Which fix after the event is the first of those that are all trusted and within 5 cm."""
    rng = np.random.default_rng(0)
    counts: dict[str, list[int]] = {"a second of blockage": [], "a jump of 1 m": []}
    for seed in range(12):
        start_s, angle = rng.uniform(0.3, 0.6), rng.uniform(0, 2 * np.pi)
        before = np.array([start_s, 3, 0])
        after = before + np.array([np.cos(angle), np.sin(angle) * 0.6, np.sin(angle) * 0.8])
        path = [[0, 0, 3, 0], [start_s, *before], [start_s + 1e-3, *after], [start_s + 1, after[0] + 1, *after[1:]]]
        events = [
            ({**WALK, "blockage_s": [[start_s, start_s + 1]]}, start_s + 1),
            ({"user_m": [], "path_m": np.array(path).tolist(), "slot_s": 1e-4}, start_s),
        ]
        for found, (simulation, over_s) in zip(counts.values(), events, strict=True):
            fixes, truths = followed(int(25 * over_s) + 10, **simulation, seed=seed)
            bad = [
                not fix.trusted or np.linalg.norm(fix.position_m - truth) > 0.05
                for fix, truth in zip(fixes, truths, strict=True)
                if fix.time_s > over_s
            ]
            found.append(int(max(np.flatnonzero(bad), default=-1)) + 2)
    for name, found in counts.items():
        print(f"after {name}: back by fix {max(found)} in all {len(found)} runs; by fix: {np.bincount(found)[1:]}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (points, walk, recovery)}
    for name in sys.argv[1:] or parts:
        parts[name]()
