"""Building and running the C firmware."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from scenes import ROOT

FIRMWARE = ROOT / "drivers/firmware"


def needs(*tools):
    """Where CI has run .ci/install-packages, all of them are there."""
    if missing := [tool for tool in ("cc", "make", *tools) if sys.platform == "win32" or not shutil.which(tool)]:
        pytest.skip(f"needs {missing[0]}; see .ci/install-packages")


def make(target, folder, **settings):
    arguments = [f"{name.upper()}={value}" for name, value in {"out": folder, "cflags": "-Werror", **settings}.items()]
    return subprocess.run(["make", "-s", "-C", FIRMWARE, target, *arguments], capture_output=True, text=True)


def build(port, folder, rows=9, columns=16, bits=2, **settings):
    """The command that runs the `host` or `avr` port."""
    needs(*["avr-gcc"] * (port == "avr"))
    done = make("simulate" if port == "avr" else port, folder, rows=rows, columns=columns, bits=bits, **settings)
    assert done.returncode == 0, done.stderr
    if port == "avr":
        return [folder / "simulate", folder / "rishil-avr.elf", str((rows * columns * bits + 7) // 8)]
    return [folder / "rishil-host"]


class Firmware:
    """What it prints comes before the reply that follows, so `shown` is never behind an acknowledgement."""

    def __init__(self, process):
        self._process, self._pipe = process, process.stdout.fileno()
        self.address = process.stdout.readline().decode().strip()
        os.set_blocking(self._pipe, False)
        self._partial, self._shown, self._syncs_us = b"", [], []

    @property
    def shown(self):
        """Each packed profile that it has latched."""
        self._read()
        return self._shown

    @property
    def syncs_us(self):
        self._read()
        return self._syncs_us

    def reboot(self):
        self._process.send_signal(signal.SIGUSR1)

    def trigger(self):
        self._process.send_signal(signal.SIGUSR2)

    def _read(self):
        while data := self._process.stdout.read(1 << 16):
            *lines, self._partial = (self._partial + data).split(b"\n")
            for kind, *fields in filter(None, map(bytes.split, lines)):
                if kind == b"show":
                    self._shown.append(bytes.fromhex(fields[1].decode()))
                elif kind == b"sync":
                    self._syncs_us.append(int(fields[0]))


@contextmanager
def running(command):
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as process:
        try:
            yield Firmware(process)
        finally:
            process.kill()
