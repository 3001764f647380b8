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

    def submit(self, controller, paths):
        """`paths` are those that the streams are on."""
        options, operations = Options(self.scheduler, self.per_packet, self.dry_run), controller.operations
        if self.verb == "move":
            stream, path = next(iter(self.targets.items()))
            return operations.move(stream.src, stream.dst, path, options, match=stream.match)
        if self.verb == "release":
            (stream,) = self.targets
            return operations.release(stream.src, stream.dst, options, stream.match)
        if self.verb == "apply":
            flows = (Flow(str(s), old, self.targets.get(s, old), s.mbps, s.src, s.dst) for s, old in paths.items())
            return operations.apply(Update(tuple(flows)), options)
        if self.verb == "rebalance":
            return controller.rebalancer.submit(options)
        return getattr(operations, self.verb)(self.place, options)

    def __str__(self):
        targets = [f"{stream} {','.join(path)}" for stream, path in self.targets.items()]
        flags = ["--per-packet"] * self.per_packet + ["--dry-run"] * self.dry_run
        return " ".join([self.verb, *targets, *self.place, "--scheduler", self.scheduler, *flags])


def draw(random, world, paths, drains, split):
    """`split` are the streams that are flows of their own by `--match`."""
    scheduler = random.choice(SCHEDULERS)
    per_packet = scheduler in ("auto", "two-phase") and random.random() < (0.7 if world.kind == "ladder" else 0.25)
    command = Command("apply", {}, (), scheduler, per_packet, dry_run=random.random() < 0.03)
    if world.kind in ("swap", "detour") and random.random() < 0.85:
        for (stream, path), other in zip(paths.items(), reversed(paths.values()), strict=True):
            command.targets[stream] = (path[0], other[-2], path[-1])
        return command

    if world.kind == "classes":
        pair, stream = world.streams
        path = random.choice([path for path in world.routes(stream) if path != paths[stream]])
        if split and random.random() < 0.6:
            return replace(command, verb="release", targets={stream: paths[pair]})
        moved = random.choices([[stream], [pair] if split else [pair, stream]], [3, 1])[0]
        return replace(command, verb="move", targets=dict.fromkeys(moved, path))

    limited = world.topology.links[0].mbps is not None
    command.verb = random.choices(
        ["move", "apply", "drain", "undrain", "rebalance"], [4, 4, 2, 6 * bool(drains), 2 * limited]
    )[0]
    if command.verb in ("move", "apply"):
        for stream in world.streams if command.verb == "apply" else [random.choice(world.streams)]:
            command.targets[stream] = random.choice([path for path in world.routes(stream) if path != paths[stream]])
    elif command.verb == "drain":
        path = random.choice(list(paths.values()))
        start = random.randrange(len(path) - 1)
        command.place = tuple(sorted(path[start : start + (random.randint(1, 2) if start else 2)]))
    elif command.verb == "undrain":
        command.place = random.choice(sorted(drains))
    return command
