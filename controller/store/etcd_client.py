"""Calls to an etcd cluster, through whichever member answers.

aetcd's own client knows one address and no TLS, so this uses its stubs.
"""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

import grpc
from aetcd import rpc

from controller import clock, timing
from controller.p4rt.session import open_channel
from controller.store.base import StoreFull
from topo.errors import HitlessError, InputError
from topo.inventory import Tls

OPERATIONS = 100  # in one transaction; etcd allows 128
PAGE_KEYS = 1000
FULL = "etcd is full (NOSPACE); compact and defragment it, then run `etcdctl alarm disarm`"
_PASSING = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.UNKNOWN)

T = TypeVar("T")


class NoQuorum(HitlessError):
    pass


class Compacted(HitlessError):
    """etcd has discarded the history that was asked for."""


class Item(NamedTuple):
    key: str  # without the network's prefix
    value: str | None  # None is a deletion
    created: int  # the revisions at which that happened
    modified: int


@dataclass(frozen=True)
class EtcdAccess:
    """`urls` is a comma-separated list of members. A path in them keeps one network's keys from another's."""

    urls: str
    tls: Tls | None = None
    user: str | None = None
    password: str = ""


async def with_retries(call: Callable[[], Awaitable[T]]) -> T:
    """Repeats a call for as long as an election may take."""
    deadline = clock.now() + timing.ELECTION
    while True:
        try:
            return await call()
        except (NoQuorum, Compacted):
            if clock.now() > deadline:
                raise
            await asyncio.sleep(0.1)


