"""Calls to an etcd cluster, through whichever member answers.

aetcd's own client knows one address and no TLS, so this uses its stubs.
"""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import grpc
from aetcd import rpc

from controller.p4rt.session import open_channel
from topo.errors import HitlessError, InputError
from topo.inventory import Tls

CALL_SECONDS = 1.0
_PASSING = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.UNKNOWN)


class NoQuorum(HitlessError):
    pass


@dataclass(frozen=True)
class EtcdAccess:
    """`urls` is a comma-separated list of members. A path in them keeps one network's keys from another's."""

    urls: str
    tls: Tls | None = None
    user: str | None = None
    password: str = ""


class EtcdClient:
    def __init__(self, access: EtcdAccess) -> None:
        self._access = access
        self._channels: dict[str, grpc.aio.Channel] = {}
        self._token: str | None = None
        self._watching: Any = None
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
            request = rpc.AuthenticateRequest(name=self._access.user, password=self._access.password)
            self._token = (await rpc.AuthStub(self._channel(address)).Authenticate(request, timeout=3)).token
        # A member without a leader then refuses at once, and ends its watches.
        return [("hasleader", "true"), *([("token", self._token)] if self._token else [])]

    def _note_failure(self, address: str, error: grpc.aio.AioRpcError) -> None:
        if error.code() == grpc.StatusCode.UNAUTHENTICATED and self._token:
            self._token = None
        elif error.code() not in _PASSING or "auth" in (error.details() or ""):
            raise HitlessError(f"etcd at {address} refuses: {error.details()}") from None
        elif self.addresses[0] == address:
            self.addresses.append(self.addresses.pop(0))
            if self._watching:  # a member that has frozen would leave the watch silent for good
                self._watching.cancel()

    async def _call(self, stub: Any, method: str, request: Any) -> Any:
        for _ in range(len(self.addresses) + 1):
            address = self.addresses[0]
            try:
                options = {"timeout": CALL_SECONDS, "metadata": await self._metadata(address)}
                call = getattr(stub(self._channel(address)), method)
                if method != "LeaseKeepAlive":
                    return await call(request, **options)
                return [response async for response in call(iter([request]), **options)][0]  # noqa: RUF015
            except grpc.aio.AioRpcError as error:
                self._note_failure(address, error)
                detail = (error.details() or "").rpartition("last error: ")[2]
        raise NoQuorum(f"etcd at {self._access.urls} does not answer, or has no quorum ({detail})")

    async def snapshot(self) -> Any:
        return await self._call(rpc.KVStub, "Range", rpc.RangeRequest(**self._all_keys()))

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

    async def watch(self, after: int) -> AsyncIterator[Any]:
        """Responses from after that revision on, until the member fails."""
        address = self.addresses[0]
        try:
            metadata = await self._metadata(address)
            if address != self.addresses[0]:
                return
            call = self._watching = rpc.WatchStub(self._channel(address)).Watch(metadata=metadata)
            create = rpc.WatchCreateRequest(**self._all_keys(), start_revision=after + 1)
            await call.write(rpc.WatchRequest(create_request=create))
            try:
                while (response := await call.read()) is not grpc.aio.EOF:
                    yield response
            finally:
                call.cancel()
        except grpc.aio.AioRpcError as error:
            self._note_failure(address, error)
        except (asyncio.CancelledError, asyncio.InvalidStateError):
            if (task := asyncio.current_task()) and task.cancelling():  # and not only the call
                raise

    def _key(self, key: str) -> bytes:
        return (self.prefix + key).encode()

    def _all_keys(self) -> dict[str, bytes]:
        return {"key": self.prefix.encode(), "range_end": self.prefix[:-1].encode() + b"0"}  # "0" follows "/"
