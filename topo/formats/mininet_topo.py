"""Mininet's `Topo`: the spellings of `mn --topo`, and the Python files of `mn --custom`."""

import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import topo.mininet_compat  # noqa: F401
from topo.errors import HitlessError, InputError, unknown
from topo.formats import labfile, values
from topo.formats.builder import MAX_SWITCHES, Builder
from topo.formats.foreign import refuse_p4utils_script
from topo.formats.linkfields import TC_TIME_UNIT, LinkReader
from topo.graph import Switch, Topology
from topo.wiring import HOST_NETWORK, check_ports

# isort: split
from mininet import topo as shapes
from mininet import topolib
from mininet.util import splitArgs

BUILT_IN = {
    "minimal": shapes.MinimalTopo,
    "single": shapes.SingleSwitchTopo,
    "reversed": shapes.SingleSwitchReversedTopo,
    "linear": shapes.LinearTopo,
    "tree": topolib.TreeTopo,
    "torus": topolib.TorusTopo,
}
MAX_NODES = 2 * MAX_SWITCHES

_HOST_OPTIONS = ("ip", "mac", "defaultRoute")
_SWITCH_OPTIONS = ("isSwitch", "dpid", "protocols", "failMode")  # only OpenFlow has a use for these


class _NetworkStarted(BaseException):
    """A script has called `Mininet(...)`. Its one argument is the `topo` that it gave."""


def load_built_in(spec: str) -> Topology:
    """`spec` is as in `tree,depth=2,fanout=3`."""
    name, arguments, options = splitArgs("".join(spec.split()))
    with _guarded(spec):
        made = BUILT_IN[name.lower()](*arguments, **options)
    if unused := [key for key in options if name.lower() in ("single", "linear") and key not in ("k", "n")]:
        raise InputError(f"{spec}: {name} has no parameter {unused[0]!r}")  # Mininet would ignore it
    return replace(from_topo(made, spec), symmetric=name.lower() == "torus")


def load_file(path: str, choice: str) -> Topology:
    topology = from_topo(load_topo(path, choice), path)
    topology.name = Path(path).stem
    return topology


def load_topo(path: str, choice: str) -> Any:
    """Runs the file, as `mn --custom` does, and returns its `Topo`."""
    if not Path(path).is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    refuse_p4utils_script(path)
    with _guarded(path), patch.object(sys, "path", [*sys.path, str(Path(path).absolute().parent)]):
        try:
            names = runpy.run_path(path, run_name="mininet_custom")
        except _NetworkStarted as started:
            given = started.args[0]
            names = {"topos": {"topo": lambda: given} if given else {}}
        return choose_topo(names, path, choice)


def offers_topo(names: Mapping[str, Any]) -> bool:
    return bool(_makers(names))


def choose_topo(names: Mapping[str, Any], path: str, choice: str) -> Any:
    """`names` are the file's globals. `choice` is as for `mn --topo`; the name may be left out if there is only one."""
    if not (makers := _makers(names)):
        raise InputError(
            f"{path} defines no Mininet Topo, so only `hitless lab` can run it; put its addHost, addSwitch and addLink "
            "calls in the build method of a subclass of mininet.topo.Topo"
        )
    name, *rest = choice.split(",")
    if name not in makers:
        if name.isidentifier():
            raise InputError(f"{path}: {unknown('topology', name, makers)}")
        if len(makers) > 1:
            raise InputError(f"{path} defines {', '.join(makers)}; choose one, as in {path},{next(iter(makers))}")
        name, rest = next(iter(makers)), choice.split(",") if choice else []
    with _guarded(path):
        _, arguments, options = splitArgs(",".join(["", *rest]))
        made = makers[name](*arguments, **options)
    if not isinstance(made, shapes.Topo):
        raise InputError(f"{path}: {name} gives {values.show(made)}, which is no Mininet Topo")
    return made


