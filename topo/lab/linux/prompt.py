"""Mininet's prompt, bound to a lab. It keeps count of failed commands, so that a script has an exit status."""

import asyncio
import logging
import re
import signal
import sys
import termios
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from topo.errors import HitlessError, InputError, unknown
from topo.lab.linux import iperf
from topo.lab.linux.host import INTERFACE
from topo.lab.linux.nodes import last_status  # which must be imported ahead of Mininet
from topo.lab.linux.rig import LinuxRig
from topo.lab.rig import PING_TIMEOUT, Shell

# isort: split
from mininet.cli import CLI
from mininet.log import lg, output

T = TypeVar("T")
INTERRUPTED = 130
IPERF_SECONDS = 5


def run_prompt(rig: LinuxRig, loop: asyncio.AbstractEventLoop, shell: Shell, script: str | None) -> int:
    """Must run in the main thread, while `loop` runs in another."""
    lg.setLogLevel("output")
    lg.handlers[0].setStream(sys.stdout)
    lg.propagate = False
    prompt = Prompt(rig, loop, shell)
    lg.addFilter(prompt.note_errors)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        if script is None and sys.stdin.isatty():
            prompt.interact()
            return 0
        prompt.run_lines(sys.stdin if script is None else script.splitlines())
        return 1 if prompt.failed else 0
    except KeyboardInterrupt:
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGINT, previous)
        lg.removeFilter(prompt.note_errors)
        sys.stdout.flush()


