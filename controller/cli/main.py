"""Collects the commands, and turns errors into messages and exit codes."""

import importlib
import io
import logging
import os
import sys
from typing import Annotated

import typer

from controller import VERSION
from topo.errors import HitlessError, InputError

MODULES = "demo new lab exec run check show trace change timeline table plan optimize topo"  # in the order of --help

HELP = """Hitless is a P4Runtime controller for BMv2. It connects hosts at once, and moves running traffic without
losing or reordering a packet.

\b
Examples:
  hitless demo
  sudo hitless lab ring:6
  hitless move h1 h3 --via s1,s6,s5,s4,s3
"""


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hitless {VERSION}")
        raise typer.Exit


def _own_options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """The options that come before a command. Each does its work in its callback."""


def build_app() -> typer.Typer:
    app = typer.Typer(help=HELP, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback()(_own_options)
    for name in MODULES.split():
        for command in importlib.import_module(f"controller.cli.commands.{name}").COMMANDS:
            # What follows the host's name in `exec` belongs to the user's command.
            settings = {"allow_interspersed_args": name != "exec"}
            app.command(context_settings=settings)(command)
    return app


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # names may be in any script, whatever the locale
    logging.basicConfig(level=logging.WARNING, format="warning: %(message)s")
    try:
        build_app()(prog_name="hitless")
    except HitlessError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
