"""The fixes and calibrations that baseline.py freezes: every kind of scene, and benches that nothing was tuned on."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from benches import DESK, DESK_USERS, ELEMENTS, MILLIMETRE, PAPER, PAPER_USERS, PATTERN, STATED, Row, band, lab, rows

import rishil
from calibration import BENCHES, MISTAKES, calibrated
from calibration import lab as lab_preset
from rishil.api.calibration import calibrate_file
from rishil.api.playing import Memory
from rishil.files.table import load_table
from rishil.model.measurement import model_of
from rishil.model.prior import as_prior
from rishil.model.profiles import Slots
from rishil.scheduler.adaptive import cold_start
from rishil.scheduler.loop import bench_of, play

MEASURED = Path(__file__).resolve().parents[2] / "shared" / "measured"
SEEDS = range(700, 706)  # none that a test or another benchmark uses
Record = dict[str, Any]


@dataclass
class Case:
    scene: rishil.Scene
    slots: Slots
    prior: Record  # the arguments of `as_prior`
    truth: np.ndarray | None
    parts: np.ndarray | None = None


def played(scene: rishil.Scene, truth: np.ndarray, slots: int = 40, **prior: Any) -> Case:
    """The slots of an adaptive run."""
    model, memory = model_of(scene), Memory()
    with ExitStack() as stack:
        boards = [stack.enter_context(rishil.open_board("sim", scene, index)) for index in range(len(scene.surfaces))]
        receiver = stack.enter_context(rishil.open_receiver("sim", scene))
        strategy = cold_start(model, [as_prior(model, **prior)], slots, scene.simulation.seed)
        list(play(strategy, bench_of(scene, boards, receiver), [memory]))
    return Case(scene, memory.measured()[0], prior, truth)


def from_region(row: Row, count: int = len(SEEDS), slots: int = 40) -> Iterator[Case]:
    return (played(*row(seed), slots) for seed in SEEDS[:count])


def from_prior(row: Row, radius: float = 0.3, slots: int = 40) -> Iterator[Case]:
    for scene, user in map(row, SEEDS):
        yield played(scene, user, slots, at=(user + radius / 4).tolist(), radius=radius)


def moving(row: Row) -> Iterator[Case]:
    for scene, user in map(row, SEEDS):
        velocity = np.random.default_rng(scene.simulation.seed).uniform(-0.5, 0.5, 3)
        walk = scene.replace(simulation={"path_m": [[0, *user], [1, *(user + velocity)]]})
        case = played(walk, user, at=user.tolist(), radius=0.2, motion=[(0.9 * velocity).tolist(), 2.0])
        yield replace(case, truth=user + velocity * case.slots.times_s.mean())


def with_phase_steps(row: Row, stated: bool) -> Iterator[Case]:
    """The phase steps once or twice. If that is `stated`, the slots are the parts of a resumed recording."""
    for index, case in enumerate(from_region(row)):
        parts = np.searchsorted([24, 33][: 1 + (stated and index % 2)], np.arange(len(case.slots)), side="right")
        samples = (case.slots.samples.T * np.exp(1j * (1 + 0.4 * index) * parts)).T
        yield replace(case, slots=replace(case.slots, samples=samples), parts=parts if stated else None)


def after_calibration(bench: str) -> Iterator[Case]:
    truth, sweep, error_m = BENCHES[bench]
    for board in SEEDS[:2]:
        scene = calibrated(lab_preset(board, truth, sweep), error_m=error_m).scene
        for seed in SEEDS[:4]:
            user = np.random.default_rng([board, seed]).uniform(*DESK_USERS)
            yield played(scene.replace(simulation={"seed": seed, "user_m": user.tolist()}), user)


def from_table(scene: rishil.Scene, table: Path, count: int = 8) -> Iterator[Case]:
    frames = list(load_table(table, scene))
    for frame in islice(frames, 0, None, max(1, len(frames) // count)):
        yield Case(scene, frame.slots, {}, frame.position_m)


def measured_calibration() -> Any:
    return calibrate_file(rishil.load_scene(MEASURED / "band/scene.toml"), MEASURED / "band/known.csv", accuracy=0.05)


def measured_after_calibration() -> Iterator[Case]:
    yield from from_table(measured_calibration().scene, MEASURED / "band/sweeps.csv")


def other_bench(carrier_hz: float, shape: tuple[int, int], bits: int, power_dbm: float) -> rishil.Scene:
    """A bench in a room of its own, with a carrier and a size that no constant was tuned on."""
    return rishil.Scene(
        carrier_hz=carrier_hz,
        base_station_m=(-1.3, 1.9, 0.4),
        tx_power_dbm=power_dbm,
        surface={"rows": shape[0], "columns": shape[1], "bits": bits, **PATTERN},
        region={"min_m": (-1.4, 0.6, -0.8), "max_m": (1.6, 2.8, 0.9)},
        unknowns={"static_path": True},
        tolerances=STATED,
        simulation={
            "room": {"min_m": (-2.2, -0.5, -1.4), "max_m": (4.5, 3.9, 1.3), "permittivity": 4},
            "station_antenna": "horn",
            "receiver_antenna": "horn",
            "element_error_deg": 11,
            "element_error_db": 0.8,
            "coupling": 0.03,
            "station_error_m": 0.004,
            "turn_error_deg": 0.2,
        },
    )


OTHER_BENCHES = {
    "3.5 GHz, 12 x 20": other_bench(3.5e9, (12, 20), 2, -5),
    "11 GHz, 20 x 20": other_bench(11e9, (20, 20), 1, 10),
    "39 GHz, 24 x 40": other_bench(39e9, (24, 40), 3, 22),
}


def kinds() -> Iterator[tuple[str, Iterator[Case]]]:
    def paper(**changes: Any) -> Row:
        return lab(PAPER, PAPER_USERS, **changes)

    for name, row in rows(MEASURED.parent):
        yield name, from_region(row, 2 if name == "measured room" else 4 if "MHz" in name else len(SEEDS))
    static = {"unknowns": {"static_path": True}, "simulation": {"static_path": 0.5}}
    offset = {"unknowns": {"max_frequency_offset_hz": 5}, "simulation": {"frequency_offset_hz": 3}}
    both = {key: static[key] | offset[key] for key in static}
    flat = {"min_m": (-4, 1, 1), "max_m": (4, 16, 1)}
    pair = [
        {"rows": 16, "columns": 16, "bits": 2, "position_m": (-2, 0, 0)},
        {"rows": 16, "columns": 24, "bits": 1, "position_m": (2, 0, 0), "normal": (-0.3, 1, 0)},
    ]
    two = {"surface": pair, "tx_power_dbm": 26, "region": {"min_m": (-2, 1.5, -1), "max_m": (2, 6, 1.5)}}
    level = (0.85, 1.85, 1), (1.15, 2.15, 1)
    yield "prior", from_prior(paper())
    yield "prior, 8 slots", from_prior(paper(), 0.05, slots=8)
    yield "prior, 400 MHz", from_prior(paper(band=band(PAPER)))
    yield "flat region", from_region(lab(PAPER, level, region=flat))
    yield "far user", from_region(lab(PAPER, ((-3, 7, -1), (3, 12, 1)), tx_power_dbm=30))
    yield "1 bit", from_region(paper(surface={"bits": 1}))
    yield "continuous", from_region(paper(surface={"bits": "continuous"}))
    yield "columns grouped", from_region(paper(surface={"group": "columns"}), 3)
    in_plane = {"base_station_m": (5, 5, 0), "region": {"min_m": (-4, 1, 0), "max_m": (4, 16, 0)}}
    yield (
        "columns grouped, flat",
        from_region(lab(PAPER, ((0.8, 1.8, 0), (1.2, 2.2, 0)), surface={"group": "columns"}, **in_plane)),
    )
    yield "static path", from_region(paper(**static))
    yield "static path, not stated", from_region(paper(simulation={"static_path": 0.5}), 4)
    yield "frequency offset", from_region(paper(**offset))
    yield "frequency offset, static path", from_region(paper(**both))
    yield "frequency offset, 400 MHz", from_region(paper(band=band(PAPER), **offset), 4)
    yield "frequency offset, not stated", from_region(paper(simulation={"frequency_offset_hz": 3}), 4)
    yield "power only", from_prior(paper(unknowns={"power_only": True}, tx_power_dbm=30))
    yield "power only, desk", from_region(lab(DESK, surface=PATTERN, unknowns={"power_only": True}), 4, slots=80)
    yield "two surfaces", from_region(paper(**two))
    yield "two surfaces, tolerances", from_prior(paper(tolerances=STATED, simulation=ELEMENTS, **two))
    yield "two surfaces, 400 MHz", from_region(paper(band=band(PAPER), **two), 3)
    yield "modules", from_region(paper(surface={"modules": (1, 2), "module_gap_m": (0.05, 0)}))
    yield "tolerances", from_region(paper(tolerances=STATED, simulation=ELEMENTS))
    yield "desk, 400 MHz, delay unknown", from_region(lab(DESK, band=band(DESK, None), simulation=ELEMENTS), 4)
    yield "motion", moving(paper())
    yield "parts", with_phase_steps(paper(), stated=True)
    yield "parts, desk, 400 MHz", islice(with_phase_steps(lab(DESK, surface=PATTERN, band=band(DESK)), True), 3)
    yield "parts, offset, static path", islice(with_phase_steps(paper(**both), stated=True), 3)
    yield "phase jump", with_phase_steps(paper(), stated=False)
    yield "lag", from_region(paper(simulation={"lag_slots": 1}))
    yield "noise alone", from_region(lab(MILLIMETRE, PAPER_USERS, tx_power_dbm=-60))
    for name in ("Room, horns, tape measure", "The same, omni receiver", "The same, omni receiver, 400 MHz"):
        yield f"calibrated, {name.removeprefix('The same, ').lower()}".replace("mhz", "MHz"), after_calibration(name)
    for name, scene in OTHER_BENCHES.items():
        yield f"untuned, {name}", from_region(lab(scene))
        sweep = {"start_hz": scene.carrier_hz - 1.5e8, "stop_hz": scene.carrier_hz + 1.5e8, "points": 25, "delay_s": 0}
        yield (
            f"untuned, {name}, 300 MHz",
            from_region(lab(scene, band=sweep, simulation={"receiver_antenna": "omni"}), 4),
        )
    if MEASURED.exists():
        yield "measured table", from_table(rishil.load_scene(MEASURED / "tx_120_VV.toml"), MEASURED / "tx_120_VV.csv")
        yield (
            "measured sweeps",
            from_table(rishil.load_scene(MEASURED / "band/scene.toml"), MEASURED / "band/sweeps.csv"),
        )
        yield "measured sweeps, calibrated", measured_after_calibration()


def calibrations() -> Iterator[tuple[str, rishil.Scene | None, int]]:
    """Each one's name, scene and number of known positions. The measured one has no scene, as it is read from files."""
    for seed, (name, (truth, sweep, _)) in enumerate(BENCHES.items(), SEEDS[0]):
        yield name, lab_preset(seed, truth, sweep), 3
    for seed, (name, (written, truth, _)) in enumerate(MISTAKES.items(), SEEDS[-1]):
        yield f"mistake: {name}", lab_preset(seed, truth, **written), 3
    for count in (1, 2):
        yield f"{count} position(s)", lab_preset(SEEDS[count]), count
    yield "offset and lag", lab_preset(SEEDS[3], {"frequency_offset_hz": 2, "lag_s": 2e-3}), 3
    yield "stuck elements", lab_preset(SEEDS[4], {"stuck_fraction": 0.03, "state_error_deg": 15}), 3
    for name, scene in islice(OTHER_BENCHES.items(), 2):
        yield f"untuned, {name}", scene.replace(simulation={"seed": SEEDS[0], "fault_seed": SEEDS[0]}), 3
    if MEASURED.exists():
        yield "measured sweeps", None, 0
