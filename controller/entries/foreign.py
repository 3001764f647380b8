"""Programs that are not built on Hitless's: they are loaded with their entries, and then left alone."""

import asyncio

from controller.entries.deployment import Deployment
from controller.entries.tables import Tables
from controller.network.state import NetworkState
from controller.p4rt.visitor import Visitor
from controller.store.base import Store
from topo.inventory import Inventory

AT_ONCE = 16


async def load(inventory: Inventory, deployment: Deployment) -> Tables:
    """No connection stays open. The result changes entries on demand, but neither stores nor restores them."""
    state, turns = NetworkState(inventory, Store()), asyncio.Semaphore(AT_ONCE)
    tables = Tables(state, deployment.programs)
    tables.start(deployment.entries)

    async def load_one(name: str) -> None:
        device, program = inventory.switches[name], deployment.programs[name]
        state.switches[name] = switch = Visitor(device, inventory.tls, program, state.wanted.at[name])
        async with turns:
            await switch.load(list((deployment.entries or {}).get(name, {})))

    await asyncio.gather(*map(load_one, inventory.switches))
    return tables
