"""The commands and code of docs/first-fix.md, receivers.md and calibration.md, with emulators for their devices."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rishil
from devices.device_kit import command_here, posix, started
from manual import blocks
from receivers.receiver_kit import is_near
from rishil.files.scene_writer import save_scene
from rishil.files.templates import template
from scenes import rishil_command

FIRST, REHEARSAL = "docs/first-fix.md", "Rehearse without hardware"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def commands(page, language="sh", section=None):
    lines = [line.removeprefix("$ ") for block in blocks(page, language, section) for line in block.splitlines()]
    return [shlex.split(line)[1:] for line in lines if line.startswith("rishil ")]


def edit(**changes):
    save_scene(rishil.load_scene("scene.toml").replace(**changes), "scene.toml", overwrite=True)


@posix
@pytest.mark.timeout(600)
@pytest.mark.parametrize("choice", [pytest.param(0, id="analyzer"), pytest.param(1, id="sdr", marks=pytest.mark.slow)])
def test_from_the_box_to_a_first_fix(choice, capsys, monkeypatch):
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    (init, *steps), (room, devices, *_, radio) = commands(FIRST), blocks(FIRST, "toml")
    sdr_init, _ = commands(FIRST, "console", "With one tone and GNU Radio")
    emulate = commands(FIRST, "console", REHEARSAL)
    command_here(capsys, *(sdr_init if choice else init))
    with Path("scene.toml").open("a", encoding="utf-8") as file:
        file.write(devices.partition("[receiver]")[0] + radio if choice else devices)
    edit(**tomllib.loads(room), unknowns={"max_frequency_offset_hz": 5 * choice})
    truth = {"turn_deg": [0, 0, 2], "stuck_fraction": 0.03, "surface": {"wiring": {"flip_columns": True}}}
    edit(simulation=truth | {"frequency_offset_hz": 2 * choice})
    with started(rishil_command(*emulate[choice], "--json")) as emulator:
        served = json.loads(emulator.stdout.readline())
        rate = {"sample_rate_hz": 5e5} if choice else {}
        edit(board={"address": served["board"]}, receiver={"address": served["receiver"], **rate})
        printed = [command_here(capsys, *words, *["--step", 0] * ("--walk" in words)) for words in steps]
    assert "unchecked" in "".join(printed[2])
    *_, first, calibration, second, _, tuned = (each.out for each in printed)
    assert "dB" in tuned
    assert "mirrored left to right" in calibration
    assert ", trusted" in second
    errors = [np.array(re.search(r"\((.*?)\)", fix)[1].split(","), float) - (-0.4, 1.2, 0.3) for fix in (first, second)]
    assert np.linalg.norm(errors[1]) < 0.02 < np.linalg.norm(errors[0])
    assert Path("second.html").exists()


@posix
@pytest.mark.slow
@pytest.mark.parametrize(("section", "kind"), [("With two SDRs", "soapy"), ("With a Wi-Fi card", "esp32")])
def test_radios_that_share_no_clock_give_a_first_fix(section, kind, capsys):
    (init, *steps), (receiver,) = commands(FIRST, "console", section), blocks(FIRST, "toml", section)
    (emulate,) = [words for words in commands(FIRST, "console", REHEARSAL) if kind in words]
    command_here(capsys, *init)
    edit(**tomllib.loads(receiver))
    with started(rishil_command(*emulate, "--json")) as emulator:
        served = json.loads(emulator.stdout.readline())
        edit(board={"address": served["board"]}, receiver={"address": served["receiver"]})
        *_, printed = (command_here(capsys, *words).out for words in steps)
    assert ", trusted" in printed
    position = np.array(re.search(r"\((.*?)\)", printed)[1].split(","), float)
    assert is_near(position, (-0.4, 1.2, 0.3))


def true_error_mm(printed):
    return float(re.search(r"true error is ([\d.]+) mm", printed)[1])


def test_the_calibration_page_s_commands_print_what_it_shows(capsys):
    _, before, calibration, after = (command_here(capsys, *words).out for words in commands("docs/calibration.md"))
    changed = re.findall(r"^  (\w+\.\w+):", blocks("docs/calibration.md", "text")[0], re.M)
    assert re.findall(r"^  (\w+\.\w+):", calibration, re.M) == changed != []
    assert ", trusted" in after
    assert true_error_mm(after) < 22 < true_error_mm(before)
    assert shlex.join(commands("docs/calibration.md")[2]) in template("lab")


@pytest.mark.slow
def test_the_realistic_preset_is_untrusted_until_it_is_calibrated(capsys):
    command_here(capsys, "init", "realistic")
    before = command_here(capsys, "run", "scene.toml").out
    assert "UNTRUSTED" in before
    assert "receiver lag" in before
    command_here(capsys, *shlex.split(re.search(r"rishil (calibrate .*)", template("realistic"))[1]))
    after = command_here(capsys, "run", "scene-calibrated.toml").out
    assert ", trusted" in after
    assert true_error_mm(after) < 30


@pytest.mark.slow
def test_the_calibration_pages_python_and_scene():
    mistakes = "[simulation.surface]\nstuck = [[3, 17, 2]]\nwiring = { flip_columns = true }\n"
    Path("scene.toml").write_text(template("paper") + mistakes)
    exec(blocks("docs/calibration.md", "python")[0], {})
    surface = rishil.load_scene("better.toml").surface
    assert (surface.wiring.flip_columns, surface.stuck) == (True, ((3, 17, 0),))
