"""A switch whose program is not built on Hitless's. Each write has a connection of its own, so that between writes
the switch is free for the user's own controller."""

import asyncio
from collections.abc import Awaitable, Callable, Collection

from controller import timing
from controller.p4rt import errors
from controller.p4rt.errors import SWITCH_FAULTS, SwitchError
from controller.p4rt.program import Program
from controller.p4rt.reconciler import Reconciler
from controller.p4rt.session import Connection
from controller.p4rt.switch import Key, Switch, WriteError
from controller.p4rt.wanted import WantedAt
from topo.errors import HitlessError
from topo.inventory import Device, Tls

LOWEST_ELECTION_ID = 1
ATTEMPTS = 20


class Visitor(Switch):
    def __init__(self, device: Device, tls: Tls | None, program: Program, wanted: WantedAt) -> None:
        self.name = device.name
        self.state = "up"
        self._device = device
        self._tls = tls
        self.program = program
        self._wanted = wanted
        self._turn = asyncio.Lock()

    async def load(self, keys: Collection[Key]) -> None:
        """Replaces the switch's program, and so all of its entries with those under these keys."""
        await self._visit(keys, lambda connection, reconciler: reconciler.push(connection, keys), True)

    def landed(self, keys: Collection[Key]) -> asyncio.Future[None]:
        async def check(connection: Connection, reconciler: Reconciler) -> None:
            await connection.check_pipeline()
            reconciler.installed = {key: ("", ()) for key in keys if self._wanted.entries.get(key) is None}

        by_thrift = self._device.thrift and all(name in self.program.schema.only_settings for name, _ in keys)
        return asyncio.ensure_future(self._visit(keys, check, as_primary=not by_thrift))

    def send(self, port: int, frame: bytes) -> None:
        raise HitlessError(f"{self.name} runs a program that is not built on Hitless's, so it takes no packet-outs")

    def inject(self, frame: bytes) -> None:
        self.send(0, frame)

    async def _visit(
        self, keys: Collection[Key], first: Callable[[Connection, Reconciler], Awaitable[None]], as_primary: bool
    ) -> None:
        async with self._turn:
            for attempt in range(1, ATTEMPTS + 1):
                try:
                    async with Connection(self._device, self._tls, self.program, LOWEST_ELECTION_ID) as connection:
                        if as_primary and not await connection.arbitrate():
                            raise SwitchError(errors.ANOTHER_PRIMARY)
                        await first(connection, reconciler := Reconciler(self.name, self._wanted))
                        landed = reconciler.landed(keys)
                        await reconciler.write_dirty(connection)
                        return await landed
                except WriteError:
                    raise
                except SWITCH_FAULTS as error:
                    # The switch may not yet have noticed the end of the last visit.
                    if self._explain(error) != errors.ANOTHER_PRIMARY or attempt == ATTEMPTS:
                        raise WriteError(self.name, self._explain(error), frozenset(keys)) from None
                await asyncio.sleep(timing.VISIT_RETRY)

    def _explain(self, error: Exception) -> str:
        return errors.explain(error, self._device)
