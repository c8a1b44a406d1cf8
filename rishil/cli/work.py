"""The progress of a study's or a codebook's jobs, on the terminal."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import rishil_sim.workers
from rishil.cli.output import progress, say
from rishil_sim.workers import OnProgress
from rishil_sim.workers import Workers as Workers


@contextmanager
def job_progress(what: str) -> Iterator[OnProgress]:
    """An `on_progress` function that says what is resumed and draws a bar."""
    with ExitStack() as stack:
        advance: Callable[[], None] | None = None

        def on_progress(done: int, total: int) -> None:
            nonlocal advance
            if advance:
                advance()
                return
            if done:
                say(f"resuming: {done} of {total} jobs are already done", error=True)
            advance = stack.enter_context(progress(what, total - done))

        yield on_progress


def complete(
    what: str, jobs: Sequence[Callable[[], bytes]], workers: Workers, journal: Path | None = None, identity: Any = None
) -> list[bytes]:
    """`rishil_sim.workers.complete`, with a bar that is labelled `what`."""
    with job_progress(what) as on_progress:
        return rishil_sim.workers.complete(jobs, workers, journal, identity, on_progress)
