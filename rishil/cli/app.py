"""The `rishil` program: it finds the commands, and turns errors into one message and an exit status."""

import errno
import importlib
import logging
import os
import pkgutil
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import wraps
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from rishil.cli import commands
from rishil.cli.output import json_only, say
from rishil.model.errors import DeviceError, RishilError, explaining_numerics

_BAD_INPUT, _DEVICE_FAILED, _INTERRUPTED = 2, 3, 130  # exit statuses; the last is a shell's for Ctrl-C
_UNREAD = 1  # the status with which typer ends at a closed pipe
_CANNOT_WRITE = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EIO)
# The list in `rishil --help`. A summary fits one line of 80 columns; `rishil COMMAND --help` says more.
_TASKS = {
    "Start": {
        "demo": "Find a simulated user with no prior, and draw how.",
        "init": "Write a commented scene file for a preset.",
        "examples": "Copy out the example scripts, scenes and firmware.",
        "emulate": "Serve an emulated board and receiver.",
    },
    "Set up a bench": {
        "check": "Test a board, or list the serial ports.",
        "calibrate": "Measure the bench, name its mistakes, and correct the scene.",
        "waveform": "Write the signal that a transmitting SDR must play.",
        "serve": "Put a local board on ZeroMQ for a remote host.",
        "keys": "Make the keys that `serve` needs beyond loopback.",
    },
    "Steer and measure": {
        "apply": "Set one profile and leave it on.",
        "tune": "Find the profile with the most, or the least, power.",
        "record": "Play your own profiles or a fan of beams, and keep the samples.",
    },
    "Locate": {
        "run": "Measure, and print the receiver's position.",
        "track": "Follow a moving receiver.",
        "locate": "Print the fixes in recordings or measurement tables.",
    },
    "Plan and evaluate": {
        "design": "Design profiles for a position, and print their error bound.",
        "codebook": "Design a plan for every cell of the region.",
        "study": "Measure the accuracy of methods, simulated or on your devices.",
        "reproduce": "Draw the paper's figures again, and compare them.",
    },
    "Share results": {
        "report": "Write an HTML page about a recording or a table.",
        "export": "Write a recording as a table, or a plan as a C header or .mat.",
    },
}


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"rishil {version('rishil')}")
        raise typer.Exit


def _root(version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False) -> None:
    """Control a reconfigurable intelligent surface, and locate a receiver through it. Start with `rishil demo`."""


class _Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, summaries in _TASKS.items():
            with formatter.section(task):
                formatter.write_dl([(name.ljust(width), summary) for name, summary in summaries.items()])

    def invoke(self, ctx: Any) -> Any:
        """Typer would end in silence at Ctrl-C, and lose the notes of what was kept."""
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as interrupt:
            _explain("interrupted", interrupt)
            raise typer.Exit(_INTERRUPTED) from None


def build() -> typer.Typer:
    app = typer.Typer(
        cls=_Commands,
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for module in pkgutil.iter_modules(commands.__path__):
        command = getattr(importlib.import_module(f"{commands.__name__}.{module.name}"), module.name)
        app.command()(_keeping_json_clean(command))
    return app


def _keeping_json_clean(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def call(**options: Any) -> None:
        with json_only() if options.get("as_json") else nullcontext():
            command(**options)

    return call


def main() -> None:
    _show_file_notes()
    try:
        with explaining_numerics():
            build()(prog_name="rishil")
    except RishilError as error:
        _explain(f"error: {error}", error)
        sys.exit(_DEVICE_FAILED if isinstance(error, DeviceError) else _BAD_INPUT)
    except OSError as error:
        unread = error.errno == errno.EINVAL and _pipe_is_closed()  # how Windows reports it; typer handles POSIX's way
        if error.errno in _CANNOT_WRITE:
            _explain(f"error: cannot write {error.filename or 'the output'}: {error.strerror}", error)
        elif not unread:
            raise
        # Python flushes standard output as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_UNREAD if unread else _BAD_INPUT)


def _pipe_is_closed() -> bool:
    """Whether the reader of standard output has gone, as `head` does. Only a write can tell."""
    try:
        print(flush=True)
    except OSError:
        return True
    return False


def _explain(message: str, error: BaseException) -> None:
    with suppress(OSError):  # standard error may be full as well
        say("\n".join([message, *getattr(error, "__notes__", [])]), error=True)


class _FileNotes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), error=True)


_FILE_NOTES = _FileNotes()


def _show_file_notes() -> None:
    """The readers of tables log which columns they used and left out; the user sees that on standard error."""
    log = logging.getLogger("rishil.files")
    log.setLevel(logging.INFO)
    log.addHandler(_FILE_NOTES)
