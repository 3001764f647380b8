"""`hitless demo`: the main job, start to finish."""

from typing import Annotated

import typer

from controller.cli.arguments import TOPOLOGY_HELP
from controller.cli.output import JsonFlag, print_json


def demo(
    topology: Annotated[str, typer.Argument(metavar="TOPOLOGY", help=TOPOLOGY_HELP)] = "zoo:Abilene",
    switch: Annotated[
        str,
        typer.Option(
            metavar="auto|bmv2|embedded|memory",
            help="Choose the switch; auto takes the most realistic one available. Only memory needs no root.",
        ),
    ] = "auto",
    json: JsonFlag = False,
) -> None:
    """Connect two hosts, then move their traffic.

    It does each twice: in the usual way, and with Hitless.

    \b
    Examples:
      hitless demo
      hitless demo linear:300
    """
    from controller.cli import showcase
    from controller.cli.labs import choose_backend, run_interruptibly
    from topo.formats import load_topology
    from topo.wiring import wire

    network = wire(load_topology(topology), "ends")
    backend = choose_backend(switch, len(network.switches), memory_will_do=True)
    report = run_interruptibly(showcase.perform(network, backend))
    if json:
        print_json(report)
    else:
        showcase.print_report(report)


COMMANDS = [demo]
