"""Mininet's prompt, bound to a lab. It keeps count of failed commands, so that a script has an exit status."""

import logging
import re
import signal
import sys
import termios
from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TextIO

from topo.errors import HitlessError, InputError, unknown
from topo.formats.linkfields import mininet_settings
from topo.formats.p4utils_setup import read_task
from topo.lab.linux.described import last_status  # which must be imported ahead of Mininet
from topo.lab.linux.host import other_name
from topo.lab.linux.site import Site
from topo.lab.rig import PING_TIMEOUT, Rig, Shell

# isort: split
from mininet.cli import CLI
from mininet.log import OUTPUT, lg, output

INTERRUPTED = 130
LINK_USAGE = "usage: link A B down|up, or link A B loss=10 delay=20ms jitter=2ms bw=5 queue=50"


@dataclass
class Session:
    """What the prompts of one lab share. A script may open several."""

    rig: Rig
    adopt: Callable[[Any], Awaitable[None]]  # has the rig work on this Mininet, as it is now
    shell: Shell
    commands: str | None  # for the first prompt, in place of standard input
    prompted: bool = False
    failed: bool = False

    def run(self, work: Callable[[], int]) -> int:
        """Returns the lab's exit status. It must run in the main thread."""
        Prompt.session = self
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            return work() or int(self.failed)
        except KeyboardInterrupt:
            return INTERRUPTED
        finally:
            signal.signal(signal.SIGINT, previous)
            sys.stdout.flush()


