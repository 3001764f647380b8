"""The arguments and options that several commands take, and how they are read. `--help` imports this: keep it light."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from controller.settings import FAILOVER_SECONDS, MODES
from topo.errors import InputError

T = TypeVar("T")

UpdateFile = Annotated[str, typer.Argument(metavar="UPDATE", help="Name an update file, or - for standard input.")]
PerPacketFlag = Annotated[
    bool, typer.Option("--per-packet", help="Require that each packet takes the whole old path or the whole new one.")
]
SetupOption = Annotated[
    str,
    typer.Option(
        metavar="MODE",
        help=f"Set up new paths by one of {', '.join(MODES)}.",
        autocompletion=lambda: list(MODES),
    ),
]
DEFAULT_FAILOVER = f"{FAILOVER_SECONDS * 1000:g}ms"
FailoverOption = Annotated[
    str, typer.Option(metavar="TIME|off", help="Take a link's bypass when the neighbour has been silent this long.")
]
PipelineOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Use your own program: P4 source, or p4c's JSON beside its P4Info.")
]
EntriesOption = Annotated[
    list[str] | None,
    typer.Option(metavar="[SWITCH=]FILE", help="Fill your tables from runtime JSON or simple_switch_CLI commands."),
]
AppOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Run this Python file's subclass of hitless.App in the controller."),
]
PlotOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the result in a .svg, .pdf or .png file.")]
MaxMovesOption = Annotated[int | None, typer.Option(min=0, metavar="N", help="Move at most N flows.")]
DryRunFlag = Annotated[bool, typer.Option("--dry-run", help="Check what would be done, but change nothing.")]
Source = Annotated[str, typer.Argument(metavar="SRC", help="Give the sending host's name or address.")]
TOPOLOGY_HELP = "Name a file, or a network such as ring:6; `hitless topo --help` lists the kinds."


def read_file(source: str, convert: Callable[[object], T]) -> T:
    """Converts a JSON file, and names it in any error."""
    from topo.formats.text import label, read_json

    document = read_json(source)
    try:
        return convert(document)
    except InputError as error:
        raise InputError(f"{label(source)}: {error}") from None


def seconds(text: str, option: str) -> float:
    """A duration such as 2s or 500ms. A bare number is seconds."""
    from topo.formats import values

    milliseconds = values.delay(text, option, scale=1000)
    if milliseconds is None:
        raise InputError(f"{option} needs a time, such as 2s or 500ms")
    return milliseconds / 1000


def failover_timeout(text: str) -> float | None:
    """The value of --failover, in seconds. None is off."""
    if text == "off":
        return None
    try:
        if 0.001 <= (value := seconds(text, "--failover")) <= 10:
            return value
    except InputError:
        pass
    raise InputError(f"--failover takes a time from 1ms to 10s, such as {DEFAULT_FAILOVER}, or off; not {text!r}")
