"""The stored bypasses of all controllers, indexed, and the entries that each calls for in its phase."""

from collections import defaultdict

from controller.failover.bypass import Bypass
from controller.network.model import Port
from controller.network.state import NetworkState
from controller.p4rt.wanted import Entries
from controller.store.base import Record
from topo.errors import HitlessError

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

    async def save_first(self, bypass: Bypass) -> bool:
        """No switch hears of it until it is stored. False if it cannot be, and other controllers would not know."""
        name, store = (KIND, str(bypass.epoch)), self._state.store
        store.put(name, bypass.record())
        try:
            await store.flush()
        except HitlessError:
            if store.shared:  # a full disk is no reason to leave a link unprotected
                return False
        self._state.load(name, bypass.record())
        return True

    def remove(self, bypass: Bypass) -> None:
        self._state.save((KIND, str(bypass.epoch)), None)

    def through(self, switch: str) -> list[Bypass]:
        return list(self._at[switch].values())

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
        entries: Entries = {}
        if record and set((new := Bypass.load(record)).path) <= self._state.inventory.switches.keys():
            self.all[new.epoch], entries = new, new.way()
            for switch in new.path:
                self._at[switch][new.epoch] = new
            if new.phase == "armed":
                self.armed |= dict.fromkeys(new.ends, new)
                entries |= new.monitors()
        self._state.wanted.declare((KIND, key), entries)
        self._state.news.tell()
