"""Radios that share no clock, in the modelled lab: cold starts of 96 slots, and real packets that saw no surface.

python benchmarks/free_running.py [--trials N] [--first SEED] [--shared FOLDER] [NAME ...]

Each trial has another board, another place and other noise. A NAME picks the rows that contain it. The rows with
Intel's packets need the capture in FOLDER, and csiread.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from benches import DESK, ELEMENTS, OMNI, PATTERN, STATED, TAPE, lab, summary

import rishil
from rishil_sim.world import VirtualClock, World

RADIO = {"slot_phase": True, "slot_delay_s": 25e-9, "slot_gain_db": 1, "carrier_offset_ppm": 20, "value_bits": 8}
SNR_DB, SLOTS = 28, 96  # on each of the 52 subcarriers, under random profiles
INTEL_CARRIERS = np.r_[-28:-1:2, -1, 1:28:2, 28]  # which of the 20 MHz channel's subcarriers the card reports
PLACES = (-0.8, 1.2, -0.4), (0.5, 1.8, 0.45), (0, 0.9, 0.2)  # of a calibration
SUBCARRIER_HZ = 312.5e3

Trial = Callable[[int], tuple[rishil.Fix, np.ndarray]]


def bench(
    seed: int, width_hz: float, tape: bool = True, jitter: bool = True, free_running: bool = True, **unknowns: bool
) -> tuple:
    """The scene, and the receiver's true position."""
    scene, user = lab(
        DESK,
        surface=PATTERN,
        tolerances=STATED if tape else STATED | {"position_m": 0, "turn_deg": 0},
        band={"start_hz": DESK.carrier_hz - width_hz / 2, "stop_hz": DESK.carrier_hz + width_hz / 2, "points": 52},
        unknowns={"free_running": free_running} | unknowns,
        simulation=ELEMENTS | OMNI | (RADIO if jitter and free_running else {}) | (TAPE if tape else {}),
    )(seed)
    world, powers = World(scene, VirtualClock()), []
    for states in np.random.default_rng(0).integers(0, 2, (8, 16, 16)):
        world.hold(states)
        powers.append(np.mean(np.abs(world.signal()) ** 2))
    return scene.replace(tx_power_dbm=scene.tx_power_dbm + SNR_DB - 10 * np.log10(np.mean(powers))), user


@cache
def intel_packets(path: Path) -> np.ndarray:
    import csiread

    capture = csiread.Intel(str(path), nrxnum=3, ntxnum=2, if_report=False)
    capture.read()
    return capture.get_scaled_csi()[:, :, 0, 0]


class IntelClock:
    """The simulated receiver, with each sweep turned, delayed and scaled as the capture's next packet was."""

    def __init__(self, receiver: rishil.Receiver, scene: rishil.Scene, path: Path, seed: int) -> None:
        packets = intel_packets(path)
        ratios = np.roll(packets / packets[0], -SLOTS * seed, axis=0)
        slopes, phases = np.polyfit(INTEL_CARRIERS * SUBCARRIER_HZ, np.unwrap(np.angle(ratios)).T, 1)
        turns = phases[:, None] + slopes[:, None] * (scene.band.frequencies_hz - scene.carrier_hz)
        self._faults, self._receiver = iter(np.abs(ratios).mean(1, keepdims=True) * np.exp(1j * turns)), receiver

    def measure(self) -> np.ndarray:
        return self._receiver.measure() * next(self._faults)


@cache
def calibrated(board: int, width_hz: float, **options: bool) -> rishil.Scene:
    scene, _ = bench(board, width_hz, **options)
    with rishil.open_board("sim", scene) as opened, rishil.open_receiver("sim", scene) as receiver:
        return rishil.calibrate(scene, opened, receiver, at=PLACES, slots=1536, seed=board).scene


def after_calibration(seed: int, width_hz: float, **options: bool) -> tuple:
    """Five trials share a board, and its calibration."""
    scene, user = bench(seed, width_hz, **options)
    scene = calibrated(seed // 5, width_hz, **options).replace(
        tx_power_dbm=scene.tx_power_dbm, simulation={"user_m": user.tolist(), "seed": seed}
    )
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        return rishil.run(scene, board, receiver, slots=SLOTS, seed=seed), user


def cold_start(seed: int, width_hz: float, intel: Path | None = None, **options: object) -> tuple:
    scene, user = bench(seed, width_hz, jitter=not intel, **options)
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        source = IntelClock(receiver, scene, intel, seed) if intel else receiver
        return rishil.run(scene, board, source, slots=SLOTS, seed=seed), user


