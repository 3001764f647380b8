"""Plays the commands of simple_switch_CLI as a new BMv2 would, and gives what they leave behind."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from controller.entries.check import check_one, check_profiles, check_yours, is_reserved
from controller.entries.entry import MAX_PORT, Entry, Given, describe, find, in_words
from controller.entries.words import Handles, bound, match, number, rate, value
from controller.p4rt.program import Program
from controller.p4rt.schema import MAX_PRIORITY, RATES, ActionInfo, Profile, Table
from controller.p4rt.switch import GROUP, GROUPS, MEMBER, SESSIONS, Action, Key
from topo.errors import InputError, unknown
from topo.formats.text import content_lines

log = logging.getLogger(__name__)

_READING = re.compile(r"(?:show|get)_\w+|\w+_(?:dump\w*|read|get|info|show\w*|num_entries|get_rates)|help")
_REFUSED = {
    r"table_indirect_set_default\w*": "P4Runtime gives a table with an action profile no default action",
    r"set_crc\w+|set_toeplitz_hash_key|pvs_\w+|table_set_timeout": "give it to simple_switch_CLI itself, on BMv2",
    r"port_add|port_remove|load_new_config_file|swap_configs": "a switch's ports and its program are not entries",
    r"shell|write_config_to_file|serialize_state": "a file of entries neither runs programs nor writes files",
}
_LAG_HASH = 0xFF  # by which BMv2 picks a LAG's port, for every packet


class Wipe(NamedTuple):
    """What a command removes or resets, even if it came from elsewhere than the command's own file."""

    key: Key
    below: bool = False  # not this key, but all that are longer and begin like it

    def covers(self, key: Key) -> bool:
        name, start = self.key
        return key[0] == name and key[1][: len(start)] == start and (len(key[1]) > len(start)) == self.below


class Played(NamedTuple):
    entries: list[Given]
    wipes: list[Wipe]  # these come first

    def covers(self, key: Key) -> bool:
        return any(wipe.covers(key) for wipe in self.wipes)


def read_commands(text: str, name: str, program: Program, go_on: bool = False) -> Played:
    player = _Player(program, go_on)
    for line_number, line in content_lines(text):
        if words := re.split(r"(?:^|\s)(?:#|//)", line)[0].replace("=>", " => ").split():
            if words == ["EOF"]:
                break
            with player.at(f"{name}, line {line_number}"):
                player.play(*words)
    return player.finish()


Bounds = tuple[int | None, ...]  # the masks and the ends of ranges in a key, as they are written


class _Rows(Handles[Key]):
    """A table's entries. BMv2 takes one key several times if the masks differ in bits that the fields lack. Of such
    twins, packets find only the one in the lowest slot."""

    def __init__(self) -> None:
        super().__init__("entry", versioned=True)
        self.twins: dict[Key, dict[Bounds, int]] = defaultdict(dict)  # the slots of each key
        self.hidden: dict[int, Entry] = {}  # by slot


@dataclass
class _Node:
    rid: int
    ports: list[int]
    lags: list[int]
    group: int | None = None


