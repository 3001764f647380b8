"""What users ask for (move, release, drain, undrain, apply), each as a source of an intent for the engine."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import replace
from itertools import pairwise, product, zip_longest

from controller.network import cables
from controller.network.cables import switches_of
from controller.network.match import parse_match
from controller.network.model import Flow, FlowKey, Host, Link, Place, Wish
from controller.network.state import NetworkState, wish_name
from controller.network.stats import FlowStats
from controller.network.usage import Usage
from controller.plan import model
from controller.plan.model import Path, Update
from controller.plan.validate import check_waypoints, misses
from controller.plan.walks import resting_rules
from controller.plan.waypoints import passed_by_both
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.update import classes, drains
from controller.update.engine import Engine
from controller.update.intent import Edit, Intent, Options, wishing
from controller.update.placement import place_on_cables
from controller.update.report import Job
from topo.errors import LONGEST_WORD, HitlessError, InputError, shorten


class Commands:
    """Names are checked at once, and raise InputError. All else waits for the job's turn."""

    def __init__(
        self,
        state: NetworkState,
        paths: Paths,
        stats: FlowStats,
        installer: Installer,
        engine: Engine,
    ) -> None:
        self._state = state
        self._paths = paths
        self._stats = stats
        self._installer = installer
        self._engine = engine

    def move(
        self,
        src: str,
        dst: str,
        via: Sequence[str] | None,
        options: Options,
        keep: bool = False,
        through: Sequence[str] = (),
        match: str | None = None,
    ) -> Job:
        """The path becomes the flow's home. With no `via`, it is a short one `through` the waypoints."""
        state = self._state
        a, b = state.find_host(src), state.find_host(dst)
        if a == b:
            raise InputError(f"{src} and {dst} are one host")
        waypoints = tuple(map(state.find_switch, through))
        given = self._given_path(a.switch, via, b.switch, waypoints)
        name = state.describe(self._flow(a, b, match, (a.switch,)))

        async def source(job: Job) -> Intent:
            if (path := given or self._paths.through(a.switch, waypoints, b.switch)) is None:
                raise HitlessError(
                    f"no path was found from {a.switch} through {', '.join(waypoints)} to {b.switch}"
                    " that visits no switch twice, and nothing that is down or drained"
                )
            await self._installer.finished([Flow.along(a, b, path).key])
            key = self._flow(a, b, match, path).key
            flow = self._flow(a, b, match, path := self._on_cables({key: path}, {})[key])
            self._check_open(flow, path)
            if not state.ready(path):
                raise HitlessError(f"the new path of {name} crosses a link or switch that is down")
            wish, keys = self._wish(job, flow, path, keep, waypoints), self._with_further_addresses(flow)
            edits = wishing(state, dict.fromkeys(keys, wish)) if keep else self._unkeep(job, dict.fromkeys(keys, wish))
            stops = dict.fromkeys(keys, waypoints or wish.waypoints)
            intent = Intent(dict.fromkeys(keys, path), options, edits, waypoints=stops)
            if flow.admitted:
                return replace(intent, new_flows=await self._absent(job, [flow]))
            return self._split_off(job, flow, intent)

        return self._engine.submit("move", f"move {name}", source, options.dry_run)

    def _on_cables(self, ways: dict[FlowKey, Path], rates: dict[FlowKey, float]) -> dict[FlowKey, Path]:
        def usage(key: FlowKey) -> Usage:
            if mbps := rates.get(key):
                return Usage(mbps=mbps, inelastic_mbps=mbps, certain_mbps=mbps)
            return self._stats.usage(key) if key in self._state.flows else Usage()

        return place_on_cables(self._state, self._paths, usage, ways)

    def _wish(self, job: Job, flow: Flow, path: Path, keep: bool, waypoints: Path) -> Wish:
        """A class that is given no waypoints has those of its parent, as far as its new path passes them."""
        state = self._state
        wider = classes.parent(state, flow) if flow.match else None
        inherited = state.waypoints(wider.key if wider else (flow.src.ip, flow.dst.ip)) if flow.match else ()
        wish = Wish(path, keep, waypoints if keep and waypoints else passed_by_both(inherited, path, path))
        earlier = dict.fromkeys((*inherited, *(state.waypoints(flow.key) if keep or flow.match else ())))
        if dropped := [switch for switch in earlier if switch not in wish.waypoints]:
            job.note(f"it is no longer kept through {', '.join(dropped)}")
        for other in state.flows_between(flow.src, flow.dst) if wish.waypoints and not flow.match else ():
            if other.match and misses(state.waypoints(other.key), wish.waypoints):
                job.note(f"its class {other.match} is not kept through {', '.join(wish.waypoints)}")
        return wish

    def _given_path(self, first: str, via: Sequence[str] | None, last: str, waypoints: Path) -> Path | None:
        """`via` may leave out the first switch and the last."""
        if twice := next((switch for switch in waypoints if waypoints.count(switch) > 1), None):
            raise InputError(f"the waypoint {twice} is named twice")
        if via is None:
            if not waypoints:
                raise InputError("a move needs `via`, the new path, or `through`, switches that it must pass")
            return None
        stops = [self._state.find_exit(name) for name in via]
        stops = stops if stops and stops[0][0] == first else [(first, None), *stops]
        path = self._path(stops if stops[-1][0] == last else [*stops, (last, None)])
        if fault := misses(path, waypoints):
            raise InputError(f"the path {cables.text(path)} {fault}")
        return path

    def _flow(self, src: Host, dst: Host, match: str | None, path: Path) -> Flow:
        if match is None:
            return Flow.along(src, dst, path)
        return classes.class_flow(self._state, src, dst, parse_match(match), path)

    def _with_further_addresses(self, flow: Flow) -> list[FlowKey]:
        """What is routed to further addresses of the destination goes along with the pair's flow."""
        if flow.match:  # as do the overlaps that a failed update has left of a class
            return [flow.key, *(each.key for each in classes.overlaps(self._state, flow) if flow.admitted)]
        others = self._state.flows_between(flow.src, flow.dst)
        return sorted({flow.key, *(other.key for other in others if not other.match)})

    def _split_off(self, job: Job, flow: Flow, intent: Intent) -> Intent:
        """A new class starts on the path that its traffic has, where it is measured before its move is planned."""
        state, label = self._state, self._state.describe(flow)
        if flow.key in state.flows:
            raise HitlessError(f"{label} is still being removed; try again when {flow.src.switch} answers")
        start = (classes.parent(state, flow) or next(iter(classes.partners(state, flow)), flow)).path
        if start == flow.path:
            job.note(f"{label} is a new class, and is put on {cables.text(start)}")
        return replace(intent, split=flow.key, new_flows=(replace(flow, path=start, rules=resting_rules(start)),))

    def release(self, src: str, dst: str, options: Options, match: str | None = None) -> Job:
        """A pair's flow stays where it is, and is like any other again. A class goes back into its parent."""
        state = self._state
        a, b = state.find_host(src), state.find_host(dst)
        name = state.describe(self._flow(a, b, match, (a.switch,)))

        async def source(job: Job) -> Intent:
            flow = self._flow(a, b, match, (a.switch,))
            if flow.match and flow.admitted:
                return self._rejoin(flow, options)
            if flow.match and (left := classes.overlaps(state, flow)):
                return self._rejoin(self._flow(a, b, match, left[0].path), options)
            if not (kept := [key for key in self._with_further_addresses(flow) if state.is_kept(key)]):
                raise HitlessError(f"{name} is not {'split off' if flow.match else 'kept'}")
            homes = {key: (state.wish(key).path, state.flows[key].path) for key in kept if key in state.flows}
            # A home that ends where its host no longer is cannot stay.
            after = {k: Wish(a if (a[0], a[-1]) == (b[0], b[-1]) else b)._asdict() for k, (a, b) in homes.items()}
            return Intent({}, options, tuple(Edit(wish_name(k), state.wish(k)._asdict(), after.get(k)) for k in kept))

        return self._engine.submit("release", f"release {name}", source, options.dry_run)

    def _rejoin(self, flow: Flow, options: Options) -> Intent:
        state, wider = self._state, classes.parent(self._state, flow)
        new = [] if flow.key in state.flows else [flow]  # an update that failed has left only its overlaps
        new += [] if wider or new else [Flow.along(flow.src, flow.dst, flow.path)]  # the pair's flow has expired
        path, stops = (wider.path, {flow.key: state.waypoints(wider.key)}) if wider else (flow.path, {})
        edits = wishing(state, {flow.key: Wish(path)})
        return Intent({flow.key: path}, options, edits, new_flows=tuple(new), waypoints=stops, rejoin=flow.key)

    def _unkeep(self, job: Job, wishes: dict[FlowKey, Wish]) -> tuple[Edit, ...]:
        """A user's latest word on where a flow goes stands."""
        if kept := [self._state.flow_label(key) for key in wishes if self._state.is_kept(key)]:
            job.note(f"no longer kept: {', '.join(kept)}")
        return wishing(self._state, wishes)

    def apply(self, update: Update, options: Options) -> Job:
        state = self._state
        flows: dict[FlowKey, tuple[model.Flow, Flow]] = {}
        at: dict[str, list[Host]] = defaultdict(list)
        for host in sorted(filter(state.can_send, state.hosts.values())):
            at[host.switch].append(host)
        for flow in update.flows:
            old, new = (self._path(list(map(state.find_exit, p)), f"flow {flow.name}: ") for p in (flow.old, flow.new))
            live = self._live_flow(flow := replace(flow, old=old, new=new), at, flows)
            flows[live.key] = flow, live

        async def source(job: Job) -> Intent:
            await self._installer.finished(flows)
            rates = {key: flow.mbps for key, (flow, _) in flows.items() if flow.mbps}
            olds = self._on_cables({k: f.old for k, (f, _) in flows.items() if k not in state.flows}, rates)
            news = self._on_cables({k: f.new for k, (f, _) in flows.items() if f.new != f.old}, rates)
            for key, (flow, live) in flows.items():
                check_waypoints(flow)
                if key in news:
                    self._check_open(live, news[key])
                if key in state.flows:
                    olds[key] = now = state.flows[key].path
                    if switches_of(now) not in (switches_of(flow.old), switches_of(flow.new)):
                        raise HitlessError(
                            f"flow {flow.name} is on {cables.text(now)}, not on the old path that the update gives"
                        )
            return Intent(
                {key: news.get(key, olds[key]) for key in flows},
                options,
                self._unkeep(job, {key: Wish(path) for key, path in news.items()}),
                waypoints={key: f.waypoints for key, (f, _) in flows.items() if f.waypoints or state.is_kept(key)},
                rates=rates,
                capacities=self._capacities(job, update),
                table_sizes=update.table_sizes,
                new_flows=await self._absent(job, [Flow.along(f.src, f.dst, olds[k]) for k, (_, f) in flows.items()]),
            )

        return self._engine.submit("apply", f"apply an update of {len(flows)} flows", source, options.dry_run)

    def _capacities(self, job: Job, update: Update) -> dict[Place, float]:
        given = {(min(k.a, k.b), max(k.a, k.b)): k.mbps for k in update.links or () if k.mbps}
        if several := ["-".join(ends) for ends in given if len(self._state.cables(*ends)) > 1]:
            job.note(f"the cables of {shorten(', '.join(several), LONGEST_WORD)} keep the capacities that they have")
        return {ends: mbps for ends, mbps in given.items() if len(self._state.cables(*ends)) < 2}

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
            return 1 if live is None else 0 if switches_of(live.path) == switches_of(flow.old) else 2

        pairs = product(hosts(flow.src, flow.old[0]), hosts(flow.dst, flow.old[-1]))
        free = [each for a, b in pairs if a != b and (each := Flow.along(a, b, flow.old)).key not in taken]
        if not free:
            raise InputError(
                f"flow {flow.name}: no pair of hosts from {flow.old[0]} to {flow.old[-1]} is left for it;"
                " a pair has one path, so each flow needs a pair of its own"
            )
        return min(free, key=distance)

    def _path(self, stops: list[tuple[str, Link | None]], prefix: str = "") -> Path:
        """From each switch, and the cable by which the user wants it left, if any."""
        self._check_path(tuple(switch for switch, _ in stops), prefix)
        path: Path = ()
        for (switch, link), onward in zip_longest(stops, [switch for switch, _ in stops[1:]]):
            if link and (cable := link.cable(switch)).far[0] != onward:
                rest = f"not to {onward}" if onward else f"but the path ends at {switch}"
                raise InputError(f"{prefix}port {cable.near[1]} of {switch} leads to {cable.far[0]}, {rest}")
            path += (switch, str(link.cable(switch))) if link else (switch,)
        return path

    def _check_path(self, path: Path, prefix: str = "") -> None:
        if twice := next((switch for switch in path if path.count(switch) > 1), None):
            raise InputError(f"{prefix}the path {','.join(path)} visits {twice} twice")
        for a, b in pairwise(path):
            if b not in self._state.neighbours[a]:
                others = ", ".join(self._state.neighbours[a]) or "nothing"
                raise InputError(f"{prefix}there is no link between {a} and {b}; {a} is linked to {others}")

    def _check_open(self, flow: Flow, path: Path) -> None:
        if place := self._state.drain_on(path):
            raise HitlessError(
                f"the new path of {self._state.describe(flow)} crosses {drains.name(place)}, which is drained"
            )

    async def _absent(self, job: Job, flows: list[Flow]) -> tuple[Flow, ...]:
        """Those that have not been seen yet, or have expired."""
        state = self._state
        await self._installer.finished(flow.key for flow in flows)
        absent = tuple(flow for flow in flows if flow.key not in state.flows)
        for flow in absent:
            label, path = state.flow_label(flow.key), cables.text(flow.path)
            if not state.intact(flow.path) or state.drain_on(flow.path):
                raise HitlessError(f"{label} cannot be put on {path}: a link or switch there is down or drained")
        if len(absent) == 1:
            job.note(f"{label} was not installed, and is put on {path}")
        elif absent:
            job.note(f"{len(absent)} flows were not installed, and are put on their old paths first")
        return absent

    def _place(self, names: Sequence[str]) -> Place:
        if not 1 <= len(names) <= 2:
            raise InputError("name one switch, the two ends of a link, or the port of one cable, as in s1:3")
        state = self._state
        for place in state.drains:  # its cable may have been forgotten since
            if len(place) == 2 and place[0] not in state.neighbours and set(place) >= set(names):
                return place
        stops = [state.find_exit(name) for name in names]
        if link := next((link for _, link in stops if link), None):
            if any(switch not in (link.a, link.b) or other not in (None, link) for switch, other in stops):
                raise InputError(f"{' and '.join(names)} are not the ends of one cable; {'-'.join(link.place)} is one")
            return link.place
        place = tuple(sorted(switch for switch, _ in stops))
        if place not in state.drains:
            self._check_path(place)
        return place

    def drain(self, names: Sequence[str], options: Options) -> Job:
        state, place = self._state, self._place(names)

        async def source(job: Job) -> Intent:
            await self._installer.finished(list(self._installer.running))
            await self._stats.refresh(state.crossing(place))
            return drains.drain(state, self._paths, self._stats, place, options)

        return self._engine.submit("drain", f"drain {drains.name(place)}", source, options.dry_run)

    def undrain(self, names: Sequence[str], options: Options) -> Job:
        place = self._place(names)

        async def source(job: Job) -> Intent:
            await self._stats.refresh(drains.displaced(self._state, place) if self._state.has_capacities else ())
            return drains.undrain(self._state, self._paths, self._stats, place, options)

        return self._engine.submit("undrain", f"undrain {drains.name(place)}", source, options.dry_run)
