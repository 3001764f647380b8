"""Draws what a user asks for, and puts it to a controller."""

from dataclasses import dataclass, field, replace

from controller.plan.model import Flow, Update
from controller.update.intent import Options

SCHEDULERS = ["auto"] * 6 + ["two-phase", "two-phase", "cscu", "fcfu", "reverse", "dsrsu"]


@dataclass
class Command:
    verb: str
    # Paths by stream, for `move`, `release` and `apply`. A class may go along with its pair.
    targets: dict = field(default_factory=dict)
    place: tuple = ()  # a switch or a link, for `drain` and `undrain`
    scheduler: str = "auto"
    per_packet: bool = False
    dry_run: bool = False
    stream: object = None  # the one that `move` or `release` names; the first of `targets` unless it is given
    keep: bool = False

    def __post_init__(self):
        if self.verb in ("move", "release") and not self.stream:
            self.stream = next(iter(self.targets))

    @property
    def chooses(self):
        """Whether the controller chooses the new paths."""
        return self.verb in ("drain", "undrain", "rebalance")

    def submit(self, controller, paths):
        """`paths` are those that the streams are on."""
        options, operations = Options(self.scheduler, self.per_packet, self.dry_run), controller.commands
        stream = self.stream
        if self.verb == "move":
            return operations.move(stream.src, stream.dst, self.targets[stream], options, self.keep, match=stream.match)
        if self.verb == "release":
            return operations.release(stream.src, stream.dst, options, stream.match)
        if self.verb == "apply":
            flows = (Flow(str(s), old, self.targets.get(s, old), s.mbps, s.src, s.dst) for s, old in paths.items())
            return operations.apply(Update(tuple(flows)), options)
        if self.verb == "rebalance":
            return controller.rebalancer.submit(options)
        return getattr(operations, self.verb)(self.place, options)

    def __str__(self):
        targets = [f"{stream} {','.join(path)}" for stream, path in self.targets.items()]
        flags = ["--keep"] * self.keep + ["--per-packet"] * self.per_packet + ["--dry-run"] * self.dry_run
        named = targets or self.place or [str(self.stream)] * bool(self.stream)
        return " ".join([self.verb, *named, "--scheduler", self.scheduler, *flags])


def draw(random, world, paths, drains, split, kept):
    """One command, or two with the same options that are to be given at once.

    `split` are the streams that are flows of their own by `--match`, and `kept` those under `--keep`.
    """
    scheduler = random.choice(SCHEDULERS)
    per_packet = scheduler in ("auto", "two-phase") and random.random() < (0.7 if world.kind == "ladder" else 0.25)
    if world.kind == "classes":
        drawn = [_draw_for_classes(random, world, paths, split)]
    else:
        drawn = [_draw(random, world, paths, drains, kept) for _ in range(random.choice([1, 1, 1, 2]))]
    options = {"scheduler": scheduler, "per_packet": per_packet}
    return [
        replace(each, **options, dry_run=random.random() < 0.03, keep=each.verb == "move" and random.random() < 0.4)
        for each in drawn
    ]


def _other_path(random, world, paths, stream):
    return random.choice([path for path in world.routes(stream) if path != paths[stream]])


def _draw_for_classes(random, world, paths, split):
    pair, stream = world.streams
    if split and random.random() < 0.6:
        return Command("release", {stream: paths[pair]})
    moved = random.choices([[stream], [pair] if split else [pair, stream]], [3, 1])[0]
    return Command("move", dict.fromkeys(moved, _other_path(random, world, paths, moved[0])))


def _draw(random, world, paths, drains, kept):
    if world.kind in ("swap", "detour") and random.random() < 0.85:
        pairs = zip(paths.items(), reversed(paths.values()), strict=True)
        return Command("apply", {stream: (path[0], other[-2], path[-1]) for (stream, path), other in pairs})

    limited = world.topology.links[0].mbps is not None
    weights = {"move": 4, "apply": 4, "drain": 2}
    weights |= {"undrain": 6 * bool(drains), "rebalance": 2 * limited, "release": 4 * bool(kept)}
    (verb,) = random.choices(list(weights), list(weights.values()))
    if verb in ("move", "apply"):
        streams = world.streams if verb == "apply" else [random.choice(world.streams)]
        return Command(verb, {stream: _other_path(random, world, paths, stream) for stream in streams})
    if verb == "release":
        return Command(verb, stream=random.choice(list(kept)))
    if verb == "drain":
        path = random.choice(list(paths.values()))
        start = random.randrange(len(path) - 1)
        return Command(verb, place=tuple(sorted(path[start : start + (random.randint(1, 2) if start else 2)])))
    return Command(verb, place=random.choice(sorted(drains)) if verb == "undrain" else ())
