"""Reads requests' bodies, so that a large or wrong one costs little and does not hold up the controller."""

import asyncio
import json
from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel, ConfigDict, model_validator
from starlette.requests import ClientDisconnect

from controller import clock, timing
from topo.errors import InputError
from topo.formats.text import parse_json

MAX_VALUES = 2_000_000  # and keys; an update has about 25 for each flow
MAX_KEYS = 100  # of a body itself
LARGE_BYTES = 1 << 16


class Body(BaseModel):
    """Pydantic reports every fault that it finds. So a list in a body must say `fail_fast`, and keys are counted."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _few_keys(cls, given: object) -> object:
        if isinstance(given, dict) and len(given) > MAX_KEYS:
            raise ValueError(f"it has {len(given):,} keys, and may have only {', '.join(cls.model_fields)}")
        return given


class _Request(Request):
    async def json(self) -> Any:
        body = await self.body()
        try:
            return await asyncio.to_thread(_parse, body) if len(body) > LARGE_BYTES else _parse(body)
        except InputError as error:
            raise HTTPException(400, str(error)) from None


def _parse(body: bytes) -> object:
    try:
        return parse_json(body.decode(json.detect_encoding(body)), "the body", MAX_VALUES)
    except UnicodeError:
        raise InputError("the body is not UTF-8") from None


class Route(APIRoute):
    """Reads JSON as files are read. Large bodies take turns, so that many at once take no more memory than one."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def in_turn(given: Request) -> Response:
            request = _Request(given.scope, given.receive)
            if request.method != "POST" or int(request.headers["content-length"]) <= LARGE_BYTES:
                return await handle(request)
            async with request.app.state.large_body:
                try:
                    async with clock.timeout(timing.UPLOAD):
                        await request.body()
                except (TimeoutError, ClientDisconnect):
                    raise HTTPException(408, f"the body did not arrive within {timing.UPLOAD:g} s") from None
                return await handle(request)

        return in_turn
