"""A program built on Hitless's, and whether it has what the controller needs.

Our own build's P4Info says what that is. A table, action or meter of another build counts as ours if its last name and
the names of its fields or parameters are the same, wherever it stands in the program.
"""

import copy
import functools
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from finsy.proto import p4i

from controller.p4rt.program import Program, default_build, read_p4info
from controller.p4rt.schema import Schema
from topo.errors import InputError

# What the first release's program has. A build of that may lack all else.
REQUIRED = {
    *("ports", "sources", "routes", "deliveries", "holds"),
    *("link", "admit", "throttle", "forward", "deliver", "hold"),
    *("packet_meter", "query_meter", "drops", "packet_in", "packet_out"),
}
FOR_LABELS = ("src_macs", "dst_macs", "classes", "origins", "from_host", "to_host", "to_gateway", "split", "restore")
FOR_MULTICAST = (
    *("group_sources", "inlets", "outlets", "members", "routers", "storm_meter", "copy_meter"),
    *("set_out", "on_tree", "to_link", "to_edge", "copy_to"),
)
FOR_FAILOVER = ("guards", "bypasses", "guard", "go_round", "rejoin")
KNOWN = {*REQUIRED, *FOR_LABELS, *FOR_MULTICAST, *FOR_FAILOVER, "non_tcp_bytes", "fork"}
OPTIONAL_PARTS = {"to_app", "burst", "gap_us"}  # only a build with hooks has the first, and one with forks the others

KINDS = {  # each with its list in a P4Info, and the list of its parts
    "table": ("tables", "match_fields"),
    "action": ("actions", "params"),
    "meter": ("meters", ""),
    "counter": ("counters", ""),
    "controller header": ("controller_packet_metadata", "metadata"),
}


class Pipeline(Program):
    def __init__(self, path: Path | None = None) -> None:
        super().__init__(path or default_build())
        info, lacking = copy.deepcopy(self.p4info), list[str]()
        self._ours: dict[str, Any] = {}
        for kind, (items, parts) in KINDS.items():
            self._ours |= _adopt(kind, getattr(_builtin(), items), getattr(info, items), parts, lacking)
        if lacking:
            raise InputError(f"{self.path} is not a build of Hitless's program: it lacks {'; '.join(lacking)}")
        self._codec = Schema(info, json.loads(self.program))
        self.hooks = any(field.name == "to_app" for field in self._ours["packet_in"].metadata)
        self.multicast = all(map(self.has, FOR_MULTICAST))
        self.lacks_for_labels = [name for name in FOR_LABELS if not self.has(name)]
        self.labels = not self.lacks_for_labels
        self.failover = all(map(self.has, FOR_FAILOVER))
        self.forks = self.has("fork")
        self.tables = [name for name in self._codec.tables if self.has(name)]
        self.packet_out_ids = tuple(field.id for field in self._ours["packet_out"].metadata)

    @property
    def codec(self) -> Schema:
        """What is Hitless's goes by its last name here, and what is the user's by its full name."""
        return self._codec

    @functools.cached_property
    def own_names(self) -> set[str]:
        """The full names of the tables, meters and counters that are Hitless's rather than the user's."""
        items: list[Any] = [*_builtin().tables, *_builtin().meters, *_builtin().counters]
        in_use = (full for id, full in self.schema.name_of.items() if self.has(self._codec.name_of[id]))
        return {*in_use, *(item.preamble.name for item in items)}

    def has(self, name: str) -> bool:
        """Whether the program has this one of Hitless's tables, actions, meters or counters."""
        return name in self._ours


def load_program(path: Path) -> Program:
    """A Pipeline if it is built on Hitless's. One that merely lacks a part of that is refused."""
    program = Program(path)
    names = set(map(_last_name, program.p4info.tables))
    if len(names & {"sources", "routes", "deliveries", "holds"}) > 2:
        return Pipeline(program.path)
    program.program = program.with_sources  # p4-utils' controllers read them from the switch, and BMv2 logs them
    return program


@functools.cache
def _builtin() -> p4i.P4Info:
    return read_p4info(default_build())


def _last_name(item: Any) -> str:
    return str(item.preamble.name.rpartition(".")[2])


def _adopt(kind: str, needed: Iterable[Any], offered: Iterable[Any], parts: str, lacking: list[str]) -> dict[str, Any]:
    """Gives each item that is ours its last name, and our order of its parts. What is amiss goes to `lacking`."""

    def names(item: Any) -> list[str]:
        return [part.name for part in getattr(item, parts) if part.name not in OPTIONAL_PARTS] if parts else []

    ours_last = sorted(offered, key=lambda item: item.preamble.name.startswith("Fabric"))  # a user may have a `forward`
    by_name, found = {_last_name(item): item for item in ours_last}, {}
    for model in needed:
        name, order = _last_name(model), names(model)
        item = by_name.get(name)
        if item and name in KNOWN and set(names(item)) == set(order):
            item.preamble.name, found[name] = name, item
            if parts:
                getattr(item, parts).sort(key=lambda part, order=order: [*order, part.name].index(part.name))
        elif name in REQUIRED:
            unlike = f"({', '.join(order)}), having {name}({', '.join(names(item))})" if item else ""
            lacking.append(f"the {kind} {name}{unlike}")
    return found
