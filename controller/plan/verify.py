"""Decides what a plan guarantees, for every order in which each step's writes can land.

Shares no logic with the schedulers, so that one mistake cannot both make a bad plan and pass it.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from controller.plan.model import MAX_TAG, Dependencies, Flow, Limit, Node, Rules, Step, Steps, Update, Write
from controller.plan.orders import Claims
from controller.plan.verdict import GUARANTEES, Failure, Verdict, explain
from controller.plan.walks import Arc, Walks, crossed, forks_keep_order, resting_rules, walk
from topo.errors import listed

TOLERANCE_MBPS = 1e-6  # sums of rates are rounded; this is one bit a second


def verify(
    update: Update,
    steps: Steps,
    start: Mapping[str, Rules] | None = None,
    limits: Mapping[str, float] | None = None,
    *,
    per_packet: bool = False,
    after: Dependencies | None = None,
) -> Verdict:
    """`start` and `limits` have the first rules and throttles of flows that are not at rest.

    With `per_packet`, a mixed path is a failure. With `after`, the plan must also be safe when each flow's writes wait
    only for its own earlier ones and for those dependencies.
    """
    network = _Network(update, start or {}, limits or {}, per_packet)
    claims = network.claims = None if after is None else Claims(network.room())
    for step in steps:
        network.run(step)
    for kind, (flow, index), what in claims.faults(after or {}) if claims else ():
        network.step = index + 1
        network.fail(kind, flow, [write for write in steps[index] if write.flow == flow], what)
    return network.conclude()


class _FlowState:
    __slots__ = ("flow", "limit", "links", "lowest", "rules", "walk")

    def __init__(self, flow: Flow, rules: Rules, limit: float | None) -> None:
        self.flow, self.rules, self.limit = flow, rules, limit
        self.lowest = self.rate
        self.retrace()

    def retrace(self) -> None:
        self.walk = walk(self.rules, (self.flow.old[0], 0), self.flow.old[-1])
        self.links = crossed(self.walk, self.rules)

    @property
    def rate(self) -> float:
        return self.flow.mbps if self.limit is None else min(self.flow.mbps, self.limit)

    @property
    def path(self) -> tuple[str, ...]:
        return tuple([switch for switch, _ in self.walk])


class _Network:
    """The rules and loads between two steps, and what has gone wrong so far."""

    def __init__(
        self, update: Update, start: Mapping[str, Rules], limits: Mapping[str, float], per_packet: bool
    ) -> None:
        self.per_packet = per_packet
        self.flows = {
            flow.name: _FlowState(
                flow, dict(start[flow.name]) if flow.name in start else resting_rules(flow.old), limits.get(flow.name)
            )
            for flow in update.flows
        }
        self.load: dict[Arc, float] = defaultdict(float)
        for state in self.flows.values():
            for link, times in state.links.items():
                self.load[link] += times * state.rate
        self.entries = Counter(switch for state in self.flows.values() for switch, _ in state.rules)
        # What starts over its capacity may stay so, but get no fuller.
        self.table_sizes = {switch: max(size, self.entries[switch]) for switch, size in update.table_sizes.items()}
        self.any_link = update.links is None
        self.capacity = {
            arc: math.inf if link.mbps is None else max(link.mbps, self.load[arc])
            for link in update.links or ()
            for arc in ((link.a, link.b), (link.b, link.a))
        }
        self.first_entries = self.most_entries = self.entries.total()
        self.step = self.writes = 0
        self.moving_steps: list[int] = []
        self.peaks: list[float] = []
        self.failures: list[Failure] = []
        self.faults: set[str] = set()
        self.claims: Claims | None = None

    def room(self) -> dict[Arc | str, float]:
        """What is free on each link that has a capacity, and in each table that has a size."""
        links: dict[Arc | str, float] = {
            link: mbps - self.load[link] + TOLERANCE_MBPS for link, mbps in self.capacity.items() if mbps < math.inf
        }
        return links | {switch: size - self.entries[switch] for switch, size in self.table_sizes.items()}

    def fail(self, kind: str, flow: str, writes: Sequence[Write | Limit], what: str) -> None:
        self.faults.add(kind)
        when = "at the end" if kind == "end-state" else f"step {self.step}"
        self.failures.append(Failure(kind, self.step, flow, tuple(writes), f"{when}, flow {flow}: {what}"))

    def run(self, step: Step) -> None:
        self.step += 1
        self.writes += len(step)
        writes, limits = self._sort_out(step)
        self._check_tables(writes)
        surges: dict[Arc, list[tuple[float, str]]] = defaultdict(list)  # who may add how much to a link
        shifts: dict[Arc, float] = defaultdict(float)  # how its load differs once the step is over
        moved = False
        for name in writes | limits:
            state, own = self.flows[name], writes.get(name, {})
            written = {node: write.target for node, write in own.items()}
            if self.claims:
                self.claims.begin((name, self.step - 1), state.rules, written)
            touches_traffic = not state.walk.keys().isdisjoint(written)
            if not touches_traffic and name not in limits:
                self._land(state, written)
                continue
            links, rate = state.links, state.rate
            reach = self._check_walks(state, own, written) if touches_traffic else links
            self._land(state, written)
            state.retrace()
            moved = moved or list(state.links.items()) != list(links.items())
            if name in limits:
                state.limit = limits[name].mbps
                state.lowest = min(state.lowest, state.rate)
            later = state.rate
            peak = max(rate, later)
            for link, times in reach.items():
                before = links.get(link, 0) * rate
                if times * peak > before:
                    surges[link].append((times * peak - before, name))
                shifts[link] += (afterwards := state.links.get(link, 0) * later) - before
                if self.claims and (before != afterwards or times * peak != before):
                    self.claims.add(link, times * peak - before, times * peak - afterwards)
        self._check_links(surges, writes, limits)
        for link, shift in shifts.items():
            self.load[link] += shift
        if moved:
            self.moving_steps.append(self.step)

    def _sort_out(self, step: Step) -> tuple[dict[str, dict[Node, Write]], dict[str, Limit]]:
        """Groups the writes by flow, leaving out and reporting those that make no sense."""
        writes: dict[str, dict[Node, Write]] = defaultdict(dict)
        limits: dict[str, Limit] = {}
        for write in step:
            if fault := self._fault_of(write):
                self.fail("invalid", write.flow, [write], f"{write}: {fault}")
                continue
            if isinstance(write, Limit):
                rival: Write | Limit = limits.setdefault(write.flow, write)
            else:
                rival = writes[write.flow].setdefault((write.switch, write.tag), write)
            if rival is not write and rival != write:
                self.fail("invalid", write.flow, [rival, write], f"either of '{rival}' and '{write}' may land last")
        return dict(writes), limits

    def _fault_of(self, write: Write | Limit) -> str | None:
        state = self.flows.get(write.flow)
        if state is None:
            return "the update has no such flow"
        if isinstance(write, Limit):
            return None if write.mbps is None or write.mbps >= 0 else "a limit must be 0 or more"
        if write.switch == state.flow.old[-1]:
            return "a flow has no rule at its last switch"
        if not (0 <= write.tag <= MAX_TAG and 0 <= (write.set_tag or 0) <= MAX_TAG):
            return f"a tag must be from 0 to {MAX_TAG}"
        if write.next is not None and not self.any_link and (write.switch, write.next) not in self.capacity:
            return f"there is no link between {write.switch} and {write.next}"
        return None

    def _land(self, state: _FlowState, written: Mapping[Node, Node | None]) -> None:
        for node, target in written.items():
            if target is not None:
                state.rules[node] = target
            elif state.rules.pop(node, None):
                self.entries[node[0]] -= 1

    def _check_tables(self, writes: Mapping[str, Mapping[Node, Write]]) -> None:
        """At worst every new rule lands before any deletion."""
        added: dict[str, list[Write]] = defaultdict(list)
        for name, own in writes.items():
            rules = self.flows[name].rules
            for node, write in own.items():
                if write.next is not None and node not in rules:
                    added[write.switch].append(write)
        for switch, new in added.items():
            self.entries[switch] += len(new)
            if self.entries[switch] > (size := self.table_sizes.get(switch, math.inf)):
                what = f"{switch} can need {self.entries[switch]} rules but holds {size}, with {listed(new)}"
                self.fail("overflow", new[-1].flow, new, what)
        self.most_entries = max(self.most_entries, self.entries.total())

    def _check_walks(
        self, state: _FlowState, own: Mapping[Node, Write], written: Mapping[Node, Node | None]
    ) -> Mapping[Arc, int]:
        """Returns the links that the flow can reach during the step."""
        flow = state.flow
        walks = Walks(state.rules, written, flow.old[0], flow.old[-1])
        if walks.loop:
            self._blame("loop", flow, walks.loop, own, "can loop")
        if walks.blackhole:
            self._blame("blackhole", flow, walks.blackhole, own, "can find no rule")
        if flow.waypoints and (skip := walks.skipping(flow.waypoints)):
            self._blame("skipped-waypoint", flow, skip[0], own, f"can skip {skip[1]}")
        if "reordering" not in self.faults and not (
            forks_keep_order(state.rules, state.walk, written, flow.old[-1]) or walks.only(state.path)
        ):
            self.faults.add("reordering")
        if (self.per_packet or "mixed-path" not in self.faults) and not walks.only(flow.old, flow.new):
            self.faults.add("mixed-path")
            if self.per_packet:
                cause = [write for node, write in own.items() if node in walks.successors]
                what = f"a packet can take neither the old path nor the new one, with {listed(cause)}"
                self.fail("mixed-path", flow.name, cause, what)
        return walks.crossings()

    def _blame(self, kind: str, flow: Flow, walk: list[Node], own: Mapping[Node, Write], what: str) -> None:
        self.fail(kind, flow.name, *explain(kind, flow, walk, own, what))

    def _check_links(
        self,
        surges: Mapping[Arc, list[tuple[float, str]]],
        writes: Mapping[str, Mapping[Node, Write]],
        limits: Mapping[str, Limit],
    ) -> None:
        self.peaks.append(0.0)
        for link, newcomers in surges.items():
            peak = self.load[link] + sum(mbps for mbps, _ in newcomers)
            if capacity := self.capacity.get(link, math.inf):
                self.peaks[-1] = max(self.peaks[-1], peak / capacity)
            if peak > capacity + TOLERANCE_MBPS:
                name = max(newcomers)[1]
                cause: list[Write | Limit] = [write for write in writes.get(name, {}).values() if write.next]
                cause += [limits[name]] if name in limits else []
                others = f"; {len(newcomers)} flows add to it" if len(newcomers) > 1 else ""
                load = f"may get {peak:g} Mbps but has room for {capacity:g}"
                what = f"link {link[0]}->{link[1]} {load}, after writing {listed(cause)}{others}"
                self.fail("congestion", name, cause, what)

    def conclude(self) -> Verdict:
        for name, state in self.flows.items():
            if state.path != state.flow.new:
                self.fail("end-state", name, [], f"it takes {' '.join(state.path)}, not {' '.join(state.flow.new)}")
            elif len(state.rules) >= len(state.walk):
                left = sorted({switch for switch, _ in state.rules.keys() - state.walk.keys()})
                self.fail("end-state", name, [], f"unused rules are left at {', '.join(left)}")
            if state.limit is not None:
                self.fail("end-state", name, [], f"it is still limited to {state.limit:g} Mbps")
        # A write that was left out might have done anything.
        held = [name for name, fault in GUARANTEES.items() if self.faults.isdisjoint((fault, "invalid"))]
        if "waypoints" in held and not any(state.flow.waypoints for state in self.flows.values()):
            held.remove("waypoints")
        return Verdict(
            guarantees=tuple(held),
            rounds=len(self.moving_steps),
            moving_steps=tuple(self.moving_steps),
            peaks=tuple(self.peaks),
            failures=tuple(self.failures),
            writes=self.writes,
            extra_rules=self.most_entries - max(self.first_entries, self.entries.total()),
            throttled_mbps=round(math.fsum(state.flow.mbps - state.lowest for state in self.flows.values()), 6),
        )
