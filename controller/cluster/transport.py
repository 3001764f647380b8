"""How controllers reach each other: TCP, unless a simulation brings its own way."""

import asyncio
import socket
from collections.abc import Callable
from typing import Protocol

from topo.errors import HitlessError, InputError

LINE_BYTES = 32 << 20

Accept = Callable[[asyncio.StreamReader, asyncio.StreamWriter], None]


class Transport(Protocol):
    async def listen(self, accept: Accept) -> tuple[str, Callable[[], None]]:
        """Returns the address that others are to connect to, and a function that stops the listening."""

    async def connect(self, address: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """Raises OSError if nobody listens there."""


class Tcp:
    def __init__(self, etcd: str, listen: tuple[str, int] | None = None) -> None:
        """By default it listens on a free port of the address from which this machine reaches `etcd`."""
        if listen and listen[0] in ("0.0.0.0", "::"):
            raise InputError("--peer is also what other controllers are told, so it needs a real address")
        self._etcd = etcd
        self._listen = listen

    async def listen(self, accept: Accept) -> tuple[str, Callable[[], None]]:
        host, port = self._listen or (_address_towards(self._etcd), 0)
        try:
            server = await asyncio.start_server(accept, host, port, limit=LINE_BYTES)
        except OSError as error:
            raise HitlessError(f"cannot listen for other controllers at {host}:{port}: {error.strerror}") from None
        return f"{host}:{server.sockets[0].getsockname()[1]}", server.close

    async def connect(self, address: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        host, _, port = address.rpartition(":")
        return await asyncio.open_connection(host.strip("[]"), int(port), limit=LINE_BYTES)


def _address_towards(address: str) -> str:
    """This machine's address on the way there. Connecting a UDP socket sends nothing."""
    host, _, port = address.rpartition(":")
    try:
        family, kind, _, _, target = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(target)
            return str(probe.getsockname()[0])
    except OSError as error:
        raise HitlessError(f"cannot tell how {address} is reached from here ({error.strerror}); give --peer") from None
