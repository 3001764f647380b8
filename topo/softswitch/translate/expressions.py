"""Translates expressions. Like BMv2's, Python's integers are unbounded, and cut only when they are stored."""

from topo.softswitch.hashes import ALGORITHMS
from topo.softswitch.packet import PAYLOAD
from topo.softswitch.translate.layout import Field, Header, Layout
from topo.softswitch.translate.source import Json, Source, Unsupported, number

_INFIX = ("+", "-", "*", "%", "<<", ">>", "&", "|", "^", "==", "!=", "<", "<=", ">", ">=", "and", "or")
_OPERATORS = {
    **{symbol: f"({{left}} {symbol} {{right}})" for symbol in _INFIX},
    "/": "({left} // {right})",
    "~": "(~{right})",
    "not": "(not {right})",
    "d2b": "({right} != 0)",
    "b2d": "(1 if {right} else 0)",
    "?": "({left} if {cond} else {right})",
    "two_comp_mod": "to_signed({left}, {right})",
    "sat_cast": "saturate_signed({left}, {right})",
    "usat_cast": "saturate_unsigned({left}, {right})",
}


class Expressions:
    def __init__(self, config: Json, layout: Layout, source: Source) -> None:
        self.layout = layout
        self._source = source
        self._calculations = {calculation["name"]: calculation for calculation in config.get("calculations", ())}

    def value(self, node: Json) -> str:
        node = _unwrap(node)
        if "op" in node:
            return self._operation(node)
        match node["type"]:
            case "field" | "stack_field":
                return self.field(node).value
            case "hexstr":
                return f"({number(node['value']):#x})"
            case "bool":
                return str(bool(node["value"]))
            case "runtime_data" | "local":
                return f"r[{int(node['value'])}]"
            case "lookahead":
                offset, width = map(int, node["value"])
                return f"peek(frame, 8 * at + {offset}, {width})"
        raise Unsupported(f"an operand of type {node['type']}")

    def field(self, node: Json) -> Field:
        node = _unwrap(node)
        if node.get("op") == "access_field":
            return self.header(node["left"]).field_at(int(node["right"]))
        if node.get("type") == "field":
            return self.layout.field(node["value"])
        if node.get("type") == "stack_field":
            stack = self.layout.stacks[node["value"][0]]
            return stack.at(f"{stack.next} - 1").field(node["value"][1])
        raise Unsupported(f"{node.get('op') or node['type']} in the place of a field")

    def header(self, node: Json) -> Header:
        node = _unwrap(node)
        if _is_stack_element(node):
            return self.layout.stacks[_unwrap(node["left"])["value"]].at(self.value(node["right"]))
        if node.get("type") in ("header", "regular"):
            return self.layout.headers[node["value"]]
        raise Unsupported(f"{node.get('op') or node['type']} in the place of a header")

    def union(self, node: Json) -> tuple[Header, ...]:
        node = _unwrap(node)
        if node.get("type") != "header_union":
            raise Unsupported(f"{node.get('op') or node['type']} in the place of a header union")
        return self.layout.unions[node["value"]]

    def calculation(self, name: str) -> str:
        return self.hash(self._calculations[name])

    def hash(self, calculation: Json) -> str:
        """Fields of invalid headers are left out of its input."""
        if calculation["algo"] not in ALGORITHMS:
            raise Unsupported(f"hash algorithm {calculation['algo']}")
        parts, payload = [], ""
        for item in calculation["input"]:
            if item["type"] == "payload":
                payload = f" + p[{PAYLOAD}]"
            elif item["type"] == "hexstr":
                parts.append(f"({number(item['value']):#x}, {int(item['bitwidth'])})")
            elif item["type"] == "field":
                parts.append(_hashed(self.layout.headers[item["value"][0]], self.field(item)))
            elif item["type"] == "header":
                header = self.header(item)
                parts += [_hashed(header, header.field(member.name)) for member in header.members]
            else:
                raise Unsupported(f"a hash over a {item['type']}")
        return f"{self._source.constant(ALGORITHMS[calculation['algo']])}(pack([{', '.join(parts)}]){payload})"

    def _operation(self, node: Json) -> str:
        match node["op"]:
            case "access_field":
                return self.field(node).value
            case "valid":
                return f"({self.header(node['right']).valid} != 0)"
            case "valid_union":
                return f"({' or '.join(f'{header.valid} != 0' for header in self.union(node['right']))})"
            case "size_stack" | "last_stack_index":
                count = self.layout.stacks[_unwrap(node["right"])["value"]].next
                return count if node["op"] == "size_stack" else f"({count} - 1)"
            case "==" | "!=" if _is_header(_unwrap(node["left"])):
                left, right = self.header(node["left"]), self.header(node["right"])
                same = f"({left.valid} != 0 and {left.cells} == {right.cells})"
                return same if node["op"] == "==" else f"(not {same})"
        if node["op"] not in _OPERATORS:
            raise Unsupported(f"operator {node['op']}")
        operands = {side: self.value(node[side]) for side in ("left", "right", "cond") if node.get(side) is not None}
        return _OPERATORS[node["op"]].format(**operands)


def _unwrap(node: Json) -> Json:
    while node.get("type") == "expression":
        node = node["value"]
    return node


def _is_stack_element(node: Json) -> bool:
    return node.get("op") in ("dereference_header_stack", "dereference_stack")


def _is_header(node: Json) -> bool:
    return node.get("type") == "header" or _is_stack_element(node)


def _hashed(header: Header, field: Field) -> str:
    part = f"({field.bits}, {field.width})" if field.width else f"(from_bytes({field.cell}), 8 * len({field.cell}))"
    return f"{part} if {header.valid} else (0, 0)"