class Prompt(CLI):  # type: ignore[misc]
    """Like Mininet's, it runs as it is made."""

    session: ClassVar[Session]

    def __init__(self, mininet: Any, stdin: TextIO | None = None, script: str | None = None, **options: Any) -> None:
        session = self.session
        self.failed = self._interactive = False
        self._rig, self._shell, self._wait = session.rig, session.shell, Site.current().wait
        super().__init__(mininet, script="-", **options)  # with a script it returns at once, by way of do_source
        with ExitStack() as stack:
            stack.callback(lg.handlers[0].setStream, lg.handlers[0].stream)
            lg.handlers[0].setStream(sys.stdout)
            if lg.level > OUTPUT:
                stack.callback(lg.setLogLevel, logging.getLevelName(lg.level).lower())
                lg.setLogLevel("output")
            stack.callback(lg.removeFilter, self.note_errors)
            lg.addFilter(self.note_errors)
            if script:
                self.do_source(str(script))
            elif stdin not in (None, sys.stdin):
                self.run_lines(stdin or ())
            else:
                self._read_user(session)
        session.failed |= self.failed and not self._interactive

    def _read_user(self, session: Session) -> None:
        first, session.prompted = not session.prompted, True
        if session.commands is not None:
            self.run_lines(session.commands.splitlines() if first else ())
        elif sys.stdin.isatty():
            self.interact()
        else:
            self.run_lines(sys.stdin)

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
        try:
            self._wait(self.session.adopt(self.mn))  # an earlier command may have changed an address
            return bool(super().onecmd(line))
        except Exception as error:  # `py` can raise anything, and the lab must outlive a slip
            self.failed = True
            sys.stdout.flush()
            sys.stderr.write(f"*** {error if isinstance(error, HitlessError) else repr(error)}\n")
            return False
        finally:
            for remark in self._wait(Site.current().remarks()):
                output(f"*** {remark}\n")

    def default(self, line: str) -> None:
        name, command = self._split_node(line)
        if name is None:
            commands = [method[3:] for method in self.get_names() if method.startswith("do_")]
            raise unknown("command or node", line.split()[0], [*commands, *self.mn])
        if not command:
            raise InputError(f"usage: {name} COMMAND")
        node = self.mn[name]
        node.sendCmd(_with_real_interface(self._with_addresses(command), node))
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
            status = self._wait(self._run_shell(line))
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
        hosts, timeout, in_turn = list(self._rig.stations), float(line or PING_TIMEOUT), Site.current().options.foreign
        failed = set(() if in_turn else self._wait(self._rig.pingall(timeout)))
        for src in hosts:
            if in_turn:
                failed.update(self._wait(self._rig.ping_in_turn(src, timeout)))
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
        """Take a link down, bring it back, or change some of its settings. s1:3 names one cable by its port.
        Usage: link A B down|up
               link A B loss=10 delay=20ms jitter=2ms bw=5 queue=50"""
        a, rest = self._split_end(line)
        b, rest = self._split_end(rest)
        if a is None or b is None:
            if len(words := line.split()) >= 3:
                raise unknown("node", words[0] if a is None else words[1], self.mn)
            raise InputError(LINK_USAGE)
        if rest in ("up", "down"):
            self._wait(self._rig.set_link(a, b, rest == "up"))
        elif re.fullmatch(r"(\w+=[^\s=]+(\s+|$))+", rest):
            settings = mininet_settings(dict(word.split("=") for word in rest.split()), f"link {a} {b}")
            self._wait(self._rig.change_link(a, b, settings))
        else:
            raise InputError(LINK_USAGE)

    def do_links(self, line: str) -> None:
        """List the links, whether each is up, and its settings."""
        for link in self.mn.links:
            if directions := getattr(link, "directions", None):
                state = "up" if all(direction.up for direction in directions) else "down"
                there, back = (str(direction.shape) for direction in directions)
                shapes = there if there == back else f"there: {there or 'plain'}; back: {back or 'plain'}"
                ends = "<->".join(f"{intf.node}:{intf}" for intf in link.ends())
                output(f"{ends} ({state}) {shapes}".rstrip() + "\n")

    def do_switch(self, line: str) -> None:
        """Stop a switch, or start it again with no pipeline.
        Usage: switch NAME stop|start"""
        name, _, verb = line.rpartition(" ")
        if verb not in ("stop", "start") or not (name := name.strip()):
            raise InputError("usage: switch NAME stop|start")
        self._wait((self._rig.stop_switch if verb == "stop" else self._rig.start_switch)(name))

    def do_task(self, line: str) -> None:
        """Run a command in the background, as a line of p4-utils' tasks_file does. A duration of 0 has no end.
        Usage: task NODE START DURATION "COMMAND" """
        self._wait(self._rig.start_tasks([read_task(line, self.mn, "task")], {}))

    def do_dpctl(self, line: str) -> None:
        """Not available: these switches do not speak OpenFlow."""
        raise InputError("dpctl needs OpenFlow; try `sh hitless show flows`")

    async def _run_shell(self, line: str) -> int:
        return await self._shell(line)

    def _with_addresses(self, command: str) -> str:
        """Hosts' names become their addresses: those of IPv6 if the command asks for that."""
        words = command.split(" ")
        ipv6 = "-6" in words or words[0] in ("ping6", "traceroute6", "tracepath6")
        addresses = {
            name: (ipv6 and self.mn[name].params.get("ipv6_address")) or host.ip
            for name, host in self._rig.stations.items()
        }
        return " ".join(addresses.get(word, word) for word in words)

    def _split_node(self, line: str) -> tuple[str | None, str]:
        """The node that the line starts with, and the rest. Names may hold spaces."""
        name = max(
            (name for name in self.mn if f"{line} ".startswith((f"{name} ", f"{name}\t"))), key=len, default=None
        )
        return name, line[len(name or "") :].strip()

    def _split_end(self, line: str) -> tuple[str | None, str]:
        """The same, where the node may have a port."""
        ported = re.match(r"(.+?):[0-9]+(?=\s|$)", line)
        name, rest = self._split_node(line)
        return (
            (ported[0], line[ported.end() :].strip()) if not name and ported and ported[1] in self.mn else (name, rest)
        )

    def _check(self, line: str, status: int) -> None:
        if status and not self._interactive:
            raise HitlessError(f"`{line}` exited with {status}")


def _with_real_interface(command: str, node: Any) -> str:
    """ifconfig, sysctl and /sys know a host's first interface only by its real name, and not by its other one."""
    if not (node.inNamespace and node.intfs):
        return command
    real = node.defaultIntf().name
    if (other := other_name(node.name, real)) in node.nameToIntf:
        return command
    place = rf"(\bifconfig\s+|\b(?:conf|neigh|class/net)[./]){re.escape(other)}(?![\w-])"
    return re.sub(place, lambda found: f"{found[1]}{real}", command)
