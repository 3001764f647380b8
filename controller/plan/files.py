"""Updates and plans as JSON values."""

import logging
import re
from collections.abc import Collection
from itertools import chain, islice
from typing import Any

from controller.plan.model import MAX_TAG, Flow, Limit, Plan, Update, Write
from topo.errors import InputError
from topo.formats import native, values
from topo.formats.builder import Builder
from topo.formats.text import clean_name
from topo.graph import Link

log = logging.getLogger(__name__)

FORMAT = 1
MAX_NAME = 1000  # a flow may be named after its hosts and its class
# Not `isprintable`, which refuses the joiners that Persian and other scripts need, and that topologies allow.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def update_from_json(obj: object) -> Update:
    reader = _Reader("update")
    top = reader.document(obj, "flows", ("links", "switches", "report"))
    flows = tuple(reader.flow(flow, f"flow {n}") for n, flow in enumerate(_array(top["flows"], "'flows'"), 1))
    builder = Builder("the update")  # the network is read just as `hitless topo` reads it
    for link in native.read_links(top, builder, closed_links=True):
        builder.add_link(link, directed=True)
    links = tuple(Link(link.a, link.b, link.mbps, link.delay_ms) for link in builder.links())
    if builder.parallel:
        builder.note(f"a plan takes only the first cable between two switches; left out {len(builder.parallel)} more")
    switches = [switch for switch, _ in native.read_switches(top, builder)]
    sizes = {switch.name: switch.table_size for switch in switches if switch.table_size is not None}
    named = (switch for flow in flows for path in (flow.old, flow.new) for switch in path)
    builder.note(*values.look_alikes(chain(builder.switches, sizes, named), "switches"))
    reader.warn()
    for note in builder.notes:
        log.warning("%s", note)
    return Update(flows, None if top.get("links") is None else links, sizes)


def update_to_json(update: Update) -> dict[str, Any]:
    document: dict[str, Any] = {"format": FORMAT}
    if update.links is not None:
        document["links"] = [
            _given(a=link.a, b=link.b, mbps=link.mbps, delay_ms=link.delay_ms) for link in update.links
        ]
    if update.table_sizes:
        document["switches"] = {name: {"table_size": size} for name, size in update.table_sizes.items()}
    document["flows"] = [
        _given(name=flow.name, src=flow.src, dst=flow.dst, mbps=flow.mbps, old=list(flow.old), new=list(flow.new))
        | _given(waypoints=list(flow.waypoints) or None)
        for flow in update.flows
    ]
    return document


def plan_from_json(obj: object) -> Plan:
    """The rounds and guarantees of the result are only the file's claims."""
    reader = _Reader("plan")
    top = reader.document(obj, "steps", ("scheduler", "rounds", "guarantees", "safe", "failures", "summary"))
    steps = [
        [reader.write(write, f"step {n}, write {m}") for m, write in enumerate(_array(step, f"step {n}"), 1)]
        for n, step in enumerate(_array(top["steps"], "'steps'"), 1)
    ]
    reader.warn()
    return Plan(
        _name(top.get("scheduler") or "unknown", "'scheduler'"),
        steps,
        _whole(top.get("rounds") or 0, "'rounds'"),
        tuple(_name(name, "'guarantees'") for name in _array(top.get("guarantees") or [], "'guarantees'")),
    )


def plan_to_json(plan: Plan) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "scheduler": plan.scheduler,
        "rounds": plan.rounds,
        "guarantees": list(plan.guarantees),
        "steps": [[write_to_json(write) for write in step] for step in plan.steps],
    }


def write_to_json(write: Write | Limit) -> dict[str, Any]:
    if isinstance(write, Limit):
        return {"flow": write.flow, "limit_mbps": write.mbps}
    tags = _given(tag=write.tag or None, set_tag=write.set_tag) if write.tag or write.set_tag is not None else {}
    return {"flow": write.flow, "switch": write.switch, "next": write.next, **tags}


