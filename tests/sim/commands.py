"""Draws what a user asks for, and puts it to a controller."""

from dataclasses import dataclass, field, replace

from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.sim import places

SCHEDULERS = ["auto"] * 6 + ["two-phase", "two-phase", "cscu", "fcfu", "reverse", "dsrsu"]
VERBS = ("move", "release", "apply", "drain", "undrain", "rebalance")


@dataclass
class Command:
    verb: str
    targets: dict = field(default_factory=dict)  # the new paths of the flows that streams name, for `move` and `apply`
    place: tuple = ()  # a switch or a link, for `drain` and `undrain`
    scheduler: str = "auto"
    per_packet: bool = False
    dry_run: bool = False
    stream: object = None  # the one that `move` or `release` names; the first of `targets` unless it is given
    keep: bool = False
    through: tuple = ()  # a move with these waypoints needs no target

    def __post_init__(self):
        if self.verb in ("move", "release") and not self.stream:
            self.stream = next(iter(self.targets))

    @property
    def paths(self):
        """The targets by flow."""
        return {stream.flow: path for stream, path in self.targets.items()}

    @property
    def chooses(self):
        """Whether the controller chooses the new paths."""
        return self.verb in ("drain", "undrain", "rebalance") or (self.verb == "move" and not self.targets)

    def submit(self, controller, paths):
        """`paths` are the old paths of an update file, by a stream that has the hosts and the rate of each flow."""
        options, operations = Options(self.scheduler, self.per_packet, self.dry_run), controller.commands
        stream = self.stream
        if self.verb == "move":
            via = self.targets.get(stream)
            return operations.move(stream.src, stream.dst, via, options, self.keep, self.through, stream.match)
        if self.verb == "release":
            return operations.release(stream.src, stream.dst, options, stream.match)
        if self.verb == "apply":
            flows = (Flow(str(s), old, self.paths.get(s.flow, old), s.mbps, s.src, s.dst) for s, old in paths.items())
            return operations.apply(Update(tuple(flows)), options)
        if self.verb == "rebalance":
            return controller.rebalancer.submit(options)
        return getattr(operations, self.verb)(self.place, options)

    def __str__(self):
        targets = [f"{stream} {','.join(path)}" for stream, path in self.targets.items()]
        flags = ["--keep"] * self.keep + ["--per-packet"] * self.per_packet + ["--dry-run"] * self.dry_run
        flags += [f"--through {switch}" for switch in self.through]
        named = targets or self.place or [str(self.stream)] * bool(self.stream)
        return " ".join([self.verb, *named, "--scheduler", self.scheduler, *flags])


def draw(random, world, listing, wishes, dead, verbs=()):
    """One command, or two with the same options that are to be given at once. `dead` are the links that are."""
    scheduler = random.choice(SCHEDULERS)
    per_packet = scheduler in ("auto", "two-phase") and random.random() < (0.7 if world.kind == "ladder" else 0.25)
    user = _User(random, world, listing, wishes, dead)
    drawn = [user.command(verbs) for _ in range(2 if random.random() < 0.15 else 1)]
    return [replace(each, scheduler=scheduler, per_packet=per_packet, dry_run=random.random() < 0.03) for each in drawn]


@dataclass
class _User:
    """Mostly asks for what can be done, and for what touches something that earlier commands have left."""

    random: object
    world: object
    listing: object
    wishes: dict
    dead: set

    def command(self, verbs):
        world, drains = self.world, self.listing.drains
        weights = {
            "move": 10 if "classes" in world.features else 5,
            "release": 3 * len(self._releasable()),
            "apply": 12 if world.kind in ("swap", "detour") else 3,
            "drain": (10 if self._bypasses_in_use() else 4) * ("drains" in world.features),
            "undrain": 3 * len(drains),
            "rebalance": world.limited,
        }
        wanted = {verb: weight for verb, weight in weights.items() if weight and verb in verbs} or weights
        (verb,) = self.random.choices(list(wanted), list(wanted.values()))
        if verb == "release":
            return Command(verb, stream=self.random.choice(self._releasable()))
        if verb == "undrain":
            return Command(verb, place=self.random.choice(sorted(drains)))
        return {"move": self._move, "apply": self._apply, "drain": self._drain}.get(verb, lambda: Command(verb))()

    def _releasable(self):
        flows = self.listing.flows
        return [s for s in self.world.streams if s.flow in flows and (s.match or flows[s.flow].kept)]

    def _bypasses_in_use(self):
        used = {link for row in self.listing.flows.values() for link in places.links(row.path) & self.dead}
        return [path for link, path in self.listing.bypasses.items() if link in used]

    def _path_for(self, stream):
        """A class may also be put on the path that its traffic has."""
        row, every = self.listing.flows.get(stream.flow), self.world.ways(stream.src, stream.dst)
        others = [path for path in every if not row or path != row.path]
        working = [path for path in others if not places.crossed(path) & (self.dead | self.listing.drains)]
        return self.random.choice(working if working and self.random.random() < 0.9 else others)

    def _move(self):
        random, streams = self.random, self.world.streams
        waypoints = "waypoints" in self.world.features
        first = waypoints and not any(wish.waypoints for wish in self.wishes.values())
        (stream,) = random.choices(streams, [(1 if first else 3) if each.match else 2 for each in streams])
        path, through = self._path_for(stream), ()
        if waypoints and random.random() < (0.9 if first else 0.3):
            chosen = random.sample(path[1:-1], min(len(path) - 2, random.choice([1, 1, 2])))
            through = tuple(switch for switch in path if switch in chosen)
        targets = {} if through and random.random() < 0.2 else {stream: path}
        return Command(
            "move", targets, stream=stream, keep=random.random() < (0.8 if through else 0.25), through=through
        )

    def _apply(self):
        paths = {s: self.listing.flows[s.flow].path for s in self.world.streams if not s.match}
        if self.world.kind in ("swap", "detour") and self.random.random() < 0.85:
            pairs = zip(paths.items(), reversed(paths.values()), strict=True)
            swapped = {stream: (path[0], other[-2], path[-1]) for (stream, path), other in pairs}
            if all(path in self.world.ways(stream.src, stream.dst) for stream, path in swapped.items()):
                return Command("apply", swapped)
        return Command("apply", {stream: self._path_for(stream) for stream in paths})

    def _drain(self):
        paths = [row.path for row in self.listing.flows.values() if len(row.path) > 1]
        path = self.random.choice(paths + self._bypasses_in_use() * 3 * len(paths))
        ends = [(path[0],)] * (self.random.random() < 0.2)
        return Command("drain", place=self.world.frail(self.random.choice(sorted(places.crossed(path)) + ends)))
