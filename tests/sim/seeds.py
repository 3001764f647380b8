"""What one seed does: it draws a world, plays a few episodes in it, and then heals and undrains everything."""

import math
import random
from dataclasses import dataclass

from tests.sim import commands, faults, loop, places, worlds
from tests.sim.scenario import Scenario

STEPS = (3, 6)
TROUBLED = 0.25  # the share of commands that meet faults


@dataclass(frozen=True)
class Narrowing:
    """What is not left to the seed. Each field is an option of the command."""

    world: str | None = None
    controllers: int | None = None
    control_delay: int | None = None
    fault: tuple = ()
    feature: tuple = ()
    without: tuple = ()
    verb: tuple = ()
    ignore: tuple = ()


def run_seed(seed, narrowing):
    """Raises a Violation, or returns the digest of all that happened."""
    choices = random.Random(seed)

    async def main():
        wiring = random.Random(f"wiring {seed}")
        features = worlds.draw_features(choices, wiring, narrowing.feature, narrowing.without)
        world = worlds.draw(choices, features, narrowing.world, narrowing.controllers)
        worlds.rewire(wiring, world)
        delays = random.Random(f"delay {seed}")
        world.control_delay = worlds.draw_control_delay(delays, world, narrowing.control_delay)
        async with Scenario(world, narrowing.ignore) as scenario:
            for _ in range(choices.randint(*STEPS)):
                await _step(choices, scenario, narrowing)
            await _clear_up(choices, scenario)
        return scenario.trace.hexdigest()[:16]

    return loop.run(main(), random.Random(f"noise {seed}"))


async def _step(random, scenario, narrowing):
    world, dead = scenario.world, [fault.target for fault in scenario.outages]
    lasting = "outages" in world.features and len(dead) < 2
    if dead and random.random() < 0.15:
        return await scenario.heal([random.choice(dead)])
    if lasting and random.random() < (0.1 if dead else 0.35):
        return await scenario.fail(_link_to_fail(random, scenario, dead))

    drawn = commands.draw(random, world, scenario.listing, scenario.wishes, set(dead), narrowing.verb)
    machines = random.sample(list(scenario.lab.machines), len(scenario.lab.machines))
    planned = []
    if narrowing.fault or ("faults" in world.features and random.random() < TROUBLED):
        paths = [*filter(None, scenario.paths.values()), *(path for each in drawn for path in each.paths.values())]
        planned = faults.draw(random, world, machines, paths, narrowing.fault)
        planned = [fault for fault in planned if fault.target not in dead]
    elif random.random() < 0.15:
        planned = faults.draw(random, world, machines, [], ["new flow"])
    for fault in planned:
        if fault.kind == "link" and lasting and random.random() < 0.5:
            fault.seconds = math.inf
    given = list(zip(drawn, [machines[0], random.choice(machines)], strict=False))
    return await scenario.play_at_once(given, planned)


def _link_to_fail(random, scenario, dead):
    """Links that matter are likelier: those that carry flows or are their homes, above all beside a waypoint."""
    links = [places.link(*edge) for edge in scenario.world.graph.edges]
    for key, wish in scenario.wishes.items():
        used = sorted(places.links(scenario.listing.flows[key].path)) * 2 + sorted(places.links(wish.home))
        links += used * 2 + [link for link in used if set(link) & set(wish.waypoints)] * 6
    return random.choice([link for link in map(scenario.world.frail, links) if link not in dead])


async def _clear_up(random, scenario):
    """The order in which drains and failures end must not matter. Once all have, every flow with room is at home."""
    left = sorted(scenario.listing.drains) + [None] * bool(scenario.outages)
    for place in random.sample(left, len(left)):
        if place:
            await scenario.play(commands.Command("undrain", place=place))
        else:
            await scenario.heal([fault.target for fault in scenario.outages])
