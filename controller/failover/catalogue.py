"""The stored bypasses of all controllers, indexed."""

from collections import defaultdict

from controller.failover.bypass import Bypass
from controller.network.model import Port
from controller.network.state import NetworkState
from controller.p4rt.switch import Action, Key
from controller.store.base import Record

KIND = "bypass"


class Catalogue:
    def __init__(self, state: NetworkState) -> None:
        self._state = state
        self.all: dict[int, Bypass] = {}  # by epoch
        self.armed: dict[Port, Bypass] = {}  # under both ends of the link
        self._at: dict[str, dict[int, Bypass]] = defaultdict(dict)
        state.on_record[KIND] = self._index
        for key, record in state.records[KIND].items():
            self._index(key, record)

    def save(self, bypass: Bypass) -> None:
        self._state.save((KIND, str(bypass.epoch)), bypass.record())

    def remove(self, bypass: Bypass) -> None:
        self._state.save((KIND, str(bypass.epoch)), None)

    def entries(self, switch: str) -> dict[Key, Action]:
        """What the switch should have."""
        entries: dict[Key, Action | None] = {}
        for bypass in self._at[switch].values():
            entries |= bypass.way()[switch] | (bypass.guards()[switch] if bypass.armed else {})
        return {key: action for key, action in entries.items() if action}

    def labels_at(self, port: Port) -> set[int]:
        """Those that are in use on the link at this port."""
        return {bypass.label for bypass in self._at[port[0]].values() if any(port in hop for hop in bypass.hops)}

    def _index(self, key: str, record: Record | None) -> None:
        if old := self.all.pop(int(key), None):
            for switch in old.path:
                del self._at[switch][old.epoch]
            for end in old.ends:
                if self.armed.get(end) is old:
                    del self.armed[end]
        if record and set((new := Bypass.load(record)).path) <= self._state.inventory.switches.keys():
            self.all[new.epoch] = new
            for switch in new.path:
                self._at[switch][new.epoch] = new
            if new.armed:
                self.armed |= dict.fromkeys(new.ends, new)
