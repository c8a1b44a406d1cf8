import time
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rishil.cli.options import Json
from rishil.cli.output import emit, say
from rishil.model.errors import DeviceError, InputError

if TYPE_CHECKING:
    from rishil_drivers.conformance import Point


def check(
    address: Annotated[str | None, typer.Argument(metavar="[ADDRESS]", help="Such as serial:COM3.")] = None,
    scene_file: Annotated[
        Path | None, typer.Option("--scene", metavar="SCENE", help="Use this scene's size, wiring and [board].")
    ] = None,
    surface: Annotated[int, typer.Option(min=1, help="Which of the scene's surfaces it is.")] = 1,
    baud: Annotated[int | None, typer.Option(help="For a serial: board.  [default: 115200]")] = None,
    keys: Annotated[Path | None, typer.Option(metavar="FILE", help="The client.key, for a zmq: board.")] = None,
    walk: Annotated[bool, typer.Option("--walk", help="Then walk a row and a column across the board.")] = False,
    step_s: Annotated[float, typer.Option("--step", min=0, max=3600, help="Seconds for each step of --walk.")] = 0.5,
    as_json: Json = False,
) -> None:
    """Test a board point by point, and time it. This changes its surface. With no address, list the serial ports."""
    if address is None and scene_file is None:
        _list_ports(as_json)
        return
    from rishil.files.scene import load_scene
    from rishil.model.surface import Device
    from rishil.scheduler.handles import call_device
    from rishil.scheduler.registry import board_options, open_board, stored_address
    from rishil_drivers import exercise
    from rishil_drivers.boards.layout import Layout

    scene = load_scene(scene_file) if scene_file else None
    if scene and surface > len(scene.surfaces):
        raise InputError(f"there is no surface {surface}: the scene has {len(scene.surfaces)}")
    index = surface - 1 if scene else 0
    settings = scene.board_of(index) if scene else Device()
    if not (address := address or stored_address("board", settings)):
        raise InputError("no board to check: give its ADDRESS, or `address` under [board]")
    flags = {name: value for name, value in {"baud": baud, "keys": keys and str(keys)}.items() if value is not None}
    options = board_options(address, Device.model_validate(board_options(address, settings) | flags))

    tally: Counter[str] = Counter()
    size = _check_protocol(address, options, tally, as_json) if address.startswith(("serial:", "zmq:")) else None
    if scene:
        own = scene.surfaces[index].model_copy(update={"board": Device.model_validate(options)})
        scene = scene.model_copy(update={"surfaces": (*scene.surfaces[:index], own, *scene.surfaces[index + 1 :])})
    else:
        scene = exercise.bare_scene(address, size, options)
    checked = scene.surfaces[index]
    Layout.of(checked)  # refuses a continuous one
    with open_board(address, scene, index) as board:
        _report(exercise.check_driver(board, checked), tally, as_json)
        if not tally["fail"]:
            _show_timing(exercise.time_slots(board, checked), as_json)
            steps = list(exercise.walking_pattern(checked))
            for what, states in steps if walk else []:
                call_device("board", board.apply, states)
                _show({"walk": what}, f"walk: {what}", as_json)
                time.sleep(step_s if step_s >= 0 else 0)  # the option lets NaN through
            call_device("board", board.apply, 0 * steps[0][1])  # leave every element in state 0
    counts = {"passed": tally["pass"], "failed": tally["fail"], "skipped": tally["skip"]}
    _show(counts, ", ".join(f"{count} {word}" for word, count in counts.items()), as_json)
    if tally["fail"]:
        raise DeviceError(f"the board at {address} failed {tally['fail']} point(s)")


def _check_protocol(address: str, options: dict[str, Any], tally: Counter[str], as_json: bool) -> tuple[int, int, int]:
    from rishil_drivers.boards.native import open_session
    from rishil_drivers.conformance import check_protocol

    session = open_session(address, **options)
    with closing(session.link):
        found = session.identify()
        text = f"{found.rows} x {found.columns}, {found.bits}-bit, {found.profiles} profiles"
        _show({"identity": found._asdict()}, f"{address}: {text}, frames of {found.largest_frame} bytes", as_json)
        _report(check_protocol(session), tally, as_json)
    return found.rows, found.columns, found.bits


def _report(points: Iterable["Point"], tally: Counter[str], as_json: bool) -> None:
    for point in points:
        tally[point.verdict] += 1
        verdict = "FAIL" if point.verdict == "fail" else point.verdict
        _show(asdict(point), f"{verdict}  {point.name}" + (f": {point.detail}" if point.detail else ""), as_json)


def _show_timing(timing: dict[str, Any], as_json: bool) -> None:
    trips = ", ".join(f"{name} {seconds * 1e3:.3g} ms" for name, seconds in timing["round_trip_s"].items())
    _show(timing, f"round trip: {trips}\nslot rate: {timing['slots_per_s']:,.0f} a second, without samples", as_json)


def _list_ports(as_json: bool) -> None:
    from serial.tools.list_ports import comports

    ports = sorted(comports())
    for port in ports:
        record = {"port": port.device, "description": port.description, "hardware": port.hwid}
        _show(record, f"{port.device}  {port.description}  {port.hwid}", as_json)
    advice = f"Next: rishil check serial:{ports[0].device}" if ports else "No serial ports found; check the cable."
    say(advice, error=as_json)


def _show(record: dict[str, Any], text: str, as_json: bool) -> None:
    if as_json:
        emit(record)
    else:
        say(text)