def from_topo(made: Any, source: str = "Topo") -> Topology:
    """The network that `mn --link tc` makes of a `Topo`."""
    builder = Builder(source)
    for name in made.switches():
        builder.add_switch(Switch(values.name(name, source)))
        builder.note(*(f"ignored the {key} of switches" for key in made.nodeInfo(name) if key not in _SWITCH_OPTIONS))
    hosts: labfile.Entries = {}
    for name in made.hosts():
        options = made.nodeInfo(name)
        builder.note(*(f"ignored the {key} of hosts" for key in options if key not in _HOST_OPTIONS))
        hosts[values.name(name, source)] = values.fields(options, f"{source}, host {name}")
    lab = labfile.Lab(hosts, builder)
    reader = LinkReader(builder, hosts=hosts, bare_delay=TC_TIME_UNIT)

    def host_port(link: tuple[str, str, Mapping[str, Any]]) -> int:
        """A host's address goes on its lowest port, so that link is the one to keep."""
        a, b, options = link
        port = options["port1"] if a in hosts else options["port2"] if b in hosts else 0
        return port if isinstance(port, int) else 0

    for a, b, options in sorted(made.links(sort=True, withInfo=True), key=host_port):
        where = f"{source}, link {a}-{b}"
        a, b = values.name(a, where), values.name(b, where)
        lab.take_addresses(a, b, options, where)
        lab.connect(reader.from_attributes(a, b, options, where), where)
    for number, entry in enumerate(hosts.values(), 1):
        entry.setdefault("ip", str(HOST_NETWORK + number))
    lab.add_hosts()
    topology = builder.build(source)
    check_ports(topology)
    return topology


def _makers(names: Mapping[str, Any]) -> Mapping[str, Callable[..., object]]:
    """The file's `topos`, or else the subclasses of Topo that it defines and does not build on, or its instances."""
    if isinstance(names.get("topos"), dict):
        return {str(name): maker for name, maker in names["topos"].items()}
    classes = {
        name: own
        for name, own in names.items()
        if isinstance(own, type) and issubclass(own, shapes.Topo) and own.__module__ == names["__name__"]
    }
    leaves = {name: own for name, own in classes.items() if not any(own in c.__mro__[1:] for c in classes.values())}
    made = {name: own for name, own in names.items() if isinstance(own, shapes.Topo)}
    return {name: lambda own=own: own for name, own in made.items()} or leaves


@contextmanager
def _guarded(source: str) -> Iterator[None]:
    """Keeps a script from starting Mininet, or its clean-up, which kills other labs."""
    add_node = shapes.Topo.addNode

    def add_within_limit(self: Any, name: str, **options: object) -> object:
        if len(self.g) >= MAX_NODES:
            raise InputError(f"{source} has more hosts and switches than the limit of {MAX_NODES:,}")
        return add_node(self, name, **options)

    def stop(_self: object, topo: object = None, *_arguments: object, **_options: object) -> None:
        raise _NetworkStarted(topo)

    try:
        with (
            faults_of(source),
            patch("mininet.topo.Topo.addNode", add_within_limit),
            patch("mininet.net.Mininet.__init__", stop),
            patch("mininet.clean.cleanup", lambda: None),
            patch("mininet.clean.Cleanup.cleanup", lambda: None),
            patch.object(sys, "argv", [source]),
            redirect_stdout(sys.stderr),
        ):
            yield
    except _NetworkStarted:
        raise InputError(f"{source} starts Mininet itself, where it should only return a Topo") from None


@contextmanager
def faults_of(source: str) -> Iterator[None]:
    try:
        yield
    except HitlessError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(describe_fault(error, source)) from None


def describe_fault(error: BaseException, source: str) -> str:
    """With the last line of the file that led to it."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
    where = f"{source}, line {lines[-1]}" if lines else source
    return f"{where}: {error}" if isinstance(error, HitlessError) else f"{where}: {type(error).__name__}: {error}"
