"""Keeps one switch connected: arbitration, the pipeline, its entries, and reconnection."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any, Protocol, TypeVar

from controller.p4rt import errors
from controller.p4rt.errors import SWITCH_FAULTS, SwitchError
from controller.p4rt.old_bmv2 import refuse_if_too_old
from controller.p4rt.pipeline import METERS, REPLICATION, Pipeline
from controller.p4rt.readback import read_managed
from controller.p4rt.schema import GROUPS, SESSIONS
from controller.p4rt.session import ENTER, FLOOD, INJECT, SEND, Dial, FlowCounts, Session
from controller.p4rt.switch import Action, Changes, Key, State, Switch, WriteError, fail
from controller.p4rt.writer import Writer
from topo.inventory import Device, Tls

log = logging.getLogger(__name__)
T = TypeVar("T")

RETRY_SECONDS = (0.1, 1.0)  # the first pause between attempts, and the longest


class Listener(Protocol):
    def corrections(self, switch: str, found: dict[Key, Action]) -> Changes:
        """What to write so that a switch with these entries has the right ones."""

    def users_entries(self, switch: str) -> Changes:
        """These say which of the user's tables are to be read."""

    async def may_serve(self) -> None:
        """Returns when it is safe to bring a switch into line with what this controller knows."""

    def on_packet(self, switch: str, port: int, frame: bytes) -> None: ...

    def on_app_packet(self, switch: str, port: int, frame: bytes) -> None: ...

    def on_digest(self, switch: str, name: str, fields: Any) -> None: ...

    def on_state(self, switch: "Client", was_down: bool) -> None: ...

    def on_batch(self, switch: str, updates: int, seconds: float) -> None: ...

    def on_packet_out_dropped(self, switch: str, reason: str) -> None: ...

    def on_stream_error(self, switch: str, message: str) -> None: ...


