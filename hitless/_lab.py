"""`hitless.Lab`: a network with its controller, driven by plain calls."""

import contextlib
import logging
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from controller.apps.client import Client
from controller.cli.lab_control import Controllers, File, prepare_lab, run_options
from controller.cli.labs import choose_backend
from hitless._arguments import checked
from hitless._loop import LOOP
from hitless._packets import Addresses, Inbox, Pattern, captured
from hitless._tracing import Sent, Trace
from topo.errors import HitlessError, InputError, unknown
from topo.formats import load_topology, python_file
from topo.formats.mininet_topo import from_topo, load_topo
from topo.graph import Host, Topology
from topo.lab import Backend, Network, Stream, access, open_network
from topo.lab.folders import scratch_folder
from topo.lab.options import Script
from topo.wiring import wire

T = TypeVar("T")
log = logging.getLogger(__name__)

LOGGED_ERROR = re.compile(r"^[\d:.]+ ERROR .*\n(?:Traceback.*\n(?: .*\n)*.*\n)?", re.MULTILINE)
LISTED_PACKETS = 5
SETTLE_SECONDS = 0.1  # of traffic before a block and after it, so that packets are under way throughout


@dataclass
class Traffic:
    """What happened to numbered packets. It is filled in when they stop."""

    sent: int
    received: int
    lost: int
    reordered: int
    doubled: int
    changed: int
    harmed: int  # the last four together
    longest_gap: float  # seconds with no arrival

    def __getattr__(self, name: str) -> Any:
        if name in self.__dataclass_fields__:
            raise HitlessError(f"the traffic still runs: read `{name}` after its `with` block")
        raise AttributeError(f"traffic has no count named {name!r}")


