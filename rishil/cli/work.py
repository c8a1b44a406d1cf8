"""Independent jobs, run here, on local cores or on a Dask cluster. Finished ones are kept, so work can resume.

A job's result must depend on the job alone: it may run anywhere, in any order, and more than once.
"""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from rishil.cli.output import progress, say
from rishil.files.progress import progress_file
from rishil.model.errors import DeviceError, InputError, RishilError

Job = Callable[[], bytes]  # picklable, such as a `partial` of a module's function
Finished = Iterator[tuple[int, bytes]]  # each job's number and result, in any order

CONNECT_S = 10.0
NO_WORKER_S = 60.0
STALLED_S = 3600.0  # jobs take seconds
_RESTARTS = 3  # of the local pool, with no job finished in between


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
    def local(self) -> int:
        """More processes than cores gain nothing, but a few are allowed anywhere. Windows can wait for 61."""
        return min(self.count or 1, max(os.cpu_count() or 1, 4), 61 if os.name == "nt" else 1024)


def complete(
    what: str, jobs: Sequence[Job], workers: Workers, journal: Path | None = None, identity: Any = None
) -> list[bytes]:
    """The result of each job. Those that the file `journal` holds for the same `identity`, which is plain data that
    determines the jobs, are not run again."""
    with ExitStack() as stack:
        results: dict[int, bytes] = {}
        keep = stack.enter_context(progress_file(journal, identity, results)) if journal else None
        if results:
            say(f"resuming: {len(results)} of {len(jobs)} jobs are already done", error=True)
        left = {number: job for number, job in enumerate(jobs) if number not in results}
        advance = stack.enter_context(progress(what, len(left)))
        try:
            for number, result in stack.enter_context(closing(_run(left, workers))):
                if keep:
                    keep(number, result)
                results[number] = result
                advance()
        except (DeviceError, KeyboardInterrupt) as error:
            if journal and results:
                error.add_note(note := f"{len(results)} of {len(jobs)} jobs are kept; the same command resumes.")
                if isinstance(error, KeyboardInterrupt):
                    say(note, error=True)
            raise
    return [results[number] for number in range(len(jobs))]


def _run(jobs: dict[int, Job], workers: Workers) -> Any:
    if jobs and workers.scheduler:
        return _on_cluster(jobs, workers.scheduler)
    count = min(workers.local, len(jobs))
    return _on_cores(jobs, count) if count > 1 else _here(jobs)


def _one_thread() -> Any:
    """BLAS sums in an order that depends on its thread count. Only libraries that are loaded can be limited."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _here(jobs: dict[int, Job]) -> Finished:
    with _one_thread():
        for number, job in jobs.items():
            yield number, job()


@cache
def _prepare_worker(wanted: str) -> None:
    if (found := version("rishil")) != wanted:
        raise InputError(f"a worker has rishil {found}, not {wanted}; install the same version on every machine")
    _one_thread()  # for good: undoing it after a job would undo it for the worker's other threads too


def _in_worker(wanted: str, job: Job) -> bytes:
    _prepare_worker(wanted)
    return job()


def _gathered(jobs: dict[int, Job], submit: Callable[..., Future[bytes]], room: Callable[[], int]) -> Finished:
    """Keeps `room()` jobs in flight, and asks for it at least once a second."""
    waiting, wanted, last_s = iter(list(jobs.items())), version("rishil"), time.monotonic()
    running: dict[Future[bytes], int] = {}
    while True:
        for number, job in islice(waiting, max(room() - len(running), 0)):
            running[submit(partial(_in_worker, wanted, job))] = number
        if not running:
            return
        done, _ = wait(running, timeout=1, return_when=FIRST_COMPLETED)
        # Results first, so that none is lost to another job's failure.
        for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
            yield running.pop(future), future.result()
            last_s = time.monotonic()
        if time.monotonic() - last_s > STALLED_S:
            raise DeviceError(f"no job has finished for {STALLED_S:g} s; check the workers")


def _follow_parent() -> None:
    """A local worker leaves Ctrl-C to its parent, and does not outlive it."""

    def watch() -> None:
        parent: Any = multiprocessing.parent_process()
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cores(jobs: dict[int, Job], count: int) -> Finished:
    left, restarts = dict(jobs), 0
    while left:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent)
        try:
            for number, result in _gathered(left, pool.submit, lambda: 2 * count):
                del left[number]
                restarts = 0
                yield number, result
        except BrokenProcessPool:
            if (restarts := restarts + 1) > _RESTARTS:
                raise DeviceError("the worker processes keep dying; if memory is short, use fewer --workers") from None
        finally:
            for process in list((pool._processes or {}).values()) if left else []:  # no public way before Python 3.14
                process.terminate()
            pool.shutdown(cancel_futures=True)


def _connect(address: str) -> Any:
    """In a thread, since Dask waits for ever on a port that accepts and then says nothing."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'rishil[cluster]'") from None
    for name in ("distributed", "distributed.client"):  # they log tracebacks for failures that we report in words
        logging.getLogger(name).setLevel(logging.CRITICAL)
    connected: Future[Any] = Future()

    def attempt() -> None:
        try:
            connected.set_result(Client(address, timeout=CONNECT_S, set_as_default=False))
        except Exception as error:
            connected.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        return connected.result(2 * CONNECT_S)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: {error}") from None
    except Exception as error:
        cause = str(error) or "timed out"
        raise DeviceError(f"no Dask scheduler answers at {address} ({cause}); check that it is running") from None


def _on_cluster(jobs: dict[int, Job], address: str) -> Finished:
    """The scheduler hands a dead worker's jobs to the others."""
    client = _connect(address)
    threads, asked_s, staffed_s = 0, -1e9, time.monotonic()

    def room() -> int:
        nonlocal threads, asked_s, staffed_s
        if (now_s := time.monotonic()) - asked_s > 1:
            counts = client.sync(client.scheduler.ncores, callback_timeout=NO_WORKER_S)
            threads, asked_s = sum(counts.values()), now_s
            staffed_s = now_s if threads else staffed_s
        if now_s - staffed_s > NO_WORKER_S:
            raise DeviceError(f"the scheduler at {address} has had no worker for {NO_WORKER_S:g} s; start one")
        return 3 * max(threads, 1)

    try:
        yield from _gathered(jobs, client.get_executor(pure=False).submit, room)
    except RishilError:
        raise
    except Exception as error:
        gone = isinstance(error, CancelledError | OSError) or client.status != "running"
        cause = "the connection was lost" if gone else f"{type(error).__name__}: {error}"
        raise DeviceError(
            f"the cluster at {address} failed ({cause}); its scheduler and workers must be up, and have rishil"
        ) from None
    finally:
        with suppress(Exception):
            client.close(timeout=CONNECT_S)
