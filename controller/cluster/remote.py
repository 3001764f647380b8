"""A switch of another domain. Its owner does the writing and sending."""

import asyncio
from typing import Any

from controller.cluster.peers import Peer
from controller.network.cluster import Message
from controller.p4rt.session import ANSWER_SECONDS
from controller.p4rt.switch import Changes, Key, Switch, WriteError, fail

PING_SECONDS = 0.2


class RemoteSwitch(Switch):
    local = False

    def __init__(self, name: str) -> None:
        self.name = name
        self.peer: Peer | None = None

    def write(self, changes: Changes) -> asyncio.Future[None]:
        written: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def settle(reply: Message) -> None:
            if written.done():
                return
            if "error" in reply:
                keys = frozenset(map(_pair, reply["keys"]) if "keys" in reply else changes)
                full, unsure = reply.get("full", False), reply.get("unsure", True)
                fail(written, WriteError(self.name, reply["error"], keys, full, unsure))
            else:
                written.set_result(None)

        if self.peer:
            request = {"do": "write", "switch": self.name, "changes": list(changes.items())}
            self.peer.ask(request, ANSWER_SECONDS + 1).add_done_callback(lambda reply: settle(reply.result()))
        else:
            settle({"error": "no controller owns it at present"})
        return written

    def send(self, port: int, frame: bytes) -> None:
        if self.peer:
            self.peer.tell({"do": "send", "switch": self.name, "port": port, "frame": frame.hex()})

    def inject(self, frame: bytes) -> None:
        if self.peer:
            self.peer.tell({"do": "inject", "switch": self.name, "frame": frame.hex()})

    async def attended(self) -> bool:
        return self.peer is not None and "error" not in await self.peer.ask({"do": "ping"}, PING_SECONDS)


def changes_in(request: Message) -> Changes:
    return {_pair(key): _pair(action) if action else None for key, action in request["changes"]}


def _pair(item: Any) -> Key:
    return item[0], tuple(item[1])
