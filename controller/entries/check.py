"""Checks entries for a switch, each alone and all together, before any is stored or written."""

from collections import Counter
from collections.abc import Iterable, Mapping

from controller.entries.entry import FieldError, Given, in_words, parse
from controller.network import rules
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import Program
from controller.p4rt.switch import GROUPS, SESSIONS, Action, Key
from topo.errors import InputError

FIRST_RESERVED_ID = 0x6000  # of groups and sessions


def is_reserved(key: Key, program: Program) -> bool:
    """Whether the controller needs the entry for its own forwarding."""
    if not isinstance(program, Pipeline):
        return False
    if key[0] in (GROUPS, SESSIONS):
        return key[1][0] >= FIRST_RESERVED_ID or rules.owns(key)
    return key[0] in program.own_names


def check(entries: Iterable[Given], program: Program, key_only: bool = False) -> dict[Key, Action | None]:
    checked: dict[Key, Action | None] = {}
    origins: dict[Key, Given] = {}
    for given in entries:
        try:
            key, action = parse(given.entry, program.schema, key_only)
        except FieldError as error:
            raise InputError(f"{given.where(error.field)}: {error}") from None
        if is_reserved(key, program):
            what = key[0] if key[0] in program.schema.tables else in_words(key, program.schema)
            raise InputError(f"{given.where('')}: {what} belongs to Hitless, which writes it by itself")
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
