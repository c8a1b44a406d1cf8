"""A table lookup against a design, and a study on two workers against one. About two minutes on two idle cores.

    python benchmarks/scale.py [lookup] [workers]

Lookups and designs are timed in processor time on one thread. Studies are timed by the clock, start-up included.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from speed import PAPER, timed
from threadpoolctl import threadpool_limits

import rishil
from rishil.files.templates import template
from rishil.model.measurement import model_of
from rishil.model.prior import Prior, draw
from rishil.optimizer.codebook import SPACING, cell_centres, design_cell, packed_bytes

SLOTS, PLACES, STUDY_S = 40, 30, 80


def lookup() -> None:
    """The table has all its cells, but only those that are looked up are designed."""
    centres = cell_centres(PAPER, SLOTS, SPACING)
    packed = np.zeros((len(centres), packed_bytes(PAPER, SLOTS)), np.uint8)
    table = rishil.Codebook(PAPER, SLOTS, SPACING, 0, centres, packed)
    places, rows = draw(model_of(PAPER), Prior(), PLACES, np.random.default_rng(0)), []
    for at in places:
        cell, began = table.cell(at), time.process_time()
        packed[cell] = np.frombuffer(design_cell(PAPER, centres[cell], SLOTS, SPACING, 0, cell), np.uint8)
        cell_s, began = time.process_time() - began, time.process_time()
        fresh = rishil.design(PAPER, at, SPACING / 2 * model_of(PAPER).panels[0].beam_width.max() * np.linalg.norm(at))
        ball_s, point_s = time.process_time() - began, timed(partial(rishil.design, PAPER, at))[0]
        lookup_s = timed(lambda: [table.plan(place).states for place in places])[0] / PLACES
        rows.append((lookup_s, ball_s, point_s, cell_s, table.plan(at).peb_m, fresh.rms_peb_m))
    lookup_s, ball_s, point_s, cell_s = np.median(rows, axis=0)[:4]
    ratios = np.divide(*np.transpose(rows)[4:])
    print(f"table: {len(table)} cells, {packed.nbytes / 1e6:.0f} MB, {cell_s * len(table):.0f} s to design on one core")
    print(f"lookup: {lookup_s * 1e6:.0f} us, the median over {PLACES} places in the region")
    print(f"  {ball_s / lookup_s:.0f} times faster than a design for a ball as wide as the cell (target: 20)")
    print(f"  {point_s / lookup_s:.0f} times faster than a design for a point")
    print(f"  PEB over the ball design's: RMS {np.sqrt(np.mean(ratios**2)):.2f} (target: 1.5), ", end="")
    print(f"from {ratios.min():.2f} to {ratios.max():.2f} at single places")


def workers() -> None:
    def study(trials: int, count: int) -> tuple[float, bytes]:
        arguments = ["study", scene, "--user", "1,2,1", "--trials", trials, "--workers", count, "--json"]
        began = time.monotonic()
        figures = subprocess.check_output([sys.executable, "-m", "rishil", *map(str, arguments)], timeout=1800)
        return time.monotonic() - began, figures

    with tempfile.TemporaryDirectory() as folder:
        (scene := Path(folder) / "scene.toml").write_text(template("paper"), encoding="utf-8")
        study(1, 1)  # warms the disk cache
        trials = round(STUDY_S * 60 / (study(65, 1)[0] - study(5, 1)[0]))
        (one_s, alone), (two_s, shared) = study(trials, 1), study(trials, 2)
    print(f"study of {trials} cold starts: {one_s:.1f} s on one worker, {two_s:.1f} s on two")
    print(f"  {one_s / two_s:.2f} times faster (target: 1.7); the figures {'agree' if alone == shared else 'DIFFER'}")


if __name__ == "__main__":
    parts = {"lookup": lookup, "workers": workers}
    if not set(sys.argv[1:]) <= parts.keys():
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        with threadpool_limits(1):
            parts[name]()
