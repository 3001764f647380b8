"""`hitless run`: the controller alone."""

import os
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.arguments import (
    DEFAULT_FAILOVER,
    AppOption,
    EntriesOption,
    FailoverOption,
    PipelineOption,
    SetupOption,
    failover_timeout,
    seconds,
)
from controller.cli.client import DEFAULT_API, ApiOption, split_address
from controller.settings import Settings
from topo.errors import InputError


def run(
    inventory_file: Annotated[
        str, typer.Argument(metavar="INVENTORY", help="Name an inventory, or a p4lang/tutorials topology.json.")
    ],
    api: ApiOption = DEFAULT_API,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Store the state here instead of beside the inventory.")
    ] = None,
    setup: SetupOption = "relay",
    failover: FailoverOption = DEFAULT_FAILOVER,
    pipeline: PipelineOption = None,
    entries: EntriesOption = None,
    app: AppOption = None,
    from_lab: Annotated[Path | None, typer.Option("--deployment", hidden=True)] = None,
    idle_timeout: Annotated[
        str, typer.Option(metavar="TIME", help="Remove flows that have been idle this long.")
    ] = "300s",
    rebalance_above: Annotated[
        float | None, typer.Option(metavar="FRACTION", help="Rebalance whenever a link's utilisation stays above this.")
    ] = None,
    etcd: Annotated[
        str | None, typer.Option(metavar="URL[,URL]", help="Run as one of several controllers that share this etcd.")
    ] = None,
    domain: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --etcd, control this domain's switches.")
    ] = None,
    peer: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Other controllers reach this one here.")
    ] = None,
    etcd_ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Reach etcd by TLS, trusting this certificate.")
    ] = None,
    etcd_cert: Annotated[Path | None, typer.Option(metavar="FILE", help="Show etcd this client certificate.")] = None,
    etcd_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="This file holds the client certificate's key.")
    ] = None,
    etcd_user: Annotated[
        str | None, typer.Option(metavar="NAME", help="Log in to etcd as this user, with HITLESS_ETCD_PASSWORD.")
    ] = None,
    log_json: Annotated[bool, typer.Option("--log-json", help="Log JSON with time, level and message.")] = False,
) -> None:
    """Run the controller for switches that already run.

    They keep forwarding when it stops. If --api is not on loopback, the controller and its clients need the same
    HITLESS_TOKEN.

    \b
    Examples:
      hitless run inventory.json
      hitless run inventory.json --rebalance-above 0.8
      hitless run inventory.json --etcd http://127.0.0.1:2379 --domain d1
    """
    import asyncio

    from controller.apps.loading import load_app
    from controller.cli import service
    from controller.core import Controller
    from controller.entries.deployment import BUILTIN, Deployment, prepare
    from controller.store.sqlite import SqliteStore
    from topo.formats.inventory import read_inventory
    from topo.graph import Switch
    from topo.inventory import Tls

    if rebalance_above is not None and not 0 < rebalance_above <= 1:
        raise InputError(f"--rebalance-above takes a fraction above 0 and up to 1, such as 0.8, not {rebalance_above}")
    if etcd is None and any((domain, peer, etcd_ca, etcd_cert, etcd_key, etcd_user)):
        raise InputError("--domain, --peer and the --etcd-… options need --etcd")
    if etcd == "":
        raise InputError("--etcd is empty; give the address of an etcd member")
    if etcd and (not domain or state):
        raise InputError("--etcd needs --domain, and takes no --state: the state is kept in etcd")
    if bool(etcd_cert) != bool(etcd_key) or (etcd_cert and not etcd_ca):
        raise InputError("--etcd-cert and --etcd-key go together, and need --etcd-ca")
    if inventory_file == "-" and not (state or etcd):
        raise InputError("an inventory on standard input has no folder to keep the state in; give --state")
    settings = Settings(
        setup,
        seconds(idle_timeout, "--idle-timeout"),
        rebalance_above=rebalance_above,
        failover=failover_timeout(failover),
    )
    if settings.idle_timeout <= 0:
        raise InputError("--idle-timeout must be above 0")
    service.set_up_logging(log_json)
    inventory, token = read_inventory(inventory_file), os.environ.get("HITLESS_TOKEN")
    switches = inventory.lab_switches or {name: Switch(name) for name in inventory.switches}
    deployment = Deployment.read(from_lab) if from_lab else prepare(switches, pipeline or BUILTIN, entries or ())
    if (program := deployment.pipeline) is None:
        deployment.refuse({"--etcd": etcd, "--state": state, "--rebalance-above": rebalance_above, "--app": app})
        return asyncio.run(service.load_and_serve(inventory, deployment, *split_address(api), token))

    def make() -> Controller:
        if not (etcd and domain):
            store = SqliteStore(state or Path(inventory_file).with_suffix(".state.db"))
            return Controller(inventory, settings, store, program, entries=deployment.entries)
        from controller.cluster.member import Member
        from controller.cluster.transport import Tcp
        from controller.store.etcd import EtcdStore
        from controller.store.etcd_client import EtcdAccess, EtcdClient

        tls = Tls(etcd_ca, etcd_cert, etcd_key) if etcd_ca else None
        client = EtcdClient(EtcdAccess(etcd, tls, etcd_user, os.environ.get("HITLESS_ETCD_PASSWORD", "")))
        shared, transport = EtcdStore(client, domain), Tcp(client.addresses[0], split_address(peer) if peer else None)
        member = Member(inventory, shared, transport)
        return Controller(inventory, settings, shared, program, member, entries=deployment.entries)

    return asyncio.run(service.serve_until_stopped(make, *split_address(api), token, load_app(app) if app else None))


COMMANDS = [run]
