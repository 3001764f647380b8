"""How first packets travel under a program with a user's hooks, which must see every packet at every switch."""

import asyncio

from controller import timing
from controller.metrics import Metrics
from controller.network.cluster import Cluster, Message
from controller.network.model import FlowKey, Host
from controller.network.state import NetworkState
from controller.setup.carriers import Carrier, Packet
from controller.setup.install import Installer, pair
from controller.setup.paths import Paths
from controller.setup.waiting import Queues


class Reentry(Carrier):
    """Nothing is relayed. A packet waits until its whole path is written, and then enters its first switch again."""

    def __init__(
        self, state: NetworkState, paths: Paths, installer: Installer, metrics: Metrics, cluster: Cluster
    ) -> None:
        super().__init__(state, paths, installer, metrics, cluster)
        self._waiting: Queues[Packet] = Queues()
        self._timers: dict[FlowKey, asyncio.TimerHandle] = {}
        cluster.subscribe("setup", self._install_for_peer)
        cluster.subscribe("installed", lambda told: self._release(tuple(told["pair"])))

    def relay(self, frame: bytes, dst: Host) -> str | None:
        """A relayed frame would pass the user's hooks by, so it is dropped."""
        return "no_path"

    def _carry(self, packet: Packet) -> str | None:
        if packet.at != packet.src.place:  # the hooks of some switches have changed it already
            return "stray"
        both = pair(packet.key)
        first = both not in self._waiting.by_key
        fits = self._waiting.add(both, packet)
        if first:
            # Either end may send first. Only the controller of the host with the lower address installs.
            home = min(packet.src, packet.dst).switch
            if self._state.switches[home].local:
                self._install(packet.src, packet.dst)
            else:
                self._timers[both] = asyncio.get_running_loop().call_later(timing.PEER_INSTALL, self._release, both)
                if owner := self._cluster.owner(home):
                    self._cluster.tell("setup", {"src": packet.src.ip, "dst": packet.dst.ip}, to=owner)
        return None if fits else "queue_full"

    def _install_for_peer(self, message: Message) -> None:
        src, dst = self._state.hosts.get(message["src"]), self._state.hosts.get(message["dst"])
        if src and dst:
            self._install(src, dst)

    def _install(self, src: Host, dst: Host) -> None:
        key = src.ip, dst.ip

        def done(_: object = None) -> None:
            self._cluster.tell("installed", {"pair": pair(key)})
            self._release(pair(key))

        if key not in self._state.flows:
            self._installer.start(src, dst)
        if install := self._installer.running.get(key):
            install.add_done_callback(done)
        else:
            done()

    def _release(self, both: FlowKey) -> None:
        """If the install has failed, the switch drops them."""
        if timer := self._timers.pop(both, None):
            timer.cancel()
        for packet in self._waiting.take(both):
            self._state.switches[packet.at[0]].enter(packet.at[1], packet.received or packet.frame)
