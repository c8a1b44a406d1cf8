"""Monte Carlo studies: cases, their trials in the simulated world, and what the trials add up to."""

from pathlib import Path

from rishil.files.text import PathLike
from rishil_sim.study import folder
from rishil_sim.study.cases import Study
from rishil_sim.study.summary import Result, results_of
from rishil_sim.study.trials import jobs_of, outcomes_of
from rishil_sim.workers import OnProgress, Workers, complete

__all__ = ["Result", "Study", "run_study"]


def run_study(
    study: Study,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_progress: OnProgress | None = None,
) -> list[Result]:
    """Run every trial, and return one `Result` for each user of each case.

    The trials run in `workers` local processes, or on the Dask cluster at the address `scheduler`. `out` names a folder
    for the tables and pictures, from which an interrupted study resumes. `on_progress(done, total)` counts jobs, each
    of a few trials.
    """
    pool, cases = Workers(workers, scheduler), study.cases()
    journal = None if out is None else folder.claim(Path(out), study, overwrite)
    finished = complete(jobs_of(cases, study.trials, study.seed), pool, journal, study.as_dict(), on_progress)
    results = results_of(cases, outcomes_of(cases, study.trials, finished))
    if out is not None:
        folder.fill(Path(out), study, results)
    return results
