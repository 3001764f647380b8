"""`hitless lab`: switches, hosts, controllers and Mininet's prompt."""

import logging
import os
import socket
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, cast

import typer

from controller.cli.arguments import (
    DEFAULT_FAILOVER,
    AppOption,
    EntriesOption,
    FailoverOption,
    PipelineOption,
    SetupOption,
    failover_timeout,
)
from topo.errors import InputError, unknown

log = logging.getLogger(__name__)


def lab(
    topology: Annotated[
        str, typer.Argument(metavar="TOPOLOGY", help="Name a Mininet script, or a topology as for `hitless topo`.")
    ],
    args: Annotated[
        list[str] | None, typer.Argument(metavar="-- ARGS", help="Pass these arguments to the script.")
    ] = None,
    switch: Annotated[
        str, typer.Option(metavar="auto|bmv2|embedded", help="Choose the switch; auto takes BMv2 if it is on PATH.")
    ] = "auto",
    hosts: Annotated[
        str,
        typer.Option(
            metavar="all|ends", help="If the topology has no hosts, add one to every switch, or two far apart."
        ),
    ] = "all",
    capacity: Annotated[str | None, typer.Option(metavar="MBPS", help="Links without a capacity get this one.")] = None,
    setup: SetupOption = "relay",
    failover: FailoverOption = DEFAULT_FAILOVER,
    domains: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Run N controllers, with a private etcd.")
    ] = None,
    no_controller: Annotated[
        bool, typer.Option("--no-controller", help="Start no controller, so that you can use `hitless run`.")
    ] = False,
    script: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Run this file's commands at the prompt, and exit.")
    ] = None,
    pcap: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Capture every switch port into this folder.")
    ] = None,
    logs: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the switches' logs in this folder.")] = None,
    trace: Annotated[bool, typer.Option("--trace", help="Log each step of each packet.")] = False,
    ipv6: Annotated[bool, typer.Option("--ipv6", help="Also give host N the address fd00::N/64.")] = False,
    mtu: Annotated[int | None, typer.Option(metavar="BYTES", help="Give hosts this MTU instead of 1500.")] = None,
    priority_queues: Annotated[
        int | None, typer.Option(metavar="N", help="Give each switch port N queues, from 1 to 8.")
    ] = None,
    control_delay: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Delay messages between controller and switches this long each way."),
    ] = None,
    controller_at: Annotated[
        str | None,
        typer.Option(metavar="SWITCH", help="Delay control messages as if the controller stood at this switch."),
    ] = None,
    forward: Annotated[
        list[str] | None, typer.Option(metavar="PORT:HOST:PORT", help="Forward a port of 127.0.0.1 to a host's port.")
    ] = None,
    on_the_machine: Annotated[
        bool, typer.Option("--on-the-machine", help="Share the machine's network, for a NAT or a real interface.")
    ] = False,
    pipeline: PipelineOption = None,
    entries: EntriesOption = None,
    app: AppOption = None,
) -> None:
    """Open a Mininet network, with a controller.

    It needs root. At Mininet's prompt, `sh hitless …` talks to that controller.

    \b
    Examples:
      sudo hitless lab ring:6
      sudo hitless lab experiment.py -- --hosts 8
      sudo hitless lab linear:100 --hosts ends --setup hop-by-hop
      sudo hitless lab sndlib:geant --domains 4 --script commands.txt
    """
    from controller.apps.loading import app_options
    from controller.cli import lab_session
    from controller.cli.lab_control import prepare_lab, remembering
    from controller.cli.labs import choose_backend, run_interruptibly
    from controller.entries.deployment import Deployment, prepare
    from controller.settings import Settings
    from topo.conventions import check_queues
    from topo.domains import with_domains
    from topo.formats import load_topology, python_file, values
    from topo.formats.foreign import refuse_p4utils_script
    from topo.graph import Switch, Topology
    from topo.lab import open_network
    from topo.lab.access import Forward
    from topo.lab.control_delay import control_delays
    from topo.lab.options import Script
    from topo.wiring import wire

    if hosts not in ("all", "ends"):
        raise unknown("placement of hosts", hosts, ("all", "ends"))
    if script and str(script) != "-" and not os.path.exists(script):
        raise InputError(f"cannot read {script}: there is no such file")
    if domains and setup != "relay":
        raise InputError("several controllers set paths up by relay only")
    Settings(setup, failover=failover_timeout(failover))  # refuses bad values now, before any switch is started
    options = ["--setup", setup, "--failover", failover, *app_options(app)]
    if no_controller and (entries or app):
        raise InputError("with --no-controller nothing is loaded; give --entries and --app to `hitless run`")
    check_queues(priority_queues)
    forwards = [Forward.parse(text) for text in forward or ()]
    delay, placement = values.delay(control_delay, "--control-delay"), cast(Literal["all", "ends"], hosts)

    @remembering
    def deploy(switches: Mapping[str, Switch]) -> Deployment:
        deployment = prepare(switches, pipeline, entries or ())
        deployment.refuse({"--domains": domains, "--app": app})
        return deployment

    source: Topology | Script
    file, mbps = python_file(topology), None
    if args and not (file and not file[1]):
        raise InputError(f"only a Python script takes arguments, and {topology} was given {args[0]!r}")
    if file:
        if not os.path.isfile(file[0]):
            raise InputError(f"cannot read {file[0]}: there is no such file")
        refuse_p4utils_script(file[0])
        for _, card in () if on_the_machine else socket.if_nameindex():
            if card in (args or ()) and card not in ("lo", "eth0"):  # which every host has too
                log.warning("%s is an interface of the machine, which a lab sees only with --on-the-machine", card)
        source = Script(*file, as_main=not file[1], args=tuple(args or ()), hosts=placement)
        mbps = values.capacity(capacity, "--capacity")
    else:
        source = wire(with_domains(load_topology(topology, capacity), domains), placement)
        control_delays(source, delay, controller_at)  # refuses bad input before a switch starts
    foreign = prepare_lab(source, deploy, pipeline)
    backend = choose_backend(switch, 0, memory_will_do=False)
    open_lab = partial(open_network, ipv6=ipv6, mtu=mtu, pcap=pcap, trace=trace, capacity=mbps)
    open_lab = partial(open_lab, control_delay=delay, controller_at=controller_at, priority_queues=priority_queues)
    open_lab = partial(open_lab, foreign=foreign, controlled=not no_controller, on_the_machine=on_the_machine)
    controller = None if no_controller else options
    session = lab_session.run_lab(source, backend, controller, deploy, domains, script, logs, forwards, open_lab)
    raise typer.Exit(run_interruptibly(session))


COMMANDS = [lab]
