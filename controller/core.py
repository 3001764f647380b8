"""Puts a controller together, starts it and stops it."""

import asyncio
import contextlib
import logging
from typing import Self

from controller.dispatch import Dispatch
from controller.metrics import Metrics
from controller.network.audit import Audit
from controller.network.discovery import Discovery
from controller.network.hosts import Hosts
from controller.network.liveness import Liveness
from controller.network.load import Load
from controller.network.probes import Prober
from controller.network.view import View
from controller.p4rt.client import Client
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.switch import Action, Changes, Key
from controller.settings import Settings
from controller.setup.arp import ArpRelay
from controller.setup.edge import Edge
from controller.setup.first_packets import FirstPackets
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.store.base import Store
from controller.tasks import Tasks
from controller.update.executor import Executor
from controller.update.job import History
from controller.update.markers import Markers
from controller.update.orders import Orders
from controller.update.rebalance import Rebalancer
from controller.update.repair import Repair
from controller.update.runner import Runner
from controller.update.stepper import Stepper
from topo.inventory import Inventory

log = logging.getLogger(__name__)

STARTING_SWITCHES = 16
WARM_UP_SECONDS = 0.1
STOP_SECONDS = 5.0  # for a running update to end; what is left of it is finished at the next start


class Controller:
    """An async context manager. Leaving it changes nothing in the switches, which go on forwarding."""

    def __init__(
        self,
        inventory: Inventory,
        settings: Settings | None = None,
        store: Store | None = None,
        pipeline: Pipeline | None = None,
        name: str = "",
    ) -> None:
        """`name` tells it from other controllers of the same network."""
        self.name = name
        self.settings = settings or Settings()
        self.pipeline = pipeline or Pipeline()
        self.view = View(inventory, store or Store())
        self.metrics = Metrics()
        self.tasks = Tasks()
        self._starts = asyncio.Semaphore(STARTING_SWITCHES)
        self._greeting = 0
        self.expelled = asyncio.Event()  # set when other controllers have given it up, and it must start anew

    async def __aenter__(self) -> Self:
        try:
            await self.view.store.open()
            self._assemble()
            await self._connect()
        except BaseException:
            await self._close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(STOP_SECONDS):
                while self.executor.queued and not self.expelled.is_set():
                    await asyncio.sleep(0.01)
        await self._close()

    async def _close(self) -> None:
        await self.tasks.close()
        await self.view.store.close()

    def _assemble(self) -> None:
        view, tasks, metrics, settings = self.view, self.tasks, self.metrics, self.settings
        self.prober = Prober(view, self.name)
        self.discovery = Discovery(view, self.prober, tasks)
        liveness = Liveness(view, self.prober, self.discovery, tasks, settings.beat_interval)
        self.hosts = Hosts(view, tasks, settings.host_age)
        self.load = load = Load(view, tasks, settings.poll_interval)

        self.paths = paths = Paths(view)
        tasks.repeat(self._warm_up, WARM_UP_SECONDS)
        self.edge = edge = Edge(view, metrics, tasks)
        self.installer = installer = Installer(view, paths, metrics, tasks)
        self.first_packets = FirstPackets(view, paths, edge, installer, metrics, tasks, settings)
        self.arp = arp = ArpRelay(view, paths, edge, tasks, settings)

        self.markers = Markers(view)
        self.stepper = stepper = Stepper(view, load, self.markers, tasks)
        self.history = History(view, f"{self.name}-" if self.name else "")
        runner = Runner(view, load, stepper, self.history, metrics)
        repair = Repair(view, paths, load, installer, runner)
        self.executor = Executor(view, load, installer, runner, repair, tasks, settings)
        self.orders = Orders(view, paths, load, installer, self.executor)
        self.rebalancer = Rebalancer(view, load, runner, self.executor, tasks, settings)
        self.audit = Audit(view, load, metrics, tasks, settings.audit_interval, self._in_flux)
        self.first_packets.on_miss = self.audit.check_soon
        self.dispatch = Dispatch(
            view, self.prober, liveness, self.hosts, edge, arp, self.first_packets, self.markers, metrics
        )

    def _in_flux(self, switch: str, key: Key) -> bool:
        return self.stepper.undecided(switch, key) or self.installer.undecided(key)

    async def _warm_up(self) -> None:
        if not self._greeting and not self.discovery.busy:
            self.paths.prepare()
            self.edge.ports()

    async def _connect(self) -> None:
        for name in self.view.inventory.switches:
            self.take(name)

    def take(self, name: str, rank: int = 1) -> asyncio.Task[object]:
        """Serves a switch, until the task is cancelled."""
        inventory = self.view.inventory
        client = Client(inventory.switches[name], inventory.tls, self.pipeline, self, self._starts)
        self.view.switches[name] = client
        return self.tasks.spawn(client.run(rank))

    # What the switches' clients report

    async def may_serve(self) -> None:
        pass

    def corrections(self, switch: str, found: dict[Key, Action]) -> Changes:
        return self.audit.corrections(switch, found)

    def on_packet(self, switch: str, port: int, frame: bytes) -> None:
        self.dispatch.on_packet(switch, port, frame)

    def on_batch(self, switch: str, updates: int, seconds: float) -> None:
        self.load.on_batch(switch, updates, seconds)
        self.metrics.write_seconds.observe(seconds)

    def on_state(self, switch: Client, was_down: bool) -> None:
        self.view.changed()
        if switch.state == "down":
            log.warning("switch %s is down: %s", switch.name, switch.problem)
            return
        log.log(logging.INFO if was_down else logging.DEBUG, "switch %s is up", switch.name)
        self._greeting += 1
        self.tasks.spawn(self._greet(switch.name))

    async def _greet(self, switch: str) -> None:
        try:
            self.hosts.greet(switch)
            await self.discovery.greet(switch)
        finally:
            self._greeting -= 1

    def owner(self, switch: str) -> str | None:
        """Which of several controllers serves the switch."""
        return None

    def progress(self) -> dict[str, tuple[int, int]]:
        """How many of the inventory's switches and links are up, and how many it lists."""
        view, inventory = self.view, self.view.inventory
        up = sum(switch.state == "up" and name not in self.discovery.deaf for name, switch in view.switches.items())
        return {
            "switches": (up, len(inventory.switches)),
            "links": (sum(view.working(link.a, link.b) for link in inventory.links), len(inventory.links)),
        }

    @property
    def ready(self) -> bool:
        """All that the inventory lists is up, and the delays of new links are measured."""
        complete = all(done == total for done, total in self.progress().values())
        return complete and not self._greeting and not self.discovery.busy
