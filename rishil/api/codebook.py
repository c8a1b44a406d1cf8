"""Designing a lookup table, one independent job a cell."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rishil.api.live import without_truth
from rishil.api.offline import check_scene, check_seed
from rishil.model.scene import Scene
from rishil.optimizer.codebook import SPACING, Codebook, cell_centres, design_cell

Complete = Callable[[Sequence[Callable[[], bytes]]], Sequence[bytes]]


def design_codebook(
    scene: Scene, slots: int = 40, spacing: float = SPACING, seed: int = 0, *, _complete: Complete | None = None
) -> Codebook:
    """A plan of `slots` for each cell of the scene's region; cells are `spacing` beam widths apart.

    `_complete` is how the command runs the jobs, a list of picklable functions, on other cores.
    """
    scene, seed = without_truth(check_scene(scene)), check_seed(seed)
    centres = cell_centres(scene, slots, spacing)
    jobs = [partial(design_cell, scene, centre, slots, spacing, seed, number) for number, centre in enumerate(centres)]
    plans = _complete(jobs) if _complete else [job() for job in jobs]
    packed = np.frombuffer(b"".join(plans), np.uint8).reshape(len(centres), -1)
    return Codebook(scene, int(slots), float(spacing), seed, centres, packed)
