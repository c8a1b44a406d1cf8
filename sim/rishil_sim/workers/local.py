"""Jobs in this process or in a pool of local ones, and the loop that feeds any pool."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import cache, partial
from importlib.metadata import version
from itertools import islice
from typing import Any

from rishil.model.errors import DeviceError, InputError

Job = Callable[[], bytes]  # picklable, such as a `partial` of a module's function
Finished = Generator[tuple[int, bytes], None, None]  # each job's number and result, in any order

STALLED_S = 3600.0  # jobs take seconds, so after an hour without a result the workers are taken to hang
RESTARTS = 3  # of the pool with no job finished in between; after that a job itself must be killing its worker
_JOBS_PER_PROCESS = 2  # one runs and one waits, so that no process is idle while its result is stored


def in_this_process(jobs: dict[int, Job]) -> Finished:
    with _one_thread():
        for number, job in jobs.items():
            yield number, job()


def on_cores(jobs: dict[int, Job], count: int) -> Finished:
    """If a worker dies, the pool is started again for the jobs that are left."""
    left, restarts = dict(jobs), 0
    while left:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent)
        try:
            for number, result in gather(left, pool.submit, lambda: _JOBS_PER_PROCESS * count):
                del left[number]
                restarts = 0
                yield number, result
        except BrokenProcessPool:
            if (restarts := restarts + 1) > RESTARTS:
                raise DeviceError("the worker processes keep dying; if memory is short, use fewer --workers") from None
        finally:
            for process in list((pool._processes or {}).values()) if left else []:  # no public way before Python 3.14
                process.terminate()
            pool.shutdown(cancel_futures=True)


def gather(jobs: dict[int, Job], submit: Callable[..., Future[bytes]], capacity: Callable[[], int]) -> Finished:
    """Keep `capacity()` jobs submitted. It is called at least once a second, so it can also end the wait by raising."""
    waiting, our_version, last_s = iter(list(jobs.items())), version("rishil"), time.monotonic()
    running: dict[Future[bytes], int] = {}
    while True:
        for number, job in islice(waiting, max(capacity() - len(running), 0)):
            running[submit(partial(_in_worker, our_version, job))] = number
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


@cache
def _prepare_worker(our_version: str) -> None:
    """Once in each worker: check that it computes what this process would."""
    if (found := version("rishil")) != our_version:
        raise InputError(f"a worker has rishil {found}, not {our_version}; install the same version on every machine")
    _one_thread()  # for good: undoing it after a job would undo it for the worker's other threads too


def _in_worker(our_version: str, job: Job) -> bytes:
    _prepare_worker(our_version)
    return job()


def _one_thread() -> Any:
    """Limit BLAS to one thread, since the order of its sums, and so the last bits of a result, depend on the count."""
    import scipy.linalg  # noqa: F401  (only libraries that are loaded can be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
