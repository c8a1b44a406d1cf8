"""Accuracy and honesty off the ideal bench: cold starts in the modelled lab, and on measured channels.

python benchmarks/benches.py [--trials N] [--shared FOLDER] [NAME ...]

Each trial has another board, another place and other noise. A NAME picks the rows that contain it.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.special import chdtri

import rishil
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template

PAPER = scene_from_toml(template("paper"), "paper")
DESK = scene_from_toml(template("opensourceris"), "desk").replace(
    tolerances=None,
    base_station_m=(1, 1.5, 0),
    tx_power_dbm=0,
    surface={"element_pattern": None},
    simulation={"element_pattern": 0.5, "amplitude_spread": True},
)
MILLIMETRE = PAPER.replace(
    base_station_m=(2, 2, 0),
    region={"min_m": (-2, 0.8, -1), "max_m": (2, 4, 1)},
    unknowns={"static_path": True},
    simulation={"element_pattern": 0.5, "amplitude_spread": True},
)
DESK_USERS = (-1, 0.8, -0.5), (1, 2.2, 0.5)
PAPER_USERS = (0.85, 1.85, 0.85), (1.15, 2.15, 1.15)

PATTERN = {"element_pattern": 0.5}
ELEMENTS = {"element_error_deg": 8, "element_error_db": 0.5, "coupling": 0.05}
TAPE = {"station_error_m": 0.005, "turn_error_deg": 0.3}
HORNS = {
    "room": {"min_m": (-3, -0.3, -1.2), "max_m": (3.2, 5, 1.7)},
    "station_antenna": "horn",
    "receiver_antenna": "horn",
}
OMNI = HORNS | {"receiver_antenna": "omni"}
STATED = {"element_deg": 8, "element_db": 0.5, "coupling": 0.05, "position_m": 0.005, "turn_deg": 0.3}
MOST_ROOM_TRIALS = 20  # the measured room has one position, and each run takes seconds

Trial = tuple[rishil.Scene, np.ndarray]  # a scene with its simulated world, and the truth
Row = Callable[[int], Trial]


def band(scene: rishil.Scene, delay_s: float | None = 0.0) -> dict[str, float | None]:
    return {"start_hz": scene.carrier_hz - 2e8, "stop_hz": scene.carrier_hz + 2e8, "points": 41, "delay_s": delay_s}


def lab(scene: rishil.Scene, users: tuple = DESK_USERS, **changes: object) -> Row:
    def trial(seed: int) -> Trial:
        rng = np.random.default_rng([seed, 1])
        user = rng.uniform(*users)
        truth = {"user_m": user.tolist(), "seed": seed, "fault_seed": seed}
        if "taper_db" in changes.get("simulation", {}):
            truth["taper_centre"] = rng.uniform(-0.4, 0.4, 2).tolist()
        return scene.replace(**changes).replace(simulation=truth), user

    return trial


def replayed(path: Path, swept: bool, region: tuple, **changes: object) -> Row:
    """A line of 2-bit elements at the file's points, whose leg to the user is the measured channel."""
    with np.load(path) as file:
        spots, frequencies, positions = file["elements_m"], file["frequencies_hz"], file["positions_m"]
    table = {
        "carrier_hz": float(frequencies[len(frequencies) // 2]),
        "base_station_m": (1, 3, 0),
        "surface": {
            "rows": 1,
            "columns": len(spots),
            "bits": 2,
            "pitch_m": float(np.linalg.norm(spots[1] - spots[0])),
            "position_m": spots.mean(0).tolist(),
        },
        "region": {"min_m": region[0], "max_m": region[1]},
        "band": {"start_hz": frequencies[0], "stop_hz": frequencies[-1], "points": len(frequencies)} if swept else None,
    }
    scene = rishil.Scene(**table).replace(**changes)

    def trial(seed: int) -> Trial:
        index = seed * 37 % len(positions)
        return scene.replace(simulation={"replay": str(path), "replay_position": index, "seed": seed}), positions[index]

    return trial


def rows(shared: Path) -> Iterator[tuple[str, Row]]:
    yield "paper, ideal", lab(PAPER, PAPER_USERS)
    for db in (1, 3):
        yield f"paper, taper {db} dB", lab(PAPER, PAPER_USERS, simulation={"taper_db": db})
    yield "paper, ideal, 400 MHz", lab(PAPER, PAPER_USERS, band=band(PAPER))
    yield "paper, ideal, 400 MHz, delay unknown", lab(PAPER, PAPER_USERS, band=band(PAPER, None))
    yield "desk, perfect, pattern stated", lab(DESK, surface=PATTERN)
    for name, scene in (("desk", DESK), ("28 GHz", MILLIMETRE)):
        stated = {"surface": PATTERN, "tolerances": STATED}
        yield f"{name}, elements, nothing stated", lab(scene, simulation=ELEMENTS)
        yield f"{name}, elements, tape, stated", lab(scene, simulation=ELEMENTS | TAPE, **stated)
        yield f"{name}, room, horns, tape, stated", lab(scene, simulation=ELEMENTS | TAPE | HORNS, **stated)
        yield f"{name}, room, omni, nothing stated", lab(scene, simulation=ELEMENTS | OMNI)
        yield f"{name}, room, omni, 400 MHz, nothing stated", lab(scene, simulation=ELEMENTS | OMNI, band=band(scene))
        everything = ELEMENTS | OMNI | TAPE
        yield (
            f"{name}, room, omni, 400 MHz, tape, stated",
            lab(scene, simulation=everything, band=band(scene), **stated),
        )
    if (channels := shared / "measured" / "channels").exists():
        yield "measured tags", replayed(channels / "tags.npz", False, ((-0.8, 0.3, 0), (0.8, 1.5, 0)))
        yield "measured room", replayed(channels / "room.npz", True, ((-3, 0.5, 0), (4, 5, 0)))


def cold_start(scene: rishil.Scene) -> rishil.Fix:
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        return rishil.run(scene, board, receiver, slots=40, seed=scene.simulation.seed)


def summary(fixes: list[rishil.Fix], truths: list[np.ndarray], free_axes: int) -> str:
    errors = np.array([fix.position_m - truth for fix, truth in zip(fixes, truths, strict=True)])
    distances = np.linalg.norm(errors, axis=1)
    trusted = np.array([fix.trusted for fix in fixes])
    chi2 = np.array(
        [e @ np.linalg.pinv(f.covariance_m2, hermitian=True) @ e for f, e in zip(fixes, errors, strict=True)]
    )
    inside = [np.mean(chi2[trusted] < chdtri(free_axes, tail)) if trusted.any() else np.nan for tail in (0.05, 0.01)]
    poor = np.mean([any("poor fit" in warning for warning in fix.warnings) for fix in fixes])
    return (
        f"{1e3 * np.median(distances):7.1f} {1e3 * np.quantile(distances, 0.9):7.1f} "
        f"{1e3 * np.median([fix.sigma_m for fix in fixes]):7.1f} {trusted.mean():7.0%} {inside[0]:7.0%} "
        f"{inside[1]:7.0%} {poor:8.0%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared")
    asked = parser.parse_args()
    print(f"{'errors in mm':46} median    90 %  stated trusted in 95 % in 99 % poor fit  ms a run")
    for name, row in rows(asked.shared):
        if any(part in name for part in asked.names):
            trials = min(asked.trials, MOST_ROOM_TRIALS) if name == "measured room" else asked.trials
            scenes, truths = zip(*map(row, range(trials)), strict=True)
            start_s = time.process_time()
            fixes = [cold_start(scene) for scene in scenes]
            each_ms = 1e3 * (time.process_time() - start_s) / trials
            print(f"{name:45} {summary(fixes, truths, len(scenes[0].free_axes))} {each_ms:9.0f}", flush=True)


if __name__ == "__main__":
    main()
