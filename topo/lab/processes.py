"""Child processes that never outlive their parent, and what they need from the machine."""

import asyncio
import contextlib
import os
import resource
import shutil
import socket
import subprocess
from asyncio.subprocess import Process
from pathlib import Path
from typing import Any

from topo.errors import HitlessError


async def spawn(*argv: str | Path, **options: Any) -> Process:
    """Starts a child that Linux kills when the calling thread ends, however it ends.

    `options` are those of `subprocess.Popen`. Unless they say otherwise the child has no input and a session of its
    own, so that Ctrl-C reaches the parent only, which can then stop things in order.
    """
    command = [os.fspath(word) for word in argv]
    if not shutil.which(command[0], path=(options.get("env") or os.environ).get("PATH")):
        raise HitlessError(f"cannot run {command[0]}: there is no such program")
    # A wrapper, since running Python between fork and exec can deadlock beside gRPC's threads.
    if setpriv := shutil.which("setpriv"):
        unless_orphaned = f'[ "$PPID" = {os.getpid()} ] && exec "$@"'
        command = [setpriv, "--pdeathsig", "KILL", "/bin/sh", "-c", unless_orphaned, "sh", *command]
    options = {"stdin": subprocess.DEVNULL, "start_new_session": True, **options}
    return await asyncio.create_subprocess_exec(*command, **options)


async def end(process: Process, grace: float = 5.0) -> None:
    """Asks a child to stop, kills it after `grace` seconds, and waits until it is gone."""
    try:
        if grace:
            with contextlib.suppress(ProcessLookupError, TimeoutError):
                process.terminate()
                await asyncio.wait_for(process.wait(), grace)
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
    await process.wait()


def free_port() -> int:
    """A loopback TCP port that the kernel will hand to nobody else for a minute.

    It is left in TIME_WAIT, where only a server that asks for it by number with SO_REUSEADDR can take it. asyncio,
    gRPC and Go all set that option.
    """
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()
        return int(server.getsockname()[1])


def allow_open_files(count: int) -> None:
    """Raises the limit on open files to `count`, or as near as is allowed."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= count:
        return
    if hard != resource.RLIM_INFINITY and hard < count:
        count = hard
    with contextlib.suppress(ValueError, OSError):  # macOS has a further limit that it does not report
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
