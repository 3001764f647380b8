"""A controller that owns a domain, and takes over those whose controllers have gone."""

import asyncio
import contextlib
import logging
import socket
from collections import defaultdict
from collections.abc import Awaitable

from controller import clock
from controller.cluster import peers
from controller.cluster.peers import Message, Peer
from controller.cluster.remote import RemoteSwitch, changes_in
from controller.core import Controller
from controller.network.frames import MarkerReport, Probe
from controller.network.model import Host, Port
from controller.p4rt.client import Client
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.switch import State, WriteError
from controller.settings import Settings
from controller.store.base import Name, Record
from controller.store.etcd import EtcdStore
from controller.store.etcd_client import EtcdAccess
from topo.errors import HitlessError, InputError, unknown
from topo.inventory import Inventory

log = logging.getLogger(__name__)

LATE_SECONDS = 20.0  # a domain that has never had a controller is left for its own so long
TURN_SECONDS = 0.1  # for each domain that it has already, a controller lets the others try first


class Member(Controller):
    def __init__(
        self,
        inventory: Inventory,
        settings: Settings,
        access: EtcdAccess,
        domain: str,
        pipeline: Pipeline | None = None,
        listen: tuple[str, int] | None = None,
    ) -> None:
        """Other controllers reach it at `listen`: by default a free port of the address that it reaches etcd from."""
        self._domains: dict[str, list[str]] = defaultdict(list)
        for device in inventory.switches.values():
            if device.domain is None:
                raise InputError(f'with several controllers each switch needs a "domain"; {device.name} has none')
            self._domains[device.domain].append(device.name)
        if domain not in self._domains:
            raise unknown("domain", domain, self._domains)
        if settings.setup != "relay":
            raise InputError("several controllers set paths up by relay only")
        self._etcd = EtcdStore(access, domain)
        super().__init__(inventory, settings, self._etcd, pipeline, domain)
        self._listen = listen
        self._server: asyncio.Server | None = None
        self._peers: dict[str, tuple[Peer, asyncio.Task[object]]] = {}
        self._owned: dict[str, tuple[int, list[asyncio.Task[object]]]] = {}  # the claim's revision, and the clients
        self._handed_back: dict[str, int] = {}  # claims that were given up, which the mirror may still show
        self._news = asyncio.Event()
        self._etcd.on_record, self._etcd.on_claims, self._etcd.on_expelled = (
            self._on_record,
            self._news.set,
            self._expel,
        )

    async def _connect(self) -> None:
        state = self.state
        state.switches |= {name: RemoteSwitch(name) for name in state.inventory.switches}
        self.paths.domains = {switch: domain for domain, names in self._domains.items() for switch in names}
        self.dispatch.pass_on, self.first_packets.delegate = self._pass_on, self._delegate
        self.arp.on_answer = self._announce
        state.on_host.append(self._announce)
        host, port = self._listen or (_address_towards(self._etcd.client.addresses[0]), 0)
        if host in ("0.0.0.0", "::"):
            raise InputError("--peer is also what other controllers are told, so it needs a real address")
        self._server = await peers.listen(host, port, self._etcd.secret, self._serve, self.tasks)
        await self._etcd.join(f"{host}:{self._server.sockets[0].getsockname()[1]}")
        self.tasks.spawn(self._follow())
        self.tasks.spawn(self._govern())

    async def _close(self) -> None:
        await super()._close()
        if self._server:
            self._server.close()

    def _expel(self) -> None:
        """Lets go of the switches at once: BMv2 would make this client their primary again if the next one left."""
        for domain in list(self._owned):
            self._drop(domain)
        self.expelled.set()

    async def may_serve(self) -> None:
        """BMv2 promotes a former owner when the next one leaves. Cut off from etcd, that one would not know."""
        await self._etcd.confirm_membership()

    def owner(self, switch: str) -> str | None:
        claim = self._etcd.claims.get(f"owner/{self.state.inventory.switches[switch].domain}")
        return claim.value if claim else None

    # Following the others

    def _on_record(self, name: Name, record: Record | None) -> None:
        self.state.load(name, record)
        if name[0] == "switch":
            self._news.set()

    def on_state(self, switch: Client, was_down: bool) -> None:
        if owned := self._owned.get(self.state.inventory.switches[switch.name].domain or ""):
            self.state.save(
                ("switch", switch.name), {"state": switch.state, "problem": switch.problem, "term": owned[0]}
            )
            super().on_state(switch, was_down)

    async def _follow(self) -> None:
        while True:
            self._news.clear()
            self._meet_members()
            changed = [
                self._refresh(switch) for switch in self.state.switches.values() if isinstance(switch, RemoteSwitch)
            ]
            if any(changed):
                self.state.changed()
            await self._news.wait()

    def _meet_members(self) -> None:
        claims = self._etcd.claims
        members = {key.removeprefix("member/"): claim for key, claim in claims.items() if key.startswith("member/")}
        for name, (peer, task) in list(self._peers.items()):
            if name not in members or members[name].revision != peer.incarnation:
                task.cancel()
                del self._peers[name]
        for name in members.keys() - self._peers.keys() - {self.name}:
            peer = Peer(*members[name], self._news.set)
            about = {"name": self.name, "incarnation": self._etcd.incarnation}
            self._peers[name] = peer, self.tasks.spawn(peer.run(self._etcd.secret, about))

    def _refresh(self, switch: RemoteSwitch) -> bool:
        """A switch whose controller is away probably still forwards, so it does not count as down."""
        claim = self._etcd.claims.get(f"owner/{self.state.inventory.switches[switch.name].domain}")
        switch.peer = self._peers[claim.value][0] if claim and claim.value in self._peers else None
        record, before = self.state.records["switch"].get(switch.name), switch.state
        now: tuple[State, str] = "connecting", "no controller is in touch with it"
        if claim and record and record["term"] == claim.revision and switch.peer and switch.peer.connected:
            now = record["state"], record["problem"]
        switch.state, switch.problem = now
        return switch.state != before

    # Owning domains

    async def _govern(self) -> None:
        started = clock.now()
        while not self.expelled.is_set():
            for domain, switches in self._domains.items():
                key, has_member = f"owner/{domain}", f"member/{domain}" in self._etcd.claims
                with contextlib.suppress(HitlessError):
                    if domain in self._owned:
                        if domain != self.name and has_member:
                            await self._hand_back(domain)
                    elif claim := self._etcd.holds(key):
                        self._adopt(domain, claim.revision)
                    elif key not in self._etcd.claims and (domain == self.name or not has_member):
                        was_served = switches[0] in self.state.records["switch"]
                        if domain == self.name or was_served or clock.now() - started > LATE_SECONDS:
                            await asyncio.sleep(TURN_SECONDS * max(0, len(self._owned) - 1))
                            await self._etcd.claim(key)
            await asyncio.sleep(TURN_SECONDS / 2)

    def _adopt(self, domain: str, revision: int) -> None:
        if not self.expelled.is_set() and revision > self._handed_back.get(domain, 0):
            if domain != self.name:
                log.warning("taking over the domain %s", domain)
            # etcd's revisions only grow, so every switch prefers this controller to all its former owners.
            self._owned[domain] = revision, [self.take(switch, revision + 1) for switch in self._domains[domain]]
            self.state.changed()

    async def _hand_back(self, domain: str) -> None:
        async with self._etcd.exclusive():
            await self.installer.finished(list(self.installer.running))
            revision = self._handed_back[domain] = self._owned[domain][0]
            await self._etcd.release(f"owner/{domain}", revision)
            self._drop(domain)
        log.info("handed the domain %s back to its own controller", domain)

    def _drop(self, domain: str) -> None:
        for task in self._owned.pop(domain, (0, []))[1]:
            task.cancel()
        self.state.switches |= {name: RemoteSwitch(name) for name in self._domains[domain]}
        self.state.changed()
        self._news.set()

    # Asking the others

    def _tell_all(self, message: Message) -> None:
        for peer, _ in self._peers.values():
            peer.tell(message)

    def _announce(self, host: Host) -> None:
        """etcd tells them too, but this arrives before the host's first packet does."""
        if self.state.switches[host.switch].local:
            self._tell_all({"do": "host", "host": host.record()})

    def _pass_on(self, signal: Probe | MarkerReport, at: Port) -> None:
        if isinstance(signal, MarkerReport):
            self._tell_all({"do": "marker", "report": signal})
        elif signal.origin in self._peers:
            self._peers[signal.origin][0].tell({"do": "probe", "nonce": signal.nonce.hex(), "at": at})

    def _delegate(self, src: Host, dst: Host) -> bool:
        """Both ends see first packets. The controller of the lower address installs, so that only one does."""
        home = self.state.switches[min(src, dst).switch]
        if not isinstance(home, RemoteSwitch):
            return False
        if home.peer:
            home.peer.tell({"do": "setup", "src": src.ip, "dst": dst.ip})
        return True

    # Answering the others

    def _serve(self, sender: str, incarnation: int, message: Message) -> Awaitable[Message] | None:
        state, action = self.state, message["do"]
        self.metrics.peer_requests.inc()
        claim = self._etcd.claims.get(f"member/{sender}")
        if incarnation <= self._etcd.revision and (claim is None or claim.revision != incarnation):
            raise ConnectionError("its lease has run out")
        if action in ("write", "ping"):
            switch = state.switches.get(message.get("switch", ""))
            return _outcome(switch.write(changes_in(message)) if switch and switch.local else None, action)
        if action == "send" and state.switches[message["switch"]].local:
            state.switches[message["switch"]].send(message["port"], bytes.fromhex(message["frame"]))
        elif action == "inject" and state.switches[message["switch"]].local:
            state.switches[message["switch"]].inject(bytes.fromhex(message["frame"]))
        elif action == "host":
            state.load(("host", str(message["host"]["ip"])), message["host"])
        elif action == "marker":
            self.markers.on_report(MarkerReport(*message["report"]))
        elif action == "probe":
            self.prober.arrived(bytes.fromhex(message["nonce"]), tuple(message["at"]))
        elif action == "setup":
            src, dst = state.hosts.get(message["src"]), state.hosts.get(message["dst"])
            if src and dst and (src.ip, dst.ip) not in state.flows:
                self.first_packets.install(src, dst)
        return None


async def _outcome(write: Awaitable[None] | None, action: str) -> Message:
    if write is None:
        return {} if action == "ping" else {"error": "its controller has just changed"}
    try:
        await write
    except WriteError as error:
        return {"error": error.cause, "keys": list(error.keys), "full": error.full, "unsure": error.unsure}
    return {}


def _address_towards(address: str) -> str:
    """This machine's address on the way there. Connecting a UDP socket sends nothing."""
    host, _, port = address.rpartition(":")
    family, kind, _, _, target = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(target)
        return str(probe.getsockname()[0])
