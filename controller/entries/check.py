"""Checks entries for a switch, each alone and all together, before any is stored or written."""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping

from controller.entries.entry import QUEUES, FieldError, Given, in_words, parse
from controller.network import rules
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import Program, default_build, read_p4info
from controller.p4rt.switch import GROUP, GROUPS, MEMBER, SESSIONS, TO_GROUP, TO_MEMBER, Action, Key
from topo.errors import InputError
from topo.inventory import Device

FIRST_RESERVED_ID = 0x6000  # of groups and sessions
FIRST_RESERVED_PORT = 248


def is_reserved(key: Key, program: Program) -> bool:
    """Whether the controller needs the entry for its own forwarding."""
    if not isinstance(program, Pipeline):
        return False
    if key[0] in (GROUPS, SESSIONS):
        return key[1][0] >= FIRST_RESERVED_ID or rules.owns(key)
    if key[0] in QUEUES.values():
        return bool(key[1]) and not 0 < key[1][0] < FIRST_RESERVED_PORT
    return key[0] in program.own_names or key[0] in _own_registers() or key[0].startswith(_OWN_PREFIXES)


_OWN_PREFIXES = ("FabricIngress.", "FabricEgress.", "fabric_")


@functools.cache
def _own_registers() -> set[str]:
    return {register.preamble.name for register in read_p4info(default_build()).registers}


def check_yours(key: Key, program: Program) -> None:
    if is_reserved(key, program):
        what = in_words(key, program.schema) if key[1] and key[0] not in program.schema.tables else key[0]
        raise InputError(f"{what} belongs to Hitless, which writes it by itself")


def check_one(entry: object, program: Program, key_only: bool = False) -> tuple[Key, Action | None]:
    key, action = parse(entry, program.schema, key_only)
    check_yours(key, program)
    return key, action


def check(entries: Iterable[Given], program: Program, key_only: bool = False) -> dict[Key, Action | None]:
    checked: dict[Key, Action | None] = {}
    origins: dict[Key, Given] = {}
    for given in entries:
        try:
            key, action = check_one(given.entry, program, key_only)
        except InputError as error:
            raise InputError(f"{given.where(error.field if isinstance(error, FieldError) else '')}: {error}") from None
        if checked.setdefault(key, action) != action:
            words, first = in_words(key, program.schema), origins[key].where("")
            raise InputError(f"{given.where('')}: {words} is given twice, and differently; first at {first}")
        origins.setdefault(key, given)
    return checked


def check_room(switch: str, new: Iterable[Key], used: Mapping[str, int], program: Program) -> None:
    """`used` is how many entries each table has already."""
    for name, count in Counter(name for name, match in new if match).items():
        table = program.schema.tables.get(name)
        if table and (total := count + used.get(name, 0)) > table.size:
            raise InputError(f"{switch}: {name} would have {total} entries, but its size is {table.size}")


def check_queues(device: Device, keys: Iterable[Key]) -> None:
    count = device.priority_queues
    for name, place in keys:
        if name in QUEUES.values() and count and place[1:] and place[1] >= count:
            raise InputError(
                f"{device.name} has no queue of priority {place[1]}; see the lab's --priority-queues, now {count}"
            )


def check_profiles(switch: str, entries: Mapping[Key, Action], program: Program) -> None:
    """These are all that the switch would have. Whatever they point at must be among them."""
    schema, in_use = program.schema, {key[0] for key in entries}
    for key, (name, numbers) in entries.items():
        profile = schema.tables[key[0]].profile if key[0] in schema.tables else key[0]
        if profile not in schema.profiles or (profile == key[0] and key[1][0] == MEMBER):
            continue
        kind, ids = (MEMBER, numbers) if profile == key[0] else (GROUP if name == TO_GROUP else MEMBER, numbers[:1])
        if profile != key[0] and name not in (TO_MEMBER, TO_GROUP):
            if profile in in_use:
                raise InputError(f"{switch}: {in_words(key, schema)} needs a member or a group, as {profile} has some")
            continue
        for target in ((profile, (kind, number)) for number in ids):
            if target not in entries or (kind == GROUP and not entries[target][1]):
                fault = "be empty" if target in entries else "not exist"
                raise InputError(
                    f"{switch}: {in_words(key, schema)} needs {in_words(target, schema)}, which would {fault}"
                )
