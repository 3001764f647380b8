"""The part of the network's state that is about switches and links: which work, how wide they are, and how far."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection
from itertools import pairwise

from controller import clock, timing
from controller.network.cables import Hop, along, cable_of, hops_of, switches_of, to_host
from controller.network.model import Link, Port
from controller.p4rt.switch import Switch, WriteError
from controller.p4rt.wanted import Keys
from controller.plan.model import Path
from topo import graph
from topo.errors import InputError, unknown
from topo.inventory import Inventory

NOISE_MS = 2.0  # by so much a busy machine lengthens a link's measured delay
SURE = 1e-4  # the chance that a lossy link may have of losing all copies of a frame
MOST_COPIES = 32
ECHOES = 8  # kept of each switch; an echo is a packet-out that comes straight back as a packet-in


class Wiring:
    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self.switches: dict[str, Switch] = {}
        self.links: dict[Port, Link] = {}  # under both of its ends
        if odd := next(filter(cable_of, inventory.switches), None):
            raise InputError(f"a switch cannot be named {odd}, since that is how a cable is named")
        self.neighbours: dict[str, dict[str, Link]] = {name: {} for name in inventory.switches}  # each first cable
        self._cables: dict[Hop, dict[Port, Link]] = {}  # by two switches in order, and then by first end
        self._up_since: dict[Port, float] = {}  # of each link, by its first end
        self.news = clock.News()  # of anything that others wait for, from a switch that comes up to an update that ends
        self.echoes: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=ECHOES))  # the latest, in seconds

        self.list_links()
        self.link_ports: dict[str, set[int]] = defaultdict(set)
        self._listed_ports = {
            (switch, port)
            for link in inventory.links
            for switch, port in ((link.a, link.a_port), (link.b, link.b_port))
            if port
        }
        for switch, port in self._listed_ports:
            self.link_ports[switch].add(port)

    # Questions

    def find_switch(self, name: str) -> str:
        if name not in self.inventory.switches:
            raise unknown("switch", name, self.inventory.switches)
        return name

    def find_exit(self, name: str) -> tuple[str, Link | None]:
        """A switch; or, for a name such as `s1:3`, a switch and the link at that port."""
        switch, _, port = name.rpartition(":")
        if name in self.neighbours or not (switch in self.neighbours and port.isascii() and port.isdigit()):
            return self.find_switch(name), None
        if link := self.links.get((switch, int(port[:9]))):
            return switch, link
        ports = ", ".join(str(port) for port in sorted(self.link_ports[switch]) if (switch, port) in self.links)
        raise InputError(f"{switch} has no link at port {port[:9]}" + (f"; it has links at {ports}" if ports else ""))

    def all_links(self) -> list[Link]:
        return [link for end, link in self.links.items() if end == link.ends[0]]

    def cables(self, a: str, b: str) -> Collection[Link]:
        """All links between two switches."""
        return self._cables.get((a, b) if a < b else (b, a), {}).values()

    def link(self, a: str, b: str) -> Link | None:
        """The link that joins two names which follow each other in a path."""
        if cable := cable_of(b) or cable_of(a):
            link = self.links.get(cable.near)
            return link if link and cable.far in link.ends else None
        link = self.neighbours[a].get(b)
        return None if link is None or link.further else link

    def hop(self, link: Link, start: str) -> Hop:
        """How a path names this link, if it crosses it from the switch `start`."""
        cable = link.cable(start)
        first = self.link(link.a, link.b)
        return start, cable.far[0] if first and first.a_port == link.a_port else str(cable)

    def canonical(self, path: Path) -> Path:
        """The same path, without the names of first cables."""
        hops = (self.hop(link, a) if (link := self.link(a, b)) else (a, b) for a, b in hops_of(path))
        return (path[0], *(name for hop in hops for name in along(hop)[1:]))

    def port(self, switch: str, towards: str) -> int | None:
        """`towards` is the name before or after the switch in a path. Rules, holds and markers get their ports here."""
        link = self.link(switch, towards)
        return None if link is None else link.a_port if link.a == switch else link.b_port

    def exits(self, path: Path) -> list[str]:
        """For reports: the ports, as `s1:3`, by which a path leaves a switch that has several cables to the next."""
        links = ((a, link) for a, b in hops_of(path) if (link := self.link(a, b)))
        several = ((a, link) for a, link in links if len(self.cables(link.a, link.b)) > 1)
        return ["{}:{}".format(*link.cable(a).near) for a, link in several]

    def host_ports(self, switch: str) -> list[int]:
        return [port for port in self.inventory.switches[switch].ports if port not in self.link_ports[switch]]

    def ends_are_up(self, link: Link) -> bool:
        """Whether both of its switches are up, whatever the state of the link itself."""
        return all(self.switches[switch].state == "up" for switch, _ in link.ends)

    def works(self, link: Link | None) -> bool:
        """Whether packets can cross it, for all that is known."""
        switches = self.switches
        return link is not None and link.up and "down" not in (switches[link.a].state, switches[link.b].state)

    def working(self, a: str, b: str) -> bool:
        return self.works(self.link(a, b))

    def intact(self, path: Path) -> bool:
        return self.switches[path[0]].state != "down" and all(map(self.working, path, path[1:]))

    def listed(self, link: Link) -> graph.Link | None:
        """What the inventory says of this cable, or else of the first between its switches."""
        return (
            self._listed_links.get(link.ends[0])
            or self._listed_links.get(link.ends[1])
            or self._listed_links.get((link.a, link.b))
        )

    def listed_ms(self, link: Link, otherwise: float = 0.0) -> float:
        return (listed.delay_ms or 0.0) if (listed := self.listed(link)) else otherwise

    def listed_up(self) -> int:
        """How many of the inventory's links work."""
        return sum(min(count, sum(map(self.works, self.cables(*ends)))) for ends, count in self.listed_cables.items())

    def is_further(self, link: Link) -> bool:
        """For a link that has just been found. It keeps that standing, so that no path changes its meaning."""
        listed, first = self.listed(link), self.link(link.a, link.b)
        return bool(first and first.ends != link.ends) or listed is not self._listed_links.get((link.a, link.b))

    def loss(self, link: Link) -> float:
        """The share of frames that it must be expected to lose."""
        return _loss(link, self.listed(link))

    def loss_at(self, end: Port) -> float:
        """Likewise for whatever is behind this port, which need not have been found yet."""
        return self.loss(link) if (link := self.links.get(end)) else _loss(None, self._listed_links.get(end))

    def copies(self, path: Path) -> int:
        """How often a frame must be sent along this path for one to arrive, almost surely."""
        links = (link for hop in hops_of(path) if (link := self.link(*hop)))
        return copies_for(1 - math.prod(1 - self.loss(link) for link in links))

    def responsive(self, switch: str) -> bool:
        """Whether a write is worth waiting for. A switch whose links have all gone silent probably hangs."""
        others = self.neighbours[switch]
        heard = not others or any(link.up for other in others for link in self.cables(switch, other))
        return self.switches[switch].state == "up" and heard

    async def returns(self, switch: str) -> bool:
        """Waits a moment for a switch whose connection has just broken, and says whether it is up."""
        seconds = timing.RETURN + timing.CONNECT_TRIPS * self.round_trip(switch)
        if (left := self.switches[switch].since + seconds - clock.now()) > 0:
            await self.news.until(lambda: self.switches[switch].state == "up", left)
        return self.responsive(switch)

    async def landed(self, keys: Keys) -> list[WriteError]:
        """Waits until these switches have what is wanted under these keys, and gives the failures."""
        errors = []
        for landing in [self.switches[switch].landed(own) for switch, own in keys.items()]:
            try:
                await landing
            except WriteError as error:
                errors.append(error)
        return errors

    def working_since(self, path: Path) -> float:
        """Of a path that is ready."""
        links = (self._up_since[link.ends[0]] for hop in hops_of(path) if (link := self.link(*hop)))
        return max([*links, *(self.switches[switch].since for switch in switches_of(path))])

    def ready(self, path: Path) -> bool:
        """Whether a flow can be put on this path now."""
        return self.intact(path) and all(self.switches[switch].state == "up" for switch in switches_of(path))

    def capacities(self, path: Path) -> list[tuple[tuple[str, str], float]]:
        """The hops that have a capacity, each with its Mb/s."""
        hops = pairwise(path) if self.has_capacities else ()
        return [((a, b), mbps) for a, b in hops if (mbps := self.capacity.get((a, b) if a < b else (b, a)))]

    def bottleneck(self, path: Path) -> float:
        return min((mbps for _, mbps in self.capacities(path)), default=math.inf)

    def delay(self, path: Path) -> float:
        """In seconds."""
        return sum(link.delay_ms for hop in hops_of(path) if (link := self.link(*hop))) / 1000

    @property
    def connecting(self) -> bool:
        """Whether one of this controller's own switches has yet to be found up or down."""
        return any(switch.local and switch.state == "connecting" for switch in self.switches.values())

    def nominal_ms(self, link: Link) -> float:
        """The inventory's delay, where the measurement bears it out, so that equal paths come out equal."""
        listed = self.listed_ms(link, link.delay_ms)
        return listed if abs(link.delay_ms - listed) < NOISE_MS else link.delay_ms

    def round_trip(self, switch: str | None = None) -> float:
        """Seconds to a switch and back when nothing is busy. With no switch, or one never measured, the longest."""
        if switch and (echoes := self.echoes.get(switch)):
            return min(echoes)
        return max((min(echoes) for echoes in self.echoes.values() if echoes), default=0.0)

    # Changes

    def list_links(self) -> None:
        """Takes rates, delays and queues from the inventory. The cable on the lowest port is its switches' first."""
        inventory = self.inventory
        links = sorted(inventory.links, key=lambda link: -((link.a_port if link.a < link.b else link.b_port) or 0))
        firsts = {(min(link.a, link.b), max(link.a, link.b)): link for link in links}
        self._listed_links: dict[Port | Hop, graph.Link] = {
            (switch, port): k for k in links for switch, port in ((k.a, k.a_port), (k.b, k.b_port)) if port
        }
        self._listed_links.update(firsts.items())
        self.listed_cables = Counter((min(link.a, link.b), max(link.a, link.b)) for link in links)
        self.has_capacities = any(link.mbps for link in links)
        self.capacity: dict[tuple[str, ...], float | None] = {}  # by the two names of a hop, in order
        # In frames, by hop.
        self.queues = {to_host(host.switch, host.port): host.queue for host in inventory.hosts if host.queue}
        self.host_capacity = {(host.switch, host.port): host.mbps for host in inventory.hosts if host.mbps}
        for (a, b), listed in firsts.items():
            self._list_hops([(a, b), (b, a)], listed)
        for a, b in self._cables:
            self._list_cables(a, b)

    def _list_cables(self, a: str, b: str) -> None:
        for link in self.cables(a, b):
            if listed := self.listed(link):
                self._list_hops([self.hop(link, a), self.hop(link, b)], listed)

    def _list_hops(self, hops: list[Hop], listed: graph.Link) -> None:
        for hop in hops:
            self.capacity[min(hop), max(hop)] = listed.mbps
            if listed.queue:
                self.queues[hop] = listed.queue

    def echoed(self, switch: str, seconds: float) -> None:
        self.echoes[switch].append(seconds)

    def _set_link(self, end: Port, link: Link | None) -> None:
        if old := self.links.get(end):
            self._cables[old.a, old.b].pop(old.ends[0], None)
            for switch, port in old.ends:
                self.links.pop((switch, port), None)
                if (switch, port) not in self._listed_ports:
                    self.link_ports[switch].discard(port)
        if link:
            self._cables.setdefault((link.a, link.b), {})[link.ends[0]] = link
            if not (old and old.up and old.ends == link.ends):
                self._up_since[link.ends[0]] = clock.now()
            for switch, port in link.ends:
                self.links[switch, port] = link
                self.link_ports[switch].add(port)
        for a, b in {(each.a, each.b) for each in (old, link) if each}:
            self.neighbours[a].pop(b, None)
            self.neighbours[b].pop(a, None)
            if first := min(self.cables(a, b), key=lambda each: (each.further, each.a_port), default=None):
                self.neighbours[a][b] = self.neighbours[b][a] = first
            self._list_cables(a, b)


def _loss(link: Link | None, listed: graph.Link | None) -> float:
    """The inventory's figure comes first, since a full queue loses probes too. A link that loses all is simply dead."""
    return ((listed.loss or 0.0) % 100 if listed else link.loss if link else 0.0) / 100


def copies_for(loss: float) -> int:
    """So many copies of a frame are almost never all lost, if each is with this chance."""
    return min(MOST_COPIES, math.ceil(math.log(SURE) / math.log(min(loss, 0.99)))) if loss > SURE else 1
