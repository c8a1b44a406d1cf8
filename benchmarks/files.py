"""What a file of ten times the usual size costs to read, over the usual one: processor time and peak memory.

The readers are linear if both ratios stay near 10. The exit status is 1 if one is over 12.
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
from scipy.io import savemat

from rishil.files.pattern_files import read_patterns
from rishil.files.scene import scene_from_toml
from rishil.files.states import load_states
from rishil.files.table import load_table
from rishil.files.templates import template

MOST = 12
REPEATS = 3
SCENE = scene_from_toml(template("paper"), "paper").replace(
    carrier_hz=28e9, surface={"rows": 16, "columns": 16, "bits": 1}
)
BAND = SCENE.replace(band={"start_hz": 27.85e9, "stop_hz": 28.15e9, "points": 31})
RNG = np.random.default_rng(0)

Reader = Callable[[], object]


def patterns(count: int) -> list[str]:
    return ["0x" + RNG.bytes(32).hex() for _ in range(count)]


def polar() -> str:
    return f"{RNG.uniform(-60, -40):.2f},{RNG.uniform(-180, 180):.1f}"


def written(path: Path, header: str, rows: list[str]) -> Path:
    path.write_text("\n".join([header, *rows, ""]))
    return path


def slot_rows(slots: int) -> list[str]:
    return [f"{slot // 40},{pattern},{polar()},{slot}" for slot, pattern in enumerate(patterns(slots))]


def table(folder: Path, slots: int) -> Reader:
    path = written(folder / "t.csv", "fix,pattern,mag_db,phase_deg,note", slot_rows(slots))
    return partial(load_table, path, SCENE)


def sweeps(folder: Path, slots: int) -> Reader:
    rows = [
        f"{slot // 11},{pattern},{hz:.0f},{polar()}"
        for slot, pattern in enumerate(patterns(slots))
        for hz in BAND.band.frequencies_hz
    ]
    return partial(load_table, written(folder / "t.csv", "fix,pattern,freq_hz,mag_db,phase_deg", rows), BAND)


def exports(folder: Path, slots: int) -> Reader:
    for slot in range(slots):
        rows = [f"{hz:.0f},{polar()}" for hz in np.linspace(27.5e9, 28.5e9, 201)]
        written(folder / f"{slot}.csv", "BEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)", [*rows, "END"])
    rows = [f"{pattern},{slot}.csv" for slot, pattern in enumerate(patterns(slots))]
    return partial(load_table, written(folder / "t.csv", "pattern,file", rows), BAND)


def workbook(folder: Path, slots: int) -> Reader:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in ["fix,pattern,mag_db,phase_deg,note", *slot_rows(slots)]:
        sheet.append(row.split(","))
    book.save(folder / "t.xlsx")
    return partial(load_table, folder / "t.xlsx", SCENE)


def arrays(suffix: str, folder: Path, slots: int) -> Reader:
    columns = {
        "states": RNG.integers(2, size=(slots, 16, 16), dtype=np.uint8),
        "samples": np.exp(2j * np.pi * RNG.random(slots)),
        "fix": np.arange(slots) // 40,
    }
    path = folder / f"t{suffix}"
    if suffix == ".mat":
        savemat(path, columns, do_compression=True)
    else:
        np.savez_compressed(path, **columns)
    return partial(load_table, path, SCENE)


def state_table(folder: Path, points: int) -> Reader:
    rows = [f"{hz:.0f},{polar()},{polar()}" for hz in np.linspace(27e9, 29e9, points)]
    return partial(load_states, [written(folder / "s.csv", "freq_hz,off_db,off_deg,on_db,on_deg", rows)], 28e9)


def touchstone(folder: Path, points: int) -> Reader:
    rows = [f"{hz:.0f}" + f",{polar()}" * 4 for hz in np.linspace(27e9, 29e9, points)]
    path = written(folder / "s.s2p", "# Hz S DB R 50", [row.replace(",", " ") for row in rows])
    return partial(load_states, [path, path], 28e9, "S21")


def pattern_file(folder: Path, count: int) -> Reader:
    return partial(read_patterns, written(folder / "p.txt", "# beams", patterns(count)), SCENE)


KINDS: dict[str, tuple[Callable[[Path, int], Reader], int]] = {  # with the usual size
    "table, slots": (table, 2000),
    "table of sweeps, slots": (sweeps, 200),
    "exports, slots": (exports, 20),
    "workbook, slots": (workbook, 400),
    ".npz, slots": (partial(arrays, ".npz"), 2000),
    ".mat, slots": (partial(arrays, ".mat"), 2000),
    "state table, frequencies": (state_table, 1601),
    "Touchstone, frequencies": (touchstone, 801),
    "patterns": (pattern_file, 500),
}


def seconds(read: Reader, times: int) -> float:
    start = time.process_time()
    for _ in range(times):
        read()
    return (time.process_time() - start) / times


def peak_bytes(read: Reader) -> int:
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> int:
    print("| File | Usual size | Time at ten times the size | Memory |\n|---|---|---|---|")
    worst = 0.0
    for name, (write, usual) in KINDS.items():
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            small, large = write(Path(first), usual), write(Path(second), 10 * usual)
            small()  # imports and caches
            # The two sizes take turns, so that other load on the machine slows both alike.
            slower = float(np.median([seconds(large, 1) / seconds(small, 4) for _ in range(REPEATS)]))
            larger = peak_bytes(large) / peak_bytes(small)
        print(f"| {name} | {usual} | {slower:.1f} | {larger:.1f} |", flush=True)
        worst = max(worst, slower, larger)
    return int(worst > MOST)


if __name__ == "__main__":
    sys.exit(main())
