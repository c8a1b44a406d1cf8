from pathlib import Path
from typing import Annotated

import typer

from rishil.cli.options import Json, Overwrite, Seed, Users, simulated
from rishil.cli.output import length, point, say, show_fix
from rishil.files.text import check_new

_PICTURE = Path("rishil-demo.png")


def demo(
    user: Users = None,
    seed: Seed = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help=f"The posterior as it narrows.  [default: {_PICTURE}]")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find a user with no prior in 40 slots, on the paper's scene, through an emulated board."""
    import math
    from tempfile import TemporaryDirectory

    import rishil
    from rishil.cli.bench import opened
    from rishil.files.scene import scene_from_toml
    from rishil.files.templates import template
    from rishil_sim.emulators.bench import default_kind, emulated_bench
    from rishil_sim.world import World

    if plot:
        check_new(plot, overwrite)
    scene = simulated(scene_from_toml(template("paper"), "the demo scene"), user, seed)
    truth, kind = scene.simulation.user_m[0], default_kind(scene)
    with (
        TemporaryDirectory() as folder,
        emulated_bench(World(scene), kind) as bench,
        opened(scene, bench.boards, bench.receivers[:1]) as (boards, receivers),
    ):
        fix = rishil.run(scene, boards, receivers[0], seed=seed or 0, out=Path(folder, "demo"))
        (frame,) = rishil.load_recording(Path(folder, "demo")).frames()
    error_m, limit_m = math.dist(fix.position_m, truth), rishil.bound(scene, truth, fix.slots)
    if as_json:
        show_fix(fix, True, truth_m=list(truth), error_m=error_m, bound_m=limit_m)
    else:
        say(f"A 32 x 32 2-bit board, emulated behind a {kind} link. No prior: the user is anywhere in 8 x 15 x 4 m.")
        say(f"  estimate    {point(fix.position_m)} +/- {length(fix.sigma_m)}, after {fix.slots} slots")
        say(f"  truth       {point(truth)}")
        say(f"  true error  {length(error_m)}")
        say(f"  bound       {length(limit_m)} RMS, for ideal profiles that knew the answer")
        for warning in fix.warnings:
            say(f"  warning: {warning}")
    if plot or not as_json:
        from rishil.report.narrowing import plot_narrowing

        try:
            plot_narrowing(scene, frame.slots, plot or _PICTURE, truth, overwrite=True)
            say(f"  picture     {plot or _PICTURE}", error=as_json)
        except rishil.InputError as error:
            if plot:
                raise
            say(f"  no picture: {error}")
