"""`rishil calibrate`."""

import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rishil.cli.options import Boards, Columns, Json, Overwrite, PatternFile, Receivers, SceneFile, Seed, positions
from rishil.cli.output import emit, length, point, progress, say
from rishil.model.errors import InputError

if TYPE_CHECKING:
    from rishil.calibration.findings import Calibration
    from rishil.model.scene import Scene

_MOST_LISTED = 4  # positions in the title
_UNKNOWN = "unknown"
_ANYWHERE = "at a new place that sees the surface (one stop should be very near it, and one far away)"


def calibrate(
    scene_file: SceneFile,
    file: Annotated[
        Path | None,
        typer.Argument(help="A table or recording with known positions, in place of devices.", show_default=False),
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y,Z", help="A position of the receiver in m, or `unknown`. Give it once for each."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="SCENE", help="The new scene file.  [default: SCENE-calibrated.toml]")
    ] = None,
    slots: Annotated[
        int | None, typer.Option(help="Slots over all positions.  [default: 4 an element, or 512 an unknown stop]")
    ] = None,
    accuracy: Annotated[float, typer.Option(help="How well the positions are known, in m.")] = 0.003,
    board: Boards = None,
    receiver: Receivers = None,
    seed: Seed = None,
    record: Annotated[
        Path | None, typer.Option(metavar="REC", help="The SigMF recording. Real devices get one anyway.")
    ] = None,
    column: Columns = None,
    patterns: PatternFile = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    unknown: Annotated[
        int, typer.Option(metavar="N", min=0, max=32, help="Add N stops that nobody measured. This needs a band.")
    ] = 0,
) -> None:
    """Measure the bench from a few positions, name its mistakes, and write a corrected scene."""
    from rishil.api.calibration import calibrate_file
    from rishil.files.recorder import recording_paths
    from rishil.files.scene import load_scene
    from rishil.files.scene_writer import save_scene

    scene = load_scene(scene_file)
    texts = [*(at or []), *[_UNKNOWN] * unknown]
    known = [None if text == _UNKNOWN else (positions([text], "--at") or [])[0] for text in texts] or None
    out = out or scene_file.with_name(f"{scene_file.stem}-calibrated.toml")
    if file:
        flags = {"--board": board, "--receiver": receiver, "--slots": slots, "--record": record}
        if given := [flag for flag, value in flags.items() if value]:
            raise InputError(f"{given[0]} is for calibrating on devices; leave it out, or leave out the file")
        _check_writable(scene, out, overwrite)
        found = calibrate_file(scene, file, known, accuracy=accuracy, columns=column, patterns=patterns)
    elif known:
        _check_writable(scene, out, overwrite)
        found, record = _on_devices(scene, known, slots, accuracy, board, receiver, seed, record, overwrite)
    else:
        raise InputError(
            "calibration needs to know where the receiver is: give --at X,Y,Z once for each position, or a file "
            "with known positions; with a [band], --unknown 6 needs none"
        )

    title, *lines = _summary(found)
    save_scene(found.scene, out, overwrite, [f"{scene_file.name}, {title}", *lines])
    if as_json:
        emit({"scene": str(out), **found.as_dict()})
    else:
        lag = "not measured" if found.lag_slots is None else f"{found.lag_slots} slot(s)"
        drift = f"frequency offset {round(found.frequency_offset_hz, 3) + 0.0:g} Hz"
        say("\n  ".join([title, f"measured: lag {lag}, {drift}, static path {found.static_path:.2g}", *lines]))
        gains = ", and the elements' gains beside it" * any(surface.measured for surface in found.scene.surfaces)
        say(f"wrote {out}{gains}")
    if record:
        say(f"recording: {recording_paths(record)[0]}", error=as_json)


def _on_devices(
    written: "Scene",
    known: list[list[float] | None],
    slots: int | None,
    accuracy: float,
    board: list[str] | None,
    receiver: list[str] | None,
    seed: int | None,
    record: Path | None,
    overwrite: bool,
) -> tuple["Calibration", Path | None]:
    """The calibration, and the recording of its slots if there is one."""
    from rishil.api import calibration as api
    from rishil.cli.bench import fresh_recording, opened
    from rishil.scheduler.handles import is_simulated

    count = len(receiver) if receiver else 1
    stops = api.stops_of(written, known, count)
    users = [place or api.simulated_place(written, number, 0).tolist() for number, place in enumerate(known[:count])]
    run_only = {"user_m": users, "seed": written.simulation.seed if seed is None else seed}
    scene = written.replace(simulation=run_only)
    with opened(scene, board, receiver) as (boards, receivers):
        real = not is_simulated(receivers)
        carried = real and len(stops) > 1
        if carried and not sys.stdin.isatty():
            raise InputError("several positions need a terminal to ask you to move the receiver, or a --receiver each")
        record = record or (fresh_recording() if real else None)
        with progress("slots", api.usual_slots(scene, stops) if slots is None else slots) as advance:
            found = api.calibrate(
                scene, boards, receivers, known, slots, seed or 0, accuracy=accuracy,
                move=_ask_to_move if carried else None, out=record, overwrite=overwrite, on_slot=advance,
            )  # fmt: skip
    truth = found.scene.simulation.model_copy(update={key: getattr(written.simulation, key) for key in run_only})
    return replace(found, scene=found.scene.model_copy(update={"simulation": truth})), record


def _summary(found: "Calibration") -> list[str]:
    """A title, then the findings."""
    known = found.positions_m
    where = ", ".join(map(point, known)) if len(known) <= _MOST_LISTED else f"{len(known)} positions"
    lines = [f"calibrated at {where}, {found.slots} slots{'' if found.trusted else ', UNTRUSTED'}"]
    lines += [f"{key}: {text}" for key, text in found.changes.items()] or ["nothing needed changing"]
    lines.append("tolerances: " + ", ".join(f"{key} {value:g}" for key, value in found.tolerances.items() if value))
    if found.error_before_m is not None and found.error_after_m is not None:
        before = length(found.error_before_m) if math.isfinite(found.error_before_m) else "no fix"
        lines.append(f"error at a position left out of the fit: {before} before, {length(found.error_after_m)} after")
    return lines + [f"warning: {warning}" for warning in found.warnings]


def _check_writable(scene: "Scene", out: Path, overwrite: bool) -> None:
    """Before minutes of measuring, not after."""
    from rishil.files.measured_elements import elements_path
    from rishil.files.text import check_new, write_text

    if not (overwrite and out.is_file()):
        write_text(out, "", overwrite)
        if out.is_file():
            out.unlink()
    for index in range(len(scene.surfaces)):
        check_new(elements_path(out, index), overwrite)


def _ask_to_move(position_m: Any) -> None:
    where = f"at {point(position_m)}" if position_m is not None else _ANYWHERE
    say(f"Put the receiver {where}, step away, and press Enter.", error=True)
    if not sys.stdin.readline():
        raise InputError("the input ended before the receiver was in place")
