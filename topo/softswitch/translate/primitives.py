"""Translates actions: assignments, and calls of v1model's externs."""

from collections.abc import Callable, Sequence

from topo.softswitch import packet
from topo.softswitch.program import Array
from topo.softswitch.translate.expressions import Expressions
from topo.softswitch.translate.layout import Header
from topo.softswitch.translate.source import Json, Source, Unsupported, number, ones

_INDEXED = ("count", "execute_meter", "register_read", "register_write")  # these leave their index in `i`


def _arrays(declared: Json) -> dict[str, Array]:
    indirect = [array for array in declared if not array.get("is_direct")]
    return {array["name"]: Array(place, int(array["size"])) for place, array in enumerate(indirect)}


class Primitives:
    """Each method named `_do_OP` writes the primitive OP."""

    def __init__(self, config: Json, expressions: Expressions, source: Source) -> None:
        self._expressions = expressions
        self._value, self._field, self._header = expressions.value, expressions.field, expressions.header
        self._layout = expressions.layout
        self._source = source
        self._line, self._block = source.line, source.block
        self.counters = _arrays(config.get("counter_arrays", ()))
        self.meters = _arrays(config.get("meter_arrays", ()))
        self.registers = _arrays(config.get("register_arrays", ()))
        self.meter_declarations = {meter["name"]: meter for meter in config.get("meter_arrays", ())}
        self._register_widths = {array["name"]: int(array["bitwidth"]) for array in config.get("register_arrays", ())}

    def write_all(self, calls: Json) -> None:
        """Writes an action's body, in which `if` has become jumps."""

        def successors(index: int) -> list[int | None]:
            call = calls[index]
            targets = [] if call["op"] == "_jump" else [index + 1]
            if call["op"] in ("_jump", "_jump_if_zero"):
                targets.append(number(call["parameters"][-1]["value"]))
            return [target if target < len(calls) else None for target in targets]

        def write(index: int, goto: Callable[[int | None], None]) -> None:
            call, following = calls[index], successors(index)
            condition = ""
            if call["op"] == "_jump_if_zero":
                condition = self._value(call["parameters"][0])
                self._source.note("jump", call, condition)
            elif call["op"] != "_jump":
                self.write(call)
            for target in self._source.branches((condition, target) for target in following):
                goto(target)

        if any(call["op"].startswith("_jump") for call in calls):
            self._source.graph(0, successors, write)
        else:
            for call in calls:
                self.write(call)

    def write(self, call: Json) -> None:
        method = getattr(self, f"_do_{call['op'].lower()}", None)
        if method is None:
            raise Unsupported(f"primitive {call['op']}")
        method(*call["parameters"])
        self._source.note("primitive", call, *(["i"] if call["op"] in _INDEXED else []))

    def meter_cost(self, name: str) -> str:
        return f"p[{packet.COUNTED_LENGTH}]" if self.meter_declarations[name]["type"] == "bytes" else "1"

    # Fields and headers

    def _do_assign(self, target: Json, value: Json) -> None:
        self._line(self._field(target).assign(self._value(value)))

    _do_assign_vl = _do_modify_field = _do_assign

    def _do_add_header(self, target: Json) -> None:
        header = self._header(target)
        with self._block(f"if not {header.valid}"):
            self._line(f"{header.cells} = 0, 1, b''")
            self._source.lines(header.invalidate_siblings())
            self._line(f"p[{packet.LENGTH}] += {header.size}")

    def _do_remove_header(self, target: Json) -> None:
        header = self._header(target)
        with self._block(f"if {header.valid}"):
            self._line(f"{header.valid} = 0")
            self._line(f"p[{packet.LENGTH}] -= {header.size} + len({header.varbit})")

    def _do_assign_header(self, target: Json, origin: Json) -> None:
        self._copy([self._header(target)], [self._header(origin)])

    def _do_assign_union(self, target: Json, origin: Json) -> None:
        self._copy(self._expressions.union(target), self._expressions.union(origin))

    def _do_assign_header_stack(self, target: Json, origin: Json) -> None:
        stack, original = self._layout.stacks[target["value"]], self._layout.stacks[origin["value"]]
        self._copy(stack.headers(), original.headers())
        self._line(f"{stack.next} = {original.next}")

    _do_assign_union_stack = _do_assign_header_stack

    def _copy(self, targets: Sequence[Header], originals: Sequence[Header]) -> None:
        """An invalid header makes its target invalid, and leaves the target's fields as they are."""
        for header, original in zip(targets, originals, strict=True):
            if header.is_metadata != original.is_metadata:
                raise Unsupported("an assignment between a header and a struct")
            with self._block(f"if {original.valid}"):
                self._source.lines([f"{header.cells} = {original.cells}", *header.invalidate_siblings()])
            if not header.is_metadata:
                self._line(f"else: {header.valid} = 0")

    def _do_push(self, target: Json, count: Json) -> None:
        self._shift(target, number(count["value"]))

    def _do_pop(self, target: Json, count: Json) -> None:
        self._shift(target, -number(count["value"]))

    def _shift(self, target: Json, by: int) -> None:
        stack = self._layout.stacks[target["value"]]
        self._line(f"shift_stack(p, {stack.slot}, {stack.depth}, {stack.stride}, {by})")
        if "" in stack.first:  # BMv2 leaves a union in the gap as it is, even if it is valid
            gap = stack.headers()[:by] if by >= 0 else stack.headers()[by:]
            self._source.lines(f"{header.valid} = 0" for header in gap)
        self._line(f"{stack.next} = max(0, min({stack.next} + {by}, {stack.depth}))")

    # The packet's fate

    def _do_mark_to_drop(self, metadata: Json) -> None:
        header = self._header(metadata)
        self._line(header.field("egress_spec").assign(str(packet.DROP_PORT)))
        self._line(header.field("mcast_grp").assign("0"))

    def _do_drop(self) -> None:
        self._do_mark_to_drop({"type": "header", "value": "standard_metadata"})

    def _do_exit(self) -> None:
        self._line("exited = True")  # BMv2 finishes the action first

    def _do_clone_ingress_pkt_to_egress(self, session: Json, field_list: Json) -> None:
        self._line(f"p[{packet.CLONE}] = {self._value(session)} & 0x7FFF, {self._value(field_list)}")

    _do_clone_egress_pkt_to_egress = _do_clone_ingress_pkt_to_egress

    def _do_resubmit(self, field_list: Json) -> None:
        self._line(f"p[{packet.RESUBMIT}] = {self._value(field_list)}")

    def _do_recirculate(self, field_list: Json) -> None:
        self._line(f"p[{packet.RECIRCULATE}] = {self._value(field_list)}")

    def _do_generate_digest(self, _receiver: Json, learn_list: Json) -> None:
        self._line(f"p[{packet.DIGEST}] = {self._value(learn_list)}")

    def _do_truncate(self, length: Json) -> None:
        self._line(f"p[{packet.TRUNCATE}] = (min([{self._value(length)}, *(p[{packet.TRUNCATE}] or ())]),)")

    # Arrays. An index out of range changes nothing.

    def _if_in_range(self, array: Array, index: Json) -> str:
        return f"if 0 <= (i := {self._value(index)}) < {array.size}"

    def _do_count(self, counter: Json, index: Json) -> None:
        array = self.counters[counter["value"]]
        with self._block(self._if_in_range(array, index)):
            self._line(f"s.counters[{array.place}][i].count(p[{packet.COUNTED_LENGTH}])")

    def _do_execute_meter(self, meter: Json, index: Json, target: Json) -> None:
        array = self.meters[meter["value"]]
        with self._block(self._if_in_range(array, index)):
            self._line(f"meter = s.meters[{array.place}].get(i)")
            self._line(self._field(target).assign(f"(meter.colour({self.meter_cost(meter['value'])}) if meter else 0)"))

    def _do_register_read(self, target: Json, register: Json, index: Json) -> None:
        array = self.registers[register["value"]]
        with self._block(self._if_in_range(array, index)):
            self._line(self._field(target).assign(f"s.registers[{array.place}].get(i, 0)"))

    def _do_register_write(self, register: Json, index: Json, value: Json) -> None:
        array, width = self.registers[register["value"]], self._register_widths[register["value"]]
        with self._block(self._if_in_range(array, index)):
            self._line(f"s.registers[{array.place}][i] = {self._value(value)} & {ones(width)}")

    # Other externs

    def _do_modify_field_with_hash_based_offset(self, target: Json, base: Json, calculation: Json, size: Json) -> None:
        hashed = self._expressions.calculation(calculation["value"])
        self._line(self._field(target).assign(f"({hashed} % ({self._value(size)} or 1) + {self._value(base)})"))

    def _do_modify_field_rng_uniform(self, target: Json, low: Json, high: Json) -> None:
        with self._block(f"if {self._value(low)} <= {self._value(high)}"):
            self._line(self._field(target).assign(f"randint({self._value(low)}, {self._value(high)})"))

    def _do_assert(self, condition: Json) -> None:
        with self._block(f"if not {self._value(condition)}"):
            self._line("raise Abort('an assert or assume of the program failed')")

    _do_assume = _do_assert

    def _do_log_msg(self, template: Json, values: Json = None) -> None:
        arguments = [self._value(value) for value in values["value"]] if values else []
        if template["value"].count("{}") != len(arguments):
            raise Unsupported(f"log_msg({template['value']!r}) with {len(arguments)} values")
        self._line(f"log_message({', '.join([self._source.constant(template['value']), *arguments])})")
