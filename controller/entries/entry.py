"""One entry as users write it, in the words of the tutorials' runtime JSON. Checks it, and describes it again."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from controller.p4rt.schema import RATES, ActionInfo, Schema, Table
from controller.p4rt.switch import GROUPS, SESSIONS, Action, Key, replicas
from topo.errors import InputError, unknown
from topo.formats import values

Entry = dict[str, Any]

MAX_PRIORITY = 2**31 - 1
MAX_GROUP = 2**15 - 1  # BMv2 keeps the ids above for itself
MAX_PORT = 510

_IDS = {"multicast_group_id": GROUPS, "clone_session_id": SESSIONS}
_KEYS = {  # by the key that tells an entry's kind
    "table": ("match", "priority", "default_action", "action_name", "action_params", "meter", "packets", "bytes"),
    "multicast_group_id": ("replicas",),
    "clone_session_id": ("replicas", "packet_length_bytes"),
    "meter": ("index", *RATES),
}


class Given(NamedTuple):
    """An entry, not yet checked. `where` names the place of one of its fields, such as a file and a line."""

    entry: Any
    where: Callable[[str], str]


class FieldError(InputError):
    def __init__(self, field: str, problem: str) -> None:
        super().__init__(f"{field}: {problem}")
        self.field = field


def find(kind: str, name: object, known: Collection[str]) -> str:
    """The full name that `name` is, or is the end of."""
    if not isinstance(name, str):
        raise InputError(f"expected the name of one {kind}, but found {values.show(name)}")
    if name in known:
        return name
    matches = [full for full in known if full.endswith(f".{name}")]
    if len(matches) > 1:
        raise InputError(f"{name!r} could be {' or '.join(matches)}")
    if not matches:
        raise unknown(kind, name, known if "." in name else [shortest(full, known) for full in known])
    return matches[0]


def shortest(name: str, known: Collection[str]) -> str:
    """The shortest end of `name` that `find` takes for it."""
    parts = name.split(".")
    ends = (".".join(parts[start:]) for start in range(len(parts) - 1, 0, -1))
    return next((end for end in ends if sum(f".{full}".endswith(f".{end}") for full in known) == 1), name)


def parse(entry: object, schema: Schema, key_only: bool = False) -> tuple[Key, Action | None]:
    """Raises FieldError. With `key_only`, what the entry does is neither needed nor looked at."""
    kind = next((kind for kind in _KEYS if kind in entry), None) if isinstance(entry, Mapping) else None
    if kind is None or not isinstance(entry, Mapping):
        raise FieldError("entry", f"expected an object with one of the keys {', '.join(_KEYS)}")
    for name in entry:
        if name not in (kind, *_KEYS[kind]) and not str(name).startswith(("_", "comment")):
            raise FieldError(str(name), str(unknown("key", str(name), _KEYS[kind])))
    if kind == "table":
        with _field("table"):
            table = schema.tables[find("table", entry["table"], schema.tables)]
        key = _table_key(entry, table)
        return key, None if key_only else _table_action(entry, table, default=not key[1])
    if kind == "meter":
        with _field("meter"):
            meter = find("meter", entry["meter"], schema.meters)
        key = meter, (_integer(entry, "index", 0, schema.meters[meter] - 1),)
        return key, None if key_only else ("rates", _rates(entry))
    if entry.get("packet_length_bytes"):
        raise FieldError("packet_length_bytes", "BMv2's clone sessions cannot truncate; call truncate() in egress")
    return (_IDS[kind], (_integer(entry, kind, 1, MAX_GROUP),)), None if key_only else _replicas(entry)


def describe(key: Key, action: Action | None, schema: Schema) -> Entry:
    """The opposite of `parse`."""
    name, match = key
    numbers = action[1] if action else ()
    if name in (GROUPS, SESSIONS):
        copies = [{"egress_port": p, "instance": n} for p, n in zip(numbers[::2], numbers[1::2], strict=True)]
        return {"multicast_group_id" if name == GROUPS else "clone_session_id": match[0], "replicas": copies}
    if name not in schema.tables:
        kind = "meter" if name in schema.meters else "counter"
        return {kind: name, "index": match[0], **dict(zip(RATES, numbers, strict=False))}
    table = schema.tables[name]
    entry: Entry = {"table": name}
    if match:
        pairs = [(field, pair) for field, pair in table.pairs(match) if field.kind == "exact" or pair != field.wildcard]
        entry["match"] = {field.name: field.format(pair) for field, pair in pairs}
        entry |= {"priority": match[0]} if table.has_priority else {}
    else:
        entry["default_action"] = True
    if action and action[0] in table.actions:
        parameters = table.actions[action[0]].parameters.values()
        entry["action_name"] = action[0]
        entry["action_params"] = {p.name: p.format(number) for p, number in zip(parameters, numbers, strict=False)}
        if rates := numbers[len(parameters) :]:
            entry["meter"] = dict(zip(RATES, rates, strict=True))
    return entry


def in_words(key: Key, schema: Schema) -> str:
    """For messages: `acl dst=10.0.0.3 priority 10`."""
    name, match = key
    if name not in schema.tables:
        return f"{name.removesuffix('s') if name in (GROUPS, SESSIONS) else name} {match[0]}"
    table = shortest(name, schema.tables)
    if not match:
        return f"the default action of {table}"
    given = describe(key, None, schema)["match"]
    fields = [f"{shortest(field, schema.tables[name].fields)}={value}" for field, value in given.items()]
    return " ".join([table, *fields, *([f"priority {match[0]}"] if schema.tables[name].has_priority else [])])


def _table_key(entry: Mapping[str, Any], table: Table) -> Key:
    if entry.get("default_action", False) not in (True, False):
        raise FieldError("default_action", 'it is true or false; the action goes in "action_name"')
    if entry.get("default_action"):
        if entry.get("match") or entry.get("priority"):
            raise FieldError("default_action", "a default action has no match and no priority")
        if table.const_default:
            raise FieldError("default_action", f"the program fixes the default action of {table.name}")
        return table.name, ()
    if table.const_entries:
        raise FieldError("table", f"the program fixes the entries of {table.name}")
    if not table.fields:
        raise FieldError("table", f"{table.name} has no key, so it takes a default action only")
    given = _by_full_name(entry, "match", "key field", table.fields)
    pairs = []
    for field in table.fields.values():
        if field.name in given:
            with _field(given[field.name][0]):
                pairs.append(field.parse(given[field.name][1]))
        elif field.kind == "exact":
            raise FieldError("match", f"the key field {field.name} of {table.name} is missing")
        else:
            pairs.append(field.wildcard)
    if table.has_priority and entry.get("priority") is None:
        raise FieldError("priority", f"entries of {table.name} may overlap, so each needs one; the highest wins")
    if not table.has_priority and entry.get("priority"):
        raise FieldError("priority", f"{table.name} takes none: it has no ternary, range or optional field")
    return table.name, table.match(_integer(entry, "priority", 1, MAX_PRIORITY) if table.has_priority else 0, pairs)


def _table_action(entry: Mapping[str, Any], table: Table, default: bool) -> Action:
    with _field("action_name"):
        action = table.actions[find(f"action of {table.name}", entry.get("action_name"), table.actions)]
        if action.name in (table.never_default if default else table.default_only):
            raise InputError(f"{action.name} {'cannot' if default else 'can only'} be the default action")
    numbers = _parameters(entry, action)
    if entry.get("meter") is None:
        return action.name, numbers
    if default or not table.meter:
        raise FieldError("meter", f"{'a default action' if default else table.name} has no direct meter")
    if not isinstance(entry["meter"], Mapping):
        raise FieldError("meter", f"expected an object with {', '.join(RATES)}")
    return action.name, numbers + _rates(entry["meter"])


def _parameters(entry: Mapping[str, Any], action: ActionInfo) -> tuple[int, ...]:
    given, numbers = _by_full_name(entry, "action_params", f"parameter of {action.name}", action.parameters), []
    for name, parameter in action.parameters.items():
        if name not in given:
            raise FieldError("action_params", f"the parameter {name} of {action.name} is missing")
        with _field(given[name][0]):
            numbers.append(parameter.parse(given[name][1]))
    return tuple(numbers)


def _by_full_name(entry: Mapping[str, Any], part: str, kind: str, known: Collection[str]) -> dict[str, tuple[str, Any]]:
    """For each full name, the name that was given and its value."""
    given, found = entry.get(part) or {}, {}
    if not isinstance(given, Mapping):
        raise FieldError(part, f"expected an object of names and values, but found {values.show(given)}")
    for name, value in given.items():
        with _field(str(name)):
            if (full := find(kind, name, known)) in found:
                raise InputError(f"{full} is given twice")
        found[full] = name, value
    return found


def _rates(given: Mapping[str, Any]) -> tuple[int, ...]:
    cir, cburst, pir, pburst = (_integer(given, name, 0, 2**32 - 2 if "burst" in name else 2**53) for name in RATES)
    if cir > pir:
        raise FieldError("cir", f"the committed rate, {cir}, is above the peak rate, {pir}")
    return cir, cburst, pir, pburst


def _replicas(entry: Mapping[str, Any]) -> Action:
    if not isinstance(entry.get("replicas"), list | tuple):
        raise FieldError("replicas", "expected a list of ports")
    given = [item if isinstance(item, Mapping) else {"egress_port": item} for item in entry["replicas"]]
    copies = [
        (_integer(item, "egress_port", 0, MAX_PORT), _integer({"instance": 1, **item}, "instance", 0, 2**16 - 1))
        for item in given
    ]
    if len(set(copies)) < len(copies):
        raise FieldError("replicas", "two have the same port and instance")
    return replicas(copies)


def _integer(entry: Mapping[str, Any], name: str, low: int, high: int) -> int:
    if entry.get(name) is None:
        raise FieldError(name, "it is missing")
    try:
        return values.integer(entry[name], name, low, high)
    except InputError as error:
        raise FieldError(name, str(error).removeprefix(f"{name}: ")) from None


@contextmanager
def _field(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise FieldError(name, str(error)) from None
