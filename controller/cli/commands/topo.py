"""`hitless topo`: describes or draws a topology."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.arguments import PlotOption
from controller.cli.figures import check_name
from controller.cli.output import JsonFlag, print_json, print_table, say

if TYPE_CHECKING:
    from topo.graph import Topology


def topo(
    topology: Annotated[str, typer.Argument(metavar="TOPOLOGY", help="Name a file, or a network such as ring:6.")],
    plot: PlotOption = None,
    json: JsonFlag = False,
) -> None:
    """Describe or draw a topology.

    TOPOLOGY is linear:N, ring:N, tree:DEPTH, torus:AxB, fattree:K, zoo:NAME, sndlib:NAME, a value of `mn --topo`, or a
    file.

    The file may be a table or JSON of links, a Mininet .py file (which is run), MiniEdit, a p4lang/tutorials
    topology.json, a p4-utils p4app.json, GraphML, GML, DOT, node-link JSON, SNDlib, Rocketfuel or REPETITA.

    \b
    Examples:
      hitless topo fattree:4
      hitless topo tree,depth=2,fanout=3
      hitless topo zoo:Abilene --plot abilene.svg
      hitless topo pod-topo/topology.json --json
    """
    from controller.cli.bars import progress_bar
    from topo.formats import load_topology
    from topo.progress import job

    check_name(plot)
    with progress_bar("reading the topology"):
        network = load_topology(topology)
        report = _describe(network)
        if plot:
            with job("drawing"):
                from topo.draw import draw

                draw(network, plot)
    if plot:
        say(f"drew {plot}")
    if json:
        print_json(report)
        return
    rows = [(key, report[key]) for key in ("switches", "links", "diameter")]
    rows += [(key, report[key]) for key in ("hosts", "demands") if report[key]]
    rows += [("parts", report["parts"])] if report["parts"] > 1 else []
    for title, key, unit in (("degree", "degree", ""), ("capacity", "mbps", " Mbit/s"), ("delay", "delay_ms", " ms")):
        if span := report[key]:
            rows.append((title, " to ".join(dict.fromkeys(f"{end:.10g}" for end in span.values())) + unit))
    names = report["names"]
    rows.append(("names", ", ".join(names if len(names) <= 12 else [*names[:6], "..."])))
    print_table(("topology", network.name), rows)


def _describe(network: "Topology") -> dict[str, Any]:
    from topo.hops import components, farthest_pair, neighbours

    def span(figures: list[float | None]) -> dict[str, float] | None:
        known = [figure for figure in figures if figure is not None]
        return {"min": min(known), "max": max(known)} if known else None

    around = neighbours(network)
    return {
        "name": network.name,
        "switches": len(network.switches),
        "links": len(network.links),
        "diameter": farthest_pair(around, network.symmetric)[2],
        "parts": len(components(around)),
        "hosts": len(network.hosts),
        "demands": len(network.demands),
        "degree": span([len(others) for others in around.values()]),
        "mbps": span([link.mbps for link in network.links]),
        "delay_ms": span([link.delay_ms for link in network.links]),
        "names": list(network.switches),
        "notes": network.notes,
    }


COMMANDS = [topo]