class Prompt(CLI):  # type: ignore[misc]
    def __init__(self, rig: LinuxRig, loop: asyncio.AbstractEventLoop, shell: Shell) -> None:
        self.failed = False
        self._rig, self._loop, self._shell = rig, loop, shell
        self._interactive = False
        rig.mininet.iperf = self._iperf  # for `py net.iperf()` as well
        rig.mininet.configLinkStatus = self._set_link
        super().__init__(rig.mininet, script="-")  # with a script it returns at once, by way of do_source

    def interact(self) -> None:
        self._interactive = True
        history = Path.home() / ".mininet_history"
        try:
            import readline
        except ImportError:
            self.run()
            return
        readline.clear_history()
        readline.set_history_length(1000)
        with suppress(OSError):
            readline.read_history_file(history)
        self.run()
        with suppress(OSError):
            readline.write_history_file(history)

    def run_lines(self, lines: Iterable[str]) -> bool:
        """True if one of them was `exit`."""
        return any(self.onecmd(line) for line in lines)

    def note_errors(self, record: logging.LogRecord) -> bool:
        self.failed |= record.levelno >= logging.ERROR
        return True

    def precmd(self, line: str) -> str:
        return line  # Mininet cuts at every #, even within a shell command's quotes

    def onecmd(self, line: str) -> bool:
        line = line.strip()
        first = (line.split() or [""])[0]
        if first not in ("sh", "py", "px", "time", "noecho") and first not in self.mn:
            line = re.sub(r"(^|\s)#.*", "", line)
        self._read_addresses()
        try:
            return bool(super().onecmd(line))
        except Exception as error:  # `py` can raise anything, and the lab must outlive a slip
            self.failed = True
            sys.stdout.flush()
            sys.stderr.write(f"*** {error if isinstance(error, HitlessError) else repr(error)}\n")
            return False
        finally:
            for remark in self._wait(self._rig.remarks):
                output(f"*** {remark}\n")

    def default(self, line: str) -> None:
        name, command = self._split_node(line)
        if name is None:
            commands = [method[3:] for method in self.get_names() if method.startswith("do_")]
            raise unknown("command or node", line.split()[0], [*commands, *self.mn])
        if not command:
            raise InputError(f"usage: {name} COMMAND")
        node = self.mn[name]
        node.sendCmd(self._with_addresses(command))
        if self._interactive:
            settings = termios.tcgetattr(0)
            self.waitForNode(node)
            termios.tcsetattr(0, termios.TCSANOW, settings)
            return
        try:
            while node.waiting:
                output(node.monitor().replace("\r\n", "\n"))
        finally:
            if node.waiting:
                node.sendInt()
                node.waitOutput()
        self._check(line, last_status(node))

    def do_source(self, line: str) -> bool:
        """Run the commands in a file.
        Usage: source FILE"""
        if line == "-":
            return False
        try:
            return self.run_lines(Path(line).read_text(encoding="utf-8-sig").splitlines())
        except OSError as error:
            raise InputError(f"cannot read {line!r}: {error.strerror}") from error

    def do_sh(self, line: str) -> None:
        """Run a shell command outside the lab.
        Usage: sh COMMAND"""
        sys.stdout.flush()
        # Ctrl-C reaches the command by itself; the prompt comes back when the command has dealt with it.
        interrupted: list[bool] = []
        previous = signal.signal(signal.SIGINT, lambda *_: interrupted.append(True))
        try:
            status = self._wait(lambda: self._shell(line))
        finally:
            signal.signal(signal.SIGINT, previous)
        if interrupted:
            raise KeyboardInterrupt
        self._check(f"sh {line}", status)

    def do_py(self, line: str) -> None:
        """Evaluate a Python expression, in which `net` and nodes can be named.
        Usage: py h1.IP()"""
        if (result := eval(line, self.getLocals())) is not None:
            output(f"{result}\n")

    def do_px(self, line: str) -> None:
        """Execute a Python statement, in which `net` and nodes can be named.
        Usage: px print(h1.IP())"""
        exec(line, self.getLocals())

    def do_pingall(self, line: str) -> None:
        """Ping from every host to every other.
        Usage: pingall [SECONDS to wait for each]"""
        if line and not re.fullmatch(r"\d+(\.\d*)?", line):
            raise InputError("usage: pingall [SECONDS]")
        output("*** Ping: testing ping reachability\n")
        failed = set(self._wait(lambda: self._rig.pingall(float(line or PING_TIMEOUT))))
        hosts = list(self._rig.stations)
        for src in hosts:
            output(f"{src} -> {' '.join('X' if (src, dst) in failed else dst for dst in hosts if dst != src)}\n")
        total = len(hosts) * (len(hosts) - 1)
        dropped = -(-100 * len(failed) // max(total, 1))  # rounded up, so that 0% means none
        output(f"*** Results: {dropped}% dropped ({total - len(failed)}/{total} received)\n")
        self.failed |= bool(failed)

    def do_pingpair(self, line: str) -> None:
        """Ping between the first two hosts."""
        self.failed |= bool(self.mn.pingPair())

    def do_pingallfull(self, line: str) -> None:
        """Ping from every host to every other, and show the times."""
        self.failed |= any(received < sent for _, _, (sent, received, *_) in self.mn.pingAllFull())

    def do_pingpairfull(self, line: str) -> None:
        """Ping between the first two hosts, and show the times."""
        self.failed |= any(received < sent for _, _, (sent, received, *_) in self.mn.pingPairFull())

    def do_link(self, line: str) -> None:
        """Take a link down, or bring it back.
        Usage: link A B down|up"""
        a, rest = self._split_node(line)
        b, state = self._split_node(rest)
        if a is None or b is None or state not in ("up", "down"):
            if len(words := line.split()) == 3 and (a is None or b is None):
                raise unknown("node", words[0] if a is None else words[1], self.mn)
            raise InputError("usage: link A B down|up")
        self._set_link(a, b, state)

    def do_links(self, line: str) -> None:
        """List the links, and whether each is up."""
        for cable, link in zip(self._rig.cables, self.mn.links, strict=True):
            state = "down" if cable in self._rig.down else "up"
            output(f"{cable.a.node}:{link.intf1}<->{cable.b.node}:{link.intf2} ({state})\n")

    def do_switch(self, line: str) -> None:
        """Stop a switch, or start it again with no pipeline.
        Usage: switch NAME stop|start"""
        name, _, verb = line.rpartition(" ")
        if verb not in ("stop", "start") or not (name := name.strip()):
            raise InputError("usage: switch NAME stop|start")
        if name not in self._rig.topology.switches:
            raise unknown("switch", name, self._rig.topology.switches)
        self._wait(lambda: (self._rig.stop_switch if verb == "stop" else self._rig.start_switch)(name))

    def do_dpctl(self, line: str) -> None:
        """Not available: these switches do not speak OpenFlow."""
        raise InputError("dpctl needs OpenFlow; try `sh hitless show flows`")

    def _set_link(self, a: str, b: str, state: str) -> None:
        self._wait(lambda: self._rig.set_link(a, b, state == "up"))

    def _iperf(self, hosts: Any = None, l4Type: str = "TCP", udpBw: str = "10M", seconds: float = IPERF_SECONDS) -> str:
        client, server = hosts or (self.mn.hosts[0], self.mn.hosts[-1])
        for node in (client, server):
            if node.name not in self._rig.stations:
                raise unknown("host", node.name, self._rig.stations)
        output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        rate = iperf.measure(client, server, udpBw if l4Type == "UDP" else None, seconds)
        output(f"*** Results: {rate}\n")
        return rate

    def _read_addresses(self) -> None:
        """An earlier command may have changed one."""
        for name, host in self._rig.stations.items():
            host.ip = self.mn[name].defaultIntf().ip = host.interfaces.address(INTERFACE) or host.ip

    def _with_addresses(self, command: str) -> str:
        """Hosts' names become their addresses: those of IPv6 if the command asks for that."""
        words = command.split(" ")
        ipv6 = "-6" in words or words[0] in ("ping6", "traceroute6", "tracepath6")
        addresses = {name: host.ipv6 if ipv6 and host.ipv6 else host.ip for name, host in self._rig.stations.items()}
        return " ".join(addresses.get(word, word) for word in words)

    def _split_node(self, line: str) -> tuple[str | None, str]:
        """The node that the line starts with, and the rest. Names may hold spaces."""
        name = max(
            (name for name in self.mn if f"{line} ".startswith((f"{name} ", f"{name}\t"))), key=len, default=None
        )
        return name, line[len(name or "") :].strip()

    def _check(self, line: str, status: int) -> None:
        if status and not self._interactive:
            raise HitlessError(f"`{line}` exited with {status}")

    def _wait(self, work: Callable[[], Awaitable[T]]) -> T:
        """Does the work on the lab's loop. Ctrl-C cancels it."""

        async def run() -> T:
            return await work()

        future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()
