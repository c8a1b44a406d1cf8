"""The options that say where long work runs, and where its result is used."""

from pathlib import Path
from typing import Annotated

import typer

WorkerCount = Annotated[int | None, typer.Option("--workers", min=1, help="Local processes to use.  [default: 1]")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at tcp://HOST:PORT.")
]
CodebookFile = Annotated[
    Path | None, typer.Option("--codebook", metavar="FILE", help="Look profiles up here in place of designing them.")
]
