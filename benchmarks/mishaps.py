"""The benches and the mishaps of benchmarks/integrity.py."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from benches import DESK_USERS, ELEMENTS, HORNS, MILLIMETRE, OMNI, PATTERN, STATED, TAPE, band

import rishil
from calibration import TAPE_M, calibrated, lab
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template

SWEEP = {"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 21}
SWEPT = {"receiver_antenna": "omni", "delay_s": 20e-9}
SLOTS = 40
Rng = np.random.Generator
Alter = Callable[[int, np.ndarray], np.ndarray]  # from a slot's number and its sample to what the receiver reports


def millimetre(board: int, truth: dict, **written: object) -> rishil.Scene:
    simulation = ELEMENTS | TAPE | truth | {"fault_seed": board}
    return MILLIMETRE.replace(surface=PATTERN, tolerances=STATED, simulation=simulation, **written)


def analyzer(board: int) -> rishil.Scene:
    return scene_from_toml(template("analyzer"), "analyzer").replace(simulation={"seed": board, "fault_seed": board})


# Each makes the scene of one board. The first is the swept bench of the manual.
BENCHES: dict[str, Callable[[int], rishil.Scene]] = {
    "swept, calibrated": cache(lambda board: calibrated(lab(board, SWEPT, SWEEP), error_m=TAPE_M).scene),
    "analyzer preset, calibrated": cache(lambda board: calibrated(analyzer(board), error_m=TAPE_M).scene),
    "swept": lambda board: lab(board, SWEPT, SWEEP),
    "tone, calibrated": cache(lambda board: calibrated(lab(board), error_m=TAPE_M).scene),
    "tone": lab,
    "28 GHz, tone": lambda board: millimetre(board, HORNS),
    "28 GHz, swept": lambda board: millimetre(board, OMNI, band=band(MILLIMETRE) | {"points": 21}),
}


@dataclass(frozen=True)
class Trial:
    scene: rishil.Scene
    user_m: np.ndarray
    truth: dict = field(default_factory=dict)  # keys of [simulation]
    alter: Alter | None = None
    skipped: frozenset[int] = frozenset()  # slots in which the board keeps its last profile and says nothing

    @property
    def run_s(self) -> float:
        return SLOTS * self.scene.simulation.slot_s

    def but(self, **truth: object) -> "Trial":
        return replace(self, truth=self.truth | truth)


def between(rng: Rng, low: float, high: float) -> float:
    """A size that is uniform in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def signed(rng: Rng, low: float, high: float) -> float:
    return between(rng, low, high) * float(rng.choice([-1, 1]))


def direction(rng: Rng) -> np.ndarray:
    vector = rng.standard_normal(3)
    return vector / np.linalg.norm(vector)


def outside(trial: Trial, rng: Rng, axis: int, low: float, high: float) -> Trial:
    """The user is between `low` and `high` metres past the region's upper face, or past its lower one if negative."""
    user, region = trial.user_m.copy(), trial.scene.region
    past = rng.uniform(low, high)
    user[axis] = (region.max_m if past > 0 else region.min_m)[axis] + past
    if axis == 1 and past < 0:
        user[[0, 2]] *= 0.3
    return replace(trial, user_m=np.clip(user, (-2.9, 0.15, -1.1), (3.1, 4.9, 1.6)))


def cable(trial: Trial, rng: Rng, low_s: float = 0.5e-9, high_s: float = 30e-9) -> Trial | None:
    scene = trial.scene
    if not scene.band:
        return None
    return trial.but(delay_s=(scene.simulation.delay_s or scene.band.delay_s or 0.0) + signed(rng, low_s, high_s))


def beside_a_wall(trial: Trial, rng: Rng, loss_db: float) -> Trial | None:
    """The region crosses the wall, so it holds the user's mirror image too."""
    room, user = trial.scene.simulation.room, trial.user_m.copy()
    if room is None or not trial.scene.band:  # one tone cannot tell which of two paths is the earlier
        return None
    user[0] = rng.uniform(-0.8, -0.3)
    walls = room.model_dump() | {"min_m": (user[0] - rng.uniform(0.15, 0.35), *room.min_m[1:])}
    return replace(trial, user_m=user).but(room=walls, line_of_sight_loss_db=loss_db)


