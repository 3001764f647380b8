"""The routes for users' entries and registers."""

import asyncio
from typing import Annotated, Any

from fastapi import FastAPI
from pydantic import Field, StrictInt

from controller.api.bodies import Body
from controller.entries import registers
from controller.entries.files import EntryFile
from controller.entries.tables import Source, Tables
from topo.inventory import Inventory


class File(Body):
    name: str = Field(description="For messages.")
    text: str


class Entries(Body):
    switches: list[str] | None = Field(None, fail_fast=True, description="By default, all.")
    entries: Annotated[list[dict[str, Any]], Field(fail_fast=True)] | File = Field(
        description="As in a file of entries, or such a file."
    )
    dry_run: bool = Field(False, description="Check, but change nothing.")


class Reset(Body):
    switches: list[str] | None = Field(None, fail_fast=True, description="By default, all.")
    name: str
    index: int | None = Field(None, description="By default, every cell.")
    dry_run: bool = Field(False, description="Check, but change nothing.")


class Cell(Reset):
    index: int
    value: StrictInt | str


def add_tables(app: FastAPI, tables: Tables, inventory: Inventory) -> None:
    async def source(order: Entries) -> Source:
        if isinstance(given := order.entries, File):
            return await asyncio.to_thread(EntryFile, given.name, given.text, inventory.switches)
        return given

    @app.get("/v1/tables/{switch:path}")
    async def show_entries(switch: str, name: str | None = None) -> list[dict[str, Any]]:
        """What the switch has in one table, counter or meter, or in all of the user's."""
        return await tables.read(switch, name)

    @app.post("/v1/tables/add")
    async def add_entries(order: Entries) -> dict[str, Any]:
        """Adds entries. In the answer, `pending` lists the switches that are down, and get them when they return."""
        return await tables.add(order.switches, await source(order), order.dry_run)

    @app.post("/v1/tables/delete")
    async def delete_entries(order: Entries) -> dict[str, Any]:
        """Deletes entries."""
        return await tables.delete(order.switches, await source(order), order.dry_run)

    @app.get("/v1/registers/{switch:path}")
    async def show_register(switch: str, name: str, index: int | None = None) -> list[int]:
        """The values of all cells of a register, or of one."""
        return await registers.show(tables, switch, name, index)

    @app.post("/v1/registers/set")
    async def set_register(order: Cell) -> dict[str, Any]:
        """Writes one cell of a register."""
        return await registers.write(tables, order.switches, order.name, order.index, order.value, order.dry_run)

    @app.post("/v1/registers/reset")
    async def reset_register(order: Reset) -> dict[str, Any]:
        """Sets a register or a counter to 0."""
        return await registers.reset(tables, order.switches, order.name, order.index, order.dry_run)
