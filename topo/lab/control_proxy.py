"""The process that delays P4Runtime connections. It passes TCP's bytes on unread, so it suits any switch."""

import asyncio
import select
import selectors
from collections import deque
from typing import cast

from topo.lab.linux.channel import answer_parent

_BUFFER = memoryview(bytearray(1 << 16))  # every read is copied out at once, so all connections share it


class _Side(asyncio.BufferedProtocol):
    """One of the two connections that are joined. What it reads, and its end, reach `other` after the delay."""

    other: "_Side"

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._loop = asyncio.get_running_loop()
        self._flight: deque[tuple[float, bytes | None]] = deque()  # with times of arrival; None is the end

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return _BUFFER

    def buffer_updated(self, nbytes: int) -> None:
        self._send(bytes(_BUFFER[:nbytes]))

    def connection_lost(self, exc: Exception | None) -> None:
        self._send(None)

    def pause_writing(self) -> None:
        """A reader that hangs holds up its writer, as it does with no proxy."""
        self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self.other.transport.resume_reading()

    def _send(self, data: bytes | None) -> None:
        self._flight.append((self._loop.time() + self._seconds, data))
        if len(self._flight) == 1:
            self._loop.call_at(self._flight[0][0], self._arrive)

    def _arrive(self) -> None:
        now, due = max(self._loop.time(), self._flight[0][0]), []
        while self._flight and self._flight[0][0] <= now:
            due.append(self._flight.popleft()[1])
        if self._flight:
            self._loop.call_at(self._flight[0][0], self._arrive)
        if hasattr(self, "other") and not self.other.transport.is_closing():
            self.other.transport.write(b"".join(filter(None, due)))
            if due[-1] is None:
                self.other.transport.close()


class _ControllersSide(_Side):
    def __init__(self, seconds: float, address: str) -> None:
        super().__init__(seconds)
        self._address = address

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.transport.pause_reading()
        self._connecting = asyncio.create_task(self._connect())

    async def _connect(self) -> None:
        host, _, port = self._address.rpartition(":")
        switch = _Side(self._seconds)
        switch.other = self
        try:
            await self._loop.create_connection(lambda: switch, host, int(port))
        except OSError:
            self._loop.call_later(2 * self._seconds, self.transport.abort)
        else:
            self.other = switch
            self.transport.resume_reading()


class Proxy:
    def __init__(self) -> None:
        self._servers: list[asyncio.Server] = []

    async def listen(self, address: str, delay_ms: float) -> str:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: _ControllersSide(delay_ms / 1000, address), "127.0.0.1", 0)
        self._servers.append(server)
        return f"127.0.0.1:{server.sockets[0].getsockname()[1]}"

    async def serve(self) -> None:
        await (await answer_parent(self)).closed


class _FineSelector(selectors.DefaultSelector):
    """epoll rounds a timeout up to whole milliseconds, which would lengthen every delay."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout and not select.select([self], [], [], timeout)[0]:
            return []
        return super().select(timeout and 0)


if __name__ == "__main__":
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_FineSelector())) as runner:
        runner.run(Proxy().serve())
