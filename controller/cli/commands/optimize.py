"""`hitless optimize`: chooses better routes for a traffic matrix, offline."""

from typing import Annotated

import typer

from controller.cli.arguments import TOPOLOGY_HELP, MaxMovesOption, PlotOption, seconds
from controller.cli.figures import check_name
from controller.cli.output import JsonFlag, print_json, say
from topo.errors import InputError


def optimize(
    topology: Annotated[str, typer.Argument(metavar="TOPOLOGY", help=TOPOLOGY_HELP)],
    traffic: Annotated[
        str | None,
        typer.Argument(
            metavar="TRAFFIC",
            help="Name a file of demands (src,dst,mbps) or an update file. Otherwise TOPOLOGY's demands are used.",
        ),
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="Route by auto, shortest, dsrsu, grsu, emcf, emcf-anew, tlr or dfa.")
    ] = "auto",
    deadline: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Limit each switch's time for writes. For dsrsu and grsu the default is 2s."),
    ] = None,
    max_moves: MaxMovesOption = None,
    write_ms: Annotated[
        str, typer.Option(metavar="INSERT,MODIFY", help="One write takes this many milliseconds.")
    ] = "5,11",
    peak: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Scale the traffic to start at this peak utilisation.")
    ] = None,
    capacity: Annotated[
        str | None, typer.Option(metavar="MBPS", help="Links without a capacity get this one, or else 40000.")
    ] = None,
    domains: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Split the network into N domains, in place of its own.")
    ] = None,
    alpha: Annotated[
        float, typer.Option(metavar="SHARE", help="With domains, give the controllers' load this weight in Φ.")
    ] = 0.5,
    message_kbps: Annotated[
        str, typer.Option(metavar="REQUEST,RULE,POLL,SYNC", help="With domains, control messages cost this much.")
    ] = "128,256,256,256",
    controller_mbps: Annotated[
        float, typer.Option(metavar="MBPS", help="With domains, each controller has this capacity.")
    ] = 512,
    load_factor: Annotated[
        float,
        typer.Option(
            "--lambda",
            metavar="SHARE",
            help="Under dsrsu and grsu, a flow may take this share of a path's spare capacity.",
        ),
    ] = 0.65,
    iterations: Annotated[int, typer.Option(min=0, metavar="N", help="Let dfa search for N iterations.")] = 500,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seed the random choices of tlr and dfa.")] = 0,
    plot: PlotOption = None,
    json: JsonFlag = False,
) -> None:
    """Choose better routes for a traffic matrix, offline.

    Flows start on their least-delay paths, or on the old paths of an update file. With --json the result is an update
    file, which has the figures under "report".

    \b
    Examples:
      hitless optimize sndlib:abilene --peak 0.9 --plot abilene.svg
      hitless optimize links.csv traffic.csv --deadline 2s --json | hitless plan -
      hitless optimize sndlib:geant --peak 0.5 --domains 4 --method tlr
    """
    from controller.cli import routes_input, routes_output
    from controller.cli.bars import progress_bar
    from controller.plan.files import update_to_json
    from controller.te import optimize as te
    from controller.te.control import ControlModel
    from controller.te.problem import Settings
    from controller.te.report import report
    from controller.te.traffic import scaled_to_peak
    from topo.domains import with_domains
    from topo.formats import load_topology, values

    te.find_method(method)
    for option, share in (("--alpha", alpha), ("--lambda", load_factor)):
        if not 0 <= share <= 1:
            raise InputError(f"{option} must be from 0 to 1, not {share:g}")
    for option, amount in (("--peak", peak), ("--controller-mbps", controller_mbps)):
        if amount is not None and not 1e-9 <= amount <= 1e9:
            raise InputError(f"{option} must be above 0, from 1e-9 to 1e9, not {amount:g}")
    check_name(plot)
    if topology == traffic == "-":
        raise InputError("only one of TOPOLOGY and TRAFFIC can be standard input")
    limit = None if deadline is None else seconds(deadline, "--deadline")
    insert, modify = routes_input.thousandths(write_ms, 2, "--write-ms")
    request, rule, poll, sync = routes_input.thousandths(message_kbps, 4, "--message-kbps")
    assumed = values.capacity(capacity, "--capacity")

    with progress_bar("choosing routes"):
        network = with_domains(load_topology(topology), domains)
        update = routes_input.starting_update(network, topology, traffic, assumed)
        if peak is not None:
            update = scaled_to_peak(update, peak)
        domain_of = {name: switch.domain for name, switch in network.switches.items() if switch.domain}
        if method == "dfa" and domain_of:
            say(f"searching for {iterations} iterations, which can take minutes; --iterations shortens it")
        outcome = te.optimize(
            update,
            method,
            limit,
            max_moves,
            dict.fromkeys(network.switches, (insert, modify)),
            domain_of=domain_of,
            model=ControlModel(request, rule, poll, sync, controller_mbps, alpha),
            settings=Settings(load_factor, seed, iterations=iterations),
        )
        figures = report(outcome)
        routes_output.warn_of_overload(figures, controller_mbps)
        if plot:
            routes_output.plot(network, outcome, plot)
    if plot:
        say(f"drew {plot}")
    if json:
        print_json({**update_to_json(outcome.result.update), "report": figures})
    else:
        routes_output.print_report(figures)


COMMANDS = [optimize]
