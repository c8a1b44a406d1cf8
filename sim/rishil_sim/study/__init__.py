"""Studies of accuracy: trials in the simulated world or a campaign on devices, and what the fixes add up to."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rishil.files.text import PathLike
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.scheduler.devices import Board, Receiver
from rishil_sim.study import folder
from rishil_sim.study.campaign import Campaign, StoredCampaign
from rishil_sim.study.cases import Study
from rishil_sim.study.scoring import scored
from rishil_sim.study.summary import Result, results_of
from rishil_sim.study.trials import jobs_of, outcomes_of
from rishil_sim.workers import OnProgress, Workers, complete

__all__ = ["Campaign", "Result", "Study", "run_campaign", "run_study", "score_campaign"]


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
    journal = None if out is None else folder.claim(Path(out), study.as_dict(), overwrite)
    finished = complete(jobs_of(cases, study.trials, study.seed), pool, journal, study.as_dict(), on_progress)
    results = results_of(cases, outcomes_of(cases, study.trials, finished))
    if out is not None:
        folder.fill(Path(out), study.scene, results)
    return results


def run_campaign(
    campaign: Campaign,
    board: Board | Sequence[Board],
    receiver: Receiver,
    out: PathLike,
    *,
    move: Callable[[Any], None] | None = None,
    estimator: str | None = None,
    overwrite: bool = False,
) -> list[Result]:
    """Measure whatever the folder `out` still lacks, write its tables and pictures, and return a `Result` for each
    method and number of slots. `move(position)` returns once the receiver is at rest at that stop."""
    for _ in StoredCampaign.claim(campaign, out, overwrite).measure(board, receiver, move):
        pass
    return score_campaign(out, estimator=estimator, out=out, overwrite=True)


def score_campaign(
    recordings: PathLike,
    scene: Scene | None = None,
    *,
    estimator: str | None = None,
    stops_m: Sequence[Sequence[float]] | None = None,
    accuracy_m: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_progress: OnProgress | None = None,
) -> list[Result]:
    """Score the finished stops in a campaign's folder, with no devices.

    `scene`, `estimator` ("FILE.py:NAME"), a corrected survey `stops_m` and its `accuracy_m` replace the campaign's own.
    `out` names a folder for the tables and pictures.
    """
    stored, pool = StoredCampaign.load(recordings), Workers(workers, scheduler)
    if stops_m is not None and len(stops_m) != len(stored.campaign.stops_m):
        raise InputError(f"{recordings} has {len(stored.campaign.stops_m)} stops, and this survey has {len(stops_m)}")
    given: dict[str, Any] = {"scene": scene, "stops_m": stops_m, "accuracy_m": accuracy_m}
    campaign = replace(stored.campaign, **{key: value for key, value in given.items() if value is not None})
    in_place = out is not None and Path(out).resolve() == stored.path.resolve()
    if out is not None and (Path(out) / (folder.TABLE if in_place else folder.RECORD)).exists() and not overwrite:
        raise InputError(f"{out} holds a study's results; choose another folder, or pass --overwrite")
    results = scored(replace(stored, campaign=campaign), estimator, pool, on_progress)
    if out is not None:
        if not in_place:
            asked = {"recordings": str(recordings), "estimator": estimator, "accuracy_m": campaign.accuracy_m}
            folder.claim(Path(out), asked | {"scene": campaign.scene.as_dict()}, overwrite)
        folder.fill(Path(out), campaign.scene, results, afresh=True)
    return results
