"""Puts Hitless's classes in place of Mininet's own, for the script that a lab runs."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import mock_open, patch

from topo.errors import HitlessError
from topo.lab.linux.nodes import Controller, Intf, Link, Switch
from topo.lab.linux.site import Site

# isort: split
from mininet import clean, cli, link, net, node, nodelib


class OpenFlowController(Controller):
    def __init__(self, name: str = "c0", *args: object, **params: Any) -> None:
        super().__init__(name, *args, **params)
        Site.current().warn(f"the OpenFlow controller {name} is not used: Hitless controls the switches")


class UnlimitedHost(node.Host):  # type: ignore[misc]
    """For Mininet's CPULimitedHost, on a machine where that cannot run."""

    def __init__(self, name: str, **params: Any) -> None:
        super().__init__(name, **params)
        self.setCPUFrac()

    def setCPUFrac(self, *args: object, **options: object) -> None:
        Site.current().warn(
            "ignored the CPU limits of hosts: CPULimitedHost needs cgroup-tools and cgroups of version 1"
        )

    setCPUs = setCPUFrac


class NAT(nodelib.NAT):  # type: ignore[misc]
    """Mininet's own also edits the machine's /etc/network/interfaces, and restarts its network manager."""

    def __init__(self, name: str, **params: Any) -> None:
        if not shutil.which("iptables"):
            raise HitlessError(f"the NAT {name} needs iptables: install it with `apt install iptables`")
        super().__init__(name, **params)
        if not self.inNamespace:
            Site.current().warn(f"{name} leads nowhere: a lab has no way out. Run the script with hitless.mininet")

    def config(self, **params: Any) -> Any:
        with patch.object(nodelib, "open", mock_open(), create=True):
            return super().config(**params)

    def cmd(self, *args: Any, **options: Any) -> Any:
        return "" if args == ("service network-manager restart",) else super().cmd(*args, **options)


def install(prompt: type, on_made: Callable[[Any], None], on_stop: Callable[[Any], None]) -> None:
    """`on_made` is called with each new Mininet, and `on_stop` before one stops."""
    mininet, initialise, start, stop = net.Mininet, net.Mininet.__init__, net.Mininet.start, net.Mininet.stop
    replaced = {node.OVSSwitch: Switch, node.DefaultController: Controller, link.Link: Link}
    for function in (initialise, node.Node.linkTo):
        function.__defaults__ = tuple(replaced.get(value, value) for value in function.__defaults__)

    def made(self: Any, *args: Any, **options: Any) -> None:
        on_made(self)
        initialise(self, *args, **options)

    def starting(self: Any) -> None:
        start(self)
        for switch in self.switches:
            if not isinstance(switch, Switch):
                Site.current().warn(f"{switch.name} is a {type(switch).__name__}, which Hitless does not control")

    def stopping(self: Any) -> None:
        on_stop(self)
        stop(self)

    mininet.__init__, mininet.start, mininet.stop = made, starting, stopping
    node.OVSSwitch = node.OVSKernelSwitch = node.OVSBridge = node.UserSwitch = node.IVSSwitch = Switch
    node.Controller = node.DefaultController = node.OVSController = Controller
    node.RemoteController = node.Ryu = node.NOX = OpenFlowController
    link.Link = link.TCLink = link.TCULink = link.OVSLink = node.Link = net.Link = Link
    link.TCIntf = node.TCIntf = Intf
    cli.CLI = net.CLI = prompt
    nodelib.NAT = net.NAT = NAT
    if not (shutil.which("cgcreate") and os.access(Path("/sys/fs/cgroup/cpuacct"), os.W_OK)):
        node.CPULimitedHost = UnlimitedHost
    # Mininet's clean-up deletes the machine's /tmp/*.log and bridges. A new lab has nothing to clean.
    clean.cleanup = clean.Cleanup.cleanup = lambda *_: None
