"""Zero-hop neighbour discovery. IPv6 goes by MAC, so its addresses only say whom to ask, and never cost a flow."""

from ipaddress import IPv6Address

from controller.network import frames
from controller.network.frames import Neighbour
from controller.network.model import Port
from controller.network.state import NetworkState
from controller.setup.flooder import Flooder
from controller.setup.queries import OpenQueries
from controller.tasks import Tasks

MAX_ADDRESSES_A_HOST = 16  # further ones are asked for on every port


class NeighbourDiscovery:
    def __init__(self, state: NetworkState, flooder: Flooder, tasks: Tasks) -> None:
        self._state = state
        self._flooder = flooder
        self._tasks = tasks
        self._queries = OpenQueries()

    def from_host(self, message: Neighbour, frame: bytes, at: Port) -> None:
        state, address = self._state, message.target
        self._learn(message.source if message.solicits else address, message.src_mac)
        if not frames.is_group(message.dst_mac):
            target = state.station(message.dst_mac)
        elif not message.solicits or message.source.is_unspecified:  # an announcement, or a check for a duplicate
            target = None
        elif (target := state.ipv6_owner(address)) is None:
            if self._flooder.allow(at):
                self._tasks.spawn(self._flooder.flood(frame, at, lambda: state.ipv6_owner(address) is not None))
            return
        elif self._queries.in_vain(address):
            target = None
        if target is None:
            self._flooder.broadcast(frame, at)
        elif target.place != at:
            state.switches[target.switch].send(target.port, frame)

    def _learn(self, address: IPv6Address, mac: int) -> None:
        state = self._state
        self._queries.answered(address)
        if address.is_unspecified or address.is_multicast or state.ipv6.get(address) == mac:
            return
        if state.station(mac) and len(state.ipv6_of(mac)) < MAX_ADDRESSES_A_HOST:
            state.save_ipv6(address, mac)
