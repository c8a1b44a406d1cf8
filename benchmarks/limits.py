"""The corners of the limits on size: what lies inside must run in 4 GB, and what lies outside be refused in 5 s.

    python benchmarks/limits.py [WORD ...]

Words pick the cases whose names hold them. Each case runs in a new process whose address space is capped. Linux only.
"""

import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

import rishil
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template

CAP_BYTES, REFUSAL_S = 4 * 10**9, 5
USER = (1, 2, 1)
NARROW, OCTAVE = {"start_hz": 27.8e9, "stop_hz": 28.2e9}, {"start_hz": 20e9, "stop_hz": 40e9}
TOLERANCES = {"element_deg": 8, "element_db": 0.5, "coupling": 0.05, "position_m": 0.005, "turn_deg": 0.3}


def scene_of(side: int = 32, bits: int | str = 2, **changes: object) -> rishil.Scene:
    paper = scene_from_toml(template("paper"), "paper")
    return paper.replace(surface={"rows": side, "columns": side, "bits": bits}, **changes)


def design(slots: int, radius: float = 0.1, method: str = "best", **scene: object) -> str:
    plan = rishil.design(scene_of(**scene), USER, radius, slots, method)
    return f"RMS PEB {1e3 * plan.rms_peb_m:.2g} mm"


def run(slots: int = 40, radius: float | None = None, **changes: object) -> str:
    scene = scene_of(**changes)
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        fix = rishil.run(scene, board, receiver, at=USER if radius else None, radius=radius, slots=slots)
    return f"{1e3 * sum((fix.position_m - USER) ** 2) ** 0.5:.2g} mm off, {'trusted' if fix.trusted else 'untrusted'}"


INSIDE = {
    "design, 60000 slots": partial(design, 60000),
    "design, 65536 random slots of any phase": partial(design, 65536, method="random", bits="continuous"),
    "design, 512 x 512, 256 slots": partial(design, 256, side=512),
    "design, 128 x 128, octave, tolerances": partial(
        design, 40, side=128, band=OCTAVE | {"points": 4001}, tolerances=TOLERANCES
    ),
    "run, 65536 slots": partial(run, 65536),
    "run, 65536 slots of any phase": partial(run, 65536, bits="continuous"),
    "run, 2096 slots of 4001 points": partial(run, 2096, band=NARROW | {"points": 4001}),
    "run, 16384 slots of 512 points": partial(run, 16384, band=NARROW | {"points": 512}),
    "run, 64 x 64, 8192 slots of 1024 points": partial(run, 8192, side=64, band=NARROW | {"points": 1024}),
    "run, 1213 slots of an octave": partial(run, 1213, band=OCTAVE | {"points": 4001}),
    "run, octave of 4001 points": partial(run, band=OCTAVE | {"points": 4001}),
    "run, 128 x 128, 201 points": partial(run, side=128, band=NARROW | {"points": 201}),
    "run, 256 x 256, 1024 slots": partial(run, 1024, side=256),
    "run, 320 x 320": partial(run, side=320),
    "run, 512 x 512, 256 slots, 5 cm prior": partial(run, 256, 0.05, side=512),
}
OUTSIDE = {
    "design, 65537 slots": partial(design, 65537),
    "run, 2097 slots of 4001 points": partial(run, 2097, band=NARROW | {"points": 4001}),
    "run, 16385 slots of 41 points": partial(run, 16385, band=NARROW | {"points": 41}),
    "run, 360 x 360": partial(run, side=360),
    "run, 512 x 512": partial(run, side=512),
    "run, 256 x 256, 201 points": partial(run, side=256, band=NARROW | {"points": 201}),
    "run, 128 x 128, octave": partial(run, side=128, band=OCTAVE | {"points": 201}),
    "run, 256 x 256, power only": partial(run, side=256, unknowns={"power_only": True}),
}


def in_new_process(case: Callable[[], str]) -> tuple[str, float, float]:
    """The case's outcome, and the processor time in s and the peak memory in MB of its whole process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, case).result()


def _measured(case: Callable[[], str]) -> tuple[str, float, float]:
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
    try:
        with threadpool_limits(1):
            outcome = case()
    except rishil.InputError as error:
        outcome = f"refused: {str(error).split(';')[0]}"
    except MemoryError as error:
        outcome = f"out of memory: {error}"
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text(encoding="ascii"))
    return outcome, time.process_time(), int(kilobytes) * 1024 / 1e6


def main(words: list[str]) -> int:
    missed = 0
    for name, case in (INSIDE | OUTSIDE).items():
        if not words or any(word in name for word in words):
            outcome, seconds, megabytes = in_new_process(case)
            refused = outcome.startswith("refused")
            met = refused and seconds < REFUSAL_S if name in OUTSIDE else not refused and "memory" not in outcome
            missed += not met
            print(f"{name:44}{seconds:7.1f} s{megabytes:6.0f} MB  {outcome}{'' if met else '  MISSED'}", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) > 0)