class _Reader:
    """Collects unknown keys, so that one repeated in every flow draws one warning."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.unknown: dict[str, str] = {}

    def document(self, obj: object, required: str, optional: Collection[str]) -> dict[str, Any]:
        where = f"the {self.kind}"
        version = _object(obj, where).get("format", FORMAT)
        if isinstance(version, bool) or version not in (FORMAT, str(FORMAT)):
            raise InputError(f"{where} has format {_show(version)}; this version of hitless reads format {FORMAT}")
        return self.fields(obj, where, (required,), ("format", *optional))

    def fields(self, obj: object, where: str, required: Collection[str], optional: Collection[str]) -> dict[str, Any]:
        fields = _object(obj, where)
        if not all(key in required or key in optional for key in fields):
            values.fields(fields, where)  # refuses keys that differ only in case
            fields = {key.strip().lower(): value for key, value in fields.items()}
        for key in required:
            if key not in fields:
                raise InputError(f"{where} has no {key!r}; its keys are {_show(list(fields), 80)}")
        for key in fields:
            if key not in required and key not in optional:
                self.unknown.setdefault(key, where)
        return fields

    def warn(self) -> None:
        for key, where in islice(self.unknown.items(), values.MAX_REMARKS):
            log.warning("ignoring the unknown key %s, first seen in %s", _show(key), where)
        if len(self.unknown) > values.MAX_REMARKS:
            log.warning("ignoring %d more unknown keys", len(self.unknown) - values.MAX_REMARKS)

    def flow(self, obj: object, where: str) -> Flow:
        fields = self.fields(obj, where, ("name", "old", "new"), ("mbps", "src", "dst", "waypoints"))
        name = _name(fields["name"], f"{where}: 'name'")
        old, new = _path(fields["old"], f"flow {name}: 'old'"), _path(fields["new"], f"flow {name}: 'new'")
        src, dst = (None if fields.get(k) is None else _name(fields[k], f"flow {name}: {k!r}") for k in ("src", "dst"))
        waypoints = () if fields.get("waypoints") is None else _path(fields["waypoints"], f"flow {name}: 'waypoints'")
        return Flow(name, old, new, _rate(fields.get("mbps"), f"flow {name}: 'mbps'") or 0.0, src, dst, waypoints)

    def write(self, obj: object, where: str) -> Write | Limit:
        if "limit_mbps" in _object(obj, where):
            fields = self.fields(obj, where, ("flow", "limit_mbps"), ())
            if "switch" in fields and "next" in fields:
                raise InputError(f"{where} is both a rule and a limit; make it two writes")
            mbps = _rate(fields["limit_mbps"], f"{where}: 'limit_mbps'")
            return Limit(_name(fields["flow"], f"{where}: 'flow'"), mbps)
        fields = self.fields(obj, where, ("flow", "switch", "next"), ("tag", "set_tag"))
        tag, set_tag = (
            None if fields.get(key) is None else _whole(fields[key], f"{where}: {key!r}", MAX_TAG)
            for key in ("tag", "set_tag")
        )
        return Write(
            _name(fields["flow"], f"{where}: 'flow'"),
            _name(fields["switch"], f"{where}: 'switch'"),
            None if fields["next"] is None else _name(fields["next"], f"{where}: 'next'"),
            tag or 0,
            set_tag,
        )


def _given(**fields: object) -> dict[str, object]:
    return {key: value for key, value in fields.items() if value is not None}


def _show(value: object, most: int = 40) -> str:
    text = "null" if value is None else repr(value)
    return text if len(text) <= most else text[:most] + "..."


def _object(value: object, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a JSON object, not {_show(value)}")
    return values.mapping(value, where)


def _array(value: object, where: str) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{where} must be a list, not {_show(value)}")
    return list(value)


def _name(value: object, where: str) -> str:
    """Graph libraries number their nodes, so a whole number is a name too."""
    if type(value) is int:
        return str(value)
    if isinstance(value, str) and len(value) > MAX_NAME:
        raise InputError(f"{where} is longer than the limit of {MAX_NAME:,} characters: {_show(value)}")
    if isinstance(value, str) and (name := clean_name(value)) and not _UNPRINTABLE.search(name):
        return name
    raise InputError(f"{where} needs a printable name, not {_show(value)}")


def _rate(value: object, where: str) -> float | None:
    return values.rate(values.stated(value, where), where)


def _path(value: object, where: str) -> tuple[str, ...]:
    return tuple([_name(switch, where) for switch in _array(value, where)])


def _whole(value: object, where: str, most: float = values.LARGEST) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= most or value % 1:
        raise InputError(f"{where} must be a whole number from 0 to {most:g}, not {_show(value)}")
    return int(value)
