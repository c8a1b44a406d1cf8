import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from rishil.cli.options import Boards, Json, Overwrite, Receivers, SceneFile, Seed, positions
from rishil.cli.output import emit, point, progress, say
from rishil.model.errors import InputError


def calibrate(
    scene_file: SceneFile,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y,Z", help="A known position of the receiver, in m. Give it once for each position."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="SCENE", help="The new scene file.  [default: SCENE-calibrated.toml]")
    ] = None,
    slots: Annotated[int | None, typer.Option(help="Slots over all positions.  [default: 4 an element]")] = None,
    accuracy: Annotated[float, typer.Option(help="How well the positions are known, in m.")] = 0.003,
    board: Boards = None,
    receiver: Receivers = None,
    seed: Seed = None,
    record: Annotated[
        Path | None, typer.Option(metavar="REC", help="The SigMF recording. Real devices get one anyway.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Measure lag, drift, wiring, states, stuck elements and pose, and write a corrected scene."""
    from rishil.api import calibration as api
    from rishil.cli.bench import fresh_recording, is_simulated, opened
    from rishil.files.recorder import recording_paths
    from rishil.files.scene import load_scene
    from rishil.files.scene_writer import save_scene

    written = load_scene(scene_file)
    known = positions(at, "--at")
    if not known:
        raise InputError("calibration needs to know where the receiver is: give --at X,Y,Z once for each position")
    count = len(receiver) if receiver else 1
    stops = api.stops_of(written, known, count)
    out = out or scene_file.with_name(f"{scene_file.stem}-calibrated.toml")
    _check_writable(out, overwrite)
    run_only = {"user_m": known[:count], "seed": written.simulation.seed if seed is None else seed}
    scene = written.replace(simulation=run_only)

    with opened(scene, board, receiver) as (boards, receivers):
        real = not is_simulated(scene, board, receiver)
        carried = real and len(stops) > 1
        if carried and not sys.stdin.isatty():
            raise InputError("several positions need a terminal to ask you to move the receiver, or a --receiver each")
        record = record or (fresh_recording() if real else None)
        with progress("slots", api.usual_slots(scene, len(stops)) if slots is None else slots) as advance:
            found = api.calibrate(
                scene, boards, receivers, known, slots, seed or 0, accuracy=accuracy,
                move=_ask_to_move if carried else None, out=record, overwrite=overwrite, on_slot=advance,
            )  # fmt: skip

    changes = [f"{key}: {text}" for key, text in found.changes.items()] or ["nothing needed changing"]
    lines = [*changes, *(f"warning: {warning}" for warning in found.warnings)]
    verdict = "" if found.trusted else ", UNTRUSTED"
    title = f"calibrated at {', '.join(map(point, known))}, {found.slots} slots{verdict}"
    truth = found.scene.simulation.model_copy(update={key: getattr(written.simulation, key) for key in run_only})
    new = found.scene.model_copy(update={"simulation": truth})
    save_scene(new, out, overwrite, [f"{scene_file.name}, {title}", *lines])
    if as_json:
        emit({"scene": str(out), **found.as_dict()})
    else:
        lag = "not measured" if found.lag_slots is None else f"{found.lag_slots} slot(s)"
        drift = f"frequency offset {round(found.frequency_offset_hz, 3) + 0.0:g} Hz"
        say("\n  ".join([title, f"measured: lag {lag}, {drift}, static path {found.static_path:.2g}", *lines]))
        say(f"wrote {out}")
    if record:
        say(f"recording: {recording_paths(record)[0]}", error=as_json)


def _check_writable(path: Path, overwrite: bool) -> None:
    """Before minutes of measuring, not after."""
    from rishil.files.text import write_text

    if not (overwrite and path.is_file()):
        write_text(path, "", overwrite)
        if path.is_file():
            path.unlink()


def _ask_to_move(position_m: Any) -> None:
    say(f"Put the receiver at {point(position_m)}, step away, and press Enter.", error=True)
    if not sys.stdin.readline():
        raise InputError("the input ended before the receiver was in place")
