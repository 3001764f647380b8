"""Serves the API on the controller's own loop."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Iterator

import uvicorn
from fastapi import FastAPI

from controller.api.app import make_app
from controller.api.events import Events
from controller.api.guard import is_loopback
from controller.core import Controller
from topo.errors import HitlessError, InputError

MAX_CONNECTIONS = 256


def bind(host: str, port: int, token: str | None) -> socket.socket:
    if not token and not is_loopback(host):
        raise InputError(f"{host} is not a loopback address, so the API needs a token: set HITLESS_TOKEN")
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]  # Python adds the address once more
        raise HitlessError(f"cannot listen at {host}:{port}: {reason}; choose another --api") from None


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the command's business."""
        yield


@contextlib.asynccontextmanager
async def serve(controller: Controller, listener: socket.socket, token: str | None = None) -> AsyncIterator[None]:
    """The listening socket stays open afterwards."""
    events, logger = Events(), logging.getLogger("controller")
    logger.addHandler(events)
    try:
        async with serve_app(make_app(controller, events, token or None), listener):
            yield
    finally:
        logger.removeHandler(events)


@contextlib.asynccontextmanager
async def serve_app(app: FastAPI, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        lifespan="off",
        proxy_headers=False,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=1,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener.dup()]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
