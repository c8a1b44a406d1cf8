"""`rishil demo`: the whole loop on a bundled scene, with no hardware."""

import math
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from rishil.cli.options import Json, Overwrite, Seed, Users, simulated
from rishil.cli.output import length, point, progress, say, show_fix
from rishil.model.errors import InputError

if TYPE_CHECKING:
    from rishil.estimator.fix import Fix
    from rishil.model.profiles import Slots
    from rishil.model.scene import Scene

_PICTURE = Path("rishil-demo.png")
# As the calibration page advises: left and right, above and below the centre, and one near.
_KNOWN_POSITIONS_M = ((-0.8, 1.2, -0.4), (0.5, 1.8, 0.45), (0.0, 0.9, 0.2))
_CALIBRATION_SLOTS = 1536  # two for each element at each position


def demo(
    lab: Annotated[
        bool, typer.Option("--lab", help="Calibrate an imperfect board in a simulated room, then find the user there.")
    ] = False,
    user: Users = None,
    seed: Seed = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help=f"The posterior as it narrows.  [default: {_PICTURE}]")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find a user with no prior in 40 slots, on the paper's scene, through an emulated board."""
    from rishil.files.scene import scene_from_toml
    from rishil.files.templates import template

    if plot:
        from rishil.report.canvas import check_picture_file

        check_picture_file(plot, overwrite)
    scene = simulated(scene_from_toml(template("lab" if lab else "paper"), "the demo scene"), user, seed)
    scene, slots = (_in_the_lab if lab else _in_free_space)(scene, seed or 0, as_json)
    if plot or not as_json:
        from rishil.report.narrowing import plot_narrowing

        try:
            plot_narrowing(scene, slots, plot or _PICTURE, scene.simulation.user_m[0], overwrite=True)
            say(f"  picture     {plot or _PICTURE}", error=as_json)
        except InputError as error:
            if plot:
                raise
            say(f"  no picture: {error}")


def _in_free_space(scene: "Scene", seed: int, as_json: bool) -> tuple["Scene", "Slots"]:
    """Print one fix beside its bound. Returns what the picture needs."""
    import rishil
    from rishil_sim.emulators.bench import default_kind, emulated_bench
    from rishil_sim.world import World

    truth, kind = scene.simulation.user_m[0], default_kind(scene)
    with emulated_bench(World(scene), kind, hurry=True) as bench:
        fix, slots = _cold_start(scene, bench.boards[0], bench.receivers[0], seed)
    limit_m = rishil.bound(scene, truth, fix.slots)
    if as_json:
        show_fix(fix, True, truth_m=list(truth), error_m=math.dist(fix.position_m, truth), bound_m=limit_m)
    else:
        say(f"A 32 x 32 2-bit board, emulated behind a {kind} link. No prior: the user is anywhere in 8 x 15 x 4 m.")
        _say_fix(fix, truth)
        say(f"  bound       {length(limit_m)} RMS, for ideal profiles that knew the answer")
    return scene, slots


def _in_the_lab(scene: "Scene", seed: int, as_json: bool) -> tuple["Scene", "Slots"]:
    """Print a fix, a calibration and a second fix. Returns what the picture of the second needs."""
    import rishil

    truth = scene.simulation.user_m[0]
    before, _ = _cold_start(scene, "sim", "sim", seed)
    with (
        rishil.open_board("sim", scene) as board,
        rishil.open_receiver("sim", scene) as receiver,
        progress("Calibrating", _CALIBRATION_SLOTS) as advance,
    ):
        found = rishil.calibrate(
            scene, board, receiver, _KNOWN_POSITIONS_M, slots=_CALIBRATION_SLOTS, seed=seed, on_slot=advance
        )
    after, slots = _cold_start(found.scene, "sim", "sim", seed)
    if as_json:
        show_fix(
            after,
            True,
            truth_m=list(truth),
            error_m=math.dist(after.position_m, truth),
            bound_m=rishil.bound(found.scene, truth, after.slots),
            uncalibrated_error_m=math.dist(before.position_m, truth),
            calibration=found.as_dict(),
        )
        return found.scene, slots
    say("A simulated 16 x 16 1-bit board at 5.53 GHz, with unequal and coupled elements, in a room with echoes.")
    say("The station and the board were placed with a tape measure. The user is anywhere in 3 x 2.5 x 2 m.")
    say("\nBefore calibration")
    _say_fix(before, truth)
    verdict = "trusted" if found.trusted else "UNTRUSTED"
    say(f"\nCalibration at {len(_KNOWN_POSITIONS_M)} other positions: {found.slots} slots, {verdict}")
    for key, change in found.changes.items():
        say(f"  {key}: {change}")
    for warning in found.warnings:
        say(f"  warning: {warning}")
    say("\nAfter calibration")
    _say_fix(after, truth)
    return found.scene, slots


def _cold_start(scene: "Scene", board_address: str, receiver_address: str, seed: int) -> tuple["Fix", "Slots"]:
    """A fix with no prior, and the slots that it came from."""
    import rishil

    with (
        TemporaryDirectory() as folder,
        rishil.open_board(board_address, scene) as board,
        rishil.open_receiver(receiver_address, scene) as receiver,
    ):
        fix = rishil.run(scene, board, receiver, seed=seed, out=Path(folder, "demo"))
        (frame,) = rishil.load_recording(Path(folder, "demo")).frames()
    return fix, frame.slots


def _say_fix(fix: "Fix", truth: tuple[float, ...]) -> None:
    untrusted = "" if fix.trusted else ", UNTRUSTED"
    say(f"  estimate    {point(fix.position_m)} +/- {length(fix.sigma_m)}, after {fix.slots} slots{untrusted}")
    say(f"  truth       {point(truth)}")
    say(f"  true error  {length(math.dist(fix.position_m, truth))}")
    for warning in fix.warnings:
        say(f"  warning: {warning}")