def weakened(trial: Trial, rng: Rng) -> Trial:
    return trial.but(line_of_sight_loss_db=rng.uniform(3, 15))


def reflector(trial: Trial, rng: Rng) -> Trial:
    place = np.maximum(trial.user_m + between(rng, 0.2, 1.5) * direction(rng), (-9, 0.2, -9))
    return trial.but(echoes=[(*place.tolist(), rng.uniform(0.2, 1.0))])


def walking(trial: Trial, rng: Rng) -> Trial:
    half = between(rng, 0.002, 0.3) * direction(rng) / 2
    return trial.but(path_m=[(0, *(trial.user_m - half)), (trial.run_s, *(trial.user_m + half))])


def bumped(trial: Trial, rng: Rng) -> Trial:
    """By little enough that both places are the truth, to within a fix's own error; the phase still steps."""
    at_s, before = rng.uniform(0.2, 0.8) * trial.run_s, trial.user_m + between(rng, 0.001, 0.005) * direction(rng)
    return trial.but(path_m=[(at_s, *before), (at_s + 1e-6, *trial.user_m)])


def altered(trial: Trial, slots: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> Trial:
    chosen = set(slots.tolist())
    return replace(trial, alter=lambda slot, sample: change(sample) if slot in chosen else sample)


def step(trial: Trial, rng: Rng, factor: complex | np.ndarray) -> Trial:
    return altered(trial, np.arange(rng.integers(2, SLOTS - 1), SLOTS), lambda sample: sample * factor)


def cable_step(trial: Trial, rng: Rng) -> Trial | None:
    sweep = trial.scene.band
    return sweep and step(trial, rng, np.exp(-2j * np.pi * sweep.frequencies_hz * signed(rng, 0.01e-9, 3e-9)))


def noise_like(sample: np.ndarray, rng: Rng) -> np.ndarray:
    shape = np.shape(sample)
    return np.sqrt(np.mean(np.abs(sample) ** 2) / 2) * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))


def passer_by(trial: Trial, rng: Rng) -> Trial:
    """For a while, one more ray ignores the surface, with a Doppler shift."""
    start, size, rad_a_slot = rng.integers(SLOTS - 4), between(rng, 0.01, 0.5), rng.uniform(-1, 1)
    stop, delay_s = start + rng.integers(3, SLOTS), rng.uniform(25e-9, 45e-9)
    ray = np.exp(-2j * np.pi * delay_s * trial.scene.band.frequencies_hz) if trial.scene.band else 1.0
    level = []

    def alter(slot: int, sample: np.ndarray) -> np.ndarray:
        level.append(np.sqrt(np.mean(np.abs(sample) ** 2)))
        return sample + (start <= slot < stop) * size * level[0] * ray * np.exp(1j * rad_a_slot * slot)

    return replace(trial, alter=alter)


def bursts(trial: Trial, rng: Rng) -> Trial:
    size = between(rng, 0.03, 3)
    return altered(trial, rng.choice(SLOTS, rng.integers(1, 5)), lambda y: y + size * noise_like(y, rng))


def compression(trial: Trial, rng: Rng) -> Trial:
    level, headroom = [], between(rng, 0.7, 4)

    def alter(_: int, sample: np.ndarray) -> np.ndarray:
        level.append(np.abs(sample).max())
        return sample / (1 + (np.abs(sample) / (headroom * level[0])) ** 4) ** 0.25

    return replace(trial, alter=alter)


def imbalance(trial: Trial, rng: Rng) -> Trial:
    image = between(rng, 0.01, 0.2) * np.exp(2j * np.pi * rng.random())
    return altered(trial, np.arange(SLOTS), lambda sample: sample + image * np.conj(sample))


def blockage(trial: Trial, rng: Rng) -> Trial:
    start_s = rng.uniform(0, 0.9) * trial.run_s
    return trial.but(blockage_s=[(start_s, start_s + rng.uniform(0.05, 0.6) * trial.run_s)])


def drift(trial: Trial, _: Rng) -> Trial:
    return trial.but(phase_noise_deg=0.1, phase_walk_deg=2)


