"""Keeps one switch connected: arbitration, its stream, and reconnection. Its reconciler writes the entries."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial
from typing import Any, Protocol, TypeVar

from controller import timing
from controller.p4rt import errors
from controller.p4rt.errors import SWITCH_FAULTS, SwitchError
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.reconciler import Observer, Reconciler
from controller.p4rt.session import ENTER, FLOOD, INJECT, SEND, Dial, FlowCounts, Session
from controller.p4rt.switch import Key, State, Switch, WriteError, fail
from controller.p4rt.wanted import WantedAt
from topo.inventory import Device, Tls

log = logging.getLogger(__name__)
T = TypeVar("T")


class Listener(Observer, Protocol):
    async def may_serve(self) -> None:
        """Returns when it is safe to bring a switch into line with what this controller knows."""

    def on_packet(self, switch: str, port: int, frame: bytes) -> None: ...

    def on_app_packet(self, switch: str, port: int, frame: bytes) -> None: ...

    def on_digest(self, switch: str, name: str, fields: Any) -> None: ...

    def on_state(self, switch: "Client", was_down: bool) -> None: ...

    def on_packet_out_dropped(self, switch: str, reason: str) -> None: ...

    def on_stream_error(self, switch: str, message: str) -> None: ...


class Client(Switch):
    def __init__(
        self,
        device: Device,
        tls: Tls | None,
        pipeline: Pipeline,
        wanted: WantedAt,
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
        self.reconciler = Reconciler(device.name, wanted, listener)
        self._doubted = asyncio.Event()  # set when a read-back is due
        self._broken: asyncio.Future[str] | None = None
        self._terms = 0

    async def run(self, rank: int = 1) -> None:
        """Serves the switch until cancelled. `rank` is the upper half of the election id."""
        pause = timing.RECONNECT[0]
        while True:
            # The lower half grows after each term as primary, so that writes left over from that term are refused.
            election_id, terms = rank << 64 | self._terms + 1, self._terms
            try:
                async with Session(self._device, self._tls, self._pipeline, election_id, self._dial) as session:
                    try:
                        await self._serve(session)
                    finally:
                        self._disconnect(self.problem or "the connection was closed")
            except SWITCH_FAULTS as error:
                pause = timing.RECONNECT[0] if self._terms > terms else min(pause * 2, timing.RECONNECT[1])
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
        works = self._listen, self._reconcile, self._read_back
        tasks = [asyncio.create_task(self._guard(broken, work, session)) for work in works]
        try:
            raise SwitchError(await broken)
        finally:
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

    async def _reconcile(self, session: Session) -> None:
        await self._listener.may_serve()
        async with self._starts:
            await self.reconciler.start(session)
        if self._broken and self._broken.done():
            return
        self.session, self._terms = session, self._terms + 1
        self._become("up")
        await self.reconciler.keep_up(session)

    async def _read_back(self, session: Session) -> None:
        self._doubted.clear()
        while True:
            await self._doubted.wait()
            await self.reconciler.read_back(session)
            await asyncio.sleep(timing.READ_BACK_REST)
            self._doubted.clear()

    def _break(self, broken: asyncio.Future[str] | None, error: Exception) -> None:
        if broken and not broken.done():
            broken.set_result(cause := self._explain(error))
            self._disconnect(cause)
            self._become("down", cause)

    def _disconnect(self, cause: str) -> None:
        self.session = None
        self.reconciler.disconnected(cause)

    def _explain(self, error: Exception) -> str:
        return errors.explain(error, self._device)

    def _become(self, state: State, problem: str = "") -> None:
        if (state, problem) != (self.state, self.problem):
            was_down = self.state == "down"
            self.enter_state(state, problem)
            self._listener.on_state(self, was_down)

    def read_back(self) -> None:
        if self.session:
            self._doubted.set()

    def landed(self, keys: Collection[Key]) -> asyncio.Future[None]:
        if self.session:
            return self.reconciler.landed(keys)
        refusal: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        fail(refusal, WriteError(self.name, self.problem or "it is not connected", frozenset(keys), unsure=True))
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
