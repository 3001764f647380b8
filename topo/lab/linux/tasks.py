"""Runs the tasks and scripts of a lab file. They end with the lab's PID namespace at the latest."""

import asyncio
import os
import signal
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from topo.conventions import Task
from topo.errors import HitlessError
from topo.lab.options import Options
from topo.lab.outputs import create_file
from topo.lab.processes import spawn

SCRIPT_TIMEOUT = 5.0  # seconds for a script to fill the tables, before it is taken for one that never ends
STOP_GRACE = 1.0


class Tasks:
    def __init__(self, pid_of: Callable[[str], int | None], options: Options, warn: Callable[[str], None]) -> None:
        """`pid_of` gives the shell of a host, and None for a switch."""
        self._pid_of, self._logs, self._warn = pid_of, options.logs, warn
        self._folder = options.conventions.folder if options.conventions else Path.cwd()
        self._running: list[asyncio.Task[None]] = []

    async def start(self, tasks: Sequence[Task], env: Mapping[str, str]) -> None:
        scripts = {}
        for number, task in enumerate(tasks, len(self._running) + 1):
            self._running.append(asyncio.create_task(self._run(task, number, env)))
            if task.node is None and not task.command.endswith("&"):
                scripts[self._running[-1]] = task.command
        if scripts:
            await asyncio.wait(scripts, timeout=SCRIPT_TIMEOUT)
        for script, command in scripts.items():
            if not script.done():
                self._warn(f"`{command}` is still running, so the switches may not have all of its entries yet")

    async def _run(self, task: Task, number: int, env: Mapping[str, str]) -> None:
        await asyncio.sleep(task.start)
        try:
            fault = await self._fault_of(task, number, env)
        except (HitlessError, OSError) as error:
            fault = str(error)
        if fault:
            self._warn(f"`{task.command}` failed{f' on {task.node}' if task.node else ''}: {fault}")

    async def _fault_of(self, task: Task, number: int, env: Mapping[str, str]) -> str | None:
        pid = self._pid_of(task.node) if task.node else None
        enter = ["nsenter", "--target", str(pid), "--net", "--mount"] if pid else []
        argv = [*enter, "sh", "-c", f'cd "$0" || exit\n{task.command.removesuffix("&")}', str(self._folder)]
        path = self._logs and create_file("logs", self._logs / f"task{number}.log", b"", set())
        with path.open("a+b") if path else tempfile.TemporaryFile() as output:
            process = await spawn(*argv, stdout=output, stderr=output, env={**os.environ, **env})
            try:
                status = await asyncio.wait_for(process.wait(), task.duration or None)
            except TimeoutError:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGTERM)
                    await asyncio.sleep(STOP_GRACE)
                    os.killpg(process.pid, signal.SIGKILL)
                return None
            output.seek(max(0, output.seek(0, os.SEEK_END) - 400))
            last_line = output.read().decode(errors="replace").strip().rpartition("\n")[2]
        return (last_line or f"it exited with {status}") + (f" (see {path})" if path else "") if status else None
