"""BMv2 clears every metadata field for every packet, at about 650 instructions each, and p4c makes such a field, a
"scalar", of every local variable. This leaves only those that need clearing.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any

from controller.p4rt.passes.reading import Json, nodes_of, references, scalars_in, successors, type_of

Step = tuple[Iterable[str], Iterable[str], Iterable[Hashable]]  # the scalars that it reads and writes; what may follow

LOCALS = "scalars$locals"  # no P4 program can have a header of this name
# BMv2 fills these in only if the program declares them. The queue's come all together or not at all.
OPTIONAL_FIELDS = [{"enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth"}, {"checksum_error"}, {"priority"}]


def drop_unused_standard_fields(program: Json) -> None:
    code = {part: items for part, items in program.items() if part != "field_aliases"}
    used = {name for header, name in references(code) if header == "standard_metadata"}
    unused = {"_padding"}.union(*(group for group in OPTIONAL_FIELDS if group.isdisjoint(used)))
    kind = type_of(program, "standard_metadata")
    kind["fields"] = _padded([field for field in kind["fields"] if field[0] not in unused])
    program["field_aliases"] = [alias for alias in program["field_aliases"] if alias[1][1] not in unused]


def _needing_zero(program: Json, hook_actions: set[int]) -> set[str]:
    """The scalars that must stay metadata: those that may be read before they are written, in the parser, in ingress
    or in egress, and the inputs of tables, hashes and digests, for which BMv2 ignores a header that is not valid.
    """
    parts = (program.get(part) for part in ("calculations", "learn_lists", "checksums", "deparsers"))
    keys = [table["key"] for pipeline in program["pipelines"] for table in pipeline["tables"]]
    selectors = [pipeline.get("action_profiles") for pipeline in program["pipelines"]]
    found = set(scalars_in([*parts, keys, selectors]))
    for parser in program["parsers"]:
        states = {state["name"]: state for state in parser["parse_states"]}
        found |= _read_unwritten((parser["init_state"], 0), functools.partial(_parser_step, states))
    for pipeline in program["pipelines"]:
        found |= _read_unwritten(pipeline["init_table"], _ControlSteps(program, pipeline, hook_actions))
    return found


def _read_unwritten(start: Hashable, step: Callable[[Any], Step]) -> set[str]:
    """Follows every way from `start`, keeping for each point what all ways to it have written."""
    step, found = functools.cache(step), set[str]()
    written: dict[Hashable, frozenset[str]] = {start: frozenset()}
    frontier = dict.fromkeys(filter(None, [start]))
    while frontier:
        del frontier[point := next(iter(frontier))]
        reads, writes, following = step(point)
        found.update(name for name in reads if name not in written[point])
        after = written[point].union(writes)
        for each in filter(None, following):
            if each not in written or not written[each] <= after:
                written[each], frontier[each] = written.get(each, after) & after, None
    return found


def _parser_step(states: dict[str, Json], point: tuple[str, int]) -> Step:
    name, index = point
    state = states[name]
    if index < len(state["parser_ops"]):
        operation = state["parser_ops"][index]
        return *_effect(operation["parameters"], 0 if operation["op"] == "set" else None), [(name, index + 1)]
    following = [(each["next_state"], 0) for each in state["transitions"] if each["next_state"]]
    return list(scalars_in(state["transition_key"])), (), following


class _ControlSteps:
    """A point is a table's or a condition's name, or a table, one of its actions, and a place in that."""

    def __init__(self, program: Json, pipeline: Json, hook_actions: set[int]) -> None:
        self._nodes = nodes_of(pipeline)
        self._actions = {action["id"]: action for action in program["actions"]}
        self._colours = {meter["name"]: meter.get("result_target") for meter in program["meter_arrays"]}
        self._hook_actions = hook_actions

    def __call__(self, point: str | tuple[str, int, int]) -> Step:
        if not isinstance(point, str):
            return self._in_action(*point)
        node = self._nodes[point]
        if "expression" in node:
            return list(scalars_in(node["expression"])), (), successors(node)
        without_action = [] if "default_entry" in node else successors(node)
        return (), (), [*((point, id, 0) for id in node["action_ids"]), *without_action]

    def _in_action(self, name: str, id: int, index: int) -> Step:
        table, action = self._nodes[name], self._actions[id]
        ours, calls = id not in self._hook_actions, action["primitives"]
        if index >= len(calls):
            hit = ours and table.get("direct_meters") and id != table["default_entry"]["action_id"]
            colour = [self._colours[table["direct_meters"]][1]] if hit else []
            following = table["next_tables"]
            return (), colour, [following[action["name"]]] if action["name"] in following else successors(table)
        operation, parameters = calls[index]["op"], calls[index]["parameters"]
        # With an index that is out of range, a user's register or meter writes nothing.
        target = {"assign": 0, "modify_field_with_hash_based_offset": 0}.get(operation)
        target = {"register_read": 0, "execute_meter": 2}.get(operation, target) if ours else target
        places = [] if operation == "_jump" or (operation, index + 1) == ("exit", len(calls)) else [index + 1]
        if operation.startswith("_jump"):
            places.append(int(parameters[-1]["value"], 16))
        return *_effect(parameters, target), [(name, id, place) for place in places]


def _effect(parameters: Json, target: int | None) -> tuple[list[str], list[str]]:
    """What a call reads and writes, if it writes the parameter at this place."""
    if target is None or parameters[target]["type"] != "field":
        return list(scalars_in(parameters)), []
    return list(scalars_in([*parameters[:target], *parameters[target + 1 :]])), list(scalars_in(parameters[target]))


def move_locals(program: Json, hook_actions: set[int]) -> None:
    """Moves what it can to a header that is never valid. BMv2 does not clear its fields, but lets them be used."""
    staying = _needing_zero(program, hook_actions)
    scalars = type_of(program, "scalars")
    moved = [field for field in scalars["fields"] if field[0] not in staying and field[1] != "*"]
    names = {field[0] for field in moved}
    scalars["fields"] = _padded([field for field in scalars["fields"] if field[0] not in names])
    for field_list in program["field_lists"]:
        field_list["elements"] = [each for each in field_list["elements"] if names.isdisjoint(scalars_in(each))]
    for reference in references(program):
        if reference[0] == "scalars" and reference[1] in names:
            reference[0] = LOCALS

    for items, item in (
        (program["header_types"], {"fields": _padded(moved)}),
        (program["headers"], {"header_type": LOCALS, "metadata": False, "pi_omit": True}),
    ):
        items.append({"name": LOCALS, "id": 1 + max(each["id"] for each in items), **item})


def _padded(fields: list[Json]) -> list[Json]:
    """BMv2 aborts unless a header is whole bytes."""
    missing = -sum(field[1] for field in fields if field[1] != "*") % 8
    return [*fields, ["_padding", missing, False]] if missing else fields
