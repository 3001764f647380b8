"""One of several controllers: it owns a domain, and takes over those whose controllers have gone."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from controller import clock, timing
from controller.cluster import peers
from controller.cluster.peers import Peer
from controller.cluster.remote import RemoteSwitch, entries_in
from controller.cluster.transport import Transport
from controller.network.cluster import Cluster, Local, Message
from controller.network.model import Host
from controller.p4rt.client import Client
from controller.p4rt.switch import State, Switch, WriteError
from controller.store.etcd import STORED, EtcdStore
from topo.errors import HitlessError, InputError, unknown
from topo.inventory import Inventory

log = logging.getLogger(__name__)


class Member(Cluster):
    alone = False

    def __init__(self, inventory: Inventory, store: EtcdStore, transport: Transport) -> None:
        """Its own domain is the one that `store` is named after. The controller must be given the same store."""
        super().__init__()
        self.name, self.expelled = store.name, store.expelled
        self._switches: dict[str, list[str]] = defaultdict(list)  # by domain
        for device in inventory.switches.values():
            if device.domain is None:
                raise InputError(f'with several controllers each switch needs a "domain"; {device.name} has none')
            self._switches[device.domain].append(device.name)
        if self.name not in self._switches:
            raise unknown("domain", self.name, self._switches)
        self.domains = {switch: domain for domain, names in self._switches.items() for switch in names}
        self._etcd = store
        self._transport = transport
        self._peers: dict[str, tuple[Peer, asyncio.Task[object]]] = {}
        self._owned: dict[str, tuple[int, list[asyncio.Task[object]]]] = {}  # the claim's revision, and the clients
        self._handed_back: dict[str, int] = {}  # claims that were given up, which the mirror may still show
        # By a peer's name and incarnation: its requests that have landed, each with the count of its puts by then.
        self._pins: dict[tuple[str, int], list[tuple[int, Callable[[], None]]]] = defaultdict(list)

    async def join(self, local: Local) -> None:
        self._local, self._state, tasks = local, local.state, local.tasks
        self._leave_to_others(self.domains)
        self._state.on_record[STORED] = lambda name, record: self._unpin()
        self._state.on_host.append(self.announce)
        self.subscribe("host", lambda host: self._state.load(("host", str(host["ip"])), host))
        self.subscribe("switch", self._on_peer_switch)
        self.subscribe("record", lambda told: self._state.load(tuple(told["name"]), told["record"]))
        address, stop_listening = await self._transport.listen(peers.acceptor(self._etcd.secret, self._serve, tasks))
        tasks.spawn(self._leave_when_expelled()).add_done_callback(lambda _: stop_listening())
        await self._etcd.join(address)
        tasks.supervise("following other controllers", self._follow)
        tasks.supervise("claiming domains", self._claim_domains)

    async def _leave_when_expelled(self) -> None:
        """Lets go of the switches at once: BMv2 would make this client their primary again if the next one left."""
        await self.expelled.wait()
        for domain in list(self._owned):
            self._drop(domain)

    async def may_serve(self) -> None:
        """BMv2 promotes a former owner when the next one leaves. Cut off from etcd, that one would not know."""
        await self._etcd.catch_up()

    def owner(self, switch: str) -> str | None:
        claim = self._etcd.claims.get(f"owner/{self.domains[switch]}")
        return claim.value if claim else None

    # Following the others

    def on_state(self, switch: Switch) -> None:
        if owned := self._owned.get(self.domains[switch.name]):
            # The term is the revision of the claim, by which others tell a former owner's report from this one's.
            status = {"state": switch.state, "problem": switch.problem, "term": owned[0]}
            self._state.save(("switch", switch.name), status)
            self.tell("switch", {"name": switch.name, "status": status})  # an update elsewhere cannot wait for etcd

    def _on_peer_switch(self, message: Message) -> None:
        self._state.load(("switch", message["name"]), message["status"])
        self._etcd.news.set()

    async def _follow(self) -> None:
        while True:
            self._etcd.news.clear()
            self._meet_members()
            self._unpin()
            changed = [
                self._refresh(switch) for switch in self._state.switches.values() if isinstance(switch, RemoteSwitch)
            ]
            if any(changed):
                self._state.changed()
            self._state.news.tell()
            await self._etcd.news.wait()

    def _meet_members(self) -> None:
        claims = self._etcd.claims
        members = {key.removeprefix("member/"): claim for key, claim in claims.items() if key.startswith("member/")}
        for name, (peer, task) in list(self._peers.items()):
            if name not in members or members[name].revision != peer.incarnation:
                task.cancel()
                del self._peers[name]
        for name in sorted(members.keys() - self._peers.keys() - {self.name}):
            peer = Peer(*members[name], self._etcd.news.set)
            about = {"name": self.name, "incarnation": self._etcd.incarnation}
            run = partial(peer.run, self._transport, self._etcd.secret, about)
            self._peers[name] = peer, self._local.tasks.supervise(f"the connection to {name}", run)

    def _refresh(self, switch: RemoteSwitch) -> bool:
        """A switch whose controller is away probably still forwards, so it does not count as down."""
        claim = self._etcd.claims.get(f"owner/{self.domains[switch.name]}")
        switch.peer = self._peers[claim.value][0] if claim and claim.value in self._peers else None
        record, before = self._state.records["switch"].get(switch.name), switch.state
        now: tuple[State, str] = "connecting", "no controller is in touch with it"
        if claim and record and record["term"] == claim.revision and switch.peer and switch.peer.connected:
            now = record["state"], record["problem"]
        switch.enter_state(*now)
        return switch.state != before

    # Owning domains

    async def _claim_domains(self) -> None:
        started = clock.now()
        while not self.expelled.is_set():
            claims = dict(self._etcd.claims)
            for domain, switches in self._switches.items():
                key, has_member = f"owner/{domain}", f"member/{domain}" in self._etcd.claims
                with contextlib.suppress(HitlessError):
                    if domain in self._owned:
                        if domain != self.name and has_member:
                            await self._hand_back(domain)
                    elif claim := self._etcd.holds(key):
                        self._adopt(domain, claim.revision)
                    elif key not in self._etcd.claims and (domain == self.name or not has_member):
                        was_served = switches[0] in self._state.records["switch"]
                        if domain == self.name or was_served or clock.now() - started > timing.LATE_DOMAIN:
                            await asyncio.sleep(timing.CLAIM_TURN * max(0, len(self._owned) - 1))
                            await self._etcd.claim(key)
            await self._state.news.until(lambda: self._etcd.claims != claims, timing.RENEW)  # noqa: B023

    def _adopt(self, domain: str, revision: int) -> None:
        if not self.expelled.is_set() and revision > self._handed_back.get(domain, 0):
            if domain != self.name:
                log.warning("taking over the domain %s", domain)
            # etcd's revisions only grow, so every switch prefers this controller to all its former owners.
            self._owned[domain] = (
                revision,
                [self._local.take(switch, revision + 1) for switch in self._switches[domain]],
            )
            self._state.changed()

    async def _hand_back(self, domain: str) -> None:
        async with self._etcd.exclusive():
            await self._local.finish_installs()
            revision = self._handed_back[domain] = self._owned[domain][0]
            await self._etcd.release(f"owner/{domain}", revision)
            self._drop(domain)
            # The lock is kept meanwhile, since an update would avoid switches that have no controller.
            seconds = timing.HANDOVER + timing.CONNECT_TRIPS * self._state.round_trip()
            switches, names = self._state.switches, self._switches[domain]
            await self._state.news.until(lambda: all(switches[name].state != "connecting" for name in names), seconds)
        log.info("handed the domain %s back to its own controller", domain)

    def _drop(self, domain: str) -> None:
        for task in self._owned.pop(domain, (0, []))[1]:
            task.cancel()
        self._leave_to_others(self._switches[domain])
        self._state.changed()
        self._etcd.news.set()

    def _leave_to_others(self, names: Iterable[str]) -> None:
        for name in names:
            (wanted := self._state.wanted.at[name]).on_change = lambda key: None
            self._state.switches[name] = RemoteSwitch(name, wanted, self._etcd)

    # Telling the others

    def tell(self, topic: str, message: Message, to: str | None = None) -> None:
        for name, (peer, _) in self._peers.items():
            if to in (None, name):
                peer.tell({"do": "tell", "topic": topic, "message": message})

    def announce(self, host: Host) -> None:
        if self._state.switches[host.switch].local:
            self.tell("host", host.record())

    # Answering the others

    def _serve(self, sender: str, incarnation: int, message: Message) -> asyncio.Task[Message] | None:
        state, action = self._state, message["do"]
        self._local.metrics.peer_requests.inc()
        if self._has_left(sender, incarnation):
            raise ConnectionError("its lease has run out")
        if action in ("write", "ping"):
            return self._local.tasks.spawn(self._answer((sender, incarnation), message))
        if action == "send" and state.switches[message["switch"]].local:
            state.switches[message["switch"]].send(message["port"], bytes.fromhex(message["frame"]))
        elif action == "inject" and state.switches[message["switch"]].local:
            state.switches[message["switch"]].inject(bytes.fromhex(message["frame"]))
        elif action == "tell" and (handler := self._handlers.get(message["topic"])):
            handler(message["message"])
        return None

    def _has_left(self, name: str, incarnation: int) -> bool:
        claim = self._etcd.claims.get(f"member/{name}")
        return incarnation <= self._etcd.revision and (claim is None or claim.revision != incarnation)

    async def _answer(self, sender: tuple[str, int], request: Message) -> Message:
        """A peer's entries count in place of what this controller's mirror calls for, until that has caught up."""
        if request["do"] == "ping":
            return {}
        if not isinstance(switch := self._state.switches[request["switch"]], Client):
            return {"error": "its controller has just changed"}
        unpin = switch.reconciler.pin(entries := entries_in(request))
        try:
            await switch.landed(entries)
        except WriteError as error:
            unpin()  # or it would be written when the switch is back, though the peer has given it up by then
            return {"error": error.cause, "keys": list(error.keys), "full": error.full, "unsure": error.unsure}
        self._pins[sender].append((request["puts"], unpin))
        self._unpin()
        return {}

    def _unpin(self) -> None:
        for (name, incarnation), pins in list(self._pins.items()):
            stored = self._state.records[STORED].get(name, {})
            known = stored["puts"] if stored.get("incarnation") == incarnation else 0
            for puts, unpin in pins[:]:
                if puts <= known or self._has_left(name, incarnation):
                    pins.remove((puts, unpin))
                    unpin()
            if not pins:
                del self._pins[name, incarnation]
