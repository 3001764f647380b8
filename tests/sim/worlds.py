"""Draws a network and its streams."""

import atexit
import itertools
import math
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

import networkx as nx

from tests.live.support import released_pipeline
from tests.sim import frames, places
from tests.sim.traffic import Cast, Stream
from topo.graph import Host, Link, Switch, Topology
from topo.wiring import wire

CAPACITY = 0.14  # Mb/s. It is so low because a packet costs the same to simulate whatever its size.
HEAVY, LIGHT = 0.8 * CAPACITY, 0.45 * CAPACITY
NARROW, WIDE = 0.25 * CAPACITY, 4 * CAPACITY  # no stream fits the first, and all fit the second
DELAYS_MS = (None, None, 1, 5, 20, 40)
HOOKED = Path(__file__).parents[2] / "examples/firewall/build/firewall.json"

# The share of worlds that has each feature. Each is drawn by itself, so any of them can meet.
FEATURES = {
    "classes": 0.4,
    "waypoints": 0.5,
    "drains": 0.6,
    "outages": 0.45,
    "faults": 0.7,
    "narrow": 0.25,
    "multicast": 0.2,
    "hooks": 0.04,
    "earlier build": 0.06,  # which has no forks
}
WIRING = {
    "cables": 0.3,
    "lossy": 0.15,
}  # these are drawn apart, so that a seed has the same switches and streams without


@cache
def _earlier_build(name):
    atexit.register(shutil.rmtree, folder := Path(tempfile.mkdtemp()))
    return released_pipeline(folder, "0.2.0", name).path


@dataclass
class World:
    kind: str
    topology: Topology
    streams: list
    paths: dict  # where streams start; the controller chooses for the others
    control_delay: dict = field(default_factory=dict)  # in ms each way, by switch
    casts: list = field(default_factory=list)
    features: frozenset = frozenset()
    # Of two cables between the same switches, one may fail or be drained. It goes by its ports, as ("a:3", "b:2"), and
    # the other by the switches. This has the former for the latter.
    doubled: dict = field(default_factory=dict)
    _paths: dict = field(default_factory=dict, repr=False)

    @property
    def alone(self):
        """Whether one controller serves all switches."""
        return not any(switch.domain for switch in self.topology.switches.values())

    @property
    def limited(self):
        return any(link.mbps for link in self.topology.links)

    @property
    def program(self):
        if "earlier build" in self.features:
            return _earlier_build("firewall" if "hooks" in self.features else "fabric")
        return HOOKED if "hooks" in self.features else None

    @property
    def round_trip(self):
        """Seconds to the farthest switch and back."""
        return 2 * max(self.control_delay.values(), default=0) / 1000

    @property
    def graph(self):
        return nx.Graph((link.a, link.b) for link in self.topology.links)

    def switch_of(self, host):
        return next(each.switch for each in self.topology.hosts if each.name == host)

    @cached_property
    def cables(self):
        """By place."""
        cables = ((places.link(k.a, k.b), _ports(k), k) for k in (*self.topology.links, *self.topology.parallel))
        return {ports if self.doubled.get(link) == ports else link: cable for link, ports, cable in cables}

    def frail(self, place):
        """What fails or is drained, if that is to happen to this place."""
        return self.doubled.get(place, place)

    def taken(self, row):
        """The ends of each cable that a listed flow takes, in its direction."""
        for a, b in itertools.pairwise(row.path):
            ends = self.doubled.get(places.link(a, b), (a, b))[:: 1 if a < b else -1]
            yield ends if ends[0] in row.cables else (a, b)

    def links(self, row):
        return {places.link(*ends) for ends in self.taken(row)}

    def crossed(self, row):
        return places.crossed(row.path) | self.links(row)

    def loss(self, a, b):
        cable = self.cables.get(places.link(a, b))
        return (cable.loss or 0) / 100 if cable else 0

    def delay(self, a, b):
        """In seconds. A host's link has none."""
        link = self.cables.get(places.link(a, b))
        return (link.delay_ms or 0) / 1000 if link else 0

    def capacity(self, a, b):
        return self.cables[places.link(a, b)].mbps or math.inf

    def paths_between(self, *ends):
        if ends not in self._paths:
            self._paths[ends] = sorted(map(tuple, nx.all_simple_paths(self.graph, *ends)))
        return self._paths[ends]

    def ways(self, src, dst, closed=frozenset(), waypoints=()):
        """Every path between two hosts that keeps off the closed places, and passes the waypoints."""
        paths = self.paths_between(self.switch_of(src), self.switch_of(dst))
        return [path for path in paths if not places.crossed(path) & closed and places.passes(path, waypoints)]

    def rates(self, flows):
        """What the streams put on each of these flows, in Mb/s."""
        rates = Counter()
        for stream in self.streams:
            rates[stream.carrier(flows)] += stream.mbps
        return rates

    def __str__(self):
        links = " ".join(
            f"{places.name(place)}:{link.delay_ms or 0}ms"
            + (f":{link.mbps:g}Mb/s" if link.mbps else "")
            + (f":{link.loss}%" if link.loss else "")
            for place, link in self.cables.items()
        )
        ends = {s: f"from {self.switch_of(s.src)} to {self.switch_of(s.dst)}" for s in self.streams}
        streams = ", ".join([*(f"{s} ({s.kind}, {s.mbps:g} Mb/s) {ends[s]}" for s in ends), *map(str, self.casts)])
        domains = " ".join(
            f"{name}:{switch.domain}" for name, switch in self.topology.switches.items() if switch.domain
        )
        far = "".join(f"; {name} is {ms:g} ms away" for name, ms in self.control_delay.items())
        return f"{self.kind} of {links}; {streams}; {domains or 'no domains'}{far}; {sorted(self.features)}"


