"""Converts a table entry's key and action between P4Runtime's form and the tables' own."""

from finsy.proto import p4i, p4r
from grpc import StatusCode

from topo.softswitch.p4runtime.bytestrings import decode, encode
from topo.softswitch.p4runtime.pipeline import MatchField, ProfileInfo, TableInfo
from topo.softswitch.p4runtime.status import Refusal, invalid
from topo.softswitch.tables import Call, Match, prefix_mask


def decode_match(table: TableInfo, message: p4r.TableEntry) -> Match:
    if message.is_default_action:
        if message.match or message.priority:
            raise invalid("a default entry takes neither a key nor a priority")
        return Match((), 0)
    given = {field.field_id: field for field in message.match}
    if len(given) != len(message.match):
        raise invalid("a field occurs twice in the key")
    fields = tuple([_decode_field(field, given.pop(field.id, None)) for field in table.fields])
    if given:
        raise invalid(f"{table.name} has no match field with id {min(given)}")
    if table.has_priority and not message.priority:
        raise invalid(f"an entry of {table.name} needs a priority")
    if not table.has_priority and message.priority > 0:
        raise invalid(f"an entry of {table.name} takes no priority")
    return Match(fields, message.priority if table.has_priority else 0)


def _decode_field(field: MatchField, given: p4r.FieldMatch | None) -> tuple[int, int]:
    _, name, kind, width = field
    ones = (1 << width) - 1
    if given is None:
        if kind == "exact":
            raise invalid(f"the key lacks {name}")
        return 0, ones if kind == "range" else 0
    if given.WhichOneof("field_match_type") != kind:
        raise invalid(f"{name} takes a match of kind {kind}")
    if kind == "exact":
        return decode(given.exact.value, width), ones
    if kind == "optional":
        return decode(given.optional.value, width), ones
    if kind == "range":
        low, high = decode(given.range.low, width), decode(given.range.high, width)
        if low > high:
            raise invalid(f"the range of {name} is empty")
        if _is_whole_range(given.range):
            raise invalid(f"to match any {name}, leave it out of the key")
        return low, high
    if kind == "lpm":
        if not 0 <= given.lpm.prefix_len <= width:
            raise invalid(f"{name} has no prefix of length {given.lpm.prefix_len}")
        value, mask = decode(given.lpm.value, width), prefix_mask(given.lpm.prefix_len, width)
    else:
        value, mask = decode(given.ternary.value, width), decode(given.ternary.mask, width)
    if not mask:
        raise invalid(f"to match any {name}, leave it out of the key")
    if value & ~mask:
        raise invalid(f"{name} has bits set outside its mask")
    return value, mask


def _is_whole_range(given: p4r.FieldMatch.Range) -> bool:
    """BMv2 judges this by the length of the byte strings, not by the width of the field."""
    return not any(given.low) and given.high == b"\xff" * len(given.low)


def encode_match(table: TableInfo, match: Match, message: p4r.TableEntry) -> None:
    message.table_id, message.priority = table.id, match.priority
    for (field_id, _, kind, width), (first, second) in zip(table.fields, match.fields, strict=True):
        if kind == "range":
            if first or second != (1 << width + -width % 8) - 1:
                whole = p4r.FieldMatch.Range(low=encode(first), high=encode(second))
                message.match.add(field_id=field_id, range=whole)
        elif second:
            field = message.match.add(field_id=field_id)
            getattr(field, kind).value = encode(first)
            if kind == "lpm":
                field.lpm.prefix_len = second.bit_count()
            elif kind == "ternary":
                field.ternary.mask = encode(second)


def decode_call(table: TableInfo, message: p4r.TableEntry) -> Call:
    if not message.action.HasField("action"):
        raise invalid(f"an entry of {table.name} needs an action, given directly")
    given = message.action.action
    forbidden = p4i.ActionRef.TABLE_ONLY if message.is_default_action else p4i.ActionRef.DEFAULT_ONLY
    if (action := table.actions.get(given.action_id)) and action.scope == forbidden:
        place = "cannot be" if message.is_default_action else "can only be"
        raise Refusal(StatusCode.PERMISSION_DENIED, f"{action.name} {place} the default action")
    return decode_action(table, given)


def decode_action(owner: TableInfo | ProfileInfo, given: p4r.Action) -> Call:
    action = owner.actions.get(given.action_id)
    if action is None:
        raise invalid(f"{owner.name} has no action with id {given.action_id}")
    values = {parameter.param_id: parameter.value for parameter in given.params}
    if len(given.params) != len(action.widths) or values.keys() != action.widths.keys():
        raise invalid(f"{action.name} takes the parameters with ids {list(action.widths)}")
    return Call(action.json_id, tuple([decode(values[key], width) for key, width in action.widths.items()]))


def encode_call(owner: TableInfo | ProfileInfo, call: Call, message: p4r.Action) -> None:
    action = owner.actions_by_json_id[call.action]
    message.action_id = action.id
    for (parameter_id, width), value in zip(action.widths.items(), call.arguments, strict=True):
        message.params.add(param_id=parameter_id, value=encode(value & (1 << width) - 1))
