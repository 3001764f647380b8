"""A network with its controller in the benchmark's own process."""

import contextlib
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from controller.cli import trials
from controller.cli.service import tune_process
from controller.core import Controller
from controller.settings import Settings
from controller.store.sqlite import SqliteStore
from topo.graph import Topology
from topo.lab import Backend, Network, open_network


@contextlib.asynccontextmanager
async def in_process(
    topology: Topology, backend: Backend, settings: Settings | None = None, **options: Any
) -> AsyncIterator[tuple[Network, Controller]]:
    """A ready network, and a controller in this process that keeps a state file, as `hitless run` does.

    `options` are those of `open_network`.
    """
    tune_process(len(topology.switches))
    with tempfile.TemporaryDirectory() as folder:
        store = SqliteStore(Path(folder, "state.db"))
        async with (
            open_network(topology, backend, **options) as net,
            trials.controlled(net, settings, store) as controller,
        ):
            yield net, controller
