"""Programs that are not built on Hitless's: they are loaded with their entries, and then left alone."""

import asyncio
from collections.abc import Collection

from controller.entries.deployment import Deployment
from controller.entries.entry import QUEUES
from controller.entries.tables import Kept, Tables, written_as
from controller.network.state import NetworkState
from controller.p4rt.program import Program
from controller.p4rt.readback import read_rows
from controller.p4rt.session import Connection
from controller.p4rt.switch import Key
from controller.p4rt.visitor import Visitor
from controller.store.base import Store
from topo.inventory import Inventory

AT_ONCE = 16


class SharedTables(Tables):
    """The user's own controller may push a program and write entries at any time, so each change asks the switch."""

    async def programs(self, switches: Collection[str] | None) -> dict[str, Program]:
        for switch in await super().programs(switches):
            async with self.connected(switch):
                pass
        return await super().programs(switches)

    async def _check_program(self, switch: str, connection: Connection) -> None:
        connection.program = await connection.running_program()
        if connection.program is not self._programs[switch]:
            self._forget(
                switch, {name for name, _ in (*self._kept[switch], *self._listed[switch])} - {*QUEUES.values()}
            )
            visitor = self._state.switches[switch]
            assert isinstance(visitor, Visitor)
            self._programs[switch] = visitor.program = connection.program

    async def _catch_up(self, switch: str, names: set[str]) -> set[str]:
        schema, by_thrift = self._programs[switch].schema, set[str]()
        profiles = names & schema.profiles.keys() | {t.profile for t in schema.tables.values() if t.name in names}
        names = names | {
            name for t in schema.tables.values() if t.profile and t.profile in profiles for name in (t.name, t.profile)
        }
        names -= {*schema.only_settings, *schema.direct_counters}
        async with self.connected(switch) as connection:
            rows = await read_rows(connection, names, by_thrift)
        found = {key: self._unrounded(switch, key, action) for key, action, _ in rows}
        self._forget(switch, names)
        for key, action in found.items():
            table = schema.tables.get(key[0])
            if not (table and (table.const_entries if key[1] else table.const_default)):
                self._index(switch, key, Kept(f"{switch} {key}", action, None))
                self._declare(switch, key)
        return by_thrift

    def _forget(self, switch: str, names: set[str]) -> None:
        gone: list[Key] = [key for key in (*self._kept[switch], *self._listed[switch]) if key[0] in names]
        self._listed[switch] = {key: action for key, action in self._listed[switch].items() if key[0] not in names}
        for key in gone:
            self._index(switch, key, None)
            self._declare(switch, key)


async def load(inventory: Inventory, deployment: Deployment) -> Tables:
    """No connection stays open. The result changes entries on demand, but neither stores nor restores them."""
    state, turns = NetworkState(inventory, Store()), asyncio.Semaphore(AT_ONCE)
    tables = SharedTables(state, deployment.programs)
    tables.start(deployment.entries)

    async def load_one(name: str) -> None:
        device, program, wanted = inventory.switches[name], deployment.programs[name], state.wanted.at[name]
        state.switches[name] = switch = Visitor(device, inventory.tls, program, wanted)
        async with turns:
            await switch.load([*program.schema.listed, *map(written_as, (deployment.entries or {}).get(name, {}))])

    await asyncio.gather(*map(load_one, inventory.switches))
    return tables