def unrelated(seed: int, intel: Path) -> tuple:
    """A cold start that is answered with the capture's packets, whatever it plays."""
    edge_hz, holes = 28 * SUBCARRIER_HZ, np.setdiff1d(np.arange(57), INTEL_CARRIERS + 28).tolist()
    band = {"start_hz": DESK.carrier_hz - edge_hz, "stop_hz": DESK.carrier_hz + edge_hz, "points": 57, "holes": holes}
    scene, user = bench(seed, 20e6, tape=bool(seed % 2))
    scene = scene.replace(band=band, **({} if seed % 2 else {"tolerances": None}))
    packets = iter(np.roll(intel_packets(intel), -59 * seed, axis=0)[:: 1 + 10 * (seed % 3)])

    class Card:
        measure = staticmethod(partial(next, packets))

    with rishil.open_board("sim", scene) as board:
        return rishil.run(scene, board, Card(), slots=SLOTS, seed=seed), user


def tuning_loss_db(seed: int, width_hz: float, **options: object) -> tuple[float, float]:
    """How far `tune` stays below the best profile in 128 slots, and what that profile gains over the plain surface.
    The best profile is found on the true channel, by flipping single elements from sixteen focused starts."""
    scene, _ = bench(seed, width_hz, **options)
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        tuned = rishil.tune(scene, board, receiver, slots=128, seed=seed)
    world = World(scene, VirtualClock())
    (gains,), (surface,) = world.element_gains(), world.surfaces
    world.hold(plain := np.zeros((16, 16), int))
    static = world.signal() - gains @ surface.reflection(plain)

    def level_db(states: np.ndarray) -> float:
        return 10 * np.log10(np.mean(np.abs(static + gains @ surface.reflection(states.reshape(16, 16))) ** 2))

    turns = np.exp(2j * np.pi * np.arange(16) / 16)
    best = max([tuned.states.ravel(), *((gains[26] * turns[:, None]).real > 0).astype(int)], key=level_db)
    while level_db(flipped := max(best ^ np.eye(256, dtype=int), key=level_db)) > level_db(best):
        best = flipped
    return level_db(best) - level_db(tuned.states), level_db(best) - level_db(plain)


def rows(shared: Path) -> Iterator[tuple[str, Trial]]:
    intel = shared / "measured" / "csi" / "intel5300.dat"
    for width in (80, 20):
        trial = partial(cold_start, width_hz=width * 1e6)
        yield f"{width} MHz", trial
        yield f"{width} MHz, exact pose", partial(trial, tape=False)
        later = partial(after_calibration, width_hz=width * 1e6)
        yield f"{width} MHz, calibrated", later
        for name, options in (("shared clock", {}), ("magnitudes", {"power_only": True})):
            yield f"{width} MHz, {name}", partial(trial, free_running=False, **options)
            yield f"{width} MHz, {name}, calibrated", partial(later, free_running=False, **options)
        if intel.exists():
            yield f"{width} MHz, Intel's clock", partial(trial, intel=intel)
    if intel.exists():
        yield "Intel's packets, no surface", partial(unrelated, intel=intel)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared")
    asked = parser.parse_args()
    print(f"{'errors in mm':36} median    90 %  stated trusted in 95 % in 99 % poor fit degrees  ms a run")
    for name, trial in rows(asked.shared):
        if any(part in name for part in asked.names):
            start_s = time.process_time()
            fixes, truths = zip(*map(trial, range(asked.first, asked.first + asked.trials)), strict=True)
            each_ms = 1e3 * (time.process_time() - start_s) / asked.trials
            found, true = (np.array(points) for points in ([fix.position_m for fix in fixes], truths))
            angles = np.arctan2(np.linalg.norm(np.cross(found, true), axis=1), np.vecdot(found, true))
            figures = f"{summary(fixes, truths, 3)} {np.degrees(np.median(angles)):7.2f} {each_ms:9.0f}"
            print(f"{name:35} {figures}", flush=True)
    seeds = range(asked.first, asked.first + asked.trials)
    for width in (80, 20):
        for name, options in (("", {}), (", shared clock", {"free_running": False})):
            if any(part in f"tune, {width} MHz{name}" for part in asked.names):
                loss, gain = np.transpose([tuning_loss_db(seed, width * 1e6, **options) for seed in seeds])
                print(
                    f"tune, {width} MHz{name}: {np.median(loss):.2f} dB (90 %: {np.quantile(loss, 0.9):.2f}) below the "
                    f"best profile, which gains {np.median(gain):.1f} dB"
                )


if __name__ == "__main__":
    main()
