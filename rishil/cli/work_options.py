"""The options that say where long work runs."""

from typing import Annotated

import typer

WorkerCount = Annotated[int | None, typer.Option("--workers", min=1, help="Local processes to use.  [default: 1]")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at tcp://HOST:PORT.")
]
