"""A switch of another domain. Its owner does the writing and sending."""

import asyncio
from collections.abc import Collection
from typing import Any

from controller import timing
from controller.cluster.peers import Peer
from controller.network.cluster import Message
from controller.p4rt.switch import Key, Switch, WriteError, fail
from controller.p4rt.wanted import Either, Want, WantedAt
from controller.store.etcd import EtcdStore


class RemoteSwitch(Switch):
    """Its owner hears of every change through the store. Only entries that are waited for are told to it directly."""

    local = False

    def __init__(self, name: str, wanted: WantedAt, store: EtcdStore) -> None:
        self.name = name
        self.peer: Peer | None = None
        self._wanted = wanted
        self._store = store

    def landed(self, keys: Collection[Key]) -> asyncio.Future[None]:
        landing: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def settle(reply: Message) -> None:
            if "error" in reply:
                failed = frozenset(map(_pair, reply["keys"]) if "keys" in reply else keys)
                full, unsure = reply.get("full", False), reply.get("unsure", True)
                fail(landing, WriteError(self.name, reply["error"], failed, full, unsure))
            elif not landing.done():
                landing.set_result(None)

        if self.peer:
            wanted = ((key, self._wanted.entries.get(key)) for key in keys)
            entries = [
                (key, *((want.usual, want.kept) if isinstance(want, Either) else (want,))) for key, want in wanted
            ]
            request = {"do": "write", "switch": self.name, "entries": entries, "puts": self._store.puts}
            self.peer.ask(request, timing.ANSWER + 1).add_done_callback(lambda reply: settle(reply.result()))
        else:
            settle({"error": "no controller owns it at present"})
        return landing

    def send(self, port: int, frame: bytes) -> None:
        if self.peer:
            self.peer.tell({"do": "send", "switch": self.name, "port": port, "frame": frame.hex()})

    def inject(self, frame: bytes) -> None:
        if self.peer:
            self.peer.tell({"do": "inject", "switch": self.name, "frame": frame.hex()})

    async def attended(self) -> bool:
        return self.peer is not None and "error" not in await self.peer.ask({"do": "ping"}, timing.PEER_PING)


def entries_in(request: Message) -> dict[Key, Want]:
    entries = (
        (_pair(key), [_pair(each) if each else None for each in actions]) for key, *actions in request["entries"]
    )
    return {key: Either(*actions) if len(actions) > 1 else actions[0] for key, actions in entries}


def _pair(item: Any) -> Key:
    return item[0], tuple(item[1])
