"""What every reader shares: merging links, deriving delays, and saying once what was done."""

import math
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from topo.conventions import Conventions
from topo.errors import InputError, brief, unknown
from topo.formats import values
from topo.graph import Demand, Host, Link, Switch, Topology
from topo.hops import components, neighbours

MAX_SWITCHES = 50_000
MAX_LINKS = 500_000
_EARTH_RADIUS_KM = 6371.0
_FIBRE_KM_PER_MS = 200.0
_WORSE = {"mbps": min, "delay_ms": max, "loss": max, "jitter_ms": max, "queue": min}
_WITH_PORT = re.compile(r".+(-p|-eth|:|:eth)\d+")


class Builder:
    """Collects what a reader finds, as untidy as it is in the file, and makes a Topology of it."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.folder = Path(os.path.abspath(source)).parent  # for standard input, the current one
        self.switches: dict[str, Switch] = {}
        self.spare_hosts: list[str] = []
        self.hosts: list[Host] = []
        self.demands: list[Demand] = []
        self.conventions: Conventions | None = None
        self._arcs: dict[tuple[str, str], Link] = {}
        self._further: list[tuple[Link, bool]] = []  # links with ports, whose switches an earlier one has joined
        self.parallel: list[Link] = []  # those of them that `links` has found to be cables of their own
        self.notes: dict[str, None] = {}
        self._topics: set[str] = set()
        self._link_count = 0
        self._parallel = 0
        self._loops = 0

    def at(self, line: int) -> str:
        return f"{self.source}, line {line}"

    def note(self, *remarks: str) -> None:
        for remark in remarks:
            fits = len(self.notes) < values.MAX_REMARKS or remark in self.notes
            self.notes[brief(remark) if fits else "there is more to warn of than these first remarks"] = None

    def note_once(self, topic: str, remark: str) -> None:
        """For a remark that quotes an example: the first one is enough."""
        if topic not in self._topics:
            self._topics.add(topic)
            self.note(remark)

    def add_switch(self, switch: Switch) -> None:
        self.switches[switch.name] = switch
        self.check_nodes(len(self.switches))

    def check_nodes(self, number: int) -> None:
        if number > MAX_SWITCHES:
            raise InputError(f"{self.source} has more switches than the limit of {MAX_SWITCHES:,}")

    def check_links(self, number: int) -> None:
        if number > MAX_LINKS:
            raise InputError(f"{self.source} has more links than the limit of {MAX_LINKS:,}")

    def add_link(self, link: Link, *, directed: bool = False) -> None:
        """A directed link and its reverse are the two halves of one link; undirected, they are parallel links."""
        self._link_count += 1
        self.check_links(self._link_count)
        for end in (link.a, link.b):
            if end not in self.switches:
                self.add_switch(Switch(end))
        if link.a == link.b:
            self._loops += 1
            return
        key = (link.b, link.a) if not directed and (link.b, link.a) in self._arcs else (link.a, link.b)
        first = self._arcs.get(key)
        if first is None:
            self._arcs[key] = link
        elif first.a_port or first.b_port or link.a_port or link.b_port:
            self._further.append((link, directed))
        else:
            self._parallel += 1
            rates, delays = _known(first.mbps, link.mbps), _known(first.delay_ms, link.delay_ms)
            self._arcs[key] = replace(first, mbps=sum(rates) if rates else None, delay_ms=min(delays, default=None))
            if (first.loss, first.jitter_ms, first.queue) != (link.loss, link.jitter_ms, link.queue):
                self.note("took the loss, jitter and queue of the first of parallel links; with ports they stay apart")

    def known(self, value: object, where: str) -> str:
        """The name of a switch that the file has declared."""
        name = values.name(value, where)
        if name not in self.switches:
            raise InputError(f"{where}: {unknown('switch', name, self.switches)}")
        return name

    def add_demand(self, demand: Demand) -> None:
        if demand.mbps and demand.src == demand.dst:
            self.note("ignored traffic from a switch to itself")
        elif demand.mbps:
            self.demands.append(demand)

    def build(self, name: str) -> Topology:
        if not self.switches:
            raise InputError(f"{self.source} has no switches")
        if 2 * len(ported := list(filter(_WITH_PORT.fullmatch, self.switches))) > len(self.switches):
            self.note(f"took names such as {ported[0]!r} as switches; give ports as a_port and b_port")
        self._check_coordinates()
        links = self._with_delays(self.links())
        self._note_gaps("capacity", [link.mbps for link in links])
        topology = Topology(name, self.switches, links, self.hosts, self.demands, spare_hosts=self.spare_hosts)
        topology.parallel, topology.conventions = self._with_delays(self.parallel), self.conventions
        if (parts := len(components(neighbours(topology)))) > 1:
            self.note(f"the network is in {parts} parts with no link between them")
        topology.notes = list(self.notes)
        return topology

    def links(self) -> list[Link]:
        """One link for each pair of switches. Further cables, which their ports tell apart, go to `parallel`."""
        self.note(*values.look_alikes(self.switches, "switches"))
        if self._parallel:
            self.note(f"merged {count(self._parallel, 'parallel link')}, adding up capacities")
        if self._loops:
            self.note(f"ignored {count(self._loops, 'link')} from a switch to itself")
        cables: list[Link] = []
        first_of: dict[frozenset[str], int] = {}  # for each pair of switches, an index of `cables`
        at_port: dict[tuple[str, int | None], int] = {}
        unequal = 0
        for link, directed in (*((arc, True) for arc in self._arcs.values()), *self._further):
            ends = [end for end in ((link.a, link.a_port), (link.b, link.b_port)) if end[1]]
            index = first_of.setdefault(frozenset((link.a, link.b)), len(cables))
            if index < len(cables):
                index = next((at_port[end] for end in ends if end in at_port), index)
                if directed and _is_reverse(cables[index], link):
                    unequal += _differ(cables[index], link)
                    cables[index] = _both_ways(cables[index], link)
                    continue
                if any(end in at_port for end in ends):
                    self.note(f"ignored a second link between {link.a} and {link.b}, on a port that is in use")
                    continue
            at_port |= dict.fromkeys(ends, len(cables))
            cables.append(link)
        if unequal:
            self.note(
                f"the two directions of {count(unequal, 'link')} differ; took the lower capacity and longer delay"
            )
        firsts = set(first_of.values())
        self.parallel = [link for index, link in enumerate(cables) if index not in firsts]
        return [link for index, link in enumerate(cables) if index in firsts]

    def _check_coordinates(self) -> None:
        """Many files keep the pixels of a drawing where degrees belong. Delays from those would be nonsense."""
        if any(abs(switch.lat or 0) > 90 or abs(switch.lon or 0) > 180 for switch in self.switches.values()):
            self.note("ignored the coordinates, which are not degrees of latitude and longitude")
            self.switches = {name: replace(switch, lat=None, lon=None) for name, switch in self.switches.items()}

    def _with_delays(self, links: list[Link]) -> list[Link]:
        for index, link in enumerate(links):
            if link.delay_ms is None and (km := _distance_km(self.switches[link.a], self.switches[link.b])) is not None:
                links[index] = replace(link, delay_ms=round(km / _FIBRE_KM_PER_MS, 3))
        self._note_gaps("delay", [link.delay_ms for link in links])
        return links

    def _note_gaps(self, what: str, given: list[float | None]) -> None:
        """In a lab file, a link that lists none is meant to have none."""
        if 0 < (missing := given.count(None)) < len(given) and not self.conventions:
            self.note(f"no {what} is known for {missing} of {len(given)} links")

    def unique_names(self, labels: dict[str, str]) -> dict[str, str]:
        """A name for each node id: its label, followed by the id where labels repeat."""
        uses = Counter(labels.values())
        taken = {label for label, times in uses.items() if times == 1}
        names = {}
        for node, label in labels.items():
            name = label
            if uses[label] > 1 or not label:
                name = f"{label or 'node'}-{node}"
                while name in taken:
                    name += "_"
                taken.add(name)
            names[node] = name
        if renamed := [name for node, name in names.items() if name != labels[node]]:
            self.note(f"added the id to {count(len(renamed), 'repeated or missing name')}, as in {renamed[0]!r}")
        return names


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _known(*figures: float | None) -> list[float]:
    return [figure for figure in figures if figure is not None]


def _is_reverse(first: Link, second: Link) -> bool:
    ports = _known(first.a_port, second.b_port), _known(first.b_port, second.a_port)
    return (first.a, first.b) == (second.b, second.a) and all(len(set(named)) < 2 for named in ports)


def _differ(first: Link, second: Link) -> bool:
    return any(len(set(_known(getattr(first, field), getattr(second, field)))) > 1 for field in _WORSE)


def _both_ways(first: Link, second: Link) -> Link:
    """The link of which these are the two directions."""
    worse: dict[str, Any] = {
        field: choose(_known(getattr(first, field), getattr(second, field)), default=None)
        for field, choose in _WORSE.items()
    }
    return replace(first, a_port=first.a_port or second.b_port, b_port=first.b_port or second.a_port, **worse)


def _distance_km(a: Switch, b: Switch) -> float | None:
    if a.lat is None or a.lon is None or b.lat is None or b.lon is None:
        return None
    lat_a, lat_b, east = map(math.radians, (a.lat, b.lat, b.lon - a.lon))
    haversine = math.sin((lat_b - lat_a) / 2) ** 2 + math.cos(lat_a) * math.cos(lat_b) * math.sin(east / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))
