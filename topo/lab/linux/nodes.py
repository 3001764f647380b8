"""A switch, a controller and a link for Mininet to build with. The `Site` does their work."""

import re
from dataclasses import replace
from functools import cache, partialmethod
from typing import Any, NoReturn

import topo.mininet_compat  # noqa: F401
from topo import graph
from topo.errors import HitlessError, InputError
from topo.formats.linkfields import mininet_settings
from topo.inventory import CPU_PORT
from topo.lab.cables import INTERFACE_NAME, Shape, queue_frames
from topo.lab.linux.links import Direction, Plug, in_sysfs
from topo.lab.linux.site import Site, pid_of
from topo.lab.linux.survey import far_end

# isort: split
from mininet import link as links
from mininet import node as nodes

_PLAIN_INTERFACES = links.Intf, links.TCIntf
_SETTINGS = ("bw", "delay", "loss", "jitter", "max_queue_size")
_NOT_FOLLOWED = ("enable_ecn", "enable_red", "use_hfsc", "use_tbf", "latency_ms", "speedup", "gro", "txo", "rxo")


class _ShellOnDemand(nodes.Node):  # type: ignore[misc]
    """A node whose shell starts when it is first needed, which for most switches is never."""

    shell: Any

    def startShell(self, mnopts: str | None = None) -> None:
        pass

    def mountPrivateDirs(self) -> None:
        if self.privateDirs:
            raise InputError(f"{self.name} has no namespace of its own, so it cannot have privateDirs")

    @property
    def pid(self) -> int:
        self._wake()
        return self._pid

    @pid.setter
    def pid(self, pid: int) -> None:
        self._pid = pid

    def sendCmd(self, *args: object, **options: object) -> None:
        self._wake()
        super().sendCmd(*args, **options)

    def cmd(self, *args: object, **options: object) -> Any:
        self._wake()
        return super().cmd(*args, **options)

    def _wake(self) -> None:
        if not self.shell:
            nodes.Node.startShell(self)

    @classmethod
    def setup(cls) -> None:
        """Mininet's would look for programs that are not needed."""


class Switch(_ShellOnDemand, nodes.Switch):  # type: ignore[misc]
    """BMv2, or with `backend="embedded"` the embedded switch. Options that only OpenFlow needs have no effect."""

    def __init__(
        self, name: str, backend: str = "auto", described: graph.Switch | None = None, dpid: Any = None, **params: Any
    ) -> None:
        self.site = Site.current()
        self.backend = self.site.choose_backend(backend)
        if params.get("inNamespace"):
            self.site.warn("ignored the inNamespace of switches: they all share one network namespace")
        nodes.Node.__init__(self, name, **{**params, "inNamespace": False})
        self.described = described or graph.Switch(name)
        self.on: bool | None = None  # until it is first started
        self.detached: set[Any] = set()
        self.number, self.launch = self.site.add_switch(self)
        self.dpid = self.defaultDpid(dpid or (None if re.search(r"\d", name) else f"{self.number:x}"))
        self.opts, self.listenPort = "", None
        self.controlIntf = links.Intf("lo", self, port=0, up=None)

    def data_ports(self) -> dict[int, Any]:
        """A link to a switch that has never started does not count yet, so that a new one is joined in one go."""
        attached = {port: intf for port, intf in sorted(self.intfs.items()) if port and intf not in self.detached}
        return {port: intf for port, intf in attached.items() if not intf.link or _is_live(far_end(intf))}

    def addIntf(self, intf: Any, port: int | None = None, **options: Any) -> None:
        port = self.newPort() if port is None else port
        if intf.name != "lo" and not (isinstance(port, int) and 0 < port < CPU_PORT):
            raise InputError(f"{self.name} cannot use port {port}; data ports are 1 to {CPU_PORT - 1}")
        if port in self.intfs:
            raise InputError(f"port {port} of {self.name} is used twice")
        super().addIntf(intf, port=port, **options)

    def start(self, controllers: object = ()) -> None:
        """Switches start together: when the last is told to, or else before a host's next command."""
        self.site.wait(self.site.start_switch(self))
        if all(switch.on is not None for switch in reversed(self.site.switches.values())):
            self.site.wait(self.site.settle())
        else:
            _settle_before_commands(self.site)

    def stop(self, deleteIntfs: bool = True) -> None:
        self.site.wait(self.site.stop_switch(self))
        super().stop(deleteIntfs)

    def terminate(self) -> None:
        self.site.wait(self.site.remove_switch(self))
        super().terminate()

    def connected(self) -> bool:
        self.site.wait(self.site.settle())
        return bool(self.on)

    def attach(self, intf: Any) -> None:
        self.detached.discard(self._own(intf))
        self.site.wait(self.site.settle())

    def detach(self, intf: Any) -> None:
        self.detached.add(self._own(intf))
        self.site.wait(self.site.settle())

    def dpctl(self, *args: object) -> NoReturn:
        raise HitlessError(f"{self.name}.dpctl needs OpenFlow, and this is a P4 switch; try `hitless show flows`")

    def vsctl(self, *args: object, **options: object) -> NoReturn:
        raise HitlessError(f"{self.name}.vsctl needs Open vSwitch, and this is a P4 switch")

    def isOldOVS(self) -> NoReturn:
        raise HitlessError(f"{self.name}.isOldOVS needs Open vSwitch, and this is a P4 switch")

    def _own(self, intf: Any) -> Any:
        if str(intf) not in self.nameToIntf:
            raise InputError(f"{self.name} has no interface {intf}; add it with addLink, or with Intf(NAME, node=…)")
        return self.nameToIntf[str(intf)]


