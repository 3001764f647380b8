"""One entry as users write it, in the words of the tutorials' runtime JSON. Checks it, and describes it again."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from controller.p4rt.schema import MAX_GROUP, MAX_PRIORITY, RATES, ActionInfo, Register, Schema, Table, whole
from controller.p4rt.switch import (
    GROUP,
    GROUPS,
    MEMBER,
    QUEUE_DEPTHS,
    QUEUE_RATES,
    SESSIONS,
    TO_GROUP,
    TO_MEMBER,
    Action,
    Key,
    replicas,
)
from topo.errors import InputError, unknown
from topo.formats import values

Entry = dict[str, Any]

MAX_PORT = 510
MAX_QUEUES = 8  # of a port: a packet's priority has three bits
MAX_ID = 2**32 - 1  # of an action profile's members and groups
QUEUES = {"queue_rate": QUEUE_RATES, "queue_depth": QUEUE_DEPTHS}

_IDS = {"multicast_group_id": GROUPS, "clone_session_id": SESSIONS}
_POINTERS = {"member_id": TO_MEMBER, "group_id": TO_GROUP}
_COUNTS = ("packets", "bytes")
_KEYS = {  # by the key that tells an entry's kind
    "table": ("match", "priority", "default_action", "action_name", "action_params", *_POINTERS, "meter", *_COUNTS),
    "multicast_group_id": ("replicas",),
    "clone_session_id": ("replicas", "packet_length_bytes"),
    "meter": ("index", *RATES),
    "action_profile": (*_POINTERS, "action_name", "action_params", "members"),
    "register": ("index", "value"),
    "counter": ("index", *_COUNTS),
    **dict.fromkeys(QUEUES, ("port", "priority")),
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
        return key, None if key_only else _table_action(entry, table, schema, default=not key[1])
    if kind == "meter":
        with _field("meter"):
            meter = find("meter", entry["meter"], schema.meters)
        key = meter, (_integer(entry, "index", 0, schema.meters[meter] - 1),)
        return key, None if key_only else ("rates", _rates(entry))
    if kind == "action_profile":
        return _member_or_group(entry, schema, key_only)
    if kind == "register":
        with _field(kind):
            register = schema.registers[find(kind, entry[kind], schema.registers)]
        key = register.name, (_integer(entry, "index", 0, register.size - 1),)
        return key, None if key_only else ("value", (_cell(entry.get("value"), register),))
    if kind == "counter":
        with _field(kind):
            counter = find(kind, entry[kind], schema.counters)
        key = counter, (_integer(entry, "index", 0, schema.counters[counter] - 1),)
        return key, None if key_only else ("value", tuple(_integer(entry, name, 0, 2**63 - 1) for name in _COUNTS))
    if kind in QUEUES:
        return _queues(entry, kind), None if key_only else ("value", (_integer(entry, kind, 0, 2**31 - 1),))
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
    if name in QUEUES.values():
        kind = next(kind for kind in QUEUES if QUEUES[kind] == name)
        return {kind: numbers[0] if numbers else None, **dict(zip(_KEYS[kind], match, strict=False))}
    if name in schema.profiles:
        if match[0] == GROUP:
            return {"action_profile": name, "group_id": match[1], "members": list(numbers)}
        call = _describe_call(schema.profiles[name].actions[action[0]], numbers) if action else {}
        return {"action_profile": name, "member_id": match[1], **call}
    if name not in schema.tables:
        kind = "meter" if name in schema.meters else "register" if name in schema.registers else "counter"
        return {kind: name, **dict(zip(_KEYS[kind], (match[0], *numbers), strict=False))}
    table = schema.tables[name]
    entry: Entry = {"table": name}
    if match:
        pairs = [(field, pair) for field, pair in table.pairs(match) if field.kind == "exact" or pair != field.wildcard]
        entry["match"] = {field.name: field.format(pair) for field, pair in pairs}
        entry |= {"priority": match[0]} if table.has_priority else {}
    else:
        entry["default_action"] = True
    if action and action[0]:
        if action[0] in table.actions:
            entry |= _describe_call(table.actions[action[0]], numbers)
        entry |= {field: numbers[0] for field, pointer in _POINTERS.items() if pointer == action[0]}
        if rates := table.rates(action):
            entry["meter"] = dict(zip(RATES, rates, strict=True))
    return entry


def _describe_call(action: ActionInfo, numbers: tuple[int, ...]) -> Entry:
    pairs = zip(action.parameters.values(), numbers, strict=False)
    return {"action_name": action.name, "action_params": {p.name: p.format(number) for p, number in pairs}}


def in_words(key: Key, schema: Schema) -> str:
    """For messages: `acl dst=10.0.0.3 priority 10`."""
    name, match = key
    if name in QUEUES.values():
        place = ", priority ".join(map(str, match))
        return f"the {name.removesuffix('s')} of {f'port {place}' if match else 'all ports'}"
    if name in schema.profiles:
        return f"{'member' if match[0] == MEMBER else 'group'} {match[1]} of {name}"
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


def _table_action(entry: Mapping[str, Any], table: Table, schema: Schema, default: bool) -> Action:
    profile, numbers = schema.profiles.get(table.profile or ""), tuple[int, ...]()
    if given := [field for field in (*_POINTERS, "action_name") if entry.get(field) is not None][1:]:
        raise FieldError(given[0], "an entry has only one of member_id, group_id and action_name")
    if pointer := next((field for field in _POINTERS if entry.get(field) is not None), None):
        if not profile or (pointer == "group_id" and not profile.has_selector):
            raise FieldError(pointer, f"{table.name} has no action {'selector' if profile else 'profile'}")
        name, numbers = _POINTERS[pointer], (_integer(entry, pointer, 1, MAX_ID),)
    elif profile and not profile.has_selector:
        raise FieldError("member_id", f"an entry of {table.name} needs one, of a member of {profile.name}")
    else:
        with _field("action_name"):
            name = find(f"action of {table.name}", entry.get("action_name"), table.actions)
            if name in (table.never_default if default else table.default_only):
                raise InputError(f"{name} {'cannot' if default else 'can only'} be the default action")
        numbers = _parameters(entry, table.actions[name])
    if entry.get("meter") is None:
        return name, numbers
    if default or not table.meter:
        raise FieldError("meter", f"{'a default action' if default else table.name} has no direct meter")
    if not isinstance(entry["meter"], Mapping):
        raise FieldError("meter", f"expected an object with {', '.join(RATES)}")
    return name, numbers + _rates(entry["meter"])


def _member_or_group(entry: Mapping[str, Any], schema: Schema, key_only: bool) -> tuple[Key, Action | None]:
    with _field("action_profile"):
        profile = schema.profiles[find("action profile", entry["action_profile"], schema.profiles)]
    if "group_id" not in entry:
        key = profile.name, (MEMBER, _integer(entry, "member_id", 1, MAX_ID))
        if key_only:
            return key, None
        with _field("action_name"):
            name = find(f"action of {profile.name}", entry.get("action_name"), profile.actions)
        return key, (name, _parameters(entry, profile.actions[name]))
    if not profile.has_selector:
        raise FieldError("group_id", f"{profile.name} is not an action selector, so it has no groups")
    key = profile.name, (GROUP, _integer(entry, "group_id", 1, MAX_ID))
    if key_only:
        return key, None
    if not isinstance(entry.get("members"), list | tuple):
        raise FieldError("members", "expected a list of member ids")
    members = [_integer({"members": member}, "members", 1, MAX_ID) for member in entry["members"]]
    if len(set(members)) < len(members):
        raise FieldError("members", "one is listed twice")
    return key, ("members", tuple(sorted(members)))


def _cell(value: object, register: Register) -> int:
    low = -(2 ** (register.bits - 1)) if register.signed else 0
    with suppress(ValueError):
        if isinstance(value, str):
            value = int(value) if value.isdecimal() else int(value, 0)
    if isinstance(value, bool) or not isinstance(value, int) or not low <= value < low + 2**register.bits:
        kind = "a signed value" if register.signed else "a value"
        raise FieldError("value", f"{values.show(value)} is not {kind} of {register.bits} bits")
    return value


def _queues(entry: Mapping[str, Any], kind: str) -> Key:
    if entry.get("port") is None and entry.get("priority") is not None:
        raise FieldError("priority", "it needs a port")
    limits = {"port": MAX_PORT, "priority": MAX_QUEUES - 1}
    return QUEUES[kind], tuple(_integer(entry, name, 0, limits[name]) for name in limits if entry.get(name) is not None)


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
    cir, pir = _rate(given, "cir"), _rate(given, "pir")
    cburst, pburst = _integer(given, "cburst", 0, 2**32 - 2), _integer(given, "pburst", 0, 2**32 - 2)
    if cir > pir:
        raise FieldError("cir", f"the committed rate, {cir}, is above the peak rate, {pir}")
    return cir, cburst, pir, pburst


def _rate(given: Mapping[str, Any], name: str) -> int:
    if isinstance(rate := given.get(name), float) and 0 < rate < 2**40:
        if not whole(rate):
            raise FieldError(name, f"{rate:g} a second is below the lowest rate, which is a millionth")
        return whole(rate)
    return _integer(given, name, 0, 2**53)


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
