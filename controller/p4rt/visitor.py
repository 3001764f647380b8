"""A switch whose program is not built on Hitless's. Each write has a connection of its own, so that between writes
the switch is free for the user's own controller."""

import asyncio
from collections.abc import Awaitable, Callable

from controller.p4rt import errors
from controller.p4rt.errors import SWITCH_FAULTS, SwitchError
from controller.p4rt.program import Program
from controller.p4rt.schema import GROUPS, SESSIONS
from controller.p4rt.session import Connection
from controller.p4rt.switch import Changes, Switch, WriteError
from controller.p4rt.writer import Writer
from topo.errors import HitlessError
from topo.inventory import Device, Tls

LOWEST_ELECTION_ID = 1
ATTEMPTS, PAUSE_SECONDS = 20, 0.05


class Visitor(Switch):
    def __init__(self, device: Device, tls: Tls | None, program: Program) -> None:
        self.name = device.name
        self.state = "up"
        self._device = device
        self._tls = tls
        self._program = program
        self._turn = asyncio.Lock()

    async def load(self, entries: Changes) -> None:
        """Replaces the switch's program, and so all of its entries."""

        async def load(connection: Connection, writer: Writer) -> None:
            await connection.push_pipeline()
            await writer.clear_replicas(
                {key: action for key, action in entries.items() if key[0] in (GROUPS, SESSIONS)}
            )
            await writer.write(entries)

        await self._visit(load, entries)

    def write(self, changes: Changes) -> asyncio.Future[None]:
        async def write(connection: Connection, writer: Writer) -> None:
            await connection.check_pipeline()
            writer.installed = {key: ("", ()) for key, action in changes.items() if action is None}
            await writer.write(changes)

        return asyncio.ensure_future(self._visit(write, changes))

    def send(self, port: int, frame: bytes) -> None:
        raise HitlessError(f"{self.name} runs a program that is not built on Hitless's, so it takes no packet-outs")

    def inject(self, frame: bytes) -> None:
        self.send(0, frame)

    async def _visit(self, work: Callable[[Connection, Writer], Awaitable[None]], changes: Changes) -> None:
        async with self._turn:
            for attempt in range(1, ATTEMPTS + 1):
                try:
                    async with Connection(self._device, self._tls, self._program, LOWEST_ELECTION_ID) as connection:
                        if not await connection.arbitrate():
                            raise SwitchError(errors.ANOTHER_PRIMARY)
                        return await work(connection, Writer(self.name, connection, lambda *_: None, self._explain))
                except SWITCH_FAULTS as error:
                    # The switch may not yet have noticed the end of the last visit.
                    if self._explain(error) != errors.ANOTHER_PRIMARY or attempt == ATTEMPTS:
                        raise WriteError(self.name, self._explain(error), frozenset(changes)) from None
                await asyncio.sleep(PAUSE_SECONDS)

    def _explain(self, error: Exception) -> str:
        return errors.explain(error, self._device)
