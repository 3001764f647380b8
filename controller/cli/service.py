"""A controller as a long-running process: its log, its signals, and starting anew after a lost lease."""

import asyncio
import contextlib
import ctypes
import gc
import json
import logging
import signal
import socket
import sys
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from controller.api import server
from controller.api.app import make_tables_app
from controller.apps.app import App
from controller.apps.runtime import Runtime
from controller.cli.client import Api
from controller.cli.output import counted
from controller.cli.progress import describe
from controller.core import Controller
from controller.entries import foreign
from controller.entries.deployment import Deployment
from topo.errors import HitlessError, InputError
from topo.inventory import Inventory
from topo.lab.processes import allow_open_files

log = logging.getLogger("controller")

PROGRESS_SECONDS = 2.0


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": when, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(entry | ({"trace": self.formatException(record.exc_info)} if record.exc_info else {}))


def set_up_logging(as_json: bool) -> None:
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s.%(msecs)03d %(levelname)-7s %(message)s", "%H:%M:%S")
    handler.setFormatter(_JsonLines() if as_json else plain)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(logging.INFO)


def tune_process(switches: int) -> None:
    allow_open_files(1024 + 2 * switches)
    sys.setswitchinterval(0.0005)  # planning runs in a thread, and must soon give way to a packet-in
    # A collection stops everything, and a full one for long. An update of some hundred flows should need none.
    gc.set_threshold(50_000, 10, 100)


def _return_free_memory() -> None:
    """gRPC copies the program for each switch that starts, and glibc would keep that memory for good."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


async def serve_until_stopped(
    make: Callable[[], Controller], host: str, port: int, token: str | None, app: App | None = None
) -> None:
    with server.bind(host, port, token) as listener:
        stop = _stop_signal()
        runtime = Runtime(app, _own_api(listener)) if app is not None else None
        rejoining = False
        while not stop.is_set():
            controller = make()
            tune_process(len(controller.state.inventory.switches))
            controller.on_assembled = runtime.attach if runtime else None
            try:
                async with contextlib.AsyncExitStack() as stack:
                    # Starting may wait for other controllers, and a signal must end that too.
                    await _until(stop, stack.enter_async_context(controller))
                    if not stop.is_set():
                        await stack.enter_async_context(server.serve(controller, listener, token))
                        log.info("API and map at http://%s:%d", *listener.getsockname()[:2])
                        controller.tasks.spawn(_report_progress(controller))
                        await _until(stop, controller.cluster.expelled.wait())
            except HitlessError as error:
                if not rejoining or isinstance(error, InputError):
                    raise
                log.warning("%s; trying again", error)
                await asyncio.sleep(1)
            if controller.cluster.expelled.is_set():
                rejoining = True
                log.warning("this controller's lease ran out; joining anew")
    log.info("stopped; the switches keep forwarding")


async def load_and_serve(inventory: Inventory, deployment: Deployment, host: str, port: int, token: str | None) -> None:
    """For programs that are not built on Hitless's. All that goes on running is the API for their tables."""
    with server.bind(host, port, token) as listener:
        tables = await foreign.load(inventory, deployment)
        stop = _stop_signal()
        log.info("%s", deployment.remark)
        async with server.serve_app(make_tables_app(tables, inventory, deployment.remark, token or None), listener):
            log.info("API for `hitless table` at http://%s:%d", *listener.getsockname()[:2])
            await stop.wait()


def _own_api(listener: socket.socket) -> Api:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return Api(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")


def _stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def _until(stop: asyncio.Event, work: Awaitable[object]) -> None:
    """Waits for the work, which is cancelled if `stop` is set first."""
    working, stopping = asyncio.ensure_future(work), asyncio.ensure_future(stop.wait())
    stopping.add_done_callback(lambda _: working.cancel())
    try:
        await working
    except asyncio.CancelledError:
        if not stop.is_set():
            raise
    finally:
        stopping.cancel()


async def _report_progress(controller: Controller) -> None:
    started = looked = time.monotonic()
    last = ""
    while not controller.ready:
        await asyncio.sleep(0.1)
        if time.monotonic() - looked > PROGRESS_SECONDS:
            if (text := describe(controller.progress())) != last:
                log.info("starting: %s", text)
            looked, last = time.monotonic(), text
    state = controller.state
    seconds = time.monotonic() - started
    switches, links = counted(len(state.switches), "switch"), counted(len(state.all_links()), "link")
    _return_free_memory()
    log.info("ready after %.1f s: %s, %s", seconds, switches, links)
