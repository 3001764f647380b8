"""Writes down each step of a traced program, and follows the values that come from neither the packet nor a table.

Traced code calls `note` after each step. A pass runs from start to end without a pause, so one recorder serves all the
switches that share the program.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from topo.softswitch import packet as slots
from topo.softswitch.packet import DROP_PORT, Packet
from topo.softswitch.program import Program, State
from topo.softswitch.steps import Cause, Kind, Pass, Step
from topo.softswitch.tables import Entry, Group
from topo.softswitch.translate.layout import Layout
from topo.softswitch.translate.names import Names, metadata_name, show, show_key, show_match
from topo.softswitch.translate.source import Json, number

Causes = frozenset[Cause]
Origins = dict[tuple[str, str | int], Causes]  # of metadata fields, and of the register cells that a packet has written

_STANDARD = "standard_metadata"
_TIMES = ("ingress_global_timestamp", "egress_global_timestamp", "enq_timestamp", "deq_timedelta")
_AT_START: Origins = {
    **{(_STANDARD, name): frozenset({Cause("time")}) for name in _TIMES},
    **{(_STANDARD, name): frozenset({Cause("queue")}) for name in ("enq_qdepth", "deq_qdepth")},
}
_ROUTING = [(_STANDARD, name) for name in ("egress_spec", "mcast_grp", "priority")]
_DECLARATION = re.compile(r"\d|@|const |(true|false)\b")
_INSTANCES = {1: "a clone", 2: "a clone", 4: "recirculated", 5: "a multicast copy", 6: "resubmitted"}

# The primitives that write a field, each with the place of that among its parameters.
_TARGETS = {"assign": 0, "assign_VL": 0, "modify_field": 0, "register_read": 0, "execute_meter": 2}
_TARGETS |= {"modify_field_with_hash_based_offset": 0, "modify_field_rng_uniform": 0}
_CALLS = {
    **dict.fromkeys(("mark_to_drop", "drop"), "mark_to_drop"),
    **dict.fromkeys(("clone_ingress_pkt_to_egress", "clone_egress_pkt_to_egress"), "clone"),
    **{name: name for name in ("resubmit", "recirculate", "truncate", "exit")},
    "generate_digest": "digest",
}


class Recorder:
    def __init__(self, config: Json, layout: Layout) -> None:
        self._layout, self._names = layout, Names(layout)
        self._actions = {int(action["id"]): action for action in config["actions"]}
        self._errors = {int(code): name for name, code in config["errors"]}
        self._hashes = {each["name"]: each for each in config.get("calculations", ())}
        self._field_lists = {int(each["id"]): each["elements"] for each in config.get("field_lists", ())}
        self._colours = {each["name"]: each.get("result_target") for each in config.get("meter_arrays", ())}
        self._origins_slot = len(layout.blank)  # a packet takes its origins from ingress to egress
        layout.blank.append(None)

        self._steps: list[Step] = []
        self._origins: Origins = {}
        self._before: Packet = []  # as the last step left it; empty in the parser
        self._parsed = b""
        self._state: Json = None  # of the parser
        self._value_sets: Causes = frozenset()  # that its states have had among their cases
        self._table: Step | None = None
        self._block: Json = {}  # the table whose action is running, which may stand for a run of statements
        self._leaving = Pass(True, 0)

    def around(self, program: Program) -> Program:
        """The program, telling each switch's `on_pass` what it has done."""
        self._program = program
        return replace(program, parse=self._parse, ingress=self._ingress, egress=self._egress, deparse=self._deparse)

    # Passes

    def _parse(self, p: Packet, s: State, frame: bytes) -> tuple[int, int]:
        self._steps, self._before, self._table, self._parsed = [], [], None, frame
        self._value_sets = frozenset()
        consumed, error = self._program.parse(p, s, frame)
        text = f"parser: {', '.join(self._names.valid_headers(p)) or 'no headers'}"
        if failed := self._errors.get(error) != "NoError":
            text += f"; stopped in state {self._state['name']} with error {self._errors.get(error, error)}"
        self._add("parser", text, self._state if failed else {}, failed=failed, doubts=self._value_sets)
        return consumed, error

    def _ingress(self, p: Packet, s: State) -> None:
        standard = self._program.standard
        if p[standard.checksum_error]:
            self._add("checksum", "verify_checksum found a wrong checksum", {}, failed=True)
        done = self._begin(p, egress=False, port=p[slots.PORT])
        done.parsed = self._parsed
        self._program.ingress(p, s)
        if p[slots.RESUBMIT]:
            done.fate = "again"
        elif p[standard.mcast_grp]:
            done.fate, done.target = "group", p[standard.mcast_grp]
        else:
            done.fate, done.target = (
                "dropped" if p[standard.egress_spec] == DROP_PORT else "port",
                p[standard.egress_spec],
            )
        self._end(done, p, s)

    def _egress(self, p: Packet, s: State) -> None:
        self._steps = []
        self._leaving = done = self._begin(p, egress=True, port=p[self._program.standard.egress_port])
        self._program.egress(p, s)
        if p[self._program.standard.egress_spec] == DROP_PORT:
            done.fate = "dropped"
            self._end(done, p, s)

    def _deparse(self, p: Packet, s: State) -> bytes:
        done, self._table = self._leaving, None
        frame = self._program.deparse(p, s)
        for change in self._names.changes(self._before, p):
            self._add("checksum", f"update_checksum: {change}", {})
        done.fate, done.target = "again" if p[slots.RECIRCULATE] else "port", done.port
        self._end(done, p, s)
        return frame

    def _begin(self, p: Packet, egress: bool, port: int) -> Pass:
        self._origins = p[self._origins_slot] = dict(p[self._origins_slot] or _AT_START)
        self._before, self._table = p.copy(), None
        return Pass(egress, port, _INSTANCES.get(p[self._program.standard.instance_type], ""), self._steps)

    def _end(self, done: Pass, p: Packet, s: State) -> None:
        done.session = p[slots.CLONE][0] if p[slots.CLONE] else None
        done.priority = p[self._program.standard.priority]
        s.on_pass(done)

    # Steps

    def note(self, site: tuple[str, Json], p: Packet, *values: Any) -> None:
        """`site` is the kind of step, for which there is a method below, and its part of the JSON."""
        getattr(self, f"_on_{site[0]}")(site[1], p, *values)

    def _add(self, kind: Kind, text: str, node: Json, **details: Any) -> Step:
        where = node.get("source_info", {})
        self._steps.append(Step(kind, text, where.get("filename"), where.get("line"), self._table, **details))
        return self._steps[-1]

    def _on_state(self, state: Json, p: Packet) -> None:
        self._state = state
        cases = state["transitions"]
        self._value_sets |= {Cause("value_set", case["value"]) for case in cases if case.get("type") == "parse_vset"}

    def _on_statements(self, table: Json, p: Packet) -> None:
        self._table, self._block = None, table

    def _on_condition(self, node: Json, p: Packet, holds: object) -> None:
        self._table = None
        self._on_jump(node, p, holds)

    def _on_jump(self, node: Json, p: Packet, holds: object) -> None:
        fragment = " ".join(node.get("source_info", {}).get("source_fragment", "").split())
        doubts = self._causes(node.get("expression") or node["parameters"])
        test = node.get("expression", {}).get("value", {})
        flag = test["right"]["value"] if isinstance(test, dict) and test.get("op") == "d2b" else None
        if fragment.isidentifier() and isinstance(flag, list) and "." in flag[1]:
            # For a bare flag in metadata, p4c gives the place where the whole struct was passed to the control.
            fragment, node = metadata_name(*flag) or "", {}
        if fragment or doubts:
            self._add("if", f"if ({fragment or '...'}): {'true' if holds else 'false'}", node, doubts=doubts)

    def _on_table(self, table: Json, p: Packet, key: int, entry: Entry | None, action: int, values: Json) -> None:
        name, self._table, self._block = table["name"], None, table
        spec = self._program.tables[name]
        declared = self._actions.get(action, {"name": "no action", "runtime_data": []})
        parameters = list(zip(declared["runtime_data"], values, strict=True))
        call = [declared["name"].rpartition(".")[2]]
        call += [f"{each['name']}={show(value, each['name'], each['bitwidth'])}" for each, value in parameters]
        doubts = self._causes([{"type": "field", "value": each["target"]} for each in table["key"]])
        if entry is None:
            found, words = "missed" if spec.key else "has no key", show_key(table, spec.key, key)
        else:
            found, words = "hit", show_match(table, spec.key, entry.match)
            if entry.match.priority and spec.constant_entries is None:
                words += f" priority {entry.match.priority}"
            if meter := table.get("direct_meters"):
                self._origins[tuple(self._colours[meter])] = frozenset({Cause("meter", meter)})
            if isinstance(group := entry.target, Group) and len({each.call for each in group.choices}) > 1:
                doubts |= {Cause("selector", table["action_profile"])}
        text = " ".join(filter(None, [name, found, words, "->", *call]))
        step = self._add("table", text, table, doubts=doubts, name=name, key=words)
        step.failed = entry is None and bool(spec.key)
        step.action, step.arguments = call[0], {each["name"]: value for each, value in parameters}
        self._table, self._before = step, p.copy()

    def _on_primitive(self, call: Json, p: Packet, cell: int | None = None) -> None:
        if not self._before:
            return
        operation, before, standard = call["op"], self._before, self._program.standard
        array = "" if cell is None else call["parameters"][operation == "register_read"]["value"]
        doubts = self._follow(call, array, cell or 0)
        words = list(self._names.changes(before, p)) if p != before else []
        if operation in _CALLS:
            words = [_CALLS[operation]]
        elif array:
            words.insert(0, f"{operation} {array}[{cell}]")
        if words or doubts:
            routes = any(p[slot] != before[slot] for slot in (standard.egress_spec, standard.mcast_grp))
            kind: Kind = "call" if array or operation in _CALLS else "set"
            text = ", ".join(words) or "a field is given the value that it has"
            self._add(
                kind, text, self._placed(call), doubts=doubts, routes=routes, name=array, cell=cell, action=operation
            )
        self._before = p.copy()

    def _placed(self, call: Json) -> Json:
        """p4c puts `x = SOME_CONSTANT` at the declaration. Its true line is known only if it starts a run."""
        if not _DECLARATION.match(call.get("source_info", {}).get("source_fragment", "")):
            return call
        calls = self._actions[self._block["action_ids"][0]]["primitives"] if self._block and not self._table else [None]
        file = self._block.get("source_info", {}).get("filename")
        return self._block if call is calls[0] else {"source_info": {"filename": file}}

    # Where values come from

    def _follow(self, call: Json, array: str, cell: int) -> Causes:
        """Notes the origins of what the primitive writes. Returns them if that is the packet or its way."""
        operation, parameters = call["op"], list(call["parameters"])
        target = parameters.pop(_TARGETS[operation]) if operation in _TARGETS else None
        causes = self._causes(parameters)
        if operation == "register_read":
            causes |= self._origins.get((array, cell), {Cause("register", array, cell)})
        elif operation == "execute_meter":
            causes |= {Cause("meter", array)}
        elif operation == "modify_field_rng_uniform":
            causes |= {Cause("random")}
        elif operation == "modify_field_with_hash_based_offset":
            algorithm = self._hashes[parameters[1]["value"]]["algo"]
            causes |= {Cause("polynomial", algorithm)} if algorithm.endswith("_custom") else set()
        elif operation == "register_write":
            self._origins[array, cell] = causes
        elif _CALLS.get(operation) in ("clone", "resubmit", "recirculate"):  # the copy will not have these origins
            causes |= self._causes(self._field_lists.get(number(parameters[-1]["value"])))
        if target is None:
            return frozenset() if operation in ("register_write", "count", "log_msg") else causes
        field = tuple(target["value"])
        if target["type"] != "field" or field in _ROUTING or not self._layout.headers[field[0]].is_metadata:
            return causes
        self._origins[field] = causes
        return frozenset()

    def _causes(self, node: Json) -> Causes:
        return frozenset(cause for field in self._fields_in(node) for cause in self._origins.get(field, ()))

    def _fields_in(self, node: Json) -> Iterator[tuple[str, str]]:
        if isinstance(node, dict) and node.get("type") == "field":
            yield node["value"][0], node["value"][1]
        elif isinstance(node, dict) and node.get("type") == "calculation":
            yield from self._fields_in(self._hashes[node["value"]]["input"])
        elif isinstance(node, dict | list):
            for part in node.values() if isinstance(node, dict) else node:
                yield from self._fields_in(part)
