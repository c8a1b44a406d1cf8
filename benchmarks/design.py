"""Designs and fixes against their bounds: with a band, modules, tolerances and element gains.

    python benchmarks/design.py [band] [modules] [tolerances] [gains] [--trials N]

All fixes are from the simulator, in free space. No trial is left out.
"""

import argparse

import numpy as np
from speed import PAPER

import rishil
from rishil.model.calibrated import MeasuredElements

USER = np.array([1.0, 2.0, 1.0])
BANDS = {
    "400 MHz": {"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 101},
    "20 to 40 GHz": {"start_hz": 20e9, "stop_hz": 40e9, "points": 1401},
}
MODULES = {"rows": 16, "columns": 32, "modules": [1, 2], "module_gap_m": [0.1, 0]}


def rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def measured(scene: rishil.Scene, user: np.ndarray, seed: int, **options: object) -> tuple[rishil.Fix, np.ndarray]:
    """One run in the simulator: its fix, and the states that it played."""
    scene, played = scene.replace(simulation={"user_m": [user.tolist()], "seed": seed}), []
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:

        class Logged:
            def apply(self, states: np.ndarray) -> None:
                played.append(states.copy())
                board.apply(states)

        return rishil.run(scene, Logged(), receiver, seed=seed, **options), np.array(played)


def band(trials: int) -> None:
    """The RMSE over the PEB of the slots that were really played, and over the limit of any 40 slots."""
    for name, frequencies in BANDS.items():
        for delay in ({}, {"delay_s": 0}):
            scene = PAPER.replace(band=frequencies | delay)
            plan = rishil.design(scene, USER, 0.05)
            for kind, scatter_m, options in (("cold start", 0.2, {}), ("plan for 5 cm", 0.025, {"plan": plan})):
                rows, rng = [], np.random.default_rng(0)
                for seed in range(trials):
                    user = USER + rng.uniform(-scatter_m, scatter_m, 3)
                    fix, states = measured(scene, user, seed, **options)
                    own = rishil.Plan(scene, states.reshape(len(states), -1), plan.prior, "played", seed)
                    rows.append((np.linalg.norm(fix.position_m - user), *own.peb_at(user), fix.trusted))
                errors, pebs, trusted = np.transpose(rows)
                print(
                    f"{name}, {'known' if delay else 'unknown'} delay, {kind}: RMSE {1e3 * rms(errors):.2f} mm, "
                    f"{rms(errors / pebs):.2f} times its PEB, {rms(errors) / rishil.bound(scene, USER):.2f} times the "
                    f"limit; {trusted.sum():.0f} of {trials} trusted",
                    flush=True,
                )


def modules(trials: int) -> None:
    """Cold starts of 64 slots at 2.4 m, up to 50° to the side and 30° up or down. Grating lobes lie about 3° apart."""
    for bits in (2, 1):
        scene, rng, rows = PAPER.replace(surface=MODULES | {"bits": bits}), np.random.default_rng(0), []
        for seed in range(trials):
            azimuth, elevation = np.radians(rng.uniform([-50, -30], [50, 30]))
            level = np.cos(elevation)
            user = 2.4 * np.array([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)])
            fix = measured(scene, user, seed, slots=64)[0]
            rows.append((1e3 * np.linalg.norm(fix.position_m - user), fix.trusted))
        errors, trusted = np.transpose(rows)
        print(
            f"two modules, {bits}-bit: median {np.median(errors):.1f} mm, worst {errors.max():.1f} mm; of {trials}, "
            f"{(errors <= 40).sum()} within 40 mm and {trusted.sum():.0f} trusted"
        )


def _aware_and_unaware(scene: rishil.Scene, name: str) -> None:
    """The PEB in `scene` of its own design, and of one for the paper's ideal surface."""
    for radius in (0.0, 0.1):
        aware, ideal = (rishil.design(each, USER, radius) for each in (scene, PAPER))
        unaware = rishil.Plan(scene, ideal.profiles, ideal.prior, "best", 0)
        print(
            f"{name}, radius {radius} m: RMS PEB {1e3 * aware.rms_peb_m:.1f} mm, and {1e3 * unaware.rms_peb_m:.1f} mm "
            f"for an ideal surface's design; the limit is {1e3 * rishil.bound(scene, USER):.1f} mm"
        )


def tolerances(trials: int) -> None:
    stated = {"element_deg": 8, "element_db": 0.5, "coupling": 0.05}
    _aware_and_unaware(PAPER.replace(tolerances=stated), "element tolerances")
    _aware_and_unaware(PAPER.replace(tolerances=stated | {"position_m": 0.005, "turn_deg": 0.3}), "and the tape's")


def gains(trials: int) -> None:
    errors = np.random.default_rng(0).standard_normal((2, 1024))
    known = MeasuredElements.of(10 ** (errors[0] / 20) * np.exp(1j * np.radians(40) * errors[1]), 0.05j)
    _aware_and_unaware(PAPER.replace(surface={"measured": known}), "calibrated gains of 1 dB and 40°")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (band, modules, tolerances, gains)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--trials", type=int, default=200)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.trials)
