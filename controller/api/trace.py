"""The route for traces."""

import asyncio
from importlib import import_module
from typing import Any

from fastapi import FastAPI
from pydantic import Field

from controller.api.bodies import Body
from controller.core import Controller
from controller.entries.tables import Tables
from topo.errors import InputError
from topo.inventory import Inventory

SMALLEST_FRAME, LARGEST_FRAME = 14, 65535


class Question(Body):
    src: str = Field(description="A host's name or address.")
    dst: str | None = Field(None, description="A host, or any address.")
    match: str | None = Field(None, description="The kind of packet, such as tcp:80 or arp. By default, a ping.")
    frame: str | None = Field(None, description="A whole Ethernet frame in hex, in place of `match`.")


def add_trace(app: FastAPI, tables: Tables, inventory: Inventory, controller: Controller | None = None) -> None:
    """There is no `controller` under a program that is not built on Hitless's."""
    turn = asyncio.Lock()  # so that many traces at once take no more from the controller than one

    @app.post("/v1/trace")
    async def trace_packet(question: Question) -> dict[str, Any]:
        """Where such a packet would go, and why. Nothing is sent, and nothing changes."""
        if question.frame is not None and question.match is not None:
            raise InputError("give either a kind of packet or a frame, not both")
        frame = None if question.frame is None else _frame(question.frame)
        # It brings the embedded switch with it, which most controllers never need, and which takes a while to load.
        await asyncio.to_thread(import_module, "controller.trace.tracer")
        from controller.trace.tracer import surroundings, trace

        async with turn:
            around = surroundings(tables, inventory, controller)
            return await trace(around, question.src, question.dst, question.match, frame)


def _frame(text: str) -> bytes:
    try:
        frame = bytes.fromhex(text)
    except ValueError:
        raise InputError("a frame is given as pairs of hex digits, such as ffffffffffff0200000000010806...") from None
    if not SMALLEST_FRAME <= len(frame) <= LARGEST_FRAME:
        raise InputError(f"a frame has {SMALLEST_FRAME} to {LARGEST_FRAME} bytes, not {len(frame)}")
    return frame
