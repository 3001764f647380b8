"""Plays the writing commands of simple_switch_CLI, and gives the entries that they leave behind."""

import itertools
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Container

from controller.entries.entry import MAX_PRIORITY, Entry, Given, find
from controller.p4rt.schema import RATES, Schema, Table
from topo.errors import InputError, unknown
from topo.formats.text import content_lines

log = logging.getLogger(__name__)

# These change nothing in a switch that has just been given its program.
_IDLE = re.compile(r"show_\w+|\w+_(dump\w*|read|get|info|show\w*|num_entries|get_rates)|(counter|register)_reset|help")
_THRIFT_ONLY = re.compile(
    r"register_write|counter_write|set_(queue|crc)\w+|port_\w+|pvs_\w+|table_set_timeout|mc_set\w+"
)
_PROFILES = re.compile(r"act_prof_\w+|table_indirect_\w+")


def read_commands(text: str, name: str, schema: Schema) -> list[Given]:
    player = _Player(schema)
    for number, line in content_lines(text):
        player.place = f"{name}, line {number}"
        command, *words = re.split(r"\s(?:#|//)", line)[0].replace("=>", " => ").split()
        try:
            player.play(command, words)
        except InputError as error:
            raise InputError(f"{player.place}: {error}") from None
    return player.entries()


