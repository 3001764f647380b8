"""`hitless trace` and `hitless dissector`: where a packet goes, and what is on a link."""

from typing import Annotated

import typer

from controller.cli.arguments import Source
from controller.cli.client import DEFAULT_API, Api, ApiOption
from controller.cli.output import JsonFlag, print_json
from controller.cli.trace_text import trace_lines


def trace(
    src: Source,
    dst: Annotated[
        str | None, typer.Argument(metavar="DST", help="Give the receiving host's name, or any address.")
    ] = None,
    match: Annotated[
        str | None,
        typer.Option(
            metavar="CLASS", help="Instead of a ping, trace tcp:80, udp:53, dscp:46, vlan:10, ipv6, arp or the like."
        ),
    ] = None,
    frame: Annotated[str | None, typer.Option(metavar="HEX", help="Trace exactly this frame.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Show Hitless's own tables and stages too.")] = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Say where a packet would go, and why.

    It runs the packet through copies of the switches, and sends nothing.

    \b
    Examples:
      hitless trace h1 h3
      hitless trace h1 h3 --match tcp:80 --all
    """
    report = Api(api).post("/v1/trace", {"src": src, "dst": dst, "match": match, "frame": frame})
    if json:
        print_json(report)
    else:
        print(*trace_lines(report, everything), sep="\n")


def dissector() -> None:
    """Print a Wireshark plug-in for the frames on the links.

    \b
    Examples:
      hitless dissector > hitless.lua
      wireshark -X lua_script:hitless.lua caps/s1-eth2.pcap
    """
    from controller.cli.dissector import plug_in

    print(plug_in(), end="")


COMMANDS = [trace, dissector]
