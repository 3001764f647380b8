"""The routes for users' entries."""

from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel, ConfigDict, Field

from controller.entries.files import EntryFile
from controller.entries.tables import Source, Tables
from topo.inventory import Inventory


class File(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str = Field(description="For messages.")
    text: str


class Entries(BaseModel):
    model_config = ConfigDict(extra="forbid")

    switches: list[str] | None = Field(None, description="By default, all.")
    entries: list[dict[str, Any]] | File = Field(description="As in a file of entries, or such a file.")
    dry_run: bool = Field(False, description="Check, but change nothing.")


def add_tables(app: FastAPI, tables: Tables, inventory: Inventory) -> None:
    def source(order: Entries) -> Source:
        given = order.entries
        return EntryFile(given.name, given.text, inventory.switches) if isinstance(given, File) else given

    @app.get("/v1/tables/{switch:path}")
    async def show_entries(switch: str, name: str | None = None) -> list[dict[str, Any]]:
        """What the switch has in one table, counter or meter, or in all of the user's."""
        return await tables.read(switch, name)

    @app.post("/v1/tables/add")
    async def add_entries(order: Entries) -> dict[str, Any]:
        """`pending` lists the switches that are down, and will get the change when they return."""
        return await tables.add(order.switches, source(order), order.dry_run)

    @app.post("/v1/tables/delete")
    async def delete_entries(order: Entries) -> dict[str, Any]:
        return await tables.delete(order.switches, source(order), order.dry_run)