class Controller(_ShellOnDemand, nodes.Controller):  # type: ignore[misc]
    """Stands in Mininet's picture for a controller that the lab runs."""

    def __init__(self, name: str = "c0", *args: object, ip: str = "127.0.0.1", port: int = 6653, **params: Any) -> None:
        self.ip, self.port, self.protocol = ip, port, "tcp"
        if "command" in params:
            Site.current().warn(f"the command of the controller {name} is not run: Hitless controls the switches")
        nodes.Node.__init__(self, name, ip=ip, **{"inNamespace": False, **params})

    def start(self) -> None:
        pass

    def stop(self, *args: object, **options: object) -> None:
        self.terminate()

    @classmethod
    def isAvailable(cls) -> bool:
        return True


class CpuNode(_ShellOnDemand):
    """Has the far ends of the ports on which p4-utils' controllers listen, beside the switches' own."""

    def __init__(self) -> None:
        super().__init__("sw-cpu", inNamespace=False)


class Intf(links.TCIntf):  # type: ignore[misc]
    """An end of a `Link`. It takes the options of Mininet's `TCIntf`, which shape the frames that it sends."""

    name: str
    shape = Shape()
    sends: Direction | None = None  # set once its link is complete

    def config(self, **params: Any) -> Any:
        """As in Mininet, settings replace all earlier ones."""
        site = Site.current()
        given = {key: params[key] for key in _SETTINGS if params.get(key) is not None}
        shape = Shape(**mininet_settings(given, self.name))
        for key in _NOT_FOLLOWED:
            if params.get(key):
                site.warn(f"ignored the {key} of links")
        result = links.Intf.config(self, **params)
        if given:
            self.shape = shape
            if self.sends:
                self.link.update()
            elif not isinstance(self.link, Link):
                raise InputError(f"{self.name} is no end of a link that Hitless has made, so it cannot be shaped")
        return result

    def ifconfig(self, *args: str) -> Any:
        """A switch's port is not really taken down, since that would break BMv2's capture for good."""
        if not (isinstance(self.node, Switch) and isinstance(self.link, Link) and args in [("up",), ("down",)]):
            return super().ifconfig(*args)
        if self.sends:
            self.link.set_port(self, args == ("up",))
        return ""

    def isUp(self, setUp: bool = False) -> Any:
        if setUp or not (self.sends and isinstance(self.node, Switch)):
            return super().isUp(setUp)
        return self not in self.link.ports_down

    def setIP(self, *args: object, **options: object) -> Any:
        result = super().setIP(*args, **options)
        if self.sends:
            self.link.update()  # the controller knows hosts' names by their addresses
        return result

    def rename(self, newname: str) -> Any:
        self.cmd(f"ip link property del dev {self.name} altname {newname}")
        return super().rename(newname)

    def delete(self) -> None:
        if isinstance(self.link, Link):
            self.link.unplug()
        else:
            super().delete()


