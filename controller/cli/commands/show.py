"""`hitless show`: what a running controller knows."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from controller.cli.client import DEFAULT_API, Api, ApiOption
from controller.cli.output import JsonFlag, print_json, print_table
from topo.errors import unknown

Row = dict[str, Any]


def _state(row: Row) -> str:
    return str(row["state"]) + (", drained" if row["drained"] else "")


def _kept(row: Row) -> str:
    through = f" through {','.join(row['waypoints'])}" if row["waypoints"] else ""
    return f", kept{through}" if row["kept"] else ""


def _with_ports(path: list[str], cables: list[str]) -> list[str]:
    exits = {name.rpartition(":")[0]: name for name in cables}
    return [exits.get(switch, switch) for switch in path]


def _bypass(row: Row) -> str:
    """The link's own switches are left out, unless a cable of theirs must be named."""
    names = _with_ports(row["bypass"] or [], row.get("bypass_cables", []))
    return ",".join(name for name in names if name not in (row["a"], row["b"]))


def _ipv6(row: Row) -> str:
    return ", ".join(row["ipv6"])


def _conflict(row: Row) -> str:
    return "also claimed by {mac} at {switch} port {port}".format(**row["conflict"]) if row["conflict"] else ""


# The columns of each table: a key of the JSON, or how to work the cell out.
TABLES: dict[str, dict[str, Callable[[Row], object] | None]] = {
    "switches": {
        "name": None,
        "state": _state,
        "address": None,
        "controller": None,
        "flows": None,
        "dropped": lambda row: ", ".join(f"{count} {why}" for why, count in row["drops"].items() if count),
        "problem": None,
    },
    "links": {
        "a": lambda row: f"{row['a']}:{row['a_port']}",
        "b": lambda row: f"{row['b']}:{row['b_port']}",
        "state": _state,
        "delay_ms": None,
        "loss": lambda row: f"{row['loss']:g}%" if row.get("loss") else None,
        **dict.fromkeys(["mbps", "a_to_b_mbps", "b_to_a_mbps", "utilisation"]),
        "bypass": _bypass,
        "failovers": lambda row: row["failovers"] or None,
    },
    "hosts": {**dict.fromkeys(["name", "ip", "mac", "switch", "port"]), "ipv6": _ipv6, "problem": _conflict},
    "flows": {
        **dict.fromkeys(["src", "dst", "match"]),
        "state": lambda row: row["state"] + _kept(row),
        **dict.fromkeys(["mbps", "packets"]),
        "path": lambda row: ",".join(_with_ports(row["path"], row.get("cables", []))),
    },
    "updates": dict.fromkeys(["id", "what", "state", "flows", "rounds", "writes", "held", "seconds", "message"]),
}


def show(
    what: Annotated[str, typer.Argument(metavar="|".join(TABLES), autocompletion=lambda: list(TABLES))],
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """List what a running controller knows.

    \b
    Examples:
      hitless show links
      hitless show flows --json
    """
    if what not in TABLES:
        raise unknown("list", what, TABLES)
    rows = Api(api).get(f"/v1/{what}")
    if json:
        return print_json(rows)
    cells = {name: [cell(row) if cell else row[name] for row in rows] for name, cell in TABLES[what].items()}
    shown = {name: column for name, column in cells.items() if not rows or any(v not in (None, "") for v in column)}
    return print_table(list(shown), zip(*shown.values(), strict=True))


COMMANDS = [show]