def _ports(link):
    return places.link(f"{link.a}:{link.a_port}", f"{link.b}:{link.b_port}")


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


def fan(random):
    """Three ways between two switches, so that a flow can lose two of them, or be held to one by a waypoint."""
    links = [end + middle for end in "ad" for middle in "bcx"] + random.choice([[], [], ["bc"]])
    return _draw(random, "fan", links, [(LIGHT, random.choice(["abd", "ad"]))])


KINDS = {"mesh": mesh, "swap": swap, "detour": detour, "ladder": ladder, "fan": fan}


def draw_features(random, wiring, wanted=(), unwanted=()):
    drawn = {feature for feature, share in FEATURES.items() if random.random() < share}
    drawn |= {feature for feature, share in WIRING.items() if wiring.random() < share}
    return frozenset(drawn - set(unwanted) | set(wanted))


def _add_classes(random, world):
    """The first pair of hosts gets a stream for each of two or three classes. Most streams fit several of them."""
    pair, matches = world.streams[0], random.sample(frames.CLASSES, random.choice([2, 2, 3]))
    for match in matches:
        kinds = [kind for kind in frames.KINDS if match in frames.fits(kind)]
        (kind,) = random.choices(kinds, [len(frames.fits(kind) & set(matches)) ** 2 for kind in kinds])
        world.streams.append(replace(pair, mbps=LIGHT, kind=kind, match=match))


def _add_casts(random, world):
    """Two more hosts listen, so that the tree has branches where no flow goes."""
    hosts = world.topology.hosts
    for switch in random.sample(list(world.topology.switches), 2):
        hosts.append(Host(f"h{len(hosts) + 1}", switch, f"10.0.0.{len(hosts) + 1}"))
    for joined in (True, False):
        src, *others = random.sample([host.name for host in hosts], len(hosts))
        world.casts.append(Cast(src, tuple(sorted(others[:2] if joined else others)), joined))


def _narrow(random, world):
    """One or two links are too narrow for any stream. None of those is on a path where a stream is put."""
    links, used = world.topology.links, {link for path in world.paths.values() for link in places.links(path)}
    free = [link for link in links if places.link(link.a, link.b) not in used]
    narrow = random.sample(free, min(len(free), random.randint(1, 2)))
    links[:] = [replace(link, mbps=NARROW if link in narrow else link.mbps or WIDE) for link in links]


def draw(random, features, kind=None, controllers=None):
    world = KINDS[kind or random.choice(["mesh", "mesh", "fan", *KINDS])](random)
    world.features = features
    for feature, add in {"classes": _add_classes, "multicast": _add_casts, "narrow": _narrow}.items():
        if feature in features:
            add(random, world)
    if (controllers := controllers or random.choice([1, 1, 1, 1, 2, 3])) > 1:
        switches = world.topology.switches
        for index, name in enumerate(random.sample(list(switches), len(switches))):
            switches[name] = replace(switches[name], domain=f"d{index % controllers + 1}")
    return world


def rewire(random, world):
    """Some links get a second cable, with a delay of its own, and one loses frames of every kind."""
    topology, links = world.topology, world.topology.links
    if "cables" in world.features:
        twice = random.sample(links, random.randint(1, len(links)))
        topology.parallel = [replace(link, delay_ms=random.choice(DELAYS_MS)) for link in twice]
    if "lossy" in world.features:
        at = random.randrange(len(links))
        links[at] = replace(links[at], loss=random.choice([2, 10, 30]))
    world.topology = topology = wire(topology)
    firsts = {(link.a, link.b): link for link in topology.links}
    for link in topology.parallel:
        world.doubled[places.link(link.a, link.b)] = _ports(random.choice([link, firsts[link.a, link.b]]))


def draw_control_delay(random, world, ms=None):
    """For one switch or for all. Unless `ms` is given, three worlds in four have none."""
    switches = list(world.topology.switches)
    ms = random.choice([0] * 6 + [10, 100]) if ms is None else ms
    return dict.fromkeys(random.choice([switches, [random.choice(switches)]]), ms) if ms else {}
