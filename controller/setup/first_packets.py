"""What happens to an IPv4 packet that found no rule, in each mode of path setup."""

import asyncio
import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field

from controller import clock
from controller.metrics import Metrics
from controller.network import frames, rules
from controller.network.cluster import Cluster, Message
from controller.network.frames import Ipv4
from controller.network.model import Flow, FlowKey, Host, Port
from controller.network.state import NetworkState
from controller.p4rt.parallel import write_all
from controller.p4rt.switch import WriteError
from controller.settings import MODES, Settings
from controller.setup.flooder import Flooder
from controller.setup.install import Installer, pair
from controller.setup.paths import Paths
from controller.tasks import Tasks

YIELD_EVERY = 64  # of one path; between them, packets are relayed
ANSWER_SECONDS = 0.006  # writes wait so long for a first packet's answer to pass: they would slow it down
LARGE_NETWORK, SECONDS_A_SWITCH = 300, 3e-6
CROWD = 32  # flows being installed
CROWD_SECONDS = 0.025
HOP_SECONDS = 1.0  # hop by hop, a packet that takes longer to reach the next switch is lost
ASK_SECONDS = 1.0
MAX_UNKNOWN_TARGETS = 1024
MAX_WAITING_PACKETS = 4096

Waiting = tuple[Ipv4, bytes, Port]


