"""Runs the user's Python file in the lab's process."""

import atexit
import sys
import threading
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from topo.errors import HitlessError, InputError
from topo.formats import mininet_topo
from topo.lab.linux import described, standins
from topo.lab.linux.prompt import Prompt, Session
from topo.lab.linux.site import Site
from topo.lab.options import Script
from topo.wiring import wire

# isort: split
from mininet.node import Host, Node


def load_topo(script: Script) -> Any:
    """Builds the `Topo` that the file offers, and returns the Mininet."""
    standins.install(Prompt, lambda net: None, lambda net: None)
    return _build(mininet_topo.load_topo(script.path, script.choice), script)


def run_as_main(script: Script, session: Session) -> int:
    """The prompt comes at the script's `CLI(net)`; failing that, before its first `net.stop()` or at its end."""
    running: list[Any] = []
    made: list[Any] = []

    def on_made(net: Any) -> None:
        running.append(net)
        made.append(net)

    def on_stop(net: Any) -> None:
        if not session.prompted and isinstance(sys.exception(), SystemExit | None):
            Prompt(net)
        if net in running:
            running.remove(net)

    standins.install(Prompt, on_made, on_stop)
    try:
        status = _run(script, made)
        if running and not (status or session.prompted):
            if running[-1].switches and all(getattr(switch, "on", True) is None for switch in running[-1].switches):
                with mininet_topo.faults_of(script.path):
                    running[-1].start()
            Prompt(running[-1])
        return status
    finally:
        _end_own_hosts(running)


def open_prompt(net: Any) -> int:
    """For a network that no script will stop."""
    try:
        Prompt(net)
        return 0
    finally:
        _end_own_hosts([net])


def _end_own_hosts(nets: list[Any]) -> None:
    """A class of the user's may have something to undo, as a NAT has its rules."""
    for host in (host for net in nets for host in getattr(net, "hosts", ())):
        if host.shell and type(host) not in (Host, described.QuietHost):
            with suppress(Exception):
                host.terminate()


def _run(script: Script, made: list[Any]) -> int:
    """A file that makes no network has its `Topo` built."""
    module = ModuleType("__main__")
    try:
        exited = _execute(script, module)
    except Exception as error:
        kind = InputError if isinstance(error, InputError) or not made else HitlessError
        raise kind(mininet_topo.describe_fault(error, script.path)) from None
    status, has_topo = exited or 0, mininet_topo.offers_topo(vars(module))
    if made or Node.inToNode or (status and (script.args or not has_topo)):
        return status
    if not has_topo:
        raise InputError(f"{script.path} makes no Mininet network, and defines no Topo")
    if script.args:
        raise InputError(f"{script.path} only defines a Topo; give its arguments as in {script.path},NAME,n=4")
    if exited is not None:
        Site.current().warn(f"{script.path} ended with {status} before it made a network, so its Topo is taken")
    _build(mininet_topo.choose_topo(vars(module), script.path, ""), script)
    return 0


def _build(topo: Any, script: Script) -> Any:
    with mininet_topo.faults_of(script.path):
        if topo.hosts():
            return described.from_topo(topo)
    return described.from_topology(wire(mininet_topo.from_topo(topo, script.path), script.hosts))


def _execute(script: Script, module: ModuleType) -> int | None:
    """As `python FILE ARGS` would. Returns the status with which it exits, or None if it runs to its end."""
    path = Path(script.path)
    module.__file__, sys.modules["__main__"] = str(path.absolute()), module
    sys.argv = [script.path, *script.args]
    sys.path.insert(0, str(path.resolve().parent))
    before = set(threading.enumerate())
    try:
        exec(compile(path.read_bytes(), script.path, "exec", dont_inherit=True), vars(module))
        code = None
    except SystemExit as leaving:
        code = 0 if leaving.code is None else leaving.code
    for thread in set(threading.enumerate()) - before:
        if not (thread.daemon or thread.name.startswith("ThreadPoolExecutor")):  # a pool's threads never end
            thread.join()
    atexit._run_exitfuncs()
    if not isinstance(code, int | None):
        print(code, file=sys.stderr)
        return 1
    return code
