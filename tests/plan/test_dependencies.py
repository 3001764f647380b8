"""Plans that run by dependencies: the verifier against brute force, and `auto`'s plans against the verifier."""

import itertools
import random
from collections import Counter

import networkx as nx

from controller.plan.dependencies import find_dependencies
from controller.plan.model import Flow, Limit, Update, Write
from controller.plan.planner import make_plan
from controller.plan.verify import verify
from topo.errors import HitlessError
from topo.graph import Link


def contended(rng, flows, tables):
    """Flows between a and z over a few middle switches, on links and tables that only just fit both routings."""
    graph = nx.Graph([*itertools.product("az", "bcd"), ("b", "c")])
    paths = [tuple(path) for path in nx.all_simple_paths(graph, "a", "z")]
    made = [Flow(f"f{n}", *rng.sample(paths, 2), rng.choice([1, 2, 3])) for n in range(flows)]
    loads = [Counter(), Counter()]
    for flow in made:
        for load, path in zip(loads, (flow.old, flow.new), strict=True):
            load.update(dict.fromkeys(itertools.pairwise(path), flow.mbps) | dict.fromkeys(path[:-1], 1))
    most = loads[0] | loads[1]
    links = tuple(Link(a, b, max(most[a, b], most[b, a], 1) + rng.choice([0, 1, 2])) for a, b in graph.edges)
    return Update(tuple(made), links, {switch: most[switch] + 1 for switch in "bcd"} if tables else {})


def usage(flow, writes, landed):
    """Of links and tables, by one flow once these of its writes have landed."""
    rules, mbps = {(a, 0): (b, 0) for a, b in itertools.pairwise(flow.old)}, flow.mbps
    for write in [*writes, *landed]:
        if isinstance(write, Limit):
            mbps = flow.mbps if write.mbps is None else min(flow.mbps, write.mbps)
        else:
            rules[write.switch, write.tag] = write.target
    used, node = Counter(switch for (switch, _), to in rules.items() if to), ("a", 0)
    while node[0] != "z":
        used[node[0], rules[node][0]] += mbps
        node = rules[node]
    return used


def can_overfill(update, steps, after):
    """Tries every state that the dependencies allow, with every subset of each running flow step's writes landed."""
    room = {
        arc: link.mbps for link in update.links for arc in ((link.a, link.b), (link.b, link.a))
    } | update.table_sizes
    states = []
    for flow in update.flows:
        own, done, ended, needs = [(usage(flow, [], []), set(), set())], [], set(), set()
        for index, step in enumerate(steps):
            if writes := [write for write in step if write.flow == flow.name]:
                needs, peak = needs | set(after.get((flow.name, index), ())), Counter()
                for size in range(len(writes) + 1):
                    for landed in itertools.combinations(writes, size):
                        peak |= usage(flow, done, landed)
                own.append((peak, ended, needs))
                done, ended = done + writes, ended | {(flow.name, index)}
                own.append((usage(flow, done, []), ended, needs))
        states.append(own)
    for state in itertools.product(*states):
        used, ended, needs = zip(*state, strict=True)
        if set().union(*needs) <= set().union(*ended):
            total = sum(used, Counter())
            if any(total[resource] > limit + 1e-6 for resource, limit in room.items()):
                return True
    return False


def plans(count, flows):
    for seed in range(count):
        rng = random.Random(seed)
        update = contended(rng, flows, tables=seed % 3 == 0)
        try:
            plan, verdict = make_plan(update)
        except HitlessError:
            continue
        if verdict.safe:
            yield rng, update, plan.steps


def test_the_verifier_agrees_with_brute_force_on_any_dependencies():
    verdicts = Counter()
    for rng, update, steps in plans(150, 3):
        flow_steps = sorted({(write.flow, index) for index, step in enumerate(steps) for write in step})
        for share in 0.15, 0.5:
            after = {a: [b for b in flow_steps if b[1] < a[1] and rng.random() < share] for a in flow_steps}
            safe = verify(update, steps, after=after).safe
            assert safe != can_overfill(update, steps, after), (update, steps, after)
            verdicts[safe] += 1
    assert min(verdicts.values()) > 30 and len(verdicts) == 2


def test_autos_dependencies_are_safe_and_leave_most_flow_steps_free():
    waiting = flow_steps = 0
    for _, update, steps in plans(120, 9):
        after = find_dependencies(update, steps)
        assert verify(update, steps, after=after).safe, (update, steps)
        waiting += len(after)
        flow_steps += sum(len({write.flow for write in step}) for step in steps)
    assert 0 < waiting < flow_steps / 4


def test_a_missing_or_impossible_dependency_is_named():
    update = Update(
        (Flow("f", "abz", "acz", 1), Flow("g", "az", "abz", 1)),
        tuple(Link(*ends, 1) for ends in ("ab", "bz", "ac", "cz", "az")),
    )
    steps = [
        [Write("f", "c", "z"), Write("g", "b", "z")],
        [Write("f", "a", "c")],
        [Write("g", "a", "b"), Write("f", "b", None)],
    ]
    assert find_dependencies(update, steps) == {("g", 2): (("f", 1),)}
    assert str(verify(update, steps, after={}).failures[0]) == (
        "step 3, flow g: its dependencies let it start while link a->b has no room"
    )
    assert verify(update, steps, after={("g", 2): [("f", 2)]}).failures[0].kind == "invalid"
