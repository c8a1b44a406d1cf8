"""Designing a lookup table."""

from rishil.api.offline import check_scene, check_seed
from rishil.api.playing import without_truth
from rishil.model.scene import Scene
from rishil.optimizer.codebook import SPACING, Codebook, CodebookWork


def design_codebook(scene: Scene, slots: int = 40, spacing: float = SPACING, seed: int = 0) -> Codebook:
    """A plan of `slots` for each cell of the scene's region; cells are `spacing` beam widths apart."""
    work = codebook_work(scene, slots, spacing, seed)
    return work.assemble([job() for job in work.jobs()])


def codebook_work(scene: Scene, slots: int, spacing: float, seed: int) -> CodebookWork:
    """The same as separate jobs, which the command spreads over cores."""
    return CodebookWork(without_truth(check_scene(scene)), slots, spacing, check_seed(seed))
