"""Leaves out work that changes nothing."""

import math
from collections import Counter

from controller.p4rt.passes.reading import Json, scalars_in

Widths = dict[tuple[str, str], int]  # of the unsigned fields
WIDEST_PARAMETER = 2048
_SIDES = "left", "right"


def drop_needless_work(program: Json) -> None:
    """p4c masks the result of every cast and shift, passes externs their arguments through variables, and has a
    parser that calls another begin by making each header invalid.
    """
    kinds = {kind["name"]: kind["fields"] for kind in program["header_types"]}
    widths = {
        (header["name"], name): width
        for header in program["headers"]
        for name, width, *signed in kinds[header["header_type"]]
        if width != "*" and not any(signed)
    }
    uses = Counter(scalars_in({part: items for part, items in program.items() if part != "header_types"}))
    calculations = {each["name"]: each["input"] for each in program["calculations"]}
    for action in program["actions"]:
        for call in action["primitives"]:
            if call["op"] == "assign":
                _unmask_assignment(call["parameters"], widths)
        if not any(call["op"].startswith("_jump") for call in action["primitives"]):
            _pass_directly(action, widths, uses, calculations)
    for parser in program["parsers"]:
        for state in parser["parse_states"]:
            operations = state["parser_ops"]
            while state["name"] == parser["init_state"] and operations and _is_invalidation(operations[0]):
                del operations[0]
            for operation in operations:
                if operation["op"] == "set":
                    _unmask_assignment(operation["parameters"], widths)


def _is_invalidation(operation: Json) -> bool:
    return bool(operation["op"] == "primitive" and operation["parameters"][0]["op"] == "remove_header")


def _unmask_assignment(parameters: Json, widths: Widths) -> None:
    target, value = parameters
    if target["type"] == "field" and tuple(target["value"]) in widths and value["type"] == "expression":
        inner, _ = _unmasked(value["value"], widths, widths[tuple(target["value"])])
        if inner.get("type") == "local":
            parameters[1] = {"type": "runtime_data", "value": inner["value"]}
        else:
            parameters[1] = inner if inner.get("type") == "field" else {"type": "expression", "value": inner}


def _unmasked(value: Json, widths: Widths, needed: float = math.inf) -> tuple[Json, float]:
    """The same number, or the same in its lowest `needed` bits, and the most bits that it can have.

    Those are infinite if it may be negative. Its mask then stays, as BMv2 does not shift it as two's complement.
    """
    if value.get("type") == "local":
        return value, WIDEST_PARAMETER
    if value.get("type") == "field":
        return value, widths.get(tuple(value["value"]), math.inf)
    node = value["value"] if value.get("type") == "expression" else {}
    constant = node.get("right") and node["right"]["type"] == "hexstr" and int(node["right"]["value"], 16)
    if node.get("op") == "|":
        (node["left"], left), (node["right"], right) = (_unmasked(node[side], widths, needed) for side in _SIDES)
        return value, max(left, right)
    if node.get("op") in ("<<", ">>") and constant and constant > 0:
        shift = constant if node["op"] == "<<" else -constant
        node["left"], bits = _unmasked(node["left"], widths, needed - shift)
        return value, bits + shift
    if node.get("op") == "&" and constant and constant > 0 and constant & (constant + 1) == 0:
        kept = constant.bit_length()
        node["left"], bits = _unmasked(node["left"], widths, min(needed, kept))
        return (node["left"], bits) if kept >= min(needed, bits) and bits < math.inf else (value, kept)
    return value, math.inf


def _pass_directly(action: Json, widths: Widths, uses: Counter[str], calculations: dict[str, Json]) -> None:
    """Leaves out each run of copies into p4c's temporaries that only the extern after them reads."""

    def width(operand: Json) -> float:
        if operand["type"] == "runtime_data":
            return int(action["runtime_data"][operand["value"]]["bitwidth"])
        return widths.get(tuple(operand["value"]), math.inf) if operand["type"] == "field" else math.inf

    kept: list[Json] = []
    for call in action["primitives"]:
        parameters = call["parameters"] if call["op"] != "assign" else []
        hashed = [each for one in parameters if one["type"] == "calculation" for each in calculations[one["value"]]]
        while kept and kept[-1]["op"] == "assign":
            temporary, origin = kept[-1]["parameters"]
            name = next(scalars_in(temporary), "")
            if not (name.startswith("tmp") and uses[name] == 2 and width(origin) <= width(temporary) < math.inf):
                break
            if temporary in parameters:
                parameters[parameters.index(temporary)] = origin
            elif temporary in hashed and width(origin) == width(temporary) and any(scalars_in(origin)):
                hashed[hashed.index(temporary)].update(origin)
            else:
                break
            kept.pop()
        kept.append(call)
    action["primitives"] = kept
