"""What users ask for (move, drain, undrain, apply), each as a source of an intent for the executor."""

from collections import defaultdict
from collections.abc import Container, Hashable, Sequence
from itertools import combinations, pairwise, product

from controller.network.model import Flow, FlowKey, Host, Place
from controller.network.state import NetworkState, drain_name
from controller.network.stats import FlowStats
from controller.plan import model
from controller.plan.model import Path, Update
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.update.executor import Executor
from controller.update.intent import Edit, Intent, Options
from controller.update.job import Job
from controller.update.routes import detours
from topo.errors import HitlessError, InputError

NAMED_HOSTS = 8  # in a message


class Operations:
    """Names are checked at once, and raise InputError. All else waits for the job's turn."""

    def __init__(
        self, state: NetworkState, paths: Paths, stats: FlowStats, installer: Installer, executor: Executor
    ) -> None:
        self._state = state
        self._paths = paths
        self._stats = stats
        self._installer = installer
        self._executor = executor

    def move(self, src: str, dst: str, via: Sequence[str], options: Options) -> Job:
        """`via` may leave out the switches of the two hosts."""
        state = self._state
        a, b = state.find_host(src), state.find_host(dst)
        if a == b:
            raise InputError(f"{src} and {dst} are one host")
        path = tuple(map(state.find_switch, via))
        path = path if path[:1] == (a.switch,) else (a.switch, *path)
        path = path if path[-1] == b.switch else (*path, b.switch)
        self._check_path(path)
        key = Flow.along(a, b, path).key

        async def source(job: Job) -> Intent:
            self._check_open(key, path)
            return Intent({key: path}, options, new_flows=await self._absent(job, [Flow.along(a, b, path)]))

        return self._executor.submit("move", f"move {state.flow_label(key)}", source, options.dry_run)

    def apply(self, update: Update, options: Options) -> Job:
        state = self._state
        flows: dict[FlowKey, tuple[model.Flow, Flow]] = {}
        at: dict[str, list[Host]] = defaultdict(list)
        for host in sorted(state.hosts.values()):
            at[host.switch].append(host)
        for flow in update.flows:
            for path in (flow.old, flow.new):
                self._check_path(tuple(map(state.find_switch, path)), f"flow {flow.name}: ")
            live = self._live_flow(flow, at, flows)
            flows[live.key] = flow, live

        async def source(job: Job) -> Intent:
            for key, (flow, _) in flows.items():
                if flow.new != flow.old:
                    self._check_open(key, flow.new)
                if key in state.flows and state.flows[key].path not in (flow.old, flow.new):
                    now = ",".join(state.flows[key].path)
                    raise HitlessError(f"flow {flow.name} is on {now}, not on the old path that the update gives")
            return Intent(
                {key: flow.new for key, (flow, _) in flows.items()},
                options,
                rates={key: flow.mbps for key, (flow, _) in flows.items() if flow.mbps},
                capacities={tuple(sorted((link.a, link.b))): link.mbps for link in update.links or () if link.mbps},
                table_sizes=update.table_sizes,
                new_flows=await self._absent(job, [live for _, live in flows.values()]),
            )

        return self._executor.submit("apply", f"apply an update of {len(flows)} flows", source, options.dry_run)

    def _live_flow(self, flow: model.Flow, at: dict[str, list[Host]], taken: Container[FlowKey]) -> Flow:
        """Of the pairs of hosts that it may mean, the first that is free; one on its old path before others."""
        state = self._state

        def hosts(name: str | None, switch: str) -> list[Host]:
            found = [state.find_host(name)] if name else at[switch]
            if not found:
                raise InputError(f"flow {flow.name}: no host is known at {switch}")
            if found[0].switch != switch:
                raise InputError(f"flow {flow.name}: {name} is at {found[0].switch}, not at {switch}")
            return found

        def distance(candidate: Flow) -> int:
            live = state.flows.get(candidate.key)
            return 1 if live is None else 0 if live.path == flow.old else 2

        pairs = product(hosts(flow.src, flow.old[0]), hosts(flow.dst, flow.old[-1]))
        free = [each for a, b in pairs if a != b and (each := Flow.along(a, b, flow.old)).key not in taken]
        if not free:
            raise InputError(
                f"flow {flow.name}: no pair of hosts from {flow.old[0]} to {flow.old[-1]} is left for it;"
                " a pair has one path, so each flow needs a pair of its own"
            )
        return min(free, key=distance)

    def _check_path(self, path: Path, prefix: str = "") -> None:
        if twice := next((switch for switch in path if path.count(switch) > 1), None):
            raise InputError(f"{prefix}the path {','.join(path)} visits {twice} twice")
        for a, b in pairwise(path):
            if b not in self._state.neighbours[a]:
                others = ", ".join(self._state.neighbours[a]) or "nothing"
                raise InputError(f"{prefix}there is no link between {a} and {b}; {a} is linked to {others}")

    def _check_open(self, key: FlowKey, path: Path) -> None:
        if place := self._state.drain_on(path):
            raise HitlessError(
                f"the new path of {self._state.flow_label(key)} crosses {_name(place)}, which is drained"
            )

    async def _absent(self, job: Job, flows: list[Flow]) -> tuple[Flow, ...]:
        """Those that have not been seen yet, or have expired."""
        state = self._state
        await self._installer.finished(flow.key for flow in flows)
        absent = tuple(flow for flow in flows if flow.key not in state.flows)
        for flow in absent:
            label, path = state.flow_label(flow.key), ",".join(flow.path)
            if not state.intact(flow.path) or state.drain_on(flow.path):
                raise HitlessError(f"{label} cannot be put on {path}: a link or switch there is down or drained")
        if len(absent) == 1:
            job.note(f"{label} was not installed, and is put on {path}")
        elif absent:
            job.note(f"{len(absent)} flows were not installed, and are put on their old paths first")
        return absent

    def _place(self, names: Sequence[str]) -> Place:
        if not 1 <= len(names) <= 2:
            raise InputError("name one switch, or the two ends of a link")
        place = tuple(sorted(map(self._state.find_switch, names)))
        if place not in self._state.drains:
            self._check_path(place)
        return place

    def drain(self, names: Sequence[str], options: Options) -> Job:
        state, place = self._state, self._place(names)

        async def source(job: Job) -> Intent:
            await self._installer.finished(list(self._installer.running))
            await self._stats.refresh(state.flows_at[place[0]])
            drains = {*state.drains, place}
            self._check_nobody_is_cut_off(place, remaining := self._paths.supposing(drains))
            keys = [key for key in state.flows_at[place[0]] if state.drain_on(state.flows[key].path, drains)]
            targets, was = detours(state, remaining, self._stats, keys), state.drains.get(place)
            record = {"displaced": [*(was or {}).get("displaced", []), *((k, state.flows[k].path) for k in targets)]}
            return Intent(targets, options, (Edit(drain_name(place), was, record),), avoid=place)

        return self._executor.submit("drain", f"drain {_name(place)}", source, options.dry_run)

    def _check_nobody_is_cut_off(self, place: Place, remaining: Paths) -> None:
        state, paths = self._state, self._paths
        switches = {host.switch for host in state.hosts.values()} | {
            h.switch for h in state.inventory.hosts if h.switch
        }
        alike: dict[Hashable, list[str]] = defaultdict(list)
        for switch in sorted(switches):
            alike[paths.reach(switch), remaining.reach(switch)].append(switch)
        apart = [(a, b) for a, b in combinations(alike.values(), 2) if not remaining.connected(a[0], b[0])]
        for sides in apart:
            if paths.connected(sides[0][0], sides[1][0]):
                hosts = (self._hosts_on(set(side)) for side in sorted(sides, key=len))
                raise HitlessError(f"draining {_name(place)} would cut off {' from '.join(hosts)}")

    def _hosts_on(self, switches: set[str]) -> str:
        state = self._state
        names = {state.label(host.ip) for host in state.hosts.values() if host.switch in switches}
        names |= {host.name for host in state.inventory.hosts if host.switch in switches}
        more = f" and {len(names) - NAMED_HOSTS} more" if len(names) > NAMED_HOSTS else ""
        return ", ".join(sorted(names, key=lambda name: (len(name), name))[:NAMED_HOSTS]) + more

    def undrain(self, names: Sequence[str], options: Options) -> Job:
        """The flows that the drain displaced go back, where their old paths still work."""
        state, place = self._state, self._place(names)

        async def source(job: Job) -> Intent:
            if (record := state.drains.get(place)) is None:
                raise HitlessError(f"{_name(place)} is not drained")
            displaced = {tuple(key): tuple(old) for key, old in record["displaced"]}
            targets = state.feasible(displaced, state.drains.keys() - {place})
            return Intent(targets, options, (Edit(drain_name(place), record, None),), optional=True)

        return self._executor.submit("undrain", f"undrain {_name(place)}", source, options.dry_run)


def _name(place: Place) -> str:
    return place[0] if len(place) == 1 else f"the link {'-'.join(place)}"