class Link(links.Link):  # type: ignore[misc]
    """Takes the options of Mininet's `TCLink`, with or without netem, and can be changed while it runs."""

    intf1: Any
    intf2: Any

    def __init__(self, node1: Any, node2: Any, *args: Any, **params: Any) -> None:
        self.site = Site.current()
        self.directions: list[Direction] = []  # in which `intf1` and `intf2` send
        self.ports_down: set[Intf] = set()
        self.cut = False
        self._nodes = node1, node2
        for key in ("intf", "cls1", "cls2"):
            if params.get(key) in (None, *_PLAIN_INTERFACES):
                params[key] = Intf if key == "intf" else None
        if self.site.options.capacity and isinstance(node1, Switch) and isinstance(node2, Switch):
            params["bw"] = params.get("bw") or self.site.options.capacity
        try:
            super().__init__(node1, node2, *args, **{**params, "fast": True})
        except BaseException:
            self.unplug()
            raise
        for intf, direction in zip(self.ends(), self.directions, strict=True):
            intf.sends = direction
        self.directions[0].receiver = lambda: in_sysfs(pid_of(self.intf2.node), self.intf2.name)
        self.directions[1].receiver = lambda: in_sysfs(pid_of(self.intf1.node), self.intf1.name)
        self.update()

    def intfName(self, node: Any, n: int) -> str:
        """Mininet's name, where Linux allows that."""
        if INTERFACE_NAME.fullmatch(name := f"{node.name}-eth{n}"):
            return name
        short = f"sw{node.number}_p{n}" if isinstance(node, Switch) else f"eth{n}"
        self.site.warn(f"Linux allows no interface named {name}, so it is {short}")
        return short

    def makeIntfPair(self, name1: str, name2: str, mac1: str, mac2: str, *args: object, **options: object) -> None:
        mtus = self.site.options.mtu, self.site.options.port_mtu
        plugs = [
            Plug(name, pid_of(node), mac, mtus[isinstance(node, Switch)])
            for name, mac, node in zip((name1, name2), (mac1, mac2), self._nodes, strict=True)
        ]
        self.directions = self.site.middles.lay(plugs)

    def ends(self) -> tuple[Any, Any]:
        return self.intf1, self.intf2

    def change(self, **settings: Any) -> None:
        """Sets these fields of `Shape` for both directions, and keeps the others."""
        for intf in self.ends():
            intf.shape = replace(getattr(intf, "shape", Shape()), **settings)
        self.update()

    def set_cut(self, cut: bool) -> None:
        """A link that is cut drops all frames, and its ends are not told."""
        self.cut = cut
        self.update()

    def set_port(self, port: Intf, up: bool) -> None:
        (self.ports_down.discard if up else self.ports_down.add)(port)
        for intf in self.ends():
            if not isinstance(intf.node, Switch):
                self.site.middles.set_carrier(intf.sends, up)
        self.update()

    def update(self) -> None:
        for intf in self.ends():
            shape = getattr(intf, "shape", Shape())
            if self.site.options.foreign and shape.mbps:  # such programs are written for Mininet's long queues
                shape = replace(shape, queue=shape.queue or queue_frames(None))
            intf.sends.shape, intf.sends.up = shape, not (self.cut or self.ports_down)
            self.site.middles.changed[intf.sends] = None
        if all(map(_is_live, self.ends())):
            self.site.wait(self.site.settle())

    def unplug(self) -> None:
        """The controller takes this for a failure, as it would with a real cable."""
        if self.directions:
            self.site.middles.remove(self.directions)
            self.directions = []
        for node in {*self._nodes, *(intf.node for intf in map(vars(self).get, ("intf1", "intf2")) if intf)}:
            for intf in node.intfList():
                if intf.link is self:
                    self.site.forget_port(intf)
                    node.delIntf(intf)
                    intf.link = intf.sends = None

    def delete(self) -> None:
        self.unplug()
        self.intf1 = self.intf2 = None


def _is_live(intf: Any) -> bool:
    return bool(intf) and not (isinstance(intf.node, Switch) and intf.node.on is None)


@cache
def _settle_before_commands(site: Site) -> None:
    def settled(node: Any, method: Any, *args: object, **options: object) -> Any:
        if site.unsettled and not isinstance(node, _ShellOnDemand):
            site.wait(site.settle())
        return method(node, *args, **options)

    for name in ("sendCmd", "popen"):
        setattr(nodes.Node, name, partialmethod(settled, getattr(nodes.Node, name)))
