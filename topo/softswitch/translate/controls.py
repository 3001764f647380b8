"""Translates ingress and egress: graphs of conditions and tables, with the actions written in place."""

from collections.abc import Callable

from topo.softswitch.packet import COUNTED_LENGTH
from topo.softswitch.tables import NO_CALL, Call, KeyField, Match, TableSpec, prefix_mask
from topo.softswitch.translate.expressions import Expressions
from topo.softswitch.translate.primitives import Primitives
from topo.softswitch.translate.source import Json, Source, Unsupported, number

_HIGHEST_PRIORITY = 2**31 - 1  # the JSON counts priorities down from here, P4Runtime counts up

Goto = Callable[[str | None], None]


class Controls:
    def __init__(self, config: Json, expressions: Expressions, primitives: Primitives, source: Source) -> None:
        self._pipelines = {pipeline["name"]: pipeline for pipeline in config["pipelines"]}
        self._actions = {int(action["id"]): action for action in config["actions"]}
        self._expressions = expressions
        self._primitives = primitives
        self._source = source
        self._nodes: dict[str, Json] = {}
        self.tables: dict[str, TableSpec] = {}
        self._profiles: dict[str, dict[str, int]] = {}  # the ids of each action profile's actions
        self._selectors: dict[str, Json] = {}
        for pipeline in self._pipelines.values():
            for profile in pipeline.get("action_profiles", ()):
                self._profiles[profile["name"]], self._selectors[profile["name"]] = {}, profile.get("selector")
            self._nodes |= {node["name"]: node for node in (*pipeline["tables"], *pipeline["conditionals"])}
            for table in pipeline["tables"]:
                if not _is_plain_call(table):
                    self.tables[table["name"]] = self._describe(table)

    def write(self, name: str) -> None:
        with self._source.block(f"def {name}(p, s)"):
            self._source.line("exited = False")
            self._source.graph(self._pipelines[name]["init_table"], self._successors, self._write_node)

    def _successors(self, name: str) -> list[str | None]:
        return [following for _, following in self._ways_out(self._nodes[name])]

    def _ways_out(self, node: Json) -> list[tuple[str, str | None]]:
        """(condition, next node) pairs; the last is taken when no other is."""
        if "expression" in node:
            return [(self._expressions.value(node["expression"]), node["true_next"]), ("", node["false_next"])]
        following = node["next_tables"]
        if "__HIT__" in following or "__MISS__" in following:
            on_miss = [("", following.get("__MISS__"))]
            return on_miss if _is_plain_call(node) else [("entry is not None", following.get("__HIT__")), *on_miss]
        if _is_plain_call(node):
            return [("", following[self._actions[node["default_entry"]["action_id"]]["name"]])]
        leading_to: dict[str | None, list[int]] = {}
        for name, action in self.tables[node["name"]].actions.items():
            leading_to.setdefault(following.get(name, node["base_default_next"]), []).append(action)
        if "action_profile" in node:
            leading_to.setdefault(node["base_default_next"], []).append(NO_CALL.action)
        return [(f"action in {tuple(actions)}", target) for target, actions in leading_to.items()]

    def _write_node(self, name: str, goto: Goto) -> None:
        node = self._nodes[name]
        if name in self.tables:
            self._write_table(node, self.tables[name])
        elif "expression" in node:
            self._source.note("condition", node, self._expressions.value(node["expression"]))
        else:
            self._source.note("statements", node)
            action, arguments = _call(node["default_entry"])
            if arguments:
                self._source.line(f"r = {arguments}")
            self._write_action(action)
        for following in self._source.branches(self._ways_out(node)):
            goto(following)

    def _write_table(self, table: Json, spec: TableSpec) -> None:
        line, block = self._source.line, self._source.block
        terms, shift = [], 0
        for key, part in zip(reversed(table["key"]), reversed(spec.key), strict=True):
            bits = self._expressions.layout.field(key["target"]).bits
            term = bits if part.mask == part.ones else f"({bits} & {part.mask:#x})"
            terms.append(f"{term} << {shift}" if shift else term)
            shift += part.width
        whole_key = " | ".join(terms) or "0"
        line(f"entry = s.tables[{spec.index}].lookup({whole_key})")
        with block("if entry is None"):
            line(f"action, r = s.tables[{spec.index}].default.call")
        with block("else"):
            if "action_profile" not in table:
                line("action, r = entry.call")
            else:
                selector = self._selectors[table["action_profile"]]
                hashed = f"{self._expressions.hash(selector)} & 0xFFFFFFFF" if selector else "0"
                line(f"action, r = entry.target.choose({hashed})")
            if table.get("with_counters"):
                line(f"entry.counter.count(p[{COUNTED_LENGTH}])")
            if table.get("support_timeout"):
                line("entry.last_hit = monotonic()")
            if meter := table.get("direct_meters"):
                target = self._expressions.layout.field(self._primitives.meter_declarations[meter]["result_target"])
                line(target.assign(f"(entry.meter.colour({self._primitives.meter_cost(meter)}) if entry.meter else 0)"))
        self._source.note("table", table, whole_key, "entry", "action", "r")
        if "action_profile" in table:  # an empty group ends the control, as on BMv2
            line(f"if action == {NO_CALL.action} and entry is not None: return")
        actions = [*spec.actions.values(), *([NO_CALL.action] if "action_profile" in table else [])]
        for action in self._source.branches((f"action == {action}", action) for action in actions):
            if action != NO_CALL.action:
                self._write_action(action)

    def _write_action(self, action: int) -> None:
        calls = self._actions[action]["primitives"]
        self._primitives.write_all(calls)
        if any(call["op"] == "exit" for call in calls):
            self._source.line("if exited: return")

    def _describe(self, table: Json) -> TableSpec:
        key = tuple(self._key_field(part) for part in table["key"])
        entries = None
        if table.get("entries"):
            entries = tuple((_match(key, entry), _call(entry["action_entry"])) for entry in table["entries"])
        actions = dict(zip(table["actions"], map(int, table["action_ids"]), strict=True))
        if "action_profile" in table:
            # p4c copies an action for each table. Tables that share members must agree on one copy.
            shared = self._profiles[table["action_profile"]]
            for name, action in actions.items():
                shared.setdefault(name, action)
            actions, default = shared, NO_CALL
        else:
            default = _call(table["default_entry"])
        return TableSpec(len(self.tables), key, int(table["max_size"]), actions, default, entries)

    def _key_field(self, key: Json) -> KeyField:
        if key["match_type"] not in ("exact", "lpm", "ternary", "optional", "range"):
            raise Unsupported(f"match kind {key['match_type']}")
        width = self._expressions.layout.field(key["target"]).width
        return KeyField(key["match_type"], width, number(key["mask"]) if key.get("mask") else (1 << width) - 1)


def _is_plain_call(table: Json) -> bool:
    """p4c wraps every statement of a control in a table with no key and a fixed action. Those need no state."""
    return (
        not table["key"]
        and table["name"].startswith("tbl_")
        and bool(table.get("default_entry", {}).get("action_const"))
    )


def _call(entry: Json) -> Call:
    return Call(int(entry["action_id"]), tuple(map(number, entry.get("action_data", ()))))


def _match(key: tuple[KeyField, ...], entry: Json) -> Match:
    fields = []
    for part, given in zip(key, entry["match_key"], strict=True):
        if given["match_type"] == "range":
            fields.append((number(given["start"]), number(given["end"])))
            continue
        if given["match_type"] == "lpm":
            mask = prefix_mask(int(given["prefix_length"]), part.width)
        else:
            mask = number(given["mask"]) & part.ones if "mask" in given else part.ones
        fields.append((number(given["key"]) & mask, mask))
    has_priority = any(part.kind not in ("exact", "lpm") for part in key)
    return Match(tuple(fields), _HIGHEST_PRIORITY - int(entry["priority"]) if has_priority else 0)
