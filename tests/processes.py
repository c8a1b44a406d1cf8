"""Running commands, and waiting for what other processes and threads do."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from rishil.cli.app import main


def command_here(capsys, *arguments, status=0):
    """Runs `rishil` in this process, which spares its imports. Returns what it printed."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
        patch.setattr(sys, "argv", ["rishil", *map(str, arguments)])
        main()
    printed = capsys.readouterr()
    assert ended.value.code == status, printed
    return printed


def records(printed):
    return [json.loads(line) for line in printed.out.splitlines()]


@contextmanager
def started(command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def unserved_port():
    """A loopback port that is ours, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def wait_until(condition, timeout_s=150):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)