@dataclass
class Trail:
    """A flow that is being installed hop by hop: the switches yet to be written, and the writes so far."""

    flow: Flow
    unwritten: rules.Batches
    writes: list[asyncio.Future[None]] = field(default_factory=list)
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class FirstPackets:
    def __init__(
        self,
        state: NetworkState,
        paths: Paths,
        flooder: Flooder,
        installer: Installer,
        metrics: Metrics,
        tasks: Tasks,
        settings: Settings,
        cluster: Cluster,
    ) -> None:
        self._state = state
        self._paths = paths
        self._flooder = flooder
        self._installer = installer
        self._metrics = metrics
        self._tasks = tasks
        self._settings = settings
        self._answers: dict[FlowKey, asyncio.Future[None]] = {}
        self._for_host: dict[int, list[Waiting]] = {}
        self._for_path: dict[FlowKey, list[Waiting]] = {}
        self._waiting = 0
        self._trails: dict[FlowKey, Trail] = {}
        self._cluster = cluster
        self.on_miss: Callable[[str], None] = lambda switch: None  # it lacks a rule that it should have
        state.on_host.append(self._on_host)
        cluster.subscribe("setup", self._on_setup)

    def handle(self, packet: Ipv4, frame: bytes, at: Port) -> None:
        state, key = self._state, (packet.src, packet.dst)
        src, dst, flow = state.hosts.get(packet.src), state.hosts.get(packet.dst), state.flows.get(key)
        from_link = at[1] in state.link_ports[at[0]]
        if dst is None:
            return self._discard("unknown_host") if from_link else self._ask_for_host((packet, frame, at))
        if src is None or src == dst:
            return self._discard("unknown_host")
        if not self._paths.connected(src.switch, dst.switch):
            return self._discard("no_path")
        if key in self._trails:
            return self._hop(self._trails[key], frame, at[0])
        installing = key in self._installer.running
        if flow and not installing and (flow.src, flow.dst) == (src, dst) and clock.now() > flow.fresh_until:
            if from_link:  # relaying would let it overtake its flow
                self._discard("stray")
            else:
                self._relay(frame, dst)
            if from_link or at == (src.switch, src.port):
                self.on_miss(at[0])
            return None
        way = MODES[self._settings.setup][1]
        if way == "parallel" and (installing or flow is None):
            self._hold_until_installed(src, dst, (packet, frame, at))
        elif way == "hop" and flow is None:
            self._start_trail(src, dst, frame)
        else:
            self._relay(frame, dst)
            if (answer := self._answers.pop(key, None)) and not answer.done():
                answer.set_result(None)
            elif flow is None and not installing:
                self._have_installed(src, dst)
        return None

    def _have_installed(self, src: Host, dst: Host) -> None:
        """Both ends see first packets. The controller of the lower address installs, so that only one does."""
        home = min(src, dst).switch
        if self._state.switches[home].local:
            self.install(src, dst)
        elif owner := self._cluster.owner(home):
            self._cluster.tell("setup", {"src": src.ip, "dst": dst.ip}, to=owner)

    def _on_setup(self, message: Message) -> None:
        src, dst = self._state.hosts.get(message["src"]), self._state.hosts.get(message["dst"])
        if src and dst and (src.ip, dst.ip) not in self._state.flows:
            self.install(src, dst)

    def _relay(self, frame: bytes, dst: Host) -> None:
        self._state.switches[dst.switch].send(dst.port, frames.readdress(frame, dst.mac))
        self._metrics.relayed.inc()

    def _discard(self, reason: str) -> None:
        self._metrics.discarded.labels(reason).inc()

    def install(self, src: Host, dst: Host) -> None:
        """The default mode: the path is written while its first packets are relayed."""
        writes = functools.partial(self._installer.write, yield_every=YIELD_EVERY)
        self._installer.start(src, dst, writes, functools.partial(self._let_answer_pass, (dst.ip, src.ip)))

    async def _let_answer_pass(self, key: FlowKey) -> None:
        answer = self._answers[key] = asyncio.get_running_loop().create_future()
        if len(self._installer.running) < CROWD:
            # In a very large network even choosing a path takes long, so the answer gets time to leave its switch.
            longer = max(0, len(self._state.switches) - LARGE_NETWORK) * SECONDS_A_SWITCH
            await asyncio.wait([answer], timeout=ANSWER_SECONDS + longer)
            await asyncio.sleep(longer)
        else:  # a request costs far more than a rule, so a crowd of installs starts together and shares them
            await asyncio.sleep(CROWD_SECONDS - clock.now() % CROWD_SECONDS)
        self._answers.pop(key, None)

    # A destination that is not known yet

    def _ask_for_host(self, waiting: Waiting) -> None:
        target = waiting[0].dst
        if target not in self._for_host:
            if len(self._for_host) >= MAX_UNKNOWN_TARGETS or not self._flooder.allow(waiting[2]):
                return self._discard("unknown_host")
            self._for_host[target] = []
            self._tasks.spawn(self._ask(target))
        return self._keep(self._for_host[target], waiting)

    async def _ask(self, target: int) -> None:
        queue = self._for_host.get(target)
        await self._flooder.flood(frames.arp_probe(target), None, lambda: target in self._state.hosts)
        await asyncio.sleep(ASK_SECONDS)
        if queue is not None and self._for_host.get(target) is queue:
            self._metrics.discarded.labels("unknown_host").inc(len(self._take(self._for_host.pop(target))))

    def _on_host(self, host: Host) -> None:
        for waiting in self._take(self._for_host.pop(host.ip, [])):
            self.handle(*waiting)

    def _keep(self, queue: list[Waiting], waiting: Waiting) -> None:
        # No one queue may take more than half of what is left, so a flood to one address starves no other.
        if len(queue) < MAX_WAITING_PACKETS - self._waiting:
            queue.append(waiting)
            self._waiting += 1
        else:
            self._discard("queue_full")

    def _take(self, queue: list[Waiting]) -> list[Waiting]:
        self._waiting -= len(queue)
        return queue

    # ZHPro as published: all rules at once, and then the packet

    def _hold_until_installed(self, src: Host, dst: Host, waiting: Waiting) -> None:
        both = pair((src.ip, dst.ip))
        if both not in self._for_path:
            self._installer.start(src, dst, self._installer.write)
            if both not in self._installer.running:
                return self._discard("no_path")
            self._for_path[both] = []
            self._installer.running[both].add_done_callback(lambda _: self._release(both))
        return self._keep(self._for_path[both], waiting)

    def _release(self, both: FlowKey) -> None:
        for packet, frame, (here, _) in self._take(self._for_path.pop(both)):
            flow = self._state.flows.get((packet.src, packet.dst))
            if flow and here in flow.path:
                self._pass_on(flow, frame, here)
            else:
                self._discard("no_path")

    def _pass_on(self, flow: Flow, frame: bytes, here: str) -> None:
        if to := flow.rules.get((here, 0)):
            self._state.switches[here].send(
                self._state.port(here, to[0]) or 0, frames.readdress(frame, frames.tagged(0))
            )
        else:
            self._state.switches[here].send(flow.dst.port, frames.readdress(frame, flow.dst.mac))

    # The baseline: each switch asks, and gets its rule and the packet without waiting for one or the other

    def _start_trail(self, src: Host, dst: Host, frame: bytes) -> None:
        reverse = self._state.flows.get((dst.ip, src.ip))
        path = self._paths.for_new_flow(src.switch, dst.switch, reverse.path if reverse else None)
        if path is None or not self._installer.may_start(src, dst):
            return self._discard("no_path")
        flow = Flow.along(src, dst, path)
        trail = self._trails[flow.key] = Trail(flow, rules.flow_entries(self._state, [flow]))
        if len(path) > 1 and (dst.switch, dst.ip) in self._state.receivers:
            del trail.unwritten[dst.switch]  # it delivers to this host already, and will not ask
        self._installer.start_one(flow, lambda _: self._follow(trail))
        self._installer.running[flow.key].add_done_callback(lambda _: self._trails.pop(flow.key))
        return self._hop(trail, frame, src.switch)

    def _hop(self, trail: Trail, frame: bytes, here: str) -> None:
        if here in trail.flow.path:
            self._pass_on(trail.flow, frame, here)
            if entries := trail.unwritten.pop(here, None):
                trail.writes.append(self._state.switches[here].write(entries))
            if not trail.unwritten:
                trail.ended.set()

    async def _follow(self, trail: Trail) -> list[WriteError]:
        left = None
        while trail.unwritten and left != len(trail.unwritten):
            left = len(trail.unwritten)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(trail.ended.wait(), HOP_SECONDS)
        results = await asyncio.gather(*trail.writes, return_exceptions=True)
        errors = [result for result in results if isinstance(result, WriteError)]
        return errors or await write_all(self._state.switches, dict(trail.unwritten))
