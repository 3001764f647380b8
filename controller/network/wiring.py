"""The part of the network's state that is about switches and links: which work, how wide they are, and how far."""

import math
from collections import defaultdict, deque
from itertools import pairwise

from controller import clock, timing
from controller.network.model import Link, Port
from controller.p4rt.switch import Switch, WriteError
from controller.p4rt.wanted import Keys
from controller.plan.model import Path
from topo.errors import unknown
from topo.inventory import Inventory

NOISE_MS = 2.0  # by so much a busy machine lengthens a link's measured delay
ECHOES = 8  # kept of each switch; an echo is a packet-out that comes straight back as a packet-in


class Wiring:
    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self.switches: dict[str, Switch] = {}
        self.links: dict[Port, Link] = {}  # under both of its ends
        self.neighbours: dict[str, dict[str, Link]] = {name: {} for name in inventory.switches}  # the links in use
        self._parallel: dict[tuple[str, str], dict[Port, Link]] = defaultdict(dict)
        self._up_since: dict[tuple[str, str], float] = {}  # of the links in use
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

    def all_links(self) -> list[Link]:
        return [link for end, link in self.links.items() if end == link.ends[0]]

    def port(self, switch: str, towards: str) -> int | None:
        """Paths name only switches. Every rule, hold and marker gets its cable here."""
        link = self.neighbours[switch].get(towards)
        return None if link is None else link.a_port if link.a == switch else link.b_port

    def host_ports(self, switch: str) -> list[int]:
        return [port for port in self.inventory.switches[switch].ports if port not in self.link_ports[switch]]

    def working(self, a: str, b: str) -> bool:
        """Whether packets can cross from a to b, for all that is known."""
        link = self.neighbours[a].get(b)
        return link is not None and link.up and "down" not in (self.switches[a].state, self.switches[b].state)

    def intact(self, path: Path) -> bool:
        return self.switches[path[0]].state != "down" and all(map(self.working, path, path[1:]))

    def responsive(self, switch: str) -> bool:
        """Whether a write is worth waiting for. A switch whose links have all gone silent probably hangs."""
        links = self.neighbours[switch].values()
        return self.switches[switch].state == "up" and (not links or any(link.up for link in links))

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
        links = (self._up_since[min(hop), max(hop)] for hop in pairwise(path))
        return max([*links, *(self.switches[switch].since for switch in path)])

    def ready(self, path: Path) -> bool:
        """Whether a flow can be put on this path now."""
        return self.intact(path) and all(self.switches[switch].state == "up" for switch in path)

    def capacities(self, path: Path) -> list[tuple[tuple[str, str], float]]:
        """The hops that have a capacity, each with its Mb/s."""
        hops = pairwise(path) if self.has_capacities else ()
        return [((a, b), mbps) for a, b in hops if (mbps := self.capacity.get((a, b) if a < b else (b, a)))]

    def bottleneck(self, path: Path) -> float:
        return min((mbps for _, mbps in self.capacities(path)), default=math.inf)

    def delay(self, path: Path) -> float:
        """In seconds."""
        return sum(link.delay_ms for a, b in pairwise(path) if (link := self.neighbours[a].get(b))) / 1000

    @property
    def connecting(self) -> bool:
        """Whether one of this controller's own switches has yet to be found up or down."""
        return any(switch.local and switch.state == "connecting" for switch in self.switches.values())

    def nominal_ms(self, link: Link) -> float:
        """The inventory's delay, where the measurement bears it out, so that equal paths come out equal."""
        listed = self.listed_ms.get((link.a, link.b), link.delay_ms)
        return listed if abs(link.delay_ms - listed) < NOISE_MS else link.delay_ms

    def round_trip(self, switch: str | None = None) -> float:
        """Seconds to a switch and back when nothing is busy. With no switch, or one never measured, the longest."""
        if switch and (echoes := self.echoes.get(switch)):
            return min(echoes)
        return max((min(echoes) for echoes in self.echoes.values() if echoes), default=0.0)

    # Changes

    def list_links(self) -> None:
        """Takes rates and delays from the inventory. Of parallel links, those of the one that is used first count."""
        inventory = self.inventory
        links = sorted(inventory.links, key=lambda link: -((link.a_port if link.a < link.b else link.b_port) or 0))
        self.capacity = {tuple(sorted((link.a, link.b))): link.mbps for link in links}
        self.listed_ms = {(min(k.a, k.b), max(k.a, k.b)): k.delay_ms or 0.0 for k in links}
        self.has_capacities = any(self.capacity.values())
        # In frames, by each direction of a link. That to a host goes by its switch and port.
        self.queues: dict[tuple[str, str], int] = {
            **{hop: k.queue for k in links if k.queue for hop in ((k.a, k.b), (k.b, k.a))},
            **{(host.switch or "", f"port {host.port}"): host.queue for host in inventory.hosts if host.queue},
        }
        self.host_capacity = {(host.switch, host.port): host.mbps for host in inventory.hosts if host.mbps}

    def echoed(self, switch: str, seconds: float) -> None:
        self.echoes[switch].append(seconds)

    def _set_link(self, end: Port, link: Link | None) -> None:
        if old := self.links.get(end):
            self._parallel[old.a, old.b].pop(old.ends[0], None)
            for switch, port in old.ends:
                self.links.pop((switch, port), None)
                if (switch, port) not in self._listed_ports:
                    self.link_ports[switch].discard(port)
        if link:
            self._parallel[link.a, link.b][link.ends[0]] = link
            for switch, port in link.ends:
                self.links[switch, port] = link
                self.link_ports[switch].add(port)
        for a, b in {(each.a, each.b) for each in (old, link) if each}:
            self._choose_link(a, b)

    def _choose_link(self, a: str, b: str) -> None:
        """Of parallel links, the working one on the lowest port carries the traffic."""
        before = self.neighbours[a].pop(b, None)
        self.neighbours[b].pop(a, None)
        if chosen := min(self._parallel[a, b].values(), key=lambda link: (not link.up, link.a_port), default=None):
            self.neighbours[a][b] = self.neighbours[b][a] = chosen
            if not (before and before.up):
                self._up_since[a, b] = clock.now()
