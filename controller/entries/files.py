"""Files of entries: the tutorials' runtime JSON, or the commands of simple_switch_CLI."""

import json
import re
from collections.abc import Collection
from functools import partial
from pathlib import Path

from controller.entries.commands import Played, read_commands
from controller.entries.entry import Given
from controller.p4rt.program import Program
from topo.errors import InputError, unknown
from topo.formats import values
from topo.formats.text import check_rows, label, parse_json, read_text

LISTS = (
    "table_entries",
    "multicast_group_entries",
    "clone_session_entries",
    "meter_entries",
    "action_profile_entries",
    "register_entries",
    "queue_entries",
)
_OTHER_KEYS = ("target", "p4info", "bmv2_json", "switch")
_BETWEEN_ITEMS = re.compile(r"[\s,]*")


class EntryFile:
    def __init__(self, name: str, text: str, switches: Collection[str]) -> None:
        """`switches` are the names that an entry's "switch" may have."""
        self.name = name
        self.program: str | None = None  # the build that it says it is for
        self._text = text
        self._listed: list[tuple[Given, Collection[str] | None]] | None = None  # None for a file of commands
        self._commands: dict[tuple[Program, bool], Played] = {}
        if text.lstrip().startswith(("{", "[")):
            self._read_json(switches)
        else:
            check_rows(text, name)

    @classmethod
    def read(cls, source: str | Path, switches: Collection[str]) -> "EntryFile":
        path = Path(source)
        is_empty = path.is_file() and path.stat().st_size < 16 and not path.read_bytes().strip()
        return cls(label(str(source)), "" if is_empty else read_text(str(source)), switches)

    def play(self, switch: str, program: Program, go_on: bool = False) -> Played:
        """With `go_on`, a bad command gets a warning and the next one is read, as in simple_switch_CLI."""
        if self._listed is not None:
            return Played([given for given, switches in self._listed if switches is None or switch in switches], [])
        if (program, go_on) not in self._commands:
            self._commands[program, go_on] = read_commands(self._text, self.name, program, go_on)
        return self._commands[program, go_on]

    def names_any(self, tables: Collection[str]) -> bool:
        words = {word.rpartition(".")[2] for word in re.findall(r"[\w.]+", self._text)}
        return any(table.rpartition(".")[2] in words for table in tables)

    def _read_json(self, known: Collection[str]) -> None:
        document = values.mapping(parse_json(self._text, self.name), self.name)
        for key in document:
            if key not in (*LISTS, *_OTHER_KEYS) and not key.startswith(("_", "comment")):
                raise InputError(f"{self._where(None, 0, key)}: {unknown('key', key, [*LISTS, *_OTHER_KEYS])}")
        self.program = str(document.get("bmv2_json") or "") or None
        self._listed = []
        for kind in LISTS:
            for index, entry in enumerate(values.sequence(document.get(kind), f"{self.name}, {kind}")):
                given = Given(entry, partial(self._where, kind, index))
                named = (entry if isinstance(entry, dict) else {}).pop("switch", document.get("switch"))
                switches = None if named is None else list(map(str, named if isinstance(named, list) else [named]))
                for switch in switches or ():
                    if switch not in known:
                        raise InputError(f"{given.where('switch')}: switch: {unknown('switch', switch, known)}")
                self._listed.append((given, switches))

    def _where(self, kind: str | None, index: int, field: str) -> str:
        """The line of a field of one list's entry. It is looked for only when a message needs it."""
        text, start, end = self._text, 0, len(self._text)
        if kind and (opening := re.search(rf'"{kind}"\s*:\s*\[', text)):
            end = opening.end()
            for _ in range(index + 1):
                start = end + len(gap[0] if (gap := _BETWEEN_ITEMS.match(text, end)) else "")
                end = json.JSONDecoder().raw_decode(text, start)[1]
        found = re.compile(rf'"{re.escape(field)}"\s*:').search(text, start, end)
        line = text.count("\n", 0, found.start() if found else start) + 1
        return f"{self.name}, line {line}"
