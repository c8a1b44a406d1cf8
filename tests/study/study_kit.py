"""Small scenes, commands run in this process, and jobs that show when they ran."""

import csv
import io
import json
import os
import sqlite3
import subprocess
import time
from contextlib import closing, contextmanager, redirect_stdout, suppress

from rishil.cli.app import build
from scenes import rishil_command

SMALL = """
carrier_hz = 5.5e9
base_station_m = [1, 1.5, 0]
tx_power_dbm = -10
[surface]
rows = 8
columns = 12
bits = 2
[region]
min_m = [-0.5, 0.8, -0.3]
max_m = [0.5, 1.6, 0.3]
[simulation]
user_m = [0.2, 1, 0.1]
"""


def small_file(folder, text=SMALL):
    (folder / "small.toml").write_text(text)
    return folder / "small.toml"


def command(*arguments):
    """What it prints. Errors are raised, not turned into an exit status."""
    with redirect_stdout(printed := io.StringIO()):
        build()(list(map(str, arguments)), standalone_mode=False)
    return printed.getvalue()


def command_json(*arguments):
    return [json.loads(line) for line in command(*arguments, "--json").splitlines()]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@contextmanager
def started(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(rishil_command(*arguments), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition):
    deadline = time.monotonic() + 150
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def jobs_done(journal):
    if journal.exists():
        with suppress(sqlite3.OperationalError), closing(sqlite3.connect(journal, timeout=30)) as file:
            return file.execute("SELECT count(*) FROM done").fetchone()[0]
    return 0


def noted(log, number, trap=None):
    """A job that logs each of its runs. While the file `trap` exists, it is interrupted."""
    if trap and trap.exists():
        raise KeyboardInterrupt
    with log.open("a") as file:
        file.write(f"{number}\n")
    return bytes([number])


def fatal(fuse=None):
    """A job that kills its process: always, or once if there is a file `fuse` to blow."""
    with suppress(FileNotFoundError):
        if fuse:
            fuse.unlink()
        os._exit(1)
    return b"survived"