@checked
class Lab(Client):
    """Opens a network and its controller, and returns when they are ready. Use it in `with`, or `close` it.

    The arguments are those of `hitless lab`, and `topology` may also be a Mininet `Topo`. `backend` is "bmv2",
    "embedded" or "memory"; "auto" takes the first of them that can run here. `options` go to `hitless run`.
    """

    def __init__(
        self,
        topology: Any,
        *,
        pipeline: File | None = None,
        entries: File | Sequence[File] = (),
        app: File | None = None,
        backend: str = "auto",
        ipv6: bool = False,
        mtu: int | None = None,
        priority_queues: int | None = None,
        options: Sequence[str] = (),
    ) -> None:
        source, chosen = _read(topology, backend)
        arguments, deploy = run_options(pipeline, entries, app, options)
        foreign = prepare_lab(source, deploy, pipeline)
        self.backend: str = chosen
        self._open: Network | None = None
        self._sent = Sent()
        self._last_log: str | None = None  # once it is closed, and the file is gone
        with contextlib.ExitStack() as stack:
            stack.enter_context(LOOP.running())
            folder = stack.enter_context(scratch_folder(access.FOLDER_PREFIX))
            parts = contextlib.AsyncExitStack()
            stack.callback(lambda: LOOP.run(parts.aclose()))
            opening = open_network(source, chosen, ipv6=ipv6, mtu=mtu, priority_queues=priority_queues, foreign=foreign)
            net = LOOP.run(parts.enter_async_context(opening))
            controllers = Controllers(folder, arguments, deploy, warned=net.topology.notes)
            parts.push_async_callback(controllers.stop)
            assert net.survey
            LOOP.run(controllers.follow(net.survey))
            if controllers.deployment is None:
                raise InputError(f"{net.topology.name} has no switches")
            net.on_change = controllers.follow
            if net.pid:
                access.announce(folder, controllers.api, net.pid)
            [self._controller] = controllers.children.values()
            super().__init__(self._controller.api)
            self._controlled = controllers.deployment.pipeline is not None  # any other program is only loaded
            self._hosts = {host.name: host for host in net.topology.hosts}
            self._addresses = Addresses(net.topology.hosts)
            self._inboxes = {name: Inbox() for name in self._hosts}
            if self._controlled:
                self._await_hosts()
            for name, inbox in self._inboxes.items():
                LOOP.run(parts.enter_async_context(net.tap(name, inbox.arrived.append)))
            LOOP.run(net.start_tasks({"HITLESS_API": controllers.api}))
            self._open, self._stack = net, stack.pop_all()
        self.api: str = controllers.api

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends all that the lab started. Errors that the controller logged, such as an app's, go to stderr."""
        if self._open:
            self._open = None
            with self._stack:
                self._last_log = self.log()
                sys.stderr.writelines(LOGGED_ERROR.findall(self._last_log))

    def log(self) -> str:
        """The controller's log so far, with what an app has printed."""
        return self._controller.log.read_text(errors="replace") if self._last_log is None else self._last_log

    def ip(self, host: str) -> str:
        return self._host(host).ip

    def mac(self, host: str) -> str:
        return str(self._host(host).mac)

    def run(self, host: str, command: str | Sequence[str], timeout: float = 60.0) -> "subprocess.CompletedProcess[str]":
        """Runs a line for the shell, or a program and its arguments, on a Linux host. Hosts' names become addresses."""
        if (pid := self._net.pid) is None:
            raise HitlessError("hosts in memory run no commands: use the backend bmv2 or embedded")
        line = command if isinstance(command, str) else shlex.join(command)
        words = [line] if isinstance(command, str) or len(command) < 2 else command
        addresses = {name: each.ip for name, each in self._hosts.items()}
        argv = access.on_host(pid, host, words, addresses, self._net.inventory.switches)
        # Files, since a program that is left running with & would hold a pipe open.
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            process = subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True)
            try:
                process.wait(timeout)
            except subprocess.TimeoutExpired:
                raise HitlessError(f"`{line}` on {host} was stopped after {timeout:g} s") from None
            finally:
                if process.returncode is None:
                    os.killpg(process.pid, signal.SIGKILL)
                    process.wait()
            said = [os.pread(file.fileno(), file.tell(), 0).decode(errors="replace") for file in (out, err)]
        return subprocess.CompletedProcess(command, process.returncode, *said)

    # Packets

    def send(self, host: str, *packets: Any) -> None:
        """Sends scapy packets, or frames as bytes. An Ethernet header and addresses that are left out are filled in."""
        sender = self._host(host)
        frames = [frame for packet in packets for frame in self._addresses.frames(packet, sender)]
        LOOP.run(self._net.send(host, *frames))
        self._sent.add(host, frames)

    def expect(self, host: str, pattern: Pattern = None, timeout: float = 5.0) -> Any:
        """Takes and returns the first packet at the host that matches. Raises AssertionError if none comes.

        `pattern` is a scapy packet whose given fields must be equal, a layer such as `TCP`, or a function.
        """
        __tracebackhide__ = True
        inbox = self._inbox(host)
        if (packet := inbox.take(pattern, timeout)) is None:
            others = "".join(f"\n  {other.summary()}" for other in list(inbox.unclaimed)[-LISTED_PACKETS:])
            came = f"the last of the {len(inbox.unclaimed)} that did not match:{others}" if others else "nothing came"
            why = self._sent.explain(self._host(host), self._api)
            raise AssertionError(f"{host} did not get the expected packet in {timeout:g} s; {came}{why}")
        return packet

    def expect_none(self, host: str, pattern: Pattern = None, timeout: float = 0.5) -> None:
        """Raises AssertionError if a packet that matches is at the host, or comes in time."""
        __tracebackhide__ = True
        if (packet := self._inbox(host).take(pattern, timeout)) is not None:
            raise AssertionError(f"{host} got {packet.summary()}")

    def received(self, host: str, pattern: Pattern = None) -> list[Any]:
        """The packets at the host that match, without waiting. It forgets the others."""
        return self._inbox(host).take_all(pattern)

    def trace(self, host: str, packet: Any, match: str | None = None) -> Trace:
        """Where a packet from the host would go, and why. Nothing is sent. Print the result to read it.

        `packet` is one as for `send`; or a destination, for a ping or a packet of the class `match`.
        """
        if isinstance(packet, str):
            return Trace.ask(self._api, host, dst=packet, match=match)
        frames = list(self._addresses.frames(packet, self._host(host)))
        if len(frames) != 1:
            raise InputError(f"a trace follows one packet, and this stands for {len(frames)}")
        return Trace.ask(self._api, host, frame=frames[0], match=match)

    @contextlib.contextmanager
    def capture(self, a: str, b: str) -> Iterator[list[Any]]:
        """A list that fills with the frames on a link, both ways, as scapy packets, during a `with` block."""
        packets, tap = list[Any](), contextlib.AsyncExitStack()
        LOOP.run(tap.enter_async_context(self._net.tap_link(a, b, lambda *seen: packets.append(captured(*seen)))))
        try:
            yield packets
        finally:
            LOOP.run(tap.aclose())

    def ping(self, src: str, dst: str, timeout: float = 2.0) -> float | None:
        """Seconds until the reply, or None if there is none."""
        return LOOP.run(self._net.ping(src, dst, timeout))

    def pingall(self) -> list[tuple[str, str]]:
        """The pairs of hosts that got no reply."""
        return LOOP.run(self._net.pingall())

    @contextlib.contextmanager
    def traffic(self, src: str, dst: str, rate: float = 200, size: int = 200) -> Iterator[Traffic]:
        """Sends numbered UDP datagrams of `size` bytes, `rate` a second, for the length of a `with` block.

        It pings first, so that the counts tell of the flow's path and not of setting it up.
        """
        stream = Stream(src, dst, rate, (size, size))
        if src != dst and self.ping(src, dst) is not None and self._controlled:
            self.wait_until(lambda: (self._flow(src, dst) or {}).get("state") != "installing")
        counts, sending = object.__new__(Traffic), LOOP.run(self._net.start_traffic([stream]))
        try:
            time.sleep(SETTLE_SECONDS)
            yield counts
            time.sleep(SETTLE_SECONDS)
        finally:
            [tally] = LOOP.run(sending.stop())
            vars(counts).update({name: getattr(tally, name) for name in Traffic.__dataclass_fields__})

    # Faults

    def fail_link(self, a: str, b: str) -> None:
        """Cuts the link between two switches, or a host and its switch. The controller has to find that out."""
        LOOP.run(self._net.set_link(a, b, up=False))

    def restore_link(self, a: str, b: str) -> None:
        LOOP.run(self._net.set_link(a, b, up=True))

    def set_link(self, a: str, b: str, **settings: float | str | None) -> None:
        """Changes `bw`, `delay`, `loss`, `jitter` or `queue`, in Mininet's units. The other settings stay."""
        LOOP.run(self._net.change_link(a, b, **settings))

    def wait_until(self, condition: Callable[[], T], timeout: float = 10.0) -> T:
        """Returns the first true result of `condition`. Raises AssertionError if there is none in time."""
        __tracebackhide__ = True
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            if time.monotonic() > deadline:
                raise AssertionError(f"the condition is still {result!r} after {timeout:g} s")
            time.sleep(0.02)
        return result

    @property
    def _net(self) -> Network:
        if self._open is None:
            raise HitlessError("this lab is closed")
        return self._open

    def _host(self, name: str) -> Host:
        if name not in self._hosts:
            raise unknown("host", name, self._hosts)
        return self._hosts[name]

    def _inbox(self, host: str) -> Inbox:
        return self._inboxes[self._host(host).name]

    def _await_hosts(self) -> None:
        """The controller asks for the hosts as it starts. One that does not answer is learnt when it first sends."""
        with contextlib.suppress(AssertionError):
            self.wait_until(lambda: len(self.hosts()) >= len(self._hosts), timeout=3)


def _read(topology: Any, backend: str) -> tuple[Topology | Script, Backend]:
    """Mininet builds a Python file's network itself, with the file's own classes, unless the lab is in memory."""
    if isinstance(topology, str | os.PathLike):
        if file := python_file(os.fspath(topology)):
            chosen = choose_backend(backend, len(load_topo(*file).switches()), memory_will_do=True)
            if chosen != "memory":
                return Script(*file), chosen
        read = load_topology(os.fspath(topology))
    elif isinstance(topology, type) or not hasattr(topology, "nodeInfo"):
        raise InputError(f"a topology is a name such as ring:4, a file or a Mininet Topo object, not {topology!r}")
    else:
        read = from_topo(topology)
        for note in read.notes:
            log.warning("%s: %s", read.name, note)
    return wire(read), choose_backend(backend, len(read.switches), memory_will_do=True)
