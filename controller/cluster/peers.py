"""Connections between controllers: lines of JSON, in order. Both ends prove that they can read etcd."""

import asyncio
import contextlib
import hmac
import itertools
import json
import logging
import secrets
from collections.abc import Callable
from functools import partial

from controller import clock, timing
from controller.cluster.transport import Accept, Transport
from controller.network.cluster import Message
from controller.store.base import encode
from controller.tasks import Tasks

log = logging.getLogger(__name__)

# Is given the sender's name and incarnation, which is the revision of etcd at which the sender became a member.
# If it starts a task, the result of that is sent back.
Handler = Callable[[str, int, Message], asyncio.Task[Message] | None]

BACKLOG_BYTES = 8 << 20  # towards a peer that does not read; past this, frames are dropped and writes refused
QUIET_ATTEMPTS = 30  # to connect, before a warning; they outlast the lease of a peer that has died
_BROKEN = (OSError, EOFError, ValueError, LookupError, TypeError)


def _proof(secret: str, role: str, challenge: str) -> str:
    return hmac.new(secret.encode(), f"{role} {challenge}".encode(), "sha256").hexdigest()


def _send(writer: asyncio.StreamWriter, message: Message) -> None:
    writer.write(encode(message).encode() + b"\n")


async def _receive(reader: asyncio.StreamReader) -> Message:
    message: Message = json.loads(await reader.readuntil())
    return message


async def _greet(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, secret: str, roles: tuple[str, str], about: Message
) -> Message:
    """Each end answers the other's challenge. `roles` is ours and theirs, so that no answer can be reflected."""
    challenge = secrets.token_hex(16)
    _send(writer, {"challenge": challenge})
    async with asyncio.timeout(timing.PEER_HELLO):
        _send(writer, {"proof": _proof(secret, roles[0], (await _receive(reader))["challenge"]), **about})
        hello = await _receive(reader)
    if not hmac.compare_digest(hello["proof"], _proof(secret, roles[1], challenge)):
        raise ConnectionError("not a member")
    return hello


def acceptor(secret: str, handler: Handler, tasks: Tasks) -> Accept:
    """What to do with each connection that another controller makes."""

    def answer(writer: asyncio.StreamWriter, number: int, reply: asyncio.Task[Message]) -> None:
        if not (reply.cancelled() or reply.exception() or writer.is_closing()):
            _send(writer, {"id": number, **reply.result()})

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(*_BROKEN, asyncio.LimitOverrunError):
            hello = await _greet(reader, writer, secret, ("server", "client"), {})
            while True:
                message = await _receive(reader)
                if reply := handler(hello["name"], hello["incarnation"], message):
                    reply.add_done_callback(partial(answer, writer, message["id"]))

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tasks.spawn(serve(reader, writer))

    return accept


class Peer:
    """Another controller, for as long as one membership of it lasts."""

    def __init__(self, address: str, incarnation: int, on_change: Callable[[], None]) -> None:
        self.incarnation = incarnation
        self._address = address
        self._on_change = on_change
        self._writer: asyncio.StreamWriter | None = None
        self._numbers = itertools.count()
        self._asked: dict[int, asyncio.Future[Message]] = {}

    @property
    def connected(self) -> bool:
        return self._writer is not None

    async def run(self, transport: Transport, secret: str, about: Message) -> None:
        for attempt in itertools.count():
            if attempt == QUIET_ATTEMPTS:
                log.warning("the controller at %s cannot be reached; it may need --peer", self._address)
            with contextlib.suppress(*_BROKEN, asyncio.LimitOverrunError):
                reader, writer = await transport.connect(self._address)
                try:
                    await _greet(reader, writer, secret, ("client", "server"), about)
                    self._writer = writer
                    self._on_change()
                    while True:
                        reply = await _receive(reader)
                        if (future := self._asked.get(reply["id"])) and not future.done():
                            future.set_result(reply)
                finally:
                    writer.transport.abort()
                    self._hang_up()
            await asyncio.sleep(0.2)

    def _hang_up(self) -> None:
        self._writer = None
        for future in self._asked.values():
            if not future.done():
                future.set_result({"error": "its controller has gone"})
        self._on_change()

    def tell(self, message: Message) -> bool:
        writer = self._writer
        if writer is None or writer.is_closing() or writer.transport.get_write_buffer_size() > BACKLOG_BYTES:
            return False
        _send(writer, message)
        return True

    def ask(self, message: Message, seconds: float) -> asyncio.Future[Message]:
        """Sends at once. The reply has an "error" if the peer fails to give one."""
        loop, number = asyncio.get_running_loop(), next(self._numbers)
        future: asyncio.Future[Message] = loop.create_future()
        if not self.tell({"id": number, **message}):
            future.set_result({"error": "its controller cannot be reached"})
            return future

        def expire() -> None:
            if not future.done():
                future.set_result({"error": "its controller does not answer"})

        def forget(_: object) -> None:
            alarm.close()
            del self._asked[number]

        self._asked[number], alarm = future, clock.Alarm(seconds, expire)
        future.add_done_callback(forget)
        return future