class _Player:
    """Entries and multicast nodes are known by handles, which count from 0 as a new BMv2's do."""

    def __init__(self, schema: Schema) -> None:
        self.place = ""
        self._schema = schema
        self._rows: dict[str, dict[int, Given]] = defaultdict(dict)  # by table and handle
        self._handles: dict[str, itertools.count[int]] = defaultdict(itertools.count)
        self._settings: dict[tuple[str, int], Given] = {}  # default actions and meters
        self._nodes: dict[int, list[Entry]] = {}
        self._groups: dict[int, tuple[list[int], str]] = {}  # its nodes, and where it was made
        self._mirrors: dict[int, tuple[int, bool, str]] = {}  # a port or a group, whether a group, and where
        # For each command: how it is written, and what it does.
        self._commands: dict[str, tuple[str, Callable[..., object]]] = {
            "table_add": ("TABLE ACTION ...", self._add),
            "table_modify": ("TABLE ACTION HANDLE ...", self._modify),
            "table_delete": ("TABLE HANDLE", self._delete),
            "table_clear": ("TABLE", lambda table: self._rows.pop(self._table(table).name, None)),
            "table_set_default": ("TABLE ACTION ...", self._set_default),
            "table_reset_default": ("TABLE", lambda table: self._settings.pop((self._table(table).name, 0), None)),
            "meter_set_rates": ("METER INDEX RATE:BURST RATE:BURST", self._set_rates),
            "meter_array_set_rates": ("METER RATE:BURST RATE:BURST", self._set_all_rates),
            "mc_mgrp_create": ("GROUP", lambda group: self._groups.setdefault(_number(group), ([], self.place))),
            "mc_mgrp_destroy": ("GROUP", lambda group: self._groups.pop(_known("group", group, self._groups))),
            "mc_node_create": ("RID ...", self._create_node),
            "mc_node_update": ("NODE ...", self._update_node),
            "mc_node_destroy": ("NODE", lambda node: self._nodes.pop(_known("node", node, self._nodes))),
            "mc_node_associate": ("GROUP NODE", lambda group, node: self._associate(group, node, True)),
            "mc_node_dissociate": ("GROUP NODE", lambda group, node: self._associate(group, node, False)),
            "mirroring_add": ("SESSION PORT", lambda session, port: self._mirror(session, port, False)),
            "mirroring_add_mc": ("SESSION GROUP", lambda session, group: self._mirror(session, group, True)),
            "mirroring_delete": ("SESSION", lambda id: self._mirrors.pop(_known("session", id, self._mirrors))),
        }
        self._rids: dict[int, int] = {}  # by node

    def play(self, command: str, words: list[str]) -> None:
        if command in self._commands:
            usage, run = self._commands[command]
            needed = len(usage.removesuffix("...").split())
            if len(words) < needed or (len(words) > needed and not usage.endswith("...")):
                raise InputError(f"expected {command} {usage}")
            run(*words)
        elif _THRIFT_ONLY.fullmatch(command):
            raise InputError(f"{command} needs Thrift; BMv2 does not offer it through P4Runtime")
        elif _PROFILES.fullmatch(command):
            raise InputError(f"{command} is not supported; give each entry one action, with table_add")
        elif _IDLE.fullmatch(command):
            log.warning("%s: skipped %s, which writes nothing", self.place, command)
        elif not command.startswith("//"):
            raise unknown("command", command, self._commands)

    def entries(self) -> list[Given]:
        found = [given for rows in self._rows.values() for given in rows.values()] + list(self._settings.values())
        for group, (_, place) in self._groups.items():
            found.append(_given({"multicast_group_id": group, "replicas": self._replicas(group)}, place))
        for session, (target, is_group, place) in self._mirrors.items():
            if is_group and target not in self._groups:
                raise InputError(f"{place}: there is no group {target}")
            copies = self._replicas(target) if is_group else [{"egress_port": target, "instance": 0}]
            found.append(_given({"clone_session_id": session, "replicas": copies}, place))
        return found

    def _table(self, name: str) -> Table:
        return self._schema.tables[find("table", name, self._schema.tables)]

    def _add(self, name: str, action: str, *words: str) -> None:
        table, given = self._table(name), [word for word in words if word != "=>"]
        count = words.index("=>") if "=>" in words else min(len(table.fields), len(words))
        if count != len(table.fields):
            raise InputError(f"the key of {table.name} is {', '.join(table.fields) or 'empty'}; found {count} values")
        entry: Entry = {"table": table.name, "match": dict(zip(table.fields, given, strict=False))}
        if table.has_priority:
            if len(given) == count:
                raise InputError(f"priority: an entry of {table.name} needs one, as the last word")
            entry["priority"] = MAX_PRIORITY - _number(given.pop())  # in the CLI the lowest wins
        entry |= _call(table, action, given[count:])
        self._rows[table.name][next(self._handles[table.name])] = _given(entry, self.place)

    def _modify(self, name: str, action: str, handle: str, *words: str) -> None:
        self._change(table := self._table(name), handle, _call(table, action, [w for w in words if w != "=>"]))

    def _change(self, table: Table, handle: str, change: Entry) -> None:
        rows = self._rows[table.name]
        number = _known("entry", handle, rows)
        rows[number] = _given(rows[number].entry | change, self.place)

    def _delete(self, name: str, handle: str) -> None:
        rows = self._rows[self._table(name).name]
        del rows[_known("entry", handle, rows)]

    def _set_default(self, name: str, action: str, *words: str) -> None:
        table = self._table(name)
        entry = {"table": table.name, "default_action": True, **_call(table, action, [w for w in words if w != "=>"])}
        self._settings[table.name, 0] = _given(entry, self.place)

    def _set_rates(self, name: str, index: str, committed: str, peak: str) -> None:
        direct = {table.meter: table for table in self._schema.tables.values() if table.meter}
        meter = find("meter", name, [*self._schema.meters, *direct])
        rates = dict(zip(RATES, (*_rate(committed), *_rate(peak)), strict=True))
        if meter in direct:
            self._change(direct[meter], index, {"meter": rates})
        else:
            self._settings[meter, _number(index)] = _given(
                {"meter": meter, "index": _number(index), **rates}, self.place
            )

    def _set_all_rates(self, name: str, committed: str, peak: str) -> None:
        for index in range(self._schema.meters[find("meter", name, self._schema.meters)]):
            self._set_rates(name, str(index), committed, peak)

    def _create_node(self, rid: str, *ports: str) -> None:
        node = len(self._rids)
        self._rids[node], self._nodes[node] = _number(rid), []
        self._update_node(str(node), *ports)

    def _update_node(self, handle: str, *ports: str) -> None:
        node = _known("node", handle, self._nodes)
        self._nodes[node] = [{"egress_port": _number(port), "instance": self._rids[node]} for port in ports]

    def _associate(self, group: str, handle: str, member: bool) -> None:
        nodes, node = self._groups[_known("group", group, self._groups)][0], _known("node", handle, self._nodes)
        nodes[:] = [other for other in nodes if other != node] + [node] * member

    def _mirror(self, session: str, target: str, is_group: bool) -> None:
        self._mirrors[_number(session)] = _number(target), is_group, self.place

    def _replicas(self, group: int) -> list[Entry]:
        return [copy for node in self._groups[group][0] for copy in self._nodes.get(node, ())]


def _given(entry: Entry, place: str) -> Given:
    return Given(entry, lambda field: place)


def _call(table: Table, name: str, words: list[str]) -> Entry:
    action = table.actions[find(f"action of {table.name}", name, table.actions)]
    if len(words) != len(action.parameters):
        takes = ", ".join(action.parameters) or "no parameters"
        then = ", and an entry ends with its priority" if table.has_priority else ""
        raise InputError(f"{action.name} takes {takes}{then}; found {len(words)} values for it")
    return {"action_name": action.name, "action_params": dict(zip(action.parameters, words, strict=True))}


def _number(word: str) -> int:
    try:
        return int(word, 0)
    except ValueError:
        raise InputError(f"{word!r} is not a whole number") from None


def _known(kind: str, word: str, known: Container[int]) -> int:
    if (number := _number(word)) not in known:
        raise InputError(f"there is no {kind} {number}")
    return number


def _rate(word: str) -> tuple[int, int]:
    """The CLI's rates are for a microsecond, and P4Runtime's for a second."""
    rate, _, burst = word.partition(":")
    try:
        return round(float(rate) * 1e6), int(burst, 0)
    except (ValueError, OverflowError):
        raise InputError(f"{word!r} is not a rate and a burst, such as 0.001:10") from None