# Each gives the trial with its mishap at a random size, or None where it does not apply.
MISHAPS: dict[str, Callable[[Trial, Rng], Trial | None]] = {
    "none": lambda trial, _: trial,
    "slight drift": drift,
    "beyond the region": lambda trial, rng: outside(trial, rng, 1, 0.02, 1.9),
    "beside the region": lambda trial, rng: outside(trial, rng, 0, *[(0.02, 1.4), (-1.4, -0.02)][rng.integers(2)]),
    "above the region": lambda trial, rng: outside(trial, rng, 2, 0.02, 0.6),
    "too near": lambda trial, rng: outside(trial, rng, 1, -0.35, -0.02),
    "cable changed by 0.5 ns": lambda trial, rng: cable(trial, rng, high_s=0.5e-9),
    "cable changed by more": cable,
    "6 dB weaker beside a wall": lambda trial, rng: beside_a_wall(trial, rng, 6),
    "10 dB weaker beside a wall": lambda trial, rng: beside_a_wall(trial, rng, 10),
    "line of sight weaker": weakened,
    "reflector nearby": reflector,
    "receiver walks": walking,
    "receiver bumped": bumped,
    "blocked for a while": blockage,
    "passer-by": passer_by,
    "phase step": lambda trial, rng: step(trial, rng, np.exp(1j * signed(rng, 0.02, 3))),
    "gain step": lambda trial, rng: step(trial, rng, 10 ** (signed(rng, 0.1, 10) / 20)),
    "cable moved in mid-run": cable_step,
    "transmitter dies": lambda trial, rng: altered(
        trial, np.arange(rng.integers(SLOTS), SLOTS), lambda y: 1e-3 * noise_like(y, rng)
    ),
    "interference bursts": bursts,
    "samples dropped": lambda trial, rng: altered(trial, rng.choice(SLOTS, rng.integers(1, 4)), lambda y: 0 * y),
    "receiver compresses": compression,
    "I/Q imbalance": imbalance,
    "phase noise": lambda trial, rng: trial.but(phase_noise_deg=between(rng, 0.2, 20)),
    "phase walk": lambda trial, rng: trial.but(phase_walk_deg=between(rng, 2, 100) / np.sqrt(trial.run_s)),
    "frequency offset": lambda trial, rng: trial.but(frequency_offset_hz=signed(rng, 0.003, 3) / trial.run_s),
    "receiver lags": lambda trial, rng: trial.but(lag_slots=int(rng.integers(1, 4))),
    "slow settling": lambda trial, rng: trial.but(settling_s=between(rng, 0.1, 2) * trial.scene.simulation.slot_s),
    "board misses profiles": lambda trial, rng: replace(
        trial, skipped=frozenset(rng.integers(1, SLOTS, rng.integers(1, 10)).tolist())
    ),
    "elements fail": lambda trial, rng: trial.but(stuck_fraction=between(rng, 0.01, 0.4)),
    "states drift": lambda trial, rng: trial.but(state_error_deg=between(rng, 3, 40)),
    "weak signal": lambda trial, rng: replace(
        trial, scene=trial.scene.replace(tx_power_dbm=trial.scene.tx_power_dbm - rng.uniform(15, 45))
    ),
}


class _Devices:
    """The simulated board and receiver, with a trial's faults."""

    def __init__(self, trial: Trial, board: object, receiver: object) -> None:
        self._trial, self._board, self._receiver, self._slot = trial, board, receiver, 0
        self.clock = receiver.clock

    def apply(self, states: np.ndarray) -> None:
        if self._slot not in self._trial.skipped:
            self._board.apply(states)

    def measure(self) -> np.ndarray:
        sample, self._slot = self._receiver.measure(), self._slot + 1
        return self._trial.alter(self._slot - 1, sample) if self._trial.alter else sample


def drawn(bench: str, board: int, mishap: str, rng: Rng) -> Trial | None:
    return MISHAPS[mishap](Trial(BENCHES[bench](board), rng.uniform(*DESK_USERS)), rng)


def fix_of(trial: Trial, seed: int) -> rishil.Fix:
    scene = trial.scene.replace(simulation=trial.truth | {"seed": seed, "user_m": trial.user_m.tolist()})
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        devices = _Devices(trial, board, receiver)
        return rishil.run(scene, devices, devices, slots=SLOTS, seed=seed)
