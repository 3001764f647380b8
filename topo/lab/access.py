"""Ways into the hosts of a running Mininet lab from outside it: commands, and ports on the machine's loopback."""

import asyncio
import json
import logging
import os
import re
import socket
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from topo.errors import HitlessError, InputError, unknown
from topo.lab.folders import folders_in_use

log = logging.getLogger(__name__)

FOLDER_PREFIX = "hitless-lab-"
FORMAT = 1
_SHELL = b"mininet:"  # Mininet ends the command line of each node's shell with this and the node's name


class Address(NamedTuple):
    """Of a lab."""

    folder: Path
    pid: int


class Forward(NamedTuple):
    port: int
    host: str
    host_port: int

    @classmethod
    def parse(cls, text: str) -> "Forward":
        parts = re.fullmatch(r"([0-9]{1,5}):(.+):([0-9]{1,5})", text.strip())
        if not parts or not all(0 < int(parts[n]) < 2**16 for n in (1, 3)):
            raise InputError(f"--forward takes PORT:HOST:PORT, such as 8080:h1:80, not {text!r}")
        return cls(int(parts[1]), parts[2], int(parts[3]))


def announce(folder: Path, api: str, pid: int) -> None:
    """Lets `running_labs` find the lab whose hosts descend from `pid`."""
    (folder / "lab.json").write_text(json.dumps({"format": FORMAT, "api": api, "pid": pid}))


def running_labs() -> dict[str, Address]:
    """By the address of the API. Only root starts labs, so nobody else's word is taken for one."""
    labs = {}
    for folder in folders_in_use(FOLDER_PREFIX):
        with suppress(OSError, ValueError), (folder / "lab.json").open() as file:
            if os.fstat(file.fileno()).st_uid == 0 and (lab := json.load(file))["format"] == FORMAT:
                labs[lab["api"]] = Address(folder, lab["pid"])
    return labs


def shell_of(lab_pid: int, host: str) -> int:
    """The process that holds the host's namespaces."""
    children, shells = defaultdict[int, list[int]](list), dict[str, int]()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            children[int((process / "stat").read_bytes().rpartition(b")")[2].split()[1])].append(int(process.name))
    for pid in (family := [lab_pid]):
        family += children[pid]
        with suppress(OSError):
            last = Path(f"/proc/{pid}/cmdline").read_bytes().rstrip(b"\0").rpartition(b"\0")[2]
            if last.startswith(_SHELL):
                shells.setdefault(os.fsdecode(last.removeprefix(_SHELL)), pid)
    if host not in shells:
        raise unknown("host", host, sorted(shells))
    return shells[host]


def on_host(
    lab_pid: int, host: str, words: Sequence[str], addresses: Mapping[str, str], switches: Collection[str] = ()
) -> list[str]:
    """A command line that runs `words` on the host, in the current folder. It ends with the lab at the latest.

    A single word is a line for the shell. Hosts' names become their `addresses`, as at the prompt. On one of the
    `switches`, it runs beside their ports.
    """
    if len(words) == 1:
        words = ["bash", "-c", " ".join(addresses.get(word, word) for word in words[0].split(" "))]
    else:
        words = [addresses.get(word, word) for word in words]
    spaces = f"/proc/{lab_pid if host in switches else shell_of(lab_pid, host)}/ns"
    enter = ["nsenter", f"--net={spaces}/net", f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children"]
    return [*enter, "sh", "-c", 'cd "$0" && exec "$@"', os.getcwd(), *words]


@asynccontextmanager
async def forwarding(forward: Forward, find: Callable[[str], tuple[int, str | None]]) -> AsyncIterator[None]:
    """`find` gives a host's shell and its address. A server there may listen at that, or on the host's loopback."""
    connections: set[asyncio.Task[None]] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            far_reader, far_writer = await _connect(*find(forward.host), forward.host_port)
        except (HitlessError, OSError) as error:
            cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
            log.warning("--forward %d:%s:%d: %s", *forward, cause)
            writer.close()
            return
        try:
            with suppress(OSError):
                await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))
        finally:
            writer.close()
            far_writer.close()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connections.add(task := asyncio.create_task(serve(reader, writer)))
        task.add_done_callback(connections.discard)

    try:
        server = await asyncio.start_server(accept, "127.0.0.1", forward.port)
    except OSError as error:
        raise HitlessError(f"--forward cannot listen at port {forward.port}: {os.strerror(error.errno or 0)}") from None
    try:
        yield
    finally:
        server.close()
        for task in connections:
            task.cancel()


async def _connect(pid: int, ip: str | None, port: int) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    from topo.lab.linux.namespaces import inside

    with inside(pid):
        sock = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        await asyncio.get_running_loop().sock_connect(sock, (ip or "127.0.0.1", port))
    except OSError:
        sock.close()
        if ip:
            return await _connect(pid, None, port)
        raise
    return await asyncio.open_connection(sock=sock)


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    while data := await reader.read(1 << 16):
        writer.write(data)
        await writer.drain()
    writer.write_eof()
