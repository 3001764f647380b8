"""Making and entering Linux namespaces, and running `ip` and `tc` in them."""

import asyncio
import ctypes
import os
import signal
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

from topo.errors import HitlessError

_NEW_MOUNTS, _NEW_PIDS, _NEW_NETWORK = 0x20000, 0x20000000, 0x40000000
_RECURSIVE_SLAVE, _RECURSIVE_BIND = 0x4000 | 0x80000, 0x4000 | 0x1000
_CGROUPS = b"/sys/fs/cgroup"
_SET_PARENT_DEATH_SIGNAL = 1

_holders: "list[subprocess.Popen[bytes]]" = []  # each ends when its pipe is closed
_libc = ctypes.CDLL(None, use_errno=True)  # os.unshare and os.setns need Python 3.12


def isolate(private_fd: int, own_network: bool) -> None:
    """Returns in a grandchild, inside new namespaces. All that it starts is killed when it or its forebears end.

    Only the grandchild keeps `private_fd`. There must be no threads yet.
    """
    _call("unshare", _NEW_MOUNTS | _NEW_PIDS | (_NEW_NETWORK if own_network else 0))
    _call("mount", None, b"/", None, ctypes.c_ulong(_RECURSIVE_SLAVE), None)  # before any other mount
    _fork_and_wait(private_fd)
    _call("prctl", _SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
    _call("mount", b"proc", b"/proc", b"proc", ctypes.c_ulong(0), None)
    if own_network:
        _mount_sysfs()
    _fork_and_wait(private_fd)  # process 1 stays behind to reap orphans


def _mount_sysfs() -> None:
    cgroups = os.open(_CGROUPS, os.O_PATH) if os.path.ismount(_CGROUPS) else None
    _call("mount", b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None)
    if cgroups is not None:  # for Mininet's CPULimitedHost
        _libc.mount(f"/proc/self/fd/{cgroups}".encode(), _CGROUPS, None, ctypes.c_ulong(_RECURSIVE_BIND), None)
        os.close(cgroups)


@cache
def hold_namespace(new: bool) -> int:
    """A process that stays in a new network namespace, or in this one, until ours ends, however that ends.

    Our own pid would not do for this one, since our main thread visits others.
    """
    holder = subprocess.Popen(["mnexec", "-dn" if new else "-d", "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    _holders.append(holder)
    assert holder.stdin and holder.stdout
    os.write(holder.stdin.fileno(), b"\n")
    if not holder.stdout.readline():
        raise HitlessError("cannot make a namespace for the lab's links")
    return holder.pid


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


def run_batch(tool: str, commands: Iterable[str], pid: int | None = None, *, check: bool = True) -> str:
    """Runs many commands in one `ip` or `tc`, in the namespace of `pid`. Without `check`, failures are passed over."""
    if not (script := "".join(f"{command}\n" for command in commands)):
        return ""
    with inside(pid) if pid else nullcontext():
        argv = [tool, "-batch", "-"] if check else [tool, "-force", "-batch", "-"]
        done = subprocess.run(argv, input=script, capture_output=True, text=True, start_new_session=True)
    if check and done.returncode:
        cause, _, line = done.stderr.strip().rpartition("Command failed -:")
        command = script.splitlines()[int(line) - 1] if line.isdigit() else "-batch"
        raise HitlessError(f"`{tool} {command}` failed: {cause.strip() or line}")
    return done.stdout


async def batch(tool: str, commands: Iterable[str], pid: int | None = None, *, check: bool = True) -> str:
    listed = list(commands)
    return await asyncio.to_thread(run_batch, tool, listed, pid, check=check) if listed else ""


def _fork_and_wait(private_fd: int) -> None:
    if child := os.fork():
        os.close(private_fd)
        while os.wait()[0] != child:
            pass
        os._exit(0)


def _call(function: str, *args: object) -> None:
    if getattr(_libc, function)(*args):
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")