class Client(Switch):
    def __init__(
        self,
        device: Device,
        tls: Tls | None,
        pipeline: Pipeline,
        listener: Listener,
        starts: asyncio.Semaphore,
        dial: Dial,
    ) -> None:
        """`starts` bounds how many switches are given their pipeline and entries at one time."""
        self.name = device.name
        self._device = device
        self._tls = tls
        self._pipeline = pipeline
        self._listener = listener
        self._starts = starts
        self._dial = dial
        self.session: Session | None = None
        self._writer: Writer | None = None
        self._broken: asyncio.Future[str] | None = None
        self._terms = 0
        self.untouched: set[Key] = set()  # read-back puts the keys that it doubts here, and a write takes its own out

    async def run(self, rank: int = 1) -> None:
        """Serves the switch until cancelled. `rank` is the upper half of the election id."""
        pause = RETRY_SECONDS[0]
        while True:
            # The lower half grows after each term as primary, so that writes left over from that term are refused.
            election_id = rank << 64 | self._terms + 1
            try:
                async with Session(self._device, self._tls, self._pipeline, election_id, self._dial) as session:
                    try:
                        await self._serve(session)
                    finally:
                        self.session = self._writer = None
            except SWITCH_FAULTS as error:
                pause = RETRY_SECONDS[0] if self.state == "up" else min(pause * 2, RETRY_SECONDS[1])
                self._become("down", self._explain(error))
            except Exception:
                self._become("connecting", "the controller met a fault of its own, which its log describes")
                raise
            await asyncio.sleep(pause)

    async def _serve(self, session: Session) -> None:
        primary = await session.arbitrate()
        while not primary:
            self._become("down", errors.ANOTHER_PRIMARY)
            primary = await session.next_role()
        broken = self._broken = asyncio.get_running_loop().create_future()
        tasks = [asyncio.create_task(self._guard(broken, work, session)) for work in (self._listen, self._start)]
        try:
            raise SwitchError(await broken)
        finally:
            self._terms += self.state == "up"
            for task in tasks:
                task.cancel()

    async def _guard(
        self, broken: asyncio.Future[str], work: Callable[[Session], Awaitable[None]], session: Session
    ) -> None:
        try:
            await work(session)
        except SWITCH_FAULTS as error:
            self._break(broken, error)
        except Exception as error:
            if broken.done():
                raise
            broken.set_exception(error)

    async def _listen(self, session: Session) -> None:
        listener = self._listener
        session.on_app_packet = partial(listener.on_app_packet, self.name)
        session.on_digest = partial(listener.on_digest, self.name)
        while await session.next_role(
            partial(listener.on_packet, self.name), partial(listener.on_stream_error, self.name)
        ):
            pass
        raise SwitchError(errors.ANOTHER_PRIMARY)

    async def _start(self, session: Session) -> None:
        broken = self._broken
        writer = Writer(
            self.name,
            session,
            lambda updates, seconds: self._listener.on_batch(self.name, updates, seconds),
            lambda error: self._break(broken, error),
        )
        await self._listener.may_serve()
        async with self._starts:
            cookie = await session.cookie()
            if cookie != self._pipeline.cookie:
                if cookie:
                    log.warning("%s runs a pipeline that does not match; replacing it and its entries", self.name)
                await session.push_pipeline()
                if cookie is not None:
                    wanted = self._listener.corrections(self.name, {})
                    groups = (*REPLICATION, GROUPS, SESSIONS)
                    await writer.clear_replicas({key: action for key, action in wanted.items() if key[0] in groups})
            session.open_credit()
            if cookie is not None or self._listener.users_entries(self.name):  # else it is known to have none
                writer.installed = await self._read_entries(session, {})
            # What is wanted may change while it is being written, until the switch counts as up.
            while changes := self._listener.corrections(self.name, writer.installed):
                try:
                    await refuse_if_too_old(session, writer, changes)
                    await writer.write(changes)
                except WriteError as error:
                    if not error.full and not error.keys <= self._listener.users_entries(self.name).keys():
                        raise SwitchError(error.cause) from None
                    log.warning("%s", error)
                    break
        self.session, self._writer = session, writer
        self._become("up")

    def _break(self, broken: asyncio.Future[str] | None, error: Exception) -> str:
        cause = self._explain(error)
        if broken and not broken.done():
            broken.set_result(cause)
            self._writer = None
        return cause

    def _explain(self, error: Exception) -> str:
        return errors.explain(error, self._device)

    def _become(self, state: State, problem: str = "") -> None:
        if (state, problem) != (self.state, self.problem):
            was_down = self.state == "down"
            self.state, self.problem = state, problem
            self._listener.on_state(self, was_down)

    def write(self, changes: Changes) -> asyncio.Future[None]:
        if self.untouched:
            self.untouched.difference_update(changes)
        if self._writer:
            return self._writer.write(changes)
        refusal: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        fail(refusal, WriteError(self.name, self.problem or "it is not connected", frozenset(changes)))
        return refusal

    def send(self, port: int, frame: bytes) -> None:
        self._packet_out(SEND, port, frame)

    def inject(self, frame: bytes) -> None:
        self._packet_out(INJECT, 0, frame)

    def enter(self, port: int, frame: bytes, flood: bool = False) -> None:
        self._packet_out(FLOOD if flood else ENTER, port, frame)

    def _packet_out(self, how: int, port: int, frame: bytes) -> None:
        if self.session is None:
            self._listener.on_packet_out_dropped(self.name, "not_connected")
        elif not self.session.packet_out(how, port, frame):
            self._listener.on_packet_out_dropped(self.name, "outbox_full")

    async def read_entries(self) -> dict[Key, Action] | None:
        """What the switch has now. Meters cannot be listed cheaply, and count as they were written."""

        async def read(session: Session) -> dict[Key, Action]:
            await session.check_pipeline()
            return await self._read_entries(session, self._writer.installed if self._writer else {})

        return await self._ask(read)

    async def _read_entries(self, session: Session, written: dict[Key, Action]) -> dict[Key, Action]:
        meters = {key: action for key, action in written.items() if key[0] in METERS}
        users = await read_managed(session, self._listener.users_entries(self.name), written)
        return users | meters | await session.read_entries()

    def overwrite(self, changes: Changes, found: dict[Key, Action]) -> asyncio.Future[None]:
        """Writes changes to entries that were `found` to differ from what this client wrote."""
        for key in changes if self._writer else ():
            assert self._writer
            self._writer.installed.pop(key, None)
            if key in found:
                self._writer.installed[key] = found[key]
        return self.write(changes)

    async def read_flow_counters(self, non_tcp_cells: Iterable[int]) -> FlowCounts | None:
        return await self._ask(lambda session: session.read_flow_counters(non_tcp_cells))

    async def read_drops(self) -> dict[int, int] | None:
        return await self._ask(Session.read_drops)

    async def _ask(self, question: Callable[[Session], Awaitable[T]]) -> T | None:
        """None if the switch is not connected, or fails now."""
        session, broken = self.session, self._broken
        if session is None:
            return None
        try:
            return await question(session)
        except SWITCH_FAULTS as error:
            self._break(broken, error)
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task and task.cancelling():  # otherwise it was the call that was cancelled, by a closing channel
                raise
        return None
