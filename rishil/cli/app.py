"""The `rishil` program: it finds the commands, and turns errors into one message and an exit status."""

import importlib
import pkgutil
import sys
from typing import Annotated

import typer

from rishil.cli import commands
from rishil.cli.output import say
from rishil.model.errors import DeviceError, RishilError


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"rishil {version('rishil')}")
        raise typer.Exit


def _root(version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False) -> None:
    """Locate a receiver in 3D through a reconfigurable intelligent surface. Start with `rishil demo`."""


def build() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for module in pkgutil.iter_modules(commands.__path__):
        app.command()(getattr(importlib.import_module(f"{commands.__name__}.{module.name}"), module.name))
    return app


def main() -> None:
    try:
        build()(prog_name="rishil")
    except RishilError as error:
        say("\n".join([f"error: {error}", *getattr(error, "__notes__", [])]), error=True)
        sys.exit(3 if isinstance(error, DeviceError) else 2)
