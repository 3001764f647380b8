"""Puts Hitless's classes in place of Mininet's own, for the script that a lab runs."""

import io
import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from topo.errors import HitlessError
from topo.lab.linux.nodes import Controller, Intf, Link, Switch
from topo.lab.linux.site import Site

# isort: split
from mininet import clean, cli, link, net, node, nodelib

_CGROUPS = Path("/sys/fs/cgroup")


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


def _delete_cgroups(host: Any) -> bool:
    """Mininet's `cgdelete` removes only the first of the three. The host's programs move to the parent."""
    groups = [_CGROUPS / controller / host.name for controller in ("cpu", "cpuacct", "cpuset")]
    for group in groups:
        subprocess.run(["cgdelete", "-r", f"{group.parent.name}:/{group.name}"], capture_output=True)
    return not any(group.exists() for group in groups)


def _keep_nat_inside() -> None:
    """Mininet's NAT would also edit the machine's /etc/network/interfaces, and restart its network manager."""
    initialise, cmd = nodelib.NAT.__init__, nodelib.NAT.cmd

    def made(self: Any, name: str, *args: Any, **params: Any) -> None:
        if not shutil.which("iptables"):
            raise HitlessError(f"the NAT {name} needs iptables: install it with `apt install iptables`")
        initialise(self, name, *args, **params)
        if not self.inNamespace and Site.current().isolated:
            Site.current().warn(f"{name} leads nowhere, since a lab has a way out only with --on-the-machine")

    def run(self: Any, *args: Any, **options: Any) -> Any:
        return "" if args and str(args[0]).startswith("service network-manager ") else cmd(self, *args, **options)

    nodelib.NAT.__init__, nodelib.NAT.cmd, nodelib.open = made, run, lambda *_: io.StringIO()
    nodelib.info = lambda *_: None  # all that it says is that the file is being edited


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
    _keep_nat_inside()
    if shutil.which("cgcreate") and os.access(_CGROUPS / "cpuacct", os.W_OK):
        node.CPULimitedHost.cgroupDel = _delete_cgroups
    else:
        node.CPULimitedHost = UnlimitedHost
    # Mininet's clean-up deletes the machine's /tmp/*.log and bridges. A new lab has nothing to clean.
    clean.cleanup = clean.Cleanup.cleanup = lambda *_: None
