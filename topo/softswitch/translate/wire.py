"""Translates what lies between the wire and the headers: the parser, the checksums and the deparser."""

from collections.abc import Callable

from topo.softswitch.packet import PAYLOAD
from topo.softswitch.translate.expressions import Expressions
from topo.softswitch.translate.layout import Header
from topo.softswitch.translate.primitives import Primitives
from topo.softswitch.translate.source import Json, Source, Unsupported, number


class Parser:
    """Writes `parse`, in which `at` counts the bytes consumed. An error ends parsing, not the packet."""

    def __init__(self, config: Json, expressions: Expressions, primitives: Primitives, source: Source) -> None:
        (self._parser,) = config["parsers"]
        self._states = {state["name"]: state for state in self._parser["parse_states"]}
        self._errors = {name: int(code) for name, code in config["errors"]}
        self._expressions = expressions
        self._primitives = primitives
        self._source = source

    def write(self) -> None:
        with self._source.block("def parse(p, s, frame)"):
            self._source.line("at, size = 0, len(frame)")
            self._source.graph(
                self._parser["init_state"], lambda name: [state for _, state in self._cases(name)], self._write_state
            )
            self._source.line(f"return at, {self._errors['NoError']}")

    def _cases(self, name: str) -> list[tuple[str, str | None]]:
        """(condition, next state) pairs, the default last."""
        cases, default = [], None
        for transition in self._states[name]["transitions"]:
            if transition.get("type") == "parse_vset":
                continue  # BMv2's P4Runtime cannot fill a value set, so it matches nothing
            if "default" in (transition.get("type"), transition.get("value")):
                default = transition["next_state"]
            else:
                mask = number(transition["mask"]) if transition.get("mask") else -1
                key = "key" if mask == -1 else f"key & {mask:#x}"
                cases.append((f"{key} == {number(transition['value']) & mask:#x}", transition["next_state"]))
        return [*cases, ("", default)]

    def _write_state(self, name: str, goto: Callable[[str | None], None]) -> None:
        state, cases = self._states[name], self._cases(name)
        self._source.note("state", state)
        for operation in state["parser_ops"]:
            self._write_operation(operation["op"], operation["parameters"])
        if len(cases) > 1:
            self._source.line(f"key = {self._key(state['transition_key'])}")
        for following in self._source.branches(cases):
            goto(following)

    def _key(self, parts: Json) -> str:
        """The select key, each part padded to whole bytes."""
        terms, shift = [], 0
        for part in reversed(parts):
            if part["type"] == "lookahead":
                bits, width = self._expressions.value(part), int(part["value"][1])
            else:
                field = self._expressions.field(part)
                bits, width = field.bits, field.width
            terms.append(f"{bits} << {shift}" if shift else bits)
            shift += width + -width % 8
        return " | ".join(terms) or "0"

    def _write_operation(self, operation: str, parameters: Json) -> None:
        line, value = self._source.line, self._expressions.value
        match operation, parameters:
            case "extract" | "extract_VL", [target, *varbit_width]:
                self._write_extract(target, *varbit_width)
            case "set", [target, origin]:
                if origin["type"] == "lookahead":
                    self._require(str((int(origin["value"][1]) + 7) // 8))
                line(self._expressions.field(target).assign(value(origin)))
            case "verify", [condition, error]:
                with self._source.block(f"if not {value(condition)}"):
                    line(f"return at, {value(error)}")
            case "advance", [bits]:
                self._write_length(bits)
                self._require("length")
                line("at += length")
            case "primitive", [call]:
                self._primitives.write(call)
            case _:
                raise Unsupported(f"parser operation {operation}")

    def _write_extract(self, target: Json, varbit_width: Json = None) -> None:
        if target["type"] in ("stack", "union_stack"):
            name, member = (target["value"], "") if target["type"] == "stack" else target["value"]
            stack = self._expressions.layout.stacks[name]
            self._fail_if(f"{stack.next} >= {stack.depth}", "StackOutOfBounds")
            self._write_header(stack.at(stack.next, member), varbit_width)
            self._source.line(f"{stack.next} += 1")
        else:
            self._write_header(self._expressions.header(target), varbit_width)

    def _write_header(self, header: Header, varbit_width: Json) -> None:
        line = self._source.line
        if varbit_width is None:
            self._require(str(header.size))
            line(f"{header.bits} = from_bytes(frame[at:(at := at + {header.size})])")
        else:
            self._write_length(varbit_width)
            self._require(f"{header.size} + length")
            self._fail_if(f"{header.size} + length > {header.max_size}", "HeaderTooShort")
            before, after = header.size_before_varbit, header.size - header.size_before_varbit
            line(f"before = frame[at:(at := at + {before})]")
            line(f"{header.varbit} = frame[at:(at := at + length)]")
            line(f"{header.bits} = from_bytes(before + frame[at:(at := at + {after})])")
        self._source.lines([f"{header.valid} = 1", *header.invalidate_siblings()])

    def _write_length(self, bits: Json) -> None:
        self._source.line(f"length, odd_bits = divmod({self._expressions.value(bits)}, 8)")
        self._fail_if("odd_bits", "ParserInvalidArgument")

    def _require(self, length: str) -> None:
        self._fail_if(f"at + {length} > size", "PacketTooShort")

    def _fail_if(self, condition: str, error: str) -> None:
        self._source.line(f"if {condition}: return at, {self._errors[error]}")


def write_checksum_verification(config: Json, expressions: Expressions, source: Source) -> None:
    with source.block("def checksum_fails(p)"):
        for checksum, condition in _checksums(config, "verify", expressions):
            valid = expressions.layout.headers[checksum["target"][0]].valid
            found, due = (
                expressions.layout.field(checksum["target"]).bits,
                expressions.calculation(checksum["calculation"]),
            )
            source.line(f"if {valid} and {condition} and {found} != {due}: return True")
        source.line("return False")


def write_deparser(config: Json, expressions: Expressions, primitives: Primitives, source: Source) -> None:
    (deparser,) = config["deparsers"]
    with source.block("def deparse(p, s)"):
        for checksum, condition in _checksums(config, "update", expressions):
            with source.block(f"if {condition}"):
                target = expressions.layout.field(checksum["target"])
                source.line(target.assign(expressions.calculation(checksum["calculation"])))
        primitives.write_all(deparser.get("primitives", ()))
        source.line("frame = b''")
        for name in deparser["order"]:
            header = expressions.layout.headers[name]
            with source.block(f"if {header.valid}"):
                fixed = f"{header.bits}.to_bytes({header.size})"
                if header.max_size:
                    split = header.size_before_varbit
                    source.line(f"frame += {fixed}[:{split}] + {header.varbit} + {fixed}[{split}:]")
                else:
                    source.line(f"frame += {fixed}")
        source.line(f"return frame + p[{PAYLOAD}]")


def _checksums(config: Json, use: str, expressions: Expressions) -> list[tuple[Json, str]]:
    """The checksums to verify or to update, each with its condition."""
    chosen = [checksum for checksum in config.get("checksums", ()) if checksum.get(use, True)]
    for checksum in chosen:
        if checksum["type"] != "generic":
            raise Unsupported(f"checksum type {checksum['type']}")
    return [(each, expressions.value(each["if_cond"]) if each.get("if_cond") else "True") for each in chosen]
