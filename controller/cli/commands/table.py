"""`hitless table` and `hitless register`: the user's own tables and registers, in a running network."""

from itertools import groupby, takewhile
from typing import Annotated, Any
from urllib.parse import quote, urlencode

import typer

from controller.cli.arguments import DryRunFlag
from controller.cli.client import DEFAULT_API, Api, ApiOption
from controller.cli.output import JsonFlag, counted, print_json, print_table, say
from topo.errors import InputError, unknown

Entry = dict[str, Any]

ENTRY_FORM = "TABLE [FIELD=VALUE]... ACTION [PARAMETER=VALUE]..."
VERBS = ("show", "add", "delete")
REGISTER_VERBS = {"show": "[INDEX]", "set": "INDEX VALUE", "reset": "[INDEX]"}
_KINDS = {
    "table": "",
    "counter": "counter ",
    "meter": "meter ",
    "register": "register ",
    "action_profile": "action profile ",
}
_REPLICATION = {"multicast_group_id": "multicast groups", "clone_session_id": "clone sessions"}


def table(
    verb: Annotated[str, typer.Argument(metavar="|".join(VERBS), autocompletion=lambda: list(VERBS))],
    switches: Annotated[
        str, typer.Argument(metavar="SWITCH", help="Name a switch. `add` and `delete` also take s1,s2 or all.")
    ],
    words: Annotated[
        list[str] | None, typer.Argument(metavar="TABLE [FIELD=VALUE]... [ACTION [PARAMETER=VALUE]...]")
    ] = None,
    priority: Annotated[
        int | None, typer.Option(metavar="N", help="Where entries overlap, the highest priority wins.")
    ] = None,
    default: Annotated[bool, typer.Option("--default", help="Act on the table's default action.")] = False,
    entries: Annotated[
        str | None, typer.Option(metavar="FILE", help="Take the entries from this file, or - for standard input.")
    ] = None,
    dry_run: DryRunFlag = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Show, add or delete entries of your own tables.

    `show` reads any table, counter or meter from the switch. Without a name, it reads all of yours.

    \b
    Examples:
      hitless table add s2 acl dst=10.0.0.0/24 port=80 deny --priority 10
      hitless table add all whoami set_id id=7 --default
      hitless table delete s2 acl dst=10.0.0.0/24 port=80 --priority 10
      hitless table show s2 acl
    """
    words = words or []
    if verb not in VERBS:
        raise unknown("table command", verb, VERBS)
    if verb == "show":
        if len(words) > 1 or entries or default or priority is not None:
            raise InputError("`table show` takes a switch, and at most one name")
        query = f"?{urlencode({'name': words[0]})}" if words else ""
        rows = Api(api).get(f"/v1/tables/{quote(switches, safe='')}{query}")
        return print_json(rows) if json else _print_rows(rows)
    if bool(entries) == bool(words) or (entries and (default or priority is not None)):
        raise InputError("give either a table with its entry, or --entries FILE")
    order = {
        "switches": None if switches == "all" else switches.split(","),
        "entries": _file(entries) if entries else [_entry(words, priority, default, verb == "add")],
        "dry_run": dry_run,
    }
    report = Api(api).post(f"/v1/tables/{verb}", order)
    if json:
        return print_json(report)
    done = f"would {verb}" if dry_run else {"add": "added", "delete": "deleted"}[verb]
    said = [f"{'would reset' if dry_run else 'reset'} {', '.join(report['reset'])}"] if "reset" in report else []
    said += [f"{'would remove' if dry_run else 'removed'} {_entries(report['removed'])}"] if "removed" in report else []
    print("; ".join([*said, f"{done} {_entries(report['entries'])}"] if report["entries"] or not said else said))
    if report["pending"]:
        say(f"stored for {', '.join(report['pending'])}, which cannot be reached at present")
    return None


def register(
    verb: Annotated[str, typer.Argument(metavar="|".join(REGISTER_VERBS), autocompletion=lambda: list(REGISTER_VERBS))],
    switches: Annotated[
        str, typer.Argument(metavar="SWITCH", help="Name a switch. `set` and `reset` also take s1,s2 or all.")
    ],
    name: Annotated[str, typer.Argument(metavar="NAME", help="Name a register. `reset` also takes a counter.")],
    index: Annotated[int | None, typer.Argument(metavar="INDEX")] = None,
    value: Annotated[str | None, typer.Argument(metavar="VALUE", help="Put -- before a negative value.")] = None,
    dry_run: DryRunFlag = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Show, set or reset your own registers, or reset a counter.

    `show` lists the cells that are not 0, or all cells with --json.

    \b
    Examples:
      hitless register show s1 by_protocol
      hitless register set s1 by_protocol 17 0x10
      hitless register reset all by_protocol
    """
    if verb not in REGISTER_VERBS:
        raise unknown("register command", verb, REGISTER_VERBS)
    if (value is None) == (verb == "set"):
        raise InputError(f"expected register {verb} SWITCH NAME {REGISTER_VERBS[verb]}")
    cell: Entry = {"name": name} if index is None else {"name": name, "index": index}
    if verb == "show":
        values = Api(api).get(f"/v1/registers/{quote(switches, safe='')}?{urlencode(cell)}")
        if json:
            return print_json(values)
        rows = [(place, each) for place, each in enumerate(values, index or 0) if each or index is not None]
        return print_table(("index", "value"), rows) if rows else print(f"all {len(values)} cells are 0")
    order = cell | {"switches": None if switches == "all" else switches.split(","), "dry_run": dry_run}
    report = Api(api).post(f"/v1/registers/{verb}", order if value is None else order | {"value": value})
    if json:
        return print_json(report)
    what = name if index is None else f"{name}[{index}]"
    return print(f"{'would ' * dry_run}{verb} {what} on {counted(len(report['switches']), 'switch')}")


def _entries(count: int) -> str:
    return f"{count} {'entry' if count == 1 else 'entries'}"


def _file(source: str) -> dict[str, str]:
    from topo.formats.text import label, read_text

    return {"name": label(source), "text": read_text(source)}


def _entry(words: list[str], priority: int | None, default: bool, needs_action: bool) -> Entry:
    """The first word without `=` after the table is the action."""
    fields = list(takewhile(lambda word: "=" in word, words[1:]))
    entry: Entry = {"table": words[0], "match": _pairs(fields), "priority": priority, "default_action": default}
    if call := words[1 + len(fields) :]:
        return entry | {"action_name": call[0], "action_params": _pairs(call[1:])}
    if needs_action:
        raise InputError(f"the action is missing: {ENTRY_FORM}")
    return entry


def _pairs(words: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"expected NAME=VALUE, but found {word!r}; an entry is written {ENTRY_FORM}")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{name} is given twice")
    return pairs


def _print_rows(rows: list[Entry]) -> None:
    if not rows:
        say("no entries")
    for number, (title, group) in enumerate(groupby(rows, _title)):
        cells = [_cells(row) for row in group]
        columns = [name for name in cells[0] if any(row[name] is not None for row in cells)]
        print(f"\n{title}" if number else title)
        print_table(columns, ([row[name] for name in columns] for row in cells))


def _title(row: Entry) -> str:
    kind = next(kind for kind in (*_KINDS, *_REPLICATION) if kind in row)
    return _REPLICATION.get(kind) or _KINDS[kind] + row[kind]


def _cells(row: Entry) -> Entry:
    def pairs(values: Entry) -> str:
        return " ".join(f"{name}={value}" for name, value in values.items())

    part = next((f"{kind} {row[f'{kind}_id']}" for kind in ("member", "group") if f"{kind}_id" in row), "?")
    action = f"{row.get('action_name', part).rpartition('.')[2]} {pairs(row.get('action_params', {}))}".strip()
    if "action_profile" in row:
        return {"id": part, "has": f"members {','.join(map(str, row['members']))}" if "members" in row else action}
    if "table" in row:
        return {
            "match": "(default)" if row.get("default_action") else pairs(row["match"]) or "(any)",
            "priority": row.get("priority"),
            "action": action,
            "meter": pairs(row.get("meter", {})) or None,
            **{name: row.get(name) for name in ("packets", "bytes")},
        }
    if "replicas" in row:
        ports = ",".join(str(copy["egress_port"]) for copy in row["replicas"])
        return {"id": next(row[key] for key in _REPLICATION if key in row), "ports": ports}
    return {name: value for name, value in row.items() if name not in _KINDS}


COMMANDS = [table, register]
