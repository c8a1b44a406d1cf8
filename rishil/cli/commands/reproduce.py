"""`rishil reproduce`: the paper's figures."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Json, Overwrite, Seed
from rishil.cli.output import emit, progress, say


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the figures and curves.csv.")] = Path(
        "reproduction"
    ),
    seed: Seed = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Draw the paper's figures again, and print how far each curve is from the published one."""
    from threadpoolctl import threadpool_limits

    from rishil_sim.paper.deviations import table
    from rishil_sim.paper.figures import FIGURES
    from rishil_sim.paper.folder import STEPS, TABLE, reproduce_into

    # The matrices are small: more threads only wait for each other.
    with progress("Reproducing the paper", STEPS) as advance, threadpool_limits(1):
        deviations = reproduce_into(out, seed or 0, overwrite, advance)
    if as_json:
        for deviation in deviations:
            emit(asdict(deviation))
    else:
        say(f"{table(deviations)}\n\nwrote {', '.join([TABLE, *FIGURES])} to {out}")
