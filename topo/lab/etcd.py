"""A throwaway etcd cluster on loopback."""

import asyncio
import os
import secrets
import shutil
import signal
import time
from asyncio.subprocess import Process
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

from topo.errors import HitlessError, InputError
from topo.lab.folders import scratch_folder
from topo.lab.processes import end, free_port, spawn

START_TIMEOUT = 30.0
_PREFIX = "hitless-etcd-"
_READY = b"ready to serve client requests"  # logged once the member has a leader; no certificate is needed to see it


class EtcdCluster:
    """Members are numbered from 0, in the order of `urls`."""

    def __init__(self, members: int, folder: Path, arguments: Sequence[str]) -> None:
        scheme = "https" if any(word.startswith(("--cert-file", "--auto-tls")) for word in arguments) else "http"
        self.urls = [f"{scheme}://127.0.0.1:{free_port()}" for _ in range(members)]
        self._peers = [f"http://127.0.0.1:{free_port()}" for _ in range(members)]
        self._folder, self._arguments = folder, arguments
        self._token = secrets.token_hex(8)
        self._running: dict[int, Process] = {}

    async def kill(self, member: int) -> None:
        """Ends a member as a crash would. Its data is kept."""
        if process := self._running.pop(self._checked(member), None):
            await end(process, grace=0)

    def freeze(self, member: int) -> None:
        """Silences a member without closing its connections, as a power cut would."""
        self._running[self._checked(member)].send_signal(signal.SIGSTOP)

    async def restart(self, member: int) -> None:
        """Starts a member again, and waits until it serves, unless too few run for that."""
        await self.kill(member)
        await self._launch(member)
        if len(self._running) > len(self.urls) // 2:
            await asyncio.gather(*map(self._wait_until_ready, self._running))

    async def _launch(self, member: int) -> None:
        options = {
            "name": f"m{member}",
            "data-dir": self._folder / f"m{member}",
            "listen-client-urls": self.urls[member],
            "advertise-client-urls": self.urls[member],
            "listen-peer-urls": self._peers[member],
            "initial-advertise-peer-urls": self._peers[member],
            "initial-cluster": ",".join(f"m{number}={url}" for number, url in enumerate(self._peers)),
            "initial-cluster-token": self._token,
        }
        # Settings meant for the machine's own etcd, and proxies, must not reach this one.
        env = {k: v for k, v in os.environ.items() if not k.startswith("ETCD_") and not k.lower().endswith("_proxy")}
        env["ETCD_UNSUPPORTED_ARCH"] = {"aarch64": "arm64"}.get(os.uname().machine, "")  # etcd 3.4 asks for this
        with self._log(member).open("wb") as log:
            argv = [f"--{name}={value}" for name, value in options.items()]
            self._running[member] = await spawn("etcd", *argv, *self._arguments, stdout=log, stderr=log, env=env)

    async def _wait_until_ready(self, member: int) -> None:
        process, deadline = self._running[member], time.monotonic() + START_TIMEOUT
        while True:
            ended, said = process.returncode is not None, self._log(member).read_bytes()
            if ended or time.monotonic() > deadline:
                lines = said.decode(errors="replace").strip().splitlines() or ["it printed nothing"]
                cause = lines[0] if b"Usage:" in said else lines[-1]
                raise HitlessError(f"etcd did not start: {cause}")
            if _READY in said:
                return
            await asyncio.sleep(0.02)

    def _log(self, member: int) -> Path:
        return self._folder / f"m{member}.log"

    def _checked(self, member: int) -> int:
        if not 0 <= member < len(self.urls):
            raise InputError(f"there is no etcd member {member}; they are 0 to {len(self.urls) - 1}")
        return member


@asynccontextmanager
async def private_etcd(members: int = 1, arguments: Sequence[str] = ()) -> AsyncIterator[EtcdCluster]:
    """Runs etcd until the block ends. Every member is given `arguments`; with --cert-file the URLs are https."""
    if members < 1:
        raise InputError("an etcd cluster needs at least one member")
    if not shutil.which("etcd"):
        raise HitlessError("etcd is not on PATH: install it with `apt install etcd-server` or `brew install etcd`")
    with scratch_folder(_PREFIX) as folder:
        cluster = EtcdCluster(members, folder, arguments)
        try:
            for member in range(members):
                await cluster._launch(member)
            await asyncio.gather(*map(cluster._wait_until_ready, range(members)))
            yield cluster
        finally:
            await asyncio.gather(*map(cluster.kill, range(members)))
