"""The commands and code of docs/boards.md and docs/testing.md, and the example, with emulators for their devices."""

import os
import re
import shlex
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import rishil
from devices.device_kit import posix, profiles_for, saved, scene_of
from devices.firmware_kit import needs, running
from manual import ROOT, blocks
from processes import command_here, records, started
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.wiring import Wiring
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.emulators.boards import EmulatedBoard
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.emulators.servers import serve_pty
from rishil_sim.pytest_bench import scene_for
from rishil_sim.world import World
from scenes import rishil_command

pytestmark = posix
FIRST_FIX, OWN_CLASS, FLASH, SERVE = blocks("docs/boards.md", "sh")
*DRIVERS, REMOTE = blocks("docs/boards.md", "toml")
EXAMPLE = [sys.executable, ROOT / "examples/physical_board.py"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def commands(block, port, receiver=""):
    """Each line's words, with our own devices in place of the reader's."""
    block = block.replace("/dev/ttyUSB0", port).replace("zmq:tcp://HOST:PORT", receiver)
    block = block.replace("0.0.0.0:7575", "127.0.0.1:*")
    assert not re.search(r"HOST|/dev/tty|tcp://(?!127\.0\.0\.1:)", block.replace(port, ""))
    return [shlex.split(line) for line in block.splitlines()]


def port_of(emulator):
    return emulator.address.partition(":")[2]


def test_connecting_and_checking_a_board(capsys, monkeypatch):
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    monkeypatch.setattr("rishil_drivers.exercise._MOST_SLOTS", 10)
    with emulated_bench(World(scene_from_toml(template("opensourceris"), "")), "opensourceris") as bench:
        for _, *words in commands(FIRST_FIX, port_of(bench.emulators[0]), bench.receivers[0]):
            printed = command_here(capsys, *words, *["--step", 0] * ("--walk" in words))
    assert ", trusted" in printed.out


@pytest.mark.parametrize("tables", DRIVERS, ids=lambda tables: re.search(r'address = "(\w+)', tables)[1])
def test_each_drivers_tables_drive_its_board(tables):
    scene = scene_from_toml("carrier_hz = 5.53e9\nbase_station_m = [1, 2, 0]\n" + tables, "")
    (states,), kind = profiles_for(scene, 1), scene.board.address.partition(":")[0]
    with EmulatedBoard(kind, scene.surface, options=scene.board.options) as emulator:
        # The emulator numbers its modules row by row.
        with rishil.open_board(emulator.address, scene.replace(board=emulator.options)) as board:
            board.apply(states)
        assert np.array_equal(emulator.states, states)


def test_your_own_class(tmp_path, capsys, monkeypatch):
    saved(scene := scene_for("serial").replace(surface={"wiring": {"flip_columns": True}}), tmp_path)
    world = World(scene)
    monkeypatch.setitem(sys.modules, "my_lab", SimpleNamespace(set_elements=world.hold, read_s21=world.measure))
    Path("mine.py").write_text(blocks("docs/boards.md", "python")[0])
    (fix,) = records(command_here(capsys, *shlex.split(OWN_CLASS)[1:], "--json"))
    assert fix["trusted"] and fix["position_m"] == pytest.approx(scene.simulation.user_m[0], abs=0.01)


def test_the_wiring_table():
    rows = re.findall(r"^\| `(.+ = .+)` \|.*\| `([a-h]{8})` \|$", (ROOT / "docs/boards.md").read_text(), re.M)
    assert len(rows) == 7
    for key, on_the_wire in rows:
        assert "".join(Wiring(**tomllib.loads(key)).to_wire(np.array([[*"abcd"], [*"efgh"]])).flat) == on_the_wire


@pytest.mark.slow
def test_the_firmware_that_is_flashed_passes_the_check(tmp_path, capsys):
    """avrdude is a script that notes its arguments, and simavr runs what it would have uploaded."""
    needs("avr-gcc")
    Path("avrdude").write_text(f'#!/bin/sh\necho "$@" > "{tmp_path}/uploaded"\n')
    Path("avrdude").chmod(0o755)
    (_, *copy), flash, _ = commands(FLASH, f"{tmp_path}/port")
    command_here(capsys, *copy)
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    subprocess.run([*flash, "simulate", f"OUT={tmp_path}"], env=os.environ | {"PATH": path}, check=True)
    assert f"-P {tmp_path}/port -b 115200 -U flash:w:{tmp_path}/rishil-avr.hex" in Path("uploaded").read_text()
    with running([tmp_path / "simulate", tmp_path / "rishil-avr.elf", "32"]) as firmware:
        *_, (_, *check) = commands(FLASH, firmware.address.removeprefix("serial:"))
        assert "16 passed, 0 failed" in command_here(capsys, *check).out


def test_a_board_on_another_computer(tmp_path, capsys):
    (states,) = profiles_for(scene := scene_of(rows=4, columns=4, bits=1), 1)
    saved(scene, tmp_path)
    with EmulatedBoard("serial", scene.surface) as emulator:
        (_, *keys), (_, *serve) = commands(SERVE, port_of(emulator))
        command_here(capsys, *keys)
        with started(rishil_command(*serve)) as server:
            address = server.stdout.readline().removeprefix("board: ").strip()
            assert address.startswith("zmq:tcp://127.0.0.1:")
            with rishil.open_board(address, scene.replace(**tomllib.loads(REMOTE))) as board:
                board.apply(states)
        assert np.array_equal(emulator.states, states)


def output_of(words, **environment):
    done = subprocess.run([sys.executable, "-m", *words], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_first_test_passes_on_emulators_and_on_other_devices(tmp_path):
    Path("test_first.py").write_text(blocks("docs/testing.md", "python")[0])
    assert "3 passed" in output_of(["pytest"])
    saved(scene := scene_for("serial"), tmp_path)
    with emulated_bench(World(scene), "serial") as bench:
        (words,) = commands(blocks("docs/testing.md", "sh")[0], port_of(bench.emulators[0]), bench.receivers[0])
        assert "1 passed, 1 skipped" in output_of(words)


def test_the_model_driver_gives_up_on_a_board_that_chatters():
    exec(blocks("docs/testing.md", "python")[1], driver := {})
    stops_s = time.monotonic() + 5
    with serve_pty(lambda data: b"", unasked=lambda: b"." * (time.monotonic() < stops_s)) as port:
        board = driver["open_board"](port, None)
        board.port.timeout = 0.2
        with pytest.raises(rishil.DeviceError, match="did not confirm"):
            board.apply(np.zeros((32, 32), int))
        board.close()
    assert time.monotonic() < stops_s


def test_the_examples_are_copied_out_whole_and_not_over_other_files(capsys):
    command_here(capsys, "examples")
    for name in (
        "firmware/avr/main.c",
        "firmware/firmware_protocol.md",
        "gnuradio/rishil_receiver.grc",
        "simulator.py",
    ):
        assert Path("examples", name).stat().st_size
    Path("examples/simulator.py").write_text("mine")
    assert "exists" in command_here(capsys, "examples", status=2).err
    assert Path("examples/simulator.py").read_text() == "mine"


def test_no_message_suggests_installing_rishil_from_an_index():
    sources = [path for folder in ("rishil", "drivers", "sim") for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in sources if re.search(r"pip install \W*rishil", path.read_text("utf-8"))] == []


@pytest.mark.slow
def test_a_third_party_driver_in_twenty_lines(tmp_path):
    first_test, driver = blocks("docs/testing.md", "python")
    assert len(driver.splitlines()) <= 20
    Path("test_first.py").write_text(first_test)
    Path("acme_ris.py").write_text(driver)
    # What installing the package would leave behind.
    ((group, names),) = tomllib.loads(blocks("docs/testing.md", "toml")[0])["project"]["entry-points"].items()
    Path("acme-1.dist-info").mkdir()
    Path("acme-1.dist-info/METADATA").write_text("Name: acme\nVersion: 1\n")
    Path("acme-1.dist-info/entry_points.txt").write_text(f"[{group}]\nacme = {names['acme']}\n")
    saved(scene := scene_for("serial"), tmp_path)
    world, line = World(scene), bytearray()

    def controller(data):
        line.extend(data)
        if not line.endswith(b"\n"):
            return b""
        echo, line[:] = bytes(line), b""
        world.hold(np.frombuffer(echo[:-1], np.uint8).reshape(12, 16) - ord("0"))
        return echo

    with serve_pty(controller) as port, serve_receiver(world, "zmq") as receiver:
        check, tests = commands(blocks("docs/testing.md", "sh")[1], port, receiver)
        assert "1 passed, 0 failed" in output_of(check)
        assert "1 passed, 1 skipped" in output_of(tests)
    check[2] = f"acme:{tmp_path}/unplugged"
    done = subprocess.run([sys.executable, "-m", *check], capture_output=True, text=True)
    assert done.returncode == 3 and done.stderr.startswith("error: cannot open the board at acme:")


def test_the_example_rehearses_on_emulators():
    printed = subprocess.run(EXAMPLE, capture_output=True, text=True, check=True).stdout.splitlines()[1]
    position = [float(number) for number in re.findall(r"-?\d\.\d+", printed)[:3]]
    assert position == pytest.approx([0.2, 0.6, 0.1], abs=0.01) and printed.endswith(" trusted")


@pytest.mark.slow
def test_the_example_keeps_the_slots_of_a_board_that_dies(tmp_path):
    world, samples = World(scene := scene_for("serial").replace(board={"timeout_s": 2})), iter(range(100))
    measure = world.measure
    world.measure = lambda user: (next(samples) == 30 and bench.emulators[0].fall_silent()) or measure(user)
    with emulated_bench(world, "serial") as bench:
        flags = [saved(scene, tmp_path), "--board", bench.boards[0], "--receiver", bench.receivers[0], "--out", "first"]
        done = subprocess.run([*EXAMPLE, *flags], capture_output=True, text=True)
    assert "a device failed: no valid answer" in done.stderr and "from 30 slots" in done.stdout
    assert list(tmp_path.glob("first*"))
