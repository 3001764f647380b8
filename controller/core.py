"""Puts a controller together, starts it and stops it."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from typing import Any, Self

from controller import timing
from controller.dispatch import Dispatch
from controller.entries.tables import ENTRY, Tables
from controller.failover.protection import Protection
from controller.failover.service import Failover
from controller.metrics import Metrics
from controller.multicast.service import Multicast, SwitchedMulticast
from controller.network import frames, rules
from controller.network.cluster import Cluster
from controller.network.discovery import Discovery
from controller.network.hosts import Hosts
from controller.network.liveness import Liveness
from controller.network.model import Place
from controller.network.probes import Prober
from controller.network.state import GOAL, NetworkState
from controller.network.stats import FlowStats
from controller.p4rt.client import Client
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.session import Dial, open_channel
from controller.p4rt.switch import Changes, Key
from controller.settings import Settings
from controller.setup.flooder import Flooder
from controller.setup.install import Installer
from controller.setup.modes import Setup
from controller.setup.paths import Paths
from controller.store.base import Name, Record, Store
from controller.tasks import Tasks
from controller.update import upgrade
from controller.update.commands import Commands
from controller.update.engine import Engine
from controller.update.rebalance import Rebalancer
from controller.update.report import History
from controller.update.turn import Turns
from controller.update.upkeep import Upkeep
from topo.errors import InputError
from topo.inventory import Inventory

log = logging.getLogger(__name__)

STARTING_SWITCHES = 16  # that are given their pipeline and entries at one time
NAMED_ENTRIES = 3  # in one line of the log


class Controller:
    """An async context manager. Leaving it changes nothing in the switches, which go on forwarding."""

    def __init__(
        self,
        inventory: Inventory,
        settings: Settings | None = None,
        store: Store | None = None,
        pipeline: Pipeline | None = None,
        cluster: Cluster | None = None,
        dial: Dial = open_channel,
        entries: Mapping[str, Changes] | None = None,
    ) -> None:
        """Without a `cluster` it runs alone. A simulation passes its own `dial`. `entries` come from files."""
        self._entries = entries
        self.cluster = cluster or Cluster()
        self._dial = dial
        self.settings = settings or Settings()
        if not self.cluster.alone and self.settings.setup != "relay":
            raise InputError("several controllers set paths up by relay only")
        self.pipeline = pipeline or Pipeline()
        if lacking := ", ".join(self.pipeline.lacks_for_labels):
            log.warning("%s lacks %s, so its flows are pairs of IPv4 addresses", self.pipeline.path.name, lacking)
        self.state = NetworkState(
            inventory,
            store or Store(),
            self.settings.seed,
            self.pipeline.labels,
            self.pipeline.hooks,
            self.pipeline.forks,
        )
        self.tables = Tables(self.state, dict.fromkeys(inventory.switches, self.pipeline), dial)
        self.metrics = Metrics()
        self.tasks = Tasks()
        self._starts = asyncio.Semaphore(STARTING_SWITCHES)
        self._starting = 0  # switches that have come up, and whose ports are still being probed
        self._has_tree = False  # whether the switches have got their first tree for broadcasts
        self.on_assembled: Callable[[Controller], None] | None = None  # where an app joins, before any packet comes
        self.app_starting = False
        self._stream_errors: dict[str, str] = {}  # the last of each switch

    async def __aenter__(self) -> Self:
        try:
            await self.state.store.open(self.tasks, self._load)
            upgrade.begin(self.state)
            self.tables.start(self._entries)
            self._assemble()
            if self.on_assembled:
                self.on_assembled(self)
            await self.cluster.join(self)
            self.multicast.start()
        except BaseException:
            await self._close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.state.news.until(
            lambda: not (self.engine.queued or self.upkeep.busy) or self.cluster.expelled.is_set(), timing.STOP
        )
        await self._close()

    async def _close(self) -> None:
        await self.tasks.close()
        await self.state.store.close()

    def _load(self, name: Name, record: Record | None) -> None:
        if name[0] == ENTRY:
            self.tables.load(name[1], record)
        else:
            self.state.load(name, upgrade.flow_record(record) if record and name[0] == "flow" else record)

    def _assemble(self) -> None:
        state, tasks, metrics, settings, cluster = self.state, self.tasks, self.metrics, self.settings, self.cluster
        self.prober = Prober(state, cluster.name)
        self.discovery = Discovery(state, self.prober, tasks)
        monitored = bool(self.pipeline.failover and settings.failover)
        liveness = Liveness(state, self.prober, self.discovery, tasks, settings.heartbeat_interval, monitored)
        self.hosts = Hosts(state, self.prober, tasks, settings.host_age)
        self.stats = stats = FlowStats(state, cluster, tasks, settings.poll_interval)

        self.paths = paths = Paths(state, cluster.domains)
        tasks.supervise("path cache", self._warm_up)
        tasks.repeat("read-back", self._read_back, 0)
        self.flooder = flooder = Flooder(state, metrics, tasks)
        self.multicast = multicast = (
            SwitchedMulticast(state, paths, flooder, tasks, cluster, self._still_connecting)
            if self.pipeline.multicast
            else Multicast(flooder)
        )
        self.failover = failover = Failover(state, self.discovery, liveness, metrics, tasks)
        if self.pipeline.failover:
            Protection(
                state,
                failover.catalogue,
                paths,
                self.prober,
                self.discovery,
                cluster,
                tasks,
                settings.failover,
                multicast,
            )
        else:
            failover.forget()
        self.installer = installer = Installer(state, paths, metrics, tasks)

        self.turns = Turns(state)
        self.history = history = History(state, f"{cluster.name}-" if cluster.name else "")
        self.engine = engine = Engine(
            state, paths, stats, installer, self.turns, history, metrics, tasks, self._cleared
        )
        self.upkeep = Upkeep(state, stats, installer, engine, history, tasks, settings.idle_timeout)
        self.commands = Commands(state, paths, stats, installer, engine)
        self.rebalancer = Rebalancer(state, stats, engine, history, tasks, settings)
        self.setup = Setup(settings.setup, state, paths, flooder, installer, metrics, tasks, cluster)
        self.dispatch = Dispatch(
            state,
            self.prober,
            liveness,
            failover,
            self.hosts,
            flooder,
            multicast,
            self.setup,
            self.turns.markers,
            metrics,
            cluster,
        )

    async def _cleared(self, place: Place) -> list[str]:
        remarks, _ = await asyncio.gather(self.failover.cleared(place), self.multicast.streams_moved())
        return remarks

    def _still_connecting(self) -> bool:
        """Whether the network is coming up for the first time, and more of its links are about to be found."""
        return not self._has_tree and (self._starting > 0 or self.state.connecting)

    async def _warm_up(self) -> None:
        """Fills the caches that first packets need, whenever the network has changed and come to rest."""
        state, version = self.state, -1
        while True:
            await state.news.until(lambda: version != state.version and not (self._starting or self.discovery.busy))  # noqa: B023
            await asyncio.sleep(timing.WARM_UP)
            version = state.version
            self.paths.prepare()
            self.flooder.ports()

    async def _read_back(self) -> None:
        """One round of all switches. It gives way to updates for a while."""
        state, count = self.state, len(self.state.inventory.switches)
        pause = max(self.settings.audit_interval / count, timing.READ_BACK_SPACING if count > 100 else 0)
        for name in state.inventory.switches:
            await asyncio.sleep(pause)
            await state.news.until(lambda: not state.moving(), 4 * pause)
            if isinstance(switch := state.switches[name], Client):
                switch.read_back()
                self.tasks.spawn(self.stats.read_drops(switch))

    # What the cluster asks for

    def take(self, name: str, rank: int = 1) -> asyncio.Task[object]:
        """Serves a switch, until the task is cancelled."""
        inventory = self.state.inventory
        device, wanted = inventory.switches[name], self.state.wanted.at[name]
        client = Client(device, inventory.tls, self.pipeline, wanted, self, self._starts, self._dial)
        self.state.switches[name] = client
        return self.tasks.supervise(f"the client of {name}", lambda: client.run(rank))

    async def finish_installs(self) -> None:
        await self.installer.finished(list(self.installer.running))

    # What the switches' clients report

    async def may_serve(self) -> None:
        await self.cluster.may_serve()

    def is_ours(self, key: Key) -> bool:
        return self.pipeline.has(key[0]) or rules.owns(key) or self.multicast.owns(key) or self.failover.owns(key)

    def on_wiped(self, switch: str) -> None:
        if self.state.flows_at[switch] or self.state.record(GOAL):  # whose flows a repair may have taken off it
            name = self.state.count_failure((switch,))
            self.cluster.tell("record", {"name": name, "record": self.state.record(name)})  # ahead of its coming up

    def on_corrected(self, switch: str, changes: Changes, at_start: bool) -> None:
        if not at_start:
            self.metrics.repaired.inc(len(changes))
            tables = ", ".join(sorted({table for table, _ in changes}))
            log.warning("%s: repaired %d entries that had been changed, in %s", switch, len(changes), tables)
        if unknown := sorted(changes.keys() - self.state.wanted.at[switch].entries.keys()):
            named = "; ".join(self.tables.in_words(switch, key) for key in unknown[:NAMED_ENTRIES])
            log.log(
                logging.INFO if at_start else logging.WARNING,  # after a crash, leftovers are no surprise
                "%s: removed %d entries that someone else wrote, or that were left over: %s%s. "
                "To keep an entry in a table of your own, add it with `hitless table add`",
                *(switch, len(unknown), named, "; ..." if len(unknown) > NAMED_ENTRIES else ""),
            )

    def on_digest(self, switch: str, name: str, fields: Any) -> None:
        for listener in self.tables.on_digest:
            listener(switch, name, fields)

    def on_packet(self, switch: str, port: int, frame: bytes) -> None:
        self.dispatch.on_packet(switch, port, frame)

    def on_app_packet(self, switch: str, port: int, frame: bytes) -> None:
        key = frames.label_of(frame, True) if port in self.state.link_ports[switch] else None
        if key and (flow := self.state.flows.get(key)):
            frame = frames.unlabelled(frame, flow.src.mac, flow.dst.mac)
        for listener in self.tables.on_packet:
            listener(switch, port, frame)

    def on_batch(self, switch: str, updates: int, seconds: float) -> None:
        self.stats.on_batch(switch, updates, seconds)
        self.metrics.write_seconds.observe(seconds)

    def on_packet_out_dropped(self, switch: str, reason: str) -> None:
        self.metrics.packet_outs_dropped.labels(reason).inc()
        if self.state.switches[switch].state != "connecting":  # until then, only probes are sent to it
            self.metrics.discarded_from[switch][reason] += 1

    def on_stream_error(self, switch: str, message: str) -> None:
        self.metrics.stream_errors.inc()
        if self._stream_errors.get(switch) != message:
            self._stream_errors[switch] = message
            log.warning("switch %s refused a message on its stream: %s", switch, message)

    def on_state(self, switch: Client, was_down: bool) -> None:
        if self.state.switches[switch.name] is not switch:  # it has just been left to another controller
            return
        self.cluster.on_state(switch)
        self.state.changed(switch.name)
        if switch.state == "down":
            log.warning("switch %s is down: %s", switch.name, switch.problem)
        if switch.state != "up":
            return
        log.log(logging.INFO if was_down else logging.DEBUG, "switch %s is up", switch.name)
        self.tables.on_switch_up(switch.name)
        self._starting += 1
        self.tasks.spawn(self._on_switch_up(switch.name))

    async def _on_switch_up(self, switch: str) -> None:
        try:
            self.hosts.on_switch_up(switch)
            self.stats.on_switch_up(switch)
            self.multicast.on_switch_up(switch)
            await self.discovery.on_switch_up(switch)
        finally:
            self._starting -= 1
            self.state.news.tell()

    # How far it has come

    def progress(self) -> dict[str, tuple[int, int]]:
        """How many of the inventory's switches and links are up, and how many it lists."""
        state, inventory = self.state, self.state.inventory
        up = sum(
            switch.state == "up" and name not in self.discovery.no_packet_in for name, switch in state.switches.items()
        )
        return {
            "switches": (up, len(inventory.switches)),
            "links": (state.listed_up(), len(inventory.links)),
        }

    @property
    def ready(self) -> bool:
        """All that the inventory lists is up, the delays of new links are measured, and no loop is failing."""
        busy = self._starting or self.discovery.busy or self.tasks.faults or self.state.connecting
        complete = not busy and all(done == total for done, total in self.progress().values())
        # The first broadcast must reach every host. Later joins and drains are no reason not to be ready.
        self._has_tree = self._has_tree or (complete and not self.multicast.busy)
        return complete and self._has_tree
