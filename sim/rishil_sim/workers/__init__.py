"""Independent jobs, run here, on local cores or on a Dask cluster. Finished ones are kept, so work can resume.

A job's result must depend on the job alone: it may run anywhere, in any order, and more than once.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from rishil.files.progress import progress_file
from rishil.model.errors import DeviceError, InputError
from rishil_sim.workers.cluster import on_cluster
from rishil_sim.workers.local import Finished, Job, in_this_process, on_cores

OnProgress = Callable[[int, int], None]  # is given the number of finished jobs, and the number of all jobs

_ALWAYS_ALLOWED = 4  # more processes than cores gain nothing, but so few do no harm on any machine
_MOST_PROCESSES = 61 if os.name == "nt" else 1024  # Windows cannot wait for more than 61


@dataclass(frozen=True)
class Workers:
    """`count` local processes, or the workers of the Dask scheduler at `scheduler`."""

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler is None:
            return
        if self.count is not None:
            raise InputError("give --workers or --scheduler, not both; a cluster brings its own workers")
        with suppress(ValueError):
            address = urlsplit(self.scheduler if "://" in self.scheduler else f"tcp://{self.scheduler}")
            if address.hostname and address.port:
                return
        raise InputError(f"--scheduler takes a Dask scheduler's address, tcp://HOST:PORT, not {self.scheduler!r}")

    @property
    def processes(self) -> int:
        """How many local processes are started."""
        return min(self.count or 1, max(os.cpu_count() or 1, _ALWAYS_ALLOWED), _MOST_PROCESSES)


def complete(
    jobs: Sequence[Job],
    workers: Workers,
    journal: Path | None = None,
    identity: Any = None,
    on_progress: OnProgress | None = None,
) -> list[bytes]:
    """The result of each job.

    Results are added to the file `journal` under `identity`, which is plain data that determines the jobs. Those that
    it already holds are not computed again. `on_progress` is called once before the work, and then after each job.
    """
    report = on_progress or (lambda done, total: None)
    results: dict[int, bytes] = {}
    with ExitStack() as stack:
        keep = stack.enter_context(progress_file(journal, identity, results)) if journal else None
        report(len(results), len(jobs))
        left = {number: job for number, job in enumerate(jobs) if number not in results}
        try:
            for number, result in stack.enter_context(closing(_run(left, workers))):
                if keep:
                    keep(number, result)
                results[number] = result
                report(len(results), len(jobs))
        except (DeviceError, KeyboardInterrupt) as error:
            if journal and results:
                error.add_note(f"{len(results)} of {len(jobs)} jobs are kept; the same command resumes.")
            raise
    return [results[number] for number in range(len(jobs))]


def _run(jobs: dict[int, Job], workers: Workers) -> Finished:
    if jobs and workers.scheduler:
        return on_cluster(jobs, workers.scheduler)
    count = min(workers.processes, len(jobs))
    return on_cores(jobs, count) if count > 1 else in_this_process(jobs)
