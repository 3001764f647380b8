"""Mininet's own objects: a shell for each host, and the view of the network that its prompt works on.

Links and switches are made elsewhere, in batches; Mininet would run several programs for each.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import topo.mininet_compat  # noqa: F401
from topo.errors import HitlessError, unknown
from topo.graph import Topology
from topo.lab.cables import Cable, End
from topo.lab.linux.host import INTERFACE

# isort: split
from mininet.link import Intf, Link
from mininet.net import Mininet
from mininet.node import Host, Node

COMMAND_TIMEOUT = 30.0


def _refuse_change(*args: object, **options: object) -> NoReturn:
    raise HitlessError("a running lab cannot gain or lose hosts, switches or links: change the topology and restart it")


def _refuse_restart(*args: object, **options: object) -> NoReturn:
    raise HitlessError("the lab is running: `exit` ends it, and `switch NAME stop|start` restarts a switch")


class LabNet(Mininet):  # type: ignore[misc]
    def __init__(self, topology: Topology) -> None:
        Mininet.inited = True  # or it would change the machine's kernel settings for good
        super().__init__(build=False, controller=None)
        for host in topology.hosts:
            super().addHost(host.name, cls=Host, ip=f"{host.ip}/{host.prefix}", mac=host.mac)
        for name in topology.switches:
            super().addSwitch(name, cls=SwitchNode)

    # Mininet's own would change its picture of the network, but not the switches' ports or the inventory.
    addHost = addSwitch = addController = addNAT = addLink = delNode = delLink = _refuse_change
    build = start = stop = _refuse_restart

    def getNodeByName(self, *names: str) -> Any:
        for name in names:
            if name not in self:
                raise unknown("node", name, self)
        return super().getNodeByName(*names)

    def show_cables(self, cables: Sequence[Cable], names: Mapping[End, str]) -> None:
        for cable in cables:
            a, b = cable.a, cable.b
            ends = self[a.node], self[b.node], a.port or 0, b.port, names.get(a, INTERFACE), names[b]
            self.links.append(LaidLink(*ends, intf=Intf, params1={"up": None}, params2={"up": None}))
        for host in self.hosts:
            interface = host.defaultIntf()
            interface.ip, interface.prefixLen = host.params["ip"].split("/")
            interface.mac = host.params["mac"]


class LaidLink(Link):  # type: ignore[misc]
    """A link whose interfaces exist already."""

    @classmethod
    def makeIntfPair(cls, *args: object, **options: object) -> None:
        pass


class SwitchNode(Node):  # type: ignore[misc]
    """A place to run commands on a switch's interfaces. Its shell starts when it is first needed."""

    portBase = 1
    shell: Any
    attach = detach = _refuse_change
    start = stop = _refuse_restart

    def startShell(self, mnopts: str | None = None) -> None:
        pass

    def wake(self) -> None:
        if not self.shell:
            super().startShell()

    def cmd(self, *args: object, **options: object) -> Any:
        self.wake()
        return super().cmd(*args, **options)

    def sendCmd(self, *args: object, **options: object) -> None:
        self.wake()
        super().sendCmd(*args, **options)

    def popen(self, *args: object, **options: object) -> Any:
        self.wake()
        return super().popen(*args, **options)


def last_status(node: Any) -> int:
    """The exit status of the command that the node's shell has just run."""
    words = node.cmd("echo status $?").split()
    return int(words[words.index("status") + 1]) if "status" in words else 1


def run_host_command(node: Any, command: str) -> str | None:
    """Returns what went wrong, if anything."""
    node.sendCmd("; ".join(command.strip().splitlines()))
    output, deadline = "", time.monotonic() + COMMAND_TIMEOUT
    while node.waiting and time.monotonic() < deadline:
        output += node.monitor(timeoutms=100)
    if node.waiting:
        node.sendInt()
        node.waitOutput()
        return f"it was stopped after {COMMAND_TIMEOUT:.0f} s; end it with & to leave it running"
    status = last_status(node)
    # Lab files often add a route that the host's address has already brought.
    return None if status == 0 or "File exists" in output else output.strip() or f"it exited with {status}"
