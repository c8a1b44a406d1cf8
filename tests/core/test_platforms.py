"""What differs on Windows and macOS. `.ci/windows` runs this on Windows's Python; elsewhere parts are stood in for."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from rishil.model import arrays
from rishil_drivers.links import serial_port
from scenes import rishil_command

FALSE_WARNING = """
import numpy, sys, warnings
sys.platform = sys.argv[1]
import rishil
for module, text in [("rishil.model.fisher", "matmul"), ("mine", "matmul"), ("rishil.model.fisher", "multiply")]:
    warnings.warn_explicit(f"overflow encountered in {text}", RuntimeWarning, module, 1, module)
"""


@pytest.mark.parametrize(("platform", "shown"), [("darwin", 2), ("linux", 3)])
def test_only_apple_s_false_warnings_are_hidden(platform, shown):
    done = subprocess.run([sys.executable, "-c", FALSE_WARNING, platform], capture_output=True, text=True, check=True)
    assert done.stderr.count("RuntimeWarning") == shown
    assert "mine:1" in done.stderr and "multiply" in done.stderr


def test_nor_do_they_end_a_track(monkeypatch):
    huge = np.full((2, 2), 1e200)
    with arrays.strict_arithmetic():
        monkeypatch.setattr(arrays, "sys", SimpleNamespace(platform="linux"))
        with pytest.raises(FloatingPointError, match="matmul"):
            huge @ huge
        monkeypatch.setattr(arrays, "sys", SimpleNamespace(platform="darwin"))
        assert np.isinf(huge @ huge).all()
        with pytest.raises(FloatingPointError, match="multiply"):
            huge * huge


@pytest.mark.parametrize("arguments", [["--version"], ["--help"]])
def test_a_closed_pipe_ends_a_command_quietly(arguments):
    with subprocess.Popen(rishil_command(*arguments), stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(60)) == (b"", 1)


def test_a_serial_port_on_windows_does_not_wait_when_asked_not_to(monkeypatch):
    """Wine has no serial ports. pyserial's `read` of an empty port lasts its whole timeout."""
    reads = []
    port = SimpleNamespace(open=lambda: None, in_waiting=0, read=lambda count: reads.append(count) or b"x" * count)
    monkeypatch.setattr(serial_port.serial, "Serial", lambda **_: port)
    monkeypatch.setattr(serial_port, "sys", SimpleNamespace(platform="win32"))
    link = serial_port.SerialLink("COM3")
    assert (link.receive(0), link.receive(0.002), reads) == (b"", b"", [])
    port.in_waiting = 2
    assert link.receive(0).startswith(b"xx")
