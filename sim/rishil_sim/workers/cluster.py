"""Jobs on a Dask cluster."""

import logging
import math
import threading
import time
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import Any

from rishil.model.errors import DeviceError, InputError, RishilError
from rishil_sim.workers.local import Finished, Job, gather

CONNECT_S = 10.0  # a scheduler that is up answers within a second
NO_WORKER_S = 60.0  # long enough for workers that were started by hand, or are restarting, to join
_JOBS_PER_THREAD = 3  # submitted ahead, to hide the network's latency


def on_cluster(jobs: dict[int, Job], address: str) -> Finished:
    """The scheduler hands a dead worker's jobs to the others."""
    client = _connect(address)
    threads, asked_s, had_worker_s = 0, -math.inf, time.monotonic()

    def capacity() -> int:
        nonlocal threads, asked_s, had_worker_s
        if (now_s := time.monotonic()) - asked_s > 1:
            counts = client.sync(client.scheduler.ncores, callback_timeout=NO_WORKER_S)
            threads, asked_s = sum(counts.values()), now_s
            had_worker_s = now_s if threads else had_worker_s
        if now_s - had_worker_s > NO_WORKER_S:
            raise DeviceError(f"the scheduler at {address} has had no worker for {NO_WORKER_S:g} s; start one")
        return _JOBS_PER_THREAD * max(threads, 1)

    try:
        yield from gather(jobs, client.get_executor(pure=False).submit, capacity)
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


def _connect(address: str) -> Any:
    """A Dask client, connected in a thread: Dask waits for ever on a port that accepts and then says nothing."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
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
