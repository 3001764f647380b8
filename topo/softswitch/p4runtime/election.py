"""Arbitration: of the clients with an open stream, the one with the highest election id is primary."""

import asyncio
import logging

from finsy.proto import U128, p4r, rpc_code
from grpc import StatusCode

from topo.softswitch.p4runtime.status import Refusal, invalid

log = logging.getLogger(__name__)

_MAX_CLIENTS = 16
_MAX_UNSENT = 16384


class Client:
    def __init__(self) -> None:
        self.election_id = 0
        self.outbox: asyncio.Queue[p4r.StreamMessageResponse | None] = asyncio.Queue()  # None ends the stream
        self.overflowed = False


class Election:
    """As on BMv2, roles are ignored, and the next client is promoted as soon as the primary leaves."""

    def __init__(self, device_id: int) -> None:
        self.device_id = device_id
        self._clients: dict[int, Client] = {}

    @property
    def primary(self) -> Client | None:
        return self._clients[max(self._clients)] if self._clients else None

    def permits(self, request: p4r.WriteRequest | p4r.SetForwardingPipelineConfigRequest) -> bool:
        """While no client has a stream, a request without an election id is let through."""
        if not self._clients:
            return not request.HasField("election_id")
        return U128.decode(request.election_id) == max(self._clients)

    def bid(self, client: Client, election_id: int) -> None:
        holder = self._clients.get(election_id)
        if holder is client:
            return
        if holder is not None:
            raise invalid(f"another client has election id {election_id}")
        before = self.primary
        if self._clients.get(client.election_id) is client:
            del self._clients[client.election_id]
        elif len(self._clients) >= _MAX_CLIENTS:
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, f"a switch takes at most {_MAX_CLIENTS} clients")
        client.election_id = election_id
        self._clients[election_id] = client
        self._announce([client] if self.primary is before else list(self._clients.values()))

    def leave(self, client: Client) -> None:
        if self._clients.get(client.election_id) is client:
            was_primary = client is self.primary
            del self._clients[client.election_id]
            if was_primary:
                self._announce(list(self._clients.values()))

    def send(self, message: p4r.StreamMessageResponse) -> None:
        """Sends to the primary; without one, the message is dropped."""
        if (client := self.primary) is None:
            return
        if client.outbox.qsize() < _MAX_UNSENT:
            client.outbox.put_nowait(message)
        elif not client.overflowed:
            client.overflowed = True
            log.warning("switch %d drops stream messages: its controller does not keep up", self.device_id)

    def _announce(self, clients: list[Client]) -> None:
        for client in clients:
            update = p4r.MasterArbitrationUpdate(device_id=self.device_id, election_id=U128.encode(max(self._clients)))
            primary = client is self.primary
            update.status.code = rpc_code.OK if primary else rpc_code.ALREADY_EXISTS
            update.status.message = "primary" if primary else "backup"
            client.outbox.put_nowait(p4r.StreamMessageResponse(arbitration=update))