class _Player:
    """A command that is refused changes nothing. A member's or a group's id is its handle plus 1."""

    def __init__(self, program: Program, go_on: bool) -> None:
        self._program, self._schema, self._go_on = program, program.schema, go_on
        self._place = ""
        self._left: dict[Key, tuple[Action, Given]] = {}  # all but multicast groups and sessions
        self._wipes: dict[Wipe, None] = {}
        self._rows: dict[str, _Rows] = defaultdict(_Rows)
        self._parts: dict[tuple[str, int], Handles[None]] = {}  # the members and the groups of each action profile
        self._rates: dict[str, dict[int | None, Entry]] = defaultdict(dict)  # by table and slot, or None for all
        self._array_rates: dict[str, str] = {}  # where a whole direct meter was set
        self._nodes: Handles[_Node] = Handles("node")
        self._groups: dict[int, tuple[list[_Node], str]] = {}  # its nodes, and where it was made
        self._lags: dict[int, list[int]] = {}
        self._mirrors: dict[int, tuple[int, bool, str]] = {}  # a port or a group, whether a group, and where
        for key in self._schema.listed:
            self._rows[key[0]].add(key)
        # For each command: how it is written, and what it does.
        self._commands: dict[str, tuple[str, Callable[..., object]]] = {
            "table_add": ("TABLE ACTION ...", self._add),
            "table_modify": ("TABLE ACTION HANDLE ...", self._modify),
            "table_delete": ("TABLE HANDLE", partial(self._delete, False)),
            "table_clear": ("TABLE", self._clear),
            "table_set_default": ("TABLE ACTION ...", self._set_default),
            "table_reset_default": ("TABLE", partial(self._reset_default, False)),
            "table_indirect_add": ("TABLE ...", partial(self._add_indirect, MEMBER)),
            "table_indirect_add_with_group": ("TABLE ...", partial(self._add_indirect, GROUP)),
            "table_indirect_delete": ("TABLE HANDLE", partial(self._delete, True)),
            "table_indirect_reset_default": ("TABLE", partial(self._reset_default, True)),
            "meter_set_rates": ("METER INDEX RATE:BURST RATE:BURST", self._set_rates),
            "meter_array_set_rates": ("METER RATE:BURST RATE:BURST", self._set_all_rates),
            "register_write": ("REGISTER INDEX VALUE", self._write_register),
            "register_reset": ("REGISTER", partial(self._reset, "register", self._schema.registers)),
            "counter_write": ("COUNTER INDEX PACKETS BYTES", self._write_counter),
            "counter_reset": ("COUNTER", partial(self._reset, "counter", self._counters)),
            "set_queue_rate": ("RATE [PORT [PRIORITY]]", partial(self._set_queues, "queue_rate")),
            "set_queue_depth": ("DEPTH [PORT [PRIORITY]]", partial(self._set_queues, "queue_depth")),
            "mc_mgrp_create": ("GROUP", self._create_multicast),
            "mc_mgrp_destroy": ("GROUP", self._destroy_multicast),
            "mc_node_create": ("RID ...", self._create_node),
            "mc_node_update": ("NODE ...", self._update_node),
            "mc_node_destroy": ("NODE", self._destroy_node),
            "mc_node_associate": ("GROUP NODE", partial(self._associate, True)),
            "mc_node_dissociate": ("GROUP NODE", partial(self._associate, False)),
            "mc_set_lag_membership": (
                "LAG PORT ...",
                lambda lag, *ports: self._lags.update({number(lag): _ports(ports)}),
            ),
            "mirroring_add": ("SESSION PORT", partial(self._mirror, False)),
            "mirroring_add_mc": ("SESSION GROUP", partial(self._mirror, True)),
            "mirroring_delete": ("SESSION", self._delete_mirror),
            "reset_state": ("", self._reset_state),
        }
        on_profiles: dict[str, tuple[str, Callable[..., object]]] = {
            "create_member": ("ACTION ...", self._create_member),
            "modify_member": ("ACTION MEMBER ...", self._modify_member),
            "delete_member": ("MEMBER", partial(self._delete_part, MEMBER)),
            "create_group": ("", self._create_group),
            "delete_group": ("GROUP", partial(self._delete_part, GROUP)),
            "add_member_to_group": ("MEMBER GROUP", partial(self._regroup, True)),
            "remove_member_from_group": ("MEMBER GROUP", partial(self._regroup, False)),
        }
        for ending, (usage, run) in on_profiles.items():
            self._commands[f"act_prof_{ending}"] = f"PROFILE {usage}", partial(self._on_profile, run, False)
            self._commands[f"table_indirect_{ending}"] = f"TABLE {usage}", partial(self._on_profile, run, True)

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        self._place = place
        try:
            yield
        except InputError as error:
            if not self._go_on:
                raise InputError(f"{place}: {error}") from None
            self._warn(f"skipped: {error}")

    def play(self, command: str, *words: str) -> None:
        if command in self._commands:
            usage, run = self._commands[command]
            needed = len(usage.removesuffix("...").partition("[")[0].split())
            if len(words) < needed or (len(words) > len(usage.split()) and not usage.endswith("...")):
                raise InputError(f"expected {command} {usage}".strip())
            run(*words)
        elif why := next((why for names, why in _REFUSED.items() if re.fullmatch(names, command)), None):
            raise InputError(f"{command} is not supported: {why}")
        elif _READING.fullmatch(command):
            self._warn(f"skipped {command}, which writes nothing")
        else:
            raise unknown("command", command, self._commands)

    def finish(self) -> Played:
        for table, place in self._array_rates.items():
            with self.at(place):
                if not self._rows[table].slots:
                    raise InputError(f"a direct meter's rates go with its entries, and this file gives {table} none")
        for group, (_, place) in self._groups.items():
            with self.at(place):
                self._put({"multicast_group_id": group, "replicas": self._replicas(group)})
        for session, (target, is_group, place) in self._mirrors.items():
            with self.at(place):
                copies = self._replicas(target) if is_group else [{"egress_port": target, "instance": 0}]
                self._put({"clone_session_id": session, "replicas": copies})
        return Played([given for _, given in self._left.values()], list(self._wipes))

    def _warn(self, remark: str) -> None:
        log.warning("%s: %s", self._place, remark)

    def _put(self, entry: Entry) -> Key:
        key, action = check_one(entry, self._program)
        assert action
        place = self._place
        self._left[key] = action, Given(entry, lambda field: place)
        return key

    def _entry(self, key: Key) -> Entry:
        return describe(key, self._left[key][0] if key in self._left else self._schema.listed[key], self._schema)

    def _wipe(self, key: Key, below: bool = False) -> None:
        self._wipes[wipe := Wipe(key, below)] = None
        for covered in [each for each in self._left if wipe.covers(each)] if below else [key]:
            self._left.pop(covered, None)

    def _call(self, owner: Table | Profile, name: str, words: Iterable[str]) -> Entry:
        action: ActionInfo = owner.actions[find(f"action of {owner.name}", name, owner.actions)]
        if len(given := [word for word in words if word != "=>"]) != len(action.parameters):
            takes = ", ".join(action.parameters) or "no parameters"
            then = ", and an entry ends with its priority" if isinstance(owner, Table) and owner.has_priority else ""
            raise InputError(f"{action.name} takes {takes}{then}; found {len(given)} values for it")
        pairs = zip(action.parameters.values(), given, strict=True)
        return {"action_name": action.name, "action_params": {p.name: value(w, p.bits, self._warn) for p, w in pairs}}

    # Tables

    def _table(self, name: str, indirect: bool | None = None) -> Table:
        table = self._schema.tables[find("table", name, self._schema.tables)]
        check_yours((table.name, ()), self._program)
        if indirect and not table.indirect:
            raise InputError(f"{table.name} has no action profile")
        return table

    def _key(self, table: Table, words: tuple[str, ...]) -> tuple[Entry, list[str]]:
        """An entry that lacks only its action, and the words for that."""
        given = [word for word in words if word != "=>"]
        count = words.index("=>") if "=>" in words else min(len(table.fields), len(words))
        if count != len(table.fields):
            raise InputError(f"the key of {table.name} is {', '.join(table.fields) or 'empty'}; found {count} values")
        pairs = zip(table.fields.values(), given, strict=False)
        entry: Entry = {"table": table.name, "match": {f.name: match(word, f, self._warn) for f, word in pairs}}
        if table.has_priority:
            if len(given) == count:
                raise InputError(f"priority: an entry of {table.name} needs one, as the last word")
            entry["priority"] = MAX_PRIORITY - number(given.pop())  # in the CLI the lowest wins
        return entry, given[count:]

    def _add(self, name: str, action: str, *words: str) -> None:
        entry, rest = self._key(table := self._table(name), words)
        self._insert(table, entry | self._call(table, action, rest), words)

    def _add_indirect(self, kind: int, name: str, *words: str) -> None:
        entry, rest = self._key(table := self._table(name, indirect=True), words)
        if len(rest) != 1:
            raise InputError(f"expected one handle after the key, but found {len(rest)} words")
        target = self._part(str(table.profile), kind, rest[0])
        if kind == GROUP and not self._left[target][0][1]:
            raise InputError(f"group {rest[0]} is empty")
        self._insert(table, entry | {"group_id" if kind == GROUP else "member_id": target[1][1]}, words)

    def _insert(self, table: Table, entry: Entry, words: tuple[str, ...]) -> None:
        (key, action), rows = check_one(entry, self._program), self._rows[table.name]
        twins, bounds = rows.twins[key], tuple(map(bound, words, table.fields.values()))
        if key in self._left and (bounds in twins or not twins):
            had, first = self._left[key]
            twice = f"{in_words(key, self._schema)} is given twice"
            if self._schema.without_rates(key, had) != action:
                raise InputError(f"{twice}, and differently; first at {first.where('')}")
            return self._warn(f"skipped: {twice}; first at {first.where('')}")
        is_listed = key in self._schema.listed and key in rows.slots.values()
        if not is_listed and len(rows.slots) >= table.size:
            raise InputError(f"{table.name} would have {table.size + 1} entries, but its size is {table.size}")
        # A slot's direct meter keeps its rates from one entry to the next.
        slot, rates = None if is_listed else rows.add(key), self._rates[table.name]
        entry = entry | ({"meter": rates.get(slot, rates.get(None))} if rates else {})
        if slot is None:
            self._put(entry)
            return None
        if twins:
            self._warn(f"{in_words(key, self._schema)} is given twice, with other masks; the lower handle counts")
            rows.hidden[min(twins.values())] = self._entry(key)
        twins[bounds], rows.hidden[slot] = slot, entry
        self._put(rows.hidden.pop(min(twins.values())))
        return None

    def _change(self, rows: _Rows, slot: int, change: Entry) -> None:
        if slot in rows.hidden:
            check_one(entry := rows.hidden[slot] | change, self._program)
            rows.hidden[slot] = entry
        else:
            self._put(self._entry(rows.slots[slot]) | change)

    def _modify(self, name: str, action: str, handle: str, *words: str) -> None:
        rows = self._rows[(table := self._table(name)).name]
        self._change(rows, rows.slot(handle), self._call(table, action, words))

    def _delete(self, indirect: bool, name: str, handle: str) -> None:
        rows = self._rows[self._table(name, indirect).name]
        key = rows.remove(slot := rows.slot(handle))
        twins = rows.twins[key] = {bounds: each for bounds, each in rows.twins[key].items() if each != slot}
        if rows.hidden.pop(slot, None):
            return
        self._left.pop(key, None)
        if twins:
            self._put(rows.hidden.pop(min(twins.values())))
        elif key in self._schema.listed:
            self._wipe(key)

    def _clear(self, name: str) -> None:
        if (table := self._table(name)).const_entries:
            raise InputError(f"the program fixes the entries of {table.name}")
        self._wipe((table.name, ()), below=True)
        self._rows.pop(table.name, None)

    def _set_default(self, name: str, action: str, *words: str) -> None:
        table = self._table(name)
        self._put({"table": table.name, "default_action": True, **self._call(table, action, words)})

    def _reset_default(self, indirect: bool, name: str) -> None:
        if not (table := self._table(name, indirect)).const_default:
            self._wipe((table.name, ()))

    # Action profiles

    def _on_profile(self, run: Callable[..., object], by_table: bool, name: str, *words: str) -> None:
        profiles = self._schema.profiles
        full = self._table(name, indirect=True).profile if by_table else find("action profile", name, profiles)
        run(profiles[str(full)], *words)

    def _handles(self, profile: str, kind: int) -> Handles[None]:
        return self._parts.setdefault((profile, kind), Handles("member" if kind == MEMBER else "group"))

    def _part(self, profile: str, kind: int, handle: str) -> Key:
        return profile, (kind, self._handles(profile, kind).slot(handle) + 1)

    def _create(self, profile: Profile, kind: int, rest: Entry) -> None:
        field = "member_id" if kind == MEMBER else "group_id"
        check_one(entry := {"action_profile": profile.name, field: 1, **rest}, self._program)
        self._put(entry | {field: self._handles(profile.name, kind).add(None) + 1})

    def _create_member(self, profile: Profile, action: str, *words: str) -> None:
        self._create(profile, MEMBER, self._call(profile, action, words))

    def _create_group(self, profile: Profile) -> None:
        self._create(profile, GROUP, {"members": []})

    def _modify_member(self, profile: Profile, action: str, handle: str, *words: str) -> None:
        self._put(self._entry(self._part(profile.name, MEMBER, handle)) | self._call(profile, action, words))

    def _delete_part(self, kind: int, profile: Profile, handle: str) -> None:
        key = self._part(profile.name, kind, handle)
        check_profiles("without it", {k: action for k, (action, _) in self._left.items() if k != key}, self._program)
        self._handles(profile.name, kind).remove(key[1][1] - 1)
        del self._left[key]

    def _regroup(self, joins: bool, profile: Profile, member: str, group: str) -> None:
        key, own = self._part(profile.name, GROUP, group), self._part(profile.name, MEMBER, member)[1][1]
        if (own in (members := self._left[key][0][1])) == joins:
            raise InputError(f"member {member} is {'already' if joins else 'not'} in group {group}")
        self._put(self._entry(key) | {"members": sorted({*members} ^ {own})})

    # Meters, registers, counters and queues

    def _meter(self, name: str, committed: str, peak: str) -> tuple[str, Table | None, Entry]:
        direct = {table.meter: table for table in self._schema.tables.values() if table.meter}
        meter = find("meter", name, [*self._schema.meters, *direct])
        check_yours((direct[meter].name if meter in direct else meter, ()), self._program)
        rates = dict(zip(RATES, (*rate(committed), *rate(peak)), strict=True))
        if rates["cir"] > rates["pir"]:
            raise InputError(f"the committed rate, {committed}, is above the peak rate, {peak}")
        return meter, direct.get(meter), rates

    def _set_rates(self, name: str, index: str, committed: str, peak: str) -> None:
        meter, table, rates = self._meter(name, committed, peak)
        if table is None:
            self._put({"meter": meter, "index": number(index), **rates})
        else:
            slot = (rows := self._rows[table.name]).slot(index, any_version=True)
            self._change(rows, slot, {"meter": rates})
            self._rates[table.name][slot] = rates

    def _set_all_rates(self, name: str, committed: str, peak: str) -> None:
        meter, table, rates = self._meter(name, committed, peak)
        if table is None:
            for index in range(self._schema.meters[meter]):
                self._put({"meter": meter, "index": index, **rates})
        else:
            for slot in (rows := self._rows[table.name]).slots:
                self._change(rows, slot, {"meter": rates})
            self._rates[table.name], self._array_rates[table.name] = {None: rates}, self._place

    def _write_register(self, name: str, index: str, word: str) -> None:
        register = self._schema.registers[find("register", name, self._schema.registers)]
        if (kept := register.meaning(number(word) % 2**register.bits)) != number(word):
            self._warn(f"{word} does not fit the {register.bits} bits of {name}, so it counts as {kept}")
        self._put({"register": register.name, "index": number(index), "value": kept})

    @property
    def _counters(self) -> list[str]:
        return [*self._schema.counters, *self._schema.direct_counters]

    def _write_counter(self, name: str, index: str, packets: str, octets: str) -> None:
        if find("counter", name, self._counters) in self._schema.direct_counters:
            raise InputError(f"{name} is a direct counter, which can only be reset")
        self._put({"counter": name, "index": number(index), "packets": number(packets), "bytes": number(octets)})

    def _reset(self, kind: str, known: Iterable[str], name: str) -> None:
        check_yours(key := (find(kind, name, list(known)), ()), self._program)
        self._wipe(key, below=True)

    def _set_queues(self, kind: str, *words: str) -> None:
        key = self._put(dict(zip((kind, "port", "priority"), map(number, words), strict=False)))
        self._wipe(key, below=True)

    def _reset_state(self) -> None:
        """As on BMv2, the mirroring sessions and the queues stay. So does all that is Hitless's."""
        schema = self._schema
        for name in (*schema.tables, *schema.profiles, *schema.meters, *schema.registers, *self._counters, GROUPS):
            if name == GROUPS or not is_reserved((name, ()), self._program):
                self._wipe((name, ()), below=True)
                self._wipe((name, ()))
        for kept in (self._rows, self._parts, self._rates, self._array_rates, self._groups, self._lags):
            kept.clear()
        self._nodes = Handles("node")

    # Multicast and mirroring

    def _create_multicast(self, group: str) -> None:
        check_one({"multicast_group_id": number(group)}, self._program, key_only=True)
        self._groups.setdefault(number(group), ([], self._place))

    def _destroy_multicast(self, group: str) -> None:
        self._wipe(check_one({"multicast_group_id": number(group)}, self._program, key_only=True)[0])
        self._groups.pop(number(group), None)

    def _create_node(self, rid: str, *words: str) -> None:
        if not 0 <= number(rid) < 2**16:
            raise InputError(f"a node's rid is from 0 to {2**16 - 1}")
        self._nodes.add(_Node(number(rid), *_ports_and_lags(words)))

    def _update_node(self, handle: str, *words: str) -> None:
        node = self._nodes.slots[self._nodes.slot(handle)]
        node.ports, node.lags = _ports_and_lags(words)

    def _destroy_node(self, handle: str) -> None:
        node = self._nodes.remove(self._nodes.slot(handle))
        node.ports, node.lags = [], []

    def _associate(self, joins: bool, group: str, handle: str) -> None:
        node, nodes = self._nodes.slots[self._nodes.slot(handle)], self._nodes_of(number(group))
        if node.group != (None if joins else number(group)):
            raise InputError(f"node {handle} is in {'no group' if node.group is None else f'group {node.group}'}")
        node.group = number(group) if joins else None
        nodes[:] = [other for other in nodes if other is not node] + [node] * joins

    def _nodes_of(self, group: int) -> list[_Node]:
        if group not in self._groups:
            raise InputError(f"there is no group {group}")
        return self._groups[group][0]

    def _replicas(self, group: int) -> list[Entry]:
        return [
            {"egress_port": port, "instance": node.rid}
            for node in self._nodes_of(group)
            for port in node.ports + [lag[_LAG_HASH % len(lag)] for lag in map(self._lags.get, node.lags) if lag]
        ]

    def _mirror(self, is_group: bool, session: str, target: str) -> None:
        check_one(
            {"clone_session_id": number(session), "replicas": [] if is_group else [number(target)]}, self._program
        )
        self._mirrors[number(session)] = number(target), is_group, self._place

    def _delete_mirror(self, session: str) -> None:
        if self._mirrors.pop(number(session), None) is None:
            raise InputError(f"there is no session {session}")
        self._wipe((SESSIONS, (number(session),)))


def _ports_and_lags(words: tuple[str, ...]) -> tuple[list[int], list[int]]:
    bar = words.index("|") if "|" in words else len(words)
    return _ports(words[:bar]), _ports(words[bar + 1 :])


def _ports(words: Iterable[str]) -> list[int]:
    ports = sorted(map(number, words))
    if len(set(ports)) < len(ports) or not all(0 <= port <= MAX_PORT for port in ports):
        raise InputError(f"ports are from 0 to {MAX_PORT}, and each is listed once")
    return ports
