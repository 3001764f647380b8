"""What users ask for (move, drain, undrain, apply), each as a source of requests for the executor."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import combinations, pairwise

from controller.network.load import Load
from controller.network.model import Flow, FlowKey, Host
from controller.network.view import View
from controller.plan import model
from controller.plan.model import Path, Update
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.update.executor import Executor
from controller.update.job import Job
from controller.update.planning import Options, Request
from controller.update.routes import detours
from topo.errors import HitlessError, InputError

NAMED_HOSTS = 8  # in a message


class Orders:
    """Names are checked at once, and raise InputError. All else waits for the job's turn."""

    def __init__(self, view: View, paths: Paths, load: Load, installer: Installer, executor: Executor) -> None:
        self._view = view
        self._paths = paths
        self._load = load
        self._installer = installer
        self._executor = executor

    def move(self, src: str, dst: str, via: Sequence[str], options: Options) -> Job:
        """`via` may leave out the switches of the two hosts."""
        view = self._view
        a, b = view.find_host(src), view.find_host(dst)
        if a == b:
            raise InputError(f"{src} and {dst} are one host")
        path = tuple(map(view.find_switch, via))
        path = path if path[:1] == (a.switch,) else (a.switch, *path)
        path = path if path[-1] == b.switch else (*path, b.switch)
        self._check_path(path)

        async def source(job: Job, dry_run: bool) -> Request:
            self._check_open((a.ip, b.ip), path)
            await self._install_missing([Flow.along(a, b, path)], job, dry_run)
            return Request({(a.ip, b.ip): path}, options)

        return self._executor.submit("move", f"move {view.flow_label((a.ip, b.ip))}", source, options.dry_run)

    def apply(self, update: Update, options: Options) -> Job:
        view = self._view
        flows: dict[FlowKey, tuple[model.Flow, Flow]] = {}
        for flow in update.flows:
            for path in (flow.old, flow.new):
                self._check_path(tuple(map(view.find_switch, path)), f"flow {flow.name}: ")
            live = Flow.along(*self._hosts_of(flow), flow.old)
            if live.key in flows:
                raise InputError(
                    f"flows {flows[live.key][0].name} and {flow.name} are both {view.flow_label(live.key)};"
                    " a pair of hosts has one path"
                )
            flows[live.key] = flow, live

        async def source(job: Job, dry_run: bool) -> Request:
            for key, (flow, _) in flows.items():
                if flow.new != flow.old:
                    self._check_open(key, flow.new)
                if key in view.flows and view.flows[key].path not in (flow.old, flow.new):
                    now = ",".join(view.flows[key].path)
                    raise HitlessError(f"flow {flow.name} is on {now}, not on the old path that the update gives")
            await self._install_missing([live for _, live in flows.values()], job, dry_run)
            return Request(
                {key: flow.new for key, (flow, _) in flows.items()},
                options,
                rates={key: flow.mbps for key, (flow, _) in flows.items() if flow.mbps},
                capacities={tuple(sorted((link.a, link.b))): link.mbps for link in update.links or () if link.mbps},
                table_sizes=update.table_sizes,
            )

        return self._executor.submit("apply", f"apply an update of {len(flows)} flows", source, options.dry_run)

    def _hosts_of(self, flow: model.Flow) -> tuple[Host, Host]:
        def host(name: str | None, switch: str, key: str) -> Host:
            here = (
                [self._view.find_host(name)] if name else [h for h in self._view.hosts.values() if h.switch == switch]
            )
            if len(here) != 1:
                raise InputError(f'flow {flow.name}: {len(here)} hosts are known at {switch}; name one with "{key}"')
            if here[0].switch != switch:
                raise InputError(f"flow {flow.name}: {name} is at {here[0].switch}, not at {switch}")
            return here[0]

        return host(flow.src, flow.old[0], "src"), host(flow.dst, flow.old[-1], "dst")

    def _check_path(self, path: Path, prefix: str = "") -> None:
        if twice := next((switch for switch in path if path.count(switch) > 1), None):
            raise InputError(f"{prefix}the path {','.join(path)} visits {twice} twice")
        for a, b in pairwise(path):
            if b not in self._view.neighbours[a]:
                others = ", ".join(self._view.neighbours[a]) or "nothing"
                raise InputError(f"{prefix}there is no link between {a} and {b}; {a} is linked to {others}")

    def _check_open(self, key: FlowKey, path: Path) -> None:
        if place := self._view.drain_on(path):
            raise HitlessError(f"the new path of {self._view.flow_label(key)} crosses {_name(place)}, which is drained")

    async def _install_missing(self, flows: list[Flow], job: Job, dry_run: bool) -> None:
        """A flow that has not been seen yet, or has expired, carries no packet that could be harmed."""
        await self._installer.finished(flow.key for flow in flows)
        view = self._view
        missing = [flow for flow in flows if flow.key not in view.flows]
        for flow in missing:
            if not view.intact(flow.path) or view.drain_on(flow.path):
                label, path = view.flow_label(flow.key), ",".join(flow.path)
                raise HitlessError(f"{label} cannot be put on {path}: a link or switch there is down or drained")
        if missing:
            job.message = (
                f"{len(missing)} flows were not installed, and {'would be' if dry_run else 'were'} set up first"
            )
        if missing and not dry_run and (errors := await self._installer.add(missing, self._installer.write)):
            job.message = ""
            raise errors[0]

    def _place(self, names: Sequence[str]) -> tuple[str, ...]:
        if not 1 <= len(names) <= 2:
            raise InputError("name one switch, or the two ends of a link")
        place = tuple(sorted(map(self._view.find_switch, names)))
        if place not in self._view.drains:
            self._check_path(place)
        return place

    def drain(self, names: Sequence[str], options: Options) -> Job:
        view, place = self._view, self._place(names)

        async def source(job: Job, dry_run: bool) -> Request:
            await self._installer.finished(list(self._installer.running))
            await self._load.refresh(view.flows_at[place[0]])
            was = view.drains.get(place)
            self._check_nobody_is_cut_off(place)
            with view.supposing_drained(place):
                keys = [key for key in view.flows_at[place[0]] if view.drain_on(view.flows[key].path)]
                targets = detours(view, self._paths, self._load, keys)
            record = {"displaced": [*(was or {}).get("displaced", []), *((k, view.flows[k].path) for k in targets)]}
            return Request(
                targets,
                options,
                avoid=place,
                begin=lambda: view.save_drain(place, record),
                abandon=lambda: view.save_drain(place, was),
            )

        return self._executor.submit("drain", f"drain {_name(place)}", source, options.dry_run)

    def _check_nobody_is_cut_off(self, place: tuple[str, ...]) -> None:
        view, paths = self._view, self._paths
        switches = {host.switch for host in view.hosts.values()} | {h.switch for h in view.inventory.hosts if h.switch}
        before = {switch: paths.reach(switch) for switch in sorted(switches)}
        alike: dict[Hashable, list[str]] = defaultdict(list)
        with view.supposing_drained(place):
            for switch, reach in before.items():
                alike[reach, paths.reach(switch)].append(switch)
            apart = [(a, b) for a, b in combinations(alike.values(), 2) if not paths.connected(a[0], b[0])]
        for sides in apart:
            if paths.connected(sides[0][0], sides[1][0]):
                hosts = (self._hosts_on(set(side)) for side in sorted(sides, key=len))
                raise HitlessError(f"draining {_name(place)} would cut off {' from '.join(hosts)}")

    def _hosts_on(self, switches: set[str]) -> str:
        view = self._view
        names = {view.label(host.ip) for host in view.hosts.values() if host.switch in switches}
        names |= {host.name for host in view.inventory.hosts if host.switch in switches}
        more = f" and {len(names) - NAMED_HOSTS} more" if len(names) > NAMED_HOSTS else ""
        return ", ".join(sorted(names, key=lambda name: (len(name), name))[:NAMED_HOSTS]) + more

    def undrain(self, names: Sequence[str], options: Options) -> Job:
        """The flows that the drain displaced go back, where their old paths still work."""
        view, place = self._view, self._place(names)

        async def source(job: Job, dry_run: bool) -> Request:
            if (record := view.drains.get(place)) is None:
                raise HitlessError(f"{_name(place)} is not drained")
            with view.supposing_drained(place, False):
                targets = self._executor.still_possible({tuple(key): tuple(old) for key, old in record["displaced"]})
            return Request(
                targets,
                options,
                optional=True,
                begin=lambda: view.save_drain(place, None),
                abandon=lambda: view.save_drain(place, record),
            )

        return self._executor.submit("undrain", f"undrain {_name(place)}", source, options.dry_run)


def _name(place: tuple[str, ...]) -> str:
    return place[0] if len(place) == 1 else f"the link {'-'.join(place)}"
