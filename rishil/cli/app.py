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


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"rishil {version('rishil')}")
        raise typer.Exit


def _root(version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False) -> None:
    """Control a reconfigurable intelligent surface, and locate a receiver through it. Start with `rishil demo`."""


class _Commands(TyperGroup):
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