class EtcdClient:
    def __init__(self, access: EtcdAccess) -> None:
        self._access = access
        self._channels: dict[str, grpc.aio.Channel] = {}
        self._token: str | None = None
        self._logging_in = asyncio.Lock()
        self.addresses = []
        paths = set()
        for url in access.urls.split(","):
            parts = urlsplit(url.strip() if "//" in url else f"//{url.strip()}")
            try:
                host, port = parts.hostname, parts.port or 2379
            except ValueError:
                host = None
            if not host or parts.scheme not in ("", "http", "https") or parts.username:
                raise InputError(f"{url!r} is not an etcd address, such as http://127.0.0.1:2379")
            if parts.scheme == "https" and access.tls is None:
                raise InputError(f"{url} needs --etcd-ca, the certificate that signed etcd's")
            self.addresses.append(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
            paths.add(parts.path.strip("/"))
        if len(paths - {""}) > 1:
            raise InputError(f"the members in {access.urls} have different paths; a network has one")
        self.prefix = f"/hitless/{max(paths) or 'default'}/"

    async def close(self) -> None:
        for channel in self._channels.values():
            await channel.close()

    def _channel(self, address: str) -> grpc.aio.Channel:
        if address not in self._channels:
            self._channels[address] = open_channel(address, self._access.tls)
        return self._channels[address]

    async def _metadata(self, address: str) -> list[tuple[str, str]]:
        if self._access.user and self._token is None:
            async with self._logging_in:  # checking a password is slow by design, so calls share one token
                if self._token is None:
                    request = rpc.AuthenticateRequest(name=self._access.user, password=self._access.password)
                    self._token = (await rpc.AuthStub(self._channel(address)).Authenticate(request, timeout=3)).token
        # A member without a leader then refuses at once, and ends its watches.
        return [("hasleader", "true"), *([("token", self._token)] if self._token else [])]

    def _try_next_member(self, failed: str) -> None:
        if self.addresses[0] == failed:
            self.addresses.append(self.addresses.pop(0))

    def _note_failure(self, address: str, token: str | None, error: grpc.aio.AioRpcError) -> None:
        """Prepares the next attempt, or raises if none can succeed. `token` is the one held before this attempt."""
        details = error.details() or ""
        if "database space exceeded" in details:
            raise StoreFull(FULL) from None
        if "has been compacted" in details:
            raise Compacted(f"etcd at {address} was compacted while it was being read") from None
        if error.code() in _PASSING and "auth" not in details:
            self._try_next_member(address)
        elif token is None:
            raise HitlessError(f"etcd at {address} refuses: {details}") from None
        elif token == self._token:  # each version of etcd and kind of token has its own way to say that one is stale
            self._token = None

    async def _call(self, stub: Any, method: str, request: Any) -> Any:
        for _ in range(len(self.addresses) + 1):
            address, token = self.addresses[0], self._token
            try:
                options = {"timeout": timing.ETCD_CALL, "metadata": await self._metadata(address)}
                call = getattr(stub(self._channel(address)), method)
                if method != "LeaseKeepAlive":
                    return await call(request, **options)
                for response in [response async for response in call(iter([request]), **options)]:
                    return response
                detail = "it ended the call"
            except grpc.aio.AioRpcError as error:
                self._note_failure(address, token, error)
                detail = (error.details() or "").rpartition("last error: ")[2]
        raise NoQuorum(f"etcd at {self._access.urls} does not answer, or has no quorum ({detail})")

    async def snapshot(self, under: str = "") -> tuple[int, list[Item]]:
        """A revision, and the keys that then began with `under`. They are read page by page."""
        request, items = rpc.RangeRequest(**self._range(under), limit=PAGE_KEYS), []
        while True:
            page = await self._call(rpc.KVStub, "Range", request)
            items += [self._item(pair) for pair in page.kvs]
            request.revision = request.revision or page.header.revision
            if not page.more:
                return request.revision, items
            request.key = page.kvs[-1].key + b"\0"

    async def is_full(self) -> bool:
        response = await self._call(rpc.MaintenanceStub, "Alarm", rpc.AlarmRequest(action=rpc.AlarmRequest.GET))
        return any(alarm.alarm == rpc.NOSPACE for alarm in response.alarms)

    async def transact(self, created: dict[str, int], changes: dict[str, str | None], lease: int = 0) -> int | None:
        """Applies the changes if each key was `created` at that revision, 0 being absent. Returns the new revision."""
        request = rpc.TxnRequest()
        for key, revision in created.items():
            request.compare.add(key=self._key(key), target=rpc.Compare.CREATE, create_revision=revision)
        for key, value in changes.items():
            operation = request.success.add()
            if value is None:
                operation.request_delete_range.key = self._key(key)
            else:
                operation.request_put.MergeFrom(rpc.PutRequest(key=self._key(key), value=value.encode(), lease=lease))
        response = await self._call(rpc.KVStub, "Txn", request)
        return int(response.header.revision) if response.succeeded else None

    async def grant(self, seconds: int) -> int:
        return int((await self._call(rpc.LeaseStub, "LeaseGrant", rpc.LeaseGrantRequest(TTL=seconds))).ID)

    async def renew(self, lease: int) -> bool:
        """False if the lease has run out."""
        return bool((await self._call(rpc.LeaseStub, "LeaseKeepAlive", rpc.LeaseKeepAliveRequest(ID=lease))).TTL > 0)

    async def revoke(self, lease: int) -> None:
        await self._call(rpc.LeaseStub, "LeaseRevoke", rpc.LeaseRevokeRequest(ID=lease))

    async def watch(self, after: int) -> AsyncGenerator[list[Item], None]:
        """The changes after that revision, in whole transactions, until it raises a HitlessError.

        While nothing changes it yields an empty list now and then, so a watch that has gone silent is noticed.
        """
        address, token, call = self.addresses[0], self._token, None
        try:
            metadata = await self._metadata(address)
            token = self._token
            # The requests are an iterator because `call.write` never returns if the call ends while it connects.
            call = rpc.WatchStub(self._channel(address)).Watch(self._watch_requests(after), metadata=metadata)
            items: list[Item] = []
            while True:
                async with asyncio.timeout(timing.WATCH_QUIET + timing.ETCD_CALL):
                    response = await call.read()
                if response is grpc.aio.EOF:
                    break
                if response.compact_revision:
                    raise Compacted(f"etcd at {address} has discarded changes that this controller missed")
                if response.canceled:  # a stale token is reported so, as a lack of permission
                    self._token = None if token == self._token else self._token
                    raise HitlessError(f"etcd at {address} refuses a watch: {response.cancel_reason}")
                items += [self._item(event.kv, event.type == event.DELETE) for event in response.events]
                if not response.fragment:
                    yield items
                    items = []
        except grpc.aio.AioRpcError as error:
            self._note_failure(address, token, error)
        except TimeoutError:
            self._try_next_member(address)
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():  # gRPC also raises it for a call that it gave up
                raise
        finally:
            if call:
                call.cancel()
        raise NoQuorum(f"etcd at {self._access.urls} does not answer, or has no quorum")

    async def _watch_requests(self, after: int) -> AsyncIterator[Any]:
        create = rpc.WatchCreateRequest(**self._range(""), start_revision=after + 1, fragment=True)
        yield rpc.WatchRequest(create_request=create)
        while True:
            await asyncio.sleep(timing.WATCH_QUIET)
            yield rpc.WatchRequest(progress_request=rpc.WatchProgressRequest())

    def _item(self, pair: Any, deleted: bool = False) -> Item:
        key = pair.key.decode(errors="replace").removeprefix(self.prefix)
        value = None if deleted else pair.value.decode(errors="replace")
        return Item(key, value, pair.create_revision, pair.mod_revision)

    def _key(self, key: str) -> bytes:
        return (self.prefix + key).encode()

    def _range(self, under: str) -> dict[str, bytes]:
        first = self._key(under)
        return {"key": first, "range_end": first[:-1] + bytes([first[-1] + 1])}
