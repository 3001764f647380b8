"""Making and entering Linux namespaces, and running `ip` and `tc` in them."""

import asyncio
import ctypes
import os
import signal
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from topo.errors import HitlessError

_NEW_MOUNTS, _NEW_PIDS, _NEW_NETWORK = 0x20000, 0x20000000, 0x40000000
_RECURSIVE_SLAVE = 0x4000 | 0x80000
_SET_PARENT_DEATH_SIGNAL = 1

_libc = ctypes.CDLL(None, use_errno=True)  # os.unshare and os.setns need Python 3.12


def isolate(private_fd: int) -> None:
    """Returns in a grandchild, inside new namespaces. All that it starts is killed when it or its forebears end.

    Only the grandchild keeps `private_fd`. There must be no threads yet.
    """
    _call("unshare", _NEW_MOUNTS | _NEW_NETWORK | _NEW_PIDS)
    _call("mount", None, b"/", None, ctypes.c_ulong(_RECURSIVE_SLAVE), None)  # before any other mount
    _fork_and_wait(private_fd)
    _call("prctl", _SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
    _call("mount", b"proc", b"/proc", b"proc", ctypes.c_ulong(0), None)
    _call("mount", b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None)
    _fork_and_wait(private_fd)  # process 1 stays behind to reap orphans


@contextmanager
def inside(pid: int) -> Iterator[None]:
    """Puts this thread in a process's network namespace. Sockets made meanwhile stay there. Never await inside."""
    with open("/proc/thread-self/ns/net", "rb", 0) as home, open(f"/proc/{pid}/ns/net", "rb", 0) as away:
        _call("setns", away.fileno(), _NEW_NETWORK)
        try:
            yield
        finally:
            _call("setns", home.fileno(), _NEW_NETWORK)


def set_sysctl(key: str, value: int) -> None:
    Path("/proc/sys/net", key).write_text(str(value))


def set_ipv6(interface: str, on: bool) -> None:
    if Path("/proc/sys/net/ipv6").exists():
        set_sysctl(f"ipv6/conf/{interface}/disable_ipv6", int(not on))
    elif on:
        raise HitlessError("this machine's kernel has no IPv6; was it started with ipv6.disable=1?")


async def batch(tool: str, commands: Iterable[str], pid: int | None = None, *, check: bool = True) -> str:
    """Runs many commands in one `ip` or `tc`, in the namespace of `pid`. Without `check`, failures are passed over."""
    script = "".join(f"{command}\n" for command in commands)

    def run() -> str:
        with inside(pid) if pid else nullcontext():
            argv = [tool, "-batch", "-"] if check else [tool, "-force", "-batch", "-"]
            done = subprocess.run(argv, input=script, capture_output=True, text=True, start_new_session=True)
        if check and done.returncode:
            cause, _, line = done.stderr.strip().rpartition("Command failed -:")
            command = script.splitlines()[int(line) - 1] if line.isdigit() else "-batch"
            raise HitlessError(f"`{tool} {command}` failed: {cause.strip() or line}")
        return done.stdout

    return await asyncio.to_thread(run) if script else ""


def _fork_and_wait(private_fd: int) -> None:
    if child := os.fork():
        os.close(private_fd)
        while os.wait()[0] != child:
            pass
        os._exit(0)


def _call(function: str, *args: object) -> None:
    if getattr(_libc, function)(*args):
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")
