"""Draws a network and its streams."""

import itertools
from dataclasses import dataclass, field, replace

import networkx as nx

from tests.sim import frames
from tests.sim.traffic import Stream
from topo.graph import Host, Link, Switch, Topology

CAPACITY = 0.14  # Mb/s. It is so low because a packet costs the same to simulate whatever its size.
HEAVY, LIGHT = 0.8 * CAPACITY, 0.45 * CAPACITY
DELAYS_MS = (None, None, 1, 5, 20, 40)


@dataclass
class World:
    kind: str
    topology: Topology
    streams: list
    paths: dict  # where streams start; the controller chooses for the others
    control_delay: dict = field(default_factory=dict)  # in ms each way, by switch

    @property
    def round_trip(self):
        """Seconds to the farthest switch and back."""
        return 2 * max(self.control_delay.values(), default=0) / 1000

    @property
    def graph(self):
        return nx.Graph((link.a, link.b) for link in self.topology.links)

    def switch_of(self, host):
        return next(each.switch for each in self.topology.hosts if each.name == host)

    def routes(self, stream):
        """Every path that the stream could take."""
        ends = self.switch_of(stream.src), self.switch_of(stream.dst)
        return sorted(map(tuple, nx.all_simple_paths(self.graph, *ends)))

    def __str__(self):
        links = " ".join(f"{link.a}-{link.b}:{link.delay_ms or 0}ms" for link in self.topology.links)
        streams = ", ".join(
            f"{s} ({s.kind}) from {self.switch_of(s.src)} to {self.switch_of(s.dst)}" for s in self.streams
        )
        domains = " ".join(
            f"{name}:{switch.domain}" for name, switch in self.topology.switches.items() if switch.domain
        )
        far = "".join(f"; {name} is {ms:g} ms away" for name, ms in self.control_delay.items())
        capacity = self.topology.links[0].mbps
        return f"{self.kind} of {links}, capacity {capacity}; {streams}; {domains or 'no domains'}{far}"


def add_class(world, kind):
    """A further stream between the hosts of the first, which `--match` can tell from it."""
    world.streams.append(stream := replace(world.streams[0], kind=kind, match=frames.MATCHES[kind]))
    return stream


def make(kind, links, flows, mbps=None, frame_kind=lambda: "ipv4"):
    """`links` gives the delay of each pair of switches, and `flows` the rate and the path, or ends, of each stream.

    `frame_kind` is asked once for each stream.
    """
    switches = {name: Switch(name) for name in sorted({name for pair in links for name in pair})}
    topology = Topology(kind, switches, [Link(a, b, mbps, delay) for (a, b), delay in links.items()])
    streams, paths = [], {}
    for rate, path in flows:
        for switch in (path[0], path[-1]):
            number = len(topology.hosts) + 1
            topology.hosts.append(Host(f"h{number}", switch, f"10.0.0.{number}"))
        streams.append(stream := Stream(*(host.name for host in topology.hosts[-2:]), rate, frame_kind()))
        if len(path) > 2:
            paths[stream] = tuple(path)
    return World(kind, topology, streams, paths)


def _draw(random, kind, links, flows, mbps=None):
    delays = {tuple(pair): random.choice(DELAYS_MS) for pair in links}
    return make(kind, delays, flows, mbps, lambda: random.choice(list(frames.KINDS)))


def mesh(random):
    """A ring with chords, and flows anywhere."""
    names = "abcdef"[: random.randint(3, 6)]
    ring = [tuple(sorted(pair)) for pair in itertools.pairwise(names + names[0])]
    chords = [pair for pair in itertools.combinations(names, 2) if pair not in ring]
    links = ring + random.sample(chords, min(len(chords), random.randint(0, 2)))
    flows = [(random.choice([HEAVY, LIGHT]), random.sample(names, 2)) for _ in range(random.randint(1, 3))]
    return _draw(random, "mesh", links, flows, random.choice([None, None, CAPACITY]))


def swap(random):
    """Two flows that fit no link together, and have only each other's path to go to. So one must be throttled."""
    second = random.choice("aee")
    links = sorted({"ab", "ac", "bd", "cd", second + "b", second + "c"})
    return _draw(random, "swap", links, [(HEAVY, "abd"), (HEAVY, second + "cd")], CAPACITY)


def detour(random):
    """Likewise, with a third path on which one can wait."""
    links = [end + middle for end in "ade" for middle in "bcx"]
    return _draw(random, "detour", links, [(HEAVY, "abd"), (HEAVY, "ecd")], CAPACITY)


def ladder(random):
    """Paths that meet half-way, so that a packet can take half of each."""
    flows = [(LIGHT, random.choice(["abc", "axbyc", "axbc", "abyc"])) for _ in range(random.randint(1, 2))]
    return _draw(random, "ladder", ["ab", "bc", "ax", "bx", "by", "cy"], flows)


def classes(random):
    """Two streams between one pair of hosts."""
    delays = {pair: random.choice(DELAYS_MS) for pair in ["ab", "bc", "ax", "bx", "by", "cy"]}
    world = make("classes", delays, [(LIGHT, random.choice(["abc", "axbyc"]))])
    add_class(world, random.choice(list(frames.MATCHES)))
    return world


KINDS = {"mesh": mesh, "swap": swap, "detour": detour, "ladder": ladder, "classes": classes}


def draw(random, kind=None, controllers=None):
    world = KINDS[kind or random.choice(["mesh", "mesh", *KINDS])](random)
    if (controllers := controllers or random.choice([1, 1, 1, 1, 2, 3])) > 1:
        switches = world.topology.switches
        for index, name in enumerate(random.sample(list(switches), len(switches))):
            switches[name] = replace(switches[name], domain=f"d{index % controllers + 1}")
    return world


def draw_control_delay(random, world, ms=None):
    """For one switch or for all. Unless `ms` is given, three worlds in four have none."""
    switches = list(world.topology.switches)
    ms = random.choice([0] * 6 + [10, 100]) if ms is None else ms
    return dict.fromkeys(random.choice([switches, [random.choice(switches)]]), ms) if ms else {}
